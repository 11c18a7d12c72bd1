"""The mean of a series for a time of year, and a prior made from its mean, spread and correlation."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from xdamp.climatology.dates import Moment, as_moment, as_window
from xdamp.climatology.lengthscale import draw_pairs, fit_lengthscale
from xdamp.climatology.samples import SAMPLE, SPREAD_SUFFIXES, seasonal_fields, take_samples
from xdamp.errors import InputError
from xdamp.grids import find_grid
from xdamp.priors.matern import Matern
from xdamp.units import convert

#: The least sigma, as a share of its mean over the grid. Under sea ice, for one, the spread is zero.
_FLOOR = 0.05
#: The lengthscale needs no more samples, or slices along another dimension, than these.
_MOST_SAMPLES, _MOST_SLICES = 120, 3
_STALE_ATTRS = ("actual_range", "valid_range", "valid_min", "valid_max", "coordinates", "ancillary_variables")


def climatology(series: Any, time: Any, *, years: Any = None, window: Any = None) -> Any:
    """The mean of a DataArray or Dataset for the time of year, and the hour of day, of ``time``."""
    reach = as_window(window)
    if np.ndim(time):
        dates = (
            time if isinstance(time, xr.DataArray) else xr.DataArray(np.asarray(time).ravel(), dims="time")
        )
        if dates.ndim > 1 or not dates.size:
            raise InputError(f"time has shape {dates.shape}, and must be one date or a list of dates.")
        parts = [climatology(series, date, years=years, window=window) for date in dates.values]
        joined = xr.concat(parts, dates.dims[0], coords="minimal", compat="override")
        if dates.dtype.kind == "U":
            dates = dates.astype("M8[us]")
        return joined.assign_coords({dates.name or "time": dates.variable})
    moment = _one_moment(time)
    means = {}
    for name, (field, spread) in seasonal_fields(series).items():
        for key, part in ((name, field), *([(spread.name, spread)] if spread is not None else [])):
            samples, _ = take_samples(part, moment, years, reach)
            mean = _labelled(_mean(samples), part, samples)
            means[key] = mean if part.chunks else mean.compute()
    if isinstance(series, xr.DataArray):
        return means[series.name]
    gone = set(series.dims) - {dim for mean in means.values() for dim in mean.dims}
    timed = [dim for dim in gone if any(dim in series[name].dims for name in means)]
    rest = series.drop_dims(timed).drop_vars(list(means), errors="ignore")
    dropped = {key for name in means for key in series[name].coords if key not in means[name].coords}
    placed = {key for mean in means.values() for key in mean.coords}
    return rest.drop_vars(dropped | placed, errors="ignore").assign(means)


def climatology_prior(
    series: Any, time: Any, *, years: Any = None, window: Any = None, lengthscale: Any = None
) -> Matern | dict[Hashable, Matern]:
    """A `Matern` whose mean is the `climatology`, and whose sigma map is the spread between years."""
    moment, reach = _one_moment(time), as_window(window)
    priors = {
        name: _prior(field, spread, moment, years, reach, lengthscale)
        for name, (field, spread) in seasonal_fields(series).items()
    }
    return priors if len(priors) > 1 else next(iter(priors.values()))


def _one_moment(time: Any) -> Moment:
    if np.size(time) != 1:
        raise InputError(f"time holds {np.size(time)} dates, and a prior is for one. Make a prior for each.")
    return as_moment(np.asarray(time).ravel()[0] if np.ndim(time) or isinstance(time, xr.DataArray) else time)


def _prior(
    field: xr.DataArray, declared: xr.DataArray | None, moment: Moment, years: Any, reach: float, length: Any
) -> Matern:
    import dask

    grid = find_grid(field)
    samples, groups = take_samples(field, moment, years, reach)
    mean, at_pairs = _mean(samples), None
    if groups:
        parts = [samples.variable.isel({SAMPLE: rows}).astype(float) for rows in groups]
        squares = sum(((part - part.mean(SAMPLE)) ** 2).sum(SAMPLE) for part in parts)
        freedom: Any = sum((part.count(SAMPLE) - 1).clip(min=0) for part in parts)
        spread = (squares / freedom.where(freedom > 0)) ** 0.5
    elif declared is not None and length is not None:
        spread = _mean(take_samples(declared, moment, years, reach)[0] ** 2) ** 0.5
        spread = convert(spread, declared.attrs.get("units"), field.attrs.get("units"), difference=True)
    else:
        raise _no_spread(field, declared, moment)
    if length is None:
        pairs, groups = draw_pairs(grid), _thinned(groups)
        at_pairs = _at_cells(samples.variable.isel({SAMPLE: np.concatenate(groups)}), grid.dims, pairs.cells)
    if length is None or not field.chunks:
        mean, spread, at_pairs = dask.compute(mean, spread, at_pairs)  # together, so each time is read once
        if not (spread > 0).any():
            raise InputError(
                f"{field.name or 'The series'} has no spread at {moment}: its samples are equal or missing. "
                "Use more years, or Matern(lengthscale, sigma, mean=series.damp.climatology(time))."
            )
    if at_pairs is not None:
        blocks = np.split(at_pairs.values.astype(float), np.cumsum([len(rows) for rows in groups])[:-1])
        anomalies = np.concatenate([_centred(block) for block in blocks])
        fitted = float(f"{fit_lengthscale(grid, pairs, anomalies, len(anomalies) - len(groups)):.3g}")
        # A plane's unit may be lost or changed on the target, and a bare number is in coordinate units.
        length = f"{fitted:g} km" if grid.on_sphere else fitted

    spread = spread.set_dims(mean.sizes).transpose(*mean.dims)
    typical = spread.mean(grid.dims).fillna(0).clip(min=1e-30)
    sigma = spread.fillna(typical).clip(min=_FLOOR * typical).where(mean.notnull())
    sigma = _labelled(sigma, field, samples)
    sigma.attrs = {key: sigma.attrs[key] for key in ("units", "grid_mapping") if key in sigma.attrs}
    sigma.attrs["long_name"] = "climatological standard deviation"
    return Matern(length, sigma, mean=_labelled(mean, field, samples))


def _no_spread(field: xr.DataArray, declared: xr.DataArray | None, moment: Moment) -> InputError:
    if declared is not None:
        return InputError(
            f"{declared.name} gives sigma, but a ready-made climatology has no anomalies to estimate a "
            "lengthscale from. Give one, such as lengthscale='1000 km'."
        )
    name = field.name or "field"
    return InputError(
        f"{name} holds a mean or a single value for {moment}, and so no spread to take sigma from. Use a "
        f"series of several years; or a Dataset that also has '{name}{SPREAD_SUFFIXES[0]}'; or state it, as "
        f"in xdamp.Matern('1000 km', sigma=2.0, mean={name}.damp.climatology(time))."
    )


def _mean(samples: xr.DataArray) -> xr.Variable:
    return samples.variable.mean(SAMPLE, dtype=float)


def _labelled(values: xr.Variable, field: xr.DataArray, samples: xr.DataArray) -> xr.DataArray:
    attrs = {key: value for key, value in field.attrs.items() if key not in _STALE_ATTRS}
    data = values.data.astype(field.dtype if field.dtype.kind == "f" else float)
    result = xr.DataArray(data, samples.coords, values.dims, field.name, attrs)
    result.encoding = {key: field.encoding[key] for key in field.encoding.keys() & {"grid_mapping"}}
    return result


def _thinned(groups: list[np.ndarray]) -> list[np.ndarray]:
    stride = -(-sum(map(len, groups)) // _MOST_SAMPLES)
    return [rows[:_MOST_SAMPLES] for rows in groups[::stride]]


def _at_cells(samples: xr.Variable, dims: tuple[str, ...], cells: np.ndarray) -> xr.Variable:
    """(samples, ..., 2, pairs)"""
    others = [dim for dim in samples.dims if dim != SAMPLE and dim not in dims]
    samples = samples.isel({dim: slice(None, None, -(-samples.sizes[dim] // _MOST_SLICES)) for dim in others})
    return xr.apply_ufunc(
        lambda values: values.reshape(*values.shape[: -len(dims)], -1).take(cells, axis=-1),
        samples.chunk(dict.fromkeys(dims, -1) | {SAMPLE: "auto"}) if samples.chunks else samples,
        input_core_dims=[dims],
        output_core_dims=[["end", "pair"]],
        dask="parallelized",
        output_dtypes=[samples.dtype],
        dask_gufunc_kwargs={"output_sizes": {"end": 2, "pair": cells.shape[1]}},
    ).transpose(SAMPLE, ...)


def _centred(block: np.ndarray) -> np.ndarray:
    # Taken from one sample first, so that a constant cell gives exact zeros and not rounding noise.
    block = block - np.fmax.reduce(block, axis=0)
    return block - np.nansum(block, axis=0) / np.maximum(np.isfinite(block).sum(axis=0), 1)
