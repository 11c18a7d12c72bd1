"""Grids known by the position of every cell: projections, ocean models and swaths."""

from dataclasses import dataclass

import numpy as np

from xdamp.caching import cached_property
from xdamp.errors import InputError
from xdamp.grids import margins, sphere, topology
from xdamp.grids.axis import EPS32, NODE_TOLERANCE, Axis
from xdamp.grids.base import Grid, Lattice
from xdamp.grids.mesh import Mesh
from xdamp.grids.projection import Projection
from xdamp.grids.surface import Surface
from xdamp.grids.volumes import Line, Metric, general_mesh

#: How far, in km, rounding to float32 can move a position.
_ROUNDING = EPS32 * 360 * sphere.KM_PER_DEGREE


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class CurvilinearGrid(Lattice):
    lat: np.ndarray  #: Grid-shaped, NaN where unknown.
    lon: np.ndarray
    corners: tuple[np.ndarray, np.ndarray] | None  #: (ny, nx, 4) latitudes and longitudes.

    @property
    def spacing(self) -> float:
        return self._usual_size

    @cached_property
    def _usual_size(self) -> float:
        return float(np.sqrt(np.median(self._surface.metric.density[self._surface.known])))

    @cached_property
    def extent(self) -> float:
        j, i = (np.linspace(0, size - 1, 21).astype(int) for size in self._surface.known.shape)
        return sphere.diameter(self._surface.points[:, j][:, :, i].reshape(3, -1))

    def positions(self) -> tuple[np.ndarray, np.ndarray]:
        return np.broadcast_to(self.lat, self.shape), np.broadcast_to(self.lon, self.shape)

    def cell_area(self) -> np.ndarray:
        area = self._surface.metric.density.copy()
        area[[0, -1]] /= np.where(self._surface.poles, 2, 1)[:, None]
        area = self.from_canonical(area)
        if self.corners is not None:
            with np.errstate(invalid="ignore"):
                exact = _quadrilateral_areas(sphere.unit_vectors(*self.corners))
            # Corners are often filled with rubbish over land and along the edges.
            area = np.where((exact > area / 2) & (exact < area * 2), exact, area)
        return area * np.isin(np.arange(self.shape[1]), self.columns.order)

    def matches(self, other: Grid) -> bool:
        if not isinstance(other, CurvilinearGrid):
            return False
        ours, theirs = self._points(), other._points()
        close = 2 * _ROUNDING / sphere.EARTH_RADIUS * min(1, self._usual_size / (10 * _ROUNDING))
        return ours.shape == theirs.shape and np.allclose(ours, theirs, rtol=0, atol=close, equal_nan=True)

    def to_axes(self, y: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        j, i = self._surface.indices(y, x)
        # The two sides of a fold face each other, so what lies between them is on the grid.
        south, north = self.folds
        j = np.clip(j, 0 if south else -np.inf, len(self.rows) - 1 if north else np.inf)
        for row, depth in zip((0, len(self.rows) - 1), self._caps, strict=True):
            if depth:
                self._fill_cap(row, j, i, np.where(sphere.possible(y, x), [y, x], np.nan))
        return j, i

    def _fill_cap(self, row: int, j: np.ndarray, i: np.ndarray, positions: np.ndarray) -> None:
        """Move the points inside the ring round a pole, in place, to the ring."""
        ring, points = self._surface.points[:, row], sphere.unit_vectors(*positions)
        centre = ring.sum(axis=1) / sphere.norm(ring.sum(axis=1))
        off = ~((j >= 0) & (j <= len(self.rows) - 1))
        within = off & (centre @ points >= (centre @ ring).min())
        lost = within & np.isnan(i)
        i[lost] = self._surface.nearest_column(row, points[:, lost])
        j[within] = row

    def _points(self) -> np.ndarray:
        return sphere.unit_vectors(self.to_canonical(self.lat), self.to_canonical(self.lon))

    @cached_property
    def _surface(self) -> Surface:
        points, periodic = self._points(), self.columns.periodic
        south, north = (
            periodic and topology.is_pole(points[:, j], points[:, k]) for j, k in ((0, 1), (-1, -2))
        )
        return Surface(points, periodic, (south, north))

    @cached_property
    def folds(self) -> list[bool]:
        """Whether the first, and the last, row runs back along itself."""
        lat, lon = self.to_canonical(self.lat), self.to_canonical(self.lon)
        ends = [sphere.unit_vectors(lat[rows], lon[rows]).swapaxes(0, 1) for rows in ([0, 1], [-1, -2])]
        return [
            self.columns.periodic and not topology.is_pole(*end) and topology.is_fold(end[0]) for end in ends
        ]

    @cached_property
    def _caps(self) -> list[float]:
        """At each end, the rows from the last one to a pole that has no row of its own; else 0."""
        points = self._surface.points
        return [
            topology.cap_depth(points[:, j], points[:, k]) if self.columns.periodic and not pole else 0.0
            for (j, k), pole in zip(((0, 1), (-1, -2)), self._surface.poles, strict=True)
        ]

    def _build_mesh(self, margin: float) -> Mesh:
        metric, poles, least = self._surface.metric, self._surface.poles, margins.least_count(self.size)

        def cells(scale: np.ndarray) -> float:
            # Enough for the edge's small cells, but not for a few degenerate ones.
            return margin / float(np.quantile(scale, 0.1))

        sides = [
            np.array([depth])
            if depth
            else margins.widening(1, 0 if pole else cells(metric.y_scale[end]), least=least)
            for end, pole, depth in zip((0, -1), poles, self._caps, strict=True)
        ]
        south, north = (pole or depth > 0 for pole, depth in zip(poles, self._caps, strict=True))
        y = Line(*margins.extended(self.rows.nodes, *sides), poles=(south, north))
        west, east = (0 if self.columns.periodic else cells(metric.x_scale[:, end]) for end in (0, -1))
        x = Line(*margins.padded(self.columns.nodes, west, east, least), self.columns.period)
        pads = [(line.core.start, len(line.nodes) - line.core.stop) for line in (y, x)]
        metric = Metric(*(np.pad(member, pads, mode="edge") for member in metric))
        for end, ring, depth in zip((0, -1), (1, -2), self._caps, strict=True):
            if depth:  # Cells narrow in proportion to their distance from the pole.
                metric.x_scale[end] = 1e-3 * metric.x_scale[ring]
                metric.density[end] /= 4
                metric.density[ring] *= 0.75 + 0.25 / depth
        return general_mesh(y, x, metric)


def curvilinear_grid(
    dims: tuple[str, ...],
    lat: np.ndarray,
    lon: np.ndarray,
    projection: Projection | None,
    corners: tuple[np.ndarray, np.ndarray] | None = None,
) -> CurvilinearGrid:
    """Rows are chosen and ordered from the geometry, so that the caller's layout leaves no trace."""
    if min(lat.shape) < 2:
        raise InputError(
            f"The grid on {dims} has shape {lat.shape}, but needs at least 2 rows and 2 columns to have a "
            "cell size. Select a wider range."
        )
    known = topology.known_positions(lat, lon)
    lat, lon = np.where(known, lat, np.nan), np.where(known, lon, np.nan)
    points = sphere.unit_vectors(lat, lon)
    halo, across = topology.overlap(points), topology.overlap(points.swapaxes(1, 2))
    if topology.is_torn(points) or topology.is_torn(points.swapaxes(1, 2)):
        raise InputError(
            f"The 2-D latitudes and longitudes on {dims} leap back and forth, but neighbouring cells must be "
            "neighbouring places. Undo any roll or reshape of the field. If it is from a GRIB file, "
            "open that with xdamp.open_field."
        )
    headings = topology.headings(points)
    if corners is not None and not corners[0].shape == corners[1].shape == (*lat.shape, 4):
        corners = None
    if halo is None and (across is not None or abs(headings[0, 1]) > abs(headings[1, 1])):
        dims, lat, lon, points = dims[::-1], lat.T, lon.T, points.swapaxes(1, 2)
        halo, headings = across, headings[::-1]
        corners = None if corners is None else (corners[0].swapaxes(0, 1), corners[1].swapaxes(0, 1))
    north, east = headings.diagonal() if halo is None else topology.ring_headings(points)

    ny, nx = lat.shape
    count = nx - (halo or 0)
    rows = np.arange(ny)[:: -1 if north < 0 else 1]
    columns = np.arange(nx)[:: -1 if east < 0 else 1]
    node = (np.argsort(columns) - (halo or 0) // 2) % count
    columns = columns[(halo or 0) // 2 :][:count]
    if halo is not None:
        first = int(np.nan_to_num((lon[rows[ny // 2], columns] + 1e-3) % 360, nan=360).argmin())
        columns, node = np.roll(columns, -first), (node - first) % count
    steps = sphere.arc(sphere.norm(np.diff(points[:, :: max(1, ny // 32)], axis=2)))
    steps = steps[steps > 0]
    tolerance = min(NODE_TOLERANCE, _ROUNDING / np.quantile(steps, 0.1)) if steps.size else NODE_TOLERANCE
    period = None if halo is None else float(count)
    return CurvilinearGrid(
        dims=dims,
        shape=lat.shape,
        projection=projection,
        rows=Axis(np.arange(float(ny)), rows, rows, tolerance),
        columns=Axis(np.arange(float(count)), columns, node, tolerance, period, halo is not None),
        lat=lat,
        lon=lon,
        corners=corners,
    )


def _quadrilateral_areas(corners: np.ndarray) -> np.ndarray:
    """km2 from (3, ..., 4) unit vectors, as the solid angles of two triangles."""
    a, b, c, d = np.moveaxis(corners, -1, 0)
    return np.abs(sphere.triangle_area(a, b, c) + sphere.triangle_area(a, c, d))
