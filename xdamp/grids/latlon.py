"""Rectilinear latitude and longitude, about the true pole or a rotated one."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from xdamp.caching import cached_property
from xdamp.errors import InputError
from xdamp.grids import margins, sphere
from xdamp.grids.axis import Axis, Bracket
from xdamp.grids.location import Location, bilinear
from xdamp.grids.mesh import Mesh
from xdamp.grids.plane import Rectilinear
from xdamp.grids.projection import Projection
from xdamp.grids.sphere import KM_PER_DEGREE, POLAR_GAP
from xdamp.grids.volumes import Line, band_areas, spherical_mesh

#: Degrees of longitude. Wider margin cells would no longer follow the curve of a row.
_WIDEST_COLUMN = 10.0

#: Gives the flat cells on either side of longitudes in the given canonical rows.
AlongRow = Callable[[np.ndarray, np.ndarray], Bracket]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LatLonGrid(Rectilinear):
    @property
    def spacing(self) -> float:
        # The width at the mean latitude by area, which the many narrow polar cells do not drag down.
        narrowing = np.average(np.cos(np.radians(self.rows.nodes)), weights=self.row_areas())
        return float(KM_PER_DEGREE * np.sqrt(self.rows.step * self.columns.step * narrowing))

    @cached_property
    def extent(self) -> float:
        lat = np.linspace(self.rows.nodes[0], self.rows.nodes[-1], 65)
        span = min(np.ptp(self.columns.nodes), 180)
        return sphere.diameter(sphere.unit_vectors(lat[:, None], np.array([0, span])).reshape(3, -1))

    @cached_property
    def caps(self) -> tuple[bool, bool]:
        """Whether the grid covers the south, and the north, pole without having a row there."""
        south, north = (
            (self.rows.nodes[0] + 90) / self.rows.gaps[0],
            (90 - self.rows.nodes[-1]) / self.rows.gaps[-1],
        )
        periodic = self.columns.periodic
        return periodic and bool(0 < south < POLAR_GAP), periodic and bool(0 < north < POLAR_GAP)

    @cached_property
    def capped_rows(self) -> Axis:
        """The rows, and a node for each cap, which stands for the row next to it."""
        south, north = self.caps
        nodes = np.concatenate([[-90.0] * south, self.rows.nodes, [90.0] * north])
        order = np.pad(self.rows.order, (int(south), int(north)), mode="edge")
        return replace(self.rows, nodes=nodes, order=order, back=self.rows.back + south)

    def row_areas(self) -> np.ndarray:
        if self.y_edges is not None:
            return band_areas(np.clip(self.y_edges, -90, 90))
        edges = np.clip(self.rows.edges, -90, 90)
        edges[[0, -1]] = np.where(self.caps, [-90, 90], edges[[0, -1]])
        return band_areas(edges)

    def to_axes(self, y: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if not self.columns.periodic:  # A pole belongs to a sector that reaches it, whatever its longitude.
            astray = np.flatnonzero((np.abs(y) == 90) & sphere.possible(y, x))
            x = x.copy()
            x[astray[~self.columns.bracket(x[astray]).inside]] = self.columns.nodes[0]
        return np.where(sphere.possible(y, x), y, np.nan), x

    def bracket_rows(self, lat: np.ndarray) -> Bracket:
        """Among the grid's own rows, with latitudes in a cap clamped to the last one."""
        j = self.rows.bracket(lat)
        south, north = self.caps
        return j._replace(
            inside=j.inside | south & (lat < self.rows.nodes[0]) | north & (lat > self.rows.nodes[-1])
        )

    def cross_caps(self, location: Location, lat: np.ndarray, lon: np.ndarray, along: AlongRow) -> Location:
        """Redo, in place, the points in a cap: between the last row here and on the pole's far side."""
        for capped, sign, row in zip(self.caps, (-1, 1), (0, len(self.rows) - 1), strict=True):
            last = sign * self.rows.nodes[row]
            at = np.flatnonzero(capped and location.inside & (sign * lat > last + self.rows.tolerance))
            if not len(at):
                continue
            rows, height = np.full(len(at), row), sign * lat[at]
            near, far = along(rows, lon[at]), along(rows, lon[at] + 180)
            weights = bilinear((height - last) / (2 * (90 - last)), near.fraction, far.fraction)
            location.cells[at] = np.stack([near.lower, near.upper, far.lower, far.upper], axis=1)
            location.weights[at] = np.stack(weights, axis=1)
            pole = at[height >= 90 - self.rows.tolerance]
            location.cells[pole] = along(np.full(4, row), self.columns.nodes[0] + 90.0 * np.arange(4)).nearest
            location.weights[pole] = 0.25
        return location

    def _along(self, rows: np.ndarray, lon: np.ndarray) -> Bracket:
        i, start = self.columns.bracket(lon), self.rows.order[rows] * self.shape[1]
        return i._replace(
            lower=start + self.columns.order[i.lower], upper=start + self.columns.order[i.upper]
        )

    def _locate(self, y: np.ndarray, x: np.ndarray, nearest: bool) -> Location:
        lat, lon = self.to_axes(y, x)
        location = self._on_grid(self.bracket_rows(lat), self.columns.bracket(lon), nearest)
        return location if nearest else self.cross_caps(location, lat, lon, self._along)

    def _locate_on(self, mesh: Mesh, y: np.ndarray, x: np.ndarray, nearest: bool) -> Location:
        lat, lon = self.to_axes(y, x)
        i = self.columns.bracket(lon)
        if nearest:  # The cell that the background is read from, so never an added pole.
            return self._on_mesh(mesh, self.bracket_rows(lat), i, nearest)
        return self._on_mesh(mesh, self.capped_rows.bracket(lat), i, nearest, below=self.caps[0])

    def _build_mesh(self, margin: float) -> Mesh:
        reach = min(margin / KM_PER_DEGREE, 180)
        y = self._mesh_rows(reach)
        return spherical_mesh(y, self._mesh_columns(reach, any(y.poles)))

    def _mesh_rows(self, reach: float) -> Line:
        nodes, sides, poles = self.rows.nodes, [], []
        for capped, end, room in zip(self.caps, (0, -1), (nodes[0] + 90, 90 - nodes[-1]), strict=True):
            gap = self.rows.gaps[end]
            least = margins.least_count(self.size)
            least *= (least + 1) * gap < room  # They must not be what takes the mesh to a pole.
            offsets = np.array([room]) if capped else margins.widening(gap, reach if room else 0, least=least)
            if len(offsets) > 1 and 2 * offsets[-1] - offsets[-2] > room:
                offsets = margins.landing(gap, room, reach / margins.CELLS, least)
            sides.append(offsets)
            poles.append(bool((offsets[-1] if len(offsets) else 0) >= room * (1 - 1e-9)))
        lat, core = margins.extended(nodes, *sides)
        lat[[0, -1]] = np.where(poles, [-90, 90], lat[[0, -1]])
        return Line(lat, core, poles=(poles[0], poles[1]))

    def _mesh_columns(self, reach: float, polar: bool) -> Line:
        nodes = self.columns.nodes
        if self.columns.periodic or reach == 0:
            return Line(nodes, slice(0, len(nodes)), 360.0 if self.columns.periodic else None)
        room, gaps = 360 - np.ptp(nodes), self.columns.gaps[[0, -1]]
        widest, least = _WIDEST_COLUMN, margins.least_count(self.size)
        if not polar:  # Past a pole lie all longitudes, so such a mesh is always closed.
            reach = min(reach / np.cos(np.radians(np.abs(self.rows.nodes).max())), 180)
            widest = min(reach / margins.CELLS, widest)
            west, east = (margins.widening(gap, reach, widest, least) for gap in gaps)
            if west[-1] + east[-1] + (west[-1] - west[-2]) < room:
                return Line(*margins.extended(nodes, west, east))
        west, east = (margins.landing(gap, room / 2, widest, least) for gap in gaps)
        return Line(*margins.extended(nodes, west[:-1], east), 360.0)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class RotatedGrid(LatLonGrid):
    """Without its projection, it has all of its geometry but no place on the Earth."""

    def positions(self) -> tuple[np.ndarray, np.ndarray]:
        return self._positions

    def from_native(self, y: Any, x: Any) -> tuple[np.ndarray, np.ndarray]:
        return self._rotation.to_true(np.asarray(y, float), np.asarray(x, float))

    def to_axes(self, y: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        lat = np.where(sphere.possible(y, x), np.clip(y, -90, 90), np.nan)
        return super().to_axes(*self._rotation.to_native(lat, sphere.wrap(np.nan_to_num(x))))

    def matches(self, other: Any) -> bool:
        # Arithmetic and selection lose a mapping easily, and the same rotated axes then speak for it.
        if isinstance(other, RotatedGrid) and None in (self.projection, other.projection):
            return self.rows.matches(other.rows) and self.columns.matches(other.columns)
        return super().matches(other)

    def shares_frame(self, other: Any) -> bool:
        return self.projection is not None and super().shares_frame(other)

    @cached_property
    def _positions(self) -> tuple[np.ndarray, np.ndarray]:
        lat, lon = self.from_native(self.y[:, None], self.x)
        return np.broadcast_to(lat, self.shape), np.broadcast_to(lon, self.shape)

    @property
    def _rotation(self) -> Projection:
        if self.projection is None:
            raise InputError(
                f"{self.dims} are rotated-pole coordinates, but the field has lost the grid_mapping variable "
                "that says where the pole is. Open it with xdamp.open_field(path, variable) or "
                'xr.open_dataset(path, decode_coords="all"), or call .damp on the whole Dataset.'
            )
        return self.projection

    def _build_mesh(self, margin: float) -> Mesh:
        mesh = super()._build_mesh(margin)
        if self.projection is None:
            return mesh
        points = sphere.unit_vectors(*self.from_native(mesh.y[:, None], mesh.x))
        y_angle = sphere.direction(points, sphere.unit_vectors(*self.from_native([[90.0]], [[0.0]])))
        return replace(mesh, x_angle=y_angle - np.pi / 2, y_angle=y_angle)
