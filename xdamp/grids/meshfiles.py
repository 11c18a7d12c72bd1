"""Where models keep the positions of an unstructured grid's cells: UGRID, ICON, MPAS and SCRIP."""

from collections.abc import Callable, Hashable, Iterator, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xdamp.errors import InputError
from xdamp.grids import names, sphere
from xdamp.grids.bounds import BOUNDS, bounds_of
from xdamp.grids.names import text
from xdamp.grids.projection import read_projection

#: The latitude and longitude of each kind of place in ICON, DWD's GRIB, MPAS and SCRIP. Cells come first.
_PAIRS = (
    ("clat", "clon"), ("tlat", "tlon"), ("latCell", "lonCell"), ("grid_center_lat", "grid_center_lon"),
    ("vlat", "vlon"), ("latVertex", "lonVertex"), ("elat", "elon"), ("latEdge", "lonEdge"),
)  # fmt: skip
_MPAS_DIMS = ("nCells", "nVertices", "nEdges")
#: In lower case, without underscores.
_MESH_DIMS = (
    "cell cells ncell ncells ncol node nodes nnode nnodes nod2 face faces nface nfaces elem nele "
    "nvertices nedges"
)
_REPORT_DIMS = "station stations obs nobs report reports profile site sites location locations nlocs time"
_AREA = ("cell_area", "m2")

Degrees = tuple[np.ndarray, np.ndarray]


class Cells(NamedTuple):
    """One kind of place in a mesh, such as its nodes."""

    dim: Hashable
    names: tuple[str, ...]  #: The variables that hold the positions, if there are any.
    read: Callable[[], tuple[Degrees, Degrees | None]]  #: Gives the centres, and any (n, k) corners.
    measure: Callable[[], np.ndarray] | None = None  #: Gives the areas in m2, where corners do not.


def is_mesh(dim: Hashable, fields: list[xr.Variable], variables: names.Variables) -> bool | None:
    """Whether the labels say that the points along `dim` are cells, or that they are reports."""
    word = str(dim).lower().replace("_", "")
    along = [variable for variable in (*fields, *variables.values()) if dim in variable.dims]
    if word in _MESH_DIMS.split() or any(_says_unstructured(variable) for variable in along):
        return True
    moves = any(variable.dims == (dim,) and variable.dtype.kind == "M" for variable in along)
    return False if moves or word in _REPORT_DIMS.split() else None


def cell_areas(dim: Hashable, variables: names.Variables) -> np.ndarray | None:
    """In km2, from a coordinate along `dim` that holds them."""
    for variable in variables.values():
        if variable.dims == (dim,) and (text(variable, "standard_name"), text(variable, "units")) == _AREA:
            return np.asarray(variable.values, float) / 1e6
    return None


def _says_unstructured(variable: xr.Variable) -> bool:
    kinds = (text(variable, key) for key in ("CDI_grid_type", "grid_type", "GRIB_gridType"))
    return "mesh" in variable.attrs or any(kind.startswith("unstructured") for kind in kinds)


def wanted_file(field: xr.Variable, attrs: Mapping[Any, Any]) -> str | None:
    """The file that a field with no positions needs, if it is on a mesh. `attrs` are its file's own."""
    if "mesh" in field.attrs:
        folder = f", from {attrs['FESOM_MeshPath']}" if "FESOM_MeshPath" in attrs else ""
        return f"the UGRID mesh file, which has the variable {field.attrs['mesh']!r}{folder}"
    if set(_MPAS_DIMS) & set(field.dims):
        return "the MPAS grid, static or init file, which has latCell and lonCell"
    if not (_says_unstructured(field) or "ncells" in field.dims):
        return None
    keys = (
        "grid_file_uri",
        "number_of_grid_used",
        "GRIB_numberOfGridUsed",
        "uuidOfHGrid",
        "GRIB_uuidOfHGrid",
    )
    given = {**attrs, **field.attrs}
    clues = ", ".join(f"{key.removeprefix('GRIB_')} {given[key]}" for key in keys if key in given)
    return "the model's grid file, which for ICON has clat and clon" + (f" ({clues})" if clues else "")


def lacks_positions(subject: str, wanted: str) -> InputError:
    return InputError(
        f"{subject} is on an unstructured grid, and has no positions for its cells. They are in {wanted}. "
        "Open the field with xdamp.open_field(path, variable, grid=that_file)."
    )


