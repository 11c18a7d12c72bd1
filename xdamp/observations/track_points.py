"""The places to observe, as a table with positions in a grid's terms."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xdamp.errors import InputError
from xdamp.grids import Grid, names, sphere
from xdamp.times import holds_dates

_TIME_NAMES = "time valid_time track_time datetime timestamp date"


def position_names(grid: Grid) -> tuple[str, str]:
    return ("lat", "lon") if grid.on_sphere else ("y", "x")


def point_table(points: Any, grid: Grid, name: str) -> pd.DataFrame:
    """A copy with float ``position_names`` columns (NaN if impossible) and any dates as ``time``, in UTC."""
    table = _as_frame(points, name)
    y_name, x_name = position_names(grid)
    true = _column(table, names.LATITUDE.names), _column(table, names.LONGITUDE.names)
    native = tuple(
        _column(table, f"{plain.names} {rotated.names}")
        for plain, rotated in ((names.Y, names.ROTATED_LATITUDE), (names.X, names.ROTATED_LONGITUDE))
    )
    if grid.on_sphere and None not in true:
        y, x = (_numbers(table.pop(key), name) for key in true)
    elif None not in native:
        y, x = grid.from_native(*(_numbers(table.pop(key), name) for key in native))
    else:
        place = "on the Earth" if grid.on_sphere else "on a plane"
        raise InputError(
            f"{name} has the columns {list(table.columns)}, but a field {place} needs positions named "
            f"{y_name!r} and {x_name!r}. Rename or add them."
        )
    known = sphere.possible(y, x) if grid.on_sphere else np.isfinite(y + x)
    table[y_name], table[x_name] = np.where(known, y, np.nan), np.where(known, x, np.nan)
    key = _column(table, _TIME_NAMES)
    if key is not None and table[key].dtype.kind not in "iufm":
        table["time"] = _dates(table.pop(key), name)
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
        return pd.DataFrame({key: v.values.ravel() for key, v in variables.items() if not v.ndim}).reindex(
            columns=list(variables)
        )
    columns = {}
    for key, variable in variables.items():
        variable = variable.squeeze([d for d, size in variable.sizes.items() if size == 1 and d not in sizes])
        if set(variable.dims) <= set(sizes) and (variable.ndim or holds_dates(variable)):
            columns[labels.get(key, key)] = variable.set_dims(sizes).values.ravel()
    return pd.DataFrame(columns)


def _column(table: pd.DataFrame, spellings: str) -> Hashable | None:
    found = {str(key).strip().lower(): key for key in table.columns}
    return next((found[spelling] for spelling in spellings.split() if spelling in found), None)


def _numbers(column: pd.Series, name: str) -> np.ndarray:
    try:
        return pd.to_numeric(column).to_numpy(float, na_value=np.nan)
    except (ValueError, TypeError) as error:
        raise InputError(f"Column {column.name!r} of {name} must hold numbers: {error}.") from None


def _dates(column: pd.Series, name: str) -> pd.Series:
    if column.dtype == object and holds_dates(column.to_numpy()):
        return column
    try:
        return pd.to_datetime(column, utc=True, format="ISO8601").dt.tz_localize(None)
    except (ValueError, TypeError):
        raise InputError(
            f"Column {column.name!r} of {name} starts with {column.iloc[0]!r}, and must hold dates such as "
            "'2020-01-01T06:00'. Convert it with pandas.to_datetime."
        ) from None
