"""BUFR reports from stations, ships, buoys, soundings and aircraft, decoded by ecCodes.

Elements are known by their ecCodes keys, so that one reader serves every template of WMO-No. 306.
"""

from bisect import bisect
from collections import Counter, defaultdict
from collections.abc import Iterator
from itertools import groupby, zip_longest
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from xdamp import units
from xdamp.errors import InputError, ObservationWarning, warn
from xdamp.io.limits import check_count, check_memory

#: An element's value: one number or text, or one for each subset of a compressed message.
Value: TypeAlias = Any
Row: TypeAlias = dict[str, Value]

# Data categories, from BUFR's table A.
_AT_SURFACE, _SOUNDING, _AIRCRAFT, _SATELLITE_WIND, _TABLES = (0, 1, 31), 2, 4, 5, 11
_TIME = ("year", "month", "day", "hour", "minute", "second")


def _by_key(table: dict[str, str]) -> dict[str, str]:
    return {key: column for column, keys in table.items() for key in keys.split()}


_PLACE = _by_key({part: part for part in _TIME} | {"lat": "latitude", "lon": "longitude"})
_NAMES = _by_key(
    {
        "station": "icaoLocationIndicator shipOrMobileLandStationIdentifier aircraftFlightNumber "
        "aircraftRegistrationNumberOrOtherIdentification stationOrSiteName"
    }
)
_STATION = _NAMES | _by_key(
    {
        "block": "blockNumber",
        "number": "stationNumber",
        "elevation": "heightOfStationGroundAboveMeanSeaLevel heightOfStation",
        "barometer": "heightOfBarometerAboveMeanSeaLevel",
    }
)
_SURFACE = _by_key(
    {
        "t2m": "airTemperatureAt2M airTemperature temperature",
        "d2m": "dewpointTemperatureAt2M dewpointTemperature",
        "r2": "relativeHumidity",
        "msl": "pressureReducedToMeanSeaLevel",
        "sp": "nonCoordinatePressure",
        "qnh": "altimeterSettingQnh",
        "si10": "windSpeedAt10M windSpeed",
        "wdir10": "windDirectionAt10M windDirection",
        "sst": "oceanographicWaterTemperature seaSurfaceTemperature",
        "swh": "significantWaveHeight heightOfWaves",
        "tcc": "cloudCoverTotal",
        "vis": "horizontalVisibility prevailingHorizontalVisibility",
        "tp1h": "totalPrecipitationPast1Hour",
        **{f"tp{hours}h": f"totalPrecipitationPast{hours}Hours" for hours in (3, 6, 12, 24)},
    }
)
_ALOFT = _by_key(
    {
        "t": "airTemperature",
        "dpt": "dewpointTemperature",
        "r": "relativeHumidity",
        "ws": "windSpeed",
        "wdir": "windDirection",
        "z": "nonCoordinateGeopotential",
        "gh": "nonCoordinateGeopotentialHeight",
    }
)
_LEVEL = _by_key(
    {
        "level": "pressure",
        "height": "flightLevel height geopotentialHeight",
        "geopotential": "geopotential",
        "north": "latitudeDisplacement",
        "east": "longitudeDisplacement",
    }
)
_RAIN, _PERIOD, _LEVEL_KIND = (
    "totalPrecipitationOrTotalWaterEquivalent",
    "timePeriod",
    "extendedVerticalSoundingSignificance",
)
_WANTED = {*_PLACE, *_STATION, *_SURFACE, *_ALOFT, *_LEVEL, _RAIN, _PERIOD, _LEVEL_KIND}
#: One key can stand for several elements of table B, such as a speed in knots and one in m/s.
_IN_SEVERAL_UNITS = _by_key({"K": "temperature dewpointTemperature", "m s-1": "windSpeed", "s": _PERIOD})
_OTHER_UNITS = _by_key(
    {
        "degC": "012023 012024",
        "km h-1": "011083",
        "knot": "011084",
        "year": "004021",
        "month": "004022",
        "day": "004023 004073",
        "hour": "004024 004074",
        "minute": "004025 004075",
    }
)
_UNITS = _by_key(
    {
        "K": "t2m d2m sst t dpt",
        "Pa": "msl sp qnh",
        "hPa": "level",
        "s": "since_launch",
        "m s-1": "si10 ws",
        "degree": "wdir10 wdir",
        "percent": "r2 r tcc",
        "m": "elevation height gh swh vis",
        "m2 s-2": "z",
        "kg m-2": "tp1h tp3h tp6h tp12h tp24h",
    }
)
#: Bytes of memory for each value while a file is read.
_PER_VALUE = 40


class _Element(NamedTuple):
    place: int  #: Its position among all the elements of the message.
    key: str
    value: Value


