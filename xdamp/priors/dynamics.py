"""The prior in time: each field is the last one carried forward, plus noise.

That is a block-bidiagonal map to white noise, so the precision is block tridiagonal, and each block is a
polynomial in t = 1 - Laplacian / kappa². Both functions return the polynomials on and beside the diagonal.
"""

import numpy as np


def decay(steps: np.ndarray, powers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Correlation exp(-step) at every scale, for steps in timescales, with ``powers`` at each time."""
    kept = np.exp(-steps)
    fresh = -1 / np.expm1(-2 * steps)
    diagonal = np.append(1, fresh) + np.append(kept**2 * fresh, 0)
    return np.outer(diagonal, powers), np.outer(-kept * fresh, powers)


def diffusion(steps: np.ndarray, variance: float) -> tuple[np.ndarray, np.ndarray]:
    """Crank-Nicolson steps of du/dt = -t u + noise, from its steady spectrum 1 / t of that ``variance``."""
    # A step beyond two timescales would flip the sign at every scale, so the series starts afresh there.
    joined = steps <= 2
    beside = np.stack([-1 / (2 * steps), 0 * steps, steps / 8], 1) * joined[:, None]
    diagonal = np.zeros((len(steps) + 1, 3))
    diagonal[:-1] += np.abs(beside)
    diagonal[1:] += np.abs(beside)
    diagonal[:, 1] = 1 - (np.append(0, joined) + np.append(joined, 0)) / 2
    # Averaging neighbours leaves the top power singular in time, and the direct solvers divide by it.
    diagonal[:, 2] += 1e-9
    return variance * diagonal, variance * beside
