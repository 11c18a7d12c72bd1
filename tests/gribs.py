"""Small GRIB messages on every type of grid, written with ecCodes."""

import eccodes
import numpy as np

NI, NJ = 8, 6
SCANNING = ("iScansNegatively", "jScansPositively", "jPointsAreConsecutive", "alternativeRowScanning")
_FIRST = {"latitudeOfFirstGridPointInDegrees": 45, "longitudeOfFirstGridPointInDegrees": 260}
_METRES = {"Nx": NI, "Ny": NJ, **_FIRST, "DxInMetres": 100_000, "DyInMetres": 100_000}
_POLE = {"latitudeOfSouthernPoleInDegrees": -40, "longitudeOfSouthernPoleInDegrees": 10}


def _corners(keys, south, north, west, east):
    lat = (south, north) if keys["jScansPositively"] else (north, south)
    lon = (east, west) if keys["iScansNegatively"] else (west, east)
    return {"Ni": NI, "Nj": NJ} | {
        f"{name}Of{end}GridPointInDegrees": value
        for name, pair in (("latitude", lat), ("longitude", lon))
        for end, value in zip(("First", "Last"), pair, strict=True)
    }


def _degrees(keys):
    steps = {"iDirectionIncrementInDegrees": 2, "jDirectionIncrementInDegrees": 1}
    return _corners(keys, 10, 15, 354, 8) | steps


def _gaussian(keys):
    edge = float(np.degrees(np.arcsin(np.polynomial.legendre.leggauss(NJ)[0][-1])))
    return {"N": NJ // 2, **_corners(keys, -edge, edge, 0, 315), "iDirectionIncrementInDegrees": 45}


#: The keys of each type's grid section, given those of the scanning mode.
GRIDS = {
    "regular_ll": _degrees,
    "rotated_ll": lambda keys: _degrees(keys) | _POLE,
    "regular_gg": _gaussian,
    "rotated_gg": lambda keys: _gaussian(keys) | _POLE,
    "mercator": lambda keys: (
        _corners(keys, 20, 24.422, 100, 106.699) | {"LaDInDegrees": 20, "DiInMetres": 1e5, "DjInMetres": 1e5}
    ),
    "lambert": lambda keys: (
        _METRES | {"LoVInDegrees": 265, "Latin1InDegrees": 40, "Latin2InDegrees": 40, "LaDInDegrees": 40}
    ),
    "polar_stereographic": lambda keys: _METRES | {"orientationOfTheGridInDegrees": 260},
    "lambert_azimuthal_equal_area": lambda keys: {
        "Nx": NI,
        "Ny": NJ,
        **_FIRST,
        "standardParallelInDegrees": 50,
        "centralLongitudeInDegrees": 265,
        "xDirectionGridLengthInMillimetres": 100_000_000,
        "yDirectionGridLengthInMillimetres": 100_000_000,
    },
    "space_view": lambda keys: {
        "Nx": NI,
        "Ny": NJ,
        "latitudeOfSubSatellitePoint": 0,
        "longitudeOfSubSatellitePoint": 0,
        "dx": 40,
        "dy": 40,
        "Xp": 4000,
        "Yp": 3000,
        "orientationOfTheGrid": 0,
        "Nr": 6_610_700,
        "Xo": 0,
        "Yo": 0,
    },
}


def message(keys, values, sample="regular_ll_sfc_grib2"):
    """The bytes of one message, and ecCodes' own (latitude, longitude, value) for each of its points."""
    handle = eccodes.codes_grib_new_from_samples(sample)
    try:
        for key, setting in keys.items():
            (eccodes.codes_set_array if np.ndim(setting) else eccodes.codes_set)(handle, key, setting)
        eccodes.codes_set_values(handle, np.asarray(values, float))
        try:
            points = eccodes.codes_get_array(handle, "latLonValues").reshape(-1, 3)
        except eccodes.CodesInternalError:
            points = None
        return eccodes.codes_get_message(handle), points
    finally:
        eccodes.codes_release(handle)


def scanned(grid_type, mode, edition=2):
    """A `message` whose values count its points as they are stored. `mode` sets the keys of SCANNING."""
    scanning = dict(zip(SCANNING, mode, strict=True))
    keys = {"gridType": grid_type, **GRIDS[grid_type](scanning), **scanning}
    if edition == 1:
        keys = {key: value for key, value in keys.items() if key not in (SCANNING[3], "LaDInDegrees")}
    return message(keys, np.arange(NI * NJ), f"regular_ll_sfc_grib{edition}")
