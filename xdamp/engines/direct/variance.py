"""Exact marginal variances: the diagonal of (Q + O)⁻¹, by selected inversion."""

from contextlib import suppress
from math import prod
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from xdamp.engines.direct.frontal.factor import TRUNCATION, Factor, stored_bytes
from xdamp.engines.direct.frontal.inversion import inverse_diagonal
from xdamp.engines.direct.sparse import System
from xdamp.engines.equations import NormalEquations, Tick
from xdamp.errors import ConvergenceError

#: What the ticks of one call add up to.
STEPS = 100

#: Pivots beyond this many bytes are computed twice rather than kept.
_KEPT = 2e9
#: The most that ``affordable`` allows: floating-point operations, and bytes.
_MOST_WORK, _MOST_MEMORY = 3e12, 6e9
_WORST_ERROR = 0.05
_EPSILON = float(np.finfo(float).eps)


class Variance(NamedTuple):
    variance: np.ndarray  #: (ny, nx), or (nt, ny, nx) with a coupling. Zero where a node is not free.
    relative_error: float  #: A cautious estimate of the largest, which comes from rounding alone.


def _work(shape: tuple[int, ...], degree: int) -> tuple[float, float]:
    """Rough counts of operations: by dissection in space, and by dense steps through time."""
    times, nodes = prod(shape[:-2]), prod(shape[-2:])
    depth = degree * times
    return depth**3 * nodes * (35.0 * min(shape[-2:]) + 300), 7.0 * times * nodes**3


def _goes_through_time(shape: tuple[int, ...], degree: int) -> bool:
    in_space, in_time = _work(shape, degree)
    return len(shape) == 3 and in_time < in_space


def memory(shape: tuple[int, ...], degree: int) -> int:
    """Roughly the peak bytes for a lattice of (ny, nx), or of (nt, ny, nx) with the times coupled."""
    if _goes_through_time(shape, degree):
        return 8 * (shape[0] + 5) * prod(shape[1:]) ** 2
    pivots, rest = stored_bytes(shape, degree)
    return int(min(pivots, _KEPT + 0.2 * pivots)) + rest


def affordable(shape: tuple[int, ...], degree: int) -> bool:
    """Whether ``variance`` needs no more than a minute or two on a laptop, and a few gigabytes."""
    return min(_work(shape, degree)) <= _MOST_WORK and memory(shape, degree) <= _MOST_MEMORY


def _shape(problem: NormalEquations) -> tuple[int, ...]:
    return (*problem.data.shape[:-3], *problem.lattice.shape)


def _in_space(problem: NormalEquations, tick: Tick | None) -> Variance:
    factor, shape = Factor(problem), _shape(problem)
    matrix, keep = factor.matrix, min(_KEPT / stored_bytes(shape, problem.degree)[0], 1)
    found = inverse_diagonal(factor, keep, tick, STEPS)
    lost = matrix.worst_range + (matrix.binding * found).max()
    return Variance(found.reshape(shape), float(TRUNCATION + 100 * _EPSILON * lost))


def _through_time(problem: NormalEquations, tick: Tick | None) -> Variance:
    """Block-tridiagonal inversion with dense blocks, for a long series on a small lattice."""
    system = System(problem)
    matrix, size, times = system.assemble(), system.size, system.times
    at = [slice(t * size, (t + 1) * size) for t in range(times)]

    def passed(step: int) -> None:
        if tick is not None:
            tick((step + 1) * STEPS // (2 * times) - step * STEPS // (2 * times))

    pivots: list[tuple[np.ndarray, bool]] = []
    for t in range(times):
        block = matrix[at[t], at[t]].toarray()
        if t:
            # By a solve, since a product with the inverse would lose the prior beside precise reports.
            joint = matrix[at[t - 1], at[t]]
            block -= joint.T @ cho_solve(pivots[-1], joint.toarray())
        pivots.append(cho_factor(block))
        passed(t)
    found, covariance = np.empty((times, size)), np.zeros((size, size))
    for t in reversed(range(times)):
        pivot, later = pivots.pop(), covariance
        covariance = cho_solve(pivot, np.eye(size))
        if t + 1 < times:
            response = cho_solve(pivot, matrix[at[t], at[t + 1]].toarray())
            covariance += response @ later @ response.T
        found[t] = covariance.diagonal()
        passed(2 * times - 1 - t)
    error = _EPSILON * float((matrix.diagonal().reshape(times, size) * found).sum(1).max())
    return Variance(system.to_fields(found.reshape(-1, 1))[0], error)


def variance(problem: NormalEquations, tick: Tick | None = None) -> Variance:
    """The variances of one problem, in units of sigma squared.

    ``tick`` is told of ``STEPS`` steps in all, from any thread. Where rounding would spoil the result,
    this raises ``ConvergenceError``.
    """
    if problem.coupling is None and np.ndim(problem.data) != 3:
        raise ValueError("Variances are found for one problem at a time, not for a batch.")
    shape = _shape(problem)
    free = np.broadcast_to(np.asarray(problem.prior.free), shape)
    ways = [_through_time if _goes_through_time(shape, problem.degree) else _in_space]
    if ways == [_through_time] and _work(shape, problem.degree)[0] <= _MOST_WORK:
        ways.append(_in_space)  # It is slower here, but keeps more digits.
    for way in ways:
        with suppress(np.linalg.LinAlgError):
            found = way(problem, tick)
            if found.relative_error <= _WORST_ERROR and (found.variance[free] > 0).all():
                return found
        tick = None
    raise ConvergenceError(
        "The variances of this problem cannot be found in double precision. "
        "Use a larger obs_error, interpolation='nearest', a smaller nu or a shorter lengthscale."
    )
