"""``fit``: between the user's prior and errors and the numbers that are estimated."""

import warnings
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xdamp import observations
from xdamp.analysis.assimilate import fields_of, setting_for
from xdamp.analysis.request import Request, make_request
from xdamp.errors import ConvergenceWarning, InputError, ObservationWarning, warn
from xdamp.fitting import estimation
from xdamp.fitting.parameters import Parameters, Setting
from xdamp.fitting.sample import read_sample
from xdamp.grids import EARTH_RADIUS, find_grid
from xdamp.io.fields import tidy
from xdamp.observations import Reports
from xdamp.priors.matern import Matern
from xdamp.times import as_timedelta

_NAMES = ("lengthscale", "sigma", "obs_error", "nu", "anisotropy", "timescale")
#: Without quality control, a report this many spreads from what its neighbours predict is left out.
_OUTLIER = 8.0


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """What ``.damp.fit`` found. For a Dataset, each attribute is a dict by variable name.

    Attributes
    ----------
    prior
        The fitted `Matern`.
    obs_error
        For ``obs_error=``: a number, or a value per report where their errors differ.
    log_likelihood
        The approximate log likelihood of ``count`` reports. It is NaN if nothing could be estimated.
    count
        How many reports the likelihood covers. Large sets are sampled.
    """

    prior: Any
    obs_error: Any
    log_likelihood: Any
    count: Any

    def __repr__(self) -> str:
        def shown(value: Any) -> str:
            if isinstance(value, dict):
                return "{" + ", ".join(f"{name!r}: {shown(item)}" for name, item in value.items()) + "}"
            if isinstance(value, np.ndarray):
                return f"<{len(value):,} values>"
            return f"{value:.6g}" if isinstance(value, float) else repr(value)

        return f"Fit({', '.join(f'{name}={shown(value)}' for name, value in vars(self).items())})"


def fit(
    background: xr.DataArray | xr.Dataset,
    obs: Any,
    prior: Any = None,
    *,
    obs_error: Any = None,
    estimate: Any = None,
    interpolation: str = "linear",
    qc: Any = None,
    window: Any = None,
) -> Fit:
    found = {}
    for name, field, reports in observed_fields(background, obs, obs_error):
        own = setting_for(name, prior, "prior"), setting_for(name, estimate, "estimate")
        found[name], status = fit_reports(
            field, reports, *own, interpolation=interpolation, qc=qc, window=window
        )
        if (status == 0).any():
            observations.warn_dropped(status)
    if isinstance(background, xr.DataArray):
        return found[name]
    return Fit(
        **{key: {name: getattr(each, key) for name, each in found.items()} for key in vars(found[name])}
    )


def observed_fields(
    background: Any, obs: Any, obs_error: Any
) -> Iterable[tuple[Hashable, xr.DataArray, Reports]]:
    """Each observed variable with its reports, which may lack errors."""
    if obs is None:
        raise InputError("obs is None. Give a DataFrame, a DataArray, a Dataset or a path.")
    obs = observations.load(obs)
    fields = fields_of(tidy(background), obs)
    for name, field in fields.items():
        error, sole = setting_for(name, obs_error, "obs_error"), len(fields) == 1
        yield (
            name,
            field,
            observations.collect(obs, field, find_grid(field), obs_error=error, need_error=False, sole=sole),
        )


