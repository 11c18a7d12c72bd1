"""The parameters of a model whose terms are given: where to start, what to leave out, and what to doubt."""

from typing import NamedTuple

import numpy as np

from xdamp.fitting.likelihood import Likelihood, choose_blocks
from xdamp.fitting.model import ELLIPSE, ErrorOf, Model, Role, is_error_size
from xdamp.fitting.ranges import Ranges, scatter
from xdamp.fitting.sample import Sample
from xdamp.fitting.search import Optimum, search
from xdamp.priors.terms.trend import CONSTANT, LAPSE_RATE

#: With fewer reports than the first, no search is made. With fewer than the second, it is doubted.
_FEWEST, FEW = 5, 30
#: Reports this many spreads from the bulk are left out before the search.
_GROSS = 10.0
#: Reports predicted: between nodes, where a pair of reports is sixteen pairs of nodes, and on them.
_BUDGET = 6_000, 16_000
_TINY = "obs_error is too small to be told from zero"
#: Such an error is raised to this share of sigma between nodes, where a smaller one makes the analysis stiff.
_TIGHT = 0.01


class Task(NamedTuple):
    model: Model  #: NaN where a parameter has no value.
    lengths: tuple[float, float]  #: The shortest and longest lengthscale that the grid can carry.
    threshold: float  #: A report this many spreads from what its neighbours predict is left out.
    optional_constant: bool  #: It is dropped unless the innovations call for it.


class Estimate(NamedTuple):
    model: Model
    log_likelihood: float
    used: int
    doubts: list[str]


def variables_of(model: Model) -> range:
    owners = [owner.variable for owner, _ in model.values if isinstance(owner, ErrorOf)]
    return range(1 + max([*owners, *(part.variable for part in model.parts)]))


def budget(sample: Sample) -> int:
    return _BUDGET[sample.points.weights.shape[1] == 1]


def without_gross_errors(sample: Sample, leniency: float) -> Sample:
    is_gross = np.zeros(sample.size, bool)
    strata = sample.variable * (int(sample.level.max(initial=0)) + 2) + sample.level.round().astype(int)
    sigma = np.abs(sample.loadings[0].amplitude[:, 0])
    for own in (np.flatnonzero(strata == each) for each in np.unique(strata)):
        if len(own) >= _FEWEST:
            apart, error = np.abs(sample.value[own] - np.median(sample.value[own])), sample.error[own]
            error = error if error.any() else sample.error_shape[own]
            # Reports with a large error, or under a large sigma, may stray further.
            apart /= np.maximum(np.maximum(sigma[own], error / np.median(error)), 1)
            spread = np.quantile(apart, 0.9) / 1.645 if len(own) >= FEW else np.median(apart) / 0.6745
            is_gross[own] = (apart > _GROSS * leniency * spread) & (spread > 0)
    return sample.take(~is_gross)


def is_degenerate(sample: Sample, model: Model) -> bool:
    """Whether some variable's reports are too few, or too alike, for any search."""
    for variable in np.unique(sample.variable):
        own = sample.value[sample.variable == variable]
        if len(own) < _FEWEST or scatter(sample, variable, model.columns) <= 1e-6 * np.sqrt(np.mean(own**2)):
            return True
    return not sample.size