def read_bufr(path: Path) -> list[pd.DataFrame]:
    """A table of the surface reports, and one with a row for each level aloft, where there are any."""
    import eccodes

    blocks: dict[bool, list[tuple[int, Row]]] = {True: [], False: []}
    skipped: Counter[str] = Counter()
    total = 0
    with path.open("rb") as file:
        for message in _messages(file):
            try:
                category = eccodes.codes_get(message, "dataCategory")
                if category in (*_AT_SURFACE, _SOUNDING, _AIRCRAFT, _SATELLITE_WIND):
                    rows = _rows(message, category)
                    blocks[category in _AT_SURFACE] += rows
                    total += sum(count for count, _ in rows)
                elif category != _TABLES:
                    skipped[f"hold data of category {category}, which is not read"] += 1
            except eccodes.CodesInternalError:
                skipped["are damaged, or need local tables that ecCodes lacks"] += 1
            check_count(total)
            check_memory(total * len(_SURFACE) * _PER_VALUE)
    reasons = "; ".join(f"{count:,} message(s) {reason}" for reason, count in skipped.items())
    if not total:
        raise InputError(
            "It is BUFR with no surface, sounding or aircraft report that can be read"
            f"{f' ({reasons})' if reasons else ''}. Decode it to a table first, as with pdbufr, or with "
            "NCEPLIBS-bufr if it is PrepBUFR."
        )
    if reasons:
        warn(f"Part of '{path.name}' is left out: {reasons}.", ObservationWarning)
    return [_table(rows, is_at_surface) for is_at_surface, rows in blocks.items() if rows]


def _messages(file: Any) -> Iterator[int]:
    import eccodes

    while True:
        try:
            message = eccodes.codes_bufr_new_from_file(file)
        except eccodes.CodesInternalError as error:
            raise EOFError(f"a BUFR message is incomplete: {error}") from None
        if message is None:
            return
        try:
            yield message
        finally:
            eccodes.codes_release(message)


def _rows(message: int, category: int) -> list[tuple[int, Row]]:
    """Each row of a message, and the number of subsets that it stands for."""
    import eccodes

    eccodes.codes_set(message, "skipExtraKeyAttributes", 1)  # It halves the time.
    eccodes.codes_set(message, "unpack", 1)
    is_compressed = bool(eccodes.codes_get(message, "compressedData"))
    count = eccodes.codes_get(message, "numberOfSubsets")
    rows = []
    for subset in _subsets(message, count, is_compressed):
        if category in _AT_SURFACE:
            rows.append(_surface_row(subset))
        else:
            # A satellite wind goes on to list other estimates of its own height.
            rows += _level_rows(subset, category == _AIRCRAFT)[: 1 if category == _SATELLITE_WIND else None]
    return [(count if is_compressed else 1, row) for row in rows if "lat" in row]


def _subsets(message: int, count: int, is_compressed: bool) -> list[list[_Element]]:
    """The wanted elements in their order. The subsets of a compressed message share one list."""
    import eccodes

    found = []
    for key in _WANTED:
        if eccodes.codes_is_defined(message, key):
            places = eccodes.codes_get_long_array(message, f"{key}->index").tolist()
            values = _values(message, key, len(places), is_compressed)
            found += [_Element(place, key, value) for place, value in zip(places, values, strict=True)]
    found.sort(key=lambda element: element.place)
    if is_compressed or count == 1 or not found:
        return [found]
    starts = [element.place for element in found if element.key == found[0].key]
    if len(starts) != count:
        starts = _subset_starts(message)
    return [list(group) for _, group in groupby(found, lambda element: bisect(starts, element.place))]


def _subset_starts(message: int) -> list[int]:
    """Going through every key is slow, so this is for templates whose first element comes again."""
    import eccodes

    starts, previous = [], ""
    keys = eccodes.codes_bufr_keys_iterator_new(message)
    try:
        while eccodes.codes_bufr_keys_iterator_next(keys):
            key = eccodes.codes_bufr_keys_iterator_get_name(keys)
            if previous == "subsetNumber":
                starts.append(eccodes.codes_get_long(message, f"{key}->index"))
            previous = key
    finally:
        eccodes.codes_bufr_keys_iterator_delete(keys)
    return starts


def _values(message: int, key: str, count: int, is_compressed: bool) -> list[Value]:
    """The value of each of the `count` elements that have this key, in SI units."""
    import eccodes

    ranked = [f"#{rank + 1}#{key}" for rank in range(count)] if is_compressed or key in _NAMES else []
    if key in _NAMES:
        texts = (eccodes.codes_get_string_array(message, each) for each in ranked)
        return [np.array([name.strip() or None for name in text], object).squeeze()[()] for text in texts]
    if is_compressed:
        values = [_numbers(eccodes.codes_get_double_array(message, each)).squeeze()[()] for each in ranked]
    else:
        values = _numbers(eccodes.codes_get_double_array(message, key)).tolist()
    if key in _IN_SEVERAL_UNITS:
        for n, code in enumerate(eccodes.codes_get_string_array(message, f"{key}->code")):
            if code in _OTHER_UNITS:
                values[n] = units.convert(values[n], _OTHER_UNITS[code], _IN_SEVERAL_UNITS[key])
    return values


def _numbers(values: np.ndarray) -> np.ndarray:
    """NaN for ecCodes' missing value. BUFR holds decimals, which rounding restores."""
    return np.where(values < -1e99, np.nan, values).round(9)


