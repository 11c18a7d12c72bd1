"""Fit the numbers of priors whose terms the user has stated."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xdamp.analysis.request import Request, make_request
from xdamp.analysis.subjects import Settings, Subject
from xdamp.analysis.training import read_sample
from xdamp.errors import InputError
from xdamp.fitting import estimation
from xdamp.fitting.fit import FittedError, Trial
from xdamp.fitting.model import ELLIPSE, ErrorOf, Key, Model, Part, Role
from xdamp.fitting.sample import Sample
from xdamp.grids import EARTH_RADIUS, Grid, find_grid
from xdamp.priors.covariance.points import Kernel
from xdamp.priors.ensemble import Ensemble
from xdamp.priors.features import Scaled
from xdamp.priors.matern import Matern
from xdamp.priors.prior import added, whole
from xdamp.priors.terms.ensemble import EnsembleTerm
from xdamp.priors.terms.matern import MaternTerm
from xdamp.priors.terms.trend import CONSTANT
from xdamp.priors.terms.wind import WindTerm
from xdamp.priors.wind import Wind

_NAMES = ("lengthscale", "sigma", "obs_error", "nu", "anisotropy", "timescale", "vertical")
#: Without quality control, a report this many spreads from what its neighbours predict is left out.
_OUTLIER = 8.0


class Fitted(NamedTuple):
    """Of variables that were fitted together."""

    subjects: list[Subject]  #: With their fitted priors.
    errors: list[Any]
    factors: list[float]  #: On the reports' own errors.
    estimate: estimation.Estimate
    status: np.ndarray
    trials: Sequence[Trial] = ()


def length_range(grid: Grid) -> tuple[float, float]:
    longest = min(2 * grid.extent, 2 * EARTH_RADIUS if grid.on_sphere else np.inf)
    return 0.51 * grid.spacing, max(longest, grid.spacing)


def outlier_threshold(settings: Settings) -> float:
    return _OUTLIER if settings.qc is None or settings.qc.neighbours is None else settings.qc.neighbours


def rounded(value: float) -> float:
    return float(f"{value:.4g}")


def rebuilt(subjects: Sequence[Subject], change: Callable[[Any, int], Any]) -> list[Subject]:
    """With each `Matern` and `Ensemble` changed, given its variable's number. Shared terms stay shared."""
    shared: dict[int, Any] = {}

    def term_of(term: Any, number: int) -> Any:
        if isinstance(term, Matern):
            return change(term, number)
        if not isinstance(term, Ensemble | Wind):
            return term
        if id(term) not in shared and isinstance(term, Wind):
            parts = (
                each and added(change(t, number) for t in each.terms)
                for each in (term.rotational, term.divergent)
            )
            shared[id(term)] = Wind(*parts, geostrophy=term.geostrophy)
        return shared[id(term)] if id(term) in shared else shared.setdefault(id(term), change(term, number))

    return [
        replace(each, prior=added(term_of(term, k) for term in each.prior.terms))
        for k, each in enumerate(subjects)
    ]


def fit_templates(
    subjects: Sequence[Subject], settings: Settings, asked: Sequence[Any], optional_constant: bool
) -> Fitted:
    """``asked`` has ``estimate=`` for each subject."""
    grid, asked = find_grid(subjects[0].field), [_checked(each) for each in asked]
    stated: dict[int, Any] = {}
    names: dict[int, set[str]] = {}

    def stand_in(term: Any, number: int) -> Any:
        own = _estimated(term, asked[number])
        filled = _with_stand_ins(term, own, grid)
        stated[id(filled)], names[id(filled)] = term, own
        return filled

    ready = rebuilt(
        [replace(each, obs_error=None) if each.error_model else each for each in subjects], stand_in
    )
    request = make_request(ready, replace(settings, method=None), solve=False)
    if request.time_dim is None and any("timescale" in (each or ()) for each in asked):
        raise InputError("A timescale cannot be estimated from a field with one time. Give it a series.")
    sample, status = read_sample(request)
    sample, typical = with_unit_loadings(sample, request)
    model = _start(request, typical, stated, names, asked)
    task = estimation.Task(model, length_range(grid), outlier_threshold(settings), optional_constant)
    found = estimation.estimate(sample, task)

    def fitted(term: Any, variable: int) -> Any:
        number = next(k for k, (source, _) in enumerate(request.sources) if source is term)
        changed = _changed(term, found.model, model.parts[number], typical[number], model.free)
        if optional_constant and (variable, CONSTANT) not in found.model.columns:
            changed = replace(changed, covariates=None)
        return changed

    errors, factors = zip(*(fitted_error(request, k, found.model) for k in range(len(subjects))), strict=True)
    results = [
        replace(each, prior=new.prior) for each, new in zip(subjects, rebuilt(ready, fitted), strict=True)
    ]
    return Fitted(results, list(errors), list(factors), found, status)