def fit_for_analysis(
    field: xr.DataArray, obs: Any, *, obs_error: Any, sole: bool, **settings: Any
) -> tuple[Matern, Any]:
    """The prior and error for an analysis that was given no prior. That analysis warns about the reports."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ObservationWarning)
        reports = observations.collect(
            obs, field, find_grid(field), obs_error=obs_error, need_error=False, sole=sole
        )
        found, _ = fit_reports(field, reports, None, None, warn_if_empty=False, **settings)
    return found.prior, found.obs_error if reports.error is None else obs_error


def fit_reports(
    field: xr.DataArray,
    reports: Reports,
    prior: Matern | None,
    estimate: Any,
    *,
    warn_if_empty: bool = True,
    **settings: Any,
) -> tuple[Fit, np.ndarray]:
    """One field's fit, and each report's status."""
    grid, has_errors = find_grid(field), reports.error is not None
    start = Matern(grid.spacing, 1.0, covariates={}) if prior is None else prior
    names = _names(estimate, prior, has_errors)
    timed = replace(start, timescale="1h") if "timescale" in names and start.timescale is None else start
    with_errors = reports if has_errors else replace(reports, error=np.ones(len(reports)))
    request = make_request(field, with_errors, timed, **settings)
    if request.time_dim is None and "timescale" in names:
        if estimate is not None:
            raise InputError("A timescale cannot be estimated from a field with one time. Give it a series.")
        names -= {"timescale"}
    data, status = read_sample(request, has_errors)

    length, lengths = _typical(data.lengthscale, "lengthscale", request.layers[1])
    sigma, sigmas = _typical(data.sigma, "sigma", request.layers[2])
    turn, stretch = np.radians(2 * start.angle), np.log(start.anisotropy)
    given = Parameters(
        sigma=np.nan if prior is None else np.log(sigma),
        obs_error=0.0 if has_errors else np.nan,
        lengthscale=np.nan if prior is None else np.log(length),
        nu=np.log(start.nu),
        timescale=np.nan
        if start.timescale is None
        else np.log(as_timedelta(start.timescale, "timescale").total_seconds()),
        plus=stretch * np.cos(turn),
        cross=stretch * np.sin(turn),
    )
    task = _task(request, given, names, prior is None)
    found = estimation.estimate(data._replace(lengthscale=lengths, sigma=sigmas), task)
    if found.doubts and (found.used or warn_if_empty):
        subject = "The fit" if field.name is None else f"The fit for {field.name!r}"
        warn(
            f"{subject} is poorly determined: {'; '.join(found.doubts)}. The prior can be used, but check "
            "it. Give more reports, or state what you know with prior= or obs_error=.",
            ConvergenceWarning,
        )
    fitted = _prior(start, found.parameters, names, length, sigma)
    fitted = fitted if found.trend else replace(fitted, covariates=None)
    error = _error(reports, np.exp(found.parameters.obs_error))
    return Fit(fitted, error, found.log_likelihood, found.used), status


def _names(estimate: Any, prior: Matern | None, has_errors: bool) -> set[str]:
    """What is estimated: what was asked for, and whatever has no value."""
    if prior is not None and not isinstance(prior, Matern):
        raise InputError(f"prior={prior!r} must be an xdamp.Matern, such as Matern('300 km', sigma=1.5).")
    needed = ({"lengthscale", "sigma"} if prior is None else set()) | (set() if has_errors else {"obs_error"})
    if estimate is None:
        terms = {"lengthscale": True, "sigma": True}
        if prior is not None:
            terms |= {"nu": prior.nu < 1, "anisotropy": prior.anisotropy != 1}
            terms |= {"timescale": prior.timescale is not None}
        return needed | {name for name, present in terms.items() if present}
    asked = list(estimate) if isinstance(estimate, Iterable) and not isinstance(estimate, str) else [estimate]
    if not all(isinstance(name, str) and name in _NAMES for name in asked):
        raise InputError(
            f"estimate={estimate!r} must be one of {list(_NAMES)}, or a list of them. The angle is estimated "
            "with the anisotropy."
        )
    if "nu" in asked and prior is not None and prior.dynamics == "diffusion":
        raise InputError("nu cannot be estimated with dynamics='diffusion', which sets its own smoothness.")
    return needed | set(asked)


def _typical(values: np.ndarray, name: str, layer: xr.Variable) -> tuple[float, np.ndarray]:
    """A map's median at the reports, and its values there over that."""
    known = values[~np.isnan(values)]
    if np.isinf(known).any() or (known < 0).any() or (name != "sigma" and (known == 0).any()):
        raise InputError(
            f"The {name} map runs from {known.min():g} to {known.max():g} at the reports, but must be "
            "positive and finite."
        )
    typical = float(np.median(known[known > 0])) if known.any() else 1.0
    typical = typical if layer.ndim else float(layer.values)
    return typical, np.nan_to_num(values / typical, nan=1.0)


def _task(request: Request, given: Parameters, names: set[str], optional_trend: bool) -> estimation.Task:
    grid, prior, qc = request.options.grid, request.prior, request.options.qc
    dynamics = None if request.time_dim is None else prior.dynamics
    longest = min(2 * grid.extent, 2 * EARTH_RADIUS if grid.on_sphere else np.inf)
    return estimation.Task(
        Setting(grid.spacing, grid.on_sphere, dynamics, prior.covariates is not None),
        given,
        frozenset(names - {"anisotropy"} | ({"plus", "cross"} if "anisotropy" in names else set())),
        (0.51 * grid.spacing, max(longest, grid.spacing)),
        _OUTLIER if qc is None or qc.neighbours is None else qc.neighbours,
        optional_trend,
    )


def _rounded(value: float) -> float:
    return float(f"{value:.4g}")


def _prior(start: Matern, found: Parameters, names: set[str], length: float, sigma: float) -> Matern:
    changes: dict[str, Any] = {}
    for name, typical in (("lengthscale", length), ("sigma", sigma)):
        before, value = getattr(start, name), np.exp(getattr(found, name))
        if name in names and isinstance(before, xr.DataArray):
            changes[name] = before.copy(deep=False, data=before.data * _rounded(value / typical))
            changes[name].encoding = {k: v for k, v in before.encoding.items() if k == "grid_mapping"}
        elif name in names:
            changes[name] = _rounded(value)
    if "nu" in names:
        changes["nu"] = _rounded(found.smoothness) if found.smoothness < 1 else round(found.smoothness)
    if "anisotropy" in names:
        changes["anisotropy"] = _rounded(np.exp(np.hypot(found.plus, found.cross)))
        changes["angle"] = round(float(np.degrees(np.arctan2(found.cross, found.plus)) / 2 % 180), 1)
    if "timescale" in names:
        seconds = _rounded(np.exp(found.timescale))
        changes["timescale"] = pd.Timedelta(round(seconds * 1e6), "us")
    return replace(start, **changes)


def _error(reports: Reports, factor: float) -> Any:
    if reports.error is None:
        return _rounded(factor)
    known = reports.error[reports.status == 0]
    if len(known) and np.ptp(known):
        return reports.error * _rounded(factor)
    value = float(known[0]) if len(known) else 1.0
    return value if factor == 1 else _rounded(value * factor)
