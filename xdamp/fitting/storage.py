"""A `Fit` in a NetCDF file: its numbers as JSON in an attribute, and each map in a group of its own.

Reading builds only the kinds that are listed here, and evaluates nothing.
"""

import datetime
import json
import os
from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xdamp._version import __version__
from xdamp.errors import InputError
from xdamp.fitting.fit import Fit, FittedError, Trial
from xdamp.io.writing import write_whole
from xdamp.priors.ensemble import Ensemble
from xdamp.priors.features import Factor, Feature, Scaled
from xdamp.priors.matern import LapseRate, Matern, Trend
from xdamp.priors.prior import Sum
from xdamp.priors.wind import Wind

FORMAT = 1
#: By the names that files use, which must never change.
_KINDS: dict[str, Any] = {
    "Fit": Fit,
    "FittedError": FittedError,
    "Trial": Trial,
    "Sum": Sum,
    "Matern": Matern,
    "LapseRate": LapseRate,
    "Trend": Trend,
    "Ensemble": Ensemble,
    "Wind": Wind,
    "Feature": Feature,
    "Factor": Factor,
    "Scaled": Scaled,
}
_NAMES = {kind: name for name, kind in _KINDS.items()}
_VALUES = "values_of_map"


def save_fit(fit: Fit, path: Any) -> None:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path is a {type(path).__name__}, and must be the name of a file.")
    maps: list[Any] = []
    attrs = {
        "xdamp_fit_format": FORMAT,
        "xdamp_version": __version__,
        "xdamp_fit": json.dumps(_encoded(fit, maps)),
    }

    def write(draft: Path) -> None:
        xr.Dataset(attrs=attrs | {"comment": repr(fit)}).to_netcdf(draft, engine="netcdf4")
        for number, each in enumerate(maps):
            _storable(each).to_netcdf(draft, "a", group=f"map_{number}", engine="netcdf4")

    write_whole(path, write)


def _encoded(value: Any, maps: list[Any]) -> Any:
    if isinstance(value, xr.DataArray | xr.Dataset | np.ndarray):
        if not any(value is each for each in maps):
            maps.append(value)
        number = next(k for k, each in enumerate(maps) if each is value)
        return {
            "kind": type(value).__name__,
            "map": number,
            "name": _encoded(getattr(value, "name", None), maps),
        }
    if type(value) in _NAMES:
        if isinstance(value, FittedError):
            parts = {"typical": float(value), **vars(value)}
        else:
            names = [each.name for each in fields(value)] if is_dataclass(value) else value._fields
            parts = {name: getattr(value, name) for name in names}
        return {
            "kind": _NAMES[type(value)],
            "fields": {name: _encoded(part, maps) for name, part in parts.items()},
        }
    if isinstance(value, Mapping):
        return {"kind": "dict", "items": [_encoded(item, maps) for item in value.items()]}
    if isinstance(value, tuple | list):
        return [_encoded(each, maps) for each in value]
    if isinstance(value, datetime.timedelta | np.timedelta64):
        return {"kind": "duration", "iso": pd.Timedelta(value).isoformat()}
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return value.item() if isinstance(value, np.generic) else value


def _storable(value: Any) -> xr.Dataset:
    """Without the packing of the file that it came from, or attributes that NetCDF cannot hold."""
    value = xr.DataArray(value) if isinstance(value, np.ndarray) else value
    stored = (value.to_dataset(name=_VALUES) if isinstance(value, xr.DataArray) else value).copy()
    for each in (stored, *stored.variables.values()):
        each.attrs = {
            k: v for k, v in each.attrs.items() if np.asarray(v).dtype.kind in "fiuU" and np.ndim(v) <= 1
        }
        if "grid_mapping" in each.encoding:
            each.attrs["grid_mapping"] = each.encoding["grid_mapping"]
        each.encoding = {}
    return stored


def load_fit(path: Any) -> Fit:
    """Read a fit that `Fit.save` wrote.

    Parameters
    ----------
    path : str or os.PathLike

    Returns
    -------
    Fit
        Pass it as ``prior=``, with the same ``terrain=`` if it was fitted with one.
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path is a {type(path).__name__}, and must be the name of a file.")
    if not (source := Path(path).expanduser()).is_file():
        raise InputError(f"There is no file '{path}'.")
    try:
        with xr.open_dataset(source, engine="netcdf4") as root:
            attrs = root.attrs
    except (OSError, ValueError):
        attrs = {}
    if "xdamp_fit_format" not in attrs:
        raise InputError(f"'{path}' is not a saved fit. Write one with Fit.save, or with `xdamp fit`.")
    if not np.array_equal(attrs["xdamp_fit_format"], FORMAT):
        raise InputError(
            f"'{path}' has format {attrs['xdamp_fit_format']}, and this xdamp reads format {FORMAT}. "
            "Upgrade xdamp."
        )
    try:
        found = _decoded(json.loads(attrs["xdamp_fit"]), source, {})
    except (OSError, ValueError, KeyError, TypeError, RuntimeError) as error:
        raise InputError(f"The fit in '{path}' is damaged ({error!s:.200}). Save it again.") from None
    if not isinstance(found, Fit):
        raise InputError(f"The fit in '{path}' is damaged. Save it again.")
    return found


def _decoded(value: Any, source: Path, maps: dict[int, Any]) -> Any:
    if isinstance(value, list):
        return tuple(_decoded(each, source, maps) for each in value)
    if not isinstance(value, dict):
        return value
    if (kind := value["kind"]) == "dict":
        return dict(_decoded(value["items"], source, maps))
    if kind == "duration":
        return pd.Timedelta(value["iso"])
    if "map" not in value:
        return _KINDS[kind](**{name: _decoded(part, source, maps) for name, part in value["fields"].items()})
    if (number := int(value["map"])) not in maps:
        stored = xr.load_dataset(source, engine="netcdf4", group=f"map_{number}", decode_timedelta=True)
        if kind == "DataArray":
            maps[number] = stored[_VALUES]
            maps[number].name = _decoded(value["name"], source, maps)
        else:
            maps[number] = stored if kind == "Dataset" else stored[_VALUES].values
    return maps[number]
