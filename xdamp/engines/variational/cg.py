"""Conjugate gradients on (H B H' + X inv(ridge) X' + R) w = d, where X is the trend's design.

This is 3D-Var in its dual form (Courtier 1997, Q. J. R. Meteorol. Soc. 123, 2449). The trend joins reports
however far apart they are, which no set of neighbours could follow, so the preconditioner takes it exactly,
by Woodbury's identity. Its huge variance never multiplies the residual, and so costs no digits.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from xdamp.engines.equations import Array
from xdamp.engines.variational.arrays import namespace, scatter_add, while_loop
from xdamp.engines.variational.preconditioner import InverseFactor

#: The smallest eigenvalue of the preconditioned matrix is taken as at most this, whatever the iteration has
#: seen, since its first steps find the largest ones only.
_CAUTION = 0.5
#: Values of each latent field that stand for its RMS, and the margin on an error that is judged from them.
_PROBES, _MARGIN = 4096, 1.5
#: How much of one step's `State.width` holds for the next, since it swings from step to step.
_MEMORY = 0.7


class TermProduct(NamedTuple):
    """One term's part of H B H'."""

    correlation: Any
    cells: Array
    weights: Array

    def field(self, values: Array, shape: tuple[int, ...], place: Callable[[Array], Array]) -> Array:
        """The correlation times H' ``values``. ``place`` lays a field out over the devices."""
        size = shape[0] * shape[1] * shape[2] * shape[3] * shape[4]
        source = scatter_add(size, self.cells, self.weights * values[:, None])
        return self.correlation.apply(place(source.reshape(shape)))

    def read(self, field: Array) -> Array:
        return (namespace(field).take(field.ravel(), self.cells, mode="clip") * self.weights).sum(1)

    def probe(self, field: Array) -> Array:
        """A sample of a latent field, whose norm goes as the RMS of what it adds to the increment."""
        sample = field.ravel()[:: field.size // _PROBES | 1]
        return sample * ((self.weights**2).sum() / sample.size) ** 0.5


class Matrix(NamedTuple):
    terms: tuple[TermProduct, ...]
    variance: Array  #: Of the reports' errors.
    factor: InverseFactor


class Design(NamedTuple):
    columns: Array  #: X
    solved: Array  #: The preconditioner times X.
    covariance: Array  #: Of the coefficients.
    ridge: Array


class State(NamedTuple):
    weights: Array
    residual: Array  #: d - (H B H' + R) w, which still holds the trend.
    direction: Array
    coefficients: Array
    energy: Array  #: The residual's square in the preconditioner's norm.
    step: Array
    turn: Array
    #: An incremental estimate of the norm of the inverse of the Lanczos matrix, with the two numbers that
    #: update it (Meurant and Tichý 2019, Numer. Algorithms 82, 937).
    spectrum: tuple[Array, Array, Array]
    probes: Array  #: Of the latent fields so far.
    #: How many times more of the increment's RMS than of its norm the latest steps changed. It is large where
    #: noisy reports make the increment rough, while the error is smooth and lies in the gaps between them.
    width: Array
    error: Array
    iterations: Array


def solve(
    matrix: Matrix,
    design: Design,
    innovation: Array,
    start: Array,
    tolerance: Array,
    limit: Array,
    shapes: tuple[tuple[int, ...], ...],
    place: Callable[[Array], Array],
) -> tuple[State, Array, list[Array]]:
    """The last state, its error as judged from a residual that is computed afresh, and the latent fields.

    The error is the estimated distance from the exact increment over that increment's size. It is found in
    the norm of the prior, in which each report counts alike however precise it is, and then scaled to an RMS.
    """
    xp = namespace(innovation, matrix.variance)

    def fields(weights: Array) -> list[Array]:
        return [term.field(weights, shape, place) for term, shape in zip(matrix.terms, shapes, strict=True)]

    def product(weights: Array, latent: list[Array]) -> Array:
        return sum((t.read(u) for t, u in zip(matrix.terms, latent, strict=True)), matrix.variance * weights)

    def trend_energy(weights: Array) -> Array:
        return xp.sum((weights @ design.columns) ** 2 / design.ridge)

    def precondition(weights: Array, residual: Array) -> tuple[Array, Array, Array]:
        coefficients = design.covariance @ (residual @ design.solved + weights @ design.columns)
        left = residual - design.columns @ coefficients
        guess = matrix.factor.apply(left)
        return guess, coefficients, guess @ left + trend_energy(guess)

    def probe(latent: list[Array]) -> Array:
        return xp.concatenate([term.probe(u) for term, u in zip(matrix.terms, latent, strict=True)])

    def size(weights: Array, residual: Array) -> Array:
        """The increment's squared norm."""
        signal = weights @ (innovation - residual - matrix.variance * weights)
        # Precise reports that contradict the prior have a huge norm, which must not excuse the rest.
        return xp.maximum(xp.clip(signal, 1e-14 * whole, xp.maximum(count, 1e-8 * signal)), 1e-300)

    def error(energy: Array, size: Array, norm: Array, width: Array) -> Array:
        return (
            _MARGIN * xp.maximum(width, 1) * xp.sqrt(xp.maximum(norm, 1 / _CAUTION) * xp.abs(energy) / size)
        )

    def iterate(old: State) -> State:
        latent = fields(old.direction)
        pushed = product(old.direction, latent)
        step = old.energy / (old.direction @ pushed + trend_energy(old.direction))
        weights = old.weights + step * old.direction
        residual = old.residual - step * pushed
        guess, coefficients, energy = precondition(weights, residual)
        turn = energy / old.energy
        spectrum = _updated(xp, old.spectrum, step, step * old.turn / old.step)
        change, now = step * probe(latent), size(weights, residual)
        probes = old.probes + change
        in_rms = change @ change / xp.maximum(probes @ probes, 1e-300)
        width = xp.maximum(xp.sqrt(in_rms * now / xp.abs(step * old.energy)), _MEMORY * old.width)
        return State(
            weights, residual, guess + turn * old.direction, coefficients, energy, step, turn, spectrum,
            probes, width, error(energy, now, spectrum[0], width), old.iterations + 1,
        )  # fmt: skip

    count, zero = xp.count_nonzero(matrix.variance), xp.zeros(())
    whole = innovation @ matrix.factor.apply(innovation)
    latent = [xp.zeros(shape) for shape in shapes] if start is None else fields(start)
    weights = xp.zeros_like(innovation) if start is None else start
    residual = innovation - product(weights, latent)
    guess, coefficients, energy = precondition(weights, residual)
    state = State(
        weights, residual, guess, coefficients, energy, zero + 1, zero, (zero,) * 3, probe(latent), zero,
        error(energy, size(weights, residual), zero, zero), zero.astype(int),
    )  # fmt: skip
    state = while_loop(lambda now: (now.error > tolerance) & (now.iterations < limit), iterate, state)

    latent = fields(state.weights)
    residual = innovation - product(state.weights, latent)
    energy = precondition(state.weights, residual)[2]
    return state, error(energy, size(state.weights, residual), state.spectrum[0], state.width), latent


def _updated(
    xp: Any, old: tuple[Array, Array, Array], step: Array, carry: Array
) -> tuple[Array, Array, Array]:
    norm, column, overlap = old[0], carry * old[1] + step, xp.sqrt(xp.abs(carry)) * old[2]
    angle = xp.arctan2(2 * overlap, norm - column) / 2
    larger = (norm + column) / 2 + xp.hypot((norm - column) / 2, overlap)
    return larger, column, xp.cos(angle) * overlap + xp.sin(angle) * column
