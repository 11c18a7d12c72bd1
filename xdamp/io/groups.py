"""NetCDF files whose reports lie in groups."""

from collections.abc import Mapping
from pathlib import PurePosixPath

import xarray as xr

from xdamp.grids import names


def ungrouped(groups: Mapping[str, xr.Dataset]) -> list[xr.Dataset]:
    """A flat Dataset for each group that has positions, given every group by its path. The root's is "".

    A group without positions describes the reports of the nearest one with them, as `geophysical_data`
    describes those of `navigation_data`.
    """
    placed = [
        path for path, ds in groups.items() if any(names.is_axis(*item) for item in ds.variables.items())
    ]
    if len(placed) < 2:
        return [_merged(groups)]
    members: dict[str, dict[str, xr.Dataset]] = {path: {path: groups[path]} for path in placed}
    for path in [path for path in groups if path not in placed]:
        closeness = {other: len(_lineage(path) & _lineage(other)) for other in placed}
        for other in placed:
            if closeness[other] == max(closeness.values()):
                members[other][path] = groups[path]
    return [_merged(each) for each in members.values()]


def _lineage(path: str) -> set[PurePosixPath]:
    return {PurePosixPath(path), *PurePosixPath(path).parents}


def _merged(groups: Mapping[str, xr.Dataset]) -> xr.Dataset:
    """A name that several groups use gets its group's path in front, unless it is the root's."""
    variables: dict[str, xr.Variable] = {}
    sizes: dict[object, int] = {}
    coords: set[object] = set()
    attrs: dict = {}
    for path, ds in groups.items():
        ds = ds.rename(
            {dim: f"{path}/{dim}" for dim, size in ds.sizes.items() if sizes.setdefault(dim, size) != size}
        )
        for name, variable in ds.variables.items():
            is_shared = sum(name in other.data_vars for other in groups.values()) > 1
            if name in variables and variable.equals(variables[str(name)]):
                continue
            is_own = path and (name in variables or (is_shared and not names.is_axis(name, variable)))
            variables[f"{path}/{name}" if is_own else str(name)] = variable
        coords |= set(ds.coords)
        attrs |= ds.attrs
    return xr.Dataset(variables, attrs=attrs).set_coords(coords & set(variables))
