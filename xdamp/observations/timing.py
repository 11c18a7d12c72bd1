"""Which of a field's times each report belongs to."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xdamp.errors import InputError, ObservationWarning, warn
from xdamp.io.tables import columns, dates
from xdamp.io.tables.dates import as_seconds, calendar_of
from xdamp.observations.periods import DAY, SHORTEST_MONTH, Periods, likely_periods, stated_periods
from xdamp.observations.reports import Reports
from xdamp.observations.status import Status, mark
from xdamp.times import TRACK_TIME


class Key(NamedTuple):
    """One thing that slices differ by. A report serves the slices that have its code."""

    slices: xr.Variable
    reports: np.ndarray  #: -1 where there is no such slice.


def match_times(
    reports: Reports,
    status: np.ndarray,
    field: xr.DataArray,
    when: xr.DataArray,
    reach: float | None,
    joint: bool,
) -> tuple[Key | None, np.ndarray | None]:
    """The key that picks each report's time or, if `joint`, its position along the times.

    Reports that belong to no time are marked in `status`. `reach` is the window, in seconds.
    """
    assert reports.time is not None
    takes_all = not when.ndim and reach is None
    if takes_all and (pd.isna(when.values) or calendar_of(reports.time) != calendar_of(when.values)):
        _warn_if_far(reports.time[status == 0], when, field)
        return None, None
    _check_calendars(reports.time, when)
    valid, seconds = as_seconds(when.values), as_seconds(reports.time)
    stamps, codes = np.unique(valid, return_inverse=True)
    stamps = stamps[~np.isnan(stamps)]
    if not len(stamps):
        raise InputError("The field's valid time is missing (NaT). Set it, or drop that coordinate.")

    clock = _Clock.of(reports, seconds, status == 0, field, when, stamps)
    found = _holding_period(clock, field, when)
    if takes_all and (found is None or (found[status == 0] < 0).all()):
        _warn_if_far(reports.time[status == 0], when, field)
        return None, None
    mark(status, np.isnan(seconds), Status.MISSING_TIME)
    _warn_if_too_coarse(clock)
    if found is None:
        if reach is None or clock.dated_by is not None:
            seconds = _on_own_day(clock, seconds, stamps)
        found = _nearest(stamps, seconds, reach)
        is_between = joint and reach is None and (seconds >= stamps[0]) & (seconds <= stamps[-1])
    else:
        if reach is not None:
            is_near = (np.abs(seconds - stamps[found]) <= reach + 1e-6) | (clock.dated_by is not None)
            found = np.where(found < 0, _nearest(stamps, seconds, reach), np.where(is_near, found, -1))
        seconds, is_between = stamps[found], False
    mark(status, (found < 0) & ~np.asarray(is_between), Status.OUTSIDE_WINDOW)
    if joint and when.ndim:
        return None, _position(valid, seconds, when)
    return Key(xr.Variable(when.dims, codes.reshape(when.shape)), found), None


class _Clock(NamedTuple):
    """The reports' times and the field's, in seconds on the clock by which the field counts its days."""

    seconds: np.ndarray
    usable: np.ndarray
    stamps: np.ndarray  #: The field's distinct times, ascending.
    at_midnight: bool  #: Every report is, as those with a date and no clock are.
    dated_by: str | None  #: "day" or "month", if the table says that it gives no more than that.
    is_local: bool

    @classmethod
    def of(
        cls,
        reports: Reports,
        seconds: np.ndarray,
        usable: np.ndarray,
        field: xr.DataArray,
        when: xr.DataArray,
        stamps: np.ndarray,
    ) -> "_Clock":
        usable = usable & ~np.isnan(seconds)
        # A simulated report has the time of the slice that it was taken from, whatever that looks like.
        may_be_days = usable.any() and TRACK_TIME not in reports.table.columns
        at_midnight = may_be_days and not (seconds[usable] % DAY).any()
        dated_by = dates.dated_by(reports.table) if at_midnight else None
        zone = getattr(field[when.name].dtype, "tz", None) if when.name in field.coords else None
        if zone is not None:
            stamps = _local(stamps, zone)
            seconds = seconds if dated_by else _local(seconds, zone)
            at_midnight = may_be_days and not (seconds[usable] % DAY).any()
        return cls(seconds, usable, stamps, bool(at_midnight), dated_by, zone is not None)

    @property
    def step(self) -> float:
        return float(np.diff(self.stamps).min(initial=np.inf))


def _local(seconds: np.ndarray, zone: Any) -> np.ndarray:
    return as_seconds(
        pd.to_datetime(seconds, unit="s", utc=True).tz_convert(zone).tz_localize(None).to_numpy()
    )


def _holding_period(clock: _Clock, field: xr.DataArray, when: xr.DataArray) -> np.ndarray | None:
    """The index of the period that holds each report, or -1; None if the field's times are instants."""
    if clock.step <= 0:  # The hour that a local clock repeats in autumn.
        return None
    if clock.is_local:
        when = when.copy(data=np.resize(np.round(1e6 * clock.stamps).astype("M8[us]"), when.shape))
    stated = None if clock.is_local else stated_periods(field, when, clock.stamps)
    readings = [stated] if stated is not None else likely_periods(field, when, clock.stamps)
    if not readings:
        return None
    found = [_holding(clock, periods) for periods in readings]
    # Of several readings, the reports' own extent favours one that leaves fewest of them out.
    best = int(np.argmax([(each[clock.usable] >= 0).sum() for each in found]))
    if any(not np.array_equal(each[clock.usable], found[best][clock.usable]) for each in found):
        start, end = readings[best].start[0], readings[best].end[0]
        place = "start" if clock.stamps[0] == start else "end" if clock.stamps[0] == end else "middle"
        warn(
            f"The field holds means or totals, but no bounds say which period each {when.name!r} stands for. "
            f"Each was taken to mark the {place} of its period. To settle it, pass the Dataset that has the "
            "bounds, or move the times to the middle of their periods.",
            ObservationWarning,
        )
    return found[best]


