"""The matrix Q + O in JAX: applied through its factors, or multiplied out into a stencil."""

from functools import partial
from typing import NamedTuple

import numpy as np

from xdamp.engines.arrays import xp
from xdamp.engines.equations import DATA_OFFSETS, Array, Offset, Precision
from xdamp.engines.stencil import Frame, Stencil, summed, window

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

    def assemble(self, frame: Frame, shift: float = SHIFT) -> dict[Offset, Array]:
        """The upper planes of the matrix, with untied poles and a unit diagonal where a node is not free."""
        prior = self.prior
        diagonal = self.data.entry((0, 0))
        rows = diagonal.shape[0]

        def by_row(a: Array) -> Array:
            return xp.broadcast_to(a, (rows, a.shape[-1]))

        stiffness = {d: -w for d, w in prior.edges.items()}
        stiffness[0, 0] = prior.excess + summed(iter(prior.edges.values()))
        term = stiffness
        entries = {d: prior.powers[1] * k for d, k in term.items()}
        entries[0, 0] += prior.powers[0] * prior.mass
        for power in range(2, len(prior.powers)):
            product: dict[Offset, Array] = {}
            for far, value in term.items():
                at = frame.neighbours(by_row(xp.where(prior.free, value / prior.mass, 0.0)), 1)
                for near, k in stiffness.items():
                    d = (near[0] + far[0], near[1] + far[1])
                    product[d] = product.get(d, 0.0) + k * at(near)
            term = product
            entries = {d: entries.get(d, 0.0) + prior.powers[power] * value for d, value in term.items()}
        for d in self.data.stored:
            entries[d] = entries[d] + self.data.entry(d)

        stored = tuple(sorted(d for d in entries if d >= (0, 0)))
        free = frame.neighbours(by_row(prior.free), len(prior.powers) - 1)
        planes = [xp.where(prior.free & free(d), entries[d], float(d == (0, 0))) for d in stored]
        planes[0] *= 1 + shift
        return dict(zip(stored, map(by_row, planes), strict=True))


def inner_factor(prior: Precision, frame: Frame) -> tuple[Array, dict[Offset, Array], Array]:
    """The diagonal and edges of powers[2] M⁻¹K + powers[1], and the free nodes, one cell into the halo."""

    def halo(a: Array) -> Array:
        # Values past an open edge are never read, so a lone row can stand for them too.
        return Frame(frame.periodic).halo(a, 1)[1:2] if len(a) == 1 else frame.halo(a, 1)

    gain = prior.powers[2] / prior.mass
    own = gain * prior.excess + prior.powers[1]
    return halo(own), {d: halo(gain * w) for d, w in prior.edges.items()}, halo(prior.free)


class Factored(NamedTuple):
    """The same product for a prior of degree 2 and untied poles, with one halo in place of two."""

    operator: Operator
    inner: tuple[Array, dict[Offset, Array], Array]

    def apply(self, u: Array, frame: Frame) -> Array:
        (prior, data), (own, edges, free) = self.operator, self.inner
        near = partial(window, frame.halo(u, 2), 1)
        v = own * near((0, 0)) + summed(w * (near((0, 0)) - near(d)) for d, w in edges.items())
        at = partial(window, _only(free, v), 1)
        outer = prior.excess * at((0, 0)) + summed(w * (at((0, 0)) - at(d)) for d, w in prior.edges.items())
        seen = summed(data.entry(d) * window(near((0, 0)), 1, d) for d in data.offsets)
        return _only(prior.free, outer + prior.powers[0] * prior.mass * u + seen)
