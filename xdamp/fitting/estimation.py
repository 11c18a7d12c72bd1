"""From innovations to parameters: where to start, what to leave out, and what to doubt. Arrays only."""

from typing import NamedTuple

import numpy as np

from xdamp.fitting.innovations import Innovations
from xdamp.fitting.likelihood import Likelihood
from xdamp.fitting.parameters import Parameters, Setting
from xdamp.fitting.search import Box, Optimum, search

#: With fewer reports than the first, no search is made. With fewer than the second, it is doubted.
_FEWEST, _FEW = 5, 30
#: Reports this many spreads from the bulk are left out before the search.
_GROSS = 10.0
#: Smoothness is continuous up to here, and whole beyond.
_ROUGH = 0.97
_TINY = "obs_error is too small to be told from zero"
#: Such an error is raised to this share of sigma between nodes, where a smaller one makes the analysis stiff.
_TIGHT = 0.01


class Task(NamedTuple):
    setting: Setting
    given: Parameters  #: NaN where there is no value.
    free: frozenset[str]
    lengths: tuple[float, float]  #: The shortest and longest lengthscale that the grid can carry.
    threshold: float  #: A report this many spreads from what its neighbours predict is left out.
    optional_trend: bool  #: The constant is dropped unless the innovations call for it.


class Estimate(NamedTuple):
    parameters: Parameters
    trend: bool
    log_likelihood: float
    used: int
    doubts: list[str]


def estimate(data: Innovations, task: Task) -> Estimate:
    data = data.take(~_gross(data)).spread_out()
    count, scatter = len(data.value), _scatter(data, task.setting.trend)
    size = float(np.sqrt(np.mean(data.value**2))) if count else 0.0
    if count < _FEWEST or scatter <= 1e-6 * size or not size:
        return _guess(data, task, scatter, size)

    box, free = _box(data, task, scatter), task.free
    likelihood = Likelihood(data, task.setting)
    given = Parameters(*np.where(np.isnan(task.given), box.centre, task.given))
    neutral = given._replace(**{name: getattr(box.centre, name) for name in free})
    inside = given._replace(
        **{k: np.clip(getattr(given, k), *(getattr(s, k) for s in box[::2])) for k in free}
    )
    best = search(likelihood, min({neutral: 0, inside: 0}, key=lambda p: likelihood(p).cost), free, box)
    if not np.isfinite(best.evaluation.cost):
        return _guess(data, task, scatter, size)
    for _ in range(3):
        if count < _FEW or not likelihood.drop_outliers(best.parameters, task.threshold):
            break
        best = search(likelihood, best.parameters, free, box)
    if "nu" in free and best.parameters.nu >= box.upper.nu - 1e-6:
        free = free - {"nu"}
        best = _whole_nu(likelihood, best, free, box)
    if task.optional_trend and not _is_biased(best):
        likelihood.setting = task.setting._replace(trend=False)
        best = search(likelihood, best.parameters, free, box)
    doubts = [f"there are only {count} distinct reports"] if count < _FEW else _doubts(best, free, box)
    found, parameters = best.evaluation, best.parameters
    wild = parameters.lengthscale < box.lower.lengthscale + 1 or parameters.sigma > box.centre.sigma + 1
    if wild and "obs_error" not in free and "sigma" in free:
        # Errors that leave out what the grid cannot resolve are made up for by a wild field.
        loose = search(likelihood, neutral._replace(nu=parameters.nu), free | {"obs_error"}, box)
        factor = np.exp(loose.parameters.obs_error - parameters.obs_error)
        if factor > 1.2 and loose.evaluation.cost < found.cost - 10:
            parameters = loose.parameters._replace(obs_error=parameters.obs_error)
            found = likelihood(parameters)
            doubts = [
                f"the reports scatter {factor:.2g} times as much as their errors allow on this grid, so the "
                "prior was fitted to errors that much larger, which estimate= with 'obs_error' would return"
            ]
    if _TINY in doubts and data.weights.shape[1] > 1:
        floor = _TIGHT * min(np.exp(parameters.sigma), scatter) / np.median(data.error)
        parameters = parameters._replace(obs_error=max(parameters.obs_error, np.log(floor)))
    return Estimate(parameters, likelihood.setting.trend, found.log_likelihood, len(found.residual), doubts)


