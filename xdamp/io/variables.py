"""Which column or variable of the observations holds a field's values."""

from collections.abc import Hashable, Iterable
from typing import TypeAlias

import pandas as pd
import xarray as xr

from xdamp import units
from xdamp.errors import InputError
from xdamp.grids import names
from xdamp.io.tables import columns

Source: TypeAlias = pd.DataFrame | xr.Dataset


def choices(source: Source) -> list[Hashable]:
    """Everything that could be asked for as the values."""
    if isinstance(source, pd.DataFrame):
        return list(source.columns)
    bounds = names.bounds_names(source.variables)
    return [
        name
        for name, variable in source.data_vars.variables.items()
        if variable.dtype.kind in "fiub"
        and name not in bounds
        and not names.is_position(name, variable)
        and not names.is_mapping(variable)
    ]


def _origin(source: Source) -> Hashable | None:
    """What `value` was called in the file that read_observations took it from."""
    return source.attrs.get("variable") if "value" in choices(source) else None


def _alike(source: Source, name: Hashable) -> Hashable | None:
    if _origin(source) is not None and columns.named([_origin(source)], name) is not None:
        return "value"
    return columns.named(choices(source), name)


def _synonym(source: Source, name: Hashable) -> Hashable | None:
    if columns.synonyms([_origin(source)], name):
        return "value"
    found = columns.synonyms(choices(source), name)
    return found[0] if len(found) == 1 else None


def _guess(source: Source, field: xr.DataArray) -> Hashable | None:
    """For a field that stands alone, when no name settles it."""
    offered, standard = choices(source), field.attrs.get("standard_name")
    found = []
    if isinstance(standard, str):
        found = [name for name in offered if columns.key(name) == columns.key(standard)]
        if isinstance(source, xr.Dataset):
            found += [name for name in offered if source[name].attrs.get("standard_name") == standard]
    is_temperature = any(units.same(field.attrs.get("units"), unit) for unit in ("K", "degC", "degF"))
    if not found and (is_temperature or columns.synonyms(["t2m", "sst"], field.name)):
        found = [name for name in offered if columns.key(name) in ("temp", "temperature")]
    if not found and (field.name is None or isinstance(source, xr.Dataset)):
        found = columns.measured(offered)
    return found[0] if len(set(found)) == 1 else None


def value_name(source: Source, field: xr.DataArray, sole: bool) -> Hashable:
    """Where the values for `field` are. Unless it is the `sole` field, only its name counts."""
    found: Hashable | None = "value" if sole and _origin(source) is not None else None
    if found is None and field.name is not None:
        found = _alike(source, field.name)
    if found is None and sole:
        found = columns.find(choices(source), "value")
    if found is None:
        found = _synonym(source, field.name)
    if found is None and sole:
        found = _guess(source, field)
    if found is None:
        wanted = [repr(str(field.name))] * (field.name is not None) + ["'value'"] * sole
        raise InputError(
            f"The observations have no column of values named {' or '.join(wanted)}; they have "
            f"{columns.listed(choices(source))}. Rename the right one, or choose it with "
            "read_observations(path, variable)."
        )
    return found


def covered(source: Source, candidates: Iterable[Hashable]) -> list[Hashable]:
    """Those of a Dataset's variables that have values in `source`."""
    candidates = list(candidates)
    found = {name: column for name in candidates if (column := _alike(source, name)) is not None}
    # Variables such as T and t differ only in case, and one column does not observe both.
    found = {name: column for name, column in found.items() if column == name or column not in found}
    others = {name: _synonym(source, name) for name in candidates if name not in found}
    claims = [*found.values(), *others.values()]
    found |= {name: column for name, column in others.items() if column and claims.count(column) == 1}
    if found:
        return [name for name in candidates if name in found]
    if columns.find(choices(source), "value") is None:
        raise InputError(
            f"The observations have {columns.listed(choices(source))}, and none is named like a gridded "
            f"variable of the Dataset ({columns.listed(candidates)}). Rename the column of values, or "
            "select one variable."
        )
    if len(candidates) != 1:
        raise InputError(
            f"The observations' 'value' could belong to any of {columns.listed(candidates)}. Rename it "
            "after its variable, or select that variable of the Dataset."
        )
    return candidates
