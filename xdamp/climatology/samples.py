"""The slices of a series, or of a ready-made climatology, that a climatological mean is taken over."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from xdamp.climatology.dates import Moment, cycle_indexers, series_samples
from xdamp.errors import InputError
from xdamp.grids import attach_grid, names
from xdamp.io.fields.expver import tidy
from xdamp.io.fields.values import as_plain
from xdamp.times import holds_dates, valid_time

SAMPLE = "__sample"
SPREAD_SUFFIXES = ("_std", "_stddev", "_sd", "_sigma")

_CYCLES = {
    "month": ("month", "months", "month_of_year"),
    "dayofyear": ("dayofyear", "day_of_year", "doy"),
    "hour": ("hour", "hours", "hour_of_day"),
}
#: Samples larger than this are read in pieces even if the caller did not ask for dask.
_MOST_BYTES = 200e6


def seasonal_fields(series: Any) -> dict[Hashable, tuple[xr.DataArray, xr.DataArray | None]]:
    """The variables that change through the year, each with its declared standard deviation if it has one."""
    if isinstance(series, xr.DataArray):
        return {series.name: (as_plain(series), None)}
    if not isinstance(series, xr.Dataset):
        raise InputError(f"The series is a {type(series).__name__}, and must be a DataArray or a Dataset.")
    bounds, fields = names.bounds_names(series.variables), {}
    series = _centred(tidy(series))
    for name, variable in series.data_vars.items():
        if (
            variable.dtype.kind in "fiub"
            and name not in bounds
            and not names.is_position(name, variable.variable)
        ):
            field = as_plain(attach_grid(series, name))
            if _times(field) is not None or _cycles(field):
                fields[name] = field
    if not fields:
        raise _no_time(series)
    spreads = {
        name: next((fields[key] for end in SPREAD_SUFFIXES if (key := f"{name}{end}") in fields), None)
        for name in fields
    }
    declared = {spread.name for spread in spreads.values() if spread is not None}
    return {name: (field, spreads[name]) for name, field in fields.items() if name not in declared}


def take_samples(
    field: xr.DataArray, moment: Moment, years: Any, window: float
) -> tuple[xr.DataArray, list[np.ndarray]]:
    """The slices along ``SAMPLE``, without any time, and the groups of them that differ only by chance."""
    times, groups = _times(field), []
    if times is not None:
        if times.ndim > 1:
            raise InputError(
                f"The valid time varies along {times.dims}, but a series has one time dimension. "
                "Select one step, or stack the dimensions."
            )
        means = "time: mean" in str(field.attrs.get("cell_methods"))
        found = series_samples(times, moment, years, window, means)
        indexers = {times.dims[0]: found.rows}
        # Each day of the window has its own mean, or the seasonal cycle would count as spread.
        groups = [np.flatnonzero(found.offsets == offset) for offset in np.unique(found.offsets)]
        groups = [rows for rows in groups if len(rows) > 1]
        if not groups and len(found.rows) > 1:
            groups = [np.arange(len(found.rows))]
    elif cycles := _cycles(field):
        if years is not None:
            raise InputError(
                f"years={years!r} cannot apply: this is a ready-made climatology on {list(cycles)}, whose "
                "years are already averaged. Leave years out."
            )
        indexers = cycle_indexers(cycles, moment, window)
    else:
        raise _no_time(field)
    samples = _timeless(field.isel(indexers), set(indexers))
    along = max(indexers, key=lambda dim: len(indexers[dim]))
    samples = samples.isel({dim: 0 for dim in indexers if dim != along}).rename({along: SAMPLE})
    if samples.chunks is None:
        large = samples.nbytes > _MOST_BYTES
        samples = samples.chunk({SAMPLE: "auto"}) if large else samples.compute()
    return samples, groups


def _times(field: xr.DataArray) -> xr.DataArray | None:
    times = valid_time(field)
    if times is None or not times.ndim or (times.size == 1 and _cycles(field)):
        return None
    if not times.notnull().any():
        raise InputError(f"The series holds no dates along {times.dims}. Check the selection that made it.")
    return times


def _cycles(field: xr.DataArray) -> dict[str, xr.DataArray]:
    found = {
        role: field[dim]
        for role, spellings in _CYCLES.items()
        for dim in field.dims
        if str(dim).lower() in spellings
    }
    return found if ("month" in found) != ("dayofyear" in found) else {}


def _timeless(field: xr.DataArray, dims: set[Hashable]) -> xr.DataArray:
    """A time left on the mean would put every report outside the window."""
    dropped, fixed = [], {}
    for name, coord in field.coords.items():
        along = dims & set(coord.dims)
        if along and names.is_position(name, coord.variable):  # WRF repeats its positions at every time
            fixed[name] = coord.variable.isel(dict.fromkeys(along, 0))
        elif along or (
            not coord.ndim and (holds_dates(coord) or coord.dtype.kind == "m" or name == "forecast_period")
        ):
            dropped.append(name)
    return field.drop_vars(dropped).assign_coords(fixed)


def _centred(ds: xr.Dataset) -> xr.Dataset:
    """Some models stamp a mean at the end of its period, so that January's is dated 1 February."""
    times = valid_time(ds)
    if times is None or times.ndim != 1 or (name := names.text(times.variable, "bounds")) not in ds.variables:
        return ds
    if ds[name].ndim != 2 or not holds_dates(ds[name]):
        return ds
    first, last = ds[name].transpose(times.dims[0], ...).values.T[[0, -1]]
    if not (times.values == last).all() or (last - first).min() < np.timedelta64(1, "D"):
        return ds
    return ds.assign_coords({times.name: (times.dims, first + (last - first) / 2, times.attrs)})


def _no_time(series: xr.DataArray | xr.Dataset) -> InputError:
    return InputError(
        f"The dimensions are {dict(series.sizes)}, and none holds dates. A climatology needs a time "
        "dimension with decoded dates, or one named 'month' or 'dayofyear' (and perhaps 'hour')."
    )
