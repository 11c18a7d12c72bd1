"""Simulated observations: a field sampled at points, along tracks or under a mask."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xdamp.errors import InputError, ObservationWarning, warn
from xdamp.grids import Grid, Location, attach_grid, find_grid, gridded_names, names
from xdamp.io.fields.values import as_plain
from xdamp.io.tables import columns
from xdamp.lengths import to_length
from xdamp.satellites.observe_slices import select_slices
from xdamp.satellites.track_cells import seen_cells
from xdamp.satellites.track_points import has_times, point_table, position_names
from xdamp.times import TRACK_TIME, holds_dates, valid_time

_KEPT_ATTRS = ("units", "long_name", "standard_name")
_STALE_COLUMNS = ("value", "error", "obs", "sses_bias", "sses_standard_deviation", "quality_level")
_UNITS = {"lat": "degrees_north", "lon": "degrees_east"}


def track_mask(field: xr.DataArray | xr.Dataset, tracks: Any, *, swath: Any = None) -> xr.DataArray:
    """The cells that tracks pass over, as a boolean DataArray on the field's horizontal grid."""
    if isinstance(field, xr.Dataset):
        field = attach_grid(field, _variables(field)[0])
    grid = find_grid(field)
    bare = swath is None or (np.isscalar(swath) and swath == 0)
    width = 0.0 if bare else to_length(swath, grid.length_unit, grid.on_sphere, "swath")
    seen = seen_cells(grid, point_table(tracks, grid, "tracks"), width)
    plane = field.isel({dim: 0 for dim in field.dims if dim not in grid.dims})
    plane = plane.drop_vars(
        [key for key, c in plane.coords.items() if not c.ndim and not names.is_mapping(c.variable)]
    )
    mask = xr.DataArray(seen, plane.coords, grid.dims, "observed", {"long_name": "under a track"})
    if mapping := names.text(field.variable, "grid_mapping"):
        mask.encoding["grid_mapping"] = mapping
    return mask.transpose(*plane.dims)


def observe(field: Any, where: Any, *, noise: Any = 0, seed: Any = None) -> Any:
    """Sample a DataArray or Dataset, and give the reports along a dimension ``obs``."""
    try:
        random = np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise InputError(f"seed={seed!r} must be an integer of zero or more, or a Generator.") from None
    result: xr.DataArray | xr.Dataset
    if isinstance(field, xr.Dataset):
        result = _observe_all(field, where, noise, random)
        values = list(result.data_vars.values())
    else:
        result = _observe(field, where, noise, random)
        values = [result]
    valid = [v.notnull().any([dim for dim in v.dims if dim != "obs"]).values for v in values]
    result = result.isel(obs=np.any(valid, axis=0))
    if not result.sizes["obs"]:
        warn("Nothing was observed: no point in where lies over a valid cell.", ObservationWarning)
    return result


def _variables(ds: xr.Dataset) -> list[Hashable]:
    if not (found := gridded_names(ds)):
        raise InputError(f"None of the Dataset's variables, {list(ds.data_vars)}, is on a horizontal grid.")
    return found


def _observe_all(ds: xr.Dataset, where: Any, noise: Any, random: np.random.Generator) -> xr.Dataset:
    found, separate = _variables(ds), isinstance(noise, Mapping)
    if separate and (unknown := [key for key in noise if key not in found]):
        raise InputError(f"noise names {unknown}, but the gridded variables are {found}.")
    parts = []
    for name in found:
        part = _observe(attach_grid(ds, name), where, noise.get(name, 0) if separate else noise, random)
        part = part.drop_vars([key for key in found if key in part.coords])
        if "error" in part.coords and len(found) > 1:
            part["error"].attrs.pop("units", None)  # each variable's own
            part = part.rename(error=f"{name}_error") if separate else part
        parts.append(part)
    try:
        return xr.merge(parts, compat="equals", join="exact", combine_attrs="override").drop_attrs(deep=False)
    except ValueError as error:
        raise InputError(
            f"The variables {found} are not sampled at the same places and times. Observe them one by one."
        ) from error


def _observe(field: xr.DataArray, where: Any, noise: Any, random: np.random.Generator) -> xr.DataArray:
    """A report for every point, NaN where there is nothing to see."""
    field = as_plain(field)
    grid = find_grid(field)
    if "obs" in field.dims:
        raise InputError("The field has a dimension 'obs', which is the name the reports need. Rename it.")
    if isinstance(where, np.ndarray) or (isinstance(where, xr.DataArray) and not _is_points(where)):
        table, cells = _mask_points(field, grid, where)
    else:
        table, cells = point_table(where, grid, "where"), None
    error = _errors(noise, table)
    if cells is None:
        y, x = (table[key].to_numpy() for key in position_names(grid))
        nearest, linear = grid.locate(y, x, "nearest"), grid.locate(y, x)
    else:
        placed = table[position_names(grid)[0]].notna().to_numpy()
        nearest = linear = Location.of(grid.shape, placed, [cells], [np.ones(len(cells))])

    if has_times(table):
        table = table.drop(columns=TRACK_TIME, errors="ignore").rename(columns={"time": TRACK_TIME})
    picks, times = select_slices(field, grid, table)
    values = _sample(field.variable, grid, picks, nearest, linear)
    if error.any():
        values += error * random.standard_normal(values.shape)

    batch = [dim for dim in field.dims if dim not in grid.dims and dim not in picks]
    coords: dict[Hashable, Any] = _batch_coords(field, batch)
    # What the points' source said of its own values is not true of these.
    stale = {*_STALE_COLUMNS, field.name, columns.error_of(table.columns, field.name), *batch}
    for key in table.columns.difference(list(stale), sort=False):
        coords[key] = "obs", table[key].to_numpy(), {"units": _UNITS[key]} if key in _UNITS else {}
    if times is not None:
        coords["time"] = "obs", times
    attrs = {key: field.attrs[key] for key in _KEPT_ATTRS if key in field.attrs}
    if error.any():
        coords["error"] = "obs", error, {key: attrs[key] for key in attrs.keys() & {"units"}}
    values = values.astype(field.dtype if field.dtype.kind == "f" else float, copy=False)
    return xr.DataArray(values, coords, [*batch, "obs"], field.name, attrs)


