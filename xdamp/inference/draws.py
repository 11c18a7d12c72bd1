"""Draws from one slice's posterior, as departures of the state from its mean."""

from collections.abc import Iterator
from math import prod

import numpy as np

from xdamp.engines.equations import LANES
from xdamp.engines.settings import choose_engine
from xdamp.errors import ConvergenceWarning, warn
from xdamp.inference import state_space
from xdamp.inference.analysis import Analysis
from xdamp.inference.linear import Method, Workspace, solve
from xdamp.inference.slice import System

#: The right-hand sides that are solved together hold at most this many cells.
_GROUP = 4_000_000


def normals(seed: tuple[int, ...], rows: np.ndarray) -> np.ndarray:
    """A normal deviate that depends only on the seed and the row (SplitMix64), so windows agree on it."""
    from scipy.special import ndtri

    key = np.random.SeedSequence([*seed, 2]).generate_state(1, np.uint64)[0]
    bits = key + (rows.astype(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
        bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(factor)
    return ndtri(((bits >> np.uint64(12)) + 0.5) / 2.0**52)


def _streams(seed: tuple[int, ...], times: range) -> list[np.random.Generator]:
    return [np.random.default_rng([*seed, 1, time]) for time in times]


def _check(converged: bool) -> None:
    if not converged:
        warn('A draw from the posterior did not converge. Use method="exact".', ConvergenceWarning)


def draws(
    analysis: Analysis, workspace: Workspace, count: int, seed: tuple[int, ...], times: range
) -> Iterator[np.ndarray]:
    """On the domain. ``times`` are the slice's among the whole field's."""
    method, part = analysis.method, analysis.slice
    if not method.engine._is_exact:
        method = method._replace(engine=choose_engine(None, method.needs))
    # A smooth prior alone is too stiff for its normal equations, and needs no solve in observation space.
    is_direct = method.solves_for_weights or (method.needs.degree > 2 and not part.used.any())
    return (_by_kriging if is_direct else _by_normal_equations)(
        analysis, method, workspace, count, seed, times
    )


def _by_kriging(
    analysis: Analysis, method: Method, workspace: Workspace, count: int, seed: tuple[int, ...], times: range
) -> Iterator[np.ndarray]:
    """A draw from the prior, less the analysis of reports simulated from it (Matheron's rule)."""
    part, problem = analysis.slice, analysis.problem(workspace)
    for number in range(count):
        streams = _streams((*seed, number), times)
        latent = [term.draw(streams) for term in part.terms]
        noise = problem.error * normals((*seed, number), part.reports.rows[part.used])
        seen = sum((operator.apply(u) for operator, u in zip(problem.operators, latent, strict=True)), noise)
        (found,) = solve([System(problem, seen)], method, workspace)
        _check(found.converged)
        yield part.increment(
            [u - mean for u, mean in zip(latent, found.latent, strict=True)], -found.coefficients
        )


def _by_normal_equations(
    analysis: Analysis, method: Method, workspace: Workspace, count: int, seed: tuple[int, ...], times: range
) -> Iterator[np.ndarray]:
    """Solves for right-hand sides whose covariance is the matrix itself."""
    part, problem, patterns = analysis.slice, analysis.problem(workspace), analysis.trend_patterns(workspace)
    model, rows = state_space.model_of(problem), part.reports.rows[part.used]
    # The same tolerance as the analysis had, so that its set-up serves.
    solver = workspace.solver(
        problem, method if part.is_linear and not part.trend.size else method.tightened()
    )

    def noise(own: tuple[int, ...]) -> np.ndarray:
        return model.noise(_streams(own, times)) + state_space.right_hand_side(
            problem, problem.error * normals(own, rows)
        )

    together = min(LANES, max(1, _GROUP // prod(model.shape)))
    for group in np.array_split(np.arange(count), -(-count // together)):
        found = solver(np.stack([noise((*seed, number)) for number in group]))
        _check(found.converged.all())
        for number, u in zip(group, found.increment, strict=True):
            weights = np.random.default_rng([*seed, number, 3]).standard_normal(len(patterns))
            yield sum(map(np.multiply, weights, patterns), part.increment([u], np.zeros(part.trend.size)))
