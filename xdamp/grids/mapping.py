"""From the attributes of a CF grid mapping (CF appendix F) to a coordinate reference system.

pyproj does the work. What is here restates the forms of CF that it would misread or refuse.
"""

from collections.abc import Mapping
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np

from xdamp.errors import InputError
from xdamp.grids.names import CRS_TEXTS

if TYPE_CHECKING:
    import pyproj

#: Names that producers use for one another. The first one present stands for those that are absent.
_SYNONYMS = (
    (
        "straight_vertical_longitude_from_pole",
        "longitude_of_projection_origin",
        "longitude_of_central_meridian",
    ),
    ("scale_factor_at_projection_origin", "scale_factor_at_central_meridian"),
)
_CONIC = ("albers_conical_equal_area", "lambert_conformal_conic")
#: Metres. No false easting or northing is larger, not even one that starts with the number of its zone.
_FURTHEST = 7e7


def read_crs(name: str, attrs: Mapping[Any, Any], metres: float) -> "pyproj.CRS":
    """The horizontal CRS of the grid mapping `name`. One unit of the grid's axes is this many `metres`."""
    import pyproj

    faults = (pyproj.exceptions.CRSError, KeyError, ValueError, TypeError)
    try:
        crs = pyproj.CRS.from_cf(_restated(attrs, metres))
    except faults as error:
        for key in [key for key in CRS_TEXTS if key in attrs]:
            with suppress(*faults):
                crs = pyproj.CRS.from_user_input(_plain(attrs[key]))
                break
        else:
            raise InputError(
                f"The grid mapping {name!r} cannot be read ({type(error).__name__}: {error}). Complete its "
                "CF attributes, or give the field 2-D latitude and longitude coordinates."
            ) from error
    return crs.sub_crs_list[0] if crs.is_compound else crs


def _plain(value: Any) -> Any:
    """Python's own numbers and lists, whatever they were stored as."""
    if isinstance(value, str):
        with suppress(ValueError):
            numbers = [float(word) for word in value.replace(",", " ").split()]
            return numbers[0] if len(numbers) == 1 else numbers or value
        return value.strip()
    return np.squeeze(value).tolist()


def _restated(attrs: Mapping[Any, Any], metres: float) -> dict[str, Any]:
    given = {key: _plain(value) for key, value in attrs.items()}
    given = {key: value for key, value in given.items() if value != ""}
    kind, parallel = given.get("grid_mapping_name"), given.get("standard_parallel")
    for synonyms in _SYNONYMS:
        if present := [key for key in synonyms if key in given]:
            given = dict.fromkeys(synonyms, given[present[0]]) | given
    # CF has these in the axes' unit, and pyproj in metres. Some files in km give metres all the same.
    offsets = {key: given[key] * metres for key in ("false_easting", "false_northing") if key in given}
    if all(abs(offset) < _FURTHEST for offset in offsets.values()):
        given |= offsets
    if isinstance(parallel, float | int):
        # pyproj would put an Albers cone's second parallel at the equator, and ignore a Lambert origin.
        if kind == _CONIC[0] or (kind in _CONIC and "latitude_of_projection_origin" in given):
            given["standard_parallel"] = [parallel, parallel]
        elif kind == "polar_stereographic":  # pyproj takes the hemisphere from the parallel alone.
            pole = given.get("latitude_of_projection_origin", 0)
            given["standard_parallel"] = float(np.copysign(parallel, pole if abs(pole) == 90 else parallel))
        elif kind in ("mercator", "lambert_cylindrical_equal_area") and parallel:
            given.pop("scale_factor_at_projection_origin", None)
    if 6000 < given.get("earth_radius", 0) < 7000:  # in km, as older THREDDS servers give it
        given["earth_radius"] *= 1000
    if "semi_major_axis" in given and not (given.get("semi_minor_axis") or given.get("inverse_flattening")):
        given["earth_radius"] = given.pop("semi_major_axis")
        given.pop("inverse_flattening", None)
    if not {"prime_meridian_name", "geographic_crs_name"} & set(given):
        given.setdefault(
            "longitude_of_prime_meridian", 0.0
        )  # It spares pyproj a slow search of its database.
    return given
