"""Reduced grids: one dimension of points, in rows of latitude that each have their own even spacing."""

from dataclasses import dataclass

import numpy as np

from xdamp.caching import cached_property
from xdamp.grids import sphere
from xdamp.grids.axis import EPS32, Bracket, gaps_of, not_degrees
from xdamp.grids.base import Grid
from xdamp.grids.latlon import LatLonGrid
from xdamp.grids.location import Location, bilinear, like
from xdamp.grids.mesh import Mesh
from xdamp.grids.resampled import lattice_of


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ReducedGrid(Grid):
    lat: np.ndarray  #: (size,) in the caller's order.
    lon: np.ndarray
    order: np.ndarray  #: The caller's index of each point, row by row from the south-west.
    counts: np.ndarray  #: (rows,) points in each row.
    starts: np.ndarray  #: (rows,) the first longitude.
    steps: np.ndarray  #: (rows,) degrees between points.
    full: LatLonGrid  #: The same rows, all as finely spaced as the finest.

    @property
    def spacing(self) -> float:
        return self.full.spacing

    @property
    def extent(self) -> float:
        return self.full.extent

    def positions(self) -> tuple[np.ndarray, np.ndarray]:
        return np.broadcast_to(self.lat, self.shape), np.broadcast_to(self.lon, self.shape)

    def cell_area(self) -> np.ndarray:
        return self.from_canonical(np.repeat(self.full.row_areas() * self.steps, self.counts))

    def matches(self, other: Grid) -> bool:
        return (
            isinstance(other, ReducedGrid)
            and np.array_equal(self.counts, other.counts)
            and self.full.matches(other.full)
            and np.allclose([self.starts, self.steps], [other.starts, other.steps], rtol=0, atol=1e-4)
        )

    def to_canonical(self, values: np.ndarray) -> np.ndarray:
        return values.take(self.order, axis=-1)

    def from_canonical(self, values: np.ndarray) -> np.ndarray:
        result = np.empty_like(values)
        result[..., self.order] = values
        return result

    def _along(self, rows: np.ndarray, lon: np.ndarray) -> Bracket:
        """The caller's points on either side of each longitude in its row."""
        counts, steps, columns = self.counts[rows], self.steps[rows], self.full.columns
        east = np.where(np.isfinite(lon), lon, 0) - self.starts[rows]
        if columns.periodic:
            place = east % 360 / steps
        else:
            middle = steps * (counts - 1) / 2
            place = np.clip((sphere.wrap(east - middle) + middle) / steps, 0, counts - 1)
        lower = place.astype(np.intp)
        fraction = columns.snap(place - lower, steps)
        first = (np.cumsum(self.counts) - self.counts)[rows]
        west, beyond = self.order[first + lower % counts], self.order[first + (lower + 1) % counts]
        return Bracket(west, beyond, fraction, np.isfinite(lon))

    def _locate(self, y: np.ndarray, x: np.ndarray, nearest: bool) -> Location:
        lat, lon = self.full.to_axes(y, x)
        j = self.full.bracket_rows(lat)
        inside = j.inside & self.full.columns.bracket(lon).inside
        south, north = self._along(j.lower, lon), self._along(j.upper, lon)
        if nearest:
            points = sphere.unit_vectors(np.where(inside, lat, 0), np.where(inside, lon, 0))
            pair = south.nearest, north.nearest
            below, above = (sphere.norm(sphere.unit_vectors(self.lat[k], self.lon[k]) - points) for k in pair)
            return Location.of(self.shape, inside, [np.where(below <= above, *pair)], [np.ones(len(lat))])
        cells = [south.lower, south.upper, north.lower, north.upper]
        location = Location.of(
            self.shape, inside, cells, bilinear(j.fraction, south.fraction, north.fraction)
        )
        return self.full.cross_caps(location, lat, lon, self._along)

    def _locate_on(self, mesh: Mesh, y: np.ndarray, x: np.ndarray, nearest: bool) -> Location:
        if nearest:  # Where the background is read, which near a pole is many mesh columns away.
            at = self._locate(y, x, nearest)
            y, x = np.where(at.inside, self.lat[at.cells[:, 0]], np.nan), self.lon[at.cells[:, 0]]
        return self.full._locate_on(mesh, y, x, nearest)

    def _build_mesh(self, margin: float) -> Mesh:
        return self.full.mesh(margin)

    @cached_property
    def _filling(self) -> Location:
        rows, lon = np.meshgrid(np.arange(len(self.counts)), self.full.columns.nodes, indexing="ij")
        i = self._along(rows.ravel(), lon.ravel())
        return Location.of(self.shape, i.inside, [i.lower, i.upper], [1 - i.fraction, i.fraction])

    @cached_property
    def _thinning(self) -> Location:
        first = self.from_canonical(np.repeat(np.arange(len(self.counts)), self.counts)) * self.full.shape[1]
        i = self.full.columns.bracket(self.lon)
        cells = [first + i.lower, first + i.upper]
        return Location.of(self.full.shape, i.inside, cells, [1 - i.fraction, i.fraction])

    def _to_core(self, values: np.ndarray) -> np.ndarray:
        return like(self._filling.sample(values), values).reshape(*values.shape[:-1], *self.full.shape)

    def _from_core(self, values: np.ndarray) -> np.ndarray:
        return like(self._thinning.sample(values), values)


def reduced_grid(dim: str, lat: np.ndarray, lon: np.ndarray) -> ReducedGrid | None:
    """Recognised from the points alone, in any order. None if they do not lie in such rows."""
    if not (np.isfinite(lat) & np.isfinite(lon)).all():
        return None
    levels, row, counts = np.unique(lat, return_inverse=True, return_counts=True)
    if len(levels) < 2 or np.median(counts) < 3:
        return None
    if not sphere.possible(lat, lon).all():
        raise not_degrees(dim, np.append(lat, lon), "positions are in")
    first = np.cumsum(counts) - counts
    for west in (-4 * EPS32 * 360, _west_of(lon)):  # As a globe, then as a cut-out.
        periodic = west == -4 * EPS32 * 360
        east = lon - 360 * np.floor((lon - west) / 360)
        order = np.lexsort((east, row))
        east = east[order]
        starts, ends = east[first], east[first + counts - 1]
        steps = 360 / counts if periodic else (ends - starts) / np.maximum(counts - 1, 1)
        expected = np.repeat(starts - first * steps, counts) + np.arange(len(lat)) * np.repeat(steps, counts)
        if steps[counts > 1].min() > 0 and (np.abs(east - expected) <= 0.02 * np.repeat(steps, counts)).all():
            break
    else:
        return None
    if periodic:
        x = starts[counts.argmax()] + np.arange(counts.max()) * steps.min()
    else:
        span = ends.max() - starts.min()
        steps = np.where(counts > 1, steps, min(span, steps.max()))
        # Rows that stop well short of the others leave holes which would be filled in silence.
        if (np.maximum(starts - starts.min(), ends.max() - ends) > 1.5 * steps)[counts > 1].any():
            return None
        x = np.linspace(starts.min(), ends.max(), round(span / steps.min()) + 1)
    return ReducedGrid(
        dims=(dim,),
        shape=lat.shape,
        lat=lat,
        lon=lon,
        order=order,
        counts=counts,
        starts=starts,
        steps=steps,
        full=lattice_of(levels, x),
    )


def _west_of(lon: np.ndarray) -> float:
    """The middle of the widest range of longitude without a point."""
    distinct = np.unique(lon % 360)
    gaps = gaps_of(distinct, 360)
    return float(distinct[gaps.argmax()] + gaps.max() / 2 - 360)
