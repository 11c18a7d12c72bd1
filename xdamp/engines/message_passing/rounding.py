"""When and how the large levels of a cycle run in single precision.

The cycle only suggests a direction, and conjugate gradients correct it in double precision, so the answer
is as accurate either way. But rounding is rough, and roughness has a high energy under the prior. Where that
rivals the energy of the smoothest field, the iteration would be slower.
"""

from dataclasses import dataclass, field, replace
from math import prod
from typing import Any

import numpy as np

from xdamp.engines.arrays import STATIC, lax, pytrees, xp
from xdamp.engines.equations import Array, NormalEquations
from xdamp.engines.kernels import kernel
from xdamp.engines.message_passing.lines import Ring
from xdamp.engines.message_passing.plan import Strips
from xdamp.engines.message_passing.row_sums import Differenced
from xdamp.engines.stencil import PAD, Frame, Stencil

#: Smaller levels stay in the processor's cache as they are. The finest must have twice as many.
FEWEST_NODES = 50_000
#: The most energy that rounding may add to a smooth field, as a share of its own.
_MOST_NOISE = 1e-2
#: The most that rounding may add to a report's weights, as a share of the prior's.
_MOST_HOLD = 1e-4
_EPSILON = float(np.finfo(np.float32).eps)


def suits_single(problem: NormalEquations) -> bool:
    prior, shape = problem.prior, problem.lattice.shape
    if prod(shape) < 2 * FEWEST_NODES:
        return False
    ratio = 1 + sum(prior.edges.values()) / prior.mass  # The diagonal of M⁻¹K.
    diagonal = prior.mass * np.polynomial.polynomial.polyval(ratio, prior.powers)
    noise = _EPSILON**2 / 12 * (diagonal.mean() + problem.data[0].max())
    # The rounded weights of a precise report between nodes would hold what only the prior should.
    false_hold = _EPSILON * problem.data[1:].max(initial=0)
    is_smooth = noise < _MOST_NOISE * np.mean(prior.mass) * prior.powers.sum()
    return bool(is_smooth and false_hold < _MOST_HOLD * diagonal.min())


@kernel()
def to_single(part: Any) -> Any:
    """Of nested tuples, dictionaries and stencils."""
    if isinstance(part, Stencil):
        return replace(part, planes=to_single(part.planes))
    if isinstance(part, dict):
        return {key: to_single(value) for key, value in part.items()}
    if isinstance(part, Ring):  # Its small parts nearly cancel.
        return part._replace(response=to_single(part.response))
    if isinstance(part, tuple):
        return getattr(part, "_make", tuple)(map(to_single, part))
    return part if part is None or part.dtype == bool else part.astype(np.float32)


def _ends(a: Array, ends: tuple[int, int], axis: int, halo: int) -> Array:
    """Both strips of an array with this halo, side by side, and as far apart as a ``Stencil`` needs."""
    n, gap = a.shape[axis], [(0, 2 * (PAD - halo) * (k == axis)) for k in range(2)]
    first = xp.pad(lax.slice_in_dim(a, 0, ends[0] + 2 * halo, axis=axis), gap)
    return xp.concatenate([first, lax.slice_in_dim(a, n - ends[1] - 2 * halo, n, axis=axis)], axis)


@pytrees.add
@dataclass(frozen=True)
class Rounded:
    """A coarse matrix in single precision, but for the strips of very narrow cells.

    Between two rows of such cells, entries that are far larger than their sum would not cancel.
    """

    single: Differenced
    double: tuple[Differenced | None, ...]  #: On the strips of rows, and of columns.
    strips: Strips = field(metadata=STATIC)

    @classmethod
    def of(cls, whole: Differenced, strips: Strips) -> "Rounded":
        def part(ends: tuple[int, int], axis: int) -> Differenced:
            planes = tuple(_ends(plane, ends, axis, PAD) for plane in whole.matrix.planes)
            return Differenced(replace(whole.matrix, planes=planes), _ends(whole.row_sums, ends, axis, 0))

        double = tuple(part(ends, axis) if sum(ends) else None for axis, ends in enumerate(strips))
        return cls(to_single(whole), double, strips)

    def apply(self, u: Array, frame: Frame) -> Array:
        padded = frame.halo(u, 2)
        product = self.single.times(padded)
        for axis, (part, ends) in enumerate(zip(self.double, self.strips, strict=True)):
            if part is None:
                continue
            both = part.times(_ends(padded, ends, axis, 2).astype(float)).astype(u.dtype)
            for first, count, start in (
                (0, ends[0], 0),
                (ends[0] + 2 * PAD, ends[1], u.shape[axis] - ends[1]),
            ):
                strip = lax.slice_in_dim(both, first, first + count, axis=axis)
                product = lax.dynamic_update_slice(product, strip, (start * (1 - axis), start * axis))
        return product
