"""Read files of observations into one tidy table."""

import os
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from numbers import Integral

import numpy as np
import pandas as pd
import xarray as xr

from xdamp.errors import InputError, ObservationWarning, warn
from xdamp.grids.meshfiles import lacks_positions, wanted_file
from xdamp.io import flags
from xdamp.io.flatten import flatten, flatten_places
from xdamp.io.several import Several, Source, naming, parts_of, stack_tables
from xdamp.io.sources import is_paths, open_source
from xdamp.io.tables import columns
from xdamp.io.tables.dates import find_times
from xdamp.io.tables.delimited import Dialect
from xdamp.io.tables.numbers import as_numbers
from xdamp.io.variables import all_choices, choices, synonym
from xdamp.io.wind import Wind, component, find_wind
from xdamp.observations.forms import as_source
from xdamp.observations.levels import seeming_levels
from xdamp.observations.positions import degrees
from xdamp.observations.sentinels import is_sentinel
from xdamp.units import convert, is_known

Path = str | os.PathLike[str]
_STANDARD_NAMES = {
    "lat": "latitude",
    "lon": "longitude",
    "y": "projection_y_coordinate",
    "x": "projection_x_coordinate",
}


@dataclass(frozen=True)
class _Options:
    """What the caller has said about the columns."""

    variable: str | None
    roles: dict[str, str | None]  #: The names of lat, lon, y, x and time.
    error: str | None
    units: str | None
    min_quality: int
    dayfirst: bool | None
    calendar: str


def read_observations(
    path: Path | Sequence[Path],
    variable: str | None = None,
    *,
    lat: str | None = None,
    lon: str | None = None,
    x: str | None = None,
    y: str | None = None,
    time: str | None = None,
    error: str | None = None,
    units: str | None = None,
    min_quality: int = flags.MIN_QUALITY,
    dayfirst: bool | None = None,
    calendar: str = "standard",
    decimal: str | None = None,
    encoding: str | None = None,
    stations: Path | pd.DataFrame | None = None,
) -> pd.DataFrame:
    """Read reports from one file or several into a table.

    The files may be delimited text, Excel, Parquet, GeoJSON, BUFR, NetCDF or Zarr.

    Parameters
    ----------
    path : str, path or list of these
        A file, a list of files, or a pattern such as ``"synop_*.bufr"``.
    variable : str, optional
        The column or variable of values. It is needed when there are several, and the error lists them.
        A wind component, such as ``"u10"``, is computed from the speed and direction if need be.
    lat, lon, x, y, time, error : str, optional
        Names of columns or variables, where the usual names do not find them.
    units : str, optional
        The values' units, in place of any that the file declares.
    min_quality : int, default 4
        Leave out GHRSST pixels under this ``quality_level``, and reports that their producer flagged as
        bad. 0 keeps them all.
    dayfirst : bool, optional
        Whether a date such as 01/02/2020 is in February.
    calendar : str, default "standard"
        The CF calendar of dates in text, such as ``"360_day"``.
    decimal, encoding : str, optional
        A text file's decimal mark and encoding, where the file does not settle them.
    stations : str, path or pandas.DataFrame, optional
        A list of stations with their positions, for a table that only names them: in a column, or as the
        headers of a column for each station.

    Returns
    -------
    pandas.DataFrame
        ``lat`` and ``lon`` (or ``y`` and ``x``), ``value``, and ``error`` and ``time`` (UTC) where the
        file has them, then its other columns. ``attrs["units"]`` has the units of value and error. These
        are the file's own, or the first file's if there are several.

    Raises
    ------
    InputError
        If a file cannot be read, or does not settle which columns hold the values and the positions.
    """
    _check_arguments(units, min_quality, calendar, (lat or lon) and (x or y))
    dialect = Dialect(encoding, decimal, (lat or y, lon or x))
    if stations is not None:
        stations = _station_list(stations, dialect, {"lat": lat, "lon": lon, "y": y, "x": x})
        lat, lon, y, x = (
            role if name else None for role, name in (("lat", lat), ("lon", lon), ("y", y), ("x", x))
        )
        dialect = Dialect(encoding, decimal, needs_positions=False)
    source = as_source(open_source(path, dialect), variable, stations, (lat, lon, y, x, error))
    roles = {"lat": lat, "lon": lon, "y": y, "x": x, "time": time}
    options = _Options(variable, roles, error, units, min_quality, dayfirst, calendar)
    chosen = _choose(source, variable, [*roles.values(), error])
    if not isinstance(source, Several):
        return _tidy(source, chosen[0], options)
    source.warn_of_unused([choice is not None for choice in chosen], variable)
    frames = []
    for part, file, choice in zip(source.parts, source.files, chosen, strict=True):
        if choice is not None:
            with naming(file):
                frames.append(_tidy(part, choice, options))
    return _stacked(frames)


