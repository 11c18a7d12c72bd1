"""The height of the grid's own surface, and of each report."""

import os
import re
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xdamp import units
from xdamp.analysis.quantities import GRAVITY, is_convertible
from xdamp.errors import InputError
from xdamp.grids import find_grid, gridded_names
from xdamp.io.fields import open_field
from xdamp.io.tables import columns
from xdamp.io.tables.numbers import as_numbers
from xdamp.pairing import choose

_ELEVATION = (
    "elevation | station_elevation elev elevation_m station_height station_altitude height_of_station "
    "surface_altitude orography orog terrain | altitude alt altitude_m | height"
)
_HEIGHT_WORD = re.compile(r"elev|orog|terrain|altitude|height|topo|^(dem|hgt|hsurf|z|zs)$", re.I)
#: No land lies outside these heights in metres, so a number beyond them is a sentinel.
_LOWEST, _HIGHEST = -450.0, 8900.0


def is_height_name(name: Hashable) -> bool:
    return bool(_HEIGHT_WORD.search(str(name)))


def open_terrain(terrain: Any) -> xr.DataArray | None:
    """One field of metres, from a height or a geopotential."""
    if terrain is None:
        return None
    if isinstance(terrain, str | os.PathLike):
        terrain = open_field(terrain)
    if (
        isinstance(terrain, xr.Dataset)
        and len(named := list(filter(is_height_name, gridded_names(terrain)))) == 1
    ):
        terrain = choose(terrain, named[0], "terrain")
    terrain = choose(terrain, None, "terrain")
    # Models repeat their surface at every time.
    terrain = terrain.isel({dim: 0 for dim in terrain.dims if dim not in find_grid(terrain).dims}, drop=True)
    unit = terrain.attrs.get("units")
    if is_convertible(unit, "m2 s-2") or (
        unit is None and "geopotential" in map(terrain.attrs.get, terrain.attrs)
    ):
        metres = units.convert(terrain.variable, unit, "m2 s-2") / GRAVITY
    elif is_convertible(unit, "m") or not units.is_known(unit):
        metres = units.convert(terrain.variable, unit, "m")
    else:
        raise InputError(
            f"The terrain is in {unit!r}, but must be a height or a geopotential. Correct its units."
        )
    metres = metres.compute().astype(float)
    if (highest := float(metres.fillna(0).max())) > _HIGHEST:
        raise InputError(
            f"The terrain reaches {highest:,.0f} m. If it is a geopotential, set its units to 'm2 s-2', and "
            "make any fill values NaN."
        )
    # Over the sea, the surface is the sea's and not its floor.
    found = terrain.copy(data=np.where(metres.values >= _LOWEST, metres.values, 0.0))
    return found.assign_attrs(units="m")


def elevations(table: pd.DataFrame, name: Hashable) -> np.ndarray | None:
    """In metres, with NaN where a report has none; None if there is no such column beside the field's."""
    column = columns.spelled([each for each in table.columns if each != name], _ELEVATION, "the elevation")
    if column is None:
        return None
    given = as_numbers(table[column])
    metres = np.asarray(units.convert(given, columns.units_of(table, column), "m"), float)
    return np.where(
        (metres >= _LOWEST) & (metres <= _HIGHEST) & ~np.isin(given, (-999, 9999)), metres, np.nan
    )
