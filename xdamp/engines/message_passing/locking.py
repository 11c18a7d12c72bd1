"""How far precise reports can hide an error from the preconditioner.

A report between nodes fixes one weighted mean of them, and leaves their differences to the prior. The
smoother sees only that each node is held hard, so it barely moves those differences: they are locked.
Their eigenvalue in the preconditioned matrix is about the prior's precision for such a difference over the
report's. Their share of the residual is as small, so the iteration can seem finished before it meets them.
"""

from itertools import combinations, combinations_with_replacement

import numpy as np

from xdamp.engines.arrays import xp
from xdamp.engines.equations import Array, NormalEquations, Precision
from xdamp.engines.kernels import kernel
from xdamp.engines.message_passing.operator import Operator
from xdamp.engines.stencil import Frame, summed, window

_CORNERS = ((0, 0), (0, 1), (1, 0), (1, 1))
#: Where reports are so dense that they fix every node of a cell, only modes that span many cells can lock.
#: Those come in numbers and are soon met, so they count for this share.
_WIDE = 1 / 30


def _hold(prior: Precision) -> Array:
    """The prior's precision for a difference across a cell's longer side, h, along which it is least."""
    width = prior.mass * summed(iter(prior.edges.values())) / 4  # (kappa h)²
    width = xp.where(width > 0, width, 1.0)
    slopes = (prior.powers[k] * 4 * (4 / width) ** (k - 1) for k in range(1, len(prior.powers)))
    return prior.mass * prior.powers[0] + summed(slopes)


def _locking(block: dict[tuple[int, int], Array], hold: Array) -> Array:
    """For groups of nodes, given the reports' precision among them on and above the diagonal."""
    arrays, nodes = hold.__array_namespace__(), range(max(block)[0] + 1)
    left = {(i, j): entry + hold if i == j else entry for (i, j), entry in block.items()}
    worst = arrays.zeros(())
    for i, j in combinations(nodes, 2):
        # For one report, this is its weight on the lighter node of the pair, which is the one left free.
        worst = arrays.maximum(
            worst, _WIDE * block[i, j] ** 2 / arrays.maximum(left[i, i], left[j, j]) / hold
        )
    for k in nodes:
        # A Cholesky pivot is what still holds a node once those before it may move too.
        pivot = arrays.maximum(left[k, k], hold)
        worst = arrays.maximum(worst, (block[k, k] + hold) / pivot)
        for i, j in combinations_with_replacement(nodes[k + 1 :], 2):
            left[i, j] = left[i, j] - left[k, i] * left[k, j] / pivot
    return worst.max()


@kernel("frame")
def between_nodes(operator: Operator, frame: Frame) -> Array:
    """About one over the smallest eigenvalue of the locked modes, or zero if all reports are on nodes."""
    prior, data = operator
    if len(data.stored) == 1:
        return xp.zeros(())
    block = {
        (i, j): window(data.entry((b[0] - a[0], b[1] - a[1]), grow=1), 1, a)
        for (i, a), (j, b) in combinations_with_replacement(enumerate(_CORNERS), 2)
    }
    return frame.largest(_locking(block, _hold(prior)))


def between_times(problem: NormalEquations) -> float:
    """The same for reports between two times, which leave the change from one to the other to the prior."""
    assert problem.coupling is not None
    hold, worst = 4 * np.pi * problem.prior.powers.sum(1), 0.0
    for time, linked in enumerate(problem.coupling.data[:, 0]):
        if (read := linked != 0).any():
            before, after = problem.data[time : time + 2, 0][:, read]
            block = {(0, 0): before, (0, 1): linked[read], (1, 1): after}
            worst = max(worst, float(_locking(block, np.array(hold[time : time + 2].min()))))
    return worst
