"""Which column of a table holds what. The conventions are data."""

import re
import unicodedata
from collections.abc import Hashable, Iterable
from functools import lru_cache

import pandas as pd

from xdamp.errors import InputError
from xdamp.grids import names

DATE = "date date_utc obs_date datum fecha | observation_date mess_datum yyyymmdd"
# Spellings are compared as `key` gives them. An earlier tier, before a "|", wins over a later one.
ROLES = {
    "lat": f"lat latitude | {names.LATITUDE.names} lat_deg lat_dd latitude_deg decimal_latitude station_lat "
    "station_latitude latitud breite breitengrad",
    "lon": f"lon longitude | {names.LONGITUDE.names} lon_deg lon_dd longitude_deg decimal_longitude "
    "station_lon station_longitude longitud lange langengrad",
    "y": f"y | {names.Y.names} {names.ROTATED_LATITUDE.names}",
    "x": f"x | {names.X.names} {names.ROTATED_LONGITUDE.names}",
    "time": "valid_time | time | datetime timestamp time_utc datetime_utc obs_time observation_time "
    "report_timestamp iso_time valid juld | unix_time unix_timestamp | epoch epoch_time | mjd dtg zeit "
    f"zeitstempel | {DATE}",
    "value": "value | values obs_value observation_value observation observed obs",
    "error": "error | obs_error observation_error errors err uncertainty standard_error",
}
_ERROR_SUFFIXES = "error err uncertainty standard_error std stddev sd sigma"
# Names that one quantity goes by in models, reanalyses and observing systems.
_QUANTITIES = (
    "sst tos sea_surface_temperature analysed_sst sosstsst sea_surface_subskin_temperature "
    "sea_surface_skin_temperature sea_surface_foundation_temperature",
    "t2m 2t tas t2 tmp2m 2m_temperature temperature_2m air_temperature_2m air_temperature",
    "d2m 2d tdps 2m_dewpoint_temperature dew_point_temperature dewpoint",
    "msl mslp psl slp prmsl mean_sea_level_pressure air_pressure_at_mean_sea_level",
    "sp ps psfc surface_pressure surface_air_pressure",
    "swh hs hm0 vhm0 vavh significant_wave_height sea_surface_wave_significant_height",
    "sss sos sea_surface_salinity",
    "u10 10u uas",
    "v10 10v vas",
    "si10 10si sfcwind wind_speed",
)
_DESCRIPTIVE = re.compile(
    r"(wmo|station|stn|site|buoy|platform|sensor)?(id|no|nr|number|code|index|name)?|unnamed\d*|row|"
    r"(station)?(elev(ation)?|alt(itude)?|height)|depth|level|member|year|month|day|hour|minute|second|"
    r".*(flags?|qc|quality|qualitylevel)"
)
_HEADER = re.compile(r"(.*?\S)\s*[\[(]\s*(.+?)\s*[\])]\s*", re.DOTALL)


@lru_cache(maxsize=4096)
def split(header: Hashable) -> tuple[str, str | None]:
    """The name and the units in a header such as "t2m [degC]"."""
    found = _HEADER.fullmatch(str(header).strip())
    return (found[1], found[2]) if found else (str(header).strip(), None)


@lru_cache(maxsize=4096)
def key(header: Hashable) -> str:
    """A name without its units, letter case, accents, spaces and punctuation."""
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKD", split(header)[0]).casefold())


@lru_cache(maxsize=256)
def _tiers(spellings: str) -> tuple[frozenset[str], ...]:
    return tuple(frozenset(map(key, tier.split())) for tier in spellings.split("|"))


def listed(columns: Iterable[Hashable], most: int = 30) -> str:
    shown = [repr(str(column)[:60]) for column in columns]
    return ", ".join(shown[:most]) + (f" and {len(shown) - most} more" if len(shown) > most else "")


def _one(found: list[Hashable], what: str) -> Hashable | None:
    if len(found) > 1:
        raise InputError(
            f"Several columns could be {what}: {listed(found)}. Drop or rename all but one, or name the "
            "right one in read_observations."
        )
    return found[0] if found else None


def spelled(columns: Iterable[Hashable], tiers: str, what: str) -> Hashable | None:
    """The column with one of these spellings, from the first tier that has any."""
    keys = [(column, key(column)) for column in columns]
    for tier in _tiers(tiers):
        if found := [column for column, name in keys if name in tier]:
            return _one(found, what)
    return None


def find(columns: Iterable[Hashable], role: str) -> Hashable | None:
    """The column that by convention has one of the ``ROLES``."""
    columns = list(columns)
    if role != "time" and columns.count(role) == 1:
        return role
    return spelled(columns, ROLES[role], f"the {role}")


def spellings(role: str) -> frozenset[str]:
    """Every `key` that a column in this role may have."""
    return keys(ROLES[role])


@lru_cache(maxsize=256)
def keys(tiers: str) -> frozenset[str]:
    """The `key` of each of these spellings, whatever its tier."""
    return frozenset().union(*_tiers(tiers))


def named(columns: Iterable[Hashable], name: Hashable) -> Hashable | None:
    """The column with this name, exactly or else in another spelling."""
    columns = list(columns)
    exact = [column for column in columns if column == name or split(column)[0] == name]
    return _one(exact or [column for column in columns if key(column) == key(name) != ""], repr(name))


def require(columns: Iterable[Hashable], name: Hashable, argument: str) -> Hashable:
    columns = list(columns)
    found = named(columns, name) if isinstance(name, Hashable) else None
    if found is None:
        raise InputError(f"{argument}={name!r} names no column. The observations have {listed(columns)}.")
    return found


def synonyms(columns: Iterable[Hashable], name: Hashable) -> list[Hashable]:
    """The columns that hold the quantity `name` under another of its usual names."""
    group = next((tier for quantity in _QUANTITIES if key(name) in (tier := _tiers(quantity)[0])), ())
    return [column for column in columns if key(column) in group]


def error_of(columns: Iterable[Hashable], name: Hashable) -> Hashable | None:
    """The column of standard deviations for the column `name`."""
    columns = [column for column in columns if column != name]
    own = " | ".join(key(name) + suffix for suffix in _ERROR_SUFFIXES.split())
    return spelled(columns, f"{own} | {ROLES['error']}", "the error")


def measured(columns: Iterable[Hashable]) -> list[Hashable]:
    """Without the columns that only say where, when, by whom or how well."""
    columns = list(columns)
    taken = {name for role in ROLES if role != "value" for name in spellings(role)}
    taken |= {key(column) + key(suffix) for column in columns for suffix in _ERROR_SUFFIXES.split()}
    return [c for c in columns if key(c) not in taken and not _DESCRIPTIVE.fullmatch(key(c))]


def units_of(table: pd.DataFrame, column: Hashable, *, is_value: bool = False) -> str | None:
    """A column's declared units. ``attrs["units"]`` is those of the values, or a dict by column."""
    declared = table.attrs.get("units")
    if isinstance(declared, str) and is_value and (column == "value" or "value" not in table.columns):
        return declared
    for by_column in (declared, table.attrs.get("column_units")):
        if isinstance(by_column, dict) and column in by_column:
            return str(by_column[column])
    return split(column)[1]