def _gross(data: Innovations) -> np.ndarray:
    if len(data.value) < _FEWEST:
        return np.zeros(len(data.value), bool)
    apart = np.abs(data.value - np.median(data.value))
    # Reports with a large error, or under a large sigma, may stray further.
    apart /= np.maximum(np.maximum(data.sigma, data.error / np.median(data.error)), 1)
    scatter = np.quantile(apart, 0.9) / 1.645 if len(apart) >= _FEW else np.median(apart) / 0.6745
    # A covariate may well explain a far value, which the check against neighbours can tell.
    return (apart > _GROSS * scatter * (3 if data.covariates.shape[1] else 1)) & (scatter > 0)


def _scatter(data: Innovations, trend: bool) -> float:
    """The root mean square that a trend leaves."""
    left = data.value
    if not len(left):
        return 0.0
    if trend:
        columns = np.column_stack([left, data.covariates])
        members = np.bincount(data.group)[data.group]
        for column in columns.T:
            column -= np.bincount(data.group, column)[data.group] / members
        left = columns[:, 0] - columns[:, 1:] @ np.linalg.lstsq(columns[:, 1:], columns[:, 0])[0]
    return float(np.sqrt(np.mean(left**2)))


def _box(data: Innovations, task: Task, scatter: float) -> Box:
    shortest, longest = task.lengths
    width = np.linalg.norm(data.point.std(0)) if len(data.value) else 0.0
    length = np.clip(
        width / 3 if width > shortest / 100 else longest / 20, min(4 * shortest, longest), longest
    )
    error = scatter / (np.median(data.error) if len(data.value) else 1)
    gaps = np.abs(np.diff(data.times, axis=1))
    step = np.median(gaps[gaps > 0]) if gaps.any() else 1.0
    ranges = [
        (1e-3 * scatter, 0.9 * scatter, 1e2 * scatter),
        (1e-3 * error, 0.4 * error, 1e1 * error),
        (shortest, length, longest),
        (0.1, 0.6, _ROUGH),
        (step / 10, 2 * step, 1e3 * step),
        (0.1, 1, 10),
        (0.1, 1, 10),
    ]
    return Box(*(Parameters(*side) for side in np.log(ranges).T.tolist()))


def _guess(data: Innovations, task: Task, scatter: float, size: float) -> Estimate:
    """What was given stays, and the rest is set from the innovations' size and the network's width."""
    count = len(data.value)
    trend = task.setting.trend and (not task.optional_trend or (count >= 3 and size > 5 * scatter))
    centre = _box(data, task, (max(scatter, 1e-3 * size) if trend else size) or 1.0).centre
    doubt = "the reports all depart from the background by the same amount, or by the trend alone"
    if count < _FEWEST:
        doubt = f"there are only {count} distinct reports" if count else "no report is usable"
    parameters = Parameters(*np.where(np.isnan(task.given), centre, task.given))
    return Estimate(parameters, trend, np.nan, count, [f"{doubt}, so nothing was estimated"])


def _whole_nu(likelihood: Likelihood, best: Optimum, free: frozenset[str], box: Box) -> Optimum:
    best = search(likelihood, best.parameters._replace(nu=0.0), free, box)
    for nu in (2, 3):
        smoother = search(likelihood, best.parameters._replace(nu=np.log(nu)), free, box)
        # A smoother prior is slower to solve with, so it must be clearly better.
        if not smoother.evaluation.cost < best.evaluation.cost - 2:
            break
        best = smoother
    return best


def _is_biased(best: Optimum) -> bool:
    """A constant moves the field however far from the reports, so it must be both clear and large."""
    constant, information = best.evaluation.coefficients[:, 0], best.evaluation.information[:, 0, 0]
    clear = np.mean(constant**2 * information) > 1 + 8 / np.sqrt(len(constant))
    return bool(clear and np.mean(constant**2 - 1 / information) > np.exp(2 * best.parameters.sigma) / 4)


def _doubts(best: Optimum, free: frozenset[str], box: Box) -> list[str]:
    doubts = [] if best.converged else ["the search did not converge"]
    for name, value, error, lower, _, upper in zip(
        Parameters._fields, best.parameters, best.standard_error, *box, strict=True
    ):
        shown = "anisotropy" if name in ("plus", "cross") else name
        if name == "obs_error" and name in free and value < lower + 4 and (error > 1 or value < lower + 1e-3):
            doubts.append(_TINY)
        elif name in free and not lower + 1e-3 < value < upper - 1e-3:
            side = "lower" if value < lower + 1e-2 and shown == name else "upper"
            doubts.append(f"{shown} is at its {side} bound")
        elif error > 1:
            doubts.append(f"{shown} is uncertain by more than a factor of {min(np.exp(error), 10):.1f}")
    return list(dict.fromkeys(doubts))
