"""Latitudes and longitudes for points that declare a coordinate reference system of their own."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from xdamp.errors import InputError
from xdamp.grids.projection import read_projection
from xdamp.io.tables import columns
from xdamp.io.tables.numbers import as_numbers


def as_mapping(crs: Any) -> dict[str, Any]:
    """The attributes of a CF grid mapping, for anything that pyproj takes as a CRS."""
    import pyproj

    try:
        return {"crs_wkt": pyproj.CRS.from_user_input(crs).to_wkt()}
    except (pyproj.exceptions.CRSError, TypeError, ValueError):
        raise InputError(
            f"The reports' CRS, {crs!r:.80}, is not known. Give one such as 'EPSG:32633'."
        ) from None


def to_lat_lon(
    mapping: Mapping[Any, Any], y: np.ndarray, x: np.ndarray, unit: str | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Degrees north and east on WGS 84, from coordinates in `unit` or else in those of the mapping."""
    projection = read_projection("of the reports", mapping, unit)
    return (y, x) if projection is None else projection.to_true(y, x)


def is_geographic(mapping: Mapping[Any, Any]) -> bool:
    """Whether it describes latitudes and longitudes, as opposed to a projection or a rotation of them."""
    if "grid_mapping_name" in mapping:
        return bool(mapping["grid_mapping_name"] == "latitude_longitude")
    try:
        projection = read_projection("of the reports", mapping, None)
    except InputError:  # The latitudes and longitudes beside it do not need it.
        return False
    return projection is None or (projection.crs.is_geographic and not projection.is_rotated)


def with_lat_lon(table: pd.DataFrame) -> pd.DataFrame:
    """With latitudes and longitudes on WGS 84, for a table that has a CRS in ``attrs["crs"]``."""
    if table.attrs.get("crs") is None:
        return table
    mapping = as_mapping(table.attrs["crs"])
    lat, lon, y, x = (columns.find(table.columns, role) for role in ("lat", "lon", "y", "x"))
    if lat is not None and lon is not None:
        if not is_geographic(mapping) or read_projection("of the reports", mapping, None) is None:
            return table
        y, x = lat, lon
    elif y is None or x is None:
        return table
    found = to_lat_lon(
        mapping, as_numbers(table[y], "NS"), as_numbers(table[x], "EW"), columns.units_of(table, x)
    )
    placed = table.assign(**{str(lat or "lat"): found[0], str(lon or "lon"): found[1]})
    del placed.attrs["crs"]  # so that they are not shifted twice
    return placed
