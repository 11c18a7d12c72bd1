"""The polynomial in the Laplacian that stands for each smoothness, and the correlation it gives.

With t = 1 + k² / kappa², the Matérn spectrum is t^-(nu + 1). Whole nu need no approximation. For nu
below 1 it is replaced by 1 / (t (t + beta)), with kappa and beta chosen to match the correlation.
"""

from functools import lru_cache
from math import gamma, pi, sqrt
from typing import Any

import numpy as np

from xdamp.grids import EARTH_RADIUS


def _matern(r: np.ndarray, nu: float) -> np.ndarray:
    from scipy.special import kv

    x = np.maximum(sqrt(2 * nu) * r, 1e-50)
    return 2 ** (1 - nu) / gamma(nu) * x**nu * kv(nu, x)


def _quadratic(r: np.ndarray, rate: float, beta: float) -> np.ndarray:
    from scipy.special import k0

    x = np.maximum(rate * r, 1e-12)
    return 2 * (k0(x) - k0(sqrt(1 + beta) * x)) / np.log1p(beta)


@lru_cache(maxsize=256)
def rate_and_beta(nu: float) -> tuple[float, float]:
    """kappa times the lengthscale, and beta."""
    if nu >= 0.999:
        return sqrt(2 * nu), 0.0
    from scipy.optimize import least_squares

    # Short distances get more of the points, since interpolation depends on them most.
    r = np.linspace(0.05, 2, 80) ** 2
    found = least_squares(
        lambda logs: _quadratic(r, *np.exp(logs)) - _matern(r, nu),
        [np.log(sqrt(2 * nu)), min(2.5 / nu - 1, 15)],
        bounds=([-8, -8], [2, 25]),
    )
    rate, beta = np.exp(found.x)
    return float(rate), float(beta)


def correlation(r: np.ndarray, nu: float) -> np.ndarray:
    """The prior's correlation on an unbounded plane, at distances ``r`` in lengthscales."""
    rate, beta = rate_and_beta(nu)
    return _quadratic(r, rate, beta) if beta else _matern(r, nu)


def green(kappa_h2: Any) -> Any:
    """The diagonal of the inverse of kappa² h² - Laplacian on a square lattice: an elliptic integral."""
    a, b = 4 + kappa_h2, (kappa_h2 * (8 + kappa_h2)) ** 0.5
    for _ in range(8):
        a, b = (a + b) / 2, (a * b) ** 0.5
    return 1 / a


def _curvature(kappa: Any, degree: int, beta: float) -> Any:
    """The variance on a unit sphere less that on a plane: a sum over wavenumbers, less its integral."""
    n = np.arange(40.0)
    t, last = 1 + n * (n + 1) / kappa**2, 1 + (40**2 - 1 / 3) / kappa**2
    total = ((2 * n + 1) / kappa**2 * t ** (1 - degree) / (t + beta)).sum()
    if beta:
        log = last.__array_namespace__().log if hasattr(last, "__array_namespace__") else np.log
        integral = log((1 + beta) / (1 + beta / last)) / beta
    else:
        integral = (1 - last ** (1 - degree)) / (degree - 1)
    return (total - integral) / (4 * pi)


def degree_of(nu: float) -> int:
    """Of the polynomial in t."""
    return max(round(nu), 1) + 1


def powers(nu: float, kappa: Any, spacing: float, on_sphere: bool) -> list[Any]:
    """The coefficients of t that give unit variance. ``kappa`` is a typical value, and may be traced."""
    beta = rate_and_beta(nu)[1]
    degree = degree_of(nu)
    variance = 1 / (4 * pi * (degree - 1))
    if beta:
        # A rough field has much of its variance at the scale of a cell, so the lattice's own is used.
        small = (kappa * spacing) ** 2
        variance = (green(small) - green((1 + beta) * small)) / beta
    if on_sphere:
        variance = variance + _curvature(kappa * EARTH_RADIUS, degree, beta)
    return [0 * variance] * (degree - 1) + [beta * variance, variance]
