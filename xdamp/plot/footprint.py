"""The part of the Earth that a map shows, and the projection that suits it."""

import cartopy.crs as ccrs
import numpy as np

from xdamp.grids import Grid, sphere


class Footprint:
    """An area in degrees, from a sample of its places that includes its edges. Rows may be 2-D."""

    def __init__(self, lat: np.ndarray, lon: np.ndarray) -> None:
        self.curved = lat.ndim == 2 and not any(np.ptp(lat, axis=axis).max() < 1e-3 for axis in (0, 1))
        self.first_row_lon = float(np.nan_to_num(lon[0, lon.shape[1] // 2])) if self.curved else 0.0
        known = np.isfinite(lat) & np.isfinite(lon)
        self.lat, self.lon = lat[known], lon[known]
        self.south, self.north = float(self.lat.min()), float(self.lat.max())
        meridians = np.unique(self.lon % 360)
        gaps = np.diff(meridians, append=meridians[0] + 360)
        self.width = 360 - float(gaps.max())
        self.middle = (float(meridians[gaps.argmax()]) - self.width / 2 + 180) % 360 - 180
        self.encircles = gaps.max() <= max(20, 1.5 * np.median(gaps))
        self.polar = self.encircles and (
            min(self.north, -self.south) <= 1 and max(self.north, -self.south) > 75
        )
        self.worldwide = self.encircles and self.north - self.south > 130

    def projection(self) -> ccrs.Projection:
        if self.polar:
            kind = ccrs.NorthPolarStereo if self.north > -self.south else ccrs.SouthPolarStereo
            return kind(central_longitude=self.first_row_lon)
        if self.worldwide:
            return ccrs.Robinson()
        if self.encircles:
            return ccrs.PlateCarree()
        latitude = (self.south + self.north) / 2
        if (self.curved or abs(latitude) > 60) and self.width < 240 and self.north - self.south < 120:
            lat, lon = sphere.degrees(sphere.unit_vectors(self.lat, self.lon).mean(axis=1))
            return ccrs.LambertAzimuthalEqualArea(lon, lat)
        return ccrs.PlateCarree(central_longitude=self.middle)


def grid_footprint(grid: Grid) -> Footprint:
    most = 200 if len(grid.shape) == 2 else 40_000
    rows = np.ix_(*(np.linspace(0, size - 1, min(size, most)).round().astype(int) for size in grid.shape))
    return Footprint(*(values[rows] for values in grid.positions()))
