"""Which reports serve which slice of a field with times, levels or members."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xdamp import units
from xdamp.errors import InputError, ObservationWarning, warn
from xdamp.grids import Grid
from xdamp.io.tables import columns, dates
from xdamp.io.tables.numbers import as_numbers
from xdamp.observations import levels, profiles
from xdamp.observations.level_matching import on_levels, report_levels
from xdamp.observations.levels import VerticalAxis
from xdamp.observations.reports import Reports
from xdamp.observations.status import Status, mark
from xdamp.observations.timing import Key, check_one_series, check_untimed, match_times
from xdamp.times import as_timedelta, holds_dates, valid_time

__all__ = ["Matches", "check_one_series", "label_column", "match"]

_DATE_PARTS = ("year", "season", "month", "dayofyear", "hour")
_MEMBERS = ("member", "realization", "ensemblemember", "ensemble", "ens", "memberid")


@dataclass(frozen=True, eq=False)
class Matches:
    status: np.ndarray  #: The reports' status, with those that serve no slice marked.
    dims: tuple[Hashable, ...]  #: The dimensions along which slices get different reports.
    time_dim: Hashable | None  #: The dimension of time, if it is solved jointly.
    time_position: np.ndarray | None  #: (n,) fractional index along ``time_dim``.
    level_dim: Hashable | None  #: The vertical dimension, if it is solved jointly.
    level_position: np.ndarray | None  #: (n,) fractional index along ``level_dim``.
    _slices: np.ndarray  #: Shaped by ``dims``: each slice's code.
    _codes: np.ndarray  #: Sorted, with one for each use of a report.
    _rows: np.ndarray
    _values: np.ndarray

    def rows(self, index: tuple[int, ...] = ()) -> np.ndarray:
        """The usable reports, ascending, for the slice at this index along ``dims``."""
        return self._rows[self._uses(index)]

    def values(self, index: tuple[int, ...] = ()) -> np.ndarray:
        """The value of each of `rows` on that slice: its own, unless it stands for its profile."""
        return self._values[self._uses(index)]

    def _uses(self, index: tuple[int, ...]) -> slice:
        if not self.dims:
            return slice(None)
        code = self._slices[tuple(index)]
        return slice(self._codes.searchsorted(code), self._codes.searchsorted(code, "right"))


def match(
    reports: Reports,
    field: xr.DataArray,
    grid: Grid,
    *,
    window: Any = None,
    joint_time: bool = False,
    joint_level: bool = False,
) -> Matches:
    """Send each report to the slices of its own time, level and member.

    With `joint_time` or `joint_level`, reports get positions along that dimension instead.
    """
    reach = None if window is None else as_timedelta(window, "window").total_seconds()
    status, keys, position = reports.status.copy(), [], None
    when = valid_time(field)
    if when is not None and set(when.dims) & set(grid.dims):
        when = None  # a time for each cell, as in a composite, names no slice
    when = None if when is None else when.squeeze()
    timed = () if when is None or reports.time is None else when.dims
    if when is not None and reports.time is not None:
        key, position = match_times(reports, status, field, when, reach, joint_time)
        keys += [] if key is None else [key]
    elif window is not None and len(reports):
        lacking = "the field has no valid time" if when is None else "the reports have no time"
        warn(f"window={window!r} has no effect, because {lacking}.", ObservationWarning)
    time_dim = None if position is None else timed[0]

    axes = levels.vertical_axes(field, grid)
    for key in _label_keys(reports, field, grid, when, axes):
        mark(status, key.reports < 0, Status.NO_MATCHING_SLICE)
        keys.append(key)
    if when is None or reports.time is None:
        check_untimed(reports, field, when, {*grid.dims, *(dim for key in keys for dim in key.slices.dims)})
        if joint_time and when is not None and when.ndim and len(reports):
            raise InputError("A prior with a timescale needs each report's time. Add a 'time' column.")

    slices, codes = xr.Variable((), np.int64(0)), np.zeros(len(reports), np.int64)
    for key in keys:
        if key.slices.ndim:
            count = int(key.slices.values.max()) + 1
            slices, codes = slices * count + key.slices, codes * count + key.reports

    level_dim, level_position = None, None
    placed = report_levels(reports, status, codes, field, grid, axes, joint_level)
    if placed is not None and joint_level and placed[0].coord.ndim:
        level_dim, (level_position, inside) = placed[0].dim, placed[0].position(placed[1])
        mark(status, ~inside, Status.NO_MATCHING_SLICE)
    if placed is None or level_dim is not None:
        rows = np.flatnonzero(status == 0)
        codes, values = codes[rows], reports.value[rows]
    else:
        rows, level, values = on_levels(reports, status, codes, *placed, profiles.is_direction(field))
        distinct, numbers = np.unique(placed[0].distance, return_inverse=True)
        along = xr.Variable(placed[0].coord.dims, numbers.reshape(placed[0].coord.shape))
        slices, codes = slices * len(distinct) + along, codes[rows] * len(distinct) + level

    dims = tuple(dim for dim in field.dims if dim in slices.dims)
    if dims:
        # NumPy sorts 16-bit integers by radix, in linear time.
        order = np.argsort(codes.astype(np.uint16) if codes.max(initial=0) < 2**16 else codes, kind="stable")
        rows, codes, values = rows[order], codes[order], values[order]
    coded = slices.transpose(*dims).values
    return Matches(status, dims, time_dim, position, level_dim, level_position, coded, codes, rows, values)


def label_column(table: pd.DataFrame, coord: xr.DataArray) -> Hashable | None:
    """The column that gives each report's value of this coordinate."""
    if (axis := levels.as_axis(coord)) is not None:
        return levels.level_column(table, axis)
    found = columns.named(table.columns, coord.name)
    if found is None and columns.key(coord.name) in (*_MEMBERS, "number"):
        return columns.spelled(table.columns, " | ".join(_MEMBERS), repr(coord.name))
    return found


