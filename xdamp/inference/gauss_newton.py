"""The analysis through a nonlinear instrument: linearise, solve, search along the step, and repeat."""

from collections.abc import Sequence

import numpy as np

from xdamp.engines.equations import Tick
from xdamp.inference.estimate import Estimate
from xdamp.inference.linear import Method, Workspace, solve
from xdamp.inference.slice import Slice

_MAX_STEPS = 60
_TOLERANCE = 1e-4


def solve_nonlinear(part: Slice, method: Method, workspace: Workspace, tick: Tick | None = None) -> Estimate:
    """``iterations`` adds up those of all the linear solves."""
    used, moved, iterations, now = part.used, np.zeros(len(part.used)), 0, None
    # An exponential's tangent at the report itself is a far better start than at the background.
    start = None if part.variables[0].operator else np.log(np.fmax(part.value, part.error)) - part.guess

    for _ in range(_MAX_STEPS):
        about = moved if start is None else start
        seen, slope = part.measure(part.guess + about)
        slope = np.where(np.abs(slope) > 1e-100, slope, 1e-100)
        system = part.system(about + (part.value - seen) / slope, part.error / np.abs(slope))
        (found,) = solve([system], method.tightened(), workspace, tick)
        iterations, problem = iterations + found.iterations, system.problem
        now = found.plus(found, -1) if now is None else now
        step = found.plus(now, -1)
        along = part.read(step.latent, step.coefficients)
        size = max(_relative(step.latent, found.latent), _relative([along[used]], [(moved + along)[used]]))
        if (size < _TOLERANCE and start is None) or not used.any():
            break

        turn = problem.trend.ridge * step.coefficients
        gradient = step.inner(now, problem) + turn @ now.coefficients
        curvature = step.inner(step, problem) + turn @ step.coefficients
        length = 1.0 if start is not None else _search(part, moved, along, gradient, curvature)
        if length == 0:
            break
        now, moved, start = now.plus(step, length), moved + length * along, None
    if size >= _TOLERANCE and now is not None:
        found = found._replace(latent=now.latent, coefficients=now.coefficients, weights=now.weights)
    # A search that stalls this close is stopped by the linear solves' own error.
    converged = found.converged and size < 10 * _TOLERANCE
    return found._replace(iterations=iterations, residual=max(size, found.residual), converged=converged)


def count_stranded(part: Slice, moved: np.ndarray) -> int:
    """Reports that are badly missed where the operator is too flat to say which way to go."""
    seen, slope = part.measure(part.guess + moved)
    miss = np.abs(part.value - seen)
    flat = (50 * part.sigma.max(initial=0) * np.abs(slope) < miss) & (part.sigma > 0)
    return int(np.count_nonzero(part.used & flat & (miss > 5 * part.error)))


def _relative(change: Sequence[np.ndarray], whole: Sequence[np.ndarray]) -> float:
    ours, theirs = (sum(float(np.vdot(each, each)) for each in parts) for parts in (change, whole))
    return (ours / max(theirs, 1e-300)) ** 0.5


def _search(part: Slice, moved: np.ndarray, along: np.ndarray, gradient: float, curvature: float) -> float:
    """The step length that lowers the cost most. Along the step, the prior's term is a known parabola."""
    from scipy.optimize import minimize_scalar

    def cost(length: float) -> float:
        seen = part.seen(part.guess + moved + length * along)
        with np.errstate(over="ignore", invalid="ignore"):
            total = np.sum(((part.value - seen) / part.error)[part.used] ** 2)
        return float(np.nan_to_num(total + length * (2 * gradient + length * curvature), nan=np.inf))

    now, length = cost(0.0), 1.0
    while not (lower := cost(length)) < now:
        length /= 2
        if length < 1e-8:
            return 0.0
    with np.errstate(all="ignore"):
        best = minimize_scalar(cost, bounds=(0, 2 * length), options={"xatol": 0.01 * length})
    return float(best.x) if best.fun < lower and abs(best.x - length) > 0.05 * length else length
