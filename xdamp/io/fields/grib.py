"""List and open the fields of a GRIB file, writing nothing beside it."""

import math
from collections import defaultdict
from collections.abc import Callable
from functools import lru_cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xdamp.errors import InputError, warn
from xdamp.grids.bounds import keep_bounds
from xdamp.io.fields.lazy import lazy_array
from xdamp.io.fields.scanning import Layout, is_plain, read_layout
from xdamp.io.fields.sizes import check_memory

# Messages that differ in one of these keys cannot share an array. With its type given, dataType can be
# filtered by without cfgrib's demand that it have one value.
_KEYS = ("paramId", "typeOfLevel", "stepType", "dataType:str", "uvRelativeToGrid", "md5GridSection")
_DATA_TYPE = _KEYS.index("dataType:str")
#: The data types of a control forecast and of its perturbed members.
ENSEMBLE = ("cf", "pf")

Kind = tuple[Any, ...]


class _Entry(NamedTuple):
    """What is kept of a message while a file is listed."""

    offset: Any
    member: int | None
    end: float  #: The step in hours.
    period: float  #: The hours that a mean, total or extreme is taken over.


def list_grib(path: Path, join_ensemble: bool = True) -> dict[str, Callable[[], xr.Dataset]]:
    """An opener for each field. Fields that share a name are told apart as in ``t:isobaricInhPa``."""
    import cfgrib

    found: defaultdict[str, defaultdict[Kind, list[_Entry]]] = defaultdict(lambda: defaultdict(list))
    for offset, message in cfgrib.FileStream(str(path), errors="raise").items():
        names = (message.get("cfVarName"), message.get("shortName"), f"param{message.get('paramId')}")
        name = next(name for name in names if name not in (None, "unknown", "undef", "~"))
        kind = tuple(message.get(key) for key in _KEYS)
        found[name][kind].append(_Entry(offset, message.get("number"), *_step_and_period(message)))

    openers: dict[str, Callable[[], xr.Dataset]] = {}
    for name, listed in found.items():
        kinds = _with_controls(listed) if join_ensemble else listed
        for (kind, entries), label in zip(kinds.items(), _labels(name, list(kinds)), strict=True):
            keys = {key: value for key, value in zip(_KEYS, kind, strict=True) if value is not None}
            openers[label] = partial(_open, path, name, keys, entries)
    return openers


def _step_and_period(message: Any) -> tuple[float, float]:
    from cfgrib.cfmessage import from_grib_step

    if message.get("stepType") in (None, "instant"):
        return np.nan, 0.0
    try:
        start, end = (from_grib_step(message, step_key=f"{key}:int") for key in ("startStep", "endStep"))
    except (KeyError, TypeError, ValueError):  # Steps in months or years have no length in hours.
        return np.nan, 0.0
    return end, end - start


def _with_controls(kinds: dict[Kind, list[_Entry]]) -> dict[Kind, list[_Entry]]:
    """A control forecast joins its perturbed members, if it has a number that none of them has."""

    def of_type(kind: Kind, data_type: Any) -> Kind:
        return (*kind[:_DATA_TYPE], data_type, *kind[_DATA_TYPE + 1 :])

    joined = {}
    for kind, entries in kinds.items():
        control, perturbed = (kinds.get(of_type(kind, data_type), []) for data_type in ENSEMBLE)
        ours, theirs = ({entry.member for entry in part} for part in (control, perturbed))
        if kind[_DATA_TYPE] in ENSEMBLE and ours and theirs and not ours & {None, *theirs}:
            kind, entries = of_type(kind, ENSEMBLE), control + perturbed
        joined[kind] = entries
    return joined


def _labels(name: str, kinds: list[Kind]) -> list[str]:
    """Add to the name just the keys that are needed to tell its kinds apart."""
    labels = [name] * len(kinds)
    for key, values in zip(_KEYS, zip(*kinds, strict=True), strict=True):
        if key == "md5GridSection":
            grids = list(dict.fromkeys(values))
            values = tuple(f"grid{grids.index(value) + 1}" for value in values)
        words = ("ensemble" if value == ENSEMBLE else value for value in values)
        longer = [f"{label}:{word}" for label, word in zip(labels, words, strict=True)]
        if len(set(longer)) > len(set(labels)):
            labels = longer
    return labels


