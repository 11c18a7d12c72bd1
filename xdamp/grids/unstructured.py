"""Unstructured grids: one dimension of cells, each known by its centre and perhaps by its corners."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from xdamp.caching import cached_property
from xdamp.errors import InputError
from xdamp.grids import sphere
from xdamp.grids.axis import EPS32, NODE_TOLERANCE, not_degrees
from xdamp.grids.base import Grid
from xdamp.grids.latlon import LatLonGrid
from xdamp.grids.location import Location
from xdamp.grids.names import NoGridError
from xdamp.grids.resampled import Resampled, covering_lattice
from xdamp.grids.triangles import Triangulation

#: A cell's size is this share of the RMS distance to its six nearest. That is the root of its area to within
#: 8%, whether the cells are triangles, squares or hexagons.
_SIZE = 0.87
#: A triangle with a side longer than this many of its cells spans a hole in the mesh, such as an island.
_LONGEST = 2.5
#: A place within this many sizes of a cell's centre is in the mesh, whichever triangle it is in: half a
#: cell past an edge, or much less if the cells' outlines tell where the edge is.
_REACH = (0.55, 0.2)
#: The nearest centres among which the cell that holds a place is looked for.
_CANDIDATES = 6
#: Nodes of the lattice for each cell. A mesh of equal cells over the globe needs pi / 2.
_NODES_PER_CELL = 2


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class UnstructuredGrid(Resampled):
    """Values are linear within the Delaunay triangles between the cells' centres."""

    lat: np.ndarray
    lon: np.ndarray
    #: (size, k) latitudes and longitudes, in order round a cell.
    corners: tuple[np.ndarray, np.ndarray] | None

    areas: np.ndarray | None  #: In km2, if the field has them.

    @cached_property
    def extent(self) -> float:
        ends = [pick(axis) for axis in self._points for pick in (np.argmin, np.argmax)]
        return sphere.diameter(self._points[:, [*ends, *range(0, self.size, 1 + self.size // 400)]])

    def positions(self) -> tuple[np.ndarray, np.ndarray]:
        return np.broadcast_to(self.lat, self.shape), np.broadcast_to(self.lon, self.shape)

    def cell_area(self) -> np.ndarray:
        if self.areas is not None:
            return self.areas.copy()
        if self._outlines is not None:
            return self._signed_areas(self._outlines)
        triangles = self._triangles.corners[self._is_sound]
        thirds = sphere.triangle_area(*(self._points[:, corner] for corner in triangles.T)) / 3
        area = np.bincount(triangles.ravel(), thirds.repeat(3), self.size)
        return np.where(area > 0, area, self._sizes**2 / 2)

    def matches(self, other: Grid) -> bool:
        """Only in the same order. Cells in another order are interpolated, which finds each one exactly."""
        return (
            isinstance(other, UnstructuredGrid)
            and self.shape == other.shape
            and bool((sphere.arc(sphere.norm(self._points - other._points)) < self._tolerance).all())
        )

    def to_canonical(self, values: np.ndarray) -> np.ndarray:
        return values

    def from_canonical(self, values: np.ndarray) -> np.ndarray:
        return values

    @cached_property
    def _points(self) -> np.ndarray:
        return sphere.unit_vectors(self.lat, self.lon)

    @cached_property
    def _outlines(self) -> np.ndarray | None:
        """(3, size, k) corners, anticlockwise."""
        if self.corners is None:
            return None
        # A cell with fewer corners than the most may have gaps for the rest.
        known = sphere.possible(*self.corners)
        lat, lon = (np.where(known, part, part[:, :1]) for part in self.corners)
        corners = sphere.unit_vectors(lat, lon)
        # Corners that were matched to the wrong cells lie far from the centres.
        if not (sphere.arc(sphere.norm(corners - self._points[..., None])) < 20 * self._sizes[:, None]).all():
            return None
        return np.where(self._signed_areas(corners)[:, None] < 0, corners[..., ::-1], corners)

    def _signed_areas(self, corners: np.ndarray) -> np.ndarray:
        return sphere.triangle_area(self._points[..., None], corners, np.roll(corners, -1, axis=2)).sum(
            axis=1
        )

    def _holding(self, targets: np.ndarray, outlines: np.ndarray) -> np.ndarray:
        """The convex cell that holds each target, or -1. Its centre need not be the nearest."""
        found = np.full(targets.shape[1], -1)
        for cell in self._tree.query(targets.T, k=min(_CANDIDATES, self.size))[1].T:
            at = np.flatnonzero(found < 0)
            spokes = outlines[:, cell[at]] - targets[:, at, None]
            holds = (
                sphere.dot(targets[:, at, None], sphere.cross(spokes, np.roll(spokes, -1, axis=2))) >= 0
            ).all(1)
            found[at[holds]] = cell[at[holds]]
        return found

    @cached_property
    def _tree(self) -> Any:
        return _tree_of(self._points)

    @cached_property
    def _sizes(self) -> np.ndarray:
        """In km."""
        chords = self._tree.query(self._points.T, k=min(7, self.size))[0][:, 1:]
        sizes = _SIZE * sphere.arc(np.sqrt((chords**2).mean(axis=1)))
        return np.where(sizes > 0, sizes, sizes[sizes > 0].min())

    @cached_property
    def _tolerance(self) -> np.ndarray:
        """The km by which rounding to single precision can move each centre, if its cell can spare them."""
        return np.minimum(EPS32 * 360 * sphere.KM_PER_DEGREE, 10 * NODE_TOLERANCE * self._sizes)

    @cached_property
    def _triangles(self) -> Triangulation:
        from scipy.spatial import QhullError

        try:
            return Triangulation(self._points)
        except QhullError:
            raise InputError(
                f"The {self.size} cells along {self.dims[0]!r} lie on one line, but a field needs cells that "
                "cover an area. If these are observations, pass them as obs."
            ) from None

    @cached_property
    def _is_sound(self) -> np.ndarray:
        """For each triangle, whether it is within the mesh."""
        corners = self._triangles.corners.T
        sides = [sphere.norm(self._points[:, corners[k]] - self._points[:, corners[k - 1]]) for k in range(3)]
        return sphere.arc(np.max(sides, axis=0)) <= _LONGEST * self._sizes[corners].mean(axis=0)

    @cached_property
    def _first_triangle(self) -> np.ndarray:
        """One at each cell, or at the cell that it coincides with."""
        corners, first = self._triangles.corners, np.full(self.size, -1)
        first[corners] = np.arange(len(corners))[:, None]
        if (copies := first < 0).any():
            vertices = np.flatnonzero(~copies)
            first[copies] = first[
                vertices[_tree_of(self._points[:, vertices]).query(self._points.T[copies])[1]]
            ]
        return first

    def _locate(self, y: np.ndarray, x: np.ndarray, nearest: bool) -> Location:
        known = sphere.possible(y, x)
        targets = sphere.unit_vectors(np.where(known, y, 0), np.where(known, x, 0))
        furthest = _LONGEST * self._largest / sphere.EARTH_RADIUS
        chord, cell = self._tree.query(targets.T, distance_upper_bound=furthest)
        known &= cell < self.size
        distance, cell = sphere.arc(chord), np.where(known, cell, 0)
        inside = known & (distance <= _REACH[self._outlines is not None] * self._sizes[cell])
        is_on_centre = distance <= self._tolerance[cell]
        if self._outlines is not None and len(
            at := np.flatnonzero(known & ~is_on_centre & (nearest | ~inside))
        ):
            holder = self._holding(targets[:, at], self._outlines)
            inside[at[holder >= 0]], cell[at[holder >= 0]] = True, holder[holder >= 0]
        cells, weights = np.repeat(cell[:, None], 4, axis=1), np.tile([1.0, 0, 0, 0], (len(cell), 1))
        settled = inside if nearest else is_on_centre
        if len(at := np.flatnonzero(known & ~settled)):
            triangle, shares = self._triangles.walk(self._first_triangle[cell[at]], targets[:, at])
            sound = (triangle >= 0) & self._is_sound[triangle]
            at, triangle, shares = at[sound], triangle[sound], shares[sound]
            inside[at], cells[at, :3], weights[at, :3] = (
                True,
                self._triangles.corners[triangle],
                shares.clip(0),
            )
        if nearest:
            return Location.of(self.shape, inside, [cell], [np.ones(len(cell))])
        return Location.of(self.shape, inside, list(cells.T), list(weights.T))

    @cached_property
    def _largest(self) -> float:
        return float(self._sizes.max())

    def _build_lattice(self) -> LatLonGrid:
        return covering_lattice(self.lat, self.lon, self._sizes, _NODES_PER_CELL * self.size)


def _tree_of(points: np.ndarray) -> Any:
    from scipy.spatial import KDTree

    return KDTree(points.T, balanced_tree=False, compact_nodes=False)


def unstructured_grid(
    dim: str,
    lat: np.ndarray,
    lon: np.ndarray,
    corners: tuple[np.ndarray, np.ndarray] | None,
    areas: np.ndarray | None,
    is_mesh: bool | None,
) -> UnstructuredGrid:
    """`is_mesh` is what the labels say. Where they say nothing, the points must be spread as a mesh's are."""
    known = sphere.possible(lat, lon)
    if is_mesh and not known.all():
        if np.isfinite(lat + lon).all():
            raise not_degrees(dim, np.append(lat, lon), "positions are in")
        raise InputError(f"{(~known).sum():,} cells along {dim!r} have no position. Drop them with isel.")
    if is_mesh is None:
        is_mesh = bool(known.all()) and _is_evenly_spread(sphere.unit_vectors(lat, lon))
    if not is_mesh or len(lat) < 3 or not np.ptp(lat) + np.ptp(lon):
        raise NoGridError(
            f"The {len(lat)} points along {dim!r} look like reports, and not like the cells of a grid. If "
            "they are observations, pass them as obs. Unstructured grids are known by their UGRID, ICON or "
            "MPAS labels: if this is one, name its dimension 'cell'."
        )
    return UnstructuredGrid(dims=(dim,), shape=lat.shape, lat=lat, lon=lon, corners=corners, areas=areas)


def _is_evenly_spread(points: np.ndarray) -> bool:
    """Stations come in close pairs and tracks in lines, whereas a cell has neighbours all round it."""
    if points.shape[1] < 16:
        return False
    sample = points[:, :: 1 + points.shape[1] // 2000].T
    chords, nearest = _tree_of(points).query(sample, k=7)
    breadths = np.linalg.svd(points.T[nearest] - sample[:, None], compute_uv=False)
    is_even = (chords[:, 1] > 0.25 * chords[:, 6]) & (breadths[:, 1] > 0.25 * breadths[:, 0])
    return bool(is_even.mean() > 0.9)
