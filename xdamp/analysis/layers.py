"""The background and the prior's maps, put on the caller's grid and slices."""

from collections.abc import Hashable
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xdamp import units
from xdamp.errors import InputError, warn
from xdamp.grids import EARTH_RADIUS, Grid
from xdamp.lengths import is_length, length_factor, to_length
from xdamp.pairing import choose, match_batches, match_cells, narrow
from xdamp.priors.prior import Whole

_MEAN = "prior's mean"


def background_layer(field: xr.DataArray, grid: Grid, settings: Whole) -> xr.Variable:
    """Like every layer, it stays lazy if it is."""
    if settings.mean is None:
        return field.variable
    mean = units.convert(
        placed(settings.mean, field, grid, _MEAN), _units(settings.mean), field.attrs.get("units")
    )
    return _with_coast(mean, field, grid, settings.barrier)


def spread_layer(given: Any, field: xr.DataArray, grid: Grid, role: str, in_field_units: bool) -> xr.Variable:
    """A standard deviation, as a number or a map."""
    layer, unit = placed(given, field, grid, role), field.attrs.get("units")
    return units.convert(layer, _units(given), unit, difference=True) if in_field_units else layer


def length_layer(given: Any, field: xr.DataArray, grid: Grid, name: str = "lengthscale") -> xr.Variable:
    """In the grid's unit."""
    if isinstance(given, xr.DataArray):
        # A map made with full_like(field) keeps the field's units, which then say nothing.
        own = _units(given)
        own = None if own == field.attrs.get("units") and not is_length(own) else own
        layer = placed(given, field, grid, f"{name} map") * length_factor(
            own, grid.length_unit, grid.on_sphere
        )
    else:
        layer = xr.Variable((), to_length(given, grid.length_unit, grid.on_sphere, name))
    if layer.chunks is None and layer.notnull().any():
        _check_lengthscale(float(np.nanmedian(layer.values)), grid)
    return layer


def _units(given: Any) -> str | None:
    return given.attrs.get("units") if isinstance(given, xr.DataArray) else None


def placed(given: Any, field: xr.DataArray, grid: Grid, role: str) -> xr.Variable:
    if not isinstance(given, xr.DataArray):
        return xr.Variable((), float(given))
    given = match_batches(narrow(choose(given, None, role), field, role), field, grid, role)
    batches: set[Hashable] = set(field.dims) - set(grid.dims)
    if not set(given.dims) <= batches:
        # A row or a column of the field's own grid, such as a zonal mean, holds along the other axis.
        if set(given.dims) - batches < set(grid.dims):
            given = _along_one_axis(given, field, grid, role)
        given = match_cells(given, field, grid, role, partial(_check_reach, field))
    if extra := [dim for dim in given.dims if dim not in field.dims]:
        raise InputError(
            f"The {role} varies along {extra}, which the field does not. Select one slice with .sel(), "
            "or take .damp.climatology(time)."
        )
    return given.variable


def _has_values(field: xr.DataArray, grid: Grid) -> np.ndarray:
    """Grid-shaped: the cells that hold a value in some slice. A lazy field is not read."""
    if field.chunks is not None:
        return np.ones(grid.shape, bool)
    known = field.variable.notnull().any([dim for dim in field.dims if dim not in grid.dims])
    return known.transpose(*grid.dims).values


def _check_reach(field: xr.DataArray, reached: np.ndarray, grid: Grid, role: str) -> None:
    if reached.all():
        return
    wanted = _has_values(field, grid)
    if missed := np.count_nonzero(~reached & (wanted | ~wanted.any()) & ~np.isnan(grid.positions()[0])):
        fault = f"The {role} does not cover {missed:,} of the field's {grid.size:,} cells"
        if role in (_MEAN, "terrain"):
            raise InputError(f"{fault}. Give one on a wider grid, or select the part of the field it covers.")
        if role.endswith(" map"):
            warn(f"{fault}, which get its nearest value.")


def _with_coast(mean: xr.Variable, field: xr.DataArray, grid: Grid, has_barrier: bool) -> xr.Variable:
    """The mean's NaN cells are the result's, which the caller may not expect if the field has its own."""
    if not set(grid.dims) <= set(mean.dims):  # A number has no coast for a barrier, so the field lends its.
        return xr.where(field.variable.notnull(), mean, np.nan) if has_barrier else mean
    if mean.chunks is None and field.chunks is None and (gaps := mean.isnull()).any():
        wanted = _has_values(field, grid)
        lost = np.count_nonzero(gaps.any(set(mean.dims) - set(grid.dims)) & xr.Variable(grid.dims, wanted))
        if lost and not wanted.all():
            warn(
                f"The {_MEAN} is NaN in {lost:,} cells where the field has values, so the analysis is NaN "
                "there. To analyse them, fill the mean with .fillna() or .interpolate_na()."
            )
    return mean


def _along_one_axis(given: xr.DataArray, field: xr.DataArray, grid: Grid, role: str) -> xr.DataArray:
    template = field.isel({dim: 0 for dim in field.dims if dim not in grid.dims}, drop=True)
    try:
        given = xr.align(given, template, join="exact")[0]
    except ValueError:
        raise InputError(
            f"The {role} lies along {given.dims} only, but not at the field's positions."
        ) from None
    return given.broadcast_like(template).assign_coords(template.coords)


def _check_lengthscale(length: float, grid: Grid) -> None:
    unit = grid.length_unit or "coordinate units"
    bare = f"A bare number is in {unit}"
    if length > (np.pi * EARTH_RADIUS if grid.on_sphere else 1000 * grid.extent):
        whole = "half the Earth's circumference" if grid.on_sphere else "1,000 times the grid's extent"
        raise InputError(
            f"The lengthscale is {length:g} {unit}, which is beyond {whole}. {bare}: if it is in metres, "
            "write it like '300000 m'."
        )
    if 0 < length < grid.spacing / 2:
        warn(
            f"The lengthscale, {length:g} {unit}, is far under the cell size of {grid.spacing:.3g}, so "
            f"reports hardly spread and the variance is below sigma². {bare}: if it is in degrees or "
            "radians, write it like '5 deg' or '0.2 rad'."
        )
