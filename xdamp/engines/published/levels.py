"""The coarse-to-fine levels: the same prior and reports on lattices of twice the spacing, in NumPy."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from xdamp.engines.equations import DATA_OFFSETS, NormalEquations, Offset, Precision

#: An axis shorter than this is left as it is.
_SHORT = 8


class _Pairing(NamedTuple):
    """Neighbouring cells of one axis, joined in twos."""

    parent: np.ndarray  #: The coarse cell of each fine one.
    first: np.ndarray  #: The first fine cell of each coarse one.
    edges: np.ndarray
    gap_ratio: np.ndarray  #: The distance to the next fine cell, over that to the next coarse one.

    @classmethod
    def of(cls, edges: np.ndarray, alone: tuple[bool, bool]) -> "_Pairing":
        """An end that is ``alone`` keeps its own cell, so that a pole or a pinned ring stays in place."""
        n = len(edges) - 1
        starts = np.arange(n) % 2 == int(alone[0]) if n >= _SHORT else np.ones(n, bool)
        starts[0], starts[-1] = True, starts[-1] or alone[1]
        first, parent = np.flatnonzero(starts), np.cumsum(starts) - 1
        coarse = np.append(edges[first], edges[-1])
        fine_gap, gap = (np.diff(e) + np.roll(np.diff(e), -1) for e in (edges, coarse))
        return cls(parent, first, coarse, fine_gap / gap[parent])

    def crosses(self, step: int) -> np.ndarray:
        return self.parent != np.roll(self.parent, -step)

    def carried(self, step: int) -> np.ndarray:
        """The share of each edge in this direction that goes into the coarse edge."""
        if step == 0:
            return np.ones(len(self.parent))
        return self.crosses(step) * np.roll(self.gap_ratio, int(step < 0))


def at_offset(a: np.ndarray, offset: Offset) -> np.ndarray:
    """It wraps round where the lattice does not, which edges of zero weight make harmless."""
    return np.roll(a, (-offset[0], -offset[1]), (0, 1))


def lumped(data: np.ndarray) -> np.ndarray:
    """A diagonal that is no smaller than O: each report's weight, shared among the nodes that it reads."""
    planes = zip(DATA_OFFSETS[1:], np.abs(data[1:]), strict=False)
    return data[0] + sum(plane + at_offset(plane, (-dy, -dx)) for (dy, dx), plane in planes)


@dataclass(frozen=True, eq=False)
class Coarsening:
    """The way between a level and the next coarser."""

    y: _Pairing
    x: _Pairing
    member: np.ndarray  #: The fine nodes for which their coarse cell stands.

    @classmethod
    def of(cls, problem: NormalEquations) -> "Coarsening":
        lattice = problem.lattice
        walled = lattice.pinned and not lattice.periodic
        y = _Pairing.of(
            lattice.y_edges, (lattice.pinned or lattice.poles[0], lattice.pinned or lattice.poles[1])
        )
        x = _Pairing.of(lattice.x_edges, (walled, walled))
        free = np.broadcast_to(problem.prior.free, lattice.shape)

        # A cell that a barrier divides stands for one side alone, or increments would leak across.
        order = np.where(free, np.arange(free.size).reshape(free.shape), free.size)
        lowest = np.minimum.reduceat(np.minimum.reduceat(order, y.first, 0), x.first, 1)
        member = free & (order == lowest[np.ix_(y.parent, x.parent)])
        for _ in range(3):
            for d in ((0, 1), (1, 0), (0, -1), (-1, 0)):
                inside = np.outer(~y.crosses(d[0]), ~x.crosses(d[1]))
                member |= free & inside & (problem.prior.edges[d] != 0) & at_offset(member, d)
        return cls(y, x, member)

    def _total(self, fine: np.ndarray) -> np.ndarray:
        rows = np.add.reduceat(np.broadcast_to(fine, self.member.shape), self.y.first, 0)
        return np.add.reduceat(rows, self.x.first, 1)

    def gather(self, fine: np.ndarray) -> np.ndarray:
        """The sum over each coarse cell."""
        return self._total(np.where(self.member, fine, 0.0))

    def spread(self, coarse: np.ndarray) -> np.ndarray:
        """Each coarse value, copied to its fine nodes."""
        return np.where(self.member, coarse[np.ix_(self.y.parent, self.x.parent)], 0.0)

    def coarsen(self, problem: NormalEquations) -> NormalEquations:
        prior, y, x = problem.prior, self.y, self.x
        # Edges to pinned nodes are the boundary condition, so they stay.
        linked = self.member | ~prior.free
        edges = {}
        for d, weight in prior.edges.items():
            share = np.outer(y.carried(d[0]), x.carried(d[1]))
            # One diagonal edge crosses each corner, and its weight does not depend on the spacing.
            edges[d] = self._total(
                weight * (share > 0 if all(d) else share) * (linked & at_offset(linked, d))
            )
        free = self.gather(np.ones((1, 1))) > 0
        mass, excess = (np.where(free, self.gather(a), 1.0) for a in (prior.mass, prior.excess))
        aspect = np.broadcast_to(problem.lattice.aspect, self.member.shape)[np.ix_(y.first, x.first)]
        lattice = replace(problem.lattice, shape=free.shape, y_edges=y.edges, x_edges=x.edges, aspect=aspect)
        data = self.gather(lumped(problem.data))[None]
        return NormalEquations(lattice, Precision(mass, excess, edges, free, prior.powers), data)


def hierarchy(
    problem: NormalEquations, coarsest: int | None
) -> tuple[list[NormalEquations], list[Coarsening]]:
    """The levels, from the finest to one with a longer side near ``coarsest``, and the steps between."""
    problems, coarsenings = [problem], []
    while coarsest is not None and max(problem.lattice.shape) >= max(2**0.5 * coarsest, _SHORT):
        coarsenings.append(Coarsening.of(problem))
        problem = coarsenings[-1].coarsen(problem)
        problems.append(problem)
    return problems, coarsenings