def survey(source: Source, has_levels: bool) -> pd.DataFrame:
    """The tidy rows that hold a value, for when there is no field to say which variable is wanted.

    ``attrs["variable"]`` is absent if there are several, or none. Every row with any value is then kept.
    """
    roles = dict.fromkeys(("lat", "lon", "y", "x", "time"))
    options = _Options(None, roles, None, None, flags.MIN_QUALITY, None, "standard")
    levels = seeming_levels(source) if has_levels and isinstance(source, pd.DataFrame) else []
    try:
        name = _only_variable(source, [str(level) for level in levels])
    except InputError:
        offered = [each for each in columns.measured(choices(source)) if source[each].dtype.kind in "fiu"]
        if isinstance(source, xr.Dataset) and offered:
            table = _tidy(source, max(offered, key=lambda each: source[each].size), options)
        else:
            places = source if isinstance(source, pd.DataFrame) else flatten_places(source, None, None)
            table = _tidy(places.assign(value=0.0), "value", options)
        table.attrs = {"column_units": table.attrs["column_units"]}
        return table
    table = _tidy(source, name, options)
    table.attrs.setdefault("variable", name)
    if isinstance(source, xr.Dataset) and "standard_name" in source[name].attrs:
        table.attrs["standard_name"] = source[name].attrs["standard_name"]
    value = table["value"].to_numpy()
    return table[np.isfinite(value) & ~is_sentinel(value, table.attrs.get("units"))]


def _station_list(
    stations: Path | pd.DataFrame, dialect: Dialect, roles: dict[str, str | None]
) -> pd.DataFrame:
    """With the columns that the caller named as positions under their usual names."""
    table = as_source(open_source(stations, dialect) if is_paths(stations) else stations)
    if not isinstance(table, pd.DataFrame):
        raise InputError("stations= must be one table, with a row for each station and its position.")
    return table.rename(
        columns={columns.require(table.columns, name, role): role for role, name in roles.items() if name}
    )


