"""The background and the prior's maps, put on the caller's grid and slices."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from xdamp import units
from xdamp.errors import InputError, warn
from xdamp.grids import EARTH_RADIUS, Grid, regrid
from xdamp.pairing import choose, match_batches, narrow
from xdamp.priors.lengths import length_factor, to_length
from xdamp.priors.matern import Matern


def find_layers(field: xr.DataArray, grid: Grid, prior: Matern) -> list[xr.Variable]:
    """The background, the lengthscale, sigma and then each covariate. Lazy ones stay lazy."""
    unit = field.attrs.get("units")
    background = field.variable
    if prior.mean is not None:
        background = _placed(prior.mean, field, grid, "prior's mean")
        background = units.convert(background, _units(prior.mean), unit)
    sigma = _placed(prior.sigma, field, grid, "sigma map")
    if not prior.positive:
        sigma = units.convert(sigma, _units(prior.sigma), unit, difference=True)
    if isinstance(prior.lengthscale, xr.DataArray):
        factor = length_factor(_units(prior.lengthscale), grid.length_unit, grid.on_sphere)
        lengthscale = _placed(prior.lengthscale, field, grid, "lengthscale map") * factor
    else:
        lengthscale = xr.Variable((), to_length(prior.lengthscale, grid.length_unit, grid.on_sphere))
    if lengthscale.chunks is None and lengthscale.notnull().any():
        _check_lengthscale(float(np.nanmedian(lengthscale.values)), grid)
    covariates = [_placed(v, field, grid, f"covariate {k!r}") for k, v in (prior.covariates or {}).items()]
    return [background, lengthscale, sigma, *covariates]


def _units(given: Any) -> str | None:
    return given.attrs.get("units") if isinstance(given, xr.DataArray) else None


def _placed(given: Any, field: xr.DataArray, grid: Grid, role: str) -> xr.Variable:
    if not isinstance(given, xr.DataArray):
        return xr.Variable((), float(given))
    given = match_batches(narrow(choose(given, None, role), field, role), field, grid, role)
    batches: set[Hashable] = set(field.dims) - set(grid.dims)
    if not set(given.dims) <= batches:
        # A row or a column of the field's own grid, such as a zonal mean, holds along the other axis.
        if set(given.dims) - batches < set(grid.dims):
            given = _along_one_axis(given, field, grid, role)
        given = regrid(given, field)
    if extra := [dim for dim in given.dims if dim not in field.dims]:
        raise InputError(
            f"The {role} varies along {extra}, which the field does not. Select one slice with .sel(), "
            "or take .damp.climatology(time)."
        )
    return given.variable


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
            f"The lengthscale, {length:g} {unit}, is far under the cell size of {grid.spacing:.3g}, so reports "
            f"hardly spread and the variance is below sigma². {bare}: if it is in degrees or radians, write it "
            "like '5 deg' or '0.2 rad'."
        )
