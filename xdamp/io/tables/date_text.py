"""Dates and times written as text."""

import re
from collections.abc import Hashable
from datetime import datetime
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from xdamp.errors import InputError

# Hours east of Greenwich. Abbreviations that several zones share (CST, IST, BST) are left out.
_ZONES = {"Z": 0, "UT": 0, "UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "CET": 1, "CEST": 2, "MEZ": 1, "MESZ": 2}
_ZONES |= {"EET": 2, "EEST": 3, "JST": 9, "KST": 9, "AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13}
_ZONES |= {"EST": -5, "EDT": -4, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7}
_YEAR_LAST = re.compile(r"(\d{1,2})([-/.]) ?(\d{1,2})\2 ?(\d{4}|\d\d)(?!\d)(.*)", re.DOTALL)
_YEAR_FIRST = re.compile(r"(\d{4})\s?[-/.年]\s?(\d\d?)\s?[-/.月]\s?(\d\d?)(?!\d)日?(.*)", re.DOTALL)
_ISO = r"\d{4}-\d\d-\d\d([T ]\d\d(:\d\d(:\d\d(\.\d+)?)?)?(Z| ?[-+]\d\d:?\d\d)?)?"
_MONTH_NAMES = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH_NAME = f"(?:{'|'.join(_MONTH_NAMES)})[a-z]{{0,6}}"
#: A month with no day: 2021-07, 7/2021, Jul 2021 or 2021M07.
MONTH = rf"(?:(\d{{4}})[-/ M](\d\d?|{_MONTH_NAME})|(\d\d?|{_MONTH_NAME})[-/., ] ?(\d{{4}}))"
#: Text that has a whole date in it, however the rest is spelled.
DATED = (
    r"(?i)\d{4}-\d\d$|\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{4}|\d{8}T\d\d"
    rf"|\d[- ]?{_MONTH_NAME}[- ]?\d\d|{_MONTH_NAME} \d\d?,? \d{{4}}"
)
_DAY_END = r"[T ]24:00(?::00(?:\.0+)?)?"
#: No date is longer, and dateutil takes long over text that is.
_LONGEST = 80


def month_number(name: str) -> str:
    """An English month's number, and any other text unchanged."""
    return str(_MONTH_NAMES.index(name[:3].lower()) + 1) if re.fullmatch(_MONTH_NAME, name.lower()) else name


def _first_day(found: re.Match[str]) -> str:
    return f"{found[1] or found[4]}-{month_number(found[2] or found[3]):0>2}-01"


def year_first(text: pd.Series, name: Hashable, dayfirst: bool | None) -> pd.Series:
    """With numeric dates respelled as year-month-day. One order must hold for the whole column."""
    if text.dropna().str.fullmatch(_ISO).all():
        return text
    text = text.str.replace(re.compile(f"^{MONTH}$", re.IGNORECASE), _first_day, regex=True)
    last = text.str.extract(f"^(?:[A-Za-z]{{2,9}}[.,]? +)?{_YEAR_LAST.pattern}").dropna()
    if len(last):
        first, second = last[0].astype(int), last[2].astype(int)
        if dayfirst is None and (first > 12).any() != (second > 12).any():
            dayfirst = bool((first > 12).any())
        if dayfirst is None and (first != second).any():
            raise InputError(
                f"Column {name!r} holds {text[(first != second).idxmax()]!r}, and the column does not settle "
                "whether the day or the month comes first. Write dates as year-month-day, or pass "
                "dayfirst=True or dayfirst=False to read_observations."
            )
        year = last[3].astype(int)
        year = year.where(year > 99, year + np.where(year < 69, 2000, 1900))
        day, month = (first, second) if dayfirst else (second, first)
        text = text.copy()
        text[last.index] = year.astype(str) + "-" + month.astype(str) + "-" + day.astype(str) + last[4]

    def respell(found: re.Match[str]) -> str:
        clock = re.sub(r"^[T_,\s]+", "", found[4])
        clock = re.sub(r"^(\d\d)\s*(?=$|[A-Z])", r"\1:00 ", re.sub(r"^(\d\d?)\.(\d\d)\.", r"\1:\2:", clock))
        clock = re.sub(r"^(\d\d?)h(\d\d)", r"\1:\2", clock)
        return f"{found[1]}-{found[2]:0>2}-{found[3]:0>2} {clock}".strip()

    return text.str.replace(re.compile(f"^{_YEAR_FIRST.pattern}"), respell, regex=True)


def in_calendar(text: pd.Series, calendar: str) -> np.ndarray | None:
    import cftime

    dates = np.full(len(text), None, object)
    for i, item in text.dropna().items():
        # The clock and its zone are read on a day that every calendar has.
        found = _YEAR_FIRST.fullmatch(item)
        clock = _parse_one(re.sub(r"(UTC|GMT)(?=[-+])", "", f"2001-01-15{found[4]}")) if found else None
        if found is None or clock is None:
            return None
        since = pd.to_datetime(clock, utc=True) - pd.Timestamp("2001-01-15", tz="UTC")
        try:
            day = cftime.datetime(int(found[1]), int(found[2]), int(found[3]), calendar=calendar)
        except ValueError:
            return None
        dates[i] = day + since.to_pytimedelta()
    return dates


def parse(text: pd.Series, zone: str | None) -> np.ndarray:
    """NaT where unreadable. `zone`, from a header such as "time (CET)", is for times that state none."""
    if text.str.contains("UTC|GMT").any():
        text = text.str.replace(r"\s*(?:UTC|GMT)$", "Z", regex=True)
        # dateutil would read "UTC+1" as POSIX does, with the sign reversed.
        text = text.str.replace(r"\s*(?:UTC|GMT)\s*([-+]\d)", r" \1", regex=True)
    # The end of a day, which gauge records often have, is the start of the next.
    is_end = text.str.contains(_DAY_END, na=False).to_numpy(bool)
    text = text.str.replace(_DAY_END, " 00:00", regex=True) if is_end.any() else text
    iso = text.str.fullmatch(_ISO, na=False).to_numpy(bool)
    other = [_parse_one(item) if isinstance(item, str) else None for item in text[~iso]]
    dates, bare = np.full(len(text), np.datetime64("NaT", "us")), np.zeros(len(text), bool)
    for where, parsed in (
        (iso, pd.to_datetime(text[iso].to_numpy(object), format="ISO8601", utc=True, errors="coerce")),
        (~iso, pd.to_datetime(other, utc=True, errors="coerce")),
    ):
        dates[where] = parsed.tz_convert(None).to_numpy()
    dates[is_end] += np.timedelta64(1, "D")
    if zone is None or not re.fullmatch(r"[A-Z]{2,4}([-+][\d:]+)?|[A-Z]\w+/[A-Z][\w/-]+|(?i:local.*)", zone):
        return dates
    bare[iso] = ~text[iso].str.contains(r"[T ].*[-+Z]").to_numpy(bool)
    bare[~iso] = [date is not None and date.tzinfo is None for date in other]
    # A day with no clock names that day in any zone.
    bare &= ~text.str.fullmatch(r"\d{4}-\d\d-\d\d", na=False).to_numpy(bool).all(
        where=text.notna().to_numpy()
    )
    dates[bare] = _in_utc(dates[bare], zone)
    return dates


def _in_utc(local: np.ndarray, zone: str) -> np.ndarray:
    noon = _parse_one("2001-01-15 12:00 " + re.sub(r"^(UTC|GMT)(?=[-+])", "", zone))
    if noon is not None and noon.tzinfo is not None:
        return local - np.timedelta64(noon.utcoffset())
    try:
        return pd.DatetimeIndex(local).tz_localize(ZoneInfo(zone), "NaT", "NaT").tz_convert(None).to_numpy()
    except (KeyError, ValueError):
        return np.full_like(local, np.datetime64("NaT"))


def _zone(name: str | None, offset: int | None) -> int | None:
    if offset is not None or name is None:
        return offset
    if name not in _ZONES:
        raise ValueError(name)
    return 3600 * _ZONES[name]


def _parse_one(text: str) -> Any:
    from dateutil import parser

    if len(text) > _LONGEST:
        return None
    # A second reading, with other defaults, exposes a date that lacks a part or could be read two ways.
    swap = not re.search(r"(^|\s)\d{4}[-/.\d]", text)
    try:
        one = parser.parse(text, default=datetime(2000, 1, 1), tzinfos=_zone)
        other = parser.parse(text, default=datetime(2004, 3, 3), tzinfos=_zone, dayfirst=swap)
        one.utcoffset()  # raises for an offset of more than a day
        return one if one == other else None
    except (ValueError, ArithmeticError):
        return None
