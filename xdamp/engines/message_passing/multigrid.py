"""The V-cycle: a symmetric positive approximation to the inverse of Q + O.

Each kernel is compiled once for each level and called from Python. That compiles several times faster
than one program in which every call is written out, and the whole cycle can still be traced.
"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from xdamp.engines.arrays import lax, xp
from xdamp.engines.equations import Array, Precision
from xdamp.engines.kernels import held, kernel, repeat
from xdamp.engines.message_passing import coarsest, galerkin, locking, rounding, row_sums, transfer
from xdamp.engines.message_passing.operator import SHIFT, Factored, Operator
from xdamp.engines.message_passing.plan import Halving, Step, Strips
from xdamp.engines.message_passing.products import Products
from xdamp.engines.message_passing.smoother import Smoother, prepare_smoother, smooth
from xdamp.engines.stencil import BANDS, Frame, Stencil

Matrix = Factored | row_sums.Differenced | rounding.Rounded | Stencil

#: The sweeps before, and after, the coarse correction on each level from the finest. The finest has one
#: more if it is in single precision and has no lines.
_SWEEPS = (2, 2, 3)


class GridLevel(NamedTuple):
    matrix: Matrix
    smoother: Smoother
    scale: Array | None  #: Multiplies the coarse correction.


class Hierarchy(NamedTuple):
    """The set-up, which serves every right-hand side."""

    matrix: Factored
    levels: tuple[GridLevel, ...]
    factor: coarsest.BlockFactor
    locking: Array

    @property
    def operator(self) -> Operator:
        return self.matrix.operator


def _frames(steps: tuple[Step, ...], frame: Frame) -> list[Frame]:
    """The cycle leaves poles untied, and small levels are whole on every device."""
    return [Frame(frame.periodic, (), frame.bands * split) for split in (*(s.split for s in steps), False)]


@kernel("frame")
def finest(operator: Operator, frame: Frame, shift: float) -> tuple[Stencil, Array]:
    """The matrix, and the scale of the coarse functions at each node."""
    matrix = operator.assemble(frame, shift)
    # Fading the coarse functions at tight observations stops those from locking them.
    scale = xp.maximum(1 - operator.data.entry((0, 0)) / matrix.entry((0, 0)), 0.0)
    return matrix, xp.where(operator.prior.free, scale, 0.0)


_factored = kernel("frame")(Factored.of)
_factor = kernel("frame")(coarsest.factorise)
_solve_coarsest = kernel()(coarsest.solve)


# Unlike zeros_like, it gains the batch axis under vmap, so it can be updated in place.
_zero = kernel()(lambda u: 0 * u)


def _as_finest(hierarchy: Hierarchy, rhs: Array) -> Array:
    """In the precision of the finest level."""
    is_single = hierarchy.levels and hierarchy.levels[0].smoother.point.dtype == np.float32
    return rounding.to_single(rhs) if is_single else rhs


def _coarsen(
    matrix: Stencil, scale: Array | None, y: Halving | None, x: Halving | None, frame: Frame, coarse: Frame
) -> Stencil:
    planes = galerkin.galerkin(matrix, scale, y, x, frame)
    if frame.bands > coarse.bands:
        planes = list(lax.all_gather(xp.stack(planes), BANDS, axis=1, tiled=True))
    return Stencil.of(planes, galerkin.OFFSETS, coarse)


@kernel()
def _constants(fine: Array, coarse: Stencil) -> tuple[Array, Array, Array]:
    return 0 * fine, xp.zeros_like(fine), -xp.ones_like(coarse.entry((0, 0)))


def _coarse_row_sums(level: GridLevel, matrix: Stencil, *route: Any) -> Array:
    """The coarse ``matrix`` times a field of ones, worked out through the level above it."""
    u, zero, minus_ones = _constants(level.smoother.point, matrix)
    (u,) = held([_up(u, minus_ones, level.scale, *route)])
    return _down(Products()(level.matrix, u, zero, route[2]), level.scale, *route, u.dtype)[0]


def set_up(
    prior: Precision, data: Array, steps: tuple[Step, ...], frame: Frame, shift: float = SHIFT
) -> Hierarchy:
    factored, frames = _factored(prior, data, frame), _frames(steps, frame)
    operator = factored.operator
    stiff = any(step.stiff for step in steps)
    matrix, scale = finest(operator, frames[0], 0.0 if stiff else shift)
    levels: list[GridLevel] = []
    applied: Matrix = factored
    for step, fine, coarse in zip(steps, frames, frames[1:], strict=False):
        # A restored diagonal is a sum of 24 entries, so it is rounded more than the finest.
        own_shift = stiff * shift * (10 if levels else 1)
        smoother = prepare_smoother(matrix, step.prefers_rows, own_shift, step.strips, fine)
        levels.append(GridLevel(applied, smoother, scale))
        route, scale = (scale, step.y, step.x, fine, coarse), None
        applied = matrix = _coarsen(matrix, *route)
        if stiff:
            sums = _coarse_row_sums(levels[-1], matrix, *route[1:])
            matrix = row_sums.restore(matrix, sums, coarse)
            applied = row_sums.Differenced(matrix, sums)
    # With no level above the coarsest there is no smoother, and so nothing locks.
    locked = locking.between_nodes(operator, frames[0]) if steps else np.zeros(())
    return Hierarchy(factored, tuple(levels), _factor(matrix, frames[-1]), locked)


def with_single_precision(hierarchy: Hierarchy, steps: tuple[Step, ...]) -> Hierarchy:
    """A cycle's time follows its memory traffic, and this halves that. See ``rounding.py``."""
    levels = [
        _in_single(level, step.narrow) if level.smoother.point.size >= rounding.FEWEST_NODES else level
        for level, step in zip(hierarchy.levels, steps, strict=True)
    ]
    return hierarchy._replace(levels=tuple(levels))


