"""How much of a field is shown: all of it, a region that was asked for, or the area that was observed."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from xdamp.errors import InputError
from xdamp.grids import Grid
from xdamp.plot.footprint import Footprint, grid_footprint

#: The observed area reaches past the outermost reports by this share of the grid's width, at least.
_SURROUND = 0.01
#: Reports whose area is less than this share of the globe get a map of that area.
_LOCAL = 0.3

#: West, east, south and north, or on a plane left, right, bottom and top.
Limits = tuple[float, float, float, float]


class View(NamedTuple):
    footprint: Footprint | None  #: None on a plane.
    limits: Limits | None = None  #: None for the whole grid.
    cells: np.ndarray | None = None  #: Which are within the limits.


def choose_view(grid: Grid, region: Any, places: pd.DataFrame | None) -> View:
    """`places` are the reports. By default a global grid is cut to their area, if that is small."""
    whole = grid_footprint(grid) if grid.on_sphere else None
    word = region if isinstance(region, str) else None
    if word == "observed":
        limits = _observed(grid, whole, places)
        if limits is None:
            raise InputError("region='observed' needs obs, with a report on the grid.")
    elif region is None and whole is not None and whole.worldwide:
        limits = _observed(grid, whole, places)
        limits = limits if limits is not None and _share_of_globe(*limits) < _LOCAL else None
    else:
        limits = None if region is None or word == "all" else _checked(region, grid.on_sphere)
    if limits is None:
        return View(whole)
    (west, east, south, north), (y, x) = limits, grid.positions()
    rows = (y >= south) & (y <= north)
    if whole is None:
        return View(None, limits, rows & (x >= west) & (x <= east))
    width = (east - west) % 360 or 360  # eastward, across the date line if need be
    box = np.meshgrid(np.linspace(south, north, 61), west + np.linspace(0, width, 121), indexing="ij")
    return View(Footprint(*box), limits, rows & ((x - west) % 360 <= width))


def _checked(region: Any, on_sphere: bool) -> Limits:
    try:
        west, east, south, north = np.asarray(region, float).tolist()
        is_sound = np.isfinite([west, east, south, north]).all() and south < north and west != east
        if is_sound and (max(-south, north) <= 90 if on_sphere else west < east):
            return west, east, south, north
    except (TypeError, ValueError):
        pass
    limits = "(west, east, south, north) in degrees" if on_sphere else "(left, right, bottom, top)"
    raise InputError(f"region={region!r} must be {limits}, or 'observed' or 'all'.")


def _observed(grid: Grid, whole: Footprint | None, places: pd.DataFrame | None) -> Limits | None:
    """A box round the reports that are on the grid, with some room to spare."""
    if places is None:
        return None
    y, x = (places[key].to_numpy()[:: 1 + len(places) // 200_000] for key in ("y", "x"))
    inside = grid.locate(y, x, "nearest").inside
    if not inside.any():
        return None
    y, x = y[inside], x[inside]
    if whole is None:
        room = max(0.05 * np.ptp(y), _SURROUND * grid.extent, grid.spacing)
        return x.min() - room, x.max() + room, y.min() - room, y.max() + room
    seen = Footprint(y, x)
    room = max(0.05 * np.ptp(y), _SURROUND * whole.width)
    south, north = max(seen.south - room, -90), min(seen.north + room, 90)
    width = seen.width + 2 * room / np.cos(np.radians((south + north) / 2))
    if width < (180 if south > 40 or north < -40 else 300):
        return seen.middle - width / 2, seen.middle + width / 2, south, north
    # Reports round a pole are best seen from above it.
    return -180, 180, -90 if north < -40 else south, 90 if south > 40 else north


def _share_of_globe(west: float, east: float, south: float, north: float) -> float:
    return float((east - west) / 360 * np.ptp(np.sin(np.radians([south, north]))) / 2)
