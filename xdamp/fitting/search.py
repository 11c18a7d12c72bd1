"""Fisher scoring within bounds. It takes a handful of steps, and gives standard errors as it goes."""

from collections.abc import Callable
from math import inf
from typing import NamedTuple

import numpy as np

from xdamp.fitting.likelihood import Evaluation, Likelihood
from xdamp.fitting.model import Key, Model

_MAX_STEPS = 40
#: The spread of a weak pull on each logarithm, which decides only what the reports leave open.
_PULL = 3.0
_LONGEST_STEP = 1.5


class Range(NamedTuple):
    lower: float
    centre: float
    upper: float


Ranges = Callable[[Model, Key], Range]


class Optimum(NamedTuple):
    model: Model
    evaluation: Evaluation
    standard_error: dict[Key, float]
    steps: int
    converged: bool

    @property
    def cost(self) -> float:
        return self.evaluation.cost


def search(
    likelihood: Likelihood, start: Model, ranges: Ranges, tolerance: float = 0.02, goal: float = inf
) -> Optimum:
    """It stops when a step promises less than ``tolerance``, or if ``goal`` seems out of reach."""
    keys = [key for key in start.values if key in start.free]
    lower, centre, upper = np.reshape([ranges(start, key) for key in keys], (-1, 3)).T

    def placed(x: np.ndarray) -> Model:
        return start.with_values(dict(zip(keys, x.tolist(), strict=True)))

    def cost(x: np.ndarray, found: Evaluation) -> float:
        return found.cost + np.sum((x - centre) ** 2) / (2 * _PULL**2)

    x = np.clip([start.values[key] for key in keys], lower, upper)
    now, information, steps = likelihood(placed(x)), np.eye(len(keys)), 0
    converged, reach, flatness = not keys, _LONGEST_STEP, 1.0
    while not converged and steps < _MAX_STEPS and np.isfinite(now.cost):
        steps += 1
        gradient, information = likelihood.score(placed(x), now, keys)
        gradient, information = gradient + (x - centre) / _PULL**2, information + np.eye(len(keys)) / _PULL**2
        while True:
            step = _step(
                gradient, information / flatness, np.maximum(lower - x, -reach), np.minimum(upper - x, reach)
            )
            slope, bend = -gradient @ step, step @ information @ step / (2 * flatness)
            converged = slope - bend < tolerance
            # The first quadratic model of a new term sees little of what it could gain.
            if converged or now.cost - (8 if steps == 1 else 3) * (slope - bend) > goal:
                return _optimum(placed(x), now, keys, information, steps, converged)
            found = likelihood(placed(x + step))
            share = (cost(x, now) - cost(x + step, found)) / (slope - bend)
            # A model that fits badly has less curvature than its information says.
            flatness = 3 * flatness if share > 1.5 else flatness if share > 0.7 else max(flatness / 3, 1.0)
            reach = (
                min(2 * reach, _LONGEST_STEP)
                if share > 0.7
                else reach
                if share > 0.4
                else np.abs(step).max() / 2.5
            )
            if share > 0.1:
                x, now, converged = x + step, found, max(share, 0.5) * (slope - bend) < 2 * tolerance
                break
    return _optimum(placed(x), now, keys, information, steps, converged)


def _optimum(
    model: Model, found: Evaluation, keys: list[Key], information: np.ndarray, steps: int, converged: bool
) -> Optimum:
    errors = dict(zip(keys, np.sqrt(np.diag(np.linalg.inv(information))).tolist(), strict=True))
    return Optimum(model, found, errors, steps, bool(converged))


def _step(gradient: np.ndarray, information: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """The minimum of the quadratic model within bounds."""
    from scipy.optimize import lsq_linear

    root = np.linalg.cholesky(information)
    return lsq_linear(
        root.T, -np.linalg.solve(root, gradient), (lower, np.maximum(upper, lower + 1e-12)), method="bvls"
    ).x
