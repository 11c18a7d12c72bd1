"""Fisher scoring within bounds. It takes a handful of steps, and gives standard errors as it goes."""

from collections.abc import Callable, Collection
from typing import NamedTuple

import numpy as np

from xdamp.fitting.likelihood import Evaluation
from xdamp.fitting.parameters import Parameters

_MAX_STEPS = 40
#: Stop when a step promises less log likelihood than this.
_TOLERANCE = 0.02
_NUDGE = 1e-4
#: The spread of a weak pull on each logarithm, which decides only what the reports leave open.
_PULL = 3.0


class Box(NamedTuple):
    lower: Parameters
    centre: Parameters
    upper: Parameters


class Optimum(NamedTuple):
    parameters: Parameters
    evaluation: Evaluation
    standard_error: Parameters
    steps: int
    converged: bool


def search(
    evaluate: Callable[[Parameters], Evaluation], start: Parameters, free: Collection[str], box: Box
) -> Optimum:
    at = np.flatnonzero([name in free for name in Parameters._fields])
    lower, centre, upper = (np.array(side)[at] for side in box)

    def placed(x: np.ndarray, among: Parameters = start) -> Parameters:
        whole = np.array(among, float)
        whole[at] = x
        return Parameters(*whole.tolist())

    def cost(x: np.ndarray, found: Evaluation) -> float:
        return found.cost + np.sum((x - centre) ** 2) / (2 * _PULL**2)

    x = np.clip(np.array(start)[at], lower, upper)
    now, information, converged, steps = evaluate(placed(x)), np.eye(len(at)), not len(at), 0
    while not converged and steps < _MAX_STEPS and np.isfinite(now.cost):
        steps += 1
        nudged = [evaluate(placed(x + nudge)) for nudge in _NUDGE * np.eye(len(at))]
        if not all(np.isfinite(each.cost) for each in nudged):
            break
        gradient = np.array([each.cost - now.cost for each in nudged]) / _NUDGE + (x - centre) / _PULL**2
        information = _information(now, nudged) + np.eye(len(at)) / _PULL**2
        step = _step(gradient, information, np.maximum(lower - x, -1.5), np.minimum(upper - x, 1.5))
        slope = gradient @ step
        converged = -slope < 2 * _TOLERANCE
        length = 1.0
        while not converged:
            trial = x + length * step
            found = evaluate(placed(trial))
            gain = cost(x, now) - cost(trial, found)
            if gain > -0.2 * length * slope:
                x, now = trial, found
                break
            length *= 0.45
            # What is left to gain is then below the error of the gradient.
            converged = -length * slope < _TOLERANCE
    errors = placed(np.sqrt(np.diag(np.linalg.inv(information))), Parameters(*[0.0] * len(start)))
    return Optimum(placed(x), now, errors, steps, bool(converged))


def _information(now: Evaluation, nudged: list[Evaluation]) -> np.ndarray:
    """Each report is a Gaussian given the earlier ones, whose mean and spread the parameters move."""
    spread = np.array([each.log_spread - now.log_spread for each in nudged]) / _NUDGE
    mean = np.array([each.residual - now.residual for each in nudged]) / _NUDGE + now.residual * spread
    # Far from the optimum the misses are much larger than their spreads, and so is the curvature.
    return 2 * max(np.mean(now.residual**2), 1) * spread @ spread.T + mean @ mean.T


def _step(gradient: np.ndarray, information: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """The minimum of the quadratic model within bounds."""
    from scipy.optimize import lsq_linear

    root = np.linalg.cholesky(information)
    return lsq_linear(root.T, -np.linalg.solve(root, gradient), (lower, upper), method="bvls").x
