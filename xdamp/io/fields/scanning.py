"""Where each value of a GRIB message lies, for every type of grid and order of scanning.

The positions are those of ecCodes' geoiterator. cfgrib pairs them with the values as they are stored, which
is right for some orders only.
"""

from typing import Any, NamedTuple

import numpy as np

from xdamp.errors import warn
from xdamp.grids import sphere

#: Types of grid whose values the geoiterator itself rearranges, to run from west to east and south to north.
_REARRANGED = ("mercator", "lambert", "lambert_lam", "polar_stereographic")
#: Types on which it follows ``jPointsAreConsecutive``. On the rest it always goes row by row.
_BY_COLUMNS = ("regular_ll", "rotated_ll", "lambert_azimuthal_equal_area")


class Layout(NamedTuple):
    """Arrays of (rows, columns), or of all the points if the rows differ in length."""

    lat: np.ndarray
    lon: np.ndarray
    order: np.ndarray | None  #: Each cell's index among the stored values. None if they are in order.


def read_layout(message: Any, lat: np.ndarray, lon: np.ndarray, subject: str) -> Layout:
    """From a cfgrib message and its ``latitudes`` and ``longitudes``. `subject` is for warnings."""
    kind, columns, rows = message["gridType"], message.get("Nx"), message.get("Ny")
    if kind in ("rotated_gg", "reduced_rotated_gg"):
        lat, lon = _unrotated(message, lat, lon)
    if not columns or not rows or columns * rows != lat.size:
        return Layout(lat, lon, None)
    shape = (rows, columns)
    by_columns, alternating = message.get("jPointsAreConsecutive"), message.get("alternativeRowScanning")
    if kind in _REARRANGED:
        if is_plain(message):
            return Layout(lat.reshape(shape), lon.reshape(shape), None)
        order = _geoiterator_order(message)
        if order[0] != 0 or (by_columns and alternating):
            warn(
                f"{subject} is a {kind} grid in scanning mode {message['scanningMode']}, on which decoders "
                "disagree. It is placed as ecCodes places it, with the first grid point at the lower left. "
                "Plot it to check that it is in the right place."
            )
        return Layout(lat.reshape(shape), lon.reshape(shape), order.reshape(shape))
    if by_columns and kind in _BY_COLUMNS:
        lat, lon = lat.reshape(shape[::-1]).T, lon.reshape(shape[::-1]).T
    if alternating or (by_columns and kind not in _BY_COLUMNS):
        warn(
            f"{subject} is a {kind} grid in scanning mode {message['scanningMode']}, which ecCodes does not "
            "follow on such grids. It is placed as the GRIB standard says, so ecCodes' tools will differ."
        )
    if not (by_columns or alternating):
        return Layout(lat.reshape(shape), lon.reshape(shape), None)
    order = np.arange(lat.size).reshape(shape[::-1] if by_columns else shape)
    if alternating:
        order[1::2] = order[1::2, ::-1]
    return Layout(lat.reshape(shape), lon.reshape(shape), order.T if by_columns else order)


def is_plain(message: Any, alternating: bool = False) -> bool:
    """Whether the values are stored in the order of the positions, but for `alternating` rows if allowed."""
    if message.get("jPointsAreConsecutive") or (message.get("alternativeRowScanning") and not alternating):
        return False
    backwards = message.get("iScansNegatively") or not message.get("jScansPositively")
    return not (backwards and message["gridType"] in _REARRANGED)


def _geoiterator_order(message: Any) -> np.ndarray:
    """Found by giving ecCodes a copy of the message whose values count its points."""
    import eccodes

    copy = eccodes.codes_clone(message.codes_id)
    try:
        eccodes.codes_set(copy, "packingType", "grid_simple")
        for key, value in (("bitmapPresent", 0), ("decimalScaleFactor", 0), ("bitsPerValue", 31)):
            eccodes.codes_set(copy, key, value)
        eccodes.codes_set_values(copy, np.arange(float(message["numberOfPoints"])))
        return eccodes.codes_get_array(copy, "latLonValues")[2::3].round().astype(np.intp)
    finally:
        eccodes.codes_release(copy)


def _unrotated(message: Any, lat: np.ndarray, lon: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """ecCodes leaves the positions of a rotated Gaussian grid in the rotated frame."""
    if lat[0] != lat[1]:  # A version that has turned them.
        return lat, lon
    tilt = np.radians(90 + message["latitudeOfSouthernPoleInDegrees"])
    x, y, z = sphere.unit_vectors(lat, lon)
    x, z = x * np.cos(tilt) - z * np.sin(tilt), x * np.sin(tilt) + z * np.cos(tilt)
    turn = message["longitudeOfSouthernPoleInDegrees"] - (message.get("angleOfRotationInDegrees") or 0)
    lat, lon = sphere.degrees(np.stack([x, y, z]))
    return lat, sphere.wrap(lon + turn)