def _is_points(where: xr.DataArray) -> bool:
    """Earlier reports lend their positions; anything else is meant as a mask."""
    if where.dtype == bool:
        return False
    places = names.pick_pair((names.LATITUDE, names.LONGITUDE), where.coords.variables) or ("y", "x")
    dims = {where[key].dims if key in where.coords else () for key in places}
    return len(dims) == 1 and len(dims.pop()) == 1


def _mask_points(field: xr.DataArray, grid: Grid, mask: Any) -> tuple[pd.DataFrame, np.ndarray | None]:
    """The true cells as a table, and their flat indices if the mask is on the field's grid."""
    if mask.dtype != bool:
        raise InputError(
            f"where is an array of {mask.dtype}, but a mask must be boolean. Use a comparison or .notnull(), "
            "or give positions in a DataFrame."
        )
    if isinstance(mask, np.ndarray):
        dims = [dim for dim in field.dims if dim in grid.dims or mask.ndim == field.ndim]
        if mask.shape != (shape := tuple(field.sizes[dim] for dim in dims)):
            raise InputError(f"The mask has shape {mask.shape}, but {tuple(dims)} of the field are {shape}.")
        labels = {dim: field[dim].variable for dim in dims if dim not in grid.dims}
        mask = xr.DataArray(np.ma.filled(mask, False), labels, dims)
    if any(coord.ndim and set(coord.dims) & set(grid.dims) for coord in mask.coords.values()) or any(
        mask.sizes.get(dim) != size for dim, size in zip(grid.dims, grid.shape, strict=True)
    ):
        own = find_grid(mask)
    else:
        own = grid
    if own.on_sphere != grid.on_sphere:
        raise InputError("One of the mask and the field is on the Earth, and the other on a plane.")
    others = [dim for dim in mask.dims if dim not in own.dims]
    chosen = mask.transpose(*others, *own.dims).values
    same = own is grid or own.matches(grid)
    if same and own is not grid:
        chosen, own = grid.from_canonical(own.to_canonical(chosen)), grid
    index = np.nonzero(chosen)
    along, cell = dict(zip(others, index, strict=False)), index[len(others) :]
    table = pd.DataFrame(
        {k: part[cell] for k, part in zip(position_names(grid), own.positions(), strict=True)}
    )
    time = valid_time(mask)
    if time is not None and time.ndim == 1 and time.dims[0] in along:
        table["time"] = time.values[along.pop(time.dims[0])]
    for dim, at in along.items():
        table[dim] = mask[dim].values[at]
    return table, np.ravel_multi_index(cell, grid.shape) if same else None


def _errors(noise: Any, table: pd.DataFrame) -> np.ndarray:
    try:
        error = np.asarray(table[noise] if isinstance(noise, str) else noise, float)
        error = np.broadcast_to(error, len(table)).copy()
    except (KeyError, TypeError, ValueError):
        error = np.array([np.nan])
    if not (np.isfinite(error).all() and ((error > 0).all() or not error.any())):
        shown = repr(noise) if np.isscalar(noise) else f"<{type(noise).__name__}>"
        raise InputError(
            f"noise={shown} must be 0 or a positive standard deviation: one number, one for each of the "
            f"{len(table)} points, or the name of a column among {list(table.columns)}."
        )
    return error


def _batch_coords(field: xr.DataArray, batch: list[Hashable]) -> dict[Hashable, Any]:
    """Without a time dimension no time is kept, so that the reports serve a background valid at any time."""
    time = valid_time(field)
    timed = time is not None and bool(set(time.dims) & set(batch))
    return {
        key: coord.variable
        for key, coord in field.coords.items()
        if set(coord.dims) <= set(batch)
        and not names.is_mapping(coord.variable)
        and (
            timed
            or coord.ndim
            or not (holds_dates(coord) or coord.dtype.kind == "m" or "time" in str(key).lower())
        )
    }


def _sample(
    values: xr.Variable, grid: Grid, picks: pd.DataFrame, nearest: Location, linear: Location
) -> np.ndarray:
    """(..., points), reading only the slices that some point picks, and those a chunk at a time."""
    batch = [size for dim, size in values.sizes.items() if dim not in grid.dims and dim not in picks]
    result = np.full((*batch, len(picks)), np.nan)
    dims, rows = list(picks.columns), np.flatnonzero(nearest.inside & (picks >= 0).all(axis=1).to_numpy())
    groups = picks.iloc[rows].groupby(dims).indices.values() if dims else [slice(None)]
    for group in groups if len(rows) else []:
        at = rows[group]
        part = values.isel(picks.iloc[at[0]].to_dict())
        result[..., at] = xr.apply_ufunc(
            _interpolate,
            part if part.chunks is None else part.chunk(dict.fromkeys(grid.dims, -1)),
            kwargs={"nearest": nearest.take(at), "linear": linear.take(at)},
            input_core_dims=[grid.dims],
            output_core_dims=[["obs"]],
            dask="parallelized",
            output_dtypes=[float],
            dask_gufunc_kwargs={"output_sizes": {"obs": len(at)}},
        ).values
    return result


def _interpolate(values: np.ndarray, nearest: Location, linear: Location) -> np.ndarray:
    own = nearest.sample(values)
    return np.where(np.isnan(own), np.nan, linear.sample(values))