@kernel("narrow")
def _in_single(level: GridLevel, narrow: Strips) -> GridLevel:
    matrix, *others = level
    if isinstance(matrix, Stencil):
        matrix = row_sums.Differenced.of(matrix)
    if isinstance(matrix, row_sums.Differenced):
        return GridLevel(rounding.Rounded.of(matrix, narrow), *rounding.to_single(tuple(others)))
    return rounding.to_single(level)


@kernel("strips", "frame")
def _sweep(level: GridLevel, u: Array, rhs: Array, weight: Array, strips: Strips, frame: Frame) -> Array:
    """The residual need not be stored. Writing over ``u`` would stop XLA from vectorising the loop."""
    return smooth(level.smoother, u, rhs - level.matrix.apply(u, frame), weight, strips)


def _like(field: Array, *halvings: Halving | None) -> tuple[Halving | None, ...]:
    """In the precision of the field."""
    return rounding.to_single(halvings) if field.dtype == np.float32 else halvings


@kernel("frame", "coarse", "precision")
def _down(
    residual: Array,
    scale: Array | None,
    y: Halving | None,
    x: Halving | None,
    frame: Frame,
    coarse: Frame,
    precision: np.dtype,
) -> tuple[Array, Array]:
    y, x = _like(residual, y, x)
    rhs = transfer.restrict(residual if scale is None else scale * residual, y, x, frame)
    if frame.bands > coarse.bands:
        rhs = lax.all_gather(rhs, BANDS, tiled=True)
    return rhs.astype(precision), 0 * rhs.astype(precision)


@kernel("frame", "coarse", donate=("u",))
def _up(
    u: Array,
    correction: Array,
    scale: Array | None,
    y: Halving | None,
    x: Halving | None,
    frame: Frame,
    coarse: Frame,
) -> Array:
    if frame.bands > coarse.bands:
        rows = len(correction) // frame.bands
        correction = lax.dynamic_slice_in_dim(correction, lax.axis_index(BANDS) * rows, rows)
    y, x = _like(u, y, x)
    correction = transfer.prolong(correction.astype(u.dtype), u.shape, y, x, frame)
    return u + (correction if scale is None else scale * correction)


def _weights(sweeps: int) -> list[float]:
    """Chebyshev weights, which damp most evenly the part of the spectrum that coarse levels miss."""
    low = 0.1 / (sweeps / 2) ** 1.5
    roots = np.cos(np.pi * (np.arange(sweeps) + 0.5) / sweeps)
    return (2 / (1 + low + (1 - low) * roots)).tolist()


