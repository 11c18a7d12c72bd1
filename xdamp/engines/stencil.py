"""Dense stencils on a lattice, or on one latitude band of it, and the halos that they read."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from xdamp.engines.arrays import STATIC, is_uncompiled, lax, pytrees, xp
from xdamp.engines.equations import Array, Lattice, Offset
from xdamp.engines.kernels import kernel

#: The name of the device axis over which rows are split.
BANDS = "bands"
#: Coarsening reads two cells past a band, and a mirrored entry lies two further.
PAD = 4


@pytrees.add
@dataclass(frozen=True)
class Frame:
    """Where a field's neighbours are: across the seam, or in the next band."""

    periodic: bool = field(metadata=STATIC)
    poles: tuple[int, ...] = field(default=(), metadata=STATIC)  #: Rows that are one place.
    #: How many devices share the rows under ``shard_map``; 0 outside it.
    bands: int = field(default=0, metadata=STATIC)

    def halo(self, u: Array, width: int) -> Array:
        """Surround the last two axes with their neighbours, or zeros. A lone column stays one."""
        lead = [(0, 0)] * (u.ndim - 2)
        rows = (width, width)
        if self.bands:
            up = [(k, k + 1) for k in range(self.bands - 1)]
            below = lax.ppermute(u[..., -width:, :], BANDS, up)
            above = lax.ppermute(u[..., :width, :], BANDS, [pair[::-1] for pair in up])
            u, rows = xp.concatenate([below, u, above], -2), (0, 0)
        if u.shape[-1] == 1:
            return xp.pad(u, [*lead, rows, (0, 0)])
        if self.periodic and u.shape[-1] < width:
            return xp.pad(xp.pad(u, [*lead, rows, (0, 0)]), [*lead, (0, 0), (width, width)], mode="wrap")
        padded = xp.pad(u, [*lead, rows, (width, width)])
        if self.periodic:
            # Writing the seam in place is four times quicker on a CPU than concatenating it.
            corner = (0,) * len(lead) + (rows[0],)
            padded = lax.dynamic_update_slice(padded, u[..., -width:], (*corner, 0))
            padded = lax.dynamic_update_slice(padded, u[..., :width], (*corner, u.shape[-1] + width))
        return padded

    def neighbours(self, u: Array, width: int) -> Callable[[Offset], Array]:
        """A function from an offset to the field's values at that offset."""
        return partial(window, self.halo(u, width), width)

    def tie(self, u: Array, halo: int = 0) -> Array:
        """Replace each pole row of a field, which may have a halo, by its mean."""
        u = u.copy() if self.poles and is_uncompiled() else u
        ny, nx = (size - 2 * halo for size in u.shape)
        share = np.pad(np.full(nx, 1 / nx), halo)
        for pole in self.poles:
            at = (pole - lax.axis_index(BANDS) * ny if self.bands else pole) + halo
            row = lax.dynamic_slice_in_dim(u, at, 1, allow_negative_indices=False)
            row = xp.where((at >= 0) & (at < u.shape[0]), row @ share, row)
            u = lax.dynamic_update_slice(u, row, (at, 0 * at), allow_negative_indices=False)
        return u

    def total(self, partial_sum: Array) -> Array:
        return lax.psum(partial_sum, BANDS) if self.bands else partial_sum

    def largest(self, own: Array) -> Array:
        return lax.pmax(own, BANDS) if self.bands else own


def frame_of(lattice: Lattice, bands: int = 0) -> Frame:
    ends = (0, lattice.shape[0] - 1)
    poles = tuple(row for row, tied in zip(ends, lattice.poles, strict=True) if tied)
    return Frame(lattice.periodic, poles, bands)


def window(padded: Array, width: int, offset: Offset) -> Array:
    """The view of a padded array that is ``offset`` from its interior."""
    lead, (ny, nx) = padded.shape[:-2], padded.shape[-2:]
    first, last = (0, 1) if nx == 1 else (width + offset[1], nx - width + offset[1])
    return lax.slice(
        padded, (*[0] * len(lead), width + offset[0], first), (*lead, ny - width + offset[0], last)
    )


@kernel("frame")
def with_halo(plane: Array, frame: Frame) -> Array:
    """As a ``Stencil`` stores it."""
    return frame.halo(plane, PAD)


def summed(terms: Iterator[Array]) -> Array:
    total = next(terms)
    for count, term in enumerate(terms):
        if count and is_uncompiled() and (term.shape, term.dtype) == (total.shape, total.dtype):
            total += term  # By now it is a new array, and NumPy is quicker in place.
        else:
            total = total + term
    return total


@pytrees.add
@dataclass(frozen=True)
class Stencil:
    """A symmetric matrix, stored as the planes on and above its diagonal with a halo of ``PAD``."""

    planes: tuple[Array, ...]  #: Each is (ny + 2 PAD, nx + 2 PAD), or a lone column if its rows are constant.
    stored: tuple[Offset, ...] = field(metadata=STATIC)

    @classmethod
    def of(cls, planes: Sequence[Array], stored: tuple[Offset, ...], frame: Frame) -> "Stencil":
        if frame.bands:  # One exchange serves them all.
            return cls(tuple(frame.halo(xp.stack(xp.broadcast_arrays(*planes)), PAD)), stored)
        return cls(tuple(with_halo(plane, frame) for plane in planes), stored)

    @property
    def offsets(self) -> list[Offset]:
        upper = [offset for offset in self.stored if offset >= (0, 0)]
        return sorted({*upper, *((-dy, -dx) for dy, dx in upper)})

    def entry(self, offset: Offset, grow: int = 0) -> Array:
        """The coupling of each node with the one at ``offset``, reaching ``grow`` cells into the halo."""
        if offset >= (0, 0):
            return window(self.planes[self.stored.index(offset)], PAD - grow, (0, 0))
        return window(self.planes[self.stored.index((-offset[0], -offset[1]))], PAD - grow, offset)

    def apply(self, u: Array, frame: Frame) -> Array:
        reach = max(abs(step) for offset in self.stored for step in offset)
        if reach == 0:
            return self.entry((0, 0)) * u
        at = frame.neighbours(u, reach)
        return summed(self.entry(offset) * at(offset) for offset in self.offsets)
