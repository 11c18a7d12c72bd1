"""What a field's name, units and CF attributes say about the quantity that it holds."""

import re
from collections.abc import Hashable, Mapping
from math import inf
from typing import NamedTuple

import numpy as np
import xarray as xr

from xdamp import units

GRAVITY = 9.80665
#: Of air near the sea, in kg/m3.
_DENSITY = 1.2

_RAIN_NAME = re.compile(r"tp|cp|lsp|pr|prc|prate|apcp|rr+|ppt|prcp|rain\w*|precip\w*|snowfall\w*")
_RAIN_WORDS = re.compile(r"precipitation|rainfall|snowfall|\brain\b")
_NOT_AMOUNT = re.compile(r"anomal|change|difference|tendency|temperature|type|probab|index|bias|error|minus")
_SHARE_NAME = re.compile(r"r|rh\w*|r2|hurs?|relhum|siconc|sic|ci|aice|icec|ice_?conc\w*|tcc|lcc|mcc|hcc|clt")
_SHARE_WORDS = re.compile(r"relative.humidity|area.fraction|ice.(concentration|cover|fraction)|cloud.cover")
_NEVER_NEGATIVE = re.compile(
    r"wind.speed|significant.(wave.)?height|specific.humidity|snow.(depth|thickness)|ice.thickness"
)
_DIRECTION = re.compile(
    r"(from|to)_direction|(wind|wave|current|swell).direction|^(wdir\w*|wd|dd|mwd|wind_?dir\w*)\b"
)
_COMPONENTS = [("u", "v"), ("U", "V"), ("eastward", "northward"), ("zonal", "meridional"), ("x_", "y_")]
_U_NAME = re.compile(
    r"u(\d+m?|as?|o|g|gos|wnd|grd|_?wind\w*|_?component.*)?|\d+u|(eastward|zonal|x)_wind\w*", re.I
)
_U_STANDARD = re.compile(r"eastward_(wind|sea_water_velocity)|x_wind|sea_water_x_velocity")
_HEIGHT_STANDARD = (
    "geopotential_height",
    "geopotential",
    "air_pressure_at_mean_sea_level",
    "air_pressure_at_sea_level",
)
_HEIGHT_NAME = ("gh", "zg", "hgt", "z", "msl", "psl", "slp", "mslp", "prmsl")


def _words(field: xr.DataArray) -> str:
    return " ".join(
        str(part) for part in (field.name, *map(field.attrs.get, ("standard_name", "long_name")))
    ).lower()


def _is_named(field: xr.DataArray, name: re.Pattern, words: re.Pattern) -> bool:
    text = _words(field)
    return bool(name.fullmatch(str(field.name).lower()) or words.search(text)) and not _NOT_AMOUNT.search(
        text
    )


def is_precipitation(field: xr.DataArray) -> bool:
    return _is_named(field, _RAIN_NAME, _RAIN_WORDS)


def is_direction(field: xr.DataArray) -> bool:
    unit = str(field.attrs.get("units", "deg")).lower()
    return (
        bool(_DIRECTION.search(_words(field)))
        and unit.startswith(("deg", "°"))
        and not _NOT_AMOUNT.search(_words(field))
    )


def physical_range(field: xr.DataArray) -> tuple[float, float]:
    """What the quantity cannot leave, as far as its name and units tell."""
    if is_precipitation(field) or (
        _NEVER_NEGATIVE.search(_words(field)) and not _NOT_AMOUNT.search(_words(field))
    ):
        return 0.0, inf
    unit = str(field.attrs.get("units", "")).strip().lower()
    if _is_named(field, _SHARE_NAME, _SHARE_WORDS):
        if unit in ("%", "percent"):
            return 0.0, 100.0
        if unit in ("1", "(0 - 1)", "0-1", "fraction"):
            return 0.0, 1.0
        if _SHARE_WORDS.search(_words(field)):
            return 0.0, inf
    return -inf, inf


def declared_range(field: xr.DataArray) -> tuple[float, float]:
    """CF's valid range. That of a packed variable counts its integers, and is passed over."""
    attrs = {} if {"scale_factor", "add_offset"} & {*field.encoding, *field.attrs} else field.attrs
    try:
        low, high = np.ravel(
            attrs.get("valid_range", (attrs.get("valid_min", -inf), attrs.get("valid_max", inf)))
        )
        return float(low), float(high)
    except (TypeError, ValueError):
        return -inf, inf


def follows_grid(field: xr.DataArray) -> bool:
    """Whether a wind component lies along the grid's own axis, and not east or north."""
    standard_name = str(field.attrs.get("standard_name", ""))
    if "GRIB_uvRelativeToGrid" in field.attrs:
        return bool(field.attrs["GRIB_uvRelativeToGrid"])
    is_wrf = "MemoryOrder" in field.attrs
    return is_wrf or bool(re.search(r"^[xy]_wind|_[xy]_velocity|^grid_", standard_name))


class WindFields(NamedTuple):
    u: Hashable
    v: Hashable
    height: Hashable | None


def wind_fields(fields: Mapping[Hashable, xr.DataArray], among: list[Hashable]) -> list[WindFields]:
    """The pairs of components that have a member ``among`` these, each with the height that goes with it."""
    found = []
    for name, field in fields.items():
        standard_name = str(field.attrs.get("standard_name", ""))
        if not (_U_NAME.fullmatch(str(name)) or _U_STANDARD.search(standard_name)):
            continue
        alike = {key: other for key, other in fields.items() if key != name and other.dims == field.dims}
        partners: list[Hashable] = [str(name).replace(a, b, 1) for a, b in _COMPONENTS]
        wanted = standard_name.replace("eastward", "northward").replace("x_", "y_")
        if wanted != standard_name:
            partners += [key for key, other in alike.items() if other.attrs.get("standard_name") == wanted]
        v = next((key for key in partners if key in alike), None)
        height = next((key for key, other in alike.items() if balance(other, field)), None)
        if v is not None and {name, v, height} & set(among):
            found.append(WindFields(name, v, height))
    return found


def balance(height: xr.DataArray, wind: xr.DataArray) -> float:
    """The geostrophic height, in its own units, of a streamfunction of one wind unit times a kilometre.

    It is for a Coriolis parameter of 1/s, and is zero if ``height`` is no height, geopotential or pressure.
    """
    standard_name, name = height.attrs.get("standard_name"), str(height.name).lower()
    if standard_name not in _HEIGHT_STANDARD and (
        standard_name not in (None, "unknown") or name not in _HEIGHT_NAME
    ):
        return 0.0
    unit = str(height.attrs.get("units", "m" if name in _HEIGHT_NAME[:3] else "")).replace("gpm", "m")
    for base, factor in (("m", 1 / GRAVITY), ("m2 s-2", 1.0), ("Pa", _DENSITY)):
        if is_convertible(base, unit):
            speed = units.convert(1.0, wind.attrs.get("units"), "m s-1", difference=True)
            return float(units.convert(1000 * speed * factor, base, unit, difference=True))
    return 0.0


def is_convertible(source: object, target: object) -> bool:
    if not (units.is_known(source) and units.is_known(target)):
        return False
    try:
        units.convert(1.0, str(source), str(target), difference=True)
    except ValueError:
        return False
    return True
