"""Preconditioned conjugate gradients, stopped on an estimate of the error rather than on the residual.

With tight observations the residual says little. The preconditioned residual over the smallest
eigenvalue of the preconditioned matrix bounds the error, and the iteration's own coefficients
estimate that eigenvalue.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from xdamp.engines.equations import Array
from xdamp.engines.kernels import kernel
from xdamp.engines.stencil import Frame

Map = Callable[[Array], Array]


class Spectrum(NamedTuple):
    """An incremental estimate of the norm of the inverse of the Lanczos matrix, from its bidiagonal root."""

    norm: Array
    column: Array  #: Squared length of the newest column of the root's inverse.
    overlap: Array  #: That column's product with the direction that attains ``norm``.


class State(NamedTuple):
    solution: Array
    residual: Array
    direction: Array
    energy: Array
    step: Array
    spectrum: Spectrum
    error: Array  #: Estimated RMS error over RMS solution; NaN after a breakdown.
    iterations: Array


def _dot(a: Array, b: Array, frame: Frame) -> Array:
    return frame.total(jnp.vdot(a, b))


@kernel("frame")
def start(rhs: Array, frame: Frame) -> State:
    zero, field = jnp.zeros(()), jnp.zeros_like(rhs)
    error = jnp.where(_dot(rhs, rhs, frame) == 0, zero, jnp.inf)
    return State(
        field, rhs, field, zero + jnp.inf, zero + 1, Spectrum(zero, zero, zero), error, zero.astype(int)
    )


@kernel("frame", donate=("direction",))
def _turn(
    direction: Array, residual: Array, guess: Array, before: Array, frame: Frame
) -> tuple[Array, Array, Array]:
    energy = _dot(residual, guess, frame)
    return guess + energy / before * direction, energy, _dot(guess, guess, frame)


@kernel("frame", donate=("state",))
def _advance(
    state: State, product: Array, energy: Array, guess_size: Array, tolerance: Array, frame: Frame
) -> State:
    running = state.error > tolerance
    curvature = _dot(state.direction, product, frame)
    step = jnp.where(running & (curvature != 0), energy / curvature, 0.0)
    solution = state.solution + step * state.direction

    old, carry = state.spectrum, step * energy / (state.energy * state.step)
    column, overlap = carry * old.column + step, jnp.sqrt(carry) * old.overlap
    norm = (old.norm + column) / 2 + jnp.hypot((old.norm - column) / 2, overlap)
    angle = jnp.arctan2(2 * overlap, old.norm - column) / 2
    spectrum = Spectrum(norm, column, jnp.cos(angle) * overlap + jnp.sin(angle) * column)

    error = norm * jnp.sqrt(guess_size / _dot(solution, solution, frame))
    error = jnp.where(guess_size == 0, 0.0, jnp.where((energy > 0) & (curvature > 0), error, jnp.nan))
    error = jnp.where(running, error, state.error)
    return State(
        solution,
        state.residual - step * product,
        state.direction,
        jnp.where(error > tolerance, energy, jnp.inf),
        step,
        spectrum,
        error,
        state.iterations + running,
    )


def iterate(state: State, apply: Map, precondition: Map, tolerance: float, frame: Frame) -> State:
    """One iteration. It consumes ``state``, and leaves a solution that has converged as it is."""
    direction, *sizes = _turn(
        state.direction, state.residual, precondition(state.residual), state.energy, frame
    )
    return _advance(state._replace(direction=direction), apply(direction), *sizes, tolerance, frame)


def restart(state: State) -> State:
    """Keep the solution, and forget what was learnt under another preconditioner."""
    zero, one, infinite = (partial(np.full, np.shape(state.step), value) for value in (0.0, 1.0, np.inf))
    return state._replace(energy=infinite(), step=one(), spectrum=Spectrum(zero(), zero(), zero()))
