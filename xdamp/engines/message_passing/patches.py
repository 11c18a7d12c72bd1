"""Exact solves on the patches where a smoother of points and lines fails.

A very precise report between nodes ties four of them together, and hides the ways in which they can still
move. At a barrier, coarse functions straddle the land. Such patches are small or thin, so a sparse factor
of their own block is cheap. It runs on the host, and only where the plain iteration would be slow.
"""

from collections.abc import Callable

import numpy as np

from xdamp.engines.equations import Array, Lattice, NormalEquations
from xdamp.engines.stencil import PAD, Stencil

#: More nodes than this would cost as much as the exact engine.
_MOST_NODES = 1_500_000


def has_barriers(problem: NormalEquations) -> bool:
    free = np.asarray(problem.prior.free)
    ring = tuple(slice(1, -1) if problem.lattice.pinned and size > 1 else slice(None) for size in free.shape)
    return not free[ring].all()


def patch_nodes(problem: NormalEquations) -> np.ndarray | None:
    """A mask of the patches, or None if there are none."""
    lattice, prior, data = problem.lattice, problem.prior, problem.data
    patch, aspect = np.zeros(lattice.shape, bool), np.broadcast_to(lattice.aspect, lattice.shape)
    # The lengthscale, roughly, in cells of the geometric mean size.
    cells = np.broadcast_to(np.sqrt(2 / prior.mass), lattice.shape)
    if len(data) > 1:
        # The prior's hold on a bump that is as wide as a cell is long.
        hold = prior.powers[-1] * 10 * cells**2 / np.maximum(aspect, 1 / aspect)
        tight = data[0] > np.minimum(hold, np.median(hold))
        if (tight & data[1:].any(0)).any():
            patch |= _widened(tight, 1.5 * aspect**0.5, 1.5 * aspect**-0.5, lattice.periodic)
    if has_barriers(problem):
        land, reach = ~np.broadcast_to(prior.free, lattice.shape), np.maximum(cells / 4, 4)
        patch |= _widened(land, reach * aspect**0.25, reach * aspect**-0.25, lattice.periodic)
    for row, pole in zip((0, -1), lattice.poles, strict=True):
        patch[row] |= pole and patch[row].any()
    patch &= prior.free
    return patch if 0 < patch.sum() <= _MOST_NODES else None


def _widened(mask: np.ndarray, along_x: np.ndarray, along_y: np.ndarray, periodic: bool) -> np.ndarray:
    """Each node spread by its own number of cells each way, rounded down to 0, 2, 4, 8 and so on."""
    from scipy.ndimage import maximum_filter1d

    for axis, cells in ((0, along_y), (1, along_x)):
        source, mask, steps = mask, mask.copy(), np.log2(np.maximum(cells, 1)).astype(int)
        mode = "wrap" if axis == 1 and periodic else "constant"
        for step in np.unique(steps[source & (steps >= 1)]):
            width = min(2 ** (step + 1), 2 * mask.shape[axis]) + 1
            mask |= maximum_filter1d(source & (steps == step), width, axis, mode=mode)
    return mask


def patch_solver(lattice: Lattice, matrix: Stencil, patch: np.ndarray) -> Callable[[Array], np.ndarray]:
    """The inverse of the matrix's block on the patches, and zero elsewhere."""
    from scipy.sparse import csc_array, diags_array
    from scipy.sparse.linalg import splu

    (ny, nx), planes = lattice.shape, np.broadcast_arrays(*matrix.planes)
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
