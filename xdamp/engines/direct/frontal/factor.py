"""Block elimination over the dissection's tree, and solves with what it leaves."""

from collections.abc import Sequence
from math import log2, prod
from typing import NamedTuple

import numpy as np

from xdamp.engines.direct.frontal.dissection import Batch, ascend, descend, dissect, threads
from xdamp.engines.direct.frontal.mixed import Mixed
from xdamp.engines.equations import NormalEquations

#: What compression may drop, as a share of the smallest terms that matter.
TRUNCATION = 1e-6
#: A separator of this many unknowns is worth compressing.
_LONG = 300
#: Past this, products with an explicit inverse lose the prior beside the reports.
_TIGHT = 1e3


class Pivot(NamedTuple):
    """Given its ring, a separator has covariance ``inverse`` and mean ``response @ basis @ ring``."""

    inverse: np.ndarray
    response: np.ndarray
    basis: np.ndarray | None  #: None stands for the identity.


def stored_bytes(shape: tuple[int, ...], degree: int) -> tuple[int, int]:
    """Roughly what all the pivots take, and what the rest of a factorisation takes at its peak."""
    depth, nodes, side = degree * prod(shape[:-2]), prod(shape[-2:]), min(shape[-2:])
    levels = max(log2(min(side, _LONG / depth)) - 1.5, 1) + 0.4 * max(log2(side * depth / _LONG), 0)
    return int(68 * depth**2 * nodes * levels), int(8 * (14 * depth * nodes + 50 * (side * depth) ** 2))


def _column_space(block: np.ndarray, tolerance: float) -> np.ndarray | None:
    """Orthonormal columns that span the block's to within ``tolerance``, unless that takes too many.

    A separator meets its ring only at its ends, so the block that joins them has a low rank.
    """
    rng, found = np.random.default_rng(0), np.empty((len(block), 0))
    while 2 * found.shape[1] < min(block.shape):
        sample = block @ rng.standard_normal((block.shape[1], max(32, found.shape[1] // 4)))
        sample -= found @ (found.T @ sample)
        new, sizes = np.linalg.qr(sample)
        # Past the block's rank, the new columns are arbitrary and may repeat the old.
        found = np.linalg.qr(np.hstack([found, new]))[0]
        # The last columns were tests of all before them.
        if np.abs(sizes.diagonal()[-6:]).max() < tolerance:
            return found
    return None


class Factor:
    """The factorisation of one problem. Singular pivots raise ``numpy.linalg.LinAlgError``."""

    def __init__(self, problem: NormalEquations) -> None:
        self.matrix = Mixed(problem)
        self.tree = dissect(self.matrix)
        self.pivots: dict[Batch, Pivot] = {}

    def eliminate(self, batch: Batch, updates: Sequence[np.ndarray]) -> np.ndarray:
        """Store the batch's pivot, and return what its boxes add to the matrix on their rings."""
        front, count, inner = batch.front, len(batch.corners), batch.front.inner
        size = inner * (inner + front.outer)
        entries = self.matrix.planes.take(batch.corners[:, None] + front.sources)
        places = np.arange(count)[:, None] * size + front.targets
        rows = np.bincount(places.ravel(), entries.ravel(), count * size).reshape(count, inner, -1)
        own, joint = rows[..., :inner], rows[..., inner:]
        for child, update in zip(front.children, updates, strict=True):
            for source, target in child.inner:
                for block, runs in ((own, child.inner), (joint, child.outer)):
                    for across, to in runs:
                        block[:, target, to] += update[:, source, across]

        basis = None
        if min(inner, front.outer) >= _LONG and count == 1:
            space = _column_space(joint[0], TRUNCATION / self.matrix.typical_range)
            if space is not None:
                joint, basis = space[None], space.T @ joint
        inverse = np.linalg.inv(own)
        response = np.linalg.solve(-own, joint) if self.matrix.tightness > _TIGHT else -inverse @ joint
        self.pivots[batch] = Pivot(inverse, response, basis)

        total = joint.mT @ response
        if basis is not None:
            total = basis.mT @ (total @ basis)
        for child, update in zip(front.children, updates, strict=True):
            for source, target in child.outer:
                for across, to in child.outer:
                    total[:, target, to] += update[:, source, across]
        return total

    def factorise(self) -> "Factor":
        with threads() as workers:
            ascend(self.tree, self.eliminate, workers)
        return self

    def solve(self, rhs: np.ndarray) -> np.ndarray:
        """Solve for (nodes, times, n) right-hand sides. A pole's is all at its row's first node."""
        matrix, columns = self.matrix, rhs.shape[-1]
        values = np.zeros((len(rhs), matrix.depth, columns))
        values[:, : matrix.times] = rhs / matrix.scale

        def forward(batch: Batch, updates: Sequence[np.ndarray]) -> np.ndarray:
            pivot, nodes = self.pivots[batch], batch.corners[:, None] + batch.front.nodes
            own = values[nodes].reshape(len(nodes), -1, columns)
            for child, update in zip(batch.front.children, updates, strict=True):
                for source, target in child.inner:
                    own[:, target] += update[:, source]
            # LAPACK's inverse is accurate on the right, so its transpose is on the left.
            values[nodes] = (pivot.inverse.mT @ own).reshape(*nodes.shape, -1, columns)
            total = pivot.response.mT @ own
            if pivot.basis is not None:
                total = pivot.basis.mT @ total
            for child, update in zip(batch.front.children, updates, strict=True):
                for source, target in child.outer:
                    total[:, target] += update[:, source]
            return total

        def backward(batch: Batch, ring: np.ndarray, lower: Sequence[np.ndarray]) -> None:
            pivot, nodes = self.pivots[batch], batch.corners[:, None] + batch.front.nodes
            own = pivot.response @ (ring if pivot.basis is None else pivot.basis @ ring)
            own += values[nodes].reshape(own.shape)
            values[nodes] = own.reshape(*nodes.shape, -1, columns)
            for child, out in zip(batch.front.children, lower, strict=True):
                for known, runs in ((own, child.inner), (ring, child.outer)):
                    for to, source in runs:
                        out[:, to] = known[:, source]

        with threads() as workers:
            top = ascend(self.tree, forward, workers)
            descend(self.tree, [top], backward, lambda size: (size, columns), workers)
        return values[:, : matrix.times]
