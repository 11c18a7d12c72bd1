"""Points, tracks, swaths and gapped grids as a table with a row for each report."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xdamp.errors import InputError
from xdamp.grids import Grid, attach_grid, find_grid, names
from xdamp.io.crs import as_mapping, is_geographic, to_lat_lon
from xdamp.io.fields.missing import with_gaps
from xdamp.io.flags import is_measurement
from xdamp.io.limits import check_count, check_memory
from xdamp.io.ragged import beside_values, sample_dims
from xdamp.io.tables import columns
from xdamp.times import TRACK_TIME, holds_dates, valid_time
from xdamp.units import convert

_PACKING = {"_FillValue", "missing_value", "scale_factor", "add_offset"}
_PLACE = "xdamp_place"
Pair = tuple[xr.Variable, xr.Variable]


@dataclass(frozen=True, eq=False)
class Flat:
    """A table, and the cells of the array that its rows came from."""

    table: pd.DataFrame
    array: xr.DataArray
    index: dict[Hashable, np.ndarray]  #: For each dimension, the position of every row along it.
    #: Dimensions along which neither the place nor the time changes, with the columns that do.
    batch: dict[Hashable, set[Hashable]]

    def pick(self, variable: xr.Variable) -> np.ndarray:
        """A variable on some of the array's dimensions, at every row."""
        return _pick(variable, self.index, len(self.table))