def mesh_coordinates(field: xr.Variable, mesh: xr.Dataset, separate: bool) -> dict[Hashable, xr.Variable]:
    """The latitudes and longitudes that `mesh` has for the field's cells, with their corners as bounds.

    A `separate` file may name the dimension differently, so there the number of cells decides.
    """
    kinds = [*_ugrid(field, mesh), *_named(mesh)]
    found = [(cells, cells.dim) for cells in kinds if field.sizes.get(cells.dim) == mesh.sizes[cells.dim]]
    if separate:
        found += [
            (c, dim) for c in kinds for dim in field.dims[::-1] if field.sizes[dim] == mesh.sizes[c.dim]
        ]
    if not found:
        return {}
    cells, dim = found[0]
    centres, corners = cells.read()
    labels: tuple[str, ...] = ("lat", "lon") if separate else (f"{dim}_lat", f"{dim}_lon")
    if not separate and cells.names and np.array_equal(mesh[cells.names[0]], centres[0]):
        labels = cells.names
    coords: dict[Hashable, xr.Variable] = {}
    for k, (standard, units) in enumerate((("latitude", "degrees_north"), ("longitude", "degrees_east"))):
        attrs = {"standard_name": standard, "units": units, "grid_type": "unstructured"}
        coords[labels[k]] = xr.Variable(
            dim, centres[k], attrs, corners and {BOUNDS: (centres[k], corners[k])}
        )
    if cells.measure is not None:
        coords[f"{dim}_area"] = xr.Variable(
            dim, cells.measure(), {"standard_name": _AREA[0], "units": _AREA[1]}
        )
    return coords


def _degrees(name: Hashable, variable: xr.Variable, values: np.ndarray | None = None) -> np.ndarray:
    values = np.asarray(variable.values if values is None else values, float)
    return np.degrees(values) if names.is_in_radians(name, variable) else values


def _named(mesh: xr.Dataset) -> Iterator[Cells]:
    for pair in _PAIRS:
        if all(name in mesh.variables and mesh.variables[name].ndim == 1 for name in pair):
            yield Cells(mesh.variables[pair[0]].dims[0], pair, partial(_read_named, mesh, pair))


def _read_named(mesh: xr.Dataset, pair: tuple[str, str]) -> tuple[Degrees, Degrees | None]:
    variables = mesh.variables
    lat, lon = (_degrees(name, variables[name]) for name in pair)
    if pair[0] == "latCell" and {"verticesOnCell", "nEdgesOnCell", "latVertex", "lonVertex"} <= set(
        variables
    ):
        index = variables["verticesOnCell"].transpose("nCells", ...).values - 1
        index = _padded(index, np.arange(index.shape[1]) < variables["nEdgesOnCell"].values[:, None])
        y, x = (_degrees(name, variables[name])[index] for name in ("latVertex", "lonVertex"))
        return (lat, lon), (y, x)
    bounds = [bounds_of(variables[name], variables) for name in pair]
    if any(part is None for part in bounds):
        return (lat, lon), None
    y, x = (_degrees(name, variables[name], part) for name, part in zip(pair, bounds, strict=True))
    return (lat, lon), (y, x)


def _padded(index: np.ndarray, used: np.ndarray) -> np.ndarray:
    """Cells with fewer corners than the most repeat their first."""
    return np.where(used, index, index[:, :1]).astype(np.intp)


def _ugrid(field: xr.Variable, mesh: xr.Dataset) -> Iterator[Cells]:
    """The places of each mesh topology (UGRID 1.0), or of the one that the field names."""
    topologies = {k: v for k, v in mesh.variables.items() if text(v, "cf_role") == "mesh_topology"}
    wanted = [field.attrs["mesh"]] if field.attrs.get("mesh") in topologies else topologies
    for topology in (topologies[name] for name in wanted):
        nodes = _coordinate_names(mesh, text(topology, "node_coordinates"))
        if not nodes or text(topology, "topology_dimension") == "1":
            continue
        for place in ("node", "face", "edge"):
            if text(field, "location") not in ("", place):
                continue
            own = _coordinate_names(mesh, text(topology, f"{place}_coordinates"))
            links = _links(mesh, topology, place)
            if not own and links is None:
                continue
            dim = (mesh.variables[own[0]] if own or links is None else links).dims[0]
            faces = _links(mesh, topology, "face") if place == "node" else None
            measure = None if faces is None else partial(_node_areas, mesh, field, nodes, faces)
            yield Cells(dim, own, partial(_read_ugrid, mesh, field, own, nodes, links), measure)


