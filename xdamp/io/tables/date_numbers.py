"""Dates written as numbers: counted from an origin, or with their digits run together."""

import numpy as np
import pandas as pd
import xarray as xr

from xdamp.errors import InputError, ObservationWarning, warn
from xdamp.io.tables import columns
from xdamp.io.tables.numbers import as_numbers, is_fill

EXCEL = "days since 1899-12-30"
_COMPACT = {6: "%Y%m", 7: "%Y%j", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
_ORIGINS_BY_NAME = {"juld": "days since 1950-01-01", "mjd": "days since 1858-11-17"}
#: Counts that no other count shares, as (lowest, highest, seconds in one, count at the start of 1970):
#: Unix time from 1973 to 2096 in seconds and their thousandths, Julian dates, and MATLAB's datenum.
_COUNTS = (
    *((1e8 * per, 4e9 * per, 1 / per, 0.0) for per in (1, 1e3, 1e6, 1e9)),
    (2.4e6, 2.5e6, 86400.0, 2440587.5),
    (6.9e5, 7.7e5, 86400.0, 719529.0),
)
_EXCEL_RANGE = (2e4, 7e4)
#: Beyond this, cftime cannot count the microseconds since 1970.
_LAST_YEAR = 290_000


def from_numbers(column: pd.Series, units: str | None, calendar: str) -> np.ndarray | None:
    """Dates; None for numbers that are not dates, such as the hours of a simulation."""
    numbers = as_numbers(column)
    if units is not None and " since " in units:
        return _since(numbers, units, calendar, column.name)
    numbers = np.where(is_fill(numbers) | np.isinf(numbers), np.nan, numbers)
    if np.isnan(numbers).all():
        return None
    low, high = np.nanmin(numbers), np.nanmax(numbers)
    if (dates := _compact(numbers)) is not None:
        return dates
    for lowest, highest, seconds, at_1970 in _COUNTS:
        # Hours since 1900 or 1950 would pass for a count of days.
        if lowest < low and high < highest and not str(units).lower().startswith(("h", "min")):
            return _from_seconds((numbers - at_1970) * seconds, coarse=seconds > 1)
    if (origin := _ORIGINS_BY_NAME.get(columns.key(column.name))) and low > 0 and high < _EXCEL_RANGE[1]:
        return _since(numbers, origin, "standard", column.name)
    if seems_serial(numbers) and (units is None or units.lower().startswith("d")):
        dates = _since(numbers, EXCEL, "standard", column.name)
        warn(
            f"Column {column.name!r} holds numbers such as {low:.10g}, which were read as a "
            f"spreadsheet's dates: that one is {pd.Timestamp(np.nanmin(dates))}. To confirm or change this, "
            f"put their origin in the column's name: '{column.name} [{EXCEL}]'.",
            ObservationWarning,
        )
        return dates
    return None


def seems_serial(numbers: np.ndarray) -> bool:
    """Whether these could be a spreadsheet's dates, between 1954 and 2091."""
    known = numbers[~np.isnan(numbers)]
    return bool(len(known) and _EXCEL_RANGE[0] < known.min() and known.max() < _EXCEL_RANGE[1])


def _from_seconds(seconds: np.ndarray, coarse: bool) -> np.ndarray:
    """A fraction of a day is rounded to the second, or midnight could fall on the day before."""
    ticks = np.round(seconds) * 1e6 if coarse else np.round(seconds * 1e6)
    dates = np.nan_to_num(ticks).astype(np.int64).view("M8[us]")
    return np.where(np.isnan(seconds), np.datetime64("NaT", "us"), dates)


def _since(numbers: np.ndarray, units: str, calendar: str, name: object) -> np.ndarray:
    missing = ~np.isfinite(numbers)
    if units.startswith("days "):
        numbers, units = np.round(numbers * 86400), units.replace("days", "seconds", 1)
    try:
        attrs = {"units": units, "calendar": calendar}
        counts = np.where(missing, np.nanmax(numbers[~missing], initial=0), numbers)
        dates = xr.decode_cf(xr.Dataset({"t": ("row", counts, attrs)}))["t"].values
        if dates.dtype == object and max(abs(dates.min().year), abs(dates.max().year)) > _LAST_YEAR:
            raise OverflowError
    except (ValueError, OverflowError):
        dates = numbers
    if dates.dtype.kind not in "MO":
        raise InputError(
            f"Column {name!r} cannot be read as dates in {units!r}. Check its numbers, and write the "
            "units as 'hours since 2020-01-01'."
        )
    return np.where(missing, np.array(None if dates.dtype == object else "NaT", dates.dtype), dates)


def _compact(numbers: np.ndarray) -> np.ndarray | None:
    known = ~np.isnan(numbers)
    distinct, codes = np.unique(numbers[known], return_inverse=True)
    if (distinct % 1).any():
        return None
    for digits, spelling in _COMPACT.items():
        if 18 * 10 ** (digits - 2) <= distinct[0] and distinct[-1] < 23 * 10 ** (digits - 2):
            whole = distinct.astype(np.int64)
            # Hour 24 is the next day's hour 0.
            day_end = 24 * 10 ** max(digits - 10, 0)
            is_end = (digits > 8) & (whole % 10 ** max(digits - 8, 0) == day_end)
            parsed = pd.to_datetime((whole - day_end * is_end).astype(str), format=spelling, errors="coerce")
            if not parsed.hasnans:
                dates = np.full(len(numbers), np.datetime64("NaT", "us"))
                dates[known] = (parsed.to_numpy() + is_end.astype("m8[D]"))[codes]
                return dates
    return None
