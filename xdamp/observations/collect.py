"""From observations in any form to the reports for one field."""

import os
from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xdamp import units
from xdamp.errors import InputError, ObservationWarning, warn
from xdamp.grids import Grid, names, sphere
from xdamp.io import flags
from xdamp.io.flatten import Flat, flatten, flatten_places, per_report, unragged
from xdamp.io.limits import check_count
from xdamp.io.sources import open_source
from xdamp.io.tables import columns
from xdamp.io.tables.dates import calendar_of, find_times
from xdamp.io.tables.numbers import as_numbers, is_fill, rows_named
from xdamp.io.variables import Source, covered, value_name
from xdamp.observations.matching import label_column
from xdamp.observations.reports import Reports
from xdamp.observations.status import Status, mark
from xdamp.times import valid_time


def load(obs: Any) -> Any:
    """A path's contents, so that several calls of `collect` read it once. Anything else is unchanged."""
    return open_source(obs) if isinstance(obs, str | os.PathLike) else obs


def observed_names(obs: Any, candidates: Iterable[Hashable]) -> list[Hashable]:
    """Which of a Dataset's variables the observations cover. None, or an unclear `value`, is an error."""
    obs, candidates = load(obs), list(candidates)
    if isinstance(obs, xr.DataArray) and len(candidates) == 1:
        return candidates
    return covered(as_source(obs), candidates)


def collect(
    obs: Any,
    field: xr.DataArray,
    grid: Grid,
    *,
    obs_error: Any = None,
    need_error: bool = True,
    convert_units: bool = True,
    sole: bool = True,
) -> Reports:
    """The reports on `field`, marked where they are unusable in themselves. The field's data are not read.

    ``sole=False`` says that the field is one of several, so that a column called `value` is not its own.
    """
    obs = load(obs)
    source, flat = as_source(obs), None
    name = next(iter(source)) if isinstance(obs, xr.DataArray) and sole else value_name(source, field, sole)
    if isinstance(source, xr.Dataset):
        flat = flatten(source, name, grid)
        _check_batches(flat, field)
    table = source if flat is None else flat.table
    assert isinstance(table, pd.DataFrame)
    check_count(len(table))

    y, x = _positions(table, field, grid)
    value = flags.unbiased(table, name)
    status = np.zeros(len(table), np.uint8)
    mark(status, ~np.isfinite(value), Status.MISSING_VALUE)
    mark(status, is_fill(value), Status.FILL_VALUE)
    mark(status, ~_possible(y, x, grid), Status.BAD_POSITION)
    mark(status, flags.low_quality(source, table, name), Status.LOW_QUALITY)

    declared = columns.units_of(table, name, is_value=True)
    target = field.attrs.get("units") if convert_units else declared
    _warn_if_unknown(declared, target)
    value = units.convert(value, declared, target)
    if obs_error is None or isinstance(obs_error, str):
        column = (
            flags.error_column(source, table, name)
            if obs_error is None
            else columns.require(table.columns, obs_error, "obs_error")
        )
        if column is None and need_error:
            raise InputError(
                "The observations have no 'error' column. Pass obs_error=, the standard deviation of a "
                "report's error in the field's units: a number, a value per report or a column's name."
            )
        error = None if column is None else flags.errors(table, column, name, declared, target)
        what = f"Column {column!r}"
    else:
        error, what = _given_error(obs_error, table, flat, target), "obs_error"
    if error is not None and (bad := ~((error > 0) & (error < 9e19)) & (status == 0)).any():
        if need_error or obs_error is not None:
            raise InputError(
                f"{what} is {error[bad][0]:g} in {rows_named(table, bad)}, but an error is a standard "
                "deviation, finite and above zero. Correct or drop those reports, or pass one number as "
                "obs_error."
            )
        error = None

    return Reports(y, x, value, error, status, _times(table, field), table)


def collect_places(where: Any, field: xr.DataArray, grid: Grid) -> Reports:
    """The places to predict `field` at, in input order, as reports whose values are NaN.

    `where` is anything that `obs` can be. It needs no values, and those that it has are not read.
    """
    source = as_source(load(where))
    table = source if isinstance(source, pd.DataFrame) else flatten_places(source, field.name, grid)
    check_count(len(table))
    y, x = _positions(table, field, grid)
    status = np.zeros(len(table), np.uint8)
    mark(status, ~_possible(y, x, grid), Status.BAD_POSITION)
    return Reports(y, x, np.full(len(table), np.nan), None, status, _times(table, field), table)


def _possible(y: np.ndarray, x: np.ndarray, grid: Grid) -> np.ndarray:
    return sphere.possible(y, x) if grid.on_sphere else np.isfinite(y) & np.isfinite(x)


def _times(table: pd.DataFrame, field: xr.DataArray) -> np.ndarray | None:
    when = valid_time(field)
    return find_times(table, calendar="standard" if when is None else calendar_of(when.values)).values


