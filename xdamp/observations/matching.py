"""Which reports serve which slice of a field with times, levels or members."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xdamp import units
from xdamp.errors import InputError, ObservationWarning, warn
from xdamp.grids import Grid
from xdamp.io.tables import columns
from xdamp.io.tables.dates import as_seconds, calendar_of
from xdamp.io.tables.numbers import as_numbers
from xdamp.observations.reports import Reports
from xdamp.observations.status import Status, mark
from xdamp.times import as_timedelta, holds_dates, valid_time

_DAY = 86400.0
_PRESSURES = ("plev", "pressurelevel", "isobaricinhpa", "isobaric", "pressure")
_LEVELS = ("level", "lev", *_PRESSURES)
_DEPTHS = ("depth", "deptht")
_MEMBERS = ("member", "realization", "ensemblemember", "ensemble", "ens", "memberid")


class _Key(NamedTuple):
    """One thing that slices differ by. A report serves the slices that have its code."""

    slices: xr.Variable
    reports: np.ndarray  #: -1 where there is no such slice.


@dataclass(frozen=True, eq=False)
class Matches:
    status: np.ndarray  #: The reports' status, with those that serve no slice marked.
    dims: tuple[Hashable, ...]  #: The dimensions along which slices get different reports.
    time_dim: Hashable | None  #: The dimension that is solved jointly, if any.
    time_position: np.ndarray | None  #: (n,) fractional index along ``time_dim``.
    _slices: np.ndarray  #: Shaped by ``dims``: each slice's code.
    _codes: np.ndarray  #: The usable reports' codes, sorted.
    _rows: np.ndarray

    def rows(self, index: tuple[int, ...] = ()) -> np.ndarray:
        """The usable reports, ascending, for the slice at this index along ``dims``."""
        if not self.dims:
            return self._rows
        code = self._slices[tuple(index)]
        return self._rows[self._codes.searchsorted(code) : self._codes.searchsorted(code, "right")]


def match(
    reports: Reports, field: xr.DataArray, grid: Grid, *, window: Any = None, joint_time: bool = False
) -> Matches:
    """Send each report to the nearest valid time within `window`, and to its own level and member.

    With `joint_time`, a field with several valid times gets positions along them instead.
    """
    reach = None if window is None else as_timedelta(window, "window").total_seconds()
    status, keys = reports.status.copy(), []
    time_dim, position = None, None
    when = valid_time(field)
    if when is not None and set(when.dims) & set(grid.dims):
        when = None  # a time for each cell, as in a composite, names no slice
    when = None if when is None else when.squeeze()
    if when is None or reports.time is None:
        _check_untimed(reports, when, window, joint_time)
    elif not when.ndim and reach is None:
        _warn_if_far(reports.time[status == 0], when, field)
    else:
        _check_calendars(reports.time, when)
        valid, seconds = as_seconds(when.values), as_seconds(reports.time)
        mark(status, np.isnan(seconds), Status.MISSING_TIME)
        key = _nearest(xr.Variable(when.dims, valid), seconds, reach)
        inside = key.reports >= 0
        if joint_time and when.ndim:
            time_dim, position = when.dims[0], _position(valid, seconds, when)
            if reach is None:
                inside |= (seconds >= valid.min()) & (seconds <= valid.max())
        else:
            keys.append(key)
        mark(status, ~inside, Status.OUTSIDE_WINDOW)

    timed = () if when is None or reports.time is None else when.dims
    for key in _label_keys(reports.table, field, grid, timed):
        mark(status, key.reports < 0, Status.NO_MATCHING_SLICE)
        keys.append(key)

    rows = np.flatnonzero(status == 0)
    slices, codes = xr.Variable((), np.int64(0)), np.zeros(len(rows), np.int64)
    for key in keys:
        if key.slices.ndim:
            count = int(key.slices.values.max()) + 1
            slices, codes = slices * count + key.slices, codes * count + key.reports[rows]
    dims = tuple(dim for dim in field.dims if dim in slices.dims)
    if dims:
        # NumPy sorts 16-bit integers by radix, in linear time.
        order = np.argsort(codes.astype(np.uint16) if codes.max(initial=0) < 2**16 else codes, kind="stable")
        rows, codes = rows[order], codes[order]
    return Matches(status, dims, time_dim, position, slices.transpose(*dims).values, codes, rows)


def _check_untimed(reports: Reports, when: xr.DataArray | None, window: Any, joint_time: bool) -> None:
    if when is not None and when.ndim and len(reports):
        column = columns.find(reports.table.columns, "time")
        if column is not None:
            raise InputError(
                f"Column {column!r} holds no dates (it starts with {reports.table[column].iloc[0]}), so it "
                "cannot be matched with the field's times. Convert it with pandas.to_datetime, or drop it to "
                "use every report at every time."
            )
        if joint_time:
            raise InputError("A prior with a timescale needs each report's time. Add a 'time' column.")
    if window is not None and len(reports):
        lacking = "the field has no valid time" if when is None else "the reports have no time"
        warn(f"window={window!r} has no effect, because {lacking}.", ObservationWarning)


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
    days = np.abs(as_seconds(times) - as_seconds(when.values)) / _DAY
    if (far := days > (31 if is_mean else 2)).any():
        warn(
            f"{far.sum():,} of {len(times):,} reports are far from the field's valid time, {date} (up to "
            f"{days[far].max():,.0f} days), and are used all the same. Pass window= to choose which count.",
            ObservationWarning,
        )


def _nearest(valid: xr.Variable, seconds: np.ndarray, reach: float | None) -> _Key:
    """A report midway between two valid times goes to the earlier."""
    distinct, codes = np.unique(valid.values, return_inverse=True)
    slices = valid.copy(data=codes.reshape(valid.shape))
    distinct = distinct[~np.isnan(distinct)]
    if not len(distinct):
        raise InputError("The field's valid time is missing (NaT). Set it, or drop that coordinate.")
    gaps = np.diff(distinct)
    if reach is not None or not len(gaps):
        before = after = np.full(len(distinct), np.inf if reach is None else reach)
    else:
        # Months differ in length, but a much longer gap is a hole in the series and not a step.
        left, right = np.append(gaps[0], gaps), np.append(gaps, gaps[-1])
        before, after = (np.where(a <= 1.15 * b, a, b) / 2 for a, b in ((left, right), (right, left)))
    nearest = np.searchsorted(distinct[:-1] + gaps / 2, seconds)
    offset = seconds - distinct[nearest]
    inside = (offset >= -before[nearest] - 1e-6) & (offset <= after[nearest] + 1e-6)
    return _Key(slices, np.where(inside, nearest, -1))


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


def label_column(table: pd.DataFrame, coord: xr.DataArray) -> Hashable | None:
    """The column that gives each report's value of this coordinate."""
    found, name = columns.named(table.columns, coord.name), columns.key(coord.name)
    for group, also in ((_LEVELS, ()), (_DEPTHS, ()), (_MEMBERS, ("number",))):
        if found is None and name in (*group, *also):
            # Beside a single level, "pressure" is more likely something measured.
            spellings = [word for word in group if word != "pressure" or coord.size > 1]
            found = columns.spelled(table.columns, " | ".join(spellings), repr(coord.name))
    return found