def _tidy(source: Source, choice: Hashable | Wind, options: _Options) -> pd.DataFrame:
    name = choice.speed if isinstance(choice, Wind) else choice
    given, table = options.roles, source
    if isinstance(source, xr.Dataset):
        source = _relabelled(source, given)
        table = flatten(source, name).table
        given = {role: None if role in table.columns or role != "time" else given[role] for role in given}

    def column(role: str) -> Hashable | None:
        wanted = given[role]
        return (
            columns.find(table.columns, role)
            if wanted is None
            else columns.require(table.columns, wanted, role)
        )

    places = (
        {} if options.roles["x"] or options.roles["y"] else {role: column(role) for role in ("lat", "lon")}
    )
    if not places or None in places.values():
        places = {role: column(role) for role in ("y", "x")}
    if None in places.values():
        if isinstance(source, xr.Dataset) and (mesh := wanted_file(source[name].variable, source.attrs)):
            raise lacks_positions(repr(name), mesh)
        raise InputError(
            f"The file has no positions for {name!r} among {columns.listed(table.columns)}. "
            "Name them with lat= and lon=, or x= and y=."
        )
    hemispheres = {"lat": "NS", "lon": "EW"}
    tidy = {
        role: degrees(table, found, hemispheres[role]) if role in hemispheres else as_numbers(table[found])
        for role, found in places.items()
    }
    tidy["value"] = flags.unbiased(table, name)
    units = options.units or columns.units_of(table, name, is_value=True)
    origin = table.attrs.get("variable", name) if name == "value" else columns.split(name)[0]
    low = flags.low_quality(source, table, name, options.min_quality)
    if isinstance(choice, Wind):
        speed = np.where(is_sentinel(tidy["value"], units), np.nan, tidy["value"])
        tidy["value"], origin = component(table, choice, speed), options.variable
        low |= flags.low_quality(source, table, choice.direction, options.min_quality)
    spread = (
        flags.error_column(source, table, name)
        if options.error is None
        else columns.require(table.columns, options.error, "error")
    )
    if spread is not None:
        tidy["error"] = flags.errors(table, spread, name, units, units, str(origin))
    times = find_times(
        table, given["time"] and column("time"), calendar=options.calendar, dayfirst=options.dayfirst
    )
    if times.values is not None:
        tidy["time"] = times.values
    elif (time := options.roles["time"]) is not None and len(table):
        raise InputError(f"time={time!r} holds no dates. Write them as 2020-01-31 06:00, or give CF units.")

    taken = [*places.values(), choice, spread, *([times.column] if "time" in tidy else [])]
    frame = _joined(tidy, table, taken)
    frame.attrs["column_units"] |= {
        role: found
        for role in ("y", "x")
        if role in places and (found := columns.units_of(table, places[role]))
    }
    frame.attrs[flags.APPLIED] = True
    frame.attrs |= {
        key: item for key, item in (("units", units), ("variable", origin)) if item not in (None, "value")
    }
    return frame[~low].reset_index(drop=True) if low.any() else frame


def _stacked(frames: list[pd.DataFrame]) -> pd.DataFrame:
    """The tidy tables of several files as one, in the first units that any of them declares."""
    units = next((frame.attrs["units"] for frame in frames if "units" in frame.attrs), None)
    if units is not None and (bare := sum("units" not in frame.attrs for frame in frames)):
        warn(
            f"{bare:,} file(s) declare no units, so they are taken to be in {units!r}, as others are. If "
            "they are not, read them by themselves with units=.",
            ObservationWarning,
        )
    for frame in frames:
        own, quantity = frame.attrs.get("units", units), str(frame.attrs.get("variable"))
        if own != units:
            # Converted, a stand-in for a missing value could no longer be told from a value.
            value = frame["value"].mask(is_sentinel(frame["value"].to_numpy(), own))
            frame["value"] = convert(value, own, units, quantity=quantity)
            if "error" in frame:
                frame["error"] = convert(frame["error"], own, units, difference=True, quantity=quantity)
    stacked = stack_tables(frames)
    stacked.attrs = frames[0].attrs | stacked.attrs | ({} if units is None else {"units": units})
    return stacked


def _check_arguments(units: object, min_quality: object, calendar: object, both_kinds: object) -> None:
    if units is not None and not is_known(units):
        raise InputError(f"units={units!r} is not a known unit. Give one such as 'degC', 'hPa' or 'm s-1'.")
    if not isinstance(min_quality, Integral) or not 0 <= int(min_quality) <= 5:
        raise InputError(f"min_quality={min_quality!r} must be a GHRSST quality level from 0 to 5.")
    known = (
        "standard",
        "gregorian",
        "proleptic_gregorian",
        "julian",
        "noleap",
        "all_leap",
        "360_day",
        "365_day",
        "366_day",
    )
    if calendar not in known:
        raise InputError(f"calendar={calendar!r} must be one of {columns.listed(known)}.")
    if both_kinds:
        raise InputError("Name the positions with lat= and lon=, or with x= and y=, but not both.")