def as_source(obs: Any) -> Source:
    """A Dataset, or a DataFrame whose named index levels are columns too."""
    if isinstance(obs, xr.DataArray):
        return obs.to_dataset(name="value" if obs.name is None or obs.name in obs.coords else obs.name)
    if isinstance(obs, xr.Dataset):
        return unragged(obs)
    if isinstance(obs, pd.Series):
        obs = obs.to_frame("value" if obs.name is None else obs.name)
    elif isinstance(obs, Mapping):
        try:
            obs = pd.DataFrame(dict(obs), index=None if any(map(np.ndim, obs.values())) else [0])
        except ValueError as error:
            raise InputError(f"obs is a dict that does not make a table: {error}.") from None
    if not isinstance(obs, pd.DataFrame):
        raise InputError(
            f"obs is a {type(obs).__name__}, but must be a DataFrame with lat, lon and value, a DataArray, a "
            "Dataset or the path of a file. Join several tables with pandas.concat."
        )
    levels = [level for level in obs.index.names if level is not None and level not in obs.columns]
    if not levels and not (isinstance(obs.index, pd.DatetimeIndex) and obs.index.name is None):
        return obs
    table = obs.copy(deep=False)
    for level in levels:
        table[level] = obs.index.get_level_values(level)
    if not levels and columns.find(obs.columns, "time") is None:
        table["time"] = obs.index
    return table


def _check_batches(flat: Flat, field: xr.DataArray) -> None:
    """Reports along a dimension that the field lacks would all be taken as one slice's."""
    if columns.find(flat.table.columns, "lat") is None and columns.find(flat.table.columns, "y") is None:
        return
    matched = {label_column(flat.table, field[name]) for name in {*field.coords, *field.dims}}
    for dim in flat.batch:
        along = {dim, *(name for name, coord in flat.array.coords.items() if coord.dims == (dim,))}
        if not along & matched and columns.find(along, "time") is None:
            raise InputError(
                f"The observations vary along {dim!r}, which the field, on {field.dims}, does not have. "
                "Select one, or rename it after the field's dimension."
            )


def _positions(table: pd.DataFrame, field: xr.DataArray, grid: Grid) -> tuple[np.ndarray, np.ndarray]:
    if grid.on_sphere:
        lat, lon = (columns.find(table.columns, role) for role in ("lat", "lon"))
        if lat is not None and lon is not None:
            return degrees(table, lat, "NS"), degrees(table, lon, "EW")
    native = []
    for role, rule in (("y", names.Y), ("x", names.X)):
        if (column := columns.find(table.columns, role)) is None:
            wanted = "'lat' and 'lon'" if grid.on_sphere else "'x' and 'y', as the field lies on a plane"
            raise InputError(
                f"The observations need positions named {wanted}, but have {columns.listed(table.columns)}. "
                "Rename them, or name them in read_observations."
            )
        axes = [
            field[d] for d in grid.dims if d in field.coords and names.strength(rule, d, field[d].variable)
        ]
        target = axes[0].attrs.get("units") if axes else None
        native.append(units.convert(as_numbers(table[column]), columns.units_of(table, column), target))
    return grid.from_native(*native)


def degrees(table: pd.DataFrame, column: Hashable, hemispheres: str) -> np.ndarray:
    """Degrees north or east, from a column that may declare radians, or degrees south or west."""
    angle, declared = as_numbers(table[column], hemispheres), columns.key(columns.units_of(table, column))
    if declared in ("rad", "radian", "radians"):
        return np.degrees(angle)
    side = declared.removeprefix("degrees").removeprefix("degree").removeprefix("deg")
    return -angle if side in ("w", "west", "s", "south") else angle


def _warn_if_unknown(declared: str | None, target: object) -> None:
    if not declared or not isinstance(target, str) or columns.key(declared) == columns.key(target):
        return
    if target and not (units.is_known(declared) and units.is_known(target)):
        warn(
            f"The reports are in {declared!r} and the field in {target!r}. These cannot be compared, so they "
            "are taken to be the same. If they are not, correct the units.",
            ObservationWarning,
        )


def _given_error(given: Any, table: pd.DataFrame, flat: Flat | None, target: Any) -> np.ndarray:
    declared = given.attrs.get("units") if isinstance(given, xr.DataArray) else None
    if flat is not None and np.ndim(given):
        given = per_report(flat, given, "obs_error")
    elif isinstance(given, pd.Series) and not given.index.equals(table.index):
        if not given.index.is_unique or not table.index.isin(given.index).all():
            raise InputError(
                "obs_error is a Series whose index does not match the observations'. Give it their index, "
                "or pass its values in their order."
            )
        given = given.reindex(table.index)
    try:
        if np.asarray(given).dtype.kind in "bcMm":
            raise TypeError
        error: np.ndarray = np.ma.filled(np.ma.asarray(given, dtype=float), np.nan)
    except (TypeError, ValueError):
        raise InputError(
            f"obs_error is {given!r:.80}, but must be a number, a number per report or a column's name."
        ) from None
    error = np.asarray(units.convert(error, declared, target, difference=True))
    if not error.ndim:
        if not 0 < error < np.inf:
            raise InputError(
                f"obs_error is {error:g}, but must be a standard deviation, finite and above zero. "
                "For reports that are nearly exact, give a small number."
            )
        return np.full(len(table), error)
    if error.shape != (len(table),):
        raise InputError(
            f"obs_error has shape {error.shape}, but there are {len(table):,} reports. Give one number, "
            "one for each report, or a column's name."
        )
    return error
