"""Grids whose own cells make no lattice to solve on, and the latitudes and longitudes that stand in."""

from abc import abstractmethod
from dataclasses import replace
from typing import Any

import numpy as np

from xdamp.caching import cached_property
from xdamp.grids import sphere
from xdamp.grids.axis import latitude_axis, longitude_axis
from xdamp.grids.base import Grid
from xdamp.grids.latlon import LatLonGrid, RotatedGrid
from xdamp.grids.location import Location, like
from xdamp.grids.mapping import read_crs
from xdamp.grids.mesh import Mesh
from xdamp.grids.projection import Projection

#: A lattice may always have this many nodes, since so few are solved in a moment.
_CHEAP = 150_000
#: Degrees from their centre within which cells get a regional lattice, and not one that goes round the Earth.
_REGIONAL = 85.0


class Resampled(Grid):
    """The increment is solved on `lattice`, and interpolated to the cells. The background is never moved.

    Some nodes are covered by no cell, such as those on the land of an ocean mesh. ``to_mesh`` gives them
    the nearest value, except in a boolean mask, where they are False.
    """

    @abstractmethod
    def _build_lattice(self) -> LatLonGrid:
        """Its own order must be the canonical one."""

    @cached_property
    def lattice(self) -> LatLonGrid:
        return self._build_lattice()

    @property
    def spacing(self) -> float:
        return self.lattice.spacing

    def _build_mesh(self, margin: float) -> Mesh:
        return self.lattice.mesh(margin)

    def _locate_on(self, mesh: Mesh, y: np.ndarray, x: np.ndarray, nearest: bool) -> Location:
        at = self._locate(y, x, nearest)
        if nearest:  # Where the background is read.
            cell = np.unravel_index(at.cells[:, 0], self.shape)
            y, x = (part[cell] for part in self.positions())
        return self.lattice._locate_on(mesh, np.where(at.inside, y, np.nan), x, nearest)

    @cached_property
    def _to_nodes(self) -> Location:
        from scipy.ndimage import distance_transform_edt

        at = self.locate(*self.lattice.positions())
        uncovered = ~at.inside.reshape(self.lattice.shape)
        nearest = distance_transform_edt(uncovered, return_distances=False, return_indices=True)
        return replace(at.take(np.ravel_multi_index(nearest, uncovered.shape).ravel()), inside=at.inside)

    @cached_property
    def _to_cells(self) -> Location:
        return self.lattice.locate(*self.positions())

    def _to_core(self, values: np.ndarray) -> np.ndarray:
        batch = values.shape[: -len(self.shape)]
        nodes = like(self._to_nodes.sample(values), values)
        if nodes.dtype == bool:
            nodes &= self._to_nodes.inside
        return nodes.reshape(*batch, *self.lattice.shape)

    def _from_core(self, values: np.ndarray) -> np.ndarray:
        at, batch = self._to_cells, values.shape[:-2]
        if values.dtype.kind != "f":  # Labels and masks cannot be blended.
            nearest = np.take_along_axis(at.cells, at.weights.argmax(axis=1)[:, None], axis=1)[:, 0]
            return values.reshape(*batch, -1)[..., nearest].reshape(*batch, *self.shape)
        # Behind a barrier the nodes on land are held at exactly zero, and must not weaken the coast's cells.
        blended = at.sample(np.where(values == 0, np.nan, values))
        if (held := np.isnan(blended)).any():
            blended[held] = np.where(at.inside, at.sample(values), 0)[held]
        return like(blended, values).reshape(*batch, *self.shape)


def lattice_of(lat: np.ndarray, lon: np.ndarray, projection: Projection | None = None) -> LatLonGrid:
    """From degrees, about the true pole or the rotated one of `projection`."""
    return (LatLonGrid if projection is None else RotatedGrid)(
        dims=("latitude", "longitude"),
        shape=(len(lat), len(lon)),
        projection=projection,
        rows=latitude_axis(lat, "latitude"),
        columns=longitude_axis(lon, "longitude"),
        y=lat,
        x=lon,
    )


def covering_lattice(lat: np.ndarray, lon: np.ndarray, sizes: np.ndarray, most: float) -> LatLonGrid:
    """An even lattice over cells of these `sizes` in km, as fine as the small ones if `most` nodes allow.

    A region's lattice has its equator through the region, so that it is nearly square even at a pole.
    """
    points = sphere.unit_vectors(lat, lon)
    centre = points.sum(axis=1)
    centre /= max(sphere.norm(centre), 1e-300)
    projection = None
    if (centre @ points).min() > np.cos(np.radians(_REGIONAL)):
        projection = _centred_on(*map(float, sphere.degrees(centre)))
        lat, lon = projection.to_native(lat, lon)
    reach = sizes / sphere.KM_PER_DEGREE
    south, north = max((lat - reach).min(), -90), min((lat + reach).max(), 90)
    west, east = 0, 360
    if projection is not None:
        reach = np.minimum(reach / np.cos(np.radians(lat)), 45)
        west, east = (lon - reach).min(), (lon + reach).max()
    # Cells between nodes get a smoothed increment, which half their size makes small where that is cheap.
    area, (small, usual) = (
        (north - south) * (east - west),
        np.quantile(sizes, [0.05, 0.5]) / sphere.KM_PER_DEGREE,
    )
    step = min(small, max(usual / 2, np.sqrt(area / _CHEAP)))
    step = max(step, np.sqrt(area / max(most, _CHEAP)))
    rows, columns = (max(int(np.ceil(span / step)), 4) for span in (north - south, east - west))
    x = np.linspace(west, east, columns + 1)
    return lattice_of(np.linspace(south, north, rows + 1), x if projection else x[:-1], projection)


def _centred_on(lat: float, lon: float) -> Projection:
    """The rotation that takes this place to 0°N 0°E."""
    pole = {"latitude": 90 - abs(lat), "longitude": lon + 180 * (lat >= 0)}
    attrs: dict[str, Any] = {f"grid_north_pole_{key}": round(float(value), 3) for key, value in pole.items()}
    attrs["north_pole_grid_longitude"] = 180.0 * (lat < 0)
    return Projection(read_crs("lattice", {"grid_mapping_name": "rotated_latitude_longitude", **attrs}, 1))