def _choose(
    source: Source | Several, variable: str | None, spoken_for: list[str | None]
) -> list[Hashable | Wind | None]:
    """For each part, where its values are. None if it lacks the variable."""
    if variable is not None:
        chosen = [_named(part, variable) for part in parts_of(source)]
        if all(choice is None for choice in chosen):
            columns.require(all_choices(source), variable, "variable")
        return chosen
    only = [_only_variable(part, spoken_for) for part in parts_of(source)]
    if any(
        _named(part, only[0]) != name and name != "value" != only[0]
        for part, name in zip(parts_of(source), only, strict=True)
    ):
        raise InputError(
            f"The files hold different things. Choose a variable from: {columns.listed(dict.fromkeys(only))}."
        )
    return list(only)


def _named(source: Source, variable: Hashable) -> Hashable | Wind | None:
    if (found := columns.named(choices(source), variable)) is not None:
        return found
    if "value" in choices(source) and columns.named([source.attrs.get("variable")], variable):
        return "value"
    if (found := synonym(source, variable) or find_wind(source, variable, {})) is not None:
        return found
    described = [
        name
        for name in choices(source)
        for key in ("standard_name", "long_name")
        if isinstance(source, xr.Dataset) and columns.named([source[name].attrs.get(key, "")], variable)
    ]
    return described[0] if len(set(described)) == 1 else None


def _only_variable(source: Source, spoken_for: list[str | None]) -> Hashable:
    offered = choices(source)
    if (found := columns.find(offered, "value")) is not None:
        return found
    if flags.GHRSST in offered and "quality_level" in offered:
        return flags.GHRSST
    taken = {columns.key(name) for name in spoken_for if name is not None}
    if isinstance(source, xr.Dataset):
        for item in source.variables.values():
            taken |= set(map(columns.key, str(item.attrs.get("ancillary_variables", "")).split()))
        offered = [name for name in offered if source[name].ndim and flags.is_measurement(source[name].attrs)]
    measured = [name for name in columns.measured(offered) if columns.key(name) not in taken]
    measured = [name for name in measured if source[name].dtype.kind in "fiu"] or measured
    if len(measured) != 1:
        problem = "has several columns that could be the values" if measured else "has no column of values"
        raise InputError(
            f"The file {problem}. Choose a variable from: {columns.listed(measured or offered)}."
        )
    return measured[0]


def _relabelled(ds: xr.Dataset, given: dict[str, str | None]) -> xr.Dataset:
    """With the variables that the caller named as the only ones that look like positions or the time."""
    ds = ds.copy()
    for role, wanted in given.items():
        if wanted is None:
            continue
        found = columns.require(ds.variables, wanted, role)
        ds = ds.drop_vars(
            [n for n in ds.variables if n != found and columns.key(n) in columns.spellings(role)]
        )
        if role == "time" and ds[found].dtype.kind in "MO":
            ds = ds.assign_coords(valid_time=ds[found].variable)
        elif role != "time":
            attrs = ds[found].attrs | {"standard_name": _STANDARD_NAMES[role]}
            ds = ds.drop_vars([found]).assign_coords({role: (ds[found].dims, ds[found].values, attrs)})
    return ds


def _joined(tidy: dict[str, np.ndarray], table: pd.DataFrame, taken: list[Hashable]) -> pd.DataFrame:
    """The tidy columns, then the rest. One that could be mistaken for a tidy column is renamed."""
    rest = {name: name for name in table.columns if name not in taken}
    for name in rest:
        if name in tidy or ("time" in tidy and columns.key(name) == "validtime"):
            rest[name] = f"{name}_original"
    others = {new: table[name].array for name, new in rest.items()}
    frame = pd.DataFrame({key: np.array(values) for key, values in tidy.items()} | others)
    declared = {new: columns.units_of(table, name) for name, new in rest.items()}
    frame.attrs["column_units"] = {name: found for name, found in declared.items() if found}
    return frame
