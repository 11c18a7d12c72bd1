"""Recover the grid mapping that ``xr.open_dataset(path)[name]`` leaves behind in the file."""

from collections.abc import Hashable
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from xdamp.caching import recent
from xdamp.grids import names


def recover_mapping(name: str, axes: names.Variables, fields: list[xr.Variable]) -> dict[Any, Any]:
    """Its attributes, if the local file that the axes came from still holds them; otherwise none."""
    # Arithmetic drops a field's encoding, but not that of its coordinates.
    for source in dict.fromkeys(v.encoding.get("source") for v in (*axes.values(), *fields)):
        if not isinstance(source, str):
            continue
        try:
            if not Path(source).is_file():
                continue
            attrs, stored = _read(source, Path(source).stat().st_mtime_ns, name)
        except (OSError, ValueError, KeyError):
            continue
        if all(any(np.isin(axis.values, line).all() for line in stored.values()) for axis in axes.values()):
            return attrs
    return {}


@recent(2e7)
def _read(source: str, modified: int, name: str) -> tuple[dict[Any, Any], dict[Hashable, np.ndarray]]:
    with xr.open_dataset(source, decode_times=False, decode_timedelta=False) as ds:
        mapping = ds.variables[name]
        lines = {
            key: coord.values
            for key, coord in ds.coords.items()
            if coord.ndim == 1 and coord.dtype.kind in "fiu"
        }
        return dict(mapping.attrs) if names.is_mapping(mapping) else {}, lines