def cycle(
    hierarchy: Hierarchy, rhs: Array, steps: tuple[Step, ...], frame: Frame, products: Products | None = None
) -> Array:
    """Approximately solve for ``rhs``. The result has the precision of the finest level."""
    rhs = _as_finest(hierarchy, rhs)
    return _Walk(hierarchy, steps, _frames(steps, frame), products or Products()).cycle(
        0, _zero(rhs), rhs, rhs
    )


def first_guess(
    hierarchy: Hierarchy, rhs: Array, steps: tuple[Step, ...], frame: Frame, products: Products | None = None
) -> Array:
    """By full multigrid (Brandt 1977, Math. Comp. 31, 333), which saves one or two iterations."""
    walk = _Walk(hierarchy, steps, _frames(steps, frame), products or Products())
    rhs = _as_finest(hierarchy, rhs)
    # The coarse functions fade at precise reports, so a sweep must bring those reports' own nodes first.
    u = walk.smooth(0, _zero(rhs), rhs, 1.0)
    return walk.up(0, u, walk.nested(1, *walk.down(0, walk.residual(0, u, rhs))))


class _Walk(NamedTuple):
    """The moves on and between levels, which are numbered by depth from the finest. Each consumes ``u``."""

    hierarchy: Hierarchy
    steps: tuple[Step, ...]
    frames: list[Frame]
    products: Products

    def _route(self, depth: int) -> tuple[Any, ...]:
        step = self.steps[depth]
        return self.hierarchy.levels[depth].scale, step.y, step.x, *self.frames[depth : depth + 2]

    def down(self, depth: int, residual: Array) -> tuple[Array, Array]:
        """The right-hand side on the level below, and a zero solution there."""
        below = self.hierarchy.levels[depth + 1 :]
        precision = below[0].smoother.point.dtype if below else np.dtype(float)
        return _down(residual, *self._route(depth), precision)

    def up(self, depth: int, u: Array, correction: Array) -> Array:
        return _up(u, correction, *self._route(depth))

    def residual(self, depth: int, u: Array, rhs: Array) -> Array:
        return self.products(self.hierarchy.levels[depth].matrix, u, rhs, self.frames[depth])

    def smooth(self, depth: int, u: Array, residual: Array, weight: Array) -> Array:
        return smooth(self.hierarchy.levels[depth].smoother, u, residual, weight, self.steps[depth].strips)

    def sweep(self, depth: int, rhs: Array, u: Array, weight: Array) -> Array:
        strips = self.steps[depth].strips
        if any(map(sum, strips)):  # Lines need the residual stored, and are slow to compile.
            return self.smooth(depth, u, self.residual(depth, u, rhs), weight)
        return _sweep(self.hierarchy.levels[depth], u, rhs, weight, strips, self.frames[depth])

    def cycle(self, depth: int, u: Array, residual: Array, rhs: Array) -> Array:
        """Improve ``u``, whose residual is given."""
        if depth == len(self.steps):
            return _solve_coarsest(self.hierarchy.factor, rhs)
        is_cheap = not depth and rhs.dtype == np.float32 and not any(map(sum, self.steps[depth].strips))
        weights = _weights(_SWEEPS[min(depth, len(_SWEEPS) - 1)] + is_cheap)
        sweep = partial(self.sweep, depth, rhs)
        u = repeat(sweep, self.smooth(depth, u, residual, weights[0]), weights[1:])
        residual = self.residual(depth, u, rhs)
        below, zero = self.down(depth, residual)
        correction = self.cycle(depth + 1, zero, below, below)
        if depth + 1 < len(self.steps) and self.steps[depth + 1].twice:
            correction = self.cycle(depth + 1, correction, self.residual(depth + 1, correction, below), below)
        return repeat(sweep, self.up(depth, u, correction), weights)

    def nested(self, depth: int, rhs: Array, zero: Array) -> Array:
        """One cycle from the same answer on the level below."""
        if depth == len(self.steps):
            return _solve_coarsest(self.hierarchy.factor, rhs)
        u = self.up(depth, zero, self.nested(depth + 1, *self.down(depth, rhs)))
        return self.cycle(depth, u, self.residual(depth, u, rhs), rhs)
