"""Wind components, from reports that give a speed and a direction."""

import re
from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xdamp import units
from xdamp.io.several import Source
from xdamp.io.tables import columns
from xdamp.io.tables.numbers import as_numbers, as_text

_SPEEDS = "wind_speed windspd wspd ff ws wind_speed_10m | si10 ws10 ff10 sfcwind sknt wind"
_DIRECTIONS = (
    "wind_from_direction wind_direction wind_dir wdir dd wd wind_direction_10m | wdir10 wd10 dd10 drct "
    "| wind_to_direction"
)
#: Names of the components, as `columns.key` gives them.
_COMPONENT = re.compile(r"(10m?)?(?P<axis>[uv])(\d+m?|as?|wnd|grd|wind|componentofwind)?")
_STANDARD = re.compile(r"(grid)?(?P<axis>eastward|northward|x|y)wind|wind(?P<after>eastward|northward)")
_COMPASS = "N NNE NE ENE E ESE SE SSE S SSW SW WSW W WNW NW NNW"


class Wind(NamedTuple):
    """The columns that one component is made from."""

    speed: Hashable
    direction: Hashable
    is_eastward: bool
    blows_to: bool  #: The direction is where the wind goes, and not where it comes from.


def find_wind(source: Source, name: Hashable, attrs: Mapping[Any, Any]) -> Wind | None:
    """None unless `name` is a component of the wind, and the reports have its speed and direction."""
    standard = columns.key(attrs.get("standard_name", ""))
    found = _STANDARD.fullmatch(standard) or _STANDARD.fullmatch(columns.key(name))
    if found is None and standard in ("", "unknown"):  # With another standard name, `u` may be a current.
        found = _COMPONENT.fullmatch(columns.key(name))
    if found is None:
        return None
    offered = list(source.columns if isinstance(source, pd.DataFrame) else source.variables)
    speed = _column(source, offered, f"{_SPEEDS} | speed", "the wind speed")
    direction = _column(source, offered, f"{_DIRECTIONS} | direction dir", "the wind direction")
    if speed is None or direction is None:
        return None
    is_at_10_m = "10" in str(name) or columns.key(name) in ("uas", "vas")
    if is_at_10_m and "level" in offered:
        return None
    described = f"{direction} {_standard_name(source, direction)}".lower()
    axis = found["axis"] or found["after"]
    return Wind(speed, direction, axis in ("u", "x", "eastward"), "to_direction" in described)


def _standard_name(source: Source, name: Hashable) -> str:
    return (
        str(source.variables[name].attrs.get("standard_name", "")) if isinstance(source, xr.Dataset) else ""
    )


def _column(source: Source, offered: list[Hashable], spellings: str, what: str) -> Hashable | None:
    standard = [
        n
        for n in offered
        if "wind" in (s := _standard_name(source, n)) and columns.key(s) in columns.keys(spellings)
    ]
    return standard[0] if len(standard) == 1 else columns.spelled(offered, spellings, what)


def component(
    table: pd.DataFrame, wind: Wind, speed: np.ndarray, grid_north: np.ndarray | float = 0
) -> np.ndarray:
    """Along the east or north, or along axes whose y points `grid_north` degrees east of north."""
    angle = np.radians(_degrees(table, wind.direction) - grid_north)
    along = np.sin(angle) if wind.is_eastward else np.cos(angle)
    speed = np.where(speed >= 0, speed, np.nan)
    return np.where(speed == 0, 0.0, speed * (along if wind.blows_to else -along))  # A calm has no direction.


def _degrees(table: pd.DataFrame, column: Hashable) -> np.ndarray:
    """NaN where the wind was variable, which is written as VRB, 990 or 999."""
    given = table[column]
    if given.dtype.kind not in "fiu":
        words = {point: str(22.5 * n) for n, point in enumerate(_COMPASS.split())}
        words |= dict.fromkeys(("VRB", "VAR", "VARIABLE", "CALM", "C"), "nan")
        given = as_text(given).str.upper().replace(words)
    degrees, unit = as_numbers(given), columns.units_of(table, column)
    degrees = units.convert(degrees, unit if units.comparable(unit, "degree") else None, "degree")
    # One or two negative numbers are stand-ins for none. More mean that directions run from -180.
    lowest = -180 if len(np.unique(degrees[degrees < 0])) > 2 else 0
    return np.where((degrees >= lowest) & (degrees <= 360.001), degrees, np.nan)
