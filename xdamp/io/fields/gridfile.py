"""Give a field the positions that a separate grid file holds."""

from collections.abc import Hashable

import xarray as xr

from xdamp.errors import InputError
from xdamp.grids import meshfiles, names
from xdamp.grids.find import with_positions


def on_grid(field: xr.DataArray, grid: xr.Dataset, label: str) -> xr.DataArray:
    """The field with the grid's latitudes and longitudes as coordinates. `label` names the grid file."""
    meshfiles.check_same_grid(field.attrs, grid.attrs)
    coords = meshfiles.mesh_coordinates(field.variable, grid, separate=True) or _positions(field, grid)
    if not coords:
        raise InputError(
            f"{field.name} has the sizes {dict(field.sizes)}, and {label} has no latitudes and longitudes to "
            f"match: its sizes are {dict(grid.sizes)}. Give the grid file that the model ran on."
        )
    return with_positions(field, coords)


def _positions(field: xr.DataArray, grid: xr.Dataset) -> dict[Hashable, xr.Variable]:
    """Plain latitudes and longitudes, on dimensions of the field's, or with the shape of its last ones."""
    fitting = {}
    for name, variable in grid.variables.items():
        variable = variable.squeeze()
        if not variable.ndim or not names.is_position(name, variable):
            continue
        if all(field.sizes.get(dim) == size for dim, size in variable.sizes.items()):
            fitting[name] = variable
        elif variable.shape == field.shape[-variable.ndim :]:
            fitting[name] = xr.Variable(field.dims[-variable.ndim :], variable.values, variable.attrs)
    pair = names.pick_pair((names.LATITUDE, names.LONGITUDE), fitting)
    return {name: fitting[name].load() for name in pair or ()}
