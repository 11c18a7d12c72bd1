"""K + shift M as a stencil, and the choice of a solver for it."""

from typing import Any

import numpy as np

from xdamp.engines.equations import Lattice, Precision
from xdamp.engines.threads import one_blas_thread
from xdamp.engines.variational.dissection import Dissection
from xdamp.engines.variational.fourier import Fourier


def is_zonal(lattice: Lattice, prior: Precision) -> bool:
    """Whether the rows go right round, and nothing changes along them."""
    parts = (prior.mass, prior.excess, prior.free, *prior.edges.values())
    return lattice.periodic and all(np.shape(part)[-1] == 1 for part in parts)


@one_blas_thread()
def stiffness_solver(lattice: Lattice, prior: Precision, shift: float = 0.0) -> Any:
    """An exact inverse of K + shift M, whose ``solve`` takes fields shaped (..., rows, columns).

    K is never squared, as it is in the precision, so the narrow cells at the poles do no harm.
    """
    kind = Fourier if is_zonal(lattice, prior) else Dissection
    return kind.of(lattice, prior.excess + shift * prior.mass, prior.edges, np.asarray(prior.free))
