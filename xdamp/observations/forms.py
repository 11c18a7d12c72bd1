"""Every form that observations are passed in, as a table or a Dataset."""

from collections.abc import Container, Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xdamp import units
from xdamp.errors import InputError
from xdamp.io import features
from xdamp.io.argo import with_adjusted_values
from xdamp.io.crs import with_lat_lon
from xdamp.io.seadatanet import with_civil_dates
from xdamp.io.several import Several, Source, parts_of
from xdamp.io.sources import from_groups, is_paths, open_source
from xdamp.io.tables import columns
from xdamp.io.tables.wide import to_long


def load(obs: Any) -> Any:
    """The contents of a path or paths, so that several calls of `collect` read them once.

    Anything else is unchanged.
    """
    return open_source(obs) if is_paths(obs) else obs


def as_source(
    obs: Any, variable: Hashable = None, stations: pd.DataFrame | None = None, spoken_for: Container = ()
) -> Source | Several:
    """A Dataset, or a DataFrame with a row for each report and no columns in its index, or several of these.

    `variable` is the column of values, and `spoken_for` has those with other roles, where the caller named
    them. `stations` gives a table its positions.
    """
    if isinstance(obs, xr.DataTree):
        groups = {node.relative_to(obs).strip("."): node.to_dataset(inherit=False) for node in obs.subtree}
        found = from_groups(groups)
        obs = found[0] if len(found) == 1 else Several(tuple(found), ("the tree",) * len(found))
    parts = tuple(_long(_one_source(part), variable, stations, spoken_for) for part in parts_of(obs))
    return Several(parts, obs.files) if isinstance(obs, Several) else parts[0]


def _long(source: Source, variable: Hashable, stations: pd.DataFrame | None, spoken_for: Container) -> Source:
    """With a row for each report, where a table has a column for each station or for each time."""
    if isinstance(source, xr.Dataset):
        if stations is not None:
            raise InputError("stations= gives positions to a table, but this file is not one. Leave it out.")
        return source
    if stations is None:
        dated = _dated_headers(source)
        if len(dated) < 2 or (variable is not None and columns.named(source.columns, variable) is not None):
            return source
        others = [
            name for name in columns.measured(source.columns) if name not in dated and name not in spoken_for
        ]
        if any(source[name].dtype.kind == "f" for name in others):
            return source
    long = to_long(source, stations)
    if variable is not None and "value" not in source.columns and "value" in long.columns:
        long.attrs["variable"] = variable
    return long


def _dated_headers(table: pd.DataFrame) -> set[Hashable]:
    """The columns that are named after a time, which are those that `to_long` would gather."""
    try:
        return set(table.columns) - set(to_long(table.iloc[:0]).columns)
    except InputError:
        return set()


def _one_source(obs: Any) -> Source:
    if isinstance(obs, xr.DataArray):
        obs = obs.to_dataset(name="value" if obs.name is None or obs.name in obs.coords else obs.name)
    if isinstance(obs, xr.Dataset):
        plain = {k: new for k, old in obs.variables.items() if (new := units.without_pint(old)) is not old}
        return with_civil_dates(with_adjusted_values(obs.assign(plain) if plain else obs))
    if isinstance(obs, pd.Series):
        obs = obs.to_frame("value" if obs.name is None else obs.name)
    elif isinstance(obs, Mapping):
        obs = _from_mapping(obs)
    if not isinstance(obs, pd.DataFrame):
        raise InputError(
            f"obs is a {type(obs).__name__}, but must be a DataFrame with lat, lon and value, a DataArray, a "
            "Dataset, or the paths of one or more files. Join several tables with pandas.concat."
        )
    if features.has_geometry(obs):
        obs = features.from_geodataframe(obs)
    return with_lat_lon(_with_index(_without_pint(obs)))


def _from_mapping(obs: Mapping) -> pd.DataFrame:
    if isinstance(obs.get("type"), str) and obs["type"] in ("FeatureCollection", "Feature"):
        return features.from_json(dict(obs))
    split = {name: units.split_quantity(values) for name, values in obs.items()}
    numbers = {name: values for name, (values, _) in split.items()}
    try:
        table = pd.DataFrame(numbers, index=None if any(map(np.ndim, numbers.values())) else [0])
    except ValueError as error:
        raise InputError(f"obs is a dict that does not make a table: {error}.") from None
    table.attrs["column_units"] = {name: unit for name, (_, unit) in split.items() if unit}
    return table


def _without_pint(table: pd.DataFrame) -> pd.DataFrame:
    """pint-pandas keeps a column's units in its dtype."""
    quantities = [name for name, dtype in table.dtypes.items() if dtype.name.startswith("pint[")]
    if not quantities:
        return table
    table, declared = table.copy(deep=False), dict(table.attrs.get("column_units", {}))
    for name in quantities:
        table[name], declared[name] = units.split_quantity(table[name].array.quantity)
    table.attrs["column_units"] = declared
    return table


def _with_index(obs: pd.DataFrame) -> pd.DataFrame:
    levels = [level for level in obs.index.names if level is not None and level not in obs.columns]
    if not levels and not (isinstance(obs.index, pd.DatetimeIndex) and obs.index.name is None):
        return obs
    table = obs.copy(deep=False)
    for level in levels:
        table[level] = obs.index.get_level_values(level)
    if not levels and columns.find(obs.columns, "time") is None:
        table["time"] = obs.index
    return table