def _label_keys(
    reports: Reports, field: xr.DataArray, grid: Grid, when: xr.DataArray | None, axes: list[VerticalAxis]
) -> list[Key]:
    table, timed = reports.table, () if when is None or reports.time is None else when.dims
    keys, done = [], {*grid.dims, *(dim for axis in axes for dim in axis.coord.dims)}
    for name in dict.fromkeys([*field.dims, *field.coords]):
        if name in grid.dims or (coord := field[name]).ndim > 1 or done & set(coord.dims):
            continue
        # A single value says little: member 0 is not a report's member.
        if coord.size == 1 and not _is_stacked(reports, coord, axes):
            continue
        column = None if holds_dates(coord) else label_column(table, coord)
        if column is None:
            if (when is None or holds_dates(coord)) and (key := _by_date_part(reports, coord)) is not None:
                keys.append(key)
                done |= set(coord.dims)
            continue
        # Time already picks these slices, unless the reports are themselves forecasts at several steps.
        if set(coord.dims) & set(timed) and (len(timed) == 1 or table[column].nunique() < 2):
            continue
        key = _by_label(table, column, coord.squeeze())
        if columns.key(name) in (*_MEMBERS, "number") and len(table) and np.ptp(key.reports) == 0:
            warn(
                f"Every report has {column}={table[column].iloc[0]}, so the other members get none. "
                f"Drop {column!r} from the observations to use them for every member.",
                ObservationWarning,
            )
        keys.append(key)
        done |= set(coord.dims)
    return keys


def _is_stacked(reports: Reports, coord: xr.DataArray, axes: list[VerticalAxis]) -> bool:
    """Whether the reports repeat their places along this coordinate, as the bands of a raster do."""
    if coord.name not in reports.table.attrs.get("stacked", ()) or coord.dtype.kind in "Mm":
        return False
    return all(axis.coord.name != coord.name for axis in axes)


def _by_date_part(reports: Reports, coord: xr.DataArray) -> Key | None:
    """For dated reports on a climatology's months or days, and for reports by year on a series of years."""
    if holds_dates(coord):
        if reports.time is not None or (column := dates.find_parts(reports.table).get("year")) is None:
            return None
        years = xr.DataArray(coord.to_index().year, dims=coord.dims)
        return _by_label(reports.table, column, years) if len(np.unique(years)) == years.size else None
    part = {"doy": "dayofyear"}.get(columns.key(coord.name), columns.key(coord.name))
    if reports.time is None or part not in _DATE_PARTS or (coord.dtype.kind in "fiu") == (part == "season"):
        return None
    if part in ("month", "dayofyear") and coord.min() < 1:
        raise InputError(
            f"The field's {coord.name!r} must count from 1 to be matched with the reports' dates, but "
            f"starts at {coord.min().item()}. Give it those numbers with assign_coords."
        )
    known = ~pd.isna(reports.time)
    parts = getattr(xr.DataArray(reports.time[known]).dt, part).values if known.any() else []
    table = pd.DataFrame({part: pd.Series(parts, np.flatnonzero(known))}).reindex(range(len(reports)))
    return _by_label(table, part, coord)


def _by_label(table: pd.DataFrame, column: Hashable, coord: xr.DataArray) -> Key:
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
    return Key(xr.Variable(coord.dims, codes.reshape(coord.shape)), found)
