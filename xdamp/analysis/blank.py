"""A field of zeros that covers the reports, for those who have no background."""

import math
import re
from collections.abc import Hashable
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xdamp import observations
from xdamp.analysis.covering import horizontal_axes
from xdamp.errors import InputError
from xdamp.grids import sphere
from xdamp.inference import limits
from xdamp.io.several import parts_of, stack_tables
from xdamp.io.tables import columns
from xdamp.io.tables.numbers import as_numbers, is_fill
from xdamp.observations.forms import as_source
from xdamp.observations.levels import as_axis, seeming_levels
from xdamp.observations.reading import survey
from xdamp.times import as_timedelta

_MONTH = re.compile(r"\s*1?\s*(MS|month(ly)?)\s*")
_MOST_TIMES = 100_000


def make_grid(obs: Any, resolution: Any = None, *, step: Any = None, levels: Any = None) -> xr.DataArray:
    """Make a field of zeros that covers the reports, to serve as the background when there is none.

    Analyse it with no prior, and xdamp estimates the field's mean too. A prior of your own needs
    ``covariates={}`` or a ``mean``, or else the analysis returns to zero away from the reports.

    Parameters
    ----------
    obs : DataFrame, DataArray, Dataset, path or list of paths
        The reports, in any form that `assimilate` takes. Latitudes and longitudes give a grid on the Earth,
        which crosses the date line, covers a pole or goes round the globe if they do. Columns ``x`` and
        ``y`` give a plane.
    resolution : str or float, optional
        The size of a cell, such as ``"25 km"`` or ``"0.25 deg"``. A bare number is in km on the Earth, and
        in the coordinates' unit on a plane. The default is about a quarter of the reports' spacing.
    step : str or timedelta, optional
        Add a ``time`` dimension with this step, such as ``"6h"``, ``"1D"`` or ``"1 month"``. Without one,
        the reports of all times serve one map.
    levels : sequence of float or DataArray, optional
        Add these levels. Numbers take the name and the units of the reports' own column of depth, pressure
        or height. A DataArray brings its own name and units.

    Returns
    -------
    xarray.DataArray
        It has the name and the units of the reports' values. If the reports hold several variables it has
        neither: choose one with ``.rename(name)``.

    Examples
    --------
    >>> buoys = pd.DataFrame({"lat": [-2, 3], "lon": [178, -177], "sst": [301.2, 300.4]})
    >>> grid = xdamp.make_grid(buoys, "1 deg")
    >>> grid.name, grid.lon.values.tolist()
    ('sst', [177.0, 178.0, 179.0, 180.0, 181.0, 182.0, 183.0, 184.0])
    """
    if obs is None:
        raise InputError("obs is None. Give a DataFrame, a DataArray, a Dataset or a path.")
    parts = [survey(part, levels is not None) for part in parts_of(as_source(observations.load(obs)))]
    table = stack_tables(parts)
    roles = ("lat", "lon") if "lat" in parts[0] else ("y", "x")
    if any(roles[0] not in part for part in parts):
        raise InputError("Some reports have lat and lon, and others x and y. Give all the same kind.")
    y, x = (table[role].to_numpy(float) for role in roles)
    is_placed = sphere.possible(y, x) if "lat" in roles else np.isfinite(y + x) & ~is_fill(y) & ~is_fill(x)
    if not is_placed.any():
        raise InputError(
            "No report has both a value and a usable position, so there is nothing to cover. Latitudes and "
            "longitudes must be in degrees. Call other positions x and y."
        )
    table = table[is_placed]
    coords: dict[Hashable, xr.Variable] = {} if step is None else {"time": _times(table, step)}
    if levels is not None:
        axis = _levels(table, levels)
        coords[axis.dims[0]] = axis
    slices = math.prod(map(len, coords.values()))
    unit = columns.units_of(table, "x") if "x" in roles else None
    coords |= horizontal_axes(y[is_placed], x[is_placed], resolution, "lat" in roles, unit, slices)
    shape = tuple(map(len, coords.values()))
    limits.require_memory(
        8 * math.prod(shape), f"A grid of shape {shape}", "Give a coarser resolution, or a longer step."
    )
    names = {part.attrs.get("variable") for part in parts}
    name = parts[0].attrs.get("variable") if None not in names else None
    attrs = {key: parts[0].attrs[key] for key in ("units", "standard_name") if key in parts[0].attrs}
    return xr.DataArray(np.zeros(shape), coords, tuple(coords), name, attrs if name else {})


def _times(table: pd.DataFrame, step: Any) -> xr.Variable:
    length = None if _MONTH.fullmatch(str(step)) else as_timedelta(step, "step")
    if "time" not in table or table["time"].isna().all():
        raise InputError(f"step={step!r} needs reports with times. Add a 'time' column, or leave step out.")
    if table["time"].dtype.kind != "M":
        raise InputError("step= needs dates in the standard calendar. Build this grid with xarray instead.")
    first, last = table["time"].min(), table["time"].max()
    if length is None:
        # A monthly field is stamped at the start of its month, and takes that month's reports.
        return xr.Variable("time", pd.date_range(first.normalize().replace(day=1), last, freq="MS"))
    if not length or (last - first) / length > _MOST_TIMES:
        raise InputError(
            f"step={step!r} is too short for reports that run from {first} to {last}. Give a longer step, "
            "or check the reports' times."
        )
    # Steps count from midnight, and each report goes to the nearest.
    origin = first.normalize()
    start, stop = math.ceil((first - origin) / length - 0.5), math.floor((last - origin) / length + 0.5)
    return xr.Variable("time", pd.date_range(origin + start * length, periods=stop - start + 1, freq=length))


def _levels(table: pd.DataFrame, levels: Any) -> xr.Variable:
    values = np.array([np.nan])
    with suppress(TypeError, ValueError):
        values = np.atleast_1d(np.asarray(levels, float))
    is_usable = values.ndim == 1 and values.size and np.isfinite(values).all()
    if not is_usable or len(set(np.sign(np.diff(values)))) > 1 or len(set(values)) < len(values):
        raise InputError(f"levels={levels!r:.80} must be different numbers in order, such as [10, 50, 100].")
    if isinstance(levels, xr.DataArray) and (name := levels.name or next(iter(levels.dims), None)) != "dim_0":
        return xr.Variable((name,), values, levels.attrs)

    # A cast may also give the depth of the sea floor, but that has fewer values than its own levels have.
    named = [name for name in seeming_levels(table, "value") if table[name].dtype.kind in "fiu"]
    for name in sorted(named, key=lambda name: -table[name].nunique()):
        unit, own = columns.units_of(table, name), as_numbers(table[name])
        axis = xr.Variable((columns.split(name)[0],), values, {"units": unit} if unit else {})
        if as_axis(xr.DataArray(axis, name=axis.dims[0])) is None:
            continue
        if (
            values.min() > 1.1 * np.nanmax(own) + 1
            or values.max() < np.nanmin(own) - 0.1 * abs(np.nanmin(own)) - 1
        ):
            raise InputError(
                f"levels={values.tolist()} lie outside the reports' {name!r}, which runs from "
                f"{np.nanmin(own):g} to {np.nanmax(own):g}. Give the levels in that column's units."
            )
        return axis
    raise InputError(
        f"levels= needs a column of depth, pressure or height, but the reports have "
        f"{columns.listed(table.columns)}. Rename the right one, or leave levels out."
    )
