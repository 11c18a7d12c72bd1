"""From observations in any form to the reports for one field."""

from collections.abc import Hashable, Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xdamp import units
from xdamp.errors import InputError, ObservationWarning, warn
from xdamp.grids import Grid
from xdamp.io import flags
from xdamp.io.flatten import Flat, flatten, flatten_places, per_report
from xdamp.io.limits import check_count
from xdamp.io.several import Several, Source, naming, parts_of
from xdamp.io.tables import columns
from xdamp.io.tables.dates import calendar_of, find_times
from xdamp.io.tables.numbers import rows_named
from xdamp.io.variables import covered, no_values, value_column
from xdamp.io.wind import Wind, component, find_wind
from xdamp.observations.forms import as_source, load
from xdamp.observations.matching import label_column
from xdamp.observations.positions import grid_north, is_possible, positions
from xdamp.observations.reports import Reports, concatenate
from xdamp.observations.sentinels import is_sentinel
from xdamp.observations.status import Status, mark
from xdamp.times import valid_time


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
    source = as_source(obs)
    chosen: list[Hashable | Wind | None] = []
    for part in parts_of(source):
        name = next(iter(part)) if isinstance(obs, xr.DataArray) and sole else value_column(part, field, sole)
        chosen.append(find_wind(part, field.name, field.attrs) if name is None else name)
    if all(choice is None for choice in chosen):
        raise no_values(source, field, sole)
    if not isinstance(source, Several):
        reports = _collect(source, chosen[0], field, grid, obs_error, need_error, convert_units)
        return replace(reports, follows_field=isinstance(chosen[0], Wind))

    if sole:
        source.warn_of_unused([choice is not None for choice in chosen], field.name)
    is_per_report = bool(np.ndim(units.split_quantity(obs_error)[0]))
    parts = []
    for part, file, choice in zip(source.parts, source.files, chosen, strict=True):
        if choice is not None:
            with naming(file):
                own_error = 1.0 if is_per_report else obs_error
                parts.append(_collect(part, choice, field, grid, own_error, need_error, convert_units))
    reports = replace(concatenate(parts), follows_field=any(isinstance(each, Wind) for each in chosen))
    check_count(len(reports))
    if is_per_report:
        error = _given_error(obs_error, reports.table, None, field.attrs.get("units"), _quantity(field))
        _check_errors(error, reports.status, reports.table, "obs_error")
        reports = replace(reports, error=error)
    return reports


def _collect(
    source: Source,
    choice: Hashable | Wind,
    field: xr.DataArray,
    grid: Grid,
    obs_error: Any,
    need_error: bool,
    convert_units: bool,
) -> Reports:
    name = choice.speed if isinstance(choice, Wind) else choice
    table, flat = source, None
    if isinstance(source, xr.Dataset):
        flat = flatten(source, name, grid)
        _check_batches(flat, field)
        _warn_if_in_situ(flat.array, field)
        table = flat.table
        table.attrs["stacked"] = [str(dim) for dim in flat.batch]
    check_count(len(table))

    declared = columns.units_of(table, name, is_value=True)
    own = units.without_pint(field.variable).attrs.get("units")
    value = flags.unbiased(table, name)
    status = np.zeros(len(table), np.uint8)
    mark(status, is_sentinel(value, declared or own), Status.FILL_VALUE)
    low = flags.low_quality(source, table, name)
    y, x = positions(table, field, grid, (status == 0) & np.isfinite(value) & ~low)
    if isinstance(choice, Wind):
        value = component(table, choice, value, grid_north(field, grid, y, x))
        low |= flags.low_quality(source, table, choice.direction)
    mark(status, ~np.isfinite(value), Status.MISSING_VALUE)
    mark(status, ~is_possible(y, x, grid), Status.BAD_POSITION)
    mark(status, low, Status.LOW_QUALITY)

    target, quantity = own if convert_units else declared, _quantity(field, table.attrs.get("variable", name))
    _warn_if_unknown(declared, target)
    value = units.convert(value, declared, target, quantity=quantity)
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
        error = None if column is None else flags.errors(table, column, name, declared, target, quantity)
        what = f"Column {column!r}"
    else:
        error, what = _given_error(obs_error, table, flat, target, quantity), "obs_error"
    if error is not None and (need_error or obs_error is not None):
        _check_errors(error, status, table, what)
    elif error is not None and _is_unusable(error, status).any():
        error = None
    return Reports(y, x, value, error, status, _times(table, field), table)


