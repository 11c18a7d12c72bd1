"""A CF grid mapping, through pyproj."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from xdamp.errors import InputError

if TYPE_CHECKING:
    import pyproj

METRES = {
    **dict.fromkeys(["m", "meter", "meters", "metre", "metres"], 1.0),
    **dict.fromkeys(["km", "kilometer", "kilometers", "kilometre", "kilometres"], 1000.0),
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

        # The mapping's own datum, since a shift to WGS 84 would move a model's spherical Earth.
        true = self.crs.source_crs if self.crs.is_geographic else self.crs.geodetic_crs
        return pyproj.Transformer.from_crs(self.crs, true, always_xy=True)

    def to_true(self, y: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(lat, lon) in degrees; NaN off the Earth."""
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
    if attrs.get("grid_mapping_name") == "latitude_longitude":
        return None
    import pyproj

    try:
        # Naming the meridian spares pyproj a slow search of its database.
        crs = pyproj.CRS.from_cf({"longitude_of_prime_meridian": 0.0, **attrs})
    except (pyproj.exceptions.CRSError, KeyError, ValueError, TypeError) as error:
        raise InputError(
            f"The grid mapping {name!r} cannot be read ({type(error).__name__}: {error}). Complete its CF "
            "attributes, or give the field 2-D latitude and longitude coordinates."
        ) from error
    if crs.is_bound and crs.source_crs is not None:
        crs = crs.source_crs
    if crs.is_geographic:
        return Projection(crs) if crs.is_derived else None
    return Projection(crs, _scale(crs, attrs, units))


def _scale(crs: "pyproj.CRS", attrs: Mapping[Any, Any], units: str | None) -> float:
    own = crs.axis_info[0]
    unit = (units or own.unit_name).strip().lower()
    if unit == own.unit_name.lower():
        return 1.0
    if unit in METRES:
        return METRES[unit] / own.unit_conversion_factor
    if unit in ("rad", "radian", "radians") and "perspective_point_height" in attrs:
        return float(attrs["perspective_point_height"])
    from xdamp.units import convert

    metres = float(convert(np.ones(()), units, "m"))
    if metres == 1:  # An unknown unit is passed through unchanged.
        raise InputError(f"The projected axes are in {units!r}. Set their units to a length: 'm' or 'km'.")
    return metres / own.unit_conversion_factor
