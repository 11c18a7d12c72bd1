"""Preconditioned conjugate gradients, stopped on an estimate of the error rather than on the residual.

With precise reports the residual says little. The error is at most the preconditioned residual over the
smallest eigenvalue of the preconditioned matrix. The iteration's own coefficients estimate that eigenvalue
(Meurant and Tichý 2019), but only among the modes that it has met. So it is also given a bound for the
modes that precise reports hide from it, and uses whichever is worse.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from xdamp.engines.arrays import lax, xp
from xdamp.engines.equations import Array
from xdamp.engines.kernels import kernel
from xdamp.engines.stencil import Frame

Map = Callable[[Array], Array]

#: One iteration says little of the eigenvalue, which matters when it starts from a good guess.
_FIRST_DOUBT = 10


class Spectrum(NamedTuple):
    """An incremental estimate of the norm of the inverse of the Lanczos matrix, from its bidiagonal root."""

    norm: Array
    column: Array  #: Squared length of the newest column of the root's inverse.
    overlap: Array  #: That column's product with the direction that attains ``norm``.


class Goal(NamedTuple):
    """Iterate until the error is within the tolerance, or so many iterations have been done in all."""

    tolerance: float
    iterations: int


class Convergence(NamedTuple):
    error: Array  #: Estimated RMS error over RMS solution; NaN after a breakdown.
    least_error: Array  #: The lowest that it has been.
    iterations: Array


class State(NamedTuple):
    solution: Array
    residual: Array
    direction: Array
    energy: Array
    step: Array
    spectrum: Spectrum
    locking: Array  #: A bound on ``spectrum.norm`` for the modes that are hidden. See ``locking.py``.
    convergence: Convergence


def _dot(a: Array, b: Array, frame: Frame) -> Array:
    return frame.total(xp.vdot(a, b))


@kernel("frame", donate=("rhs",))
def start(rhs: Array, locking: Array, frame: Frame) -> State:
    zero, field = xp.zeros(()), xp.zeros_like(rhs)
    error = xp.where(_dot(rhs, rhs, frame) == 0, zero, xp.inf)
    spectrum, convergence = Spectrum(zero, zero, zero), Convergence(error, error, zero.astype(int))
    return State(field, rhs, field, zero + xp.inf, zero + 1, spectrum, zero + locking, convergence)


_less = kernel(donate=("a",))(lambda a, b: a - b)


def begin_at(state: State, solution: Array, product: Array) -> State:
    """For a state that has just been started, given a guess and the matrix times it."""
    return state._replace(solution=solution, residual=_less(state.residual, product))


@kernel("frame", donate=("direction",))
def _turn(
    direction: Array, residual: Array, guess: Array, before: Array, frame: Frame
) -> tuple[Array, Array, Array]:
    energy = _dot(residual, guess, frame)
    return guess + energy / before * direction, energy, _dot(guess, guess, frame)


@kernel("frame", donate=("state",))
def _move(state: State, product: Array, energy: Array, guess_size: Array, frame: Frame) -> State:
    curvature = _dot(state.direction, product, frame)
    step = xp.where(curvature != 0, energy / curvature, 0.0)
    solution = state.solution + step * state.direction

    old, carry = state.spectrum, step * energy / (state.energy * state.step)
    column, overlap = carry * old.column + step, xp.sqrt(carry) * old.overlap
    norm = (old.norm + column) / 2 + xp.hypot((old.norm - column) / 2, overlap)
    angle = xp.arctan2(2 * overlap, old.norm - column) / 2
    spectrum = Spectrum(norm, column, xp.cos(angle) * overlap + xp.sin(angle) * column)

    error = xp.maximum(norm, state.locking) * xp.sqrt(guess_size / _dot(solution, solution, frame))
    error *= xp.where(state.convergence.iterations == 0, _FIRST_DOUBT, 1)
    error = xp.where(guess_size == 0, 0.0, xp.where((energy > 0) & (curvature > 0), error, xp.nan))
    convergence = Convergence(
        error, xp.fmin(error, state.convergence.least_error), state.convergence.iterations + 1
    )
    residual = state.residual - step * product
    return State(solution, residual, state.direction, energy, step, spectrum, state.locking, convergence)


def iterate(state: State, apply: Map, precondition: Map, frame: Frame) -> State:
    """One iteration, which consumes ``state``."""
    direction, *sizes = _turn(
        state.direction, state.residual, precondition(state.residual), state.energy, frame
    )
    return _move(state._replace(direction=direction), apply(direction), *sizes, frame)


def advance(state: State, apply: Map, precondition: Map, goal: Goal, frame: Frame) -> State:
    """Iterate to the goal in one loop on the device. This must be traced."""

    def short(state: State) -> Array:
        return (state.convergence.error > goal.tolerance) & (state.convergence.iterations < goal.iterations)

    return lax.while_loop(short, lambda state: iterate(state, apply, precondition, frame), state)


def restart(state: State, locking: float) -> State:
    """Keep the solution, and forget what was learnt under another preconditioner."""
    zero, one, infinite = (partial(np.array, value) for value in (0.0, 1.0, np.inf))
    return state._replace(
        energy=infinite(), step=one(), spectrum=Spectrum(zero(), zero(), zero()), locking=np.array(locking)
    )
