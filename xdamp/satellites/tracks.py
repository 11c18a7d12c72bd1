"""Ground tracks of satellites."""

import datetime
import math
import os
import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from fnmatch import fnmatchcase
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xdamp.errors import InputError, ObservationWarning, warn
from xdamp.satellites.elements import read_elements
from xdamp.satellites.orbits import FAMILIES, ElementOrbit, Orbit, nominal_orbits, point_below
from xdamp.times import as_timedelta

_STRIDE = math.radians(0.125)  # half a cell at 0.25 degrees
_LONGEST_STEP = 300  # seconds
_FRESH_DAYS = 14
_MOST_ROWS = 100_000_000


def satellite_tracks(
    start: Any,
    duration: Any,
    *,
    tle: str | os.PathLike[str] | None = None,
    satellites: str | int | Iterable[str | int] | None = None,
    step: Any = None,
) -> pd.DataFrame:
    """Compute the points below satellites, from ``start`` (UTC) to ``start + duration``.

    Parameters
    ----------
    start : str or date
        The time of the first point.
    duration : str or timedelta
        Such as ``"6h"``.
    tle : str or path, optional
        The path or the text of two-line elements, or of OMM. With none, a nominal constellation
        that holds at any date.
    satellites : str, int or list of these, optional
        Names, patterns such as ``"NOAA*"``, catalogue numbers, or the families ``"sun-synchronous"``,
        ``"low-inclination"`` and ``"geostationary"``. The default is all.
    step : str or timedelta, optional
        Time between samples. By default each satellite moves about 0.125 degrees at most between
        them: 2 seconds in a low orbit, and up to 5 minutes in a geostationary one.

    Returns
    -------
    pandas.DataFrame
        It has ``satellite``, ``time``, geodetic ``lat``, and ``lon`` from -180 to 180.

    Examples
    --------
    >>> list(xdamp.satellite_tracks("2020-01-01", "1h", step="1min").columns)
    ['satellite', 'time', 'lat', 'lon']
    """
    begin = _start(start)
    span = _positive(duration, "duration")
    orbits = _choose(nominal_orbits() if tle is None else read_elements(tle), satellites, tle is None)
    steps = [_default_step(orbit) if step is None else _positive(step, "step") for orbit in orbits]
    if (rows := sum(span // each + 1 for each in steps)) > _MOST_ROWS:
        raise InputError(
            f"duration={duration!r} gives {rows:,} track points, and the limit is {_MOST_ROWS:,}. "
            "Give a longer step, fewer satellites, or one part of the period at a time."
        )
    tracks, stale, lost = [], {}, []
    for orbit, each in zip(orbits, steps, strict=True):
        times = begin.to_datetime64() + np.arange(span // each + 1) * each.to_timedelta64()
        seconds = (times - np.datetime64(0, "s")) / np.timedelta64(1, "s")
        lat, lon = point_below(orbit.position(seconds))
        track = pd.DataFrame({"satellite": orbit.name, "time": times, "lat": lat, "lon": lon})
        tracks.append(track.dropna())
        if len(tracks[-1]) < len(track):
            lost.append(orbit.name)
        if isinstance(orbit, ElementOrbit) and (age := orbit.nearest_epoch(seconds)[1].max()) > _FRESH_DAYS:
            stale[orbit.name] = age
    result = pd.concat(tracks, ignore_index=True)
    _report(stale, lost, begin, result.empty)
    return result


def _report(stale: dict[str, float], lost: list[str], begin: pd.Timestamp, empty: bool) -> None:
    fix = f"Use elements from near {begin.date()}, or leave out tle= for nominal orbits."
    if empty:
        raise InputError(f"SGP4 finds no orbit for {_listed(lost)}: decayed, or far from the epoch. {fix}")
    if stale:
        warn(
            f"The elements of {_listed(list(stale))} are used up to {max(stale.values()):.0f} days from "
            f"their epoch. Beyond about {_FRESH_DAYS} days the tracks look right but are not where the "
            f"satellites were. {fix}",
            ObservationWarning,
        )
    if lost:
        warn(f"SGP4 failed for {_listed(lost)} at some times, which are left out. {fix}", ObservationWarning)


def _start(start: Any) -> pd.Timestamp:
    value = start.values.ravel()[0] if isinstance(start, xr.DataArray) and start.size == 1 else start
    if hasattr(value, "calendar"):
        value = value.isoformat()
    begin = pd.NaT
    # Year first, since "01/02/2020" has two readings and pandas takes a number for nanoseconds.
    if isinstance(value, datetime.date | np.datetime64) or (
        isinstance(value, str) and re.match(r"\s*\d{4}", value)
    ):
        with suppress(ValueError):
            begin = pd.to_datetime(value, utc=True)
    if not isinstance(begin, pd.Timestamp):
        raise InputError(f"start={start!r} is not a date. Give one, year first, such as '2020-01-01T03'.")
    return begin.tz_localize(None).as_unit("us")


def _positive(value: Any, name: str) -> pd.Timedelta:
    if (span := as_timedelta(value, name)) <= pd.Timedelta(0):
        raise InputError(f"{name}={value!r} must be a positive duration, such as '3h' or '10s'.")
    return span


def _default_step(orbit: Orbit) -> pd.Timedelta:
    seconds = _STRIDE / max(orbit.ground_speed(), _STRIDE / _LONGEST_STEP)
    return pd.Timedelta(seconds=max(1, round(seconds)))


def _choose(orbits: Sequence[Orbit], satellites: Any, nominal: bool) -> list[Orbit]:
    if satellites is None:
        return list(orbits)
    several = isinstance(satellites, Iterable) and not isinstance(satellites, str)
    chosen: dict[str, Orbit] = {}
    for wanted in satellites if several else [satellites]:
        found = {orbit.name: orbit for orbit in orbits if _matches(orbit, wanted)}
        if not found:
            raise InputError(
                f"satellites: nothing matches {wanted!r}. Choose from "
                f"{_listed([o.name for o in orbits], 60)}, or the families {', '.join(FAMILIES)}."
                + " A real satellite needs tle=."
                * nominal
            )
        chosen |= found
    if not chosen:
        raise InputError("satellites is empty. Name at least one, or leave it out for all.")
    return list(chosen.values())


def _matches(orbit: Orbit, wanted: Any) -> bool:
    if isinstance(wanted, Integral) or str(wanted).isdecimal():
        return orbit.number == int(wanted)
    # "EWS-G1 (GOES 13)" answers to the whole, and to either part.
    names = [orbit.name, *re.split(r"[()]", orbit.name), orbit.family or ""]
    return any(fnmatchcase(_plain(name), _plain(str(wanted))) for name in names if name.strip())


def _plain(name: str) -> str:
    return re.sub(r"[^\w*?]|_", "", name.casefold())


def _listed(names: list[str], most: int = 4) -> str:
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")