def _holding(clock: _Clock, periods: Periods) -> np.ndarray:
    """A report with the very time of a slice is labelled as that slice is, even at the end of its period."""
    labelled = pd.Index(clock.stamps).get_indexer(pd.Index(clock.seconds))
    as_instants = np.where(labelled >= 0, labelled, periods.holding(clock.seconds))
    if not clock.at_midnight or (periods.end - periods.start).min() < DAY:
        return as_instants
    as_days = periods.holding(clock.seconds + DAY / 2)
    if clock.dated_by is not None:
        return as_days
    if not periods.is_stated or np.array_equal(as_days[clock.usable], as_instants[clock.usable]):
        return as_instants
    # Midnight may name the day that follows, or close the period before. The series' ends can tell which.
    opens, closes = (
        (clock.seconds[clock.usable] == edge).any() for edge in (periods.start[0], periods.end[-1])
    )
    if opens == closes and (labelled[clock.usable] >= 0).any():
        warn(
            "Every report is at midnight, where one of the field's periods ends and the next begins. Each "
            "was put in the one that begins. If that is right, call the column 'date'. If the reports close "
            "their periods, subtract a second from their times.",
            ObservationWarning,
        )
    return as_instants if closes and not opens else as_days


def _on_own_day(clock: _Clock, seconds: np.ndarray, stamps: np.ndarray) -> np.ndarray:
    """With reports that are dated by day moved to the field's time on that day, where it has one a day."""
    if not clock.at_midnight or clock.step < DAY or len(np.unique(clock.stamps // DAY)) < len(stamps):
        return seconds
    if clock.dated_by is None and (clock.stamps % DAY != DAY / 2).any():
        return seconds
    own = pd.Index(clock.stamps // DAY).get_indexer(pd.Index(clock.seconds // DAY))
    return np.where(own >= 0, stamps[own], seconds)


def _warn_if_too_coarse(clock: _Clock) -> None:
    if clock.dated_by is not None and clock.step < (DAY if clock.dated_by == "day" else SHORTEST_MONTH):
        warn(
            f"The reports are dated by {clock.dated_by}, but the field has several times in each. Every "
            f"report was taken to be from the start of its {clock.dated_by}. Give them their full times, or "
            f"average the field over each {clock.dated_by}.",
            ObservationWarning,
        )


def check_untimed(
    reports: Reports, field: xr.DataArray, when: xr.DataArray | None, keyed: set[Hashable]
) -> None:
    """Where times were not matched, reports that seem to have some must not serve them all in silence.

    `keyed` is the dimensions along which the reports were matched by label.
    """
    dims = [dim for dim in field.dims if _is_time(field[dim])] if when is None else when.dims
    if not len(reports) or not (free := [dim for dim in dims if dim not in keyed and field.sizes[dim] > 1]):
        return
    table = reports.table
    if when is None and reports.time is not None:
        raise InputError(
            f"The reports have dates, but the field's {free[0]!r} holds plain numbers or labels, such as "
            f"{field[free[0]].values[0]}. Give the field dates, or the reports a column {free[0]!r} to match."
        )
    if (column := columns.find(table.columns, "time")) is not None and when is not None:
        raise InputError(
            f"Column {column!r} holds no dates (it starts with {table[column].iloc[0]}), so it "
            "cannot be matched with the field's times. Convert it with pandas.to_datetime, or drop it to "
            "use every report at every time."
        )
    if dated := dates.dated_columns(table):
        raise InputError(
            f"The reports have dates in {columns.listed(dated)}, but it is not clear which are their "
            "times, or how they are written. Give them a column 'time' with dates such as 2020-01-31 06:00, "
            "or drop those columns to use every report at every time."
        )
    if seeming := dates.seeming_times(table):
        wanted = free[0] if when is None else "time"
        warn(
            f"The reports have {columns.listed(seeming)}, from which no time could be made, so every report "
            f"is used at all of the field's times. Give them a column {wanted!r}.",
            ObservationWarning,
        )


def _is_time(coord: xr.DataArray) -> bool:
    marked = coord.attrs.get("axis") == "T" or coord.attrs.get("standard_name") == "time"
    named = columns.key(coord.name) in columns.spellings("time") | {"t", "timecounter", "times"}
    return marked or named or " since " in str(coord.attrs.get("units"))


def _check_calendars(times: np.ndarray, when: xr.DataArray) -> None:
    theirs, ours = calendar_of(times), calendar_of(when.values)
    if theirs != ours and len(times):
        raise InputError(
            f"The reports' times are in the {theirs} calendar and the field's in the {ours} calendar. "
            "Give the reports dates that the field's calendar has, as cftime dates or as text, or convert "
            "the field with convert_calendar."
        )


def _warn_if_far(times: np.ndarray, when: xr.DataArray, field: xr.DataArray) -> None:
    if not len(times) or pd.isna(when.values):
        return
    theirs, ours = calendar_of(times), calendar_of(when.values)
    date = pd.Timestamp(when.values[()]) if when.dtype.kind == "M" else when.item()
    if theirs != ours:
        warn(
            f"The reports' times are in the {theirs} calendar and the field's, {date}, in the {ours} "
            "calendar. They were not compared, and every report is used.",
            ObservationWarning,
        )
        return
    # A monthly mean is stamped with the month's start or its middle.
    is_mean = "time: mean" in str(field.attrs.get("cell_methods")) or (date.day, date.hour) == (1, 0)
    days = np.abs(as_seconds(times) - as_seconds(when.values)) / DAY
    if (far := days > (31 if is_mean else 2)).any():
        warn(
            f"{far.sum():,} of {len(times):,} reports are far from the field's valid time, {date} (up to "
            f"{days[far].max():,.0f} days), and are used all the same. Pass window= to choose which count.",
            ObservationWarning,
        )


def _nearest(stamps: np.ndarray, seconds: np.ndarray, reach: float | None) -> np.ndarray:
    """The index of the nearest time within reach, or -1. A report midway between two goes to the earlier."""
    gaps = np.diff(stamps)
    if reach is not None or not len(gaps):
        before = after = np.full(len(stamps), np.inf if reach is None else reach)
    else:
        # Months differ in length, but a much longer gap is a hole in the series and not a step.
        left, right = np.append(gaps[0], gaps), np.append(gaps, gaps[-1])
        before, after = (np.where(a <= 1.15 * b, a, b) / 2 for a, b in ((left, right), (right, left)))
    nearest = np.searchsorted(stamps[:-1] + gaps / 2, seconds)
    offset = seconds - stamps[nearest]
    return np.where((offset >= -before[nearest] - 1e-6) & (offset <= after[nearest] + 1e-6), nearest, -1)


def check_one_series(valid: np.ndarray, when: xr.DataArray) -> None:
    """Times that are solved jointly must run along one dimension, in order. ``valid`` is their seconds."""
    if valid.ndim > 1:
        raise InputError(
            f"The valid time varies along {when.dims}, but a prior with a timescale needs one time "
            "dimension. Select one forecast, or one step."
        )
    if not ((np.diff(valid) > 0).all() or (np.diff(valid) < 0).all()):
        raise InputError(
            f"The valid times along {when.dims[0]!r} repeat or are out of order, but a prior with a "
            "timescale needs them in order. Sort them with sortby, and drop the repeats."
        )


def _position(valid: np.ndarray, seconds: np.ndarray, when: xr.DataArray) -> np.ndarray:
    check_one_series(valid, when)
    order = np.argsort(valid)
    return np.nan_to_num(np.interp(seconds, valid[order], order))
