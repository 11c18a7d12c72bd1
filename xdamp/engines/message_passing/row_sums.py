"""Coarse matrices that stay true for smooth fields, near the poles of very fine grids.

There the entries of a row are many orders of magnitude larger than their sum, which is all that a smooth
field feels. Rounding, and the diagonal shift that guards against it, then act like a precise report at the
pole, which every coarser level would inherit. So on such grids only the smoother is shifted, and the row sums
are carried down the levels apart from the entries.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

from xdamp.engines.equations import Array
from xdamp.engines.kernels import kernel
from xdamp.engines.stencil import Frame, Stencil, summed, window, with_halo


class Differenced(NamedTuple):
    """A matrix that is applied to differences between nodes, so that its diagonal is never read."""

    matrix: Stencil
    row_sums: Array

    @classmethod
    def of(cls, matrix: Stencil) -> "Differenced":
        return cls(matrix, summed(matrix.entry(d) for d in matrix.offsets))

    def apply(self, u: Array, frame: Frame) -> Array:
        return self.times(frame.halo(u, 2))

    def times(self, padded: Array) -> Array:
        """The product with a field that has a halo of two."""
        at, others = partial(window, padded, 2), (d for d in self.matrix.offsets if d != (0, 0))
        return self.row_sums * at((0, 0)) + summed(
            self.matrix.entry(d) * (at(d) - at((0, 0))) for d in others
        )


@kernel()
def _diagonal(matrix: Stencil, row_sums: Array) -> Array:
    return row_sums - summed(matrix.entry(d) for d in matrix.offsets if d != (0, 0))


def restore(matrix: Stencil, row_sums: Array, frame: Frame) -> Stencil:
    """The matrix with the diagonal, its first plane, that gives these sums."""
    return replace(matrix, planes=(with_halo(_diagonal(matrix, row_sums), frame), *matrix.planes[1:]))