def _links(mesh: xr.Dataset, topology: xr.Variable, place: str) -> xr.Variable | None:
    """The nodes of each face, or of each edge, along the second dimension."""
    links = mesh.variables.get(text(topology, f"{place}_node_connectivity"))
    own = _coordinate_names(mesh, text(topology, f"{place}_coordinates"))
    dim = text(topology, f"{place}_dimension") or (own and mesh.variables[own[0]].dims[0])
    return links.transpose(dim, ...) if links is not None and dim in links.dims else links


def _coordinate_names(mesh: xr.Dataset, listed: str) -> tuple[str, ...]:
    """As (y, x). UGRID fixes no order, but x comes first wherever the variables do not say."""
    variables = {name: mesh.variables[name] for name in listed.split() if name in mesh.variables}
    pair = names.pick_pair((names.LATITUDE, names.LONGITUDE), variables)  # type: ignore[arg-type]
    pair = pair or names.pick_pair((names.Y, names.X), variables)  # type: ignore[arg-type]
    return tuple(map(str, pair or list(variables)[1::-1])) if len(variables) > 1 else ()


def _read_ugrid(
    mesh: xr.Dataset,
    field: xr.Variable,
    own: tuple[str, ...],
    nodes: tuple[str, ...],
    links: xr.Variable | None,
) -> tuple[Degrees, Degrees | None]:
    if links is None:
        return _on_earth(mesh, field, own), None
    lat, lon = _on_earth(mesh, field, nodes)
    index, used = _node_indices(links, len(lat))
    lat, lon = lat[index], lon[index]
    centres = (
        _on_earth(mesh, field, own) if own else sphere.degrees((sphere.unit_vectors(lat, lon) * used).sum(2))
    )
    return centres, (lat, lon) if index.shape[1] > 2 else None


def _node_indices(links: xr.Variable, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Counted from zero, and which of them are in use."""
    index = links.values - int(links.attrs.get("start_index", 0))
    if "start_index" not in links.attrs and np.nanmax(index) == count:  # counted from one without saying so
        index = index - 1
    used = (index >= 0) & (index < count)  # False for a fill value, decoded or not
    if not used[:, 0].all():
        raise InputError(
            f"The mesh's connectivity names nodes beyond its {count:,}. Check its start_index. To work on a "
            "part of a mesh, select from the field that xdamp.open_field gives."
        )
    return _padded(index, used), used


def _node_areas(
    mesh: xr.Dataset, field: xr.Variable, nodes: tuple[str, ...], faces: xr.Variable
) -> np.ndarray:
    """Each face's area in m2, shared equally among its nodes."""
    points = sphere.unit_vectors(*_on_earth(mesh, field, nodes))
    index, used = _node_indices(faces, points.shape[1])
    corners = points[:, index]
    area = np.abs(sphere.triangle_area(corners[..., :1], corners[..., 1:-1], corners[..., 2:]).sum(axis=1))
    return 1e6 * np.bincount(
        index.ravel(), (used * (area / used.sum(axis=1))[:, None]).ravel(), points.shape[1]
    )


def _on_earth(mesh: xr.Dataset, field: xr.Variable, pair: tuple[str, ...]) -> Degrees:
    y, x = (mesh.variables[name] for name in pair)
    if names.is_position(pair[0], y) or text(y, "units").startswith("deg"):
        return _degrees(pair[0], y), _degrees(pair[1], x)
    mappings = {name: variable for name, variable in mesh.variables.items() if names.is_mapping(variable)}
    name = next((name for name in (*names.mapping_names(field), *mappings) if name in mappings), None)
    if name is None:
        raise InputError(
            f"The mesh's coordinates {pair[1]!r} and {pair[0]!r} are not in degrees, and it has no grid "
            "mapping to place them. Add one, or give them the units degrees_east and degrees_north."
        )
    projection = read_projection(str(name), mappings[name].attrs, text(y, "units"))
    values = np.asarray(y.values, float), np.asarray(x.values, float)
    return values if projection is None else projection.to_true(*values)


def check_same_grid(ours: Mapping[Any, Any], theirs: Mapping[Any, Any]) -> None:
    """ICON marks a grid, and all output on it, with one identifier. Grids of one size differ by it alone."""
    marks = [str(part.get("uuidOfHGrid", part.get("GRIB_uuidOfHGrid", ""))) for part in (ours, theirs)]
    digits = [mark.lower().replace("-", "").strip("0") for mark in marks]
    if all(digits) and digits[0] != digits[1]:
        raise InputError(
            f"The field is on the grid with uuidOfHGrid {marks[0]}, but the grid file is that of {marks[1]}. "
            "Give the grid file that the model ran on."
        )
