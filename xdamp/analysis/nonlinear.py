"""The analysis through a nonlinear instrument: linearise, solve, search along the step, and repeat."""

import numpy as np

from xdamp.analysis.case import Case
from xdamp.analysis.instrument import measure
from xdamp.analysis.linear import Estimate, Workspace, make_system, solve
from xdamp.engines.equations import Tick

_MAX_STEPS = 60
_TOLERANCE = 1e-4


def increment_at_reports(case: Case, u: np.ndarray, coefficients: np.ndarray | None) -> np.ndarray:
    moved = case.observer.apply(u)
    return (
        moved if case.trend is None or coefficients is None else moved + case.trend.at_reports @ coefficients
    )


def solve_nonlinear(case: Case, workspace: Workspace, tick: Tick | None = None) -> Estimate:
    """``iterations`` adds up those of all the linear solves."""
    engine, model, used = case.options.engine._tightened(), case.model, case.used
    terms = 0 if case.trend is None else case.trend.at_reports.shape[1]
    u, coefficients, iterations = np.zeros(model.shape), np.zeros(terms), 0
    moved = np.zeros(len(used))
    # An exponential's tangent at the report itself is a far better start than at the background.
    start = None if case.options.operator else np.log(np.fmax(case.value, case.error)) - case.guess

    for _ in range(_MAX_STEPS):
        about = moved if start is None else start
        seen, slope = measure(case, case.guess + about)
        slope = np.where(np.abs(slope) > 1e-100, slope, 1e-100)
        system = make_system(case, about + (case.value - seen) / slope, case.error / np.abs(slope))
        (found,) = solve([system], engine, workspace, tick)
        iterations += found.iterations
        step = found.u - u
        turn = np.zeros(terms) if found.coefficients is None else found.coefficients - coefficients
        along = increment_at_reports(case, step, turn)
        size = max(_relative(step, found.u), _relative(along[used], (moved + along)[used]))
        if (size < _TOLERANCE and start is None) or not used.any():
            break

        pushed = model.times(step)
        gradient = np.vdot(pushed, u) + system.ridge * turn @ coefficients
        curvature = np.vdot(pushed, step) + system.ridge * turn @ turn
        length = 1.0 if start is not None else _search(case, moved, along, gradient, curvature)
        if length == 0:
            break
        u, coefficients, moved = u + length * step, coefficients + length * turn, moved + length * along
        start = None
    if size >= _TOLERANCE:
        found = found._replace(u=u, coefficients=coefficients if terms else None)
    # A search that stalls this close is stopped by the linear solves' own error.
    converged = found.converged and size < 10 * _TOLERANCE
    return found._replace(iterations=iterations, residual=max(size, found.residual), converged=converged)


def count_stranded(case: Case, estimate: Estimate) -> int:
    """Reports that are badly missed where the operator is too flat to say which way to go."""
    seen, slope = measure(case, case.guess + increment_at_reports(case, estimate.u, estimate.coefficients))
    miss = np.abs(case.value - seen)
    flat = (50 * case.sigma.max(initial=0) * np.abs(slope) < miss) & (case.sigma > 0)
    return int(np.count_nonzero(case.used & flat & (miss > 5 * case.error)))


def _relative(change: np.ndarray, whole: np.ndarray) -> float:
    return float(np.linalg.norm(change) / max(float(np.linalg.norm(whole)), 1e-300))


def _search(case: Case, moved: np.ndarray, along: np.ndarray, gradient: float, curvature: float) -> float:
    """The step length that lowers the cost most. Along the step, the prior's term is a known parabola."""
    from scipy.optimize import minimize_scalar

    def cost(length: float) -> float:
        seen = measure(case, case.guess + moved + length * along)[0]
        with np.errstate(over="ignore", invalid="ignore"):
            total = np.sum(((case.value - seen) / case.error)[case.used] ** 2)
        return float(np.nan_to_num(total + length * (2 * gradient + length * curvature), nan=np.inf))

    now, length = cost(0.0), 1.0
    while not (lower := cost(length)) < now:
        length /= 2
        if length < 1e-8:
            return 0.0
    with np.errstate(all="ignore"):
        best = minimize_scalar(cost, bounds=(0, 2 * length), options={"xatol": 0.01 * length})
    return float(best.x) if best.fun < lower and abs(best.x - length) > 0.05 * length else length
