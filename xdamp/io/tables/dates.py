"""Report times, however they are spelled, as datetime64 in UTC or as cftime dates."""

import re
from collections.abc import Hashable
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from xdamp.errors import InputError
from xdamp.io.tables import columns, date_text
from xdamp.io.tables.date_numbers import from_numbers
from xdamp.io.tables.numbers import as_numbers, as_text, is_fill, rows_named
from xdamp.times import TRACK_TIME

STANDARD = ("standard", "gregorian", "proleptic_gregorian")
_CLOCK = r"\d{1,2}[:h]\d\d(:\d\d([.,]\d+)?)?\s*([AaPp][Mm])?\s*([A-Z]{1,4}|[-+]\d\d:?\d\d)?"
_PARTS = {
    "year": "year | yr yyyy yy jahr annee ano anio",
    "month": "month | mon mo mth monat mois mes | mm",
    "day": "day | day_of_month dy da tag jour dia | dd",
    "dayofyear": "day_of_year doy yday year_day jday julian_day",
    "hour": "hour | hr hh hrs hour_utc hhmm hhmmss time_of_day clock uhrzeit stunde heure hora utc gmt",
    "minute": "minute | minutes mn mi | min",
    "second": "second | seconds sec ss",
}
_TIME_WORDS = {
    "time",
    "date",
    "datetime",
    "timestamp",
    "epoch",
    "year",
    "month",
    "week",
    "day",
    "hour",
    "when",
}
#: Dates that describe a station or a file, and not a report.
_HOUSEKEEPING = re.compile(
    r"start|begin|end|first|last|from|since|until|open|clos|instal|creat|updat|modif|launch|deploy|ref|init"
)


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
    column = _time_column(table) if column is None else column
    parts = {} if column is not None and table[column].dtype.kind == "M" else find_parts(table)
    has_day = "year" in parts and ("dayofyear" in parts or {"month", "day"} <= set(parts))
    if column is None:
        if has_day or {"year", "month"} <= set(parts):
            return Times(_from_parts(table, parts, _clock_of(table, parts), calendar), None)
        return _by_content(table, calendar, dayfirst)

    series, units = table[column], columns.units_of(table, column)
    date = columns.spelled(table.columns, columns.DATE, "the date")
    if date is None and "day" in parts and not has_day and _is_dated(table[parts["day"]]):
        date = parts["day"]
    if date == column and (series.dtype.kind != "M" or _all_midnight(series)):
        if series.dtype.kind == "M":
            series = series.dt.tz_localize(None)  # a day is that day in any zone
        clock = _clock_of(table, find_parts(table))
        if clock is not None and (day := _day_text(table[date], units)) is not None:
            hour = find_parts(table)["hour"]
            series, units = (day + " " + clock).rename(column), columns.units_of(table, hour) or units
    elif (date is not None or has_day) and (clock := _clock(series, units=units)) is not None:
        if date is None:
            return Times(_from_parts(table, parts, clock, calendar, units), column)
        if (day := _day_text(table[date], columns.units_of(table, date))) is not None:
            series = (day + " " + clock).rename(column)
    return Times(as_dates(series, units, calendar=calendar, dayfirst=dayfirst), column)


def _time_column(table: pd.DataFrame) -> Hashable | None:
    # WRF has a record counter, Time, beside the dates that were found for it.
    dates_found = "time" in table.columns and table["time"].dtype.kind == "M"
    counters = {name for name, dtype in table.dtypes.items() if dates_found and dtype.kind in "iu"}
    column = columns.find([name for name in table.columns if name not in counters], "time")
    if column is not None:
        return column
    dated = [name for name, dtype in table.dtypes.items() if dtype.kind == "M" and name != TRACK_TIME]
    return dated[0] if len(dated) == 1 else None


def _by_content(table: pd.DataFrame, calendar: str, dayfirst: bool | None) -> Times:
    """The one column of text that holds dates, whatever its name."""
    dated = [name for name in dated_columns(table) if not _HOUSEKEEPING.search(columns.key(name))]
    if len(dated) != 1:
        return Times(None, None)
    try:
        renamed = table.rename(columns={dated[0]: "date"})
        return Times(find_times(renamed, "date", calendar=calendar, dayfirst=dayfirst).values, dated[0])
    except InputError:
        # It may be no time at all. Matching asks for one if the field needs it.
        return Times(None, None)


def _is_dated(column: pd.Series) -> bool:
    if column.dtype.kind != "O":
        return column.dtype.kind == "M"
    first = [str(cell)[:100] for cell in column.head(1000).dropna().head(5)]
    return bool(first) and all(re.search(date_text.DATED, cell) and len(cell) < 40 for cell in first)


def dated_columns(table: pd.DataFrame) -> list[Hashable]:
    """The columns whose first cells look like dates."""
    names = [name for name, dtype in table.dtypes.items() if dtype.kind in "MO" and name != TRACK_TIME]
    return [name for name in names if table[name].ndim == 1 and _is_dated(table[name])]


