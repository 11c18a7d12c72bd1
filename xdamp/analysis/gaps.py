"""Fill a field's gaps: its known cells are the reports, and their mean is the background."""

import os
import warnings
from collections.abc import Hashable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xdamp.analysis.assimilate import analyse
from xdamp.analysis.fit import fit
from xdamp.analysis.quantities import is_direction
from xdamp.analysis.subjects import Settings, fields_of, setting_for
from xdamp.errors import InputError, ObservationWarning, warn
from xdamp.grids import find_grid
from xdamp.io.fields import open_field, tidy
from xdamp.pairing import choose, match_batches, match_cells, narrow
from xdamp.priors.matern import Matern
from xdamp.priors.prior import Prior, added, whole
from xdamp.times import valid_time

_DOUBTS = r"Most reports |.* (look like gross errors|stand far apart from the others)"


class Gaps(NamedTuple):
    """A field, as a problem of analysis."""

    field: xr.DataArray
    known: xr.DataArray  #: The cells that have a value and lie in the mask. They are in memory.
    background: xr.DataArray  #: NaN outside the mask, and lazy if the field is.
    missing: int  #: The count of cells to fill.

    def filled(self, analysis: xr.DataArray) -> xr.DataArray:
        """The field's own values, and those of the analysis where it has none."""
        self._warn_if_unreached(analysis)
        own = self.field.variable
        return analysis.copy(deep=False, data=own.where(np.isfinite(own), analysis.variable).data)

    def _warn_if_unreached(self, analysis: xr.DataArray) -> None:
        """Nothing but the mean can be said of a slice with no value, unless the prior joins it to others."""
        dims = find_grid(self.field).dims
        is_empty = self.known.isnull().all(dims)
        if is_empty.any() and "timescale=" not in analysis.attrs["xdamp_prior"]:
            warn(
                f"{int(is_empty.sum()):,} of {is_empty.size:,} slices of {self.field.name!r} have no value, "
                "and the prior does not join the times. Each gets the mean of the other times, or stays NaN "
                "if there are none. To fill them from their neighbours, give the prior a timescale."
            )


def find_gaps(field: xr.DataArray, mask: Any) -> Gaps:
    """`mask` is where values belong: a field, an array or a path, or None for everywhere."""
    grid, when = find_grid(field), valid_time(field)
    if field.dtype.kind != "f":
        field = field.astype(float)
    loaded = field.compute()
    belongs = xr.Variable((), True) if mask is None else _as_mask(mask, loaded)
    belongs = belongs.set_dims(dict(field.sizes)).transpose(*field.dims)
    known = loaded.copy(data=np.where(belongs.values & np.isfinite(loaded.values), loaded.values, np.nan))
    known.encoding = {key: field.encoding[key] for key in ("grid_mapping",) if key in field.encoding}
    if not (count := int(known.count())):
        inside = "" if mask is None else " inside the mask, which must be true where values belong"
        raise InputError(f"The field {field.name!r} has no value{inside}. There is nothing to fill it from.")

    times = [dim for dim in (() if when is None else when.dims) if dim not in grid.dims]
    mean = _mean(known.variable, [*grid.dims, *times], is_direction(field))
    if times and not is_direction(field):
        mean = mean + _season(known.variable, mean, list(grid.dims), times)
    mean = mean.set_dims(dict(field.sizes))
    values = np.where(belongs.values, mean.transpose(*field.dims).values, np.nan).astype(field.dtype)
    background = known.copy(deep=False, data=values)
    if field.chunks is not None:
        background = background.copy(deep=False, data=background.variable.chunk(field.chunksizes).data)
    return Gaps(field, known, background, int(belongs.sum()) - count)


def _mean(known: xr.Variable, dims: list[Hashable], is_angle: bool) -> xr.Variable:
    if is_angle:
        parts = (known.copy(data=part(np.radians(known.values))) for part in (np.sin, np.cos))
        east, north = (_mean(part, dims, False) for part in parts)
        return east.copy(data=np.degrees(np.arctan2(east.values, north.values)) % 360)
    count = known.count(dims)
    return known.sum(dims, dtype=float) / count.where(count > 0)


