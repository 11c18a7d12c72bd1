"""Where predictions are wanted: at points, or on another grid."""

import os
from collections.abc import Hashable
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xdamp import observations
from xdamp.analysis.quantities import is_convertible
from xdamp.analysis.request import Request
from xdamp.analysis.terrain import is_height_name, open_terrain
from xdamp.errors import InputError
from xdamp.grids import Grid, attach_grid, find_grid, gridded_names
from xdamp.io.fields import open_field
from xdamp.observations import Reports
from xdamp.priors.prior import whole


class Targets:
    def __init__(self, where: Any, request: Request) -> None:
        if where is None:
            raise InputError("where is None. Give a table of points, a field on another grid, or a path.")
        self._request, self._template = request, None
        if isinstance(where, str | os.PathLike):
            try:
                where = observations.load(where)
            except InputError:
                where = open_field(where)
        self._source = where
        if (grid := _grid_of(where, request.plan.grid)) is not None:
            self._template = where if isinstance(where, xr.DataArray) else _first_field(where, grid)
            self._source = self._table(where, self._template, grid)

    @property
    def is_points(self) -> bool:
        return self._template is None

    def places(self, field: xr.DataArray) -> Reports:
        found = observations.collect_places(self._source, field, self._request.plan.grid)
        self._found = found
        return found

    def _table(self, where: xr.DataArray | xr.Dataset, template: xr.DataArray, grid: Grid) -> pd.DataFrame:
        """A row for each cell, with its labels, its height and its covariates."""
        if grid.on_sphere != self._request.plan.grid.on_sphere:
            raise InputError(
                "One grid lies on the Earth and the other on a plane. Give both the same kind of coordinates."
            )
        names = ("lat", "lon") if grid.on_sphere else ("y", "x")
        found: dict[Hashable, xr.Variable] = {
            name: xr.Variable(grid.dims, axis) for name, axis in zip(names, grid.positions(), strict=True)
        }
        # A single date or level is that of another field, such as the terrain, and not what is wanted.
        found |= {
            k: c.variable for k, c in template.coords.items() if c.dims and not {*c.dims} & {*grid.dims}
        }
        offered = {
            **where.coords,
            **({where.name: where} if isinstance(where, xr.DataArray) else where.data_vars),
        }
        for subject in self._request.subjects:
            found |= {
                name: offered[name].variable
                for name in whole(subject.prior).covariates or ()
                if name in offered
            }
        if (
            self._request.plan.terrain is not None
            and (terrain := self._terrain(where, offered, grid)) is not None
        ):
            found["elevation"] = open_terrain(terrain).variable  # type: ignore[union-attr]
        flat = {
            name: each.set_dims(dict(template.sizes)).transpose(*template.dims).values.ravel()
            for name, each in found.items()
        }
        table = pd.DataFrame(flat)
        table.attrs["column_units"] = {
            name: each.attrs["units"]
            for name, each in found.items()
            if "units" in each.attrs and each.dtype.kind in "fiu"
        }
        return table

    def _terrain(
        self, where: xr.DataArray | xr.Dataset, offered: dict[Any, xr.DataArray], grid: Grid
    ) -> xr.DataArray | None:
        analysed = [subject.name for subject in self._request.subjects]
        for name, field in offered.items():
            is_height = is_height_name(name) or is_height_name(field.attrs.get("standard_name", ""))
            if field is where and not is_height:
                # Whatever its name, a field of lengths or one without units is taken as the terrain.
                unit = field.attrs.get("units")
                is_height = is_convertible(unit, "m") or (unit is None and bool(field.max() > field.min()))
            if is_height and name not in analysed and {*grid.dims} <= {*field.dims}:
                return (
                    attach_grid(where, name)
                    if isinstance(where, xr.Dataset) and name in where.data_vars
                    else field
                )
        return None

    def labelled(self, values: np.ndarray, dims: tuple[Hashable, ...], field: xr.DataArray) -> xr.DataArray:
        """``values`` are along the field's ``dims``, then the places, and then perhaps the quantiles."""
        last = ("quantile",) * (values.ndim - len(dims) - 1)
        coords = {
            name: coord.variable
            for name, coord in field.coords.items()
            if coord.dims and {*coord.dims} <= {*dims}
        }
        if self._template is not None:
            own, sizes = self._template.dims, self._template.shape
            coords |= {
                k: c.variable
                for k, c in self._template.coords.items()
                if c.dims or (k not in field.coords and not _is_label(c))
            }
        else:
            own, sizes, found = ("point",), (len(self._found),), self._found
            names = ("lat", "lon") if self._request.plan.grid.on_sphere else ("y", "x")
            coords |= {
                name: xr.Variable(own, axis) for name, axis in zip(names, (found.y, found.x), strict=True)
            }
            if isinstance(self._source, pd.DataFrame) and self._source.index.nlevels == 1:
                coords["point"] = xr.Variable(own, self._source.index.to_numpy())
        shape = (*values.shape[: len(dims)], *sizes, *values.shape[len(dims) + 1 :])
        result = xr.DataArray(values.reshape(shape), coords, (*dims, *own, *last))
        if self._template is not None:
            result.encoding = {k: v for k, v in self._template.encoding.items() if k == "grid_mapping"}
        return result


def _is_label(coord: xr.DataArray) -> bool:
    """Whether a scalar coordinate is a date or a level, and not a grid mapping."""
    return not {"grid_mapping_name", "crs_wkt", "spatial_ref"} & set(coord.attrs)


def _grid_of(where: Any, own: Grid) -> Grid | None:
    """None if these are points."""
    if isinstance(where, xr.DataArray | xr.Dataset):
        with suppress(InputError):
            grid = find_grid(where)
            is_timed = any(c.dtype.kind == "M" and {*c.dims} & {*grid.dims} for c in where.coords.values())
            return None if is_timed or (len(grid.dims) == 1 and type(grid) is not type(own)) else grid
    return None


def _first_field(where: xr.Dataset, grid: Grid) -> xr.DataArray:
    if names := gridded_names(where):
        return attach_grid(where, max(names, key=lambda name: where[name].ndim))
    return xr.DataArray(np.broadcast_to(0.0, tuple(where.sizes.values())), where.coords, tuple(where.sizes))