def _label_keys(table: pd.DataFrame, field: xr.DataArray, grid: Grid, timed: tuple) -> list[_Key]:
    keys, done = [], set[Hashable](grid.dims)
    for name in dict.fromkeys([*field.dims, *field.coords]):
        if name in grid.dims or (coord := field[name]).ndim > 1 or done & set(coord.dims):
            continue
        # A single value says little: a screen height of 2 m is not a station's, nor member 0 a report's.
        if coord.size == 1 and columns.key(name) not in (*_LEVELS, *_DEPTHS):
            continue
        if holds_dates(coord) or (column := label_column(table, coord)) is None:
            continue
        # Time already picks these slices, unless the reports are themselves forecasts at several steps.
        if set(coord.dims) & set(timed) and (len(timed) == 1 or table[column].nunique() < 2):
            continue
        key = _by_label(table, column, coord.squeeze())
        if coord.size == 1 and columns.key(name) not in _PRESSURES and (key.reports < 0).all():
            continue
        if columns.key(name) in (*_MEMBERS, "number") and len(table) and np.ptp(key.reports) == 0:
            warn(
                f"Every report has {column}={table[column].iloc[0]}, so the other members get none. "
                f"Drop {column!r} from the observations to use them for every member.",
                ObservationWarning,
            )
        keys.append(key)
        done |= set(coord.dims)
    return keys


def _by_label(table: pd.DataFrame, column: Hashable, coord: xr.DataArray) -> _Key:
    labels, given = coord.values.ravel(), table[column]
    if labels.dtype.kind in "fiu":
        if given.dtype.kind == "M" or (columns.key(column) == "time" and given.dtype.kind not in "fiu"):
            raise InputError(
                f"The reports' {column!r} holds dates, but the field's {coord.name!r} holds plain numbers. "
                "Give the field dates, or the reports the same numbers."
            )
        wanted = units.convert(as_numbers(given), columns.units_of(table, column), coord.attrs.get("units"))
        distinct, codes = np.unique(labels.astype(float), return_inverse=True)
        nearest = np.searchsorted((distinct[:-1] + distinct[1:]) / 2, wanted)
        # Fractional levels are often stored in single precision on one side only.
        tolerance = 1e-6 * np.abs(distinct) if (distinct % 1).any() else np.full(len(distinct), 1e-6)
        found = np.where(np.abs(wanted - distinct[nearest]) <= tolerance[nearest], nearest, -1)
    else:
        if labels.dtype.kind == "m":
            if given.dtype.kind in "fiu":
                raise InputError(
                    f"The reports' {column!r} holds plain numbers, but the field's holds durations. "
                    "Convert it with pandas.to_timedelta."
                )
            given = pd.to_timedelta(given, errors="coerce")
        else:
            labels, given = labels.astype(str), given.astype(str)
        distinct, codes = np.unique(labels, return_inverse=True)
        found = pd.Index(distinct).get_indexer(pd.Index(given))
    return _Key(xr.Variable(coord.dims, codes.reshape(coord.shape)), found)