def estimate(sample: Sample, task: Task) -> Estimate:
    # A covariate may well explain a far value, which the check against neighbours can tell.
    sample = without_gross_errors(sample, 3 if len(sample.covariates) > 1 else 1).spread_out()
    if is_degenerate(sample, task.model):
        return guess(sample, task)
    scatters = [scatter(sample, variable, task.model.columns) or 1.0 for variable in variables_of(task.model)]
    ranges = Ranges(sample, scatters, task.lengths)
    is_plain = len(task.model.parts) == 1 and task.model.parts[0].role is Role.MATERN
    likelihood = Likelihood(sample, choose_blocks(sample, None, budget(sample)), is_plain)
    neutral = _neutral(task.model, ranges)
    given = _filled(task.model, neutral)
    inside = given.with_values(
        {key: float(np.clip(given.values[key], *ranges(given, key)[::2])) for key in given.free}
    )
    is_joined = len(sample.axes.times) > 1 or len(sample.axes.levels) > 1
    start = min(neutral, inside, key=lambda model: likelihood(model).cost)
    best = search(likelihood, start, ranges, 1.0 if is_joined else 0.02)
    if is_joined:  # Neighbours across times and levels are chosen again, now that the scales are known.
        likelihood = Likelihood(sample, choose_blocks(sample, best.model, budget(sample)), is_plain)
        best = search(likelihood, best.model, ranges)
    best = without_outliers(likelihood, best, ranges, task.threshold)[0]
    best = _whole_nu(likelihood, best, ranges)
    if task.optional_constant:
        best = without_needless_constants(likelihood, best, ranges)
    found = Estimate(
        best.model, best.evaluation.log_likelihood, len(best.evaluation.rows), doubts(best, ranges, sample)
    )
    found = _tamed(likelihood, best, neutral, ranges) or found if is_plain else found
    return (
        found._replace(model=with_bearable_errors(found.model, ranges, sample))
        if _TINY in found.doubts
        else found
    )


def _neutral(model: Model, ranges: Ranges) -> Model:
    """Every free parameter at its centre, but for the terms of a sum, which start at scales of their own."""
    values = {key: ranges(model, key).centre for key in model.free}
    for variable, role in {(part.variable, part.role) for part in model.parts}:
        alike = [part for part in model.parts if (part.variable, part.role) == (variable, role)]
        given = [
            np.nan_to_num(model.values.get((part.owner, "lengthscale"), np.nan), nan=np.inf) for part in alike
        ]
        for rank, number in enumerate(np.argsort(np.negative(given), kind="stable")):
            for name, shift in (("lengthscale", np.log(5) * rank), ("sigma", np.log(len(alike)) / 2)):
                if (key := (alike[number].owner, name)) in values:
                    values[key] = max(values[key] - shift, ranges(model, key).lower)
    return model.with_values(values)


def _filled(model: Model, neutral: Model) -> Model:
    return model.with_values(
        {key: neutral.values[key] for key, value in model.values.items() if np.isnan(value)}
    )


def without_outliers(
    likelihood: Likelihood, best: Optimum, ranges: Ranges, threshold: float, tolerance: float = 0.02
) -> tuple[Optimum, np.ndarray]:
    """The optimum once they are left out, and which they were."""
    gone = np.zeros(0, int)
    for _ in range(3 if likelihood.sample.size >= FEW else 0):
        if not len(more := likelihood.drop_outliers(best.model, best.evaluation, threshold)):
            break
        best, gone = search(likelihood, best.model, ranges, tolerance), np.append(gone, more)
    return best, gone


def guess(sample: Sample, task: Task) -> Estimate:
    """What was given stays, and the rest is set from the innovations' size and the network's width."""
    model, sizes = task.model, []
    for variable in variables_of(model):
        own, left = sample.value[sample.variable == variable], scatter(sample, variable, model.columns)
        size = float(np.sqrt(np.mean(own**2))) if len(own) else 0.0
        if task.optional_constant and not (len(own) >= 3 and size > 5 * left):
            model = model._replace(
                columns=tuple(each for each in model.columns if each != (variable, CONSTANT))
            )
        sizes.append((max(left, 1e-3 * size) if (variable, CONSTANT) in model.columns else size) or 1.0)
    count = min((np.count_nonzero(sample.variable == each) for each in np.unique(sample.variable)), default=0)
    doubt = "the reports all depart from the background by the same amount, or by the trend alone"
    if count < _FEWEST:
        doubt = f"there are only {count} distinct reports" if count else "no report is usable"
    model = _filled(model, _neutral(model, Ranges(sample, sizes, task.lengths)))
    return Estimate(model, np.nan, sample.size, [f"{doubt}, so nothing was estimated"])


def _whole_nu(likelihood: Likelihood, best: Optimum, ranges: Ranges) -> Optimum:
    for key in [key for key in best.model.values if key[1] == "nu" and key in best.model.free]:
        if best.model.values[key] < ranges(best.model, key).upper - 1e-6:
            continue
        best = search(likelihood, best.model.with_values({key: 0.0}, free=False), ranges)
        for nu in (2, 3):
            smoother = search(likelihood, best.model.with_values({key: np.log(nu)}, free=False), ranges)
            # A smoother prior is slower to solve with, so it must be clearly better.
            if not smoother.cost < best.cost - 2:
                break
            best = smoother
    return best