def _checked(estimate: Any) -> list[str] | None:
    if estimate is None:
        return None
    asked = list(estimate) if isinstance(estimate, Iterable) and not isinstance(estimate, str) else [estimate]
    if not all(isinstance(name, str) and name in _NAMES for name in asked):
        raise InputError(
            f"estimate={estimate!r} must be one of {list(_NAMES)}, or a list of them. The angle is estimated "
            "with the anisotropy."
        )
    return asked


def _sizes(term: Any) -> dict[str, Any]:
    if isinstance(term, Ensemble):
        return {"lengthscale": term.localisation, "sigma": term.weight}
    return {"lengthscale": term.lengthscale, "sigma": term.sigma}


def _estimated(term: Any, asked: list[str] | None) -> set[str]:
    """What was asked for, and whatever has no value."""
    missing = {name for name, value in _sizes(term).items() if value is None}
    if isinstance(term, Ensemble):
        return missing | {name for name in _sizes(term) if asked is None or name in asked}
    if asked is not None and "nu" in asked and term.dynamics == "diffusion":
        raise InputError("nu cannot be estimated with dynamics='diffusion', which sets its own smoothness.")
    present = {
        "nu": term.nu < 1,
        "anisotropy": term.anisotropy != 1,
        "timescale": term.timescale,
        "vertical": term.vertical,
    }
    return missing | (
        {*_sizes(term), *(name for name, is_there in present.items() if is_there)}
        if asked is None
        else {*asked}
    )


def _with_stand_ins(term: Any, names: set[str], grid: Grid) -> Any:
    """A new object with a value for all that is to be estimated."""
    if isinstance(term, Ensemble):
        return replace(term, localisation=term.localisation or grid.spacing, weight=term.weight or 1.0)
    stand_ins = {"lengthscale": grid.spacing, "sigma": 1.0, "timescale": "1h", "vertical": 1.0}
    return replace(term, **{k: v for k, v in stand_ins.items() if k in names and getattr(term, k) is None})


def with_unit_loadings(sample: Sample, request: Request) -> tuple[Sample, list[tuple[float, float]]]:
    """With each term's loadings over its typical sigma; and each term's typical lengthscale and sigma."""
    loadings, typical = [], []
    for plan, loading in zip(request.plan.terms, sample.loadings, strict=True):
        length = float(np.nanmedian(request.layers[plan.lengthscale].values))
        sigma = (
            plan.fields["weight"] ** 0.5
            if plan.sigma is None
            else float(np.nanmedian(request.layers[plan.sigma.layer].values))
        )
        sizes = np.abs(loading.amplitude[:, 0])
        if plan.kind is MaternTerm and plan.remainder_of is None and sizes.any():
            sigma = float(np.median(sizes[sizes > 0]))
        scale = (sigma or 1.0) * (length if plan.kind is WindTerm or plan.remainder_of else 1.0)
        gradient = None if loading.gradient is None else loading.gradient / scale
        loadings.append(loading._replace(amplitude=loading.amplitude / scale, gradient=gradient))
        typical.append((length, sigma or 1.0))
    return sample._replace(loadings=tuple(loadings)), typical


def _start(
    request: Request,
    typical: list[tuple[float, float]],
    stated: dict[int, Any],
    names: dict[int, set[str]],
    asked: Sequence[list[str] | None],
) -> Model:
    """What is given has its value, and what is not is NaN."""
    parts, values, free = [], dict[Key, float](), set[Key]()
    for number, (plan, (term, _), (length, sigma)) in enumerate(
        zip(request.plan.terms, request.sources, typical, strict=True)
    ):
        owner, kernel, given = id(term), plan.kernel, stated[id(term)]
        role = (
            Role.ENSEMBLE
            if plan.kind is EnsembleTerm
            else Role.REMAINDER
            if plan.remainder_of
            else Role.MATERN
        )
        if plan.kind is WindTerm:
            role = Role.ROTATIONAL if plan.fields["is_rotational"] else Role.DIVERGENT
        parts.append(Part(owner, role, 0 if plan.sigma is None else plan.sigma.variable, number, kernel))
        own = {"lengthscale": length, "sigma": sigma}
        own = {name: np.nan if value is None else np.log(own[name]) for name, value in _sizes(given).items()}
        wanted = names[owner]
        if "nu" in wanted and not role.is_wind:
            own["nu"] = np.log(kernel.nu)
        if "anisotropy" in wanted and not role.is_wind:
            own |= dict(zip(ELLIPSE, kernel.ellipse, strict=True))
        if "timescale" in wanted and request.time_dim is not None:
            own["timescale"] = np.nan if given.timescale is None else np.log(kernel.timescale)
        if "vertical" in wanted and (kernel.vertical or kernel.height < np.inf):
            name = "vertical" if kernel.vertical else "height"
            own[name] = np.nan if given.vertical is None else np.log(getattr(kernel, name))
        values |= {(owner, name): value for name, value in own.items()}
        free |= {(owner, name) for name in own if name in wanted or name not in ("lengthscale", "sigma")}
    for variable, (subject, wanted_here) in enumerate(zip(request.subjects, asked, strict=True)):
        key = ErrorOf(variable), "sigma" if subject.reports.error is None else "factor"
        values[key] = np.nan if subject.reports.error is None else 0.0
        free |= {key} if subject.reports.error is None or "obs_error" in (wanted_here or ()) else set()
    columns = tuple(
        (k, each.name) for k, variable in enumerate(request.plan.variables) for each in variable.covariates
    )
    return Model(tuple(parts), values, frozenset(free), columns)


