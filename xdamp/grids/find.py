"""From a labelled object to its horizontal coordinates, and from those to a cached grid."""

import hashlib
import math
from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from xdamp.caching import Recent
from xdamp.errors import InputError, warn
from xdamp.grids import meshfiles, names
from xdamp.grids.base import Grid
from xdamp.grids.bounds import bounds_of, keep_bounds
from xdamp.grids.build import Coordinate, Description, build_grid
from xdamp.grids.lost import recover_mapping
from xdamp.grids.names import NoGridError, Variables, text

#: Cells in one horizontal slice. Flat indices then fit in 32 bits.
MAX_CELLS = 2_000_000_000
_TIME_NAMES = ("times", "xtime", "valid_time", "time_centered", "time_instant", "time", "step")
#: With its dimensions, these decide a variable's grid.
_GRID_ATTRIBUTES = ("grid_mapping", "mesh", "location", "CDI_grid_type", "grid_type", "GRIB_gridType")
_grids = Recent(5e8)


def find_grid(obj: xr.DataArray | xr.Dataset) -> Grid:
    """The horizontal grid. Equal coordinates give the same object again, and the data are never read."""
    description = _describe(obj)
    return _grids.get(_fingerprint(description), lambda: build_grid(description))


def attach_grid(ds: xr.Dataset, name: Hashable) -> xr.DataArray:
    """``ds[name]``, keeping the grid mapping, positions, valid times and cell bounds that indexing loses."""
    field = _on_mesh(ds[name], ds)
    mappings, bounds = names.mapping_names(field.variable), names.bounds_names(ds.variables)
    extra = {}
    for key in ds.data_vars:
        variable = ds.variables[key]
        if key == name or key in bounds:
            continue
        if key in mappings or (not mappings and not variable.ndim and names.is_mapping(variable)):
            extra[key] = xr.Variable((), 0, variable.attrs) if variable.ndim else variable
        elif set(variable.dims) <= set(field.dims) and (
            _is_time(key, variable)
            or (names.is_position(key, variable) and not _is_rival(key, variable, field))
        ):
            extra[key] = variable
    field = field.assign_coords(extra).copy(deep=False)
    for key, coord in field.coords.items():
        corners = bounds_of(coord.variable, ds.variables) if coord.dtype.kind in "fMO" else None
        if corners is not None:
            keep_bounds(field, key, corners)
    return field


def _on_mesh(field: xr.DataArray, ds: xr.Dataset) -> xr.DataArray:
    """With the positions of its cells, if it is on a mesh that the Dataset describes."""
    coords = meshfiles.mesh_coordinates(field.variable, ds, separate=False)
    return with_positions(field, coords) if coords else field


def with_positions(field: xr.DataArray, coords: Variables) -> xr.DataArray:
    """The field with these latitudes and longitudes in place of any that it has."""
    earlier = [name for name, coord in field.coords.items() if names.is_position(name, coord.variable)]
    return field.drop_vars(earlier).assign_coords(coords)


def gridded_names(ds: xr.Dataset) -> list[Hashable]:
    """The numeric data variables that lie on a horizontal grid, other than those that describe it."""
    found, faults, bounds = [], [], names.bounds_names(ds.variables)
    verdicts: dict[tuple[Any, ...], InputError | None] = {}
    for name in ds.data_vars:
        variable = ds.variables[name]
        if variable.dtype.kind not in "fiub" or name in bounds or names.is_position(name, variable):
            continue
        if "cf_role" in variable.attrs:
            continue
        key = (variable.dims, *(text(variable, attribute) for attribute in _GRID_ATTRIBUTES))
        if key not in verdicts:
            verdicts[key] = _fault_in_grid(ds, name)
        if isinstance(fault := verdicts[key], NoGridError):
            continue
        if fault is not None:  # It must not bar the others, and is raised again if it is used.
            faults.append(fault)
        found.append(name)
    if faults and len(faults) == len(found):
        raise faults[0]
    return found


def _fault_in_grid(ds: xr.Dataset, name: Hashable) -> InputError | None:
    try:
        find_grid(attach_grid(ds, name))
    except InputError as fault:
        return fault
    return None


def _is_time(name: Hashable, variable: xr.Variable) -> bool:
    return str(name).lower() in _TIME_NAMES or text(variable, "standard_name") == "time"


def _is_rival(name: Hashable, variable: xr.Variable, field: xr.DataArray) -> bool:
    """Whether the field already has a coordinate for what this variable holds."""
    rule = names.LATITUDE if names.strength(names.LATITUDE, name, variable) else names.LONGITUDE
    return any(c.ndim and names.strength(rule, key, c.variable) for key, c in field.coords.items())