def without_needless_constants(
    likelihood: Likelihood, best: Optimum, ranges: Ranges, tolerance: float = 0.02
) -> Optimum:
    """A constant moves the field however far from the reports, so it must be both clear and large."""
    model, found, sample = best.model, best.evaluation, likelihood.sample
    design, kept = likelihood.design(model)[0][:, :-1], []
    for variable, name in model.columns:
        own, names = sample.variable == variable, [each for whose, each in model.columns if whose == variable]
        if name == CONSTANT and set(names) <= {CONSTANT, LAPSE_RATE}:
            at = np.flatnonzero(design[own].any(0))[:: len(names)]
            constant = found.coefficients[:, at]
            variance = np.einsum("gii->gi", np.linalg.inv(found.information))[:, at]
            terms = (model.term(part, sample) for part in model.parts)
            sigma2 = sum(loading.variance(kernel)[own].mean() for kernel, loading in terms)
            is_clear = np.mean(constant**2 / variance) > 1 + 8 / np.sqrt(constant.size)
            if not (is_clear and np.mean(constant**2 - variance) > sigma2 / 4):
                continue
        kept.append((variable, name))
    if len(kept) == len(model.columns):
        return best
    return search(likelihood, model._replace(columns=tuple(kept)), ranges, tolerance)


def _tamed(likelihood: Likelihood, best: Optimum, neutral: Model, ranges: Ranges) -> Estimate | None:
    """Undo the wild field that makes up for errors which leave out what the grid cannot resolve."""
    model, owner, error = best.model, best.model.parts[0].owner, (ErrorOf(0), "factor")
    length, sigma = (owner, "lengthscale"), (owner, "sigma")
    if error not in model.values or error in model.free or sigma not in model.free:
        return None
    if (
        model.values[length] >= ranges(model, length).lower + 1
        and model.values[sigma] <= ranges(model, sigma).centre + 1
    ):
        return None
    start = {key: neutral.values[key] for key in model.free} | {error: ranges(model, error).centre}
    loose = search(likelihood, model.with_values(start), ranges)
    factor = np.exp(loose.model.values[error] - model.values[error])
    if factor <= 1.2 or loose.cost >= best.cost - 10:
        return None
    model = loose.model.with_values({error: model.values[error]}, free=False)
    doubt = (
        f"the reports scatter {factor:.2g} times as much as their errors allow on this grid, so the "
        "prior was fitted to errors that much larger, which estimate= with 'obs_error' would return"
    )
    return Estimate(model, likelihood(model).log_likelihood, len(loose.evaluation.rows), [doubt])


def with_bearable_errors(model: Model, ranges: Ranges, sample: Sample) -> Model:
    """Between nodes, an error far below the innovations' size makes the analysis stiff and gains nothing."""
    if sample.points.weights.shape[1] == 1:
        return model
    floors = {
        key: ranges(model, key).lower + np.log(_TIGHT / 1e-3) for key in model.free if is_error_size(key)
    }
    return model.with_values({key: max(model.values[key], floor) for key, floor in floors.items()})


def doubts(best: Optimum, ranges: Ranges, sample: Sample) -> list[str]:
    if sample.size < FEW:
        return [f"there are only {sample.size} distinct reports"]
    found = [] if best.converged else ["the search did not converge"]
    for key, error in best.standard_error.items():
        value, (lower, _, upper) = best.model.values[key], ranges(best.model, key)
        is_error = is_error_size(key)
        shown = "obs_error" if is_error else "anisotropy" if key[1] in ELLIPSE else key[1]
        if is_error and value < lower + 4 and (error > 1 or value < lower + 1e-3):
            found.append(_TINY)
        elif not lower + 1e-3 < value < upper - 1e-3:
            found.append(
                f"{shown} is at its "
                f"{'lower' if value < lower + 1e-2 and shown != 'anisotropy' else 'upper'} bound"
            )
        elif error > 1:
            found.append(f"{shown} is uncertain by more than a factor of {min(np.exp(error), 10):.1f}")
    return list(dict.fromkeys(found))
