"""How far a published engine stopped from the solution.

Both of the paper's rules stop when progress is slow, which smooth errors also make it.
"""

import numpy as np

from xdamp.engines.direct.sparse import System
from xdamp.engines.equations import NormalEquations

#: A stop at more than this share of the RMS increment from the solution is not convergence.
FAR = 0.1
_STEPS = 150


def _dot(a: np.ndarray, b: np.ndarray) -> float:
    # SciPy's cg goes through BLAS, whose threads stall for seconds on a busy machine.
    return np.einsum("i,i", a, b)


class Gauge:
    """Conjugate gradients, which reach in n steps about as far as n² sweeps."""

    def __init__(self, problem: NormalEquations) -> None:
        self.system = System(problem)
        self.matrix = self.system.assemble()

    def shortfall(self, rhs: np.ndarray, mean: np.ndarray) -> float:
        """How far they move ``mean``, over the RMS increment. It tends to be too low."""
        u = mean.ravel()[self.system.nodes]
        residual = self.system.to_unknowns(rhs[None])[:, 0] - self.matrix @ u
        scaling = 1 / self.matrix.diagonal()
        moved, direction, before = np.zeros_like(u), np.zeros_like(u), np.inf
        rounding = 1e-24 * _dot(residual, scaling * residual)
        for _ in range(_STEPS):
            scaled = scaling * residual
            size = _dot(residual, scaled)
            if size <= rounding:
                break
            direction, before = scaled + size / before * direction, size
            image = self.matrix @ direction
            length = size / _dot(direction, image)
            moved += length * direction
            residual -= length * image
        return float(np.sqrt(_dot(moved, moved) / _dot(u + moved, u + moved))) if moved.any() else 0.0
