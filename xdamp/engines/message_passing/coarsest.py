"""The coarsest level, solved exactly by messages passed from each pair of rows to the next."""

from typing import NamedTuple

import numpy as np

from xdamp.engines.arrays import by_platform, lax, xp
from xdamp.engines.equations import Array
from xdamp.engines.stencil import Frame, Stencil, summed

#: The rows of a block that are eliminated together.
_PANEL = 16


class BlockFactor(NamedTuple):
    """A block Cholesky factor. Its diagonal blocks are inverted, since a product runs in parallel."""

    inverse_root: Array  #: (pairs, 2 nx, 2 nx)
    link: Array  #: That times the coupling to the next pair.


def _by_scipy(matrix: Array) -> Array:
    """The inverse of the lower Cholesky factor, or NaN if there is none."""
    from scipy.linalg.lapack import dpotrf, dtrtri

    root, failed = dpotrf(matrix, lower=1)
    return np.nan * root if failed else dtrtri(root, lower=1)[0]


def _by_library(matrix: Array) -> Array:
    root = lax.linalg.cholesky(matrix, symmetrize_input=False)
    return lax.linalg.triangular_solve(root, xp.eye(len(matrix)), left_side=True, lower=True)


def _by_panels(matrix: Array, height: int = _PANEL) -> Array:
    """The same without LAPACK, whose threads stall for seconds when other programs share the processor.

    Gaussian elimination turns [matrix, identity] into the transposed factor beside the factor's inverse.
    """
    n = -(-len(matrix) // height) * height
    padded = lax.dynamic_update_slice(xp.eye(n), matrix, (0, 0))

    def eliminate(both: Array, first: Array) -> tuple[Array, Array]:
        rows = lax.dynamic_slice_in_dim(both, first, height, 0, allow_negative_indices=False)
        pivot = lax.dynamic_slice_in_dim(rows, first, height, 1, allow_negative_indices=False)
        rows = rows / xp.sqrt(pivot) if height == 1 else _by_panels(pivot, 1) @ rows
        # What is left of the columns that have been eliminated is rounding, and must not spread.
        link = xp.where(xp.arange(n) >= first + height, rows[:, :n], 0.0)
        return both - link.T @ rows, rows[:, n:]

    inverse = lax.scan(eliminate, xp.hstack([padded, xp.eye(n)]), xp.arange(0, n, height))[1]
    return inverse.reshape(n, n)[: len(matrix), : len(matrix)]


def factorise(matrix: Stencil, frame: Frame) -> BlockFactor:
    diagonal = matrix.entry((0, 0))
    ny, nx = diagonal.shape
    column = (np.arange(nx) + np.arange(-2, 3)[:, None]) % (nx if frame.periodic else nx + 2)
    rows = [
        [0 * diagonal + (matrix.entry((dy, dx)) if (dy, dx) in matrix.offsets else 0) for dx in range(-2, 3)]
        for dy in range(3)
    ]
    entries = xp.pad(xp.array(rows), [(0, 0), (0, 0), (0, ny % 2), (0, 0)])
    entries = entries.reshape(3, 5, -1, 2, nx).transpose(2, 3, 0, 1, 4)

    def eliminate(link: Array, pair: Array) -> tuple[Array, tuple[Array, Array]]:
        # [row of the pair, dy] is a dense (nx, nx) coupling.
        dense = summed(pair[:, :, k, :, None] * (column[k][:, None] == xp.arange(nx)) for k in range(5))
        own = xp.block([[dense[0, 0], dense[0, 1]], [dense[0, 1].T, dense[1, 0]]])
        onward = xp.block([[dense[0, 2], 0 * dense[0, 2]], [dense[1, 1], dense[1, 2]]])
        # Coasts and tight observations can leave a coarse function empty, or equal to its neighbour.
        own = xp.where(xp.eye(2 * nx, dtype=bool), xp.where(own > 0, own * (1 + 1e-13), 1.0), own)
        inverse_root = by_platform(own - link.T @ link, numpy=_by_scipy, cpu=_by_panels, default=_by_library)
        link = inverse_root @ onward
        return link, (inverse_root, link)

    return BlockFactor(*lax.scan(eliminate, xp.zeros((2 * nx, 2 * nx)), entries)[1])


def solve(factor: BlockFactor, rhs: Array) -> Array:
    ny, nx = rhs.shape

    def forward(message: Array, block: tuple[Array, ...]) -> tuple[Array, Array]:
        inverse_root, link, shift = block
        half = inverse_root @ (shift - message)
        return half @ link, half

    def backward(following: Array, block: tuple[Array, ...]) -> tuple[Array, Array]:
        inverse_root, link, half = block
        mean = (half - link @ following) @ inverse_root
        return mean, mean

    silence, pairs = xp.zeros(2 * nx), xp.pad(rhs, [(0, ny % 2), (0, 0)]).reshape(-1, 2 * nx)
    halves = lax.scan(forward, silence, (*factor, pairs))[1]
    return lax.scan(backward, silence, (*factor, halves), reverse=True)[1].reshape(-1, nx)[:ny]
