"""Which variables are the horizontal coordinates. The rules are data."""

import re
from collections.abc import Hashable, Mapping
from typing import NamedTuple

import xarray as xr

from xdamp.errors import InputError

Variables = Mapping[Hashable, xr.Variable]


class NoGridError(InputError):
    """There is no horizontal grid, as opposed to a faulty one."""


class Rule(NamedTuple):
    """Space-separated spellings, in lower case."""

    label: str
    names: str
    standard_names: str
    units: str = ""
    axis: str = ""


LATITUDE = Rule(
    "latitude",
    "lat latitude lats latitudes nav_lat xlat xlat_m lat2d tlat geolat lat_rho gphit lat_0 gridlat_0 "
    "clat latcell",
    "latitude",
    "degrees_north degree_north degrees_n degree_n degreesn degreen",
)
LONGITUDE = Rule(
    "longitude",
    "lon long longitude lons longitudes nav_lon xlong xlon xlong_m lon2d tlon tlong geolon lon_rho glamt "
    "lon_0 gridlon_0 lng clon loncell",
    "longitude",
    "degrees_east degree_east degrees_e degree_e degreese degreee",
)
ROTATED_LATITUDE = Rule("rotated latitude", "rlat grid_latitude rotated_latitude", "grid_latitude")
ROTATED_LONGITUDE = Rule("rotated longitude", "rlon grid_longitude rotated_longitude", "grid_longitude")
Y = Rule(
    "y",
    "y yc northing projection_y_coordinate",
    "projection_y_coordinate projection_y_angular_coordinate",
    axis="y",
)
X = Rule(
    "x",
    "x xc easting projection_x_coordinate",
    "projection_x_coordinate projection_x_angular_coordinate",
    axis="x",
)
_RULES = (LATITUDE, LONGITUDE, ROTATED_LATITUDE, ROTATED_LONGITUDE, Y, X)
#: Attributes that hold a whole coordinate reference system as text. The first two are WKT.
CRS_TEXTS = (
    "crs_wkt",
    "spatial_ref",
    "epsg_code",
    "EPSG_code",
    "proj4",
    "proj4text",
    "proj4_params",
    "proj4string",
)
_BOUNDS_WORDS = {"bnds", "bounds", "bnd", "vertices", "corners"}


def text(variable: xr.Variable, key: str) -> str:
    """An attribute, wherever decoding has left it; empty if there is none."""
    return str(variable.attrs.get(key, variable.encoding.get(key, ""))).strip()


def strength(rule: Rule, name: Hashable, variable: xr.Variable) -> int:
    """2 for a name or standard name, 1 for units or an axis attribute alone, else 0."""
    standard = text(variable, "standard_name").lower()
    if variable.dtype.kind not in "fiu":
        return 0
    if any(standard in other.standard_names.split() for other in _RULES):
        return 2 * (standard in rule.standard_names.split())
    if any(str(name).lower() in other.names.split() for other in (rule, ROTATED_LATITUDE, ROTATED_LONGITUDE)):
        return 2 * (str(name).lower() in rule.names.split())
    by_axis = bool(rule.axis) and text(variable, "axis").lower() == rule.axis
    return int(by_axis or text(variable, "units").lower().replace(" ", "_") in rule.units.split())


def bounds_names(variables: Variables) -> set[Hashable]:
    named = {text(variable, "bounds") for variable in variables.values()}
    return {name for name in variables if name in named or _BOUNDS_WORDS & set(str(name).lower().split("_"))}


def is_position(name: Hashable, variable: xr.Variable) -> bool:
    return bool(strength(LATITUDE, name, variable) or strength(LONGITUDE, name, variable))


def is_in_radians(name: Hashable, variable: xr.Variable) -> bool:
    """MPAS often gives its radians no units."""
    units = text(variable, "units").lower()
    return units.startswith("rad") or (not units and str(name)[3:] in ("Cell", "Vertex", "Edge"))


def is_axis(name: Hashable, variable: xr.Variable) -> bool:
    return any(strength(rule, name, variable) for rule in _RULES)


def pick(rule: Rule, variables: Variables) -> Hashable | None:
    """The one variable that fits best; None if none does, and an error if several do."""
    skipped = bounds_names(variables)
    ranks = {
        name: (variable.dims == (name,), found)
        for name, variable in variables.items()
        if variable.ndim and name not in skipped and (found := strength(rule, name, variable))
    }
    best = [name for name, rank in ranks.items() if rank == max(ranks.values())]
    if any(not variables[name].equals(variables[best[0]]) for name in best[1:]):
        raise InputError(
            f"Several coordinates could be the {rule.label}: {best}. Select one variable of a Dataset, or "
            "drop the coordinates that do not describe this field with drop_vars."
        )
    return best[0] if best else None


def pick_pair(rules: tuple[Rule, Rule], variables: Variables) -> tuple[Hashable, Hashable] | None:
    y, x = (pick(rule, variables) for rule in rules)
    return None if y is None or x is None else (y, x)


def mapping_names(field: xr.Variable) -> list[str]:
    """The variables that ``grid_mapping`` names. In CF's extended form, that of the field's axes is first."""
    given = text(field, "grid_mapping")
    entries = re.findall(r"([^\s:]+)\s*:((?:\s*[^\s:]+(?![^\s:]|\s*:))*)", given)
    if not entries:
        return [given] if given else []

    def rank(entry: tuple[str, str]) -> tuple[bool, bool]:
        coordinates = set(entry[1].split())
        return not coordinates & set(field.dims), bool(coordinates & set(LATITUDE.names.split()))

    return [name for name, _ in sorted(entries, key=rank)]


def is_mapping(variable: xr.Variable) -> bool:
    return bool({"grid_mapping_name", *CRS_TEXTS} & variable.attrs.keys())


def none_found(variables: Variables, dims: tuple[Hashable, ...]) -> NoGridError:
    single = [name for name, variable in variables.items() if not variable.ndim and is_axis(name, variable)]
    hint = f" {single} hold a single value: select a range instead." if single else ""
    return NoGridError(
        f"No horizontal grid was found among the dimensions {list(dims)} and coordinates {list(variables)}."
        f"{hint} A field needs numeric latitudes and longitudes (named lat and lon, or with CF units or "
        "standard names), or one-dimensional x and y. Rename or assign them, or open the file with "
        "xdamp.open_field."
    )
