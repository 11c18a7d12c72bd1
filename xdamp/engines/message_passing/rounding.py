"""When the finest level of a cycle may run in single precision.

The cycle only suggests a direction, and conjugate gradients correct it in double precision, so the answer
is as accurate either way. But rounding is rough, and roughness has a high energy under the prior. Where that
rivals the energy of the smoothest field, the iteration would be slower.
"""

from dataclasses import replace
from math import prod
from typing import Any

import numpy as np

from xdamp.engines.equations import NormalEquations
from xdamp.engines.kernels import kernel
from xdamp.engines.stencil import Stencil

#: Smaller fields stay in the processor's cache as they are.
_FEWEST_NODES = 100_000
#: The most energy that rounding may add to a smooth field, as a share of its own.
_MOST_NOISE = 1e-2
#: The most that rounding may add to a report's weights, as a share of the prior's.
_MOST_HOLD = 1e-4
_EPSILON = float(np.finfo(np.float32).eps)


def suits_single(problem: NormalEquations) -> bool:
    prior, shape = problem.prior, problem.lattice.shape
    if prod(shape) < _FEWEST_NODES:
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
    if isinstance(part, tuple):
        return getattr(part, "_make", tuple)(map(to_single, part))
    return part if part.dtype == bool else part.astype(np.float32)
