"""The places to observe, as a table with positions in a grid's terms."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xdamp.errors import InputError
from xdamp.grids import Grid, names, sphere
from xdamp.io.tables import columns
from xdamp.io.tables.dates import find_times
from xdamp.io.tables.numbers import as_numbers
from xdamp.times import holds_dates


def position_names(grid: Grid) -> tuple[str, str]:
    return ("lat", "lon") if grid.on_sphere else ("y", "x")


def point_table(points: Any, grid: Grid, name: str) -> pd.DataFrame:
    """A copy with float ``position_names`` columns (NaN if impossible) and any dates as ``time``, in UTC."""
    table = _as_frame(points, name)
    y_name, x_name = position_names(grid)
    true, native = ([columns.find(table.columns, role) for role in pair] for pair in (("lat", "lon"), "yx"))
    if grid.on_sphere and None not in true:
        y, x = (as_numbers(table.pop(key), sides) for key, sides in zip(true, ("NS", "EW"), strict=True))
    elif None not in native:
        y, x = grid.from_native(*(as_numbers(table.pop(key)) for key in native))
    else:
        place = "on the Earth" if grid.on_sphere else "on a plane"
        raise InputError(
            f"{name} has the columns {list(table.columns)}, but a field {place} needs positions named "
            f"{y_name!r} and {x_name!r}. Rename or add them."
        )
    known = sphere.possible(y, x) if grid.on_sphere else np.isfinite(y + x)
    table[y_name], table[x_name] = np.where(known, y, np.nan), np.where(known, x, np.nan)
    times = find_times(table).values
    if times is not None:
        # Any other column of dates could later be taken for the reports' time.
        while (key := columns.find(table.columns, "time")) is not None:
            del table[key]
        table["time"] = times
    return table


def has_times(table: pd.DataFrame) -> bool:
    return "time" in table and holds_dates(table["time"].to_numpy())


def _as_frame(points: Any, name: str) -> pd.DataFrame:
    if isinstance(points, xr.DataArray):
        points = points.coords.to_dataset()
    if isinstance(points, xr.Dataset):
        return _flatten(points)
    if not isinstance(points, pd.DataFrame):
        raise InputError(
            f"{name} is a {type(points).__name__}. Give a DataFrame or a Dataset of positions, such as "
            "xdamp.satellite_tracks returns."
        )
    table = points.copy(deep=False)
    if isinstance(table.index, pd.DatetimeIndex) and table.index.name is None:
        table = table.rename_axis("time")
    levels = [key for key in table.index.names if key is not None and key not in table.columns]
    return (table.reset_index(levels) if levels else table).reset_index(drop=True)


def _flatten(points: xr.Dataset) -> pd.DataFrame:
    """A row for each position, without the variables that have other dimensions too."""
    variables = dict(points.variables)
    for rules in ((names.LATITUDE, names.LONGITUDE), (names.Y, names.X)):
        if pair := names.pick_pair(rules, variables):
            sizes = {**variables[pair[0]].sizes, **variables[pair[1]].sizes}
            labels = {key: rule.names.split()[0] for key, rule in zip(pair, rules, strict=True)}
            break
    else:
        return pd.DataFrame(
            {key: [np.nan if variable.ndim else variable.values[()]] for key, variable in variables.items()}
        )
    flat = {}
    for key, variable in variables.items():
        variable = variable.squeeze([d for d, size in variable.sizes.items() if size == 1 and d not in sizes])
        if set(variable.dims) <= set(sizes) and (variable.ndim or holds_dates(variable)):
            flat[labels.get(key, key)] = variable.set_dims(sizes).values.ravel()
    return pd.DataFrame(flat)