def _either(first: Value, second: Value) -> Value:
    return np.where(np.isnan(first), second, first)


def _surface_row(subset: list[_Element]) -> Row:
    """An element's first appearance is the report. Later ones are extremes, trends and other sensors."""
    row: Row = {}
    period, previous = np.nan, ""
    for _, key, value in subset:
        column = _PLACE.get(key) or _STATION.get(key) or _SURFACE.get(key)
        if key == _PERIOD:
            period = value
        elif key == _RAIN:
            for hours in (1, 3, 6, 12, 24):
                total = np.where(np.abs(period) == 3600 * hours, value, np.nan)
                row[f"tp{hours}h"] = _either(row.get(f"tp{hours}h", np.nan), total)
        elif column is not None and column not in row:
            row[column] = value
        elif column is not None and (key == previous == "windSpeed" or column.startswith("tp")):
            row[column] = _either(row[column], value)  # METAR has a speed in each of three units.
        previous = key
    return row


def _level_rows(subset: list[_Element], is_aircraft: bool) -> list[Row]:
    """A new level begins where an element comes again. It keeps the last place and time stated."""
    rows: list[Row] = []
    shared: Row = {}
    row: Row = {}
    for (_, key, value), following in zip_longest(subset, subset[1:]):
        column = _PLACE.get(key) or _LEVEL.get(key) or _ALOFT.get(key)
        if key == _PERIOD and following is not None and following.key == _LEVEL_KIND:
            column = "since_launch"
            if "since_launch" not in row:
                row.pop("height", None)  # that of the launch
        if key in _STATION:
            shared.setdefault(_STATION[key], value)
        if column is None:
            continue
        if column in row and not row.keys().isdisjoint(_ALOFT.values()):
            rows.append(shared | row)
            shared |= {name: row[name] for name in _PLACE.values() if name in row}
            row = {}
        row[column] = value
    if not row.keys().isdisjoint(_ALOFT.values()):
        rows.append(shared | row)
    if is_aircraft:
        for row in rows:
            row["level"] = _either(row.get("level", np.nan), _standard_pressure(row.get("height", np.nan)))
    return rows


def _standard_pressure(altitude: Value) -> Value:
    """Pascals at an aircraft's pressure altitude in metres, in the ICAO standard atmosphere."""
    troposphere = 101325 * (1 - 0.0065 * np.minimum(altitude, 11000) / 288.15) ** 5.25588
    return troposphere * np.exp(-np.maximum(altitude - 11000, 0) / 6341.62)


def _table(rows: list[tuple[int, Row]], is_at_surface: bool) -> pd.DataFrame:
    size = sum(count for count, _ in rows)
    found: dict[str, np.ndarray] = defaultdict(lambda: np.full(size, np.nan))
    found["station"] = np.full(size, None, object)
    start = 0
    for count, row in rows:
        for column, value in row.items():
            found[column][start : start + count] = value
        start += count

    found["level"] /= 100
    found["height"] = _either(found["height"], found["geopotential"] / units.GRAVITY)
    found["z"] = _either(found["z"], found["gh"] * units.GRAVITY)
    found["gh"] = _either(found["gh"], found["z"] / units.GRAVITY)
    for speed, direction in (("si10", "wdir10"), ("ws", "wdir")):
        # North is 360. A direction of 0 means calm, or else that the wind was variable.
        found[direction][(found[direction] == 0) & (found[speed] > 0)] = np.nan
    rain = [column for column in _SURFACE.values() if column.startswith("tp")]
    for column in rain:
        found[column] = np.maximum(found[column], 0)  # -0.1 is a trace
    table = pd.DataFrame(
        {
            "wmo_id": pd.array(1000 * found["block"] + found["number"], "Int64"),
            "station": found["station"],
            "time": _times(found),
            # A sounding stays at its launch, so that its levels are known as one profile.
            "lat": found["lat"],
            "lon": found["lon"],
            "lat_aloft": found["lat"] + found["north"],
            "lon_aloft": found["lon"] + found["east"],
            "since_launch": found["since_launch"],
            "elevation": _either(found["elevation"], found["barometer"]),
        }
        | {column: found[column] for column in ("level", "height", *_SURFACE.values(), *_ALOFT.values())}
    )
    if not is_at_surface:  # Templates have room for levels that were not reported.
        table = table.dropna(how="all", subset=list(_ALOFT.values())).reset_index(drop=True)
    table = table[[column for column in table if column in ("lat", "lon") or table[column].notna().any()]]
    table.attrs["units"] = {column: _UNITS[column] for column in table if column in _UNITS}
    return table


def _times(found: dict[str, np.ndarray]) -> pd.Series:
    day = pd.to_datetime(pd.DataFrame({part: found[part] for part in _TIME[:3]}), errors="coerce")
    seconds = 3600 * found["hour"] + np.nan_to_num(60 * found["minute"])
    seconds += np.nan_to_num(found["second"])
    return day + pd.to_timedelta(seconds, unit="s")
