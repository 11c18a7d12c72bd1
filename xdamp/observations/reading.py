"""Read a file of observations into one tidy table."""

import os
from collections.abc import Hashable
from numbers import Integral

import numpy as np
import pandas as pd
import xarray as xr

from xdamp.errors import InputError
from xdamp.io import flags
from xdamp.io.flatten import flatten
from xdamp.io.sources import open_source
from xdamp.io.tables import columns
from xdamp.io.tables.dates import find_times
from xdamp.io.tables.delimited import Dialect
from xdamp.io.tables.numbers import as_numbers
from xdamp.io.variables import Source, choices
from xdamp.observations.collect import as_source, degrees
from xdamp.units import is_known

_STANDARD_NAMES = {
    "lat": "latitude",
    "lon": "longitude",
    "y": "projection_y_coordinate",
    "x": "projection_x_coordinate",
}


def read_observations(
    path: str | os.PathLike[str],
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
) -> pd.DataFrame:
    """Read reports from CSV, TSV, Parquet, or NetCDF points, tracks and swaths.

    Parameters
    ----------
    variable
        The column or variable of values. Needed when there are several; the error lists them.
    lat, lon, x, y, time, error
        Names of columns or variables, where the usual names do not find them.
    units
        The values' units, in place of any that the file declares. Nothing is converted here.
    min_quality
        Leave out GHRSST pixels under this ``quality_level``, and values whose CF flag means bad.
        0 keeps them all.
    dayfirst, calendar
        For dates in text: whether 01/02/2020 is in February, and a CF calendar such as ``"360_day"``.
    decimal, encoding
        A text file's decimal mark and encoding, where the file does not settle them.

    Returns
    -------
    DataFrame
        ``lat`` and ``lon`` (or ``y`` and ``x``), ``value``, and ``error`` and ``time`` (UTC) where the
        file has them, then its other columns. ``attrs["units"]`` has the units of value and error.
    """
    _check_arguments(units, min_quality, calendar, (lat or lon) and (x or y))
    source = as_source(open_source(path, Dialect(encoding, decimal, (lat or y, lon or x))))
    given = {"lat": lat, "lon": lon, "y": y, "x": x, "time": time}
    name = _variable(source, variable, [*given.values(), error])
    if isinstance(source, xr.Dataset):
        source = _relabelled(source, given)
        table = flatten(source, name).table
        given = {role: None if role != "time" or "time" in table.columns else time for role in given}
    else:
        table = source

    def column(role: str) -> Hashable | None:
        wanted = given[role]
        return (
            columns.find(table.columns, role)
            if wanted is None
            else columns.require(table.columns, wanted, role)
        )

    places = {} if x or y else {role: column(role) for role in ("lat", "lon")}
    if not places or None in places.values():
        places = {role: column(role) for role in ("y", "x")}
    if None in places.values():
        raise InputError(
            f"'{path}' has no positions for {name!r} among {columns.listed(table.columns)}. "
            "Name them with lat= and lon=, or x= and y=."
        )
    hemispheres = {"lat": "NS", "lon": "EW"}
    tidy = {
        role: degrees(table, found, hemispheres[role]) if role in hemispheres else as_numbers(table[found])
        for role, found in places.items()
    }
    tidy["value"] = flags.unbiased(table, name)
    units = units or columns.units_of(table, name, is_value=True)
    spread = (
        flags.error_column(source, table, name)
        if error is None
        else columns.require(table.columns, error, "error")
    )
    if spread is not None:
        tidy["error"] = flags.errors(table, spread, name, units, units)
    times = find_times(table, given["time"] and column("time"), calendar=calendar, dayfirst=dayfirst)
    if times.values is not None:
        tidy["time"] = times.values
    elif time is not None and len(table):
        raise InputError(f"time={time!r} holds no dates. Write them as 2020-01-31 06:00, or give CF units.")

    taken = [*places.values(), name, spread, *([times.column] if "time" in tidy else [])]
    frame = _joined(tidy, table, taken)
    frame.attrs["column_units"] |= {
        role: found
        for role in ("y", "x")
        if role in places and (found := columns.units_of(table, places[role]))
    }
    origin = table.attrs.get("variable", name) if name == "value" else columns.split(name)[0]
    frame.attrs |= {
        key: item for key, item in (("units", units), ("variable", origin)) if item not in (None, "value")
    }
    low = flags.low_quality(source, table, name, min_quality)
    return frame[~low].reset_index(drop=True) if low.any() else frame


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


def _variable(source: Source, variable: str | None, spoken_for: list[str | None]) -> Hashable:
    offered = choices(source)
    if variable is not None:
        alike = columns.synonyms(offered, variable)
        if columns.named(offered, variable) is None and len(alike) == 1:
            return alike[0]
        if columns.named(offered, variable) is None and columns.named(
            [source.attrs.get("variable")], variable
        ):
            return "value"
        return columns.require(offered, variable, "variable")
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
