"""The values that CF counts as missing but xarray keeps: those out of range, and those never written."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xdamp.errors import warn
from xdamp.io.fields.lazy import lazy_array

_RANGES = ("valid_range", "valid_min", "valid_max")
_PACKING = ("_FillValue", "missing_value", "scale_factor", "add_offset", "_Unsigned")
#: Codes for land, cloud and the like are few. More distinct values than this are data.
_MOST_CODES = 32


def with_gaps(field: xr.DataArray) -> xr.DataArray:
    """The field with NaN wherever its file marks a value as missing (CF 2.5.1). Lazy stays lazy.

    Only a field that is as it was read is changed. Arithmetic drops the encoding that shows this, but keeps
    attributes such as ``valid_range``, which may then be false.
    """
    field = _unpacked(field)
    stored = np.dtype(field.encoding.get("dtype", bool))
    if stored.kind not in "fiu" or field.dtype.kind not in "fiu":
        return field
    rule = _rule(field, stored)
    if rule is None:
        return field
    if field.chunks is None:
        data = lazy_array(partial(_read, rule, field.variable), field.shape, rule.dtype)
    else:
        data = field.data.map_blocks(rule.apply, dtype=rule.dtype)
    field = field.copy(deep=False, data=data)
    field.attrs = {key: value for key, value in field.attrs.items() if key not in _RANGES}
    field.encoding = {key: value for key, value in field.encoding.items() if key not in (*_PACKING, "dtype")}
    return field


def _unpacked(field: xr.DataArray) -> xr.DataArray:
    """Decode what was opened with ``mask_and_scale=False``, so that no fill value passes for data."""
    if not set(_PACKING) & set(field.attrs):
        return field
    raw = xr.Dataset({"field": xr.Variable(field.dims, field.data, field.attrs)})
    found = xr.decode_cf(raw, decode_times=False, decode_timedelta=False, decode_coords=False)["field"]
    field = field.copy(deep=False, data=found.data)
    field.attrs, field.encoding = found.attrs, {**field.encoding, **found.encoding}
    return field


@dataclass(frozen=True)
class _Rule:
    """Limits and a fill value in the decoded units. `slack` allows for the rounding of unpacked values."""

    name: str
    dtype: np.dtype
    low: float
    high: float
    fill: float
    slack: float

    def apply(self, values: np.ndarray) -> np.ndarray:
        values = np.asarray(values)
        # As float64 scalars, so that single-precision values do not round the limits.
        low, high = np.array([self.low, self.high]) + np.array([-self.slack, self.slack])
        first, last = self.fill + np.array([-self.slack, self.slack])
        unwritten = (values >= first) & (values <= last)
        outside = ((values < low) | (values > high)) & ~unwritten
        if self._is_stale(values, outside, unwritten):
            warn(
                f"Most values of {self.name} lie outside its valid range, {self.low:g} to {self.high:g}. The "
                "range seems to be left from other units, and is ignored. Delete or correct the attribute."
            )
            outside = np.False_
        missing, values = outside | unwritten, values.astype(self.dtype, copy=False)
        return np.where(missing, np.nan, values) if missing.any() else values

    @staticmethod
    def _is_stale(values: np.ndarray, outside: np.ndarray, unwritten: np.ndarray) -> bool:
        count = np.count_nonzero(outside)
        if count <= _MOST_CODES or 2 * count <= np.count_nonzero(~np.isnan(values) & ~unwritten):
            return False
        _, repeats = np.unique(values[outside], return_counts=True)
        return bool(np.sort(repeats)[:-_MOST_CODES].sum() > count / 10)


def _read(rule: _Rule, variable: xr.Variable, key: tuple[Any, ...]) -> np.ndarray:
    return rule.apply(variable[key].values)


def _rule(field: xr.DataArray, stored: np.dtype) -> _Rule | None:
    from netCDF4 import default_fillvals

    encoding, attrs = field.encoding, field.attrs
    scale = float(np.squeeze(encoding.get("scale_factor", 1)))
    offset = float(np.squeeze(encoding.get("add_offset", 0)))
    unsigned = stored.kind == "i" and str(encoding.get("_Unsigned")).lower() == "true"

    def decoded(limit: Any) -> float:
        """NaN for a limit that is absent or unusable."""
        limit = np.squeeze(limit)
        if limit.ndim or limit.dtype.kind not in "fiu":
            return np.nan
        if stored.kind == "f":
            # A short integer was left behind by a program that unpacked the values.
            stale = limit.dtype.kind != "f" and limit.dtype.itemsize <= 2
            return np.nan if stale else float(limit.astype(stored)) * scale + offset
        if limit.dtype.kind == "f":  # Not of the packed type, so in the unpacked units, as NOAA writes it.
            return float(limit)
        return (int(limit) % 256**stored.itemsize if unsigned else int(limit)) * scale + offset

    limits = attrs.get("valid_range") if np.size(attrs.get("valid_range", ())) == 2 else None
    limits = [attrs.get("valid_min"), attrs.get("valid_max")] if limits is None else list(limits)
    low, high = (decoded(limit) for limit in limits)
    if scale < 0 and all(np.asarray(limit).dtype.kind != "f" for limit in limits):
        low, high = high, low
    if low > high:
        low = high = np.nan
    # Cells that were never written hold the netCDF library's own fill value, which no attribute declares.
    is_netcdf = not {"chunks", "rasterio_dtype", "filter_by_keys"} & set(encoding)
    declared = encoding.get("_FillValue") is not None
    fill = default_fillvals.get(stored.str[1:]) if is_netcdf and not declared and not unsigned else None
    fill = np.nan if fill is None else float(stored.type(fill)) * scale + offset
    if np.isnan([low, high, fill]).all():
        return None
    dtype = field.dtype if field.dtype.kind == "f" else np.result_type(field.dtype, np.float32)
    return _Rule(repr(field.name), dtype, low, high, fill, 0.0 if stored.kind == "f" else 0.49 * abs(scale))