def collect_places(where: Any, field: xr.DataArray, grid: Grid) -> Reports:
    """The places to predict `field` at, in input order, as reports whose values are NaN.

    `where` is anything that `obs` can be. It needs no values, and those that it has are not read.
    """
    parts = []
    for source in parts_of(as_source(load(where))):
        table = source if isinstance(source, pd.DataFrame) else flatten_places(source, field.name, grid)
        check_count(len(table))
        y, x = positions(table, field, grid)
        status = np.zeros(len(table), np.uint8)
        mark(status, ~is_possible(y, x, grid), Status.BAD_POSITION)
        parts.append(Reports(y, x, np.full(len(table), np.nan), None, status, _times(table, field), table))
    return concatenate(parts)


def _quantity(field: xr.DataArray, column: Hashable = "") -> str:
    """What is measured, in the words that the field and the reports have for it."""
    return " ".join(
        str(word) for word in (field.name, column, *map(field.attrs.get, ("standard_name", "long_name")))
    )


def _times(table: pd.DataFrame, field: xr.DataArray) -> np.ndarray | None:
    when = valid_time(field)
    return find_times(table, calendar="standard" if when is None else calendar_of(when.values)).values


def _check_batches(flat: Flat, field: xr.DataArray) -> None:
    """Reports along a dimension that the field lacks would all be taken as one slice's."""
    if columns.find(flat.table.columns, "lat") is None and columns.find(flat.table.columns, "y") is None:
        return
    matched = {label_column(flat.table, field[name]) for name in {*field.coords, *field.dims}}
    for dim, along in flat.batch.items():
        if not along & matched and columns.find(along, "time") is None:
            raise InputError(
                f"The observations vary along {dim!r}, which the field, on {field.dims}, does not have. "
                "Select one, or rename it after the field's dimension, or choose rows from the table that "
                "read_observations returns."
            )


def _is_unusable(error: np.ndarray, status: np.ndarray) -> np.ndarray:
    return ~((error > 0) & (error < 9e19)) & (status == 0)


def _check_errors(error: np.ndarray, status: np.ndarray, table: pd.DataFrame, what: str) -> None:
    if (bad := _is_unusable(error, status)).any():
        raise InputError(
            f"{what} is {error[bad][0]:g} in {rows_named(table, bad)}, but an error is a standard "
            "deviation, finite and above zero. Correct or drop those reports, or pass one number as "
            "obs_error."
        )


def _warn_if_in_situ(reported: xr.DataArray, field: xr.DataArray) -> None:
    ours = str(field.attrs.get("standard_name"))
    is_potential = ours in ("sea_water_potential_temperature", "sea_water_conservative_temperature")
    if is_potential and reported.attrs.get("standard_name") == "sea_water_temperature":
        warn(
            f"The reports are in-situ temperatures, and the field is {ours}. These differ by about 0.1 K for "
            "each 1000 m of depth, and are taken to be the same. If that matters, convert the reports first.",
            ObservationWarning,
        )


def _warn_if_unknown(declared: str | None, target: object) -> None:
    if not declared or not isinstance(target, str) or columns.key(declared) == columns.key(target):
        return
    if target and not (units.is_known(declared) and units.is_known(target)):
        warn(
            f"The reports are in {declared!r} and the field in {target!r}. These cannot be compared, so they "
            "are taken to be the same. If they are not, correct the units.",
            ObservationWarning,
        )


def _given_error(
    given: Any, table: pd.DataFrame, flat: Flat | None, target: Any, quantity: str
) -> np.ndarray:
    if isinstance(given, xr.DataArray):
        plain = units.without_pint(given.variable)
        given, declared = given.copy(deep=False, data=plain.data), plain.attrs.get("units")
    else:
        given, declared = units.split_quantity(given)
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
    error = np.asarray(units.convert(error, declared, target, difference=True, quantity=quantity))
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
