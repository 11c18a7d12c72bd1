"""The period that each of a field's times stands for, where the field holds means or totals."""

import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xdamp.errors import InputError
from xdamp.grids.bounds import BOUNDS
from xdamp.io.fields.netcdf import open_netcdf
from xdamp.io.tables.dates import as_seconds, calendar_of
from xdamp.times import holds_dates

DAY = 86400.0
SHORTEST_MONTH = 28 * DAY
_STATISTIC = r"mean|average|sum|total|accum|max|min"


class Periods(NamedTuple):
    """For each distinct time, ascending, the seconds at which its period starts and ends."""

    start: np.ndarray
    end: np.ndarray
    is_stated: bool = False  #: The field's bounds gave them.

    def holding(self, seconds: np.ndarray) -> np.ndarray:
        """The index of the period that holds each time, or -1. A period holds its start and not its end."""
        found = np.searchsorted(self.start, seconds, "right") - 1
        return np.where((found >= 0) & (seconds < self.end[found]), found, -1)


def stated_periods(field: xr.DataArray, when: xr.DataArray, stamps: np.ndarray) -> Periods | None:
    """From the time's bounds. `stamps` is the seconds of the distinct times, ascending."""
    found = _bounds(field, when)
    if found is None or _method(field, when) == "point":
        return None
    # The field may have been sliced or sorted since, so bounds are matched by their time.
    known = pd.DataFrame(np.sort(as_seconds(found[1]).reshape(-1, 2)), as_seconds(found[0]).ravel())
    start, end = known[~known.index.duplicated()].reindex(stamps).to_numpy().T
    # Running means, and totals since a forecast's start, overlap. No one of them holds a report.
    if not (end > start).all() or (start[1:] < end[:-1] - 1).any():
        return None
    # Some producers end a period on its last second, or a month at the start of its last day.
    gap = start[1:] - end[:-1]
    closes = gap <= np.where(end - start >= SHORTEST_MONTH - DAY, DAY, 60)[:-1]
    return Periods(start, np.append(np.where(closes, start[1:], end[:-1]), end[-1]), is_stated=True)


def _bounds(field: xr.DataArray, when: xr.DataArray) -> tuple[np.ndarray, np.ndarray] | None:
    """Dates, and the two bounds of each.

    A DataArray cannot hold bounds. They ride in the time's encoding if xdamp took the field from its
    Dataset, and are otherwise looked for in the file that the time was read from.
    """
    labels = np.asarray(field[when.name].values).ravel() if when.name in field.coords else [None]
    if isinstance(labels[0], pd.Period):
        periods = pd.PeriodIndex(labels)
        starts = periods.start_time.to_numpy()
        return starts, np.column_stack([starts, (periods + 1).start_time.to_numpy()])
    found = when.encoding.get(BOUNDS) or _bounds_in_source(when)
    if found is None or not all(map(holds_dates, found)) or found[1].shape != (*found[0].shape, 2):
        return None
    return found if calendar_of(found[0]) == calendar_of(when.values) else None


def _bounds_name(when: xr.DataArray) -> Any:
    return when.attrs.get("bounds", when.encoding.get("bounds"))


def _bounds_in_source(when: xr.DataArray) -> tuple[np.ndarray, np.ndarray] | None:
    name, source = _bounds_name(when), when.encoding.get("source")
    try:
        if name is None or not isinstance(source, str) or not Path(source).is_file():
            return None
        with open_netcdf(Path(source)) as ds:
            return ds[when.name].values, ds[name].transpose(*ds[when.name].dims, ...).values
    except (InputError, OSError, KeyError, ValueError):
        return None


def _method(field: xr.DataArray, when: xr.DataArray) -> str | None:
    """What the field's attributes say was done over time: "point", "sum", or another statistic."""
    names = "|".join(re.escape(str(name)) for name in {"time", when.name, *when.dims})
    if found := re.search(rf"\b(?:{names}): *(?:\w+: *)*(\w+)", str(field.attrs.get("cell_methods"))):
        return found[1].lower()
    described = " ".join(str(field.attrs.get(key, "")) for key in ("long_name", "description")).lower()
    found = re.search(rf"(?:hourly|daily|weekly|monthly|annual|yearly) ({_STATISTIC})", described)
    found = found or re.match(rf"({_STATISTIC}|avg)", str(field.attrs.get("GRIB_stepType")))
    if found:
        return "sum" if found[1] in ("total", "accum") else found[1]
    return "mean" if _bounds_name(when) is not None or "avg_period" in when.attrs else None


def likely_periods(field: xr.DataArray, when: xr.DataArray, stamps: np.ndarray) -> list[Periods]:
    """The periods that a field with no bounds may stand for, the most usual first. None for instants.

    There are several if nothing says whether the times mark the starts of the periods or their ends.
    """
    method = _method(field, when)
    if len(stamps) < 2 or method == "point":
        return []
    step = np.diff(stamps).min()
    has_lost_bounds = _bounds_name(when) is not None
    if step >= SHORTEST_MONTH and (months := _calendar_periods(when, method is not None, has_lost_bounds)):
        return months
    if method is None:
        return []
    starting, ending = Periods(stamps, stamps + step), Periods(stamps - step, stamps)
    if "step" in field.coords and "GRIB_stepType" in field.attrs:
        return [ending]
    into = stamps % min(step, DAY)
    if step == DAY and into.any() and (method != "sum" or (into == DAY / 2).all()):
        return [Periods(stamps - into, stamps - into + DAY)]
    if step != DAY and (into == min(step, DAY) / 2).all():
        return [Periods(stamps - step / 2, stamps + step / 2)]
    if step == DAY and not into.any() and not has_lost_bounds:
        return [starting]
    either = [ending, starting] if method == "sum" else [starting, ending]
    return either if step <= DAY else [*either, Periods(stamps - step / 2, stamps + step / 2)]


def _calendar_periods(when: xr.DataArray, is_statistic: bool, has_lost_bounds: bool) -> list[Periods]:
    """Months, seasons or years. A series of months or years is taken for means even if it does not say so."""
    dates = np.unique(when.values[~pd.isna(when.values)])
    dates = dates.astype("M8[us]").astype(object) if dates.dtype.kind == "M" else dates
    months = np.array([12 * date.year + date.month - 1 for date in dates])
    days = np.array([date.day for date in dates])
    step = int(np.diff(months).min())

    def spanning(first: np.ndarray) -> Periods:
        midnight = dates[0].replace(day=1, hour=0, minute=0, second=0, microsecond=0)
        edges = [midnight.replace(year=m // 12, month=m % 12 + 1) for m in np.append(first, first + step)]
        return Periods(*as_seconds(np.array(edges, when.dtype)).reshape(2, -1))

    is_first, is_middle, is_last = (days == 1).all(), (abs(days - 15.5) < 2).all(), (days >= 28).all()
    if not step or not (is_statistic or step in (1, 12)) or months.min() < 12 + step:
        return []
    if step == 12 and (months % 12 == 6).all() and (days <= 2).all():
        return [spanning(months - 6)]
    if step == 12 and not is_statistic and not (months % 12 == (0 if is_first else 11)).all():
        return []
    if is_first:
        starting, ending, centred = (spanning(months - back) for back in (0, step, step // 2))
        if step == 1 or (step == 12 and months[0] % 12 == 0):
            return [starting, ending] if has_lost_bounds else [starting]
        return [starting, ending] if step % 2 else [centred, starting, ending]
    if is_last:
        return [spanning(months + 1 - step)]
    return [spanning(months - step // 2)] if (is_middle and step % 2) or (is_statistic and step == 1) else []
