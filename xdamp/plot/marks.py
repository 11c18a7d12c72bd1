"""Mark where the observations are: lines for satellite tracks, and dots for everything else."""

import warnings
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D

from xdamp.errors import InputError, ObservationWarning, warn
from xdamp.grids import Grid, attach_grid, find_grid, names, sphere
from xdamp.observations import Status, collect, load
from xdamp.plot.frame import DEGREES
from xdamp.satellites.track_points import has_times, point_table, position_names

_FATES = {"status", "analysis"}  # the columns that mark Posterior.observations
_MOST_DOTS = 500_000
_INK = 0.15  # the share of the field that dots may hide


def find_places(obs: Any, field: xr.DataArray, grid: Grid) -> pd.DataFrame:
    """Columns ``y`` and ``x``, ``joined`` to the row before as part of a track, and ``rejected``."""
    table = _table(load(obs), field, grid)
    y, x = (table[key].to_numpy() for key in position_names(grid))
    keep = np.isfinite(y)
    if value := next((key for key in (field.name, "value") if key in table), None):
        keep &= table[value].notna().to_numpy()
    places = pd.DataFrame({"y": y, "x": x, "joined": False, "rejected": False})
    if set(table.columns) >= _FATES:
        places["rejected"] = (table["status"] != "used").to_numpy()
        places.attrs["has_status"] = True
    places, table = places[keep], table[keep]
    if places.empty:
        warn("obs has no report with a position and a value, so nothing is marked.", ObservationWarning)
    elif "satellite" in table and has_times(table) and table["time"].dtype.kind == "M":
        table = table.sort_values(["satellite", "time"])
        gaps = table.groupby("satellite", observed=True)["time"].diff().dt.total_seconds()
        usual = gaps.groupby(table["satellite"], observed=True).transform("median")
        # Longer steps have a gap in them, or are too long to draw as straight lines.
        places = places.loc[table.index].assign(joined=(gaps > 0) & (gaps <= np.minimum(1.5 * usual, 900)))
    return places


def _table(obs: Any, field: xr.DataArray, grid: Grid) -> pd.DataFrame:
    if isinstance(obs, np.ndarray) and obs.dtype == bool and obs.shape == field.shape:
        obs = field.copy(data=obs)
    if isinstance(obs, xr.Dataset):
        named = [key for key in (field.name, "value", "observed") if key in obs.data_vars]
        obs = attach_grid(obs, named[0]) if named else obs
    if isinstance(obs, xr.DataArray):
        obs = _seen(obs, field, grid)
    elif not (isinstance(obs, pd.DataFrame) and ("satellite" in obs or set(obs.columns) >= _FATES)):
        # Read as the analysis reads them if they have values, and else as bare positions.
        with suppress(InputError), warnings.catch_warnings(action="ignore", category=ObservationWarning):
            reports = collect(obs, field, grid, need_error=False, convert_units=False)
            usable = reports.status == Status.USED
            obs = pd.DataFrame(np.c_[reports.y, reports.x][usable], columns=position_names(grid))
    return point_table(obs, grid, "obs")


def _seen(obs: xr.DataArray, field: xr.DataArray, grid: Grid) -> pd.DataFrame:
    """The places that hold a value or True: in the field's own slice if `obs` has it, else in any."""
    y, x = _positions(obs, grid)
    for dim in set(obs.dims) & set(obs.coords) & set(field.coords) - set(y.dims):
        if field[dim].ndim == 0 and (same := obs[dim].values == field[dim].values).any():
            obs = obs.isel({dim: same})
    seen = (obs if obs.dtype == bool else obs.notnull()).any([dim for dim in obs.dims if dim not in y.dims])
    where = seen.transpose(*y.dims).values
    return pd.DataFrame(dict(zip(position_names(grid), (y.values[where], x.values[where]), strict=True)))


def _positions(obs: xr.DataArray, grid: Grid) -> list[xr.Variable]:
    coords = dict(obs.coords.variables)

    def read(*rules: Any) -> list[xr.Variable] | None:
        pair = names.pick_pair(rules, coords)
        return None if pair is None else [a.variable for a in xr.broadcast(*(obs[key] for key in pair))]

    if grid.on_sphere and (true := read(names.LATITUDE, names.LONGITUDE)):
        return true
    native = read(names.ROTATED_LATITUDE, names.ROTATED_LONGITUDE) or read(names.Y, names.X)
    if native and native[0].ndim == 2 and grid.on_sphere and any(map(names.is_mapping, coords.values())):
        grid = find_grid(obs)
    elif native:
        return [xr.Variable(native[0].dims, v) for v in grid.from_native(native[0].values, native[1].values)]
    elif tuple(obs.sizes.get(dim) for dim in grid.dims) != grid.shape:
        raise InputError(
            f"obs has the coordinates {list(coords)}, but needs positions named {position_names(grid)}, "
            f"or the field's own sizes, {dict(zip(grid.dims, grid.shape, strict=True))}."
        )
    return [xr.Variable(grid.dims, v) for v in grid.positions()]


