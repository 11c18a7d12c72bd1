"""Which column or variable of the observations holds a field's values."""

from collections.abc import Hashable, Iterable

import pandas as pd
import xarray as xr

from xdamp import units
from xdamp.errors import InputError
from xdamp.grids import names
from xdamp.io.ragged import link_names
from xdamp.io.several import Several, Source, parts_of
from xdamp.io.tables import columns
from xdamp.io.wind import find_wind

#: Names that one quantity goes by above or below the surface. `columns.synonyms` has those at the surface.
_QUANTITIES = (
    "t ta air_temperature",
    "thetao votemper temp water_temp water_temperature sea_temperature sea_water_temperature "
    "sea_water_potential_temperature",
    "so psal sal salt salinity vosaline sea_water_salinity sea_water_practical_salinity",
    "u ua uwnd ugrd eastward_wind wind_eastward u_component_of_wind",
    "v va vwnd vgrd northward_wind wind_northward v_component_of_wind",
    "gh zg hgt geopotential_height geopotential",
    "q hus shum specific_humidity",
    "r hur rhum relative_humidity",
    "r2 2r hurs rh2m rh relative_humidity",
    "tp pr precip prcp precipitation rain rainfall",
    "sp station_pressure",
)


def choices(source: Source) -> list[Hashable]:
    """Everything that could be asked for as the values."""
    if isinstance(source, pd.DataFrame):
        return list(source.columns)
    skipped = names.bounds_names(source.variables) | link_names(source)
    return [
        name
        for name, variable in source.data_vars.variables.items()
        if variable.dtype.kind in "fiub"
        and name not in skipped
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


def synonyms(offered: Iterable[Hashable], name: Hashable) -> list[Hashable]:
    """Those that hold the quantity `name` under another of its usual names."""
    offered = list(offered)
    if columns.key(name) == "temp":  # It may be that of the air or of the sea.
        return []
    usual = {
        key
        for group in _QUANTITIES
        if columns.key(name) in columns.keys(group)
        for key in columns.keys(group)
    }
    return columns.synonyms(offered, name) or [other for other in offered if columns.key(other) in usual]


def synonym(source: Source, name: Hashable) -> Hashable | None:
    """The one variable whose name, or else whose standard name, is a usual name for `name`."""
    if synonyms([_origin(source)], name):
        return "value"
    found = synonyms(choices(source), name)
    if not found and isinstance(source, xr.Dataset):
        found = [
            k for k in choices(source) if synonyms([source.variables[k].attrs.get("standard_name")], name)
        ]
    return found[0] if len(found) == 1 else None


def _guess(source: Source, field: xr.DataArray) -> Hashable | None:
    """For a field that stands alone, when no name settles it."""
    offered, standard = choices(source), field.attrs.get("standard_name")
    found = []
    if isinstance(standard, str):
        found = [name for name in offered if columns.key(name) == columns.key(standard)]
        if isinstance(source, xr.Dataset):
            found += [name for name in offered if source[name].attrs.get("standard_name") == standard]
        if not found and (alike := synonym(source, standard)) is not None:
            return alike
    is_temperature = any(units.same(field.attrs.get("units"), unit) for unit in ("K", "degC", "degF"))
    if not found and (is_temperature or columns.synonyms(["t2m", "sst"], field.name)):
        found = [name for name in offered if columns.key(name) in ("temp", "temperature")]
    if not found and columns.key(field.name) in ("t", "temp", "temperature"):
        found = [alike for kind in ("t", "t2m", "thetao") if (alike := synonym(source, kind)) is not None]
    if not found and (field.name is None or isinstance(source, xr.Dataset)):
        found = columns.measured(offered)
    return found[0] if len(set(found)) == 1 else None


def value_name(source: Source | Several, field: xr.DataArray, sole: bool) -> Hashable:
    """The variable to ask `read_observations` for, to get the values for `field`."""
    for part in parts_of(source):
        if (found := value_column(part, field, sole)) is not None:
            return found
        if find_wind(part, field.name, field.attrs) is not None:
            return field.name
    raise no_values(source, field, sole)


def value_column(source: Source, field: xr.DataArray, sole: bool) -> Hashable | None:
    """Where the values for `field` are. Unless it is the `sole` field, only its name counts."""
    found: Hashable | None = "value" if sole and _origin(source) is not None else None
    if found is None and field.name is not None:
        found = _alike(source, field.name)
    if found is None and sole:
        found = columns.find(choices(source), "value")
    if found is None:
        found = synonym(source, field.name)
    if found is None and sole and find_wind(source, field.name, field.attrs) is None:
        found = _guess(source, field)
    return found


def all_choices(source: Source | Several) -> list[Hashable]:
    return list(dict.fromkeys(name for part in parts_of(source) for name in choices(part)))


def no_values(source: Source | Several, field: xr.DataArray, sole: bool) -> InputError:
    wanted = [repr(str(field.name))] * (field.name is not None) + ["'value'"] * sole
    offered, first = all_choices(source), parts_of(source)[0]
    advice = "Rename the right one, or choose it with read_observations(path, variable)."
    places = columns.spellings("lat") | columns.spellings("y")
    if isinstance(first, pd.DataFrame) and not places & set(map(columns.key, offered)):
        advice = (
            "They have no positions either. If each column is a station, give a list of the stations and "
            "their positions, as in read_observations(path, stations='stations.csv')."
        )
    return InputError(
        f"The observations have no column of values named {' or '.join(wanted)}; they have "
        f"{columns.listed(offered)}. {advice}"
    )


def _named(source: Source, candidates: list[Hashable]) -> set[Hashable]:
    found = {name: column for name in candidates if (column := _alike(source, name)) is not None}
    # Variables such as T and t differ only in case, and one column does not observe both.
    found = {name: column for name, column in found.items() if column == name or column not in found}
    others = {name: synonym(source, name) for name in candidates if name not in found}
    claims = [*found.values(), *others.values()]
    found |= {name: column for name, column in others.items() if column and claims.count(column) == 1}
    return {*found, *(name for name in candidates if find_wind(source, name, {}) is not None)}


def covered(source: Source | Several, candidates: Iterable[Hashable]) -> list[Hashable]:
    """Those of a Dataset's variables that have values in `source`."""
    candidates, offered = list(candidates), all_choices(source)
    if found := {name for part in parts_of(source) for name in _named(part, candidates)}:
        return [name for name in candidates if name in found]
    if columns.find(offered, "value") is None:
        raise InputError(
            f"The observations have {columns.listed(offered)}, and none is named like a gridded "
            f"variable of the Dataset ({columns.listed(candidates)}). Rename the column of values, or "
            "select one variable."
        )
    if len(candidates) != 1:
        raise InputError(
            f"The observations' 'value' could belong to any of {columns.listed(candidates)}. Rename it "
            "after its variable, or select that variable of the Dataset."
        )
    return candidates
