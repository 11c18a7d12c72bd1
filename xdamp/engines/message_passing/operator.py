"""The matrix Q + O in JAX: applied through its factors, or multiplied out into a stencil."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from xdamp.engines.arrays import xp
from xdamp.engines.equations import DATA_OFFSETS, Array, Offset, Precision
from xdamp.engines.stencil import PAD, Frame, Stencil, summed, window

#: The diagonal is raised by this share, or rounding in the polar rows of very fine grids could make the
#: assembled matrix indefinite. It stiffens the poles, which costs iterations on those grids.
SHIFT = 2e-15
#: More than this gains nothing, and costs digits.
_FIRMER = 4.0


def _only(free: Array, u: Array) -> Array:
    return u if free.size == 1 else xp.where(free, u, 0.0)


def constrain(prior: Precision, u: Array, frame: Frame) -> Array:
    """Project onto the fields that the problem allows."""
    return frame.tie(_only(prior.free, u))


def with_firm_poles(prior: Precision, poles: tuple[bool, bool], rows: int) -> Precision:
    """The same prior, since a pole is one place. But the cycle, which unties it, then lets it vary less."""
    if not any(poles):
        return prior
    factor = np.ones((rows, 1))
    factor[[0, -1], 0] = np.where(poles, _FIRMER, 1)
    return prior._replace(edges={d: w if d[0] else factor * w for d, w in prior.edges.items()})


def polynomial(prior: Precision, terms: list[Array], extra: Array, frame: Frame) -> Array:
    """M Σ (M⁻¹K)^k terms[k] + extra, by Horner's rule."""

    def stiffness(v: Array) -> Array:
        # Differences first: the weights of polar rows would swamp a sum of products.
        at = frame.neighbours(v, 1)
        return prior.excess * v + summed(w * (v - at(d)) for d, w in prior.edges.items())

    v = terms[-1]
    for term in terms[-2:0:-1]:
        v = constrain(prior, stiffness(v) * (1 / prior.mass), frame) + term
    return constrain(prior, stiffness(v) + prior.mass * terms[0] + extra, frame)


class Operator(NamedTuple):
    """Q + O for one (ny, nx) field."""

    prior: Precision
    data: Stencil

    @classmethod
    def of(cls, prior: Precision, data: Array, frame: Frame) -> "Operator":
        return cls(prior, Stencil.of(data, DATA_OFFSETS[: data.shape[-3]], frame))

    def apply(self, u: Array, frame: Frame) -> Array:
        """The product with a constrained field. A frame without poles leaves their rows untied."""
        return polynomial(self.prior, [p * u for p in self.prior.powers], self.data.apply(u, frame), frame)

    def assemble(self, frame: Frame, shift: float = SHIFT) -> Stencil:
        """The matrix, with untied poles and a unit diagonal where a node is not free."""
        prior, degree = self.prior, len(self.prior.powers) - 1
        rows = len(self.data.entry((0, 0)))

        # The factors are few and often small, so they are given the halo, and not the planes.
        def wide(a: Array) -> Callable[[Offset], Array]:
            return partial(_shifted, _halo(a, PAD + degree, frame), degree)

        edges, free, here = {d: wide(-w) for d, w in prior.edges.items()}, wide(prior.free), (0, 0)
        stiffness = edges | {here: wide(prior.excess + summed(iter(prior.edges.values())))}
        inverse_mass = wide(1 / prior.mass)
        term = {d: k(here) for d, k in stiffness.items()}
        entries = {d: prior.powers[1] * k for d, k in term.items()}
        entries[here] = entries[here] + prior.powers[0] * wide(prior.mass)(here)
        for power in range(2, degree + 1):
            product: dict[Offset, Array] = {}
            for near, value in term.items():
                through = xp.where(free(near), value * inverse_mass(near), 0.0)
                for far, k in stiffness.items():
                    d = (near[0] + far[0], near[1] + far[1])
                    product[d] = product.get(d, 0.0) + through * k(near)
            term = product
            entries = {d: entries.get(d, 0.0) + prior.powers[power] * value for d, value in term.items()}
        for d in self.data.stored:
            entries[d] = entries[d] + self.data.entry(d, grow=PAD)

        def plane(d: Offset) -> Array:
            value = xp.where(free(here) & free(d), entries[d], float(d == here))
            value = value * (1 + shift) if d == here else value
            inside = frame.halo(xp.ones((rows, 1), bool), PAD)
            if value.shape[1] > 1 and not frame.periodic:
                inside = inside & np.pad(np.ones(value.shape[1] - 2 * PAD, bool), PAD)
            return xp.where(inside, value, 0.0)

        stored = tuple(sorted(d for d in entries if d >= here))
        return Stencil(tuple(map(plane, stored)), stored)


def _halo(a: Array, width: int, frame: Frame) -> Array:
    """A lone row stays one. It then stands past an open edge too, where every edge's weight is zero."""
    return Frame(frame.periodic).halo(a, width)[width:-width] if len(a) == 1 else frame.halo(a, width)


def _shifted(padded: Array, width: int, offset: Offset) -> Array:
    """Like ``window``, for a lone row too."""
    rows, columns = (
        slice(None) if n == 1 else slice(width + step, n - width + step)
        for n, step in zip(padded.shape, offset, strict=True)
    )
    return padded[rows, columns]


class Factored(NamedTuple):
    """The same product for a prior of degree 2, with one halo in place of two."""

    operator: Operator
    #: The diagonal and edges of powers[2] M⁻¹K + powers[1], and the free nodes, one cell into the halo.
    inner: tuple[Array, dict[Offset, Array], Array]

    @classmethod
    def of(cls, prior: Precision, data: Array, frame: Frame) -> "Factored":
        halo, gain = partial(_halo, width=1, frame=frame), prior.powers[2] / prior.mass
        own, edges = gain * prior.excess + prior.powers[1], {d: gain * w for d, w in prior.edges.items()}
        inner = halo(own), {d: halo(w) for d, w in edges.items()}, halo(prior.free)
        return cls(Operator.of(prior, data, frame), inner)

    def apply(self, u: Array, frame: Frame) -> Array:
        (prior, data), (own, edges, free) = self.operator, self.inner
        near = partial(window, frame.halo(u, 2), 1)
        v = own * near((0, 0)) + summed(w * (near((0, 0)) - near(d)) for d, w in edges.items())
        at = partial(window, frame.tie(_only(free, v), halo=1), 1)
        outer = prior.excess * at((0, 0)) + summed(w * (at((0, 0)) - at(d)) for d, w in prior.edges.items())
        seen = summed(data.entry(d) * window(near((0, 0)), 1, d) for d in data.offsets)
        return constrain(prior, outer + prior.powers[0] * prior.mass * u + seen, frame)