def _open(path: Path, name: str, keys: dict[str, Any], entries: list[_Entry]) -> xr.Dataset:
    import cfgrib

    subject, first = f"{name} in '{path.name}'", cfgrib.FileStream(str(path))[entries[0].offset]
    points = first.get("numberOfPoints") or 0
    check_memory(f"{subject} declares {points:,} points, and", 64 * points, "Cut out a region first.")
    options = {
        "indexpath": "",
        "filter_by_keys": keys,
        # Listing has read every message, and cfgrib would only log that it has no positions.
        "errors": "ignore" if first["gridType"] == "unstructured_grid" else "raise",
        "encode_cf": ("parameter", "time", "vertical"),  # Without "geography", the values stay as stored.
        "cache_geo_coords": False,
        "ignore_keys": ["dataType"] if keys.get("dataType:str") == ENSEMBLE else [],
    }
    dataset = xr.open_dataset(path, engine="cfgrib", decode_timedelta=True, backend_kwargs=options)
    (field,) = dataset.data_vars.values()
    if len(entries) > (slices := math.prod(field.shape[:-1])):
        warn(
            f"'{path.name}' has {len(entries)} messages of {name} for {slices} combinations of time, level "
            "and member, and only the first of each is read. Split it with grib_copy to reach the others."
        )
    kind = first["gridType"]
    if "latitude" in field.coords:
        layout = read_layout(first, field["latitude"].values, field["longitude"].values, subject)
        field = _laid_out(field, layout, regular=kind in ("regular_ll", "regular_gg"))
    elif kind == "unstructured_grid":
        field.attrs |= {f"GRIB_{key}": first[key] for key in ("uuidOfHGrid", "numberOfGridUsed")}
    else:
        raise InputError(
            f"{subject} is of grid type {kind!r}, for which ecCodes gives no latitudes and longitudes. "
            "Convert it to another grid first, as with cdo sp2gp for a spectral field."
        )
    _keep_periods(field, entries)
    return field.to_dataset(name=name)


def _laid_out(field: xr.DataArray, layout: Layout, regular: bool) -> xr.DataArray:
    """The field on rows and columns, under the names that cfgrib gives them."""
    lat, lon, order = layout
    dims = ("values",) if lat.ndim == 1 else ("latitude", "longitude") if regular else ("y", "x")
    coords = {name: coord.variable for name, coord in field.coords.items()}
    if dims[0] == "latitude":
        # Scanned westward across Greenwich, ecCodes' longitudes leap by a full turn.
        coords["latitude"] = xr.Variable("latitude", lat[:, 0].copy(), field["latitude"].attrs)
        coords["longitude"] = xr.Variable(
            "longitude", np.unwrap(lon[0], period=360), field["longitude"].attrs
        )
    else:
        coords["latitude"] = xr.Variable(dims, lat, field["latitude"].attrs)
        coords["longitude"] = xr.Variable(dims, lon, field["longitude"].attrs)
    read = partial(_read, field.variable, lat.shape, order)
    data = lazy_array(read, field.shape[:-1] + lat.shape, field.dtype)
    return xr.DataArray(xr.Variable((*field.dims[:-1], *dims), data, field.attrs), coords)


def _read(stored: xr.Variable, shape: tuple[int, ...], order: np.ndarray | None, key: tuple) -> np.ndarray:
    slices, cells = key[: -len(shape)], key[-len(shape) :]
    values = stored[slices].values
    if order is not None:
        return values[..., order[cells]]
    return np.ascontiguousarray(values.reshape(values.shape[:-1] + shape)[(..., *cells)])


def _keep_periods(field: xr.DataArray, entries: list[_Entry]) -> None:
    """Give the valid time of a mean, total or extreme its bounds, as ``attach_grid`` does for NetCDF."""
    periods = {(entry.end, entry.period) for entry in entries}
    hours = dict(periods)
    if "valid_time" not in field.coords or len(hours) < len(periods) or not any(hours.values()):
        return
    end, step = field["valid_time"], field["step"] / np.timedelta64(1, "h")
    ends = np.array(list(hours))
    nearest = np.nanargmin(np.abs(step.values[..., None] - ends), axis=-1)
    length = step.copy(data=np.round(3600 * np.array(list(hours.values()))[nearest]).astype("m8[s]"))
    start = (end.variable - length.variable).transpose(*end.dims)
    keep_bounds(field, "valid_time", np.stack([start.values, end.values], axis=-1))


def check_scanning(field: xr.DataArray) -> None:
    """Warn if xarray read this field from a GRIB file whose order of scanning cfgrib does not follow."""
    position = field.coords.get("latitude")
    source = None if position is None else position.encoding.get("source")
    if position is None or "filter_by_keys" not in position.encoding or not Path(str(source)).is_file():
        return
    if _is_misread(str(source), Path(str(source)).stat().st_mtime_ns):
        warn(
            f"'{source}' is in a scanning mode that cfgrib does not follow, so xarray has put values in the "
            "wrong places. Open it with xdamp.open_field."
        )


@lru_cache(maxsize=8)
def _is_misread(source: str, modified: int) -> bool:
    import cfgrib

    first = cfgrib.FileStream(source)[None]
    # cfgrib turns alternate rows itself wherever it makes rows, which on a Mercator grid it does not.
    return not is_plain(first, alternating=first["gridType"] != "mercator")
