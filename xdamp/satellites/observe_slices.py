"""Which slice of a field each simulated observation is taken from."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xdamp.errors import InputError, ObservationWarning, warn
from xdamp.grids import Grid
from xdamp.times import TRACK_TIME, valid_time


def select_slices(field: xr.DataArray, grid: Grid, table: pd.DataFrame) -> tuple[pd.DataFrame, Any]:
    """Each point's index (-1 for none) along the dimensions that it selects, and its valid time or None."""
    picks = pd.DataFrame(index=table.index)
    for dim in field.dims:
        if dim not in grid.dims and dim in table:
            picks[dim] = _by_label(field[dim], table[dim])
    time = valid_time(field)
    if time is None or not time.ndim or set(time.dims) & set(grid.dims):
        return picks, None
    free = [dim for dim in time.dims if dim not in picks]
    if free and TRACK_TIME not in table:
        return picks, None
    if free:
        if len(free) < time.ndim or sum(size > 1 for size in time.shape) > 1:
            raise InputError(
                f"The field's valid time varies along {time.dims}, so a point's time does not pick one "
                "slice. Select one forecast, or one step, first."
            )
        nearest = _nearest(time.values.ravel(), table[TRACK_TIME].to_numpy())
        for dim in free:
            picks[dim] = np.minimum(nearest, time.sizes[dim] - 1)
    return picks, time.values[tuple(picks[dim].to_numpy() for dim in time.dims)]


def _by_label(labels: xr.DataArray, wanted: pd.Series) -> np.ndarray:
    index = pd.Index(labels.values)
    if not index.is_unique:
        raise InputError(f"The field repeats labels along {labels.name!r}, so where cannot select by them.")
    if {index.dtype.kind, wanted.dtype.kind} <= set("fiu") and "f" in (index.dtype.kind, wanted.dtype.kind):
        found = index.astype(np.float32).get_indexer(wanted.astype(np.float32))  # either may be single
    else:
        found = index.get_indexer(wanted)
    if (found < 0).any():
        warn(
            f"{(found < 0).sum()} points are left out: their {labels.name}, such as "
            f"{wanted[found < 0].iloc[0]}, is not one of the field's.",
            ObservationWarning,
        )
    return found


def _nearest(times: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Midway goes to the earlier time."""
    calendar = getattr(times[0], "calendar", None)
    have, want = _seconds(times, calendar), _seconds(wanted, calendar)
    have, index = np.unique(have, return_index=True)
    have, index = have[np.isfinite(have)], index[np.isfinite(have)]
    found = np.searchsorted((have[1:] + have[:-1]) / 2, want)
    if len(have) > 1 and (far := np.abs(want - have[found]) > np.diff(have).max()).any():
        warn(
            f"{far.sum()} points are more than a time step outside the field's period, {times[index[0]]} to "
            f"{times[index[-1]]}, and are sampled at its nearer end.",
            ObservationWarning,
        )
    return np.where(np.isnan(want), -1, index[found])


def _seconds(dates: np.ndarray, calendar: str | None) -> np.ndarray:
    """Since 1970, with ordinary dates read as the same month, day and hour of a model's calendar."""
    if calendar is None and dates.dtype.kind == "M":
        return (dates - np.datetime64(0, "s")) / np.timedelta64(1, "s")
    import cftime

    if dates.dtype.kind != "M":
        if dates[0].calendar != calendar:
            raise InputError(
                f"The points' times are in the {dates[0].calendar} calendar and the field's in the "
                f"{calendar or 'standard'} one. Use convert_calendar on either."
            )
        return np.asarray(cftime.date2num(dates, "seconds since 1970-01-01", calendar), float)
    seconds, months = np.full(len(dates), np.nan), dates.astype("M8[M]")
    for month in np.unique(months[~np.isnat(months)]):
        first = cftime.datetime(month.item().year, month.item().month, 1, calendar=calendar)
        since = (dates[months == month] - month) / np.timedelta64(1, "s")
        seconds[months == month] = cftime.date2num(first, "seconds since 1970-01-01", calendar) + since
    return seconds
