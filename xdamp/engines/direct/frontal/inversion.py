"""Selected inversion: the covariance on each box's ring gives that on its children's."""

from collections.abc import Sequence
from threading import Lock

import numpy as np

from xdamp.engines.direct.frontal.dissection import Batch, Tree, ascend, descend, threads
from xdamp.engines.direct.frontal.factor import Factor
from xdamp.engines.equations import Tick


def _tiles(tree: Tree) -> list[Tree]:
    return [tile for part in tree.below for tile in _tiles(part)] if tree.below else [tree]


class _Progress:
    """Turns unknowns that have been passed, from any thread, into ``steps`` ticks in all."""

    def __init__(self, tick: Tick | None, steps: int, total: int) -> None:
        self.tick, self.steps, self.total = tick, steps, total
        self.done, self.lock = 0, Lock()

    def passed(self, batch: Batch) -> None:
        with self.lock:
            before = self.done * self.steps // self.total
            self.done += len(batch.corners) * len(batch.front.nodes)
            if self.tick is not None and (new := self.done * self.steps // self.total - before):
                self.tick(new)


def inverse_diagonal(factor: Factor, keep: float, tick: Tick | None, steps: int) -> np.ndarray:
    """Factorise, and return the (times, ny, nx) variances. The factor is used up.

    Only the share ``keep`` of the tiles hold their pivots between the two passes. The rest are
    eliminated again when they are reached.
    """
    matrix, pivots = factor.matrix, factor.pivots
    (ny, nx), tiles = matrix.lattice.shape, _tiles(factor.tree)
    dropped = {
        batch for tile in tiles[round(keep * len(tiles)) :] for level in tile.levels for batch in level
    }
    progress = _Progress(tick, steps, 2 * (ny * nx - len(matrix.poles) * (nx - 1)))
    variance = np.zeros((ny * nx, matrix.times))

    def eliminate(batch: Batch, updates: Sequence[np.ndarray]) -> np.ndarray:
        total = factor.eliminate(batch, updates)
        if batch in dropped:
            del pivots[batch]
        progress.passed(batch)
        return total

    def restore(tile: Tree) -> None:
        if tile.root in dropped:
            ascend(tile, factor.eliminate, 1)

    def invert(batch: Batch, ring: np.ndarray, lower: Sequence[np.ndarray]) -> None:
        own, response, basis = pivots.pop(batch)
        if basis is None:
            joint = response @ ring
            own += joint @ response.mT
        else:
            joint = basis @ ring
            own += response @ (joint @ basis.mT) @ response.mT
            joint = response @ joint
        nodes = batch.corners[:, None] + batch.front.nodes
        variance[nodes] = own.diagonal(0, 1, 2).reshape(*nodes.shape, -1)[..., : matrix.times]
        for child, out in zip(batch.front.children, lower, strict=True):
            for block, rows, columns in (
                (own, child.inner, child.inner),
                (joint, child.inner, child.outer),
                (joint.mT, child.outer, child.inner),
                (ring, child.outer, child.outer),
            ):
                for target, source in rows:
                    for to, across in columns:
                        out[:, target, to] = block[:, source, across]
        progress.passed(batch)

    with threads() as workers:
        top = ascend(factor.tree, eliminate, workers)
        descend(factor.tree, [top], invert, lambda size: (size, size), workers, restore)
    return np.moveaxis(matrix.to_nodes(variance), -1, 0) / matrix.scale
