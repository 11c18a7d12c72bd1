"""Choose the kind of grid that a field's coordinates describe."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from xdamp.errors import InputError
from xdamp.grids import sphere
from xdamp.grids.axis import EPS32, Axis, latitude_axis, line_axis, longitude_axis, not_degrees
from xdamp.grids.base import Grid
from xdamp.grids.curvilinear import curvilinear_grid
from xdamp.grids.distorted import as_solvable
from xdamp.grids.latlon import LatLonGrid, RotatedGrid
from xdamp.grids.plane import PlaneGrid, Rectilinear
from xdamp.grids.projection import METRES, Projection, read_projection
from xdamp.grids.reduced import reduced_grid
from xdamp.grids.unstructured import unstructured_grid


class Coordinate(NamedTuple):
    name: str
    dims: tuple[str, ...]
    values: np.ndarray
    units: str
    bounds: np.ndarray | None


Pair = tuple[Coordinate, Coordinate]


class Description(NamedTuple):
    """All that a grid depends on. At least one of the pairs is there."""

    true: Pair | None  #: Latitude and longitude.
    native: Pair | None  #: The 1-D y and x of a plane, a projection or a rotated pole.
    rotated: bool  #: The native pair says that it is rotated.
    mapping: str
    mapping_attrs: dict[Any, Any]
    is_mesh: bool | None  #: Whether the labels say that a list of points is a mesh, or that it is not.
    areas: np.ndarray | None  #: Of the cells in such a list, in km2.


def build_grid(description: Description) -> Grid:
    true, native, rotated, mapping, attrs, is_mesh, areas = description
    true = None if true is None else (_degrees(true[0]), _degrees(true[1]))
    if true is not None and true[0].values.ndim == 1:
        if true[0].dims == true[1].dims:
            points = true[0].dims[0], true[0].values, true[1].values
            return reduced_grid(*points) or unstructured_grid(*points, _corners(true), areas, is_mesh)
        if attrs.get("grid_mapping_name") != "rotated_latitude_longitude":
            return _geographic(true, _datum(mapping, attrs, true))
        true, native = None, true
    if native is None:
        assert true is not None
        return _two_dimensional(true, None)

    native = _double(native[0]), _double(native[1])
    try:
        projection = read_projection(mapping, attrs, _common_unit(native)) if attrs else None
    except InputError:
        if true is None:
            raise
        projection = None
    if projection is not None and projection.is_rotated:
        grid = _spherical(RotatedGrid, native, projection)
        # A file's own latitudes and longitudes overrule a mapping that contradicts them.
        agrees = true is None or not (_misses(projection.to_true, native, true) > 0.01 * grid.spacing).any()
        return grid if true is None or agrees else _two_dimensional(true, None)
    if true is not None and not (projection is not None and _on_own_datum(native, true, projection)):
        return _two_dimensional(true, projection)
    if projection is not None:
        return (
            _geographic(native, projection)
            if projection.crs.is_geographic
            else _projected(native, projection)
        )
    if rotated:
        return _spherical(RotatedGrid, native)
    if attrs or all(part.units.lower().startswith("degree") for part in native):
        return _spherical(LatLonGrid, native)
    rows, columns = (line_axis(part.values, part.name) for part in native)
    return PlaneGrid(length_unit=_common_unit(native), **_rectilinear(native, rows, columns))


def _double(coordinate: Coordinate) -> Coordinate:
    """A copy, since the grid outlives the caller's arrays."""
    bounds = None if coordinate.bounds is None else coordinate.bounds.astype(float)
    return coordinate._replace(values=coordinate.values.astype(float, order="C"), bounds=bounds)


def _degrees(coordinate: Coordinate) -> Coordinate:
    coordinate, units = _double(coordinate), coordinate.units.lower()
    if units in METRES:
        raise not_degrees(coordinate.name, coordinate.values, f"is in {coordinate.units!r} and not in")
    if units in ("rad", "radian", "radians"):
        bounds = None if coordinate.bounds is None else np.degrees(coordinate.bounds)
        return coordinate._replace(values=np.degrees(coordinate.values), bounds=bounds)
    return coordinate


def _common_unit(pair: Pair) -> str | None:
    y, x = pair
    kinds = {METRES.get(part.units.lower(), part.units.lower().split("_")[0]) for part in pair if part.units}
    if len(kinds) > 1:
        raise InputError(
            f"{y.name!r} is in {y.units!r} and {x.name!r} in {x.units!r}, but distances need one unit. "
            "Convert one of them."
        )
    return y.units or x.units or None


def _rectilinear(pair: Pair, rows: Axis, columns: Axis) -> dict[str, Any]:
    y, x = pair
    return {
        "dims": y.dims + x.dims,
        "shape": y.values.shape + x.values.shape,
        "rows": rows,
        "columns": columns,
        "y": y.values,
        "x": x.values,
        "y_edges": rows.bounded_edges(y.values, y.bounds),
        "x_edges": columns.bounded_edges(x.values, x.bounds),
    }