def seeming_times(table: pd.DataFrame) -> list[Hashable]:
    """The columns whose names suggest a time, or a part of one."""

    def words(name: Hashable) -> set[str]:
        return {word.lower() for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+", columns.split(name)[0])}

    parts = {name for part, name in find_parts(table).items() if part in ("year", "dayofyear", "hour")}
    return [
        name for name in table.columns if name != TRACK_TIME and (name in parts or words(name) & _TIME_WORDS)
    ]


def find_parts(table: pd.DataFrame) -> dict[str, Hashable]:
    """The columns that hold the year, the month and so on, by the part's name."""
    names = list(table.columns)
    # The buoy archives tell the month, MM, from the minute, mm, by letter case alone.
    minute = "mm" if "MM" in names and "mm" in names else None
    names = [name for name in names if name != minute]
    found = {}
    for part, tiers in _PARTS.items():
        matches = (
            [name for name in names if columns.key(name) in columns.keys(tier)] for tier in tiers.split("|")
        )
        if first := next(filter(None, matches), None):
            found[part] = first[0]
    if minute is not None:
        found["minute"] = minute
    # Alone, these are more likely rain, a wind direction or the least of something.
    for part, short, needs in (("month", "mm", "day"), ("day", "dd", "month"), ("minute", "min", "hour")):
        if part in found and columns.key(found[part]) == short and needs not in found:
            del found[part]
    if "day" in found and columns.key(found["day"]) == "dd" and columns.key(found["month"]) == "month":
        del found["day"]
    return found


def dated_by(table: pd.DataFrame) -> Literal["day", "month"] | None:
    """For reports that all fall at midnight: whether the table names only their day, or their month."""
    column, parts = _time_column(table), find_parts(table)
    if "hour" in parts:
        return None
    if column is None and {"year", "month"} <= set(parts):
        return "day" if "day" in parts or "dayofyear" in parts else "month"
    if column is None and len(dated := dated_columns(table)) != 1:
        return "day" if "dayofyear" in parts else None
    column = dated[0] if column is None else column
    first = as_text(table[column].dropna().head(100)).dropna()
    if table[column].dtype.kind != "M":
        if first.str.fullmatch(rf"(?i){date_text.MONTH}|(18|19|20|21)\d{{4}}(\.0)?").all():
            return "month"
        if first.str.fullmatch(r"\d{7,8}(\.0)?").all() or (
            _is_dated(table[column]) and not first.str.contains(r":|\d[T_ ]\d\d(?:\d\d)*Z?$").any()
        ):
            return "day"
    return "day" if columns.key(column) in columns.keys(f"{columns.DATE} day") else None


def _all_midnight(dates: pd.Series) -> bool:
    wall = dates.dt.tz_localize(None).to_numpy()
    return bool(((wall == wall.astype("M8[D]")) | np.isnat(wall)).all())


def _day_text(column: pd.Series, units: str | None) -> pd.Series | None:
    """Dates as text that a clock can follow; None if they have clocks of their own."""
    day = as_text(column)
    if column.dtype.kind in "fiu" or day.dropna().str.fullmatch(r"\d+").all():
        if (dates := from_numbers(column, units, "standard")) is None or dates.dtype.kind != "M":
            return None
        day = as_text(pd.Series(dates, column.index))
    day = day.str.replace(r"[T ]00:00(:00(\.0+)?)?(Z|[-+]\d\d:\d\d)?$", "", regex=True)
    return None if day.str.contains(":").any() else day


def _clock_of(table: pd.DataFrame, parts: dict[str, Hashable]) -> pd.Series | None:
    if "hour" not in parts:
        return None
    hour = table[parts["hour"]]
    if "minute" not in parts or not _is_numeric(hour):
        return _clock(hour, units="hours")
    minute, second = (_part(table, parts.get(part)) for part in ("minute", "second"))
    return _clock_text(3600 * _part(table, parts["hour"]) + 60 * minute + second, hour)


def _is_numeric(column: pd.Series) -> bool:
    if column.dtype.kind != "O":
        return column.dtype.kind in "fiu"
    return bool(as_text(column.head(1000)).dropna().str.fullmatch(r"\d+\.?\d*").all())


def _part(table: pd.DataFrame, column: Hashable | None) -> np.ndarray:
    if column is None:
        return np.zeros(len(table))
    cells = table[column]
    if cells.dtype.kind == "O":
        cells = cells.map(
            lambda cell: date_text.month_number(cell.strip()) if isinstance(cell, str) else cell
        )
    numbers = as_numbers(cells)
    return np.where(is_fill(numbers), np.nan, numbers)


def _clock(column: pd.Series, units: str | None) -> pd.Series | None:
    """A time of day as text; None if the column holds something else."""
    if column.dtype.kind == "M" or " since " in str(units):
        return None
    if column.dtype.kind == "m":
        return _clock_text(column.dt.total_seconds().to_numpy(float, na_value=np.nan), column)
    if not _is_numeric(column):
        text = as_text(column)
        return text if text.notna().any() and text.dropna().str.fullmatch(_CLOCK).all() else None
    number = as_numbers(column)
    number = np.where(is_fill(number), np.nan, number)
    most, unit = np.nanmax(number, initial=0), columns.key(units)
    # Zeros in front tell 0015, a quarter past midnight, from hour 15.
    digits = as_text(column.head(1000)).str.len().max() if column.dtype.kind == "O" else 0
    digits = 0 if pd.isna(digits) or (number % 1 > 0).any() else digits
    if unit in ("s", "sec", "seconds") or unit in ("min", "minutes"):
        seconds = number * (60 if unit.startswith("m") else 1)
    elif most > 240000:
        return None
    elif most > 2400 or digits > 4 or "hhmmss" in (unit, columns.key(column.name)):
        seconds = number // 10000 * 3600 + number // 100 % 100 * 60 + number % 100
    elif most > 24 or digits > 2 or "hhmm" in (unit, columns.key(column.name)):
        seconds = number // 100 * 3600 + number % 100 * 60
    else:  # A spreadsheet keeps a time of day as a fraction of the day.
        seconds = number * (86400 if most < 1 and not unit.startswith("h") else 3600)
    return _clock_text(seconds, column)


def _clock_text(seconds: np.ndarray, column: pd.Series) -> pd.Series:
    if (wrong := (seconds < 0) | (seconds > 86400)).any():
        raise InputError(
            f"Column {column.name!r} holds {column[wrong].iloc[0]}, which gives no time of day "
            f"({rows_named(column, wrong)}). Write it as 06:30, or leave the cell empty."
        )
    codes, distinct = pd.factorize(np.round(seconds))
    text = [f"{each // 3600:02.0f}:{each // 60 % 60:02.0f}:{each % 60:02.0f}" for each in distinct]
    return pd.Series(np.array([*text, None], object)[codes], column.index, dtype="string")


def _from_parts(
    table: pd.DataFrame, parts: dict[str, Hashable], clock: pd.Series | None, calendar: str, zone: Any = None
) -> np.ndarray | None:
    year = _part(table, parts["year"])
    year = np.where(year < 100, year + np.where(year < 69, 2000, 1900), year)
    is_ordinal = "dayofyear" in parts and not {"month", "day"} <= set(parts)
    month, day = (
        _part(table, parts[part]) if part in parts and not is_ordinal else np.ones(len(table))
        for part in ("month", "day")
    )
    later = _part(table, parts["dayofyear"]) - 1 if is_ordinal else day % 1
    if (wrong := (later < 0) | (later >= 366)).any():
        raise InputError(
            f"Column {parts['dayofyear']!r} must count days from 1 ({rows_named(table, wrong)})."
        )
    codes, distinct = pd.MultiIndex.from_arrays([year, month, np.floor(day), np.isnan(later)]).factorize()
    days = [
        None if np.isnan(row).any() or row[3] else "{:04.0f}-{:02.0f}-{:02.0f}".format(*row)
        for row in distinct
    ]
    text = pd.Series(np.array(days, object)[codes], table.index, dtype="string")
    if zone is None and "hour" in parts:
        zone = columns.units_of(table, parts["hour"])
    name = ", ".join(str(parts[part]) for part in ("year", "month", "day") if part in parts)
    dates = as_dates((text if clock is None else text + " " + clock).rename(name), zone, calendar=calendar)
    if dates is not None and (moved := (later > 0) & ~pd.isna(dates)).any():
        shift = np.round(later[moved] * 86400).astype("m8[s]")
        dates[moved] += shift.astype(object) if dates.dtype == object else shift
    return dates


def as_dates(
    column: pd.Series, units: str | None = None, *, calendar: str = "standard", dayfirst: bool | None = None
) -> np.ndarray | None:
    """Dates; None for numbers that are not dates. Text is read in `calendar` if all of it fits there."""
    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.start_time
    if column.dtype.kind == "M":
        aware = getattr(column.dt, "tz", None) is not None
        return (column.dt.tz_convert(None) if aware else column).to_numpy()
    if column.dtype.kind in "mb" or column.isna().all():
        return None
    if column.dtype.kind in "fiu":
        return from_numbers(column, units, calendar)
    codes, distinct = pd.factorize(column)
    if hasattr(distinct[0], "calendar"):
        return np.append(np.asarray(distinct, object), [None])[codes]  # type: ignore[list-item]
    text = as_text(pd.Series(np.asarray(distinct, object)))
    if text.dropna().str.fullmatch(r"-?[\d.]+").all() and not text.str.contains(r"\..*\.").any():
        return from_numbers(column, units, calendar)
    text = date_text.year_first(text, column.name, dayfirst)
    if calendar not in STANDARD and (dates := date_text.in_calendar(text, calendar)) is not None:
        return np.append(dates, [None])[codes]  # type: ignore[list-item]
    dates = date_text.parse(text, units)
    if (unread := np.append(np.isnat(dates) & text.notna().to_numpy(), False)[codes]).any():
        raise InputError(
            f"Column {column.name!r} holds {column[unread].iloc[0]!r:.100}, which is not a whole date in the "
            f"{calendar} calendar with a known time zone ({rows_named(column, unread)}). Write times as "
            "2020-01-31 06:00 or 2020-01-31T07:00+01:00, or leave the cell empty."
        )
    return np.append(dates, np.datetime64("NaT", "us"))[codes]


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
