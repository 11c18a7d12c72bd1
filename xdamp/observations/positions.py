"""Where the reports are, in the grid's terms, and whether their two coordinates were exchanged."""

from collections.abc import Callable, Hashable

import numpy as np
import pandas as pd
import xarray as xr

from xdamp import units
from xdamp.errors import InputError, ObservationWarning, warn
from xdamp.grids import Grid, names, sphere
from xdamp.io.tables import columns
from xdamp.io.tables.numbers import as_numbers
from xdamp.observations.reports import Reports

#: Reports that are enough to tell whether their coordinates are swapped.
_SAMPLE = 2000


def positions(
    table: pd.DataFrame, field: xr.DataArray, grid: Grid, usable: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Latitudes and longitudes, or y and x on a plane. It warns if many would be on the grid if exchanged.

    `usable` marks the reports that have no other fault, if an analysis is going to count those it drops.
    """
    lat, lon = (columns.find(table.columns, role) if grid.on_sphere else None for role in ("lat", "lon"))
    place: Callable[..., tuple[np.ndarray, np.ndarray]] = grid.from_native
    if lat is not None and lon is not None:
        y, x, place = degrees(table, lat, "NS"), degrees(table, lon, "EW"), lambda y, x: (y, x)
    else:
        y, x = (_native(table, field, grid, role, rule) for role, rule in (("y", names.Y), ("x", names.X)))

    rows = _some(np.ones(len(y), bool))
    given = place(y[rows], x[rows])
    is_lost = ~_is_on(grid, *given) & np.isfinite(y[rows] + x[rows])
    # When nearly all are simply off the grid, the warning that counts them suggests a swap by itself.
    is_told = usable is not None and (is_lost & usable[rows] & is_possible(*given, grid)).sum() > 0.95 * len(
        rows
    )
    if is_lost.any() and not is_told:
        mended = np.count_nonzero(_is_on(grid, *place(x[rows[is_lost]], y[rows[is_lost]])))
        # Reports from a wider region fall on the grid by chance when exchanged, but only a few of them.
        if mended > 0.6 * is_lost.sum() and mended >= 0.1 * len(rows):
            warn(
                f"The reports' two coordinates seem to be swapped: {mended / len(rows):.0%} of them are off "
                "the grid or impossible, and would be on it with the two exchanged. Exchange the columns.",
                ObservationWarning,
            )
    return place(y, x)


def is_possible(y: np.ndarray, x: np.ndarray, grid: Grid) -> np.ndarray:
    return sphere.possible(y, x) if grid.on_sphere else np.isfinite(y) & np.isfinite(x)


def degrees(table: pd.DataFrame, column: Hashable, hemispheres: str) -> np.ndarray:
    """Degrees north or east, from a column that may declare radians, or degrees south or west."""
    angle, declared = as_numbers(table[column], hemispheres), columns.key(columns.units_of(table, column))
    if declared in ("rad", "radian", "radians"):
        return np.degrees(angle)
    side = declared.removeprefix("degrees").removeprefix("degree").removeprefix("deg")
    return -angle if side in ("w", "west", "s", "south") else angle


def _native(table: pd.DataFrame, field: xr.DataArray, grid: Grid, role: str, rule: names.Rule) -> np.ndarray:
    if (column := columns.find(table.columns, role)) is None:
        wanted = "'lat' and 'lon'" if grid.on_sphere else "'x' and 'y', as the field lies on a plane"
        raise InputError(
            f"The observations need positions named {wanted}, but have {columns.listed(table.columns)}. "
            "Rename them, or name them in read_observations."
        )
    axes = [field[d] for d in grid.dims if d in field.coords and names.strength(rule, d, field[d].variable)]
    target = axes[0].attrs.get("units") if axes else None
    return units.convert(as_numbers(table[column]), columns.units_of(table, column), target)


def _is_on(grid: Grid, y: np.ndarray, x: np.ndarray) -> np.ndarray:
    on = is_possible(y, x, grid)
    on[on] = grid.locate(y[on], x[on], "nearest").inside
    return on


def _some(mask: np.ndarray) -> np.ndarray:
    rows = np.flatnonzero(mask)
    return rows[:: 1 + len(rows) // _SAMPLE]


def warn_if_swapped(reports: Reports, background_at: Callable[[np.ndarray, np.ndarray], np.ndarray]) -> None:
    """Warn if the reports of one slice fit its background far better with their coordinates exchanged.

    ``background_at(y, x)`` samples the background, and gives NaN off the grid and at impossible positions.
    This finds the swaps that leave the reports on the grid; `collect` has warned of the others.
    """
    rows = _some((reports.status == 0) & np.isfinite(reports.value))
    y, x, value = reports.y[rows], reports.x[rows], reports.value[rows]
    given, exchanged = background_at(y, x), background_at(x, y)
    both = np.isfinite(given) & np.isfinite(exchanged)
    if both.sum() < max(10, len(rows) / 2):
        return
    value, given, exchanged = value[both], given[both], exchanged[both]
    before, after = (np.median(np.abs(value - background)) for background in (given, exchanged))
    # A poor background can fit better elsewhere by chance, but it will not explain the reports' pattern.
    if after < 0.4 * before and _scatter(value - exchanged) < 0.6 * min(
        _scatter(value), _scatter(value - given)
    ):
        warn(
            "The reports' two coordinates seem to be swapped: they differ from the background by about "
            f"{before:.3g}, and by {after:.3g} with the two exchanged. Exchange the columns.",
            ObservationWarning,
        )


def _scatter(values: np.ndarray) -> float:
    return float(np.median(np.abs(values - np.median(values))))


def grid_north(field: xr.DataArray, grid: Grid, lat: np.ndarray, lon: np.ndarray) -> np.ndarray | float:
    """Degrees east of north that the field's v points, where its winds follow the axes of its grid."""
    standard = str(field.attrs.get("standard_name"))
    follows_grid = standard.startswith(("x_", "y_", "grid_")) or field.attrs.get("GRIB_uvRelativeToGrid") == 1
    is_from_wrf = "MemoryOrder" in field.attrs
    if not (follows_grid or is_from_wrf) or not grid.on_sphere:
        return 0.0
    if grid.projection is None:
        if any(c.ndim > 1 and names.is_position(n, c.variable) for n, c in field.coords.items()):
            warn(
                f"{field.name!r} follows the axes of its grid, whose projection is not stated, but the "
                "reports' directions are from north. Rotate the field's winds to east and north first.",
                ObservationWarning,
            )
        return 0.0
    y, x = grid.projection.to_native(lat, lon)
    nearby = grid.projection.to_native(lat - np.copysign(1e-3, lat), lon)
    ahead_lat, ahead_lon = grid.projection.to_true(y + np.hypot(nearby[0] - y, nearby[1] - x), x)
    east = ((ahead_lon - lon + 180) % 360 - 180) * np.cos(np.radians(lat))
    return np.degrees(np.arctan2(east, ahead_lat - lat))
