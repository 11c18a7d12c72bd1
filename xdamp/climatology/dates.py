"""Which entries of a series, or of a ready-made climatology, stand for a time of year."""

import datetime
import re
from collections.abc import Iterable
from contextlib import suppress
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xdamp.errors import InputError, warn
from xdamp.times import as_timedelta

_HOUR, _DAY = 3600.0, 86400.0
_MONTH = 365.25 / 12 * _DAY
_LONGEST = (31, 29, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31)
_EPOCH = "seconds since 1970-01-01"


class Moment(NamedTuple):
    """A date that need not exist in the calendar it is applied to."""

    year: int
    month: int
    day: int
    second: float

    def __str__(self) -> str:
        hour, minute = divmod(int(self.second // 60), 60)
        return f"{self.month:02d}-{self.day:02d} {hour:02d}:{minute:02d}"


class Samples(NamedTuple):
    rows: np.ndarray  #: Indices along the time dimension.
    offsets: np.ndarray  #: Equal for the samples at one place in the window.
    years: np.ndarray


def as_moment(time: Any) -> Moment:
    """From a date of any kind, or its text with the year first. A time zone is converted to UTC."""
    value = time
    if isinstance(time, str) and (found := re.fullmatch(r"\s*(\d{1,4})-0?2-(29|30)([T ].*)?", time)):
        day = as_moment(f"2000-01-15{found[3] or ''}")  # these exist only in some calendars
        return Moment(int(found[1]), 2, min(int(found[2]) + day.day - 15, 30), day.second)
    if isinstance(time, np.datetime64 | datetime.date) or (
        isinstance(time, str) and re.match(r"\s*\d{4}([-/.]\d|\d{4})", time)
    ):
        with suppress(ValueError):
            value = pd.to_datetime(time, utc=True)
    if not hasattr(value, "hour") or not hasattr(value, "year") or pd.isna(value):
        raise InputError(f"time={time!r} is not a date. Give one, year first, such as '2020-01-01T06'.")
    return Moment(value.year, value.month, value.day, value.hour * _HOUR + value.minute * 60 + value.second)


def as_window(window: Any) -> float:
    """Seconds on either side. A bare number is days."""
    if window is None:
        return 0.0
    if isinstance(window, Real) and not isinstance(window, bool | np.timedelta64):
        if not 0 <= float(window) < np.inf:
            raise InputError(f"window={window!r} must be zero or more days on either side of the date.")
        return float(window) * _DAY
    return as_timedelta(window, "window").total_seconds()


def series_samples(times: xr.DataArray, moment: Moment, years: Any, window: float, means: bool) -> Samples:
    """``means`` says that the values are declared to be averages over time."""
    known = np.flatnonzero(times.notnull().values)
    times = times[known]
    calendar = "proleptic_gregorian" if times.dtype.kind == "M" else times.values[0].calendar
    year, seconds = times.dt.year.values, _seconds(times.values, calendar)
    gaps = np.diff(np.unique(seconds))
    step = float(np.quantile(gaps, 0.25, method="lower")) if len(gaps) else 12 * _MONTH
    anchors = _anchors(moment, range(max(year.min() - 1, 1), year.max() + 2), calendar)
    offset = seconds - anchors[np.searchsorted((anchors[1:] + anchors[:-1]) / 2, seconds)]

    if 27 * _DAY < step < 32 * _DAY:
        place = _around(times.dt.month.values - moment.month, 12)
        chosen = np.abs(place) <= _months_in(window)
    elif step > 1.5 * _DAY:
        nearest = offset[np.abs(offset).argmin()]
        if step > _MONTH:  # periods differ in length, so go by the nearest stamp
            place = np.round(_around((offset - nearest) / _MONTH, 12) * _MONTH / step)
        else:
            place = np.floor(offset / step + 0.5)
        chosen = (place == 0) | (np.abs(offset) <= window)
    elif step > 0.75 * _DAY:
        place = np.floor((offset + moment.second) / _DAY)
        chosen = np.abs(place) * _DAY <= window
    else:
        place = np.floor(offset / _DAY + 0.5)
        within_day = offset - place * _DAY
        chosen = (-step / 2 <= within_day) & (within_day < step / 2) & (np.abs(place) * _DAY <= window)

    wanted = _as_years(years)
    if wanted is not None:
        chosen &= np.isin(year, wanted)
    rows = np.flatnonzero(chosen)
    rows = rows[np.unique(seconds[rows], return_index=True)[1]]  # overlapping files repeat times
    if not len(rows):
        raise InputError(
            f"The series has no value for {moment}{'' if years is None else f' in years={years!r}'}. It runs "
            f"from {times.min().dt.strftime('%F %R').item()} to {times.max().dt.strftime('%F %R').item()}, "
            f"in steps of {step / _HOUR:g} hours. Choose another time or other years, or widen the window."
        )
    if wanted is not None and len(missing := np.setdiff1d(wanted, year[rows])):
        warn(
            f"The series has no value for {moment} in {len(missing)} of the {len(wanted)} years asked for, "
            f"such as {missing[0]}. The climatology is made from the others."
        )
    closest = rows[np.abs(offset[rows]).argmin()]
    _check_stamp(as_moment(times.values[closest]), moment, step, means)
    return Samples(known[rows], place[rows], year[rows])


def _check_stamp(stamp: Moment, moment: Moment, step: float, means: bool) -> None:
    """Stamps cannot tell a mean from a snapshot, and a snapshot of another season or hour would be wrong."""
    other_hour = abs(stamp.second - moment.second) > _HOUR
    if step >= 32 * _DAY:
        doubtful = stamp.month != moment.month or (not means and (stamp.day != moment.day or other_hour))
    else:  # Daily means are stamped at midnight or near noon.
        like_mean = means or stamp.second == 0 or abs(stamp.second - 12 * _HOUR) <= _HOUR / 2
        doubtful = 0.75 * _DAY < step <= 1.5 * _DAY and other_hour and not like_mean
    if doubtful:
        warn(
            f"The series has a value every {step / _DAY:.0f} day(s), and those stamped {stamp} are used for "
            f"{moment}. That is right only if they are means over a period that holds it."
        )


def cycle_indexers(coords: dict[str, xr.DataArray], moment: Moment, window: float) -> dict[Any, np.ndarray]:
    """Indices into a ready-made climatology, given its ``month`` or ``dayofyear``, and any ``hour``."""
    chosen = {}
    for role, coord in coords.items():
        labels = coord.values
        if labels.dtype.kind == "m":
            labels = labels / np.timedelta64(1, "h")
        elif labels.dtype.kind not in "iuf":
            raise InputError(f"{coord.name!r} holds {labels[:3]}, and must hold numbers. Assign them.")
        labels = labels.astype(float)
        if role != "hour" and labels.min() == 0:  # counted from zero, as with no labels at all
            if len(labels) not in ((12,) if role == "month" else (360, 365, 366)):
                raise InputError(f"{coord.name!r} starts at 0 and is not a whole year. Label it from 1.")
            labels = labels + 1
        if role == "month":
            found = np.abs(_around(labels - moment.month, 12)) <= _months_in(window)
        elif role == "dayofyear":
            length = len(labels) if len(labels) in (360, 365) else 366
            found = np.abs(_around(labels - _day_of_year(moment, length), length)) * _DAY <= window
        else:
            away = np.abs(_around(labels - moment.second / _HOUR, 24) + 1e-6)
            step = np.diff(np.sort(labels)).min() if len(labels) > 1 else 1
            found = (away == away.min()) & (away <= step / 2)
        if not found.any():
            raise InputError(
                f"The climatology has no {coord.name} for {moment}: it holds {len(labels)} values from "
                f"{labels.min():g} to {labels.max():g}. Choose another time."
            )
        chosen[coord.name] = np.flatnonzero(found)
    return chosen


def _day_of_year(moment: Moment, length: int) -> int:
    """In a 366-day climatology, counted as ``time.dt.dayofyear`` counts in the date's own year."""
    if length == 360:
        return 30 * (moment.month - 1) + min(moment.day, 30)
    leap = length == 366 and moment.year % 4 == 0 and (moment.year % 100 != 0 or moment.year % 400 == 0)
    days = (31, 28 + leap, *_LONGEST[2:])
    return sum(days[: moment.month - 1]) + min(moment.day, days[moment.month - 1])


def _around(difference: np.ndarray, period: int) -> np.ndarray:
    return (difference + period / 2) % period - period / 2


def _months_in(window: float) -> int:
    return int(window / _MONTH + 0.1)  # so that 28 to 31 days all reach the next month


def _seconds(dates: Any, calendar: str) -> np.ndarray:
    import cftime

    if np.asarray(dates).dtype.kind == "M":
        return (dates - np.datetime64(0, "s")) / np.timedelta64(1, "s")
    return np.asarray(cftime.date2num(dates, _EPOCH, calendar), float)


def _anchors(moment: Moment, years: range, calendar: str) -> np.ndarray:
    """The moment in each year. A day that the month lacks becomes its last."""
    import cftime

    firsts = [cftime.datetime(year, moment.month, 1, calendar=calendar) for year in years]
    days = np.minimum([first.daysinmonth for first in firsts], moment.day)
    return _seconds(firsts, calendar) + (days - 1) * _DAY + moment.second


def _as_years(years: Any) -> np.ndarray | None:
    if years is None:
        return None
    given = (years.start, years.stop) if isinstance(years, slice) else years
    several = isinstance(given, Iterable) and not isinstance(given, str)
    items = [
        str(item) for item in (np.ravel(given if np.ndim(given) else list(given)) if several else [given])
    ]
    found = [int(item) for item in items if re.fullmatch(r"\d{1,5}", item)]
    span = isinstance(given, tuple | list) and len(found) == 2
    if not found or len(found) < len(items) or (span and found[0] > found[1]):
        raise InputError(
            f"years={years!r} must be (first, last), such as (2000, 2019), one year, or a set of years."
        )
    return np.arange(found[0], found[1] + 1) if span else np.unique(found)
