"""The smoother: messages passed exactly along lines where cells are narrow, and broadcast elsewhere.

Across lines, and between cells that are on none, each node sends its current mean. That is the
re-weighted message in the limit of large c, which needs no storage on the edges.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from xdamp.engines.kernels import kernel
from xdamp.engines.lines import Lines, prepare_lines, solve_lines
from xdamp.engines.plan import Strips
from xdamp.engines.problem import Array
from xdamp.engines.stencil import Frame, Stencil, summed, window

#: Lines three apart are not coupled, so no error can be overshot by more than this factor.
_LINE_BOUND = 3.0
#: The precision of a cell that lies in a strip but is not on its lines, so that they leave it alone.
_RIGID = 1e100


class Smoother(NamedTuple):
    """An approximate inverse, scaled so that it never overshoots."""

    point: Array  #: Zero on lines.
    rows: Lines | None
    columns: Lines | None


def _take(u: Array, ends: tuple[int, int], axis: int) -> Array:
    """The strips at both ends of ``axis``, as (position, line)."""
    n = u.shape[axis]
    parts = [lax.slice_in_dim(u, 0, ends[0], axis=axis), lax.slice_in_dim(u, n - ends[1], n, axis=axis)]
    return jnp.concatenate([part.T if axis == 0 else part for part in parts], 1)


def _add(u: Array, strips: Array, ends: tuple[int, int], axis: int) -> Array:
    strips = strips.T if axis == 0 else strips
    for first, count, start in ((0, ends[0], 0), (ends[0], ends[1], u.shape[axis] - ends[1])):
        if count:
            old = lax.slice_in_dim(u, start, start + count, axis=axis)
            new = old + lax.slice_in_dim(strips, first, first + count, axis=axis)
            u = lax.dynamic_update_slice_in_dim(u, new, start, axis)
    return u


def prepare_smoother(matrix: Stencil, prefers_rows: Array, strips: Strips, frame: Frame) -> Smoother:
    """``prefers_rows`` decides the cells that lie in a strip of rows and in one of columns."""
    diagonal = matrix.entry((0, 0))
    alive = diagonal > 0
    ny, nx = diagonal.shape
    j, i = jnp.arange(ny)[:, None], jnp.arange(nx)
    in_rows = (j < strips.rows[0]) | (j >= ny - strips.rows[1])
    in_columns = (i < strips.columns[0]) | (i >= nx - strips.columns[1])
    on_row = alive & in_rows & (prefers_rows | ~in_columns)
    on_column = alive & in_columns & ~on_row

    # Gershgorin's bound for the matrix scaled to a unit diagonal, node by node.
    wide = matrix.entry((0, 0), grow=2)
    scale = (wide > 0) / jnp.sqrt(jnp.where(wide > 0, wide, 1.0))

    def reach(weights: Array) -> Array:
        return summed(jnp.abs(matrix.entry(d)) * window(weights, 2, d) for d in matrix.offsets)

    point = jnp.where(alive & ~on_row & ~on_column, scale[2:-2, 2:-2] / reach(scale), 0.0)

    def lines(member: Array, ends: tuple[int, int], axis: int) -> Lines | None:
        if not sum(ends):
            return None
        # Couplings to cells on no such line are bounded in the same way. Columns end with the band.
        beside = (frame if axis == 0 else Frame(frame.periodic)).halo(member, 2)
        outside = _take(reach(jnp.where(beside, 0.0, scale)) * jnp.sqrt(diagonal), ends, axis)
        member = _take(member, ends, axis)
        own, near, far = (
            _LINE_BOUND * _take(matrix.entry((k * axis, k * (1 - axis))), ends, axis) for k in range(3)
        )
        near = jnp.where(member & jnp.roll(member, -1, 0), near, 0.0)
        far = jnp.where(member & jnp.roll(member, -2, 0), far, 0.0)
        return prepare_lines(
            jnp.where(member, own + outside, _RIGID), near, far, frame.periodic and axis == 0
        )

    return Smoother(point, lines(on_row, strips.rows, 0), lines(on_column, strips.columns, 1))


@kernel("strips", donate=("u",))
def _pass_messages(
    smoother: Smoother, u: Array, residual: Array, weight: Array, strips: Strips
) -> tuple[Array, ...]:
    along = [
        None if lines is None else weight * solve_lines(lines, _take(residual, ends, axis))
        for axis, (lines, ends) in enumerate(zip(smoother[1:], strips, strict=True))
    ]
    return u + weight * smoother.point * residual, *along


# Apart, because XLA would otherwise fuse the end of the line solve into a slow transposed loop.
_add_lines = kernel("ends", "axis", donate=("u",))(_add)


def smooth(smoother: Smoother, u: Array, residual: Array, weight: Array, strips: Strips) -> Array:
    """Move ``u``, which is consumed, by ``weight`` times the correction that the messages ask for."""
    u, *along = _pass_messages(smoother, u, residual, weight, strips)
    for axis, (lines, ends) in enumerate(zip(along, strips, strict=True)):
        if lines is not None:
            u = _add_lines(u, lines, ends, axis)
    return u
