"""Which of a field's levels each report belongs to."""

from collections.abc import Hashable

import numpy as np
import pandas as pd
import xarray as xr

from xdamp.errors import InputError, ObservationWarning, warn
from xdamp.grids import Grid
from xdamp.io.tables import columns
from xdamp.io.tables.dates import as_seconds
from xdamp.io.tables.numbers import as_numbers
from xdamp.observations import levels, profiles
from xdamp.observations.levels import Kind, VerticalAxis
from xdamp.observations.reports import Reports
from xdamp.observations.status import Status, mark


def _profiles(reports: Reports, codes: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """A number for each of these rows, shared by those at one place and time that serve the same slices."""
    when = [] if reports.time is None else [as_seconds(reports.time[rows])]
    return profiles.profile_numbers(reports.y[rows], reports.x[rows], codes[rows], *when)


def report_levels(
    reports: Reports,
    status: np.ndarray,
    codes: np.ndarray,
    field: xr.DataArray,
    grid: Grid,
    axes: list[VerticalAxis],
    joint: bool,
) -> tuple[VerticalAxis, np.ndarray] | None:
    """The field's levels and each report's distance along them; None if every report serves every level."""
    usable, table = np.flatnonzero(status == 0), reports.table
    several = [axis for axis in axes if axis.coord.ndim]
    for axis in several or axes:
        column = levels.level_column(table, axis, field.name)
        if several:
            column = _profile_column(reports, codes, usable, axis, field.name, column)
        if column is None:
            continue
        if not several and axis.kind is Kind.HEIGHT and axis.distance[0] <= levels.SURFACE_LAYER:
            continue  # a screen height of 2 m is not a station's height
        is_certain = bool(several) or levels.is_certain(table, column, axis)
        if not is_certain and table[column].dtype.kind not in "fiu":
            continue
        distance = levels.distances(table, column, axis, reports.y if grid.on_sphere else None)
        if several or profiles.has_profiles(_profiles(reports, codes, usable), distance[usable]):
            return axis, distance
        if is_certain and (axis.is_pressure or axis.is_near(distance, axis.distance).any()):
            return axis, distance
        if is_certain and np.isfinite(distance[usable]).any():
            warn(
                f"No report's {column!r} is near the field's {axis.coord.name!r} of {axis.coord.item():g}, "
                f"and all are used as if it were. Select those that belong there, or drop {column!r}.",
                ObservationWarning,
            )
    if several and not len(usable):
        return (several[0], np.full(len(reports), np.nan)) if joint else None
    if several:
        _check_unlevelled(reports, _profiles(reports, codes, usable), field, several[0], joint)
    return None


def _profile_column(
    reports: Reports,
    codes: np.ndarray,
    usable: np.ndarray,
    axis: VerticalAxis,
    value: Hashable,
    named: Hashable | None,
) -> Hashable | None:
    """The `named` column, unless another could be the level and it alone changes within the profiles.

    A cast's "depth" may be that of the sea floor, and its true levels may go by any name.
    """
    rivals = [name for name in levels.possible_columns(reports.table, axis, value) if name != named]
    rivals = [
        name for name in rivals if not np.array_equal(reports.table[name], reports.value, equal_nan=True)
    ]
    if not rivals:
        return named
    profile = _profiles(reports, codes, usable)

    def changes(name: Hashable) -> bool:
        return profiles.has_profiles(profile, as_numbers(reports.table[name])[usable])

    if named is not None and changes(named):
        return named
    changing = list(filter(changes, rivals))
    return changing[0] if len(changing) == 1 else named


def _check_unlevelled(
    reports: Reports, profile: np.ndarray, field: xr.DataArray, axis: VerticalAxis, joint: bool
) -> None:
    name, table = axis.coord.name, reports.table
    fix = f"Give each report's {axis.kind.value} in a column called {name!r}"
    if joint:
        raise InputError(f"A prior that joins the levels needs to know the level of each report. {fix}.")
    if seeming := levels.seeming_levels(table, field.name):
        warn(
            f"The reports have {columns.listed(seeming)}, which cannot be matched with the field's {name!r}, "
            f"so every report is used on all {axis.distance.size} levels. {fix}.",
            ObservationWarning,
        )
    elif profile.max() + 1 < len(profile) / 1.5 or _unexplained(table, field):
        warn(
            f"No column among {columns.listed(table.columns)} was recognised as a level, so every report is "
            f"used on all {axis.distance.size} levels. {fix}.",
            ObservationWarning,
        )


def _unexplained(table: pd.DataFrame, field: xr.DataArray) -> bool:
    """Whether there are columns of numbers beside the values, which could be levels under another name."""
    others = [name for name in columns.measured(table.columns) if columns.named(field.coords, name) is None]
    return sum(table[name].dtype.kind in "fiu" for name in others) > 1


def on_levels(
    reports: Reports,
    status: np.ndarray,
    codes: np.ndarray,
    axis: VerticalAxis,
    distance: np.ndarray,
    is_angle: bool,
) -> profiles.OnLevels:
    """The uses of the reports, by ascending row. Those that have none are marked in `status`."""
    mark(status, np.isnan(distance), Status.NO_MATCHING_SLICE)
    usable = np.flatnonzero(status == 0)
    profile, value = _profiles(reports, codes, usable), reports.value[usable]
    uses = profiles.to_levels(axis, profile, distance[usable], value, is_angle)
    is_merged = np.isin(profile, profile[uses.report[~np.isnan(uses.value)]]) & ~np.isnan(value)
    status[usable] = np.where(is_merged, Status.IN_PROFILE, Status.NO_MATCHING_SLICE)
    status[usable[uses.report]] = Status.USED
    order = np.argsort(uses.report, kind="stable")
    return profiles.OnLevels(usable[uses.report[order]], uses.level[order], uses.value[order])