def _describe(obj: xr.DataArray | xr.Dataset) -> Description:
    if isinstance(obj, xr.Dataset):
        fields = [obj.variables[name] for name in obj.data_vars]
        variables = {
            name: variable
            for name, variable in obj.variables.items()
            if name in obj.coords or names.is_position(name, variable) or names.is_mapping(variable)
        }
        everything: Variables = obj.variables
    elif isinstance(obj, xr.DataArray):
        fields, variables = [obj.variable], dict(obj.coords.variables)
        everything = variables
    else:
        raise InputError(f"A grid is read from an xarray DataArray or Dataset, not a {type(obj).__name__}.")

    true = names.pick_pair((names.LATITUDE, names.LONGITUDE), variables)
    rotated = names.pick_pair((names.ROTATED_LATITUDE, names.ROTATED_LONGITUDE), variables)
    native = rotated
    if native is None and (true is None or variables[true[0]].ndim > 1):
        lines = {name: variable for name, variable in variables.items() if variable.ndim == 1}
        if true is None:
            # Counting cells is the last resort: it would hide coordinates that say something else.
            labelled = {dim for name, v in variables.items() if names.is_axis(name, v) for dim in v.dims}
            bare = [
                dim
                for dim in obj.dims
                if dim not in {*variables, *labelled} and str(dim).lower() in ("x", "y")
            ]
            _check_size({dim: obj.sizes[dim] for dim in bare})
            lines |= {dim: xr.Variable(dim, np.arange(obj.sizes[dim])) for dim in bare}
        native = names.pick_pair((names.Y, names.X), lines)
        variables |= lines
    if native and len({*variables[native[0]].dims, *variables[native[1]].dims}) != 2:
        native = None
    if true is None and native is None:
        if needed := next(filter(None, (meshfiles.wanted_file(field, obj.attrs) for field in fields)), None):
            raise meshfiles.lacks_positions("The field", needed)
        raise names.none_found(variables, tuple(obj.dims))

    def read(pair: tuple[Hashable, Hashable] | None) -> tuple[Coordinate, Coordinate] | None:
        return None if pair is None else _read_pair(pair, variables, everything)

    wanted = [name for field in fields for name in names.mapping_names(field)]
    present = [name for name, variable in variables.items() if names.is_mapping(variable)]
    mapping = next((name for name in wanted if name in present), present[0] if len(present) == 1 else None)
    attrs = {} if mapping is None else dict(variables[mapping].attrs)
    if wanted and not attrs and true is None and native:
        mapping, attrs = (
            wanted[0],
            recover_mapping(wanted[0], {name: variables[name] for name in native}, fields),
        )
    if wanted and not attrs and true is None and rotated is None and native:
        rotated = native if text(variables[native[0]], "units").lower().startswith("degree") else None
        if rotated is None:
            warn(
                f"The field's grid mapping {wanted[0]!r} is missing, so x and y are taken as a flat plane. "
                'For true distances open it with xdamp.open_field or decode_coords="all", or use the Dataset.'
            )
    is_mesh = areas = None
    if true is not None and len(dims := {*variables[true[0]].dims, *variables[true[1]].dims}) == 1:
        (dim,) = dims
        is_mesh, areas = meshfiles.is_mesh(dim, fields, variables), meshfiles.cell_areas(dim, variables)
    return Description(read(true), read(native), rotated is not None, str(mapping), attrs, is_mesh, areas)


def _read_pair(
    pair: tuple[Hashable, Hashable], variables: Variables, everything: Variables
) -> tuple[Coordinate, Coordinate]:
    y, x = (_horizontal(name, variables[name]) for name in pair)
    _check_size({**y.sizes, **x.sizes})
    if max(y.ndim, x.ndim) == 2:
        dims = y.dims if y.ndim == 2 else x.dims
        if not {*y.dims, *x.dims} <= set(dims):
            raise InputError(
                f"{pair[0]!r} is on {y.dims} and {pair[1]!r} on {x.dims}, but they must share dimensions."
            )
        y, x = (v if v.dims == dims else v.set_dims({**y.sizes, **x.sizes}).transpose(*dims) for v in (y, x))
    first, second = (
        Coordinate(
            str(name),
            tuple(map(str, v.dims)),
            np.asarray(v.values),
            _units(name, v),
            bounds_of(v, everything),
        )
        for name, v in zip(pair, (y, x), strict=True)
    )
    return first, second


def _units(name: Hashable, variable: xr.Variable) -> str:
    return text(variable, "units") or ("radian" if names.is_in_radians(name, variable) else "")


def _horizontal(name: Hashable, variable: xr.Variable) -> xr.Variable:
    """Without dimensions along which the positions are merely repeated, such as WRF's Time."""
    if not variable.size:
        _check_size(dict(variable.sizes))
    for dim in sorted(variable.dims, key=lambda dim: "time" not in str(dim).lower()):
        if variable.ndim > 2 and variable.isel({dim: 0}).equals(variable.isel({dim: -1})):
            variable = variable.isel({dim: 0})
    if variable.ndim > 2:
        raise InputError(
            f"{name!r} varies along all of {variable.dims}, as in a moving nest, but a field has one "
            "horizontal grid. Select one time at a time."
        )
    return variable


def _check_size(sizes: dict[Hashable, int]) -> None:
    cells = math.prod(sizes.values())
    if cells == 0:
        raise InputError(
            f"The grid is empty: its sizes are {sizes}. A slice selects nothing if it runs against the "
            "coordinate's order (latitudes often descend), or uses -180..180 for longitudes stored as 0..360."
        )
    if cells > MAX_CELLS:
        raise InputError(
            f"The grid {sizes} has {cells:,} cells ({8e-9 * cells:,.0f} GB for one array), over the limit of "
            f"{MAX_CELLS:,}. Coarsen it or select a region."
        )


def _fingerprint(description: Description) -> bytes:
    digest = hashlib.sha1(usedforsecurity=False)

    def feed(item: Any) -> None:
        if isinstance(item, np.ndarray) and item.dtype.kind in "fiu":
            digest.update(f"{item.dtype}{item.shape}".encode())
            digest.update(np.ascontiguousarray(item).data)
        elif isinstance(item, tuple | dict):
            for part in item.items() if isinstance(item, dict) else item:
                feed(part)
        else:
            digest.update(f"{item!r},".encode())

    feed(description)
    return digest.digest()
