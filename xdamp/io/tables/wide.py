"""Tables with a column for each station or for each time, and the lists that say where the stations are."""

import re
from collections.abc import Hashable, Iterable
from datetime import date

import numpy as np
import pandas as pd

from xdamp.errors import InputError, ObservationWarning, warn
from xdamp.io.tables import columns, date_text, dates
from xdamp.io.tables.numbers import as_numbers
from xdamp.units import is_known

_IDENTIFIER = re.compile(r"(wmo|station|stn|site|buoy|gauge|stations)?(id|no|nr|number|code|name)?|icao|wban")


def to_long(table: pd.DataFrame, stations: pd.DataFrame | None = None) -> pd.DataFrame:
    """Give a table a row for each report, with the position of its station.

    Parameters
    ----------
    table
        It has a column for each station and a row for each time; or a row for each station and a column
        for each time; or already a row for each report, with a column that names the station.
    stations
        A row for each station, with its position and the name or number by which `table` knows it.
        It is not needed if `table` has a column for each time and has positions of its own.

    Returns
    -------
    DataFrame
        The columns of `table` that describe a report, ``value`` if it was wide, and the columns of
        `stations`. An empty cell of a wide table gives no row.
    """
    table = _with_index(table)
    if stations is None:
        if not (times := time_headers(table)):
            raise InputError(
                f"The table has no positions, and its columns are {columns.listed(table.columns, 8)}. If "
                "these are stations, pass stations=, a table with each station's name and position."
            )
        return _melted(table, times, "time")
    stations = _with_index(stations)
    _check_placed(stations)
    found = _link(table, stations)
    if found is None:
        raise InputError(
            "No station of the list is named in the table, whose columns are "
            f"{columns.listed(table.columns, 8)}. The list has {columns.listed(stations.columns, 8)}. Give "
            "the stations the same names or numbers in both."
        )
    own, listed = found
    if own is None:
        own, table = listed, _by_station_columns(table, stations, listed)
    elif times := time_headers(table):
        table = _melted(table, times, "time")
    return _placed(table, own, stations, listed)


def names_stations(table: pd.DataFrame, stations: pd.DataFrame) -> bool:
    """Whether a table's header, or one of its columns, names stations of this list."""
    return _link(table, stations) is not None


def _with_index(table: pd.DataFrame) -> pd.DataFrame:
    """With an index of names or dates as a column."""
    if isinstance(table.columns, pd.MultiIndex) or not table.columns.is_unique:
        raise InputError(
            "The table must have one row of column names, with no name twice. Select or rename them."
        )
    index = table.index
    is_count = index.nlevels == 1 and index.name is None and index.dtype.kind in "iu"
    if (is_count and (index.min() < len(index) or not len(index))) or set(index.names) & set(table.columns):
        return table
    if index.nlevels == 1 and index.name is None:
        is_time = isinstance(index, pd.DatetimeIndex | pd.PeriodIndex)
        table = table.rename_axis("time" if is_time and "time" not in table.columns else "Unnamed: index")
    return table.reset_index()


def _check_placed(stations: pd.DataFrame) -> None:
    for roles in (("lat", "lon"), ("y", "x")):
        if all(columns.find(stations.columns, role) is not None for role in roles):
            return
    if "geometry" not in stations.columns:
        raise InputError(
            f"The list of stations needs positions named 'lat' and 'lon' (or 'x' and 'y'), but has "
            f"{columns.listed(stations.columns)}. Rename them."
        )


def _identities(labels: Iterable[object]) -> pd.Index:
    """Names without their letter case or padding, and numbers without the zeros that a spreadsheet drops."""
    text = pd.Index([None if pd.isna(label) else str(label) for label in labels], dtype="string")  # type: ignore[call-overload]
    return text.str.strip().str.casefold().str.replace(r"^0*(\d+?)(\.0+)?$", r"\1", regex=True)


def _header_identities(table: pd.DataFrame, known: pd.Index) -> pd.Index:
    """A station's name may end in brackets, as in "London (City)", and so may a header with units."""
    whole, bare = _identities(table.columns), _identities(columns.split(name)[0] for name in table.columns)
    return whole.where(whole.isin(known), bare)


def _link(table: pd.DataFrame, stations: pd.DataFrame) -> tuple[Hashable | None, Hashable] | None:
    """The table's column that names stations (None for its header), and the list's column that has them."""
    best, most = None, (0.0, False)
    places = {key for role in ("lat", "lon", "y", "x") for key in columns.spellings(role)}
    for listed in stations.columns:
        is_label = _IDENTIFIER.fullmatch(columns.key(listed)) or stations[listed].dtype.kind in "Oiu"
        if columns.key(listed) in places or listed == "geometry" or not is_label:
            continue
        known = _identities(stations[listed].drop_duplicates()).dropna()
        offers = [(None, _header_identities(table, known))]
        for own in table.columns:
            # Whole numbers under another name may be values, which would match by chance.
            is_named = _IDENTIFIER.fullmatch(columns.key(own)) or columns.key(own) == columns.key(listed)
            if is_named or own == table.columns[0]:
                offers.append((own, _identities(table[own].drop_duplicates()).dropna()))
        for own, labels in offers:
            score = (labels.isin(known).sum(), bool(_IDENTIFIER.fullmatch(columns.key(listed))))
            is_time = own is not None and own in _time_columns(table)
            if score[0] and score > most and not is_time:
                best, most = (own, listed), score
    return best


