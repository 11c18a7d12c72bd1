"""A field's valid time, and durations."""

import datetime
import re
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xdamp.errors import InputError

#: A simulated report's own time, where ``time`` is that of the slice that it was taken from.
TRACK_TIME = "track_time"

_VALID_NAMES = ("valid_time", "validtime", "time_centered", "time_instant")
_START_NAMES = ("forecast_reference_time", "reference_time", "reftime", "init_time", "init")
_STEP_NAMES = ("step", "forecast_period", "lead_time", "leadtime", "lead", "prediction_timedelta")


def holds_dates(values: Any) -> bool:
    """Whether an array holds datetime64 or cftime dates."""
    if values.dtype.kind == "M":
        return True
    if values.dtype != object or values.size == 0:
        return False
    return hasattr(np.asarray(values).flat[0], "calendar")


def _named(coords: list[xr.DataArray], names: tuple[str, ...]) -> xr.DataArray | None:
    for key in (lambda c: str(c.name).lower(), lambda c: c.attrs.get("standard_name")):
        for name in names:
            for coord in coords:
                if key(coord) == name:
                    return coord
    return None


def _in_utc(dates: xr.DataArray) -> xr.DataArray:
    if getattr(dates.dtype, "tz", None) is None:
        return dates
    utc = pd.DatetimeIndex(dates.variable.to_index()).tz_convert(None)
    return _like(dates, utc.to_numpy())


def _like(coord: xr.DataArray, dates: np.ndarray) -> xr.DataArray:
    variable = xr.Variable(coord.dims, dates.reshape(coord.shape), coord.attrs, coord.encoding)
    labels = {dim: coord[dim].variable for dim in coord.dims if dim in coord.coords and dim != coord.name}
    return xr.DataArray(variable, labels, name=coord.name)


def _decoded(coord: xr.DataArray) -> xr.DataArray | None:
    """Dates from a time coordinate that holds CF's numbers, ISO text, or Python's or pandas' objects."""
    if not coord.size or coord.ndim > 1 or _named([coord], (*_VALID_NAMES, "time", "date")) is None:
        return None
    values = np.asarray(coord.values).ravel()
    try:
        if values.dtype.kind in "fiu":
            if " since " not in str(coord.attrs.get("units")):
                return None
            attrs = {key: coord.attrs[key] for key in ("units", "calendar") if key in coord.attrs}
            dates = xr.decode_cf(xr.Dataset({"t": ("row", values, attrs)}))["t"].values
            return _like(coord, dates) if holds_dates(dates) else None
        if isinstance(values[0], pd.Period):
            return _like(coord, pd.PeriodIndex(values).start_time.to_numpy())
        text = values.astype(str)
        if not re.match(r"\d{4}-\d\d", text[0]):
            return None
        return _like(coord, pd.to_datetime(text, format="ISO8601", utc=True).tz_convert(None).to_numpy())
    except (ValueError, OverflowError):
        return None


def _wrf_times(field: xr.DataArray | xr.Dataset) -> xr.DataArray | None:
    if "Times" not in (field.coords if isinstance(field, xr.DataArray) else field.variables):
        return None
    times = field["Times"]
    if times.dtype.kind not in "SUO" or holds_dates(times):
        return None
    text = np.char.replace(times.values.astype(str).ravel(), "_", "T")
    try:
        return xr.DataArray(text.astype("M8[us]").reshape(times.shape), dims=times.dims, name="Times")
    except ValueError:
        return None


def _lead_time(field: xr.DataArray | xr.Dataset) -> xr.DataArray | None:
    step = _named(list(field.coords.values()), _STEP_NAMES)
    if step is None or step.dtype.kind == "m":
        return step
    unit = str(step.attrs.get("units")).lower()
    if step.dtype.kind not in "iuf" or unit.rstrip("s") not in ("day", "hour", "minute", "second"):
        return None
    return step.copy(data=step.values * pd.Timedelta(1, unit).as_unit("us").to_timedelta64())


def valid_time(field: xr.DataArray | xr.Dataset) -> xr.DataArray | None:
    """The coordinate that says when the field is valid: scalar or N-d, datetime64 in UTC or cftime."""
    dates = [_in_utc(coord) for coord in field.coords.values() if holds_dates(coord)]
    dates = dates or [found for coord in field.coords.values() if (found := _decoded(coord)) is not None]
    for found in (_named(dates, _VALID_NAMES), _wrf_times(field)):
        if found is not None:
            return found
    if not dates:
        return None
    # Beside a forecast's start, a coordinate that is not marked as one is the valid time.
    starts = [c for c in dates if _named([c], _START_NAMES) is not None]
    others = [c for c in dates if _named([c], _START_NAMES) is None]
    time = _named(others, ("time",))
    if time is None:
        time = max(others or starts, key=lambda coord: (coord.name in field.dims, coord.ndim))
    step = _lead_time(field)
    if step is None or (others and (starts or set(step.dims) & set(time.dims))):
        return time
    if others and time.attrs.get("standard_name") == "time" and step.name == "forecast_period":
        return time
    if time.dtype == object:
        # cftime dates add to Python's timedelta only, which xarray would turn back into timedelta64.
        time, step = xr.broadcast(time, step)
        return time.copy(data=time.values + step.values.astype("m8[us]").astype(object)).rename("valid_time")
    return (time + step).rename("valid_time")


def as_timedelta(value: Any, name: str) -> pd.Timedelta:
    """A duration that is not negative, from "3h", "12 hours" or a timedelta. `name` is for messages."""
    duration = pd.NaT
    if isinstance(value, xr.DataArray) and value.ndim == 0:
        value = value.values[()]
    try:
        if isinstance(value, datetime.timedelta | np.timedelta64):
            duration = pd.Timedelta(value)
        elif isinstance(value, str) and re.match(r"\s*P\d*[DWT]", value):
            duration = pd.Timedelta(value.strip())
        # pandas reads a bare number as nanoseconds, and "1M" could be a month or a minute.
        elif isinstance(value, str) and re.search(r"[a-zA-Z:]", value) and not re.search(r"M\b", value):
            text = re.sub(r"(?<![a-z])d\b", "D", value.lower())
            duration = pd.Timedelta(re.sub(r"(?<![a-z])w(eeks?)?\b", "W", text).replace("hrs", "h"))
    except (ValueError, OverflowError):
        pass
    if pd.isna(duration) or duration < pd.Timedelta(0):
        raise InputError(
            f"{name}={value!r} is not a duration. Give a length of time that is not negative, with a fixed "
            'unit, such as "30min", "3h" or "15 days".'
        )
    return duration