def _spherical(kind: type[LatLonGrid], pair: Pair, projection: Projection | None = None) -> Rectilinear:
    rows, columns = latitude_axis(pair[0].values, pair[0].name), longitude_axis(pair[1].values, pair[1].name)
    return kind(projection=projection, **_rectilinear(pair, rows, columns))


def _datum(mapping: str, attrs: dict[Any, Any], true: Pair) -> Projection | None:
    """What takes 1-D latitudes and longitudes to WGS 84. A mapping that is not about them is passed over."""
    try:
        projection = read_projection(mapping, attrs, true[0].units or "degrees") if attrs else None
    except InputError:
        return None
    return projection if projection is not None and projection.crs.is_geographic else None


def _geographic(pair: Pair, projection: Projection | None) -> Grid:
    """Latitudes and longitudes, placed cell by cell if another datum moves them by a share of a cell."""
    if projection is None:
        return _spherical(LatLonGrid, pair)
    y, x = (part.values[at] for part, at in zip(pair, _lookouts(pair), strict=True))
    cell = min(line_axis(part.values, part.name).step for part in pair) * sphere.KM_PER_DEGREE
    if (_apart(projection.to_true(y[:, None], x), (y[:, None], x)) > 0.01 * cell).any():
        return _projected(pair, projection)
    return _spherical(LatLonGrid, pair)


def _lookouts(native: Pair) -> list[np.ndarray]:
    """A few rows and columns, at which two statements of the positions are compared."""
    return [np.linspace(0, len(part.values) - 1, 5).astype(int) for part in native]


def _apart(first: tuple[np.ndarray, np.ndarray], second: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
    return sphere.arc(sphere.norm(sphere.unit_vectors(*first) - sphere.unit_vectors(*second)))


def _misses(place: Callable, native: Pair, true: Pair) -> np.ndarray:
    """The km from the file's own latitudes and longitudes to where ``place(y, x)`` puts some cells."""
    dims = native[0].dims + native[1].dims
    if set(true[0].dims) != set(dims):
        return np.array([np.inf])
    j, i = _lookouts(native)
    lat, lon = ((part.values if part.dims == dims else part.values.T)[j][:, i] for part in true)
    with np.errstate(invalid="ignore"):
        return _apart(place(native[0].values[j, None], native[1].values[i]), (lat, lon))


def _on_own_datum(native: Pair, true: Pair, projection: Projection) -> bool:
    """Whether a file's latitudes and longitudes are on its mapping's datum, as CF has it, and not WGS 84."""
    if not projection.shifted:
        return False
    own, shifted = (_misses(place, native, true) for place in (projection.own_positions, projection.to_true))
    return bool((own < shifted / 4).all())


def _projected(native: Pair, projection: Projection) -> Grid:
    y, x = native
    for part in native:
        if len(set(np.diff(line_axis(part.values, part.name).order))) > 1:
            raise InputError(f"The projected axis {part.name!r} is out of order. Use sortby({part.name!r}).")
    lat, lon = projection.to_true(y.values[:, None], x.values)
    return as_solvable(curvilinear_grid(y.dims + x.dims, lat, lon, projection))


def _two_dimensional(true: Pair, projection: Projection | None) -> Grid:
    lat, lon = true
    known = sphere.possible(lat.values, lon.values)
    # Fill values are few distinct numbers; coordinates in metres are many.
    strays = np.concatenate([lat.values[np.abs(lat.values) > 90.001], lon.values[np.abs(lon.values) > 720]])
    if len(np.unique(strays)) > 4 or not known.any():
        raise not_degrees(lat.name, np.append(lat.values, lon.values), "latitudes and longitudes are in")
    for along in (0, 1):
        y, x = lat.values.take([0], 1 - along), lon.values.take([0], along)
        close = min(2 * EPS32 * 360, 0.01 * np.ptp(y) / y.size)
        if known.all() and np.abs(lat.values - y).max() <= close >= np.abs(sphere.wrap(lon.values - x)).max():
            rows = Coordinate(lat.name, (lat.dims[along],), y.ravel(), lat.units, None)
            columns = Coordinate(lon.name, (lon.dims[1 - along],), x.ravel(), lon.units, None)
            return _spherical(LatLonGrid, (rows, columns), projection)
    return as_solvable(curvilinear_grid(lat.dims, lat.values, lon.values, projection, _corners(true)))


def _corners(true: Pair) -> tuple[np.ndarray, np.ndarray] | None:
    lat, lon = (part.bounds for part in true)
    return None if lat is None or lon is None or min(lat.shape[-1], lon.shape[-1]) < 3 else (lat, lon)