def _season(
    known: xr.Variable, mean: xr.Variable, cells: list[Hashable], times: list[Hashable]
) -> xr.Variable:
    """How far each time's own mean lies from the `mean` of all, beyond what its gaps could explain.

    The mean of one cloudy image depends on where its clouds are, by up to about twice the spread within it.
    """
    own = _mean(known, cells, False)
    reach = 2 * _mean((known - own) ** 2, [*cells, *times], False) ** 0.5
    return (own - mean - (own - mean).clip(-reach, reach)).fillna(0)


@contextmanager
def trusting_known_cells() -> Iterator[None]:
    """Reports are checked against the background, which here is only their own mean."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", _DOUBTS, ObservationWarning)
        yield


def _as_mask(mask: Any, field: xr.DataArray) -> xr.Variable:
    grid = find_grid(field)
    if isinstance(mask, str | os.PathLike):
        mask = open_field(mask)
    if not isinstance(mask, xr.DataArray | xr.Dataset):
        values = np.ma.filled(mask, False) if np.ma.isMaskedArray(mask) else np.asarray(mask)
        dims = [dim for dim in field.dims if dim in grid.dims or values.ndim == field.ndim]
        if values.shape != (shape := tuple(field.sizes[dim] for dim in dims)):
            raise InputError(
                f"The mask has shape {values.shape}, but {tuple(dims)} of the field are {shape}."
            )
        mask = xr.DataArray(values, dims=dims)
    mask = narrow(choose(mask, "mask", "mask"), field, "mask").compute()
    if ((mask < 0) | (mask > 1)).any():
        raise InputError(
            f"The mask runs from {float(mask.min()):g} to {float(mask.max()):g}, but must be true or 1 where "
            "values belong, and false, 0 or NaN elsewhere. Make it with a comparison, such as depth > 0."
        )
    share = mask.copy(data=np.nan_to_num(mask.values.astype(np.float32)))
    share = match_cells(match_batches(share, field, grid, "mask"), field, grid, "mask")
    if extra := [dim for dim in share.dims if dim not in field.dims]:
        raise InputError(f"The mask varies along {extra}, which the field does not have. Select one slice.")
    return share.variable >= 0.5


def with_constant(prior: Any) -> Any:
    """Without a true background the mean is estimated, as in ordinary kriging, unless the prior has one."""
    if not isinstance(prior, Prior) or whole(prior).mean is not None or whole(prior).covariates is not None:
        return prior
    return added(replace(term, covariates={}) if type(term) is Matern else term for term in prior.terms)


@trusting_known_cells()
def fill_gaps(
    field: Any, prior: Any, settings: Settings, *, mask: Any, obs_error: Any, progress: bool | None
) -> Any:
    """A Dataset's variables are filled one by one."""
    field, filled = tidy(field), {}
    for name, each in fields_of(field).items():
        if isinstance(prior, Mapping) and name not in prior and isinstance(field, xr.Dataset):
            continue
        gaps = find_gaps(each, mask)
        if not gaps.missing:
            filled[name] = each.copy()
            continue
        own = with_constant(setting_for(name, prior, "prior"))
        error = setting_for(name, obs_error, "obs_error")
        if isinstance(own, Prior) and error is None:
            own = fit(gaps.background, gaps.known, own, settings, obs_error=None, estimate=())
        found = analyse(
            gaps.background,
            gaps.known,
            own,
            settings,
            obs_error=error,
            operator=None,
            progress=progress,
            detail=False,
        )
        filled[name] = gaps.filled(found.mean)
    if isinstance(field, xr.DataArray):
        return filled[field.name]
    if not filled:
        raise InputError(f"prior has entries for {list(prior)}, but the fields are {list(field.data_vars)}.")
    return field.assign({name: each.variable for name, each in filled.items()})
