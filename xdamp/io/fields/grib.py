"""List and open the fields of a GRIB file, writing nothing beside it."""

import math
from collections import Counter, defaultdict
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import xarray as xr

from xdamp.errors import InputError, warn

# Messages that differ in one of these keys cannot share an array.
_KEYS = ("paramId", "typeOfLevel", "stepType", "dataType", "uvRelativeToGrid", "md5GridSection")
_HORIZONTAL = {"latitude", "longitude", "y", "x", "values"}


def list_grib(path: Path) -> dict[str, Callable[[], xr.Dataset]]:
    """An opener for each field. Fields that share a name are told apart as in ``t:isobaricInhPa``."""
    import cfgrib

    found: defaultdict[str, Counter[tuple[Any, ...]]] = defaultdict(Counter)
    for _, message in cfgrib.FileStream(str(path), errors="raise").items():
        names = (message.get("cfVarName"), message.get("shortName"), f"param{message.get('paramId')}")
        name = next(name for name in names if name not in (None, "unknown", "undef", "~"))
        found[name][tuple(message.get(key) for key in _KEYS)] += 1

    openers: dict[str, Callable[[], xr.Dataset]] = {}
    for name, kinds in found.items():
        for (kind, count), label in zip(kinds.items(), _labels(name, list(kinds)), strict=True):
            keys = {key: value for key, value in zip(_KEYS, kind, strict=True) if value is not None}
            openers[label] = partial(_open, path, name, keys, count)
    return openers


def _labels(name: str, kinds: list[tuple[Any, ...]]) -> list[str]:
    """Add to the name just the keys that are needed to tell its kinds apart."""
    labels = [name] * len(kinds)
    for key, values in zip(_KEYS, zip(*kinds, strict=True), strict=True):
        if key == "md5GridSection":
            grids = list(dict.fromkeys(values))
            values = tuple(f"grid{grids.index(value) + 1}" for value in values)
        longer = [f"{label}:{value}" for label, value in zip(labels, values, strict=True)]
        if len(set(longer)) > len(set(labels)):
            labels = longer
    return labels


def _open(path: Path, name: str, keys: dict[str, Any], messages: int) -> xr.Dataset:
    options = {"indexpath": "", "filter_by_keys": keys, "errors": "raise"}
    dataset = xr.open_dataset(path, engine="cfgrib", decode_timedelta=True, backend_kwargs=options)
    (field,) = dataset.data_vars.values()
    if "latitude" not in dataset.coords:
        raise InputError(
            f"{name} in '{path.name}' is of grid type {field.attrs.get('GRIB_gridType')!r}, which has no "
            "latitudes and longitudes. Convert it to grid points first, as with cdo sp2gp."
        )
    slices = math.prod(size for dim, size in field.sizes.items() if dim not in _HORIZONTAL)
    if messages > slices:
        warn(
            f"'{path.name}' has {messages} messages of {name} for {slices} combinations of time, level and "
            "member, and only the first of each is read. Split the file with grib_copy to reach the others."
        )
    if field.attrs.get("standard_name") == "unknown":
        del field.attrs["standard_name"]
    return dataset.rename({field.name: name})
