"""Report times, however they are spelled, as datetime64 in UTC or as cftime dates."""

import re
from collections.abc import Hashable
from datetime import datetime
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import xarray as xr

from xdamp.errors import InputError, ObservationWarning, warn
from xdamp.io.tables import columns
from xdamp.io.tables.numbers import as_numbers, as_text, rows_named
from xdamp.times import TRACK_TIME

STANDARD = ("standard", "gregorian", "proleptic_gregorian")
_DATE = "date date_utc obs_date datum fecha"
_CLOCK = r"\d{1,2}:\d\d(:\d\d([.,]\d+)?)?\s*([AaPp][Mm])?\s*([A-Z]{1,4}|[-+]\d\d:?\d\d)?"
# Hours east of Greenwich. Abbreviations that several zones share (CST, IST, BST) are left out.
_ZONES = {"Z": 0, "UT": 0, "UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "CET": 1, "CEST": 2, "MEZ": 1, "MESZ": 2}
_ZONES |= {"EET": 2, "EEST": 3, "JST": 9, "KST": 9, "AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13}
_ZONES |= {"EST": -5, "EDT": -4, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7}
_YEAR_LAST = re.compile(r"(\d{1,2})([-/.]) ?(\d{1,2})\2 ?(\d{4}|\d\d)(?!\d)(.*)", re.DOTALL)
_YEAR_FIRST = re.compile(r"(\d{4})\s?[-/.年]\s?(\d\d?)\s?[-/.月]\s?(\d\d?)(?!\d)日?(.*)", re.DOTALL)
_ISO = r"\d{4}-\d\d-\d\d([T ]\d\d(:\d\d(:\d\d(\.\d+)?)?)?(Z| ?[-+]\d\d:?\d\d)?)?"
_COMPACT = {8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}


class Times(NamedTuple):
    values: np.ndarray | None  #: None if there is no time, or it is plain numbers.
    column: Hashable | None


def find_times(
    table: pd.DataFrame,
    column: Hashable | None = None,
    *,
    calendar: str = "standard",
    dayfirst: bool | None = None,
) -> Times:
    """From the named column, or by convention: one column, a date and a clock, or year, month and day."""
    if column is None:
        # WRF has a record counter, Time, beside the dates that were found for it.
        dates_found = "time" in table.columns and table["time"].dtype.kind == "M"
        counters = [name for name, dtype in table.dtypes.items() if dates_found and dtype.kind in "iu"]
        column = columns.find([name for name in table.columns if name not in counters], "time")
    if column is None:
        dated = [name for name, dtype in table.dtypes.items() if dtype.kind == "M" and name != TRACK_TIME]
        if len(dated) != 1:
            return Times(_from_parts(table, calendar), None)
        column = dated[0]
    series, units = table[column], columns.units_of(table, column)
    date = columns.spelled(table.columns, _DATE, "the date")
    if date is not None and (series.dtype.kind != "M" or (date == column and _all_midnight(series))):
        hour = (
            columns.spelled(table.columns, "hour uhrzeit heure hora", "the hour")
            if date == column
            else column
        )
        clock = None if hour is None else _clock(table[hour], columns.key(hour) != "time")
        if clock is not None:
            day = as_text(table[date]).str.replace(r"([T ]00:00:00|\.0)$", "", regex=True)
            day = day.str.replace(r"^(\d{4})(\d\d)(\d\d)$", r"\1-\2-\3", regex=True)
            series = (day + " " + clock).rename(column)
    dates = as_dates(series, units, calendar=calendar, dayfirst=dayfirst)
    if dates is None:
        _warn_if_serial(series)
    return Times(dates, column)


def _all_midnight(dates: pd.Series) -> bool:
    return dates.dt.tz is None and dates.dt.normalize().equals(dates)


def _clock(column: pd.Series, is_hour: bool) -> pd.Series | None:
    """A time of day as text; None if the column holds something else."""
    if column.dtype.kind in "fiu" or (column.dtype.kind == "O" and as_text(column).str.isdigit().all()):
        number = as_numbers(column)
        if np.nanmax(number, initial=0) > 2400:
            return None
        minutes = (
            60 * number if is_hour or np.nanmax(number, initial=0) <= 24 else number - number // 100 * 40
        )
        column = pd.Series(pd.to_timedelta(minutes, "min").round("s"), column.index)
    if column.dtype.kind == "m":
        return (pd.Timestamp(0) + column.where(column < pd.Timedelta("1D"))).dt.strftime("%H:%M:%S")
    text = as_text(column)
    return text if text.notna().any() and text.dropna().str.fullmatch(_CLOCK).all() else None


def _from_parts(table: pd.DataFrame, calendar: str) -> np.ndarray | None:
    found = [
        columns.named(table.columns, part) for part in ("year", "month", "day", "hour", "minute", "second")
    ]
    if None in found[:3]:
        return None
    parts = np.stack([np.zeros(len(table)) if c is None else as_numbers(table[c]) for c in found], axis=1)
    codes, distinct = pd.MultiIndex.from_arrays(list(parts.T)).factorize()
    spelling = "{:04.0f}-{:02.0f}-{:02.0f} {:02.0f}:{:02.0f}:{:02.0f}"
    text = np.array([None if np.isnan(row).any() else spelling.format(*row) for row in distinct], object)
    return as_dates(pd.Series(text[codes], table.index, name=found[2]), calendar=calendar)


def as_dates(
    column: pd.Series, units: str | None = None, *, calendar: str = "standard", dayfirst: bool | None = None
) -> np.ndarray | None:
    """Dates; None for numbers that are not dates. Text is read in `calendar` if all of it fits there."""
    if column.dtype.kind == "M":
        aware = getattr(column.dt, "tz", None) is not None
        return (column.dt.tz_convert(None) if aware else column).to_numpy()
    if column.dtype.kind in "mb" or column.isna().all():
        return None
    if column.dtype.kind in "fiu":
        return _from_numbers(column, units, calendar)
    codes, distinct = pd.factorize(column)
    if hasattr(distinct[0], "calendar"):
        return np.append(np.asarray(distinct, object), [None])[codes]  # type: ignore[list-item]
    text = as_text(pd.Series(np.asarray(distinct, object)))
    if text.dropna().str.fullmatch(r"-?[\d.]+").all() and not text.str.contains(r"\..*\.").any():
        return _from_numbers(pd.Series(as_numbers(column), column.index), units, calendar)
    text = _year_first(text, column.name, dayfirst)
    if calendar not in STANDARD and (dates := _in_calendar(text, calendar)) is not None:
        return np.append(dates, [None])[codes]  # type: ignore[list-item]
    dates = _parse(text, units)
    if (unread := np.append(np.isnat(dates) & text.notna().to_numpy(), False)[codes]).any():
        raise InputError(
            f"Column {column.name!r} holds {column[unread].iloc[0]!r}, which is not a whole date in the "
            f"{calendar} calendar with a known time zone ({rows_named(column, unread)}). Write times as "
            "2020-01-31 06:00 or 2020-01-31T07:00+01:00, or leave the cell empty."
        )
    return np.append(dates, np.datetime64("NaT", "us"))[codes]


def _from_numbers(column: pd.Series, units: str | None, calendar: str) -> np.ndarray | None:
    numbers = as_numbers(column)
    if units is not None and " since " in units:
        try:
            attrs = {"units": units, "calendar": calendar}
            dates = xr.decode_cf(xr.Dataset({"t": ("row", numbers, attrs)}))["t"].values
            return np.where(np.isnan(numbers), None, dates) if dates.dtype == object else dates  # type: ignore[call-overload]
        except (ValueError, OverflowError):
            raise InputError(f"Column {column.name!r} cannot be read as dates in {units!r}.") from None
    known = np.isfinite(numbers)
    distinct, codes = np.unique(numbers[known], return_inverse=True)
    if not len(distinct) or (distinct % 1).any():
        return None
    for digits, spelling in _COMPACT.items():
        if 18 * 10 ** (digits - 2) <= distinct[0] and distinct[-1] < 23 * 10 ** (digits - 2):
            parsed = pd.to_datetime(distinct.astype(np.int64).astype(str), format=spelling, errors="coerce")
            if not parsed.hasnans:
                dates = np.full(len(numbers), np.datetime64("NaT", "us"))
                dates[known] = parsed.to_numpy()[codes]
                return dates
    return None


def _warn_if_serial(column: pd.Series) -> None:
    """Numbers that look like dates are not guessed at, because several origins give plausible ones."""
    if column.dtype.kind not in "fiu" or column.isna().all():
        return
    for low, high, units in ((2e4, 7e4, "days since 1899-12-30"), (1e8, 4e9, "seconds since 1970-01-01")):
        if low < column.min() and column.max() < high:
            warn(
                f"Column {column.name!r} holds numbers such as {column.min()}, which are not read as dates. "
                f"Save them as dates, or put their origin in the column's name: '{column.name} [{units}]'.",
                ObservationWarning,
            )


def _year_first(text: pd.Series, name: Hashable, dayfirst: bool | None) -> pd.Series:
    """With numeric dates respelled as year-month-day. One order must hold for the whole column."""
    if text.dropna().str.fullmatch(_ISO).all():
        return text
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
        return f"{found[1]}-{found[2]:0>2}-{found[3]:0>2} {clock}".strip()

    return text.str.replace(re.compile(f"^{_YEAR_FIRST.pattern}"), respell, regex=True)


def _in_calendar(text: pd.Series, calendar: str) -> np.ndarray | None:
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


def _parse(text: pd.Series, zone: str | None) -> np.ndarray:
    """NaT where unreadable. `zone`, from a header such as "time (CET)", is for times that state none."""
    if text.str.contains("UTC|GMT").any():
        text = text.str.replace(r"\s*(?:UTC|GMT)$", "Z", regex=True)
        # dateutil would read "UTC+1" as POSIX does, with the sign reversed.
        text = text.str.replace(r"\s*(?:UTC|GMT)\s*([-+]\d)", r" \1", regex=True)
    iso = text.str.fullmatch(_ISO, na=False).to_numpy(bool)
    other = [_parse_one(item) if isinstance(item, str) else None for item in text[~iso]]
    dates, bare = np.full(len(text), np.datetime64("NaT", "us")), np.zeros(len(text), bool)
    for where, parsed in (
        (iso, pd.to_datetime(text[iso].to_numpy(object), format="ISO8601", utc=True, errors="coerce")),
        (~iso, pd.to_datetime(other, utc=True, errors="coerce")),
    ):
        dates[where] = parsed.tz_convert(None).to_numpy()
    if zone is None or not re.fullmatch(r"[A-Z]{2,4}([-+][\d:]+)?|[A-Z]\w+/[A-Z][\w/-]+|(?i:local.*)", zone):
        return dates
    bare[iso] = ~text[iso].str.contains(r"[T ].*[-+Z]").to_numpy(bool)
    bare[~iso] = [date is not None and date.tzinfo is None for date in other]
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

    # A second reading, with other defaults, exposes a date that lacks a part or could be read two ways.
    swap = not re.search(r"(^|\s)\d{4}[-/.\d]", text)
    try:
        one = parser.parse(text, default=datetime(2000, 1, 1), tzinfos=_zone)
        other = parser.parse(text, default=datetime(2004, 3, 3), tzinfos=_zone, dayfirst=swap)
    except (ValueError, OverflowError):
        return None
    return one if one == other or re.fullmatch(r"\d{4}-\d\d", text) else None


def calendar_of(dates: np.ndarray) -> str:
    """The calendar of datetime64 or cftime dates. Several in one array are an error."""
    if dates.dtype.kind == "M":
        return "standard"
    found = {getattr(date, "calendar", "standard") for date in dates.ravel() if not pd.isna(date)}
    found = {"standard" if name in STANDARD else name for name in found}
    if len(found) > 1:
        raise InputError(f"The times mix the calendars {columns.listed(sorted(found))}. Convert them to one.")
    return found.pop() if found else "standard"


def as_seconds(dates: np.ndarray) -> np.ndarray:
    """Float64 seconds since 1970 in the dates' own calendar; NaN where missing."""
    if dates.dtype.kind == "M":
        return (dates.astype("M8[us]") - np.datetime64(0, "us")) / np.timedelta64(1, "s")
    import cftime

    codes, distinct = pd.factorize(dates.ravel())
    seconds = [cftime.date2num(date, "seconds since 1970-01-01", date.calendar) for date in distinct]
    return np.array([*seconds, np.nan], float)[codes].reshape(dates.shape)
