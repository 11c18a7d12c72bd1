"""Exact solves round very precise reports that lie between nodes.

Such a report ties four nodes together, and the ways in which they can still move are invisible to a
smoother of points and lines. These nodes form small, mostly separate patches, so a sparse factor of their
own block is cheap. It runs on the host, and only once the plain iteration has proved slow.
"""

from collections.abc import Callable

import numpy as np

from xdamp.engines.problem import Array, Lattice, Problem
from xdamp.engines.stencil import PAD, Stencil

#: More nodes than this would cost as much as the exact engine.
_MOST_NODES = 1_500_000


def patch_nodes(problem: Problem) -> np.ndarray | None:
    """A mask of the patches, or None if no report is precise enough to need one."""
    from scipy.ndimage import maximum_filter1d

    lattice, prior, data = problem.lattice, problem.prior, problem.data
    if len(data) == 1:
        return None
    weakest = np.minimum(*(np.maximum(prior.edges[d], prior.edges[-d[0], -d[1]]) for d in ((0, 1), (1, 0))))
    aspect = np.broadcast_to(lattice.aspect, lattice.shape)
    # The prior's hold on a bump that is as wide as a cell is long.
    hold = prior.powers[-1] * 20 * np.abs(weakest) / prior.mass * np.sqrt(np.maximum(aspect, 1 / aspect)) ** -1
    tight = data[0] > np.minimum(hold, np.median(hold))
    if not (tight & data[1:].any(0)).any():
        return None
    # Such bumps must fit in a patch, so it spreads further where cells are narrow.
    patch = tight.copy()
    for axis, cells in ((1, np.sqrt(aspect)), (0, np.sqrt(1 / aspect))):
        mode = "wrap" if axis == 1 and lattice.periodic else "constant"
        steps = np.floor(np.log2(1.5 * cells)).astype(int)
        for step in np.unique(steps[tight & (steps >= 1)]):
            width = min(2 ** (step + 1), lattice.shape[axis]) + 1
            patch |= maximum_filter1d(tight & (steps == step), width, axis, mode=mode)
    for row, pole in zip((0, -1), lattice.poles, strict=True):
        patch[row] |= pole and patch[row].any()
    patch &= prior.free
    return patch if patch.sum() <= _MOST_NODES else None


def patch_solver(lattice: Lattice, matrix: Stencil, patch: np.ndarray) -> Callable[[Array], np.ndarray]:
    """The inverse of the matrix's block on the patches, and zero elsewhere."""
    from scipy.sparse import csc_array, diags_array
    from scipy.sparse.linalg import splu

    (ny, nx), planes = lattice.shape, np.asarray(matrix.planes)
    node = np.arange(ny * nx).reshape(ny, nx)
    for row, pole in zip((0, -1), lattice.poles, strict=True):
        if pole:
            node[row] = node[row, 0]
    own = np.unique(node[patch], return_inverse=True)[1]
    unknown = np.full((ny + 2, nx), -1)
    unknown[:ny][patch] = own
    (j, i), size = np.nonzero(patch), own.max() + 1
    block = csc_array((size, size))
    for (dy, dx), plane in zip(matrix.stored, planes, strict=True):
        other, values = unknown[j + dy, (i + dx) % nx], plane[j + PAD, i + PAD]
        keep = (other >= 0) & (values != 0)
        half = csc_array((values[keep], (own[keep], other[keep])), shape=(size, size))
        block += half + half.T if dy or dx else half
    block += diags_array(1e-15 * block.diagonal())
    factor = splu(csc_array(block), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})

    def solve(residual: Array) -> np.ndarray:
        correction = np.zeros((ny, nx))
        correction[j, i] = factor.solve(np.bincount(own, np.asarray(residual)[j, i]))[own]
        return correction

    return solve
