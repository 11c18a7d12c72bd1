"""A CF grid mapping, through pyproj."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from xdamp.caching import cached_property
from xdamp.errors import InputError
from xdamp.grids.mapping import read_crs
from xdamp.grids.names import CRS_TEXTS

if TYPE_CHECKING:
    import pyproj

METRES = {
    **dict.fromkeys(["m", "meter", "meters", "metre", "metres"], 1.0),
    **dict.fromkeys(["km", "kilometer", "kilometers", "kilometre", "kilometres"], 1000.0),
}
#: A CRS in feet says which foot, and the axes' attributes seldom do.
_FEET = ("ft", "foot", "feet")
#: Radians in each unit of a satellite's scan angles.
_SCAN_ANGLES = dict.fromkeys(["rad", "radian", "radians"], 1.0) | dict.fromkeys(["urad", "microradian"], 1e-6)
_WGS84 = "EPSG:4326"
#: How the names of WGS 84 start, and those of datums that nothing is known about.
_UNSHIFTED = ("world geodetic system 1984", "wgs 84", "wgs_1984", "undefined", "unknown")
_DATUM_KEYS = {
    *CRS_TEXTS,
    "towgs84",
    "horizontal_datum_name",
    "geographic_crs_name",
    "prime_meridian_name",
    "longitude_of_prime_meridian",
}


@dataclass(frozen=True, eq=False)
class Projection:
    crs: "pyproj.CRS"
    scale: float = 1.0  #: The units of ``crs`` in one unit of the grid's axes.

    def __getstate__(self) -> dict[str, Any]:
        return {"crs": self.crs, "scale": self.scale}

    @cached_property
    def _transformer(self) -> "pyproj.Transformer":
        import pyproj

        true = _WGS84 if self.shifted else self._base
        return pyproj.Transformer.from_crs(self.crs, true, always_xy=True)

    @property
    def _base(self) -> Any:
        """The CRS of the latitudes and longitudes that the mapping itself is defined on."""
        crs: Any = self.crs.source_crs if self.crs.is_bound else self.crs
        return crs.source_crs if crs.is_geographic and crs.is_derived else crs.geodetic_crs

    @property
    def is_rotated(self) -> bool:
        crs: Any = self.crs.source_crs if self.crs.is_bound else self.crs
        return bool(crs.is_geographic and crs.is_derived)

    @cached_property
    def shifted(self) -> bool:
        """Whether its own latitudes and longitudes may differ from those of WGS 84, which reports are in."""
        base = self._base
        if base.prime_meridian.longitude or not np.isclose(
            base.axis_info[0].unit_conversion_factor, np.pi / 180
        ):
            return True
        # A weather model puts GPS positions on its sphere as they are, so a shift would move them.
        if base.ellipsoid.semi_minor_metre == base.ellipsoid.semi_major_metre:
            return False
        return self.crs.is_bound or not base.datum.name.lower().startswith(_UNSHIFTED)

    def own_positions(self, y: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(lat, lon) on the mapping's own datum and prime meridian."""
        import pyproj

        own = pyproj.Transformer.from_crs(self.crs, self._base, always_xy=True)
        x, y = np.broadcast_arrays(x * self.scale, y * self.scale)
        return own.transform(x, y)[::-1]

    def to_true(self, y: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(lat, lon) in degrees on WGS 84; NaN off the Earth."""
        lon, lat = self._transform(x * self.scale, y * self.scale, "FORWARD")
        return lat, lon

    def to_native(self, lat: np.ndarray, lon: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        x, y = self._transform(lon, lat, "INVERSE")
        return y / self.scale, x / self.scale

    def _transform(self, x: np.ndarray, y: np.ndarray, direction: str) -> np.ndarray:
        x, y = np.broadcast_arrays(x, y)
        # pyproj takes an array of one element for a scalar, which NumPy refuses.
        flat = [part.ravel() if part.size > 1 else part.ravel().tolist() for part in (x, y)]
        result = np.array(self._transformer.transform(flat[0], flat[1], direction=direction))
        return np.where(np.isfinite(result), result, np.nan).reshape(2, *x.shape)


def read_projection(name: str, attrs: Mapping[Any, Any], units: str | None) -> Projection | None:
    """From a grid mapping's attributes and the axes' units. None for plain latitude and longitude."""
    if attrs.get("grid_mapping_name") == "latitude_longitude" and not _DATUM_KEYS & set(attrs):
        return None
    unit = (units or "").strip().lower()
    metres = _metres(unit, attrs)
    crs = read_crs(name, attrs, metres or 1.0)
    if crs.is_bound and crs.source_crs is not None and not Projection(crs).shifted:
        crs = crs.source_crs
    if not (crs.is_geographic or crs.is_projected):
        raise InputError(
            f"The grid mapping {name!r} is {crs.name!r}, which is not tied to the Earth. Drop it and "
            "the grid_mapping attribute, to analyse the field on a plane."
        )
    own = crs.axis_info[0]
    if crs.is_geographic:
        scale = np.pi / 180 / own.unit_conversion_factor if unit.startswith("deg") else 1.0
        projection = Projection(crs, round(scale, 12))
        return projection if projection.is_rotated or projection.shifted else None
    if unit in ("", own.unit_name.lower()) or (unit in _FEET and "foot" in own.unit_name):
        return Projection(crs)
    if metres is None:
        raise InputError(f"The projected axes are in {units!r}. Set their units to a length: 'm' or 'km'.")
    return Projection(crs, metres / own.unit_conversion_factor)


def _metres(unit: str, attrs: Mapping[Any, Any]) -> float | None:
    """The length of one unit of the axes, if it has one."""
    if unit in METRES:
        return METRES[unit]
    if unit in _SCAN_ANGLES and "perspective_point_height" in attrs:
        return _SCAN_ANGLES[unit] * float(np.squeeze(attrs["perspective_point_height"]))
    if scaled := re.fullmatch(r"(\d+\.?\d*)\s*([a-z]+)", unit):  # as pyproj writes feet: "0.3048 metre"
        return float(scaled[1]) * METRES[scaled[2]] if scaled[2] in METRES else None
    from xdamp.units import convert

    try:
        metres = float(convert(np.ones(()), unit, "m"))
    except InputError:
        return None
    return None if metres == 1 else metres  # An unknown unit is passed through unchanged.
