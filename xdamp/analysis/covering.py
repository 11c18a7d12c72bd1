"""Regular axes that cover a set of places, on the Earth or on a plane."""

import math
from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from xdamp.errors import InputError
from xdamp.grids import EARTH_RADIUS
from xdamp.lengths import split_length, to_length

_KM_IN_DEGREE = math.radians(EARTH_RADIUS)
#: The default grid has this many cells between neighbouring reports, within the limits below.
_CELLS_BETWEEN = 4
_FEWEST_ALONG, _MOST_IN_SLICE, _MOST_IN_ALL = 50, 250_000, 5_000_000
#: No resolution that was meant gives a slice with more cells than this.
_ABSURD = 2e8


def horizontal_axes(
    y: np.ndarray, x: np.ndarray, resolution: Any, on_sphere: bool, unit: str | None, slices: int
) -> dict[Hashable, xr.Variable]:
    """``lat`` and ``lon``, or ``y`` and ``x`` in `unit`, with a cell to spare on each side."""
    places = len(np.unique(y + 1j * x))
    if on_sphere:
        return _on_sphere(y, x, resolution, places, slices)
    if resolution is None:
        size = _default_size(np.ptp(y), np.ptp(x), places, slices)
    else:
        size = to_length(resolution, unit, False, "resolution")
    _check_count(np.ptp(y) / size, np.ptp(x) / size, resolution, "in the coordinates' unit")
    attrs = {"units": unit} if unit else {}
    return {
        name: xr.Variable(name, _multiples(along.min(), along.max(), size), attrs)
        for name, along in (("y", y), ("x", x))
    }


def _on_sphere(
    lat: np.ndarray, lon: np.ndarray, resolution: Any, places: int, slices: int
) -> dict[Hashable, xr.Variable]:
    south, north = float(lat.min()), float(lat.max())
    is_off_pole = np.abs(lat) < 90  # The longitude of a pole means nothing.
    west, width = _arc(lon[is_off_pole] if is_off_pole.any() else lon)
    from_equator = max(south, -north, 0)
    goes_round = width > (180 if from_equator > 60 else 270)
    if goes_round:
        # A cap that is small beside the band of reports is covered too.
        width, cap = 360.0, max((north - south) / 2, 20)
        south, north = -90 if south < cap - 90 else south, 90 if north > 90 - cap else north

    # Cells are square where they are widest, unless their size is given as an angle.
    squeeze = max(math.cos(math.radians(from_equator)), 0.01)
    if resolution is None:
        dlat = _default_size(north - south, width * squeeze, places, slices)
        dlon = _round_size(dlat / squeeze)
    else:
        dlat = float(f"{to_length(resolution, 'km', True, 'resolution') / _KM_IN_DEGREE:.12g}")
        is_angle = str(split_length(resolution, "resolution")[1]).startswith(("deg", "rad", "°"))
        dlon = dlat if is_angle else dlat / squeeze
    if dlat > 45:
        raise InputError(f"resolution={resolution!r} is too coarse for a grid. Give 45 degrees or less.")
    _check_count((north - south) / dlat, width / dlon, resolution, "in km, so write degrees as '0.25 deg'")

    if (north + 2 * dlat > 90 or south - 2 * dlat < -90) and 90 % dlat:
        dlat = 90 / math.ceil(90 / dlat - 1e-9)  # so that a row lies on the pole
    rows = _multiples(south, north, dlat)
    if width + 5 * dlon >= 360:
        count = max(math.ceil(360 / dlon - 1e-9), 8)
        columns = np.arange(count) * 360 / count - (0 if lon.max() > 180 else 180)
    else:
        columns = _multiples(west, west + width, dlon)
    return {
        "lat": xr.Variable("lat", rows[np.abs(rows) <= 90], {"units": "degrees_north"}),
        "lon": xr.Variable("lon", columns, {"units": "degrees_east"}),
    }


def _arc(lon: np.ndarray) -> tuple[float, float]:
    """The western end and the width of the shortest arc that holds all these longitudes."""
    around = np.unique(lon % 360)
    gaps = np.diff(around, append=around[0] + 360)
    west, width = float(around[(gaps.argmax() + 1) % len(around)]), float(360 - gaps.max())
    # The reports' own convention is kept, unless the arc crosses its seam.
    is_negative = west + width >= 360 or (west >= 180 and lon.max() <= 180)
    return west - 360 * is_negative, width


def _default_size(height: float, width: float, places: int, slices: int) -> float:
    if not (longest := max(height, width)):
        raise InputError("The reports are all at one place, so give the resolution, such as '10 km'.")
    area = longest * max(min(height, width), longest / _FEWEST_ALONG)
    cells = min(_CELLS_BETWEEN**2 * places, _MOST_IN_SLICE, _MOST_IN_ALL / slices)
    return _round_size(min(math.sqrt(area / cells), longest / _FEWEST_ALONG))


def _round_size(size: float) -> float:
    """The nearest of 1, 2, 2.5 and 5 times a power of ten."""
    power = 10.0 ** math.floor(math.log10(size))
    return min((power * each for each in (1, 2, 2.5, 5, 10)), key=lambda each: abs(math.log(each / size)))


def _multiples(low: float, high: float, size: float) -> np.ndarray:
    counts = np.arange(math.floor(low / size + 1e-9) - 1, math.ceil(high / size - 1e-9) + 2)
    return np.round(counts * size, 10 - math.floor(math.log10(size)))


def _check_count(rows: float, columns: float, resolution: Any, bare: str) -> None:
    if (cells := (rows + 3) * (columns + 3)) > _ABSURD:
        raise InputError(
            f"resolution={resolution!r} would give {cells:,.0f} cells. Give a coarser one, or check the "
            f"reports' positions. A bare number is {bare}."
        )
