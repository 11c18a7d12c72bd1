"""The covariance that the solver's prior has between two nodes, as a function of their distance.

Each spectrum is a mixture of heat kernels exp(-s t). A lattice's heat kernel is known in closed form, and is
replaced by the Gaussian that equals it at a node and at its eight neighbours. So the result has the lattice's
variance and roughness, tends to ``spectrum.correlation`` as cells shrink, and is positive definite.
"""

from math import factorial

import numpy as np

from xdamp.priors import spectrum

#: In the logarithm of s. The trapezoid rule converges geometrically here.
_STEP = 0.4


def _heat(time: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A unit lattice's heat kernel at its centre, and the logarithm of its fall over one cell."""
    from scipy.special import i0e, i1e

    centre = i0e(2 * time)
    fall = np.where(time < 1e4, np.log(centre / i1e(2 * time)), (1 + 0.25 / time) / (4 * time))
    return centre**2, fall


def covariance(cells2: np.ndarray, lengthscale: float, nu: float, lag: float | None = None) -> np.ndarray:
    """At squared distances in cells, for a sigma of one and a lengthscale in cells.

    With a ``lag`` in timescales, the prior is that of diffusion.
    """
    rate, beta = spectrum.rate_and_beta(nu)
    kappa2 = (rate / lengthscale) ** 2
    s = np.exp(np.arange(3.6, np.log(min(kappa2, 1)) - 9, -_STEP))
    weight = _STEP * s * np.exp(-s)
    if lag is not None:
        s, weight = s + lag, weight * np.exp(-lag) / spectrum.green(kappa2)
    else:
        degree = max(round(nu), 1)
        weight *= -np.expm1(-beta * s) / beta if beta else s**degree / factorial(degree)
        weight /= spectrum.powers(nu, rate / lengthscale, 1.0, False)[-1]
    centre, fall = _heat(s / kappa2)
    return np.exp(-np.minimum(np.multiply.outer(cells2, fall), 100)) @ (weight * centre / kappa2)