def flatten(ds: xr.Dataset, name: Hashable, grid: Grid | None = None) -> Flat:
    """The variable `name` with all that describes it. `grid` places an array that has no coordinates.

    Every point is a row, with a value or not. On a grid or a swath, only cells that hold a value are.
    """
    if any(_PACKING & variable.attrs.keys() for variable in ds.variables.values()):
        ds = _unpacked(ds)
    ds = beside_values(_with_gaps(ds), name)
    array = attach_grid(ds, name)
    variables = {k: v for k, v in ds.variables.items() if set(v.dims) <= set(array.dims)}
    variables = {k: v for k, v in variables.items() if not names.is_mapping(v)}
    if "crs" in ds.attrs:
        array = array.assign_attrs({"crs": ds.attrs["crs"]} | array.attrs)
    places = _places(array, variables, grid)
    horizontal = {dim for variable in places.values() for dim in variable.dims}
    replaced = {*places, *(k for k, v in variables.items() if any(v is place for place in places.values()))}
    variables = places | {k: v for k, v in variables.items() if k not in replaced}
    time = _time(array, variables)
    if time is not None:
        rivals = [k for k in variables if columns.key(k) in ("time", "validtime")]
        variables = {k: v for k, v in variables.items() if k not in rivals} | {"time": time}
    for dim in array.dims:
        if dim not in horizontal and dim not in variables:
            variables[dim] = xr.Variable(dim, np.arange(array.sizes[dim]))

    gridded = len(horizontal) > 1 or (grid is not None and _lies_on(array, grid))
    check_count(array.size // 16 if gridded else array.size)  # before anything is read
    values = array.variable.compute()
    variables[name] = values
    cells = np.flatnonzero(pd.notna(values.values) if gridded else ~_is_padding(values, variables))
    check_count(len(cells))
    check_memory(8 * len(cells) * (len(variables) + array.ndim))
    along = np.unravel_index(cells, array.shape) if array.ndim and array.size else [cells] * array.ndim
    index = dict(zip(array.dims, along, strict=True))
    table = pd.DataFrame({k: _column(v, index, len(cells)) for k, v in variables.items()}, copy=False)
    table.attrs["units"] = {k: str(v.attrs["units"]) for k, v in variables.items() if "units" in v.attrs}
    moving = horizontal | set(() if time is None else time.dims)
    batch = {
        dim: {k for k, v in variables.items() if dim in v.dims and k != name}
        for dim in array.dims
        if dim not in moving and array.sizes[dim] > 1
    }
    return Flat(table, array, index, batch)


def _is_padding(values: xr.Variable, variables: dict[Hashable, xr.Variable]) -> np.ndarray:
    """Where a profile or a series is shorter than the longest, and has no value and no level or time."""
    padding = np.zeros(values.shape, bool)
    for name, variable in variables.items():
        is_vertical = names.text(variable, "axis") == "Z" or "positive" in variable.attrs
        if values.ndim > 1 and variable.dims == values.dims and (is_vertical or name == "time"):
            padding |= pd.isna(variable.values)
    return padding & pd.isna(values.values) if padding.any() else padding


def flatten_places(ds: xr.Dataset, name: Hashable, grid: Grid | None) -> pd.DataFrame:
    """A row for every element of the variable `name`, or else of the largest one that has a position."""
    if name not in ds.data_vars:  # In a ragged array, the samples are the places.
        samples = [k for k, v in ds.variables.items() if set(v.dims) & sample_dims(ds)]
        ds = beside_values(ds, samples[0]) if samples else ds
    placed = {dim for k, v in ds.variables.items() if names.is_axis(k, v) for dim in v.dims}
    bounds = names.bounds_names(ds.variables)
    spans = [v for k, v in ds.data_vars.items() if k not in bounds and v.ndim and placed <= set(v.dims)]
    if name in ds.data_vars or spans:
        like = ds[name] if name in ds.data_vars else max(spans, key=lambda variable: variable.size)
        dims, attrs, encoding = like.dims, like.attrs, like.encoding
    else:
        dims, attrs, encoding = tuple(d for d in ds.dims if d in placed or d in ds.coords), {}, {}
    links = {k: v for k, v in (encoding | attrs).items() if k in ("grid_mapping", "coordinates")}
    everywhere = np.broadcast_to(np.int8(0), [ds.sizes[dim] for dim in dims])
    marked = ds.assign({_PLACE: xr.Variable(dims, everywhere, links)})
    return flatten(marked, _PLACE, grid).table.drop(columns=_PLACE)


def _with_gaps(ds: xr.Dataset) -> xr.Dataset:
    """With NaN outside each variable's valid range. Positions and flags have checks of their own."""
    masked = {}
    for name, variable in ds.data_vars.variables.items():
        if variable.ndim and is_measurement(variable.attrs) and not names.is_axis(name, variable):
            bare = xr.DataArray(variable, name=name)
            bare.encoding = variable.encoding
            if (found := with_gaps(bare)) is not bare:
                masked[name] = found.variable
    return ds.assign(masked)


def _unpacked(ds: xr.Dataset) -> xr.Dataset:
    ds = ds.copy()
    for variable in ds.variables.values():
        variable.encoding = {k: v for k, v in variable.encoding.items() if k not in _PACKING}
    return xr.decode_cf(ds, decode_coords=False, concat_characters=False)


def _lies_on(array: xr.DataArray, grid: Grid) -> bool:
    return all(array.sizes.get(dim) == size for dim, size in zip(grid.dims, grid.shape, strict=True))


def _pair(variables: dict[Hashable, xr.Variable], *rules: names.Rule) -> Pair | None:
    found = []
    for rule in rules:
        ranks = {name: names.strength(rule, name, variable) for name, variable in variables.items()}
        best = [name for name, rank in ranks.items() if rank and rank == max(ranks.values())]
        plain = [name for name in best if str(name) in rule.names.split()[:2]]
        name = (plain or best)[0] if len(plain or best) == 1 else names.pick(rule, variables)
        if name is None:
            return None
        found.append(variables[name])
    return found[0], found[1]


def _places(
    array: xr.DataArray, variables: dict[Hashable, xr.Variable], grid: Grid | None
) -> dict[Hashable, xr.Variable]:
    """The positions under the names lat and lon, or y and x; none if there are none."""
    others = {k: v for k, v in variables.items() if k != array.name}
    true = _pair(others, names.LATITUDE, names.LONGITUDE)
    native = _pair(others, names.ROTATED_LATITUDE, names.ROTATED_LONGITUDE) or _pair(others, names.Y, names.X)
    if native and grid is not None and not grid.on_sphere:
        return {"y": native[0], "x": native[1]}
    mappings = [coord.attrs for coord in array.coords.variables.values() if names.is_mapping(coord)]
    given = true or native
    if given and given[0].dims == given[1].dims and (given[0].ndim < 2 or true is None):
        if true is None and not mappings and "crs" in array.attrs:
            mappings = [as_mapping(array.attrs["crs"])]
        true = _true_points(mappings[0], given, is_native=true is None) if mappings else true
    elif true is None and native and mappings:
        true = _cells(own) if (own := find_grid(array)).on_sphere else None
    if true is None and native is None and grid is not None and _lies_on(array, grid):
        true, native = (_cells(grid), None) if grid.on_sphere else (None, _cells(grid))
    if true:
        return {"lat": true[0], "lon": true[1]}
    return {"y": native[0], "x": native[1]} if native else {}


def _true_points(mapping: dict, given: Pair, is_native: bool) -> Pair:
    """Points that come with a grid mapping are placed by it, and not by the field's."""
    y, x = given
    if not is_native and not is_geographic(mapping):
        return given
    found = to_lat_lon(mapping, y.values.astype(float), x.values.astype(float), x.attrs.get("units"))
    lat, lon = (
        xr.Variable(old.dims, new, None if is_native else old.attrs)
        for old, new in zip(given, found, strict=True)
    )
    return lat, lon


def _cells(grid: Grid) -> Pair:
    y, x = grid.positions()
    return xr.Variable(grid.dims, y), xr.Variable(grid.dims, x)


def _time(array: xr.DataArray, variables: dict[Hashable, xr.Variable]) -> xr.Variable | None:
    found = valid_time(array.drop_vars(TRACK_TIME, errors="ignore"))
    dated = [variable for name, variable in variables.items() if name != TRACK_TIME and holds_dates(variable)]
    if found is None and len(dated) != 1:
        return None
    time = dated[0] if found is None else found.variable
    # GHRSST gives one time for the file, and each pixel's offset from it.
    offset = variables.get("sst_dtime")
    if offset is None or time.dtype.kind != "M":
        return time
    if offset.dtype.kind != "m":
        seconds = convert(offset.values.astype(float), offset.attrs.get("units"), "s")
        with np.errstate(invalid="ignore"):
            offset = xr.Variable(offset.dims, np.round(1e3 * seconds).astype("m8[ms]"))
    return time + offset


def _pick(variable: xr.Variable, index: dict[Hashable, np.ndarray], count: int) -> np.ndarray:
    if not variable.ndim:
        return np.broadcast_to(variable.values, count)
    return variable.values[tuple(index[dim] for dim in variable.dims)]


def _column(variable: xr.Variable, index: dict[Hashable, np.ndarray], count: int) -> Any:
    if variable.dtype == object and pd.api.types.infer_dtype(variable.values.ravel()) == "bytes":
        variable = variable.fillna(b"").astype(bytes)  # as xarray decodes characters that have a fill value
    if variable.dtype.kind not in "SU":
        picked = _pick(variable, index, count)
        return picked if picked.dtype.isnative else picked.astype(picked.dtype.newbyteorder("="))
    # Text repeats along the other dimensions, so it is converted before it is spread over the rows.
    words, codes = np.unique(variable.values, return_inverse=True)
    text = np.char.decode(words, "utf-8", "backslashreplace") if words.dtype.kind == "S" else words
    spread = _pick(xr.Variable(variable.dims, codes.reshape(variable.shape)), index, count)
    return pd.Categorical.from_codes(spread, pd.Index(text.astype(object)))


def per_report(flat: Flat, given: Any, argument: str) -> np.ndarray:
    """An array that is labelled or shaped like the observations, at every row."""
    array = flat.array
    if isinstance(given, xr.DataArray) and set(given.dims) <= set(array.dims):
        try:
            shared = [dim for dim in given.dims if dim in given.indexes and dim in array.indexes]
            moved = {d: array.indexes[d] for d in shared if not given.indexes[d].equals(array.indexes[d])}
            given = given.sel(moved)
        except (KeyError, ValueError, pd.errors.InvalidIndexError):
            raise InputError(f"{argument} does not have the observations' labels along {shared}.") from None
        if all(given.sizes[dim] == array.sizes[dim] for dim in given.dims):
            return flat.pick(given.variable)
    values = np.asarray(given)
    if values.shape == array.shape[array.ndim - values.ndim :]:
        return flat.pick(xr.Variable(array.dims[array.ndim - values.ndim :], values))
    return values