def _time_columns(table: pd.DataFrame) -> set[Hashable]:
    named = {name for name in table.columns if columns.key(name) in columns.spellings("time")}
    return named | set(dates.find_parts(table).values()) | set(dates.dated_columns(table.iloc[:, :1]))


def time_headers(table: pd.DataFrame) -> list[Hashable]:
    """The columns that are named after a date."""

    def is_time(name: Hashable) -> bool:
        if isinstance(name, date | np.datetime64 | pd.Period) or hasattr(name, "calendar"):
            return True
        text = str(name).strip()
        compact = r"(18|19|20|21)\d\d(0[1-9]|1[0-2])(\d\d){0,4}"
        return bool(
            re.fullmatch(f"(?i){date_text.MONTH}|{compact}", text) or re.search(date_text.DATED, text)
        )

    return [name for name in table.columns if is_time(name)]


def _by_station_columns(table: pd.DataFrame, stations: pd.DataFrame, listed: Hashable) -> pd.DataFrame:
    known = _identities(stations[listed]).dropna()
    is_listed = _header_identities(table, known).isin(known)
    others = table.columns[~is_listed]
    times = _time_columns(table[others])
    unknown = [name for name in columns.measured(others) if name not in times and name != table.columns[0]]
    unknown = [name for name in unknown if not re.search(r"(?i)pres|plev|lev|depth", str(name))]
    if unknown:
        warn(
            f"The columns {columns.listed(unknown, 8)} are not in the list of stations, so they are left "
            "out.",
            ObservationWarning,
        )
    if not times and len(others) and str(others[0]).startswith("Unnamed: ") and len(table) > 1:
        table = table.rename(columns={others[0]: "time"})  # nothing else tells the rows apart
    long = _melted(table.drop(columns=unknown), list(table.columns[is_listed]), listed)
    bare = {name: columns.split(name)[0] for name in table.columns[is_listed]}
    plain = {
        name: bare[name] for name, whole in zip(bare, _identities(bare), strict=True) if whole not in known
    }
    return long.assign(**{str(listed): long[listed].replace(plain)}) if plain else long


def _melted(table: pd.DataFrame, wide: list[Hashable], label: Hashable) -> pd.DataFrame:
    """A row for each filled cell of the `wide` columns, with that column's name under `label`."""
    units = {columns.units_of(table, name, is_value=True) for name in wide}
    stated = {unit for unit in units if unit is not None and is_known(unit)}
    if len(stated) > 1:
        raise InputError(
            f"The columns are in different units: {columns.listed(sorted(stated))}. Convert them."
        )
    values = np.column_stack([as_numbers(table[name], may_be_rain=True) for name in wide])
    row, column = np.nonzero(~np.isnan(values))
    long = table.drop(columns=wide).iloc[row].reset_index(drop=True)
    long = long.rename(columns={name: f"{name}_original" for name in (label, "value")})
    long[label], long["value"] = pd.Index(wide)[column], values[row, column]
    declared = {name: columns.units_of(table, name) for name in long.columns if name in table.columns}
    declared |= {"value": stated.pop()} if stated else {}
    long.attrs = {"units": {name: unit for name, unit in declared.items() if unit}}
    return long


def _placed(table: pd.DataFrame, own: Hashable, stations: pd.DataFrame, listed: Hashable) -> pd.DataFrame:
    # What the list says about a station's history is no part of a report.
    history = {*dates.dated_columns(stations), *dates.seeming_times(stations)} - {listed}
    added = [name for name in stations.columns if name not in {*table.columns, *history}]
    known = _identities(stations[listed])
    codes, labels = pd.factorize(table[own], use_na_sentinel=False)
    wanted = _identities(labels)
    stations = stations[added].set_axis(known)[known.isin(wanted.dropna())]
    stations = stations[~stations.reset_index(names="Unnamed: station").astype(str).duplicated().to_numpy()]
    if not stations.index.is_unique:
        twice = stations.index[stations.index.duplicated()].unique()
        raise InputError(
            f"The list of stations has {columns.listed(twice, 8)} more than once. Keep one of each."
        )
    if len(lacking := labels[~wanted.isin(stations.index)]):
        warn(
            f"The stations {columns.listed(lacking, 8)} are not in the list, so their reports have no "
            "position.",
            ObservationWarning,
        )
    described = stations.reindex(wanted).iloc[codes].set_axis(table.index)
    result = pd.concat([table, described], axis=1)
    declared = {name: columns.units_of(part, name) for part in (stations, table) for name in part.columns}
    result.attrs = table.attrs | {"column_units": {name: unit for name, unit in declared.items() if unit}}
    return result