def draw_places(ax: Any, places: pd.DataFrame, grid: Grid, legend: bool) -> None:
    """Draw them without moving the map's limits. Reports that have a status get a `legend`."""
    y, x, joined, rejected = (places[key].to_numpy() for key in ("y", "x", "joined", "rejected"))
    points = _project(ax, y, x) if grid.on_sphere else np.stack([x, y], axis=1)
    limits = {"xlim": ax.get_xlim(), "ylim": ax.get_ylim()}
    steps = np.flatnonzero(joined)
    steps = steps[(points[steps] != points[steps - 1]).any(axis=1)]  # a geostationary satellite is a dot
    if grid.on_sphere:
        steps = steps[_unbroken(ax, y, x, points, steps)]
    alone = np.ones(len(points), bool)
    alone[steps] = alone[steps - 1] = False
    if len(steps):
        runs = np.split(steps, np.flatnonzero(np.diff(steps) > 1) + 1)
        lines = [points[run[0] - 1 : run[-1] + 1] for run in runs]
        tracks = LineCollection(lines, colors="k", linewidths=0.5, alpha=0.7, zorder=3, label="tracks")
        ax.add_collection(tracks, autolim=False)

    low, high = np.sort(list(limits.values()), axis=1).T
    visible = ((points >= low) & (points <= high)).all(axis=1)
    dots = points[alone & ~rejected & visible]
    if len(dots) > _MOST_DOTS:  # Thinned to a raster finer than any print.
        cells = np.round((dots - low) / (high - low) * 3000).astype(np.int64)
        dots = dots[np.unique(cells[:, 0] * 3001 + cells[:, 1], return_index=True)[1]]
    area = ax.bbox.width * ax.bbox.height * (72 / ax.figure.dpi) ** 2
    if len(dots):
        # Sized for the part of the map that they occupy, so that a dense network does not black it out.
        occupied = np.count_nonzero(np.histogram2d(dots[:, 0], dots[:, 1], 40, np.c_[low, high])[0]) / 40**2
        size = min(max(_INK * occupied, 0.02) * area / len(dots), 10)
        ax.scatter(
            *dots.T, s=size, c="k", linewidths=0, zorder=3, rasterized=len(dots) > 5000, label="reports"
        )
    if (rejected & visible).any():
        crosses = points[rejected & visible]
        ax.scatter(*crosses.T, s=14, c="magenta", marker="x", linewidths=0.8, zorder=4, label="not used")
    ax.set(**limits)
    if legend and places.attrs.get("has_status"):
        _add_legend(ax, (visible & ~rejected).sum(), (visible & rejected).sum())


def _add_legend(ax: Any, used: int, dropped: int) -> None:
    """With marks of its own, since those of a dense network are too small to read."""
    marks = [
        Line2D([], [], color="k", marker="o", markersize=3, linestyle="", label=f"{used:,} used"),
        Line2D([], [], color="magenta", marker="x", markersize=5, linestyle="", label=f"{dropped:,} dropped"),
    ]
    ax.legend(handles=marks, loc="lower left", fontsize="small", framealpha=0.9, handletextpad=0.2)


def _project(ax: Any, lat: np.ndarray, lon: np.ndarray) -> np.ndarray:
    """(n, 2) map coordinates, NaN where the projection does not reach."""
    points = ax.projection.transform_points(DEGREES, sphere.wrap(lon), lat)[:, :2]
    return np.where(np.isfinite(points), points, np.nan)


def _unbroken(ax: Any, lat: np.ndarray, lon: np.ndarray, points: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Which steps stay clear of the map's edge: their true middle is near the middle of the drawn line."""
    halfway = np.add(*(sphere.unit_vectors(lat[end], lon[end]) for end in (steps - 1, steps)))
    middle = _project(ax, *sphere.degrees(halfway))
    start, stop = points[steps - 1], points[steps]
    return np.hypot(*(middle - (start + stop) / 2).T) < 0.25 * np.hypot(*(stop - start).T)