def _times(given: Any, factor: float) -> Any:
    if isinstance(given, Scaled):
        return Scaled(_times(given.base, factor), given.factors)
    if not isinstance(given, xr.DataArray):
        return rounded(given * factor)
    scaled = given.copy(deep=False, data=given.data * rounded(factor))
    scaled.encoding = {k: v for k, v in given.encoding.items() if k == "grid_mapping"}
    return scaled


def _changed(term: Any, model: Model, part: Part, typical: tuple[float, float], free: frozenset[Key]) -> Any:
    kernel, names = model.kernel(part), {name for owner, name in free if owner == part.owner}
    found = {"lengthscale": kernel.lengthscale, "sigma": float(np.exp(model.values[part.owner, "sigma"]))}
    if isinstance(term, Ensemble):
        new = {
            "lengthscale": ("localisation", found["lengthscale"]),
            "sigma": ("weight", found["sigma"] ** 2),
        }
        return replace(term, **{new[name][0]: rounded(new[name][1]) for name in names})  # type: ignore[arg-type]
    changes = shape_settings(kernel, names)
    for (name, value), before in zip(found.items(), typical, strict=True):
        if name in names:
            is_map = isinstance(getattr(term, name), xr.DataArray | Scaled)
            changes[name] = _times(getattr(term, name), value / before) if is_map else rounded(value)
    return replace(term, **changes)


def shape_settings(kernel: Kernel, names: set[str]) -> dict[str, Any]:
    """A `Matern`'s arguments, other than its lengthscale and sigma, for these of a model's parameters."""
    found: dict[str, Any] = {}
    if "nu" in names:
        found["nu"] = rounded(kernel.nu) if kernel.nu < 1 else round(kernel.nu)
    if "plus" in names:
        found["anisotropy"] = rounded(np.exp(np.hypot(*kernel.ellipse)))
        found["angle"] = round(float(np.degrees(np.arctan2(*kernel.ellipse[::-1])) / 2 % 180), 1)
    if "timescale" in names:
        found["timescale"] = pd.Timedelta(round(rounded(kernel.timescale) * 1e6), "us")
    for name in names & {"vertical", "height"}:
        found["vertical"] = rounded(getattr(kernel, name))
    return found


def fitted_error(
    request: Request, variable: int, model: Model, spread: Any = None, shared: float = 0.0
) -> tuple[Any, float]:
    """For ``obs_error=``, and the factor on the reports' own errors. ``spread`` is the error's map."""
    subject, own = request.subjects[variable], model.of(ErrorOf(variable))
    reports, factor = subject.reports, float(np.exp(own.get("factor", 0.0)))
    known = np.zeros(0) if reports.error is None else reports.error[reports.status == 0]
    if "sigma" not in own:
        if len(known) and np.ptp(known):
            return reports.error * rounded(factor), rounded(factor)  # type: ignore[operator]
        value = float(known[0]) if len(known) else 1.0
        return value if factor == 1 else rounded(value * factor), 1.0
    size, transform = rounded(np.exp(own["sigma"])), whole(subject.prior).transform
    is_map = isinstance(spread, xr.DataArray | Scaled)
    if transform is None and reports.error is None and not is_map and not shared:
        return size, 1.0
    values = reports.value[reports.status == 0]
    typical = request.plan.variables[variable].link.field_error(
        values.mean(keepdims=True) if len(values) else np.ones(1), np.array([size])
    )[0]
    typical = np.hypot(typical, np.sqrt(np.mean(known**2)) if len(known) else 0.0)
    return FittedError(
        rounded(typical),
        size if spread is None else spread,
        float(reports.error is not None),
        transform,
        shared,
    ), 1.0
