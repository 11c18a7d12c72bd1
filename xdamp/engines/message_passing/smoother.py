"""The smoother: messages passed exactly along lines where cells are narrow, and broadcast elsewhere.

Across lines, and between cells that are on none, each node sends its current mean. That is the
re-weighted message in the limit of large c, which needs no storage on the edges.
"""

from typing import NamedTuple

import numpy as np

from xdamp.engines.arrays import lax, xp
from xdamp.engines.equations import Array
from xdamp.engines.kernels import kernel
from xdamp.engines.message_passing.lines import Lines, prepare_lines, solve_lines
from xdamp.engines.message_passing.plan import Strips
from xdamp.engines.stencil import BANDS, Frame, Stencil, summed, window

#: Lines three apart are not coupled, so no error can be overshot by more than this factor.
_LINE_BOUND = 3.0
#: The precision of a cell that lies in a strip but is not on its lines, so that they leave it alone.
_RIGID = 1e100
#: The kinds of line that a cell can be on. Zero is none.
_ROW, _COLUMN = 1, 2


class Smoother(NamedTuple):
    """An approximate inverse, scaled so that it never overshoots."""

    point: Array  #: Zero on lines.
    rows: Lines | None
    columns: Lines | None


def _take(u: Array, ends: tuple[int, int], axis: int) -> Array:
    """The strips at both ends of ``axis``, as (position, line)."""
    n = u.shape[axis]
    strips = u.take(np.r_[: ends[0], n - ends[1] : n], axis, mode="clip")
    return strips.T if axis == 0 else strips


def _add(u: Array, strips: Array, ends: tuple[int, int], axis: int) -> Array:
    strips = strips.T if axis == 0 else strips
    for first, count, start in ((0, ends[0], 0), (ends[0], ends[1], u.shape[axis] - ends[1])):
        if count:
            old = lax.slice_in_dim(u, start, start + count, axis=axis)
            new = old + lax.slice_in_dim(strips, first, first + count, axis=axis)
            u = lax.dynamic_update_slice(u, new, (start * (1 - axis), start * axis))
    return u


@kernel()
def _unit_scale(matrix: Stencil) -> Array:
    """What gives the matrix a unit diagonal. In a larger kernel, XLA would work it out for each neighbour."""
    wide = matrix.entry((0, 0), grow=2)
    return (wide > 0) / xp.sqrt(xp.where(wide > 0, wide, 1.0))


@kernel("strips", "frame")
def _bounds(
    matrix: Stencil, scale: Array, prefers_rows: Array, strips: Strips, frame: Frame
) -> tuple[Array, Array]:
    """Each cell's kind of line, and Gershgorin's bound on its couplings to cells on no such line."""
    ny, nx = matrix.entry((0, 0)).shape
    j, i = xp.arange(ny)[:, None], xp.arange(nx)
    in_rows = (j < strips.rows[0]) | (j >= ny - strips.rows[1])
    in_columns = (i < strips.columns[0]) | (i >= nx - strips.columns[1])
    # Columns end with the band, so each band's are of another kind.
    column = _COLUMN + lax.axis_index(BANDS) if frame.bands else _COLUMN
    kind = xp.where(in_rows & (prefers_rows | ~in_columns), _ROW, in_columns * column).astype(float)
    kind = kind if sum(strips.columns) else kind[:, :1]
    beside, own = frame.neighbours(kind, 2), xp.where(kind == 0, -1, kind)
    reach = summed(xp.abs(matrix.entry(d)) * window(scale, 2, d) * (beside(d) != own) for d in matrix.offsets)
    return kind, reach * xp.sqrt(matrix.entry((0, 0)))


@kernel()
def _point(kind: Array, bound: Array) -> Array:
    return xp.where((kind == 0) & (bound > 0), 1 / bound, 0.0)


@kernel("ends", "axis")
def _chains(
    matrix: Stencil, kind: Array, bound: Array, shift: Array, ends: tuple[int, int], axis: int
) -> tuple[Array, ...]:
    """The diagonal and the two couplings of each line, as (position, line)."""
    own, near, far = (matrix.entry((k * axis, k * (1 - axis))) for k in range(3))
    own, near, far, bound, kind = (_take(part, ends, axis) for part in (own, near, far, bound, kind))
    member = (own > 0) & (kind == _ROW if axis == 0 else kind >= _COLUMN)
    links = [_LINE_BOUND * link * member * xp.roll(member, -k, 0) for k, link in ((1, near), (2, far))]
    return xp.where(member, _LINE_BOUND * own * (1 + shift) + bound, _RIGID), *links


_lines = kernel("periodic")(prepare_lines)


def prepare_smoother(
    matrix: Stencil, prefers_rows: Array, shift: float, strips: Strips, frame: Frame
) -> Smoother:
    """``prefers_rows`` decides the cells that lie in a strip of rows and in one of columns.

    The lines' diagonal is raised by the share ``shift``.
    """
    kind, bound = _bounds(matrix, _unit_scale(matrix), prefers_rows, strips, frame)
    rows, columns = (
        _lines(*_chains(matrix, kind, bound, shift, ends, axis), frame.periodic and axis == 0)
        if sum(ends)
        else None
        for axis, ends in enumerate(strips)
    )
    return Smoother(_point(kind, bound), rows, columns)


@kernel("strips", donate=("u",))
def smooth(smoother: Smoother, u: Array, residual: Array, weight: Array, strips: Strips) -> Array:
    """Move ``u``, which is consumed, by ``weight`` times the correction that the messages ask for."""
    weight = xp.asarray(weight, u.dtype)
    u = u + weight * smoother.point * residual
    for axis, (lines, ends) in enumerate(zip(smoother[1:], strips, strict=True)):
        if lines is not None:
            u = _add(u, weight * solve_lines(lines, _take(residual, ends, axis)), ends, axis)
    return u
