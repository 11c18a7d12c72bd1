"""Linear interpolation from one grid to another."""

from collections.abc import Callable
from functools import partial

import numpy as np
import xarray as xr

from xdamp.errors import InputError
from xdamp.grids import names
from xdamp.grids.axis import Bracket
from xdamp.grids.base import Grid
from xdamp.grids.find import find_grid
from xdamp.grids.latlon import LatLonGrid
from xdamp.grids.location import Location
from xdamp.grids.plane import Rectilinear
from xdamp.grids.projection import METRES


def regrid(source: xr.DataArray, target: xr.DataArray) -> xr.DataArray:
    """``source`` on the horizontal grid of ``target``, from its cells that are not NaN; NaN outside it.

    Other dimensions come first, and lazy input stays lazy. The same cells are copied exactly.
    """
    old, new = find_grid(source), find_grid(target)
    dtype = source.dtype if source.dtype.kind == "f" else np.dtype(float)
    others = [dim for dim in source.dims if dim not in old.dims]
    if clash := set(others) & set(new.dims):
        raise InputError(
            f"{sorted(map(str, clash))} is horizontal in the target but not in the source. Rename it."
        )
    values = source.variable if source.chunks is None else source.variable.chunk(dict.fromkeys(old.dims, -1))
    # Stand-in names, since both grids may use one name for dimensions of different sizes.
    stand_ins = [f"__target_{dim}" for dim in new.dims]
    moved = xr.apply_ufunc(
        partial(_apply, _interpolator(old, new), dtype),
        values,
        input_core_dims=[old.dims],
        output_core_dims=[stand_ins],
        dask="parallelized",
        output_dtypes=[dtype],
        dask_gufunc_kwargs={"output_sizes": dict(zip(stand_ins, new.shape, strict=True))},
    )
    kept = [
        name
        for name, coord in source.coords.items()
        if set(coord.dims) & set(old.dims) or names.is_mapping(coord.variable) or name in new.dims
    ]
    result = xr.DataArray(
        moved.data,
        dims=[*others, *new.dims],
        coords=source.drop_vars(kept).coords,
        attrs={
            key: value for key, value in source.attrs.items() if key not in ("grid_mapping", "coordinates")
        },
    ).assign_coords(_horizontal_coords(target, new))
    result.name = source.name  # Given None, the constructor would take a dask array's name.
    for ours, theirs in ((result.attrs, target.attrs), (result.encoding, target.encoding)):
        if "grid_mapping" in theirs:
            ours["grid_mapping"] = theirs["grid_mapping"]
    return result.transpose(*others, *(dim for dim in target.dims if dim in new.dims))


def _horizontal_coords(target: xr.DataArray, grid: Grid) -> xr.Coordinates:
    def belongs(name: object, coord: xr.Variable) -> bool:
        if not set(coord.dims) & set(grid.dims):
            return names.is_mapping(coord)
        return set(coord.dims) <= set(grid.dims) or names.is_position(str(name), coord)

    unwanted = [name for name, coord in target.coords.items() if not belongs(name, coord.variable)]
    horizontal = target.coords.to_dataset().drop_vars(unwanted)
    return horizontal.isel({dim: 0 for dim in horizontal.dims if dim not in grid.dims}).coords


def _apply(
    interpolate: Callable[[np.ndarray], np.ndarray], dtype: np.dtype, values: np.ndarray
) -> np.ndarray:
    result = interpolate(values)
    return result.astype(dtype, copy=np.may_share_memory(result, values))


def _interpolator(old: Grid, new: Grid) -> Callable[[np.ndarray], np.ndarray]:
    if old is new:
        return np.asarray
    if old.on_sphere != new.on_sphere:
        raise InputError(
            f"Cannot interpolate from the grid on {old.dims} to the one on {new.dims}: one is on the Earth "
            "and the other a plain x/y plane. Give the plane a grid_mapping or 2-D latitudes and longitudes."
        )
    scale = _unit_ratio(old.length_unit, new.length_unit)
    if scale == 1 and old.matches(new):
        return partial(_reorder, old, new)
    if isinstance(old, Rectilinear) and isinstance(new, Rectilinear) and old.shares_frame(new):
        rows = old.capped_rows if isinstance(old, LatLonGrid) else old.rows
        return partial(_separable, old, rows.bracket(new.y * scale), old.columns.bracket(new.x * scale))
    return partial(_scattered, old.locate(*new.positions()), new.shape)


def _unit_ratio(old: str | None, new: str | None) -> float:
    """Units of the source in one unit of the target."""
    if old is None or new is None or old == new:
        return 1.0
    if old.lower() not in METRES or new.lower() not in METRES:
        raise InputError(f"One plane is in {old!r} and the other in {new!r}. Convert them to the same unit.")
    return METRES[new.lower()] / METRES[old.lower()]


def _reorder(old: Grid, new: Grid, values: np.ndarray) -> np.ndarray:
    return new.from_canonical(old.to_canonical(values))


def _scattered(location: Location, shape: tuple[int, ...], values: np.ndarray) -> np.ndarray:
    return location.sample(values).reshape(*values.shape[: -len(location.shape)], *shape)


def _separable(old: Rectilinear, j: Bracket, i: Bracket, values: np.ndarray) -> np.ndarray:
    """One axis after the other, which needs no weights for each cell."""
    values = old.to_canonical(values).astype(float)
    south, north = old.caps if isinstance(old, LatLonGrid) else (False, False)

    def spread(part: np.ndarray) -> np.ndarray:
        if south or north:
            ends = [
                part[..., [end], :].mean(axis=-1, keepdims=True).repeat(part.shape[-1], -1) for end in (0, -1)
            ]
            part = np.concatenate([ends[0]] * south + [part] + [ends[1]] * north, axis=-2)
        return _blend(_blend(part, i, -1), j, -2)

    missing = np.isnan(values)
    with np.errstate(invalid="ignore"):
        result = (
            spread(np.where(missing, 0, values)) / spread(1.0 - missing) if missing.any() else spread(values)
        )
    result[..., ~j.inside, :] = np.nan
    result[..., ~i.inside] = np.nan
    return result


def _blend(values: np.ndarray, bracket: Bracket, axis: int) -> np.ndarray:
    fraction = bracket.fraction if axis == -1 else bracket.fraction[:, None]
    result, upper = values.take(bracket.lower, axis), values.take(bracket.upper, axis)
    result *= 1 - fraction
    upper *= fraction
    result += upper
    return result
