"""Q + O with no product of K: a symmetric, indefinite 3x3 stencil with several unknowns at each node.

Multiplying out K^degree raises its condition number to that power, which float64 cannot hold near the
poles or at long lengthscales. Here K stays as it is, and the other unknowns stand for (M⁻¹K)^k u.
Eliminating them gives Q + O again, so the inverse's block for u is the posterior covariance.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from xdamp.engines.equations import DATA_OFFSETS, NormalEquations, Offset


def _in_time(problem: NormalEquations) -> np.ndarray:
    """The (degree + 1, nt, nt) coefficients of the powers of M⁻¹K."""
    powers = np.asarray(problem.prior.powers, float)
    if problem.coupling is None:
        return powers.reshape(-1, 1, 1)
    own = np.broadcast_to(powers, (len(problem.data), problem.degree + 1))
    joins = np.asarray(problem.coupling.powers, float)
    return np.stack(
        [np.diag(a) + np.diag(b, 1) + np.diag(b, -1) for a, b in zip(own.T, joins.T, strict=True)]
    )


def _multipliers(powers: np.ndarray) -> np.ndarray:
    """The matrices over one node's unknowns that multiply M, and K."""
    degree, times = len(powers) - 1, powers.shape[-1]
    pair = np.zeros((2, degree, times, degree, times))
    for k in range(degree):
        pair[1, k, :, degree - 1 - k] += powers[-1]
        if k:
            pair[0, k, :, degree - k] -= powers[-1]
        pair[k % 2, k // 2, :, k // 2] += powers[k]
    return pair.reshape(2, degree * times, degree * times)


def _at(a: np.ndarray, offset: Offset) -> np.ndarray:
    return np.roll(a, (-offset[0], -offset[1]), (0, 1))


def _data_entries(problem: NormalEquations) -> Iterator[tuple[Offset, int, int, np.ndarray]]:
    blocks = [(0, 0, problem.data)]
    if problem.coupling is not None:
        blocks = [(t, t, planes) for t, planes in enumerate(problem.data)]
        for t, planes in enumerate(problem.coupling.data):
            blocks += [(t, t + 1, planes), (t + 1, t, planes)]
    for row, column, planes in blocks:
        for offset, plane in zip(DATA_OFFSETS, np.asarray(planes, float), strict=False):
            if plane.any():
                yield offset, row, column, plane
                if offset != (0, 0):
                    back = (-offset[0], -offset[1])
                    yield back, row, column, _at(plane, back)


class Mixed:
    """The stencil over ``scale``. A node's first ``times`` unknowns are u; a pole is at column 0."""

    def __init__(self, problem: NormalEquations) -> None:
        self.lattice, prior = problem.lattice, problem.prior
        shape = self.lattice.shape
        self.free = np.broadcast_to(np.asarray(prior.free), shape)
        self.poles = [row for row, tied in zip((0, -1), self.lattice.poles, strict=True) if tied]
        powers = _in_time(problem)
        self.scale = float(np.abs(powers[-1]).max())
        self.times, self.depth = powers.shape[-1], powers.shape[-1] * problem.degree

        mass = np.asarray(prior.mass, float)
        stiffness = {d: -np.asarray(w, float) for d, w in prior.edges.items()}
        for d in stiffness.keys() & {(0, 1), (0, -1)} if self.poles else ():
            # Edges within a pole would cancel, and leave their rounding behind.
            stiffness[d] = stiffness[d] * np.ones(shape)
            stiffness[d][self.poles] *= ~_at(self.free[self.poles], d)
        stiffness[0, 0] = np.asarray(prior.excess, float) - sum(stiffness.values())
        #: How far the smallest terms that matter lie below the largest, typically and at worst.
        self.typical_range = float(np.median(stiffness[0, 0] / mass))
        self.worst_range = float(np.max(stiffness[0, 0] / mass))

        terms: dict[tuple[Offset, int, int], list[tuple[float, Any]]] = {}
        of_mass, of_stiffness = _multipliers(powers / self.scale)
        for multiplier, stencil in ((of_mass, {(0, 0): mass}), (of_stiffness, stiffness)):
            for a, b in np.argwhere(multiplier).tolist():
                for d, plane in stencil.items():
                    terms.setdefault((d, a, b), []).append((multiplier[a, b], plane))
        #: The largest weight with which reports join each node to another.
        self.binding = np.zeros(shape)
        for d, a, b, plane in _data_entries(problem):
            terms.setdefault((d, a, b), []).append((1 / self.scale, plane))
            if d != (0, 0) or a != b:
                np.maximum(self.binding, np.abs(plane), out=self.binding)
        #: That weight over the prior's own, at worst.
        own = self.scale * mass * (stiffness[0, 0] / mass) ** problem.degree
        self.tightness = float((self.binding / own).max())

        for a in range(self.depth):
            terms.setdefault(((0, 0), a, a), [])
        #: (planes, 4): each plane's dy and dx, and which unknown here it joins to which one there.
        self.layout = np.array([(*d, a, b) for d, a, b in terms])
        #: (planes, nodes)
        self.planes = self._planes(terms).reshape(len(terms), -1)

    def _planes(self, terms: dict[tuple[Offset, int, int], list[tuple[float, Any]]]) -> np.ndarray:
        planes = np.zeros((len(terms), *self.lattice.shape))
        for plane, ((d, _, _), parts) in zip(planes, terms.items(), strict=True):
            joined = self.free & _at(self.free, d)
            for weight, values in parts:
                np.add(plane, weight * values, out=plane, where=joined)
        unused, order = ~self.free, {key: k for k, key in enumerate(terms)}
        for row in self.poles:
            sums = planes[:, row].sum(1)
            planes[:, row] = 0
            unused[row] = not self.free[row].any()
            for (d, a, b), total in zip(terms, sums, strict=True):
                if d[0] == 0:
                    planes[order[(0, 0), a, b], row, 0] += total
        for a in range(self.depth):
            planes[order[(0, 0), a, a]][unused] = 1
        return planes

    def to_nodes(self, values: np.ndarray) -> np.ndarray:
        """A (nodes, ...) array as (ny, nx, ...), with poles spread along their rows and zero if not free."""
        values = values.reshape(*self.lattice.shape, *values.shape[1:])
        for row in self.poles:
            values[row] = values[row, 0]
        values[~self.free] = 0
        return values
