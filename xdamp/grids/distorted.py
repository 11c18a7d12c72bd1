"""Curvilinear grids that cannot be solved on their own rows and columns: tripolar grids and whole discs."""

from contextlib import suppress
from dataclasses import dataclass, fields

import numpy as np

from xdamp.errors import InputError
from xdamp.grids import sphere
from xdamp.grids.curvilinear import CurvilinearGrid
from xdamp.grids.latlon import LatLonGrid
from xdamp.grids.resampled import Resampled, covering_lattice, lattice_of
from xdamp.grids.surface import Surface

#: Nodes of the lattice for each cell. A geostationary disc needs 3.5 to keep the resolution of its middle.
_NODES_PER_CELL = 4
#: Degrees by which the cells of a row may differ and still share a latitude.
_LEVEL = 1e-3


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class DistortedGrid(Resampled, CurvilinearGrid):
    """Its cells grow and shear without bound, as they do towards the limb of a satellite's disc."""

    def _build_lattice(self) -> LatLonGrid:
        surface = self._surface
        lat, lon = sphere.degrees(surface.points[:, surface.known])
        sizes = np.sqrt(surface.metric.density[surface.known])
        return covering_lattice(lat, lon, sizes, _NODES_PER_CELL * len(sizes))


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class TripolarGrid(DistortedGrid):
    """Its last row folds back on itself, so cells far apart in that row are neighbours.

    Away from the fold an ocean model's rows are circles of latitude. The lattice shares those, and with them
    their straits and isthmuses, and goes on across the fold in the same way.
    """

    def _build_lattice(self) -> LatLonGrid:
        lat, lon = self.to_canonical(self.lat), self.to_canonical(self.lon)
        highest, lowest = np.fmax.reduce(lat, axis=1), np.fmin.reduce(lat, axis=1)
        level = np.flatnonzero(highest - lowest < _LEVEL)
        rows = max(np.split(level, np.flatnonzero(np.diff(level) > 1) + 1), key=len)
        turns = np.exp(1j * np.radians(lon[rows]))
        meridians = np.angle(np.nansum(turns, axis=0), deg=True)
        is_straight = not (np.abs(sphere.wrap(lon[rows] - meridians)) > _LEVEL).any()
        if len(rows) < 3 or not is_straight or np.isnan(turns).all(axis=0).any():
            return super()._build_lattice()
        shared, heights = highest[rows], self._surface.metric.y_scale / sphere.KM_PER_DEGREE
        ends = np.nanmin(lowest) - heights[0].max(), np.nanmax(highest) + heights[-1].max()
        south = _continued(shared[0], max(ends[0], -90), heights[: rows[0]])
        north = _continued(shared[-1], min(ends[1], 90), heights[rows[-1] + 1 :])
        x = np.sort((meridians.round(9) + _LEVEL) % 360) - _LEVEL
        return lattice_of(np.concatenate([south[::-1], shared, north]), x)


def _continued(start: float, stop: float, heights: np.ndarray) -> np.ndarray:
    """Latitudes after `start`, about as far apart as the rows that they stand in for."""
    if not heights.size:
        return np.empty(0)
    return np.linspace(start, stop, int(np.ceil(abs(stop - start) / np.median(heights))) + 1)[1:]


def as_solvable(grid: CurvilinearGrid) -> CurvilinearGrid:
    """The grid itself, or the same cells with a lattice that stands in for them."""
    members = {field.name: getattr(grid, field.name) for field in fields(grid)}
    if grid.columns.periodic:
        return TripolarGrid(**members) if any(grid.folds) else grid
    return DistortedGrid(**members) if _has_limb(grid) else grid


def _has_limb(grid: CurvilinearGrid) -> bool:
    """Whether some of the area is in cells that are both large and far from square, judged on a sample."""
    every = tuple(slice(None, None, 1 + size // 200) for size in grid.shape)
    with suppress(InputError):  # A grid with no sound cell is reported when it is used.
        surface = Surface(sphere.unit_vectors(grid.lat[every], grid.lon[every]), False, (False, False))
        _, _, area, x_angle, y_angle = (member[surface.known] for member in surface.metric)
        is_limb = (area > 2 * np.quantile(area, 0.25)) & (np.abs(np.sin(y_angle - x_angle)) < 0.4)
        return bool(area[is_limb].sum() > 0.01 * area.sum())
    return False
