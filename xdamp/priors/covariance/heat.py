"""The covariance that the solver's prior has between two nodes. Lengths are in cells, and sigma is one.

Each spectrum is a mixture of heat kernels exp(-s t). Narrow ones feel the lattice, and are computed on it.
A wide one is replaced by the Gaussian that equals it at a node and at its neighbours, so depends on distance
alone. Both parts are positive definite, and their sum tends to ``spectrum.correlation`` as cells shrink.
"""

from math import factorial

import numpy as np

from xdamp.grids import EARTH_RADIUS
from xdamp.priors import spectrum

#: Nodes along each side of the patch of lattice on which the narrow part is computed.
PATCH = 64
#: In the logarithm of s. The trapezoid rule converges geometrically here.
_STEP = 0.4
#: The diffusion time that divides narrow from wide.
_NARROW = 10.0
#: A diffusion time.
_BLUR = 0.3
#: The diffusion time, over the square of the radius, beyond which the sphere's curvature counts.
_CURVED = 0.01


def _mixture(lengthscale: float, nu: float, lag: float | None) -> tuple[np.ndarray, np.ndarray]:
    """Diffusion times, and the weight of each one's heat kernel."""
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
    return s / kappa2, weight / kappa2


def _narrowness(time: np.ndarray) -> np.ndarray:
    return np.exp(-((time / _NARROW) ** 2))


def _gaussians(time: np.ndarray, weight: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """How fast each falls with the squared distance, and its height."""
    from scipy.special import i0e, i1e

    centre = i0e(2 * time)
    fall = np.where(time < 1e4, np.log(centre / i1e(2 * time)), (1 + 0.25 / time) / (4 * time))
    return fall, weight * centre**2


def _shapes(fall: np.ndarray, distance2: np.ndarray) -> np.ndarray:
    return np.exp(-np.minimum(np.multiply.outer(fall, distance2), 100))


def by_distance(
    distance2: np.ndarray,
    lengthscale: float,
    nu: float,
    lag: float | None = None,
    radius: float | None = None,
) -> np.ndarray:
    """Two rows: the whole by Gaussians, and its wide part. A ``lag`` in timescales means diffusion.

    With a sphere's ``radius``, the distances are chords, and the widest kernels are that sphere's own.
    """
    time, weight = _mixture(lengthscale, nu, lag)
    curved = np.zeros(len(distance2))
    if radius is not None and lag is None:
        kappa = spectrum.rate_and_beta(nu)[0] / lengthscale
        cell = EARTH_RADIUS / radius
        weight *= (
            spectrum.powers(nu, kappa, 1.0, False)[-1] / spectrum.powers(nu, kappa / cell, cell, True)[-1]
        )
        is_curved, degree = time > max(_CURVED * radius**2, 3 * _NARROW), np.arange(56)
        power = weight[is_curved] @ np.exp(-np.outer(time[is_curved], degree * (degree + 1)) / radius**2)
        cosine = np.maximum(1 - distance2 / (2 * radius**2), -1)
        curved = np.polynomial.legendre.legval(cosine, power * (2 * degree + 1) / (4 * np.pi * radius**2))
        time, weight = time[~is_curved], weight[~is_curved]
    fall, height = _gaussians(time, weight)
    return np.array([height, height * (1 - _narrowness(time))]) @ _shapes(fall, distance2) + curved


def with_derivatives(distance2: np.ndarray, lengthscale: float, nu: float) -> np.ndarray:
    """Three rows: the kernel, and its first two derivatives by the squared distance.

    They are blurred as much as centred differences and interpolation between nodes blur them.
    """
    time, weight = _mixture(lengthscale, nu, None)
    fall, height = 1 / (4 * (time + _BLUR)), weight / (4 * np.pi * (time + _BLUR))
    return np.array([height, -fall * height, fall**2 * height]) @ _shapes(fall, distance2)


def by_offset(
    steps: np.ndarray, tensor: np.ndarray, lengthscale: float, nu: float, lag: float | None = None
) -> np.ndarray:
    """(lattices, PATCH, PATCH): the narrow part, wrapped round, for lattices with (2, 2) ``steps`` as rows.

    ``tensor`` is the diffusion's, along east and north.
    """
    time, weight = _mixture(lengthscale, nu, lag)
    inverse = np.linalg.inv(steps)
    own = (inverse.transpose(0, 2, 1) @ tensor @ inverse)[..., None, None]
    a, b = 2 * np.pi * np.fft.fftfreq(PATCH)[:, None], 2 * np.pi * np.fft.rfftfreq(PATCH)
    symbol = 2 * (
        own[:, 0, 0] * (1 - np.cos(a)) + own[:, 1, 1] * (1 - np.cos(b)) + own[:, 0, 1] * np.sin(a) * np.sin(b)
    )
    knots = np.linspace(0, np.log1p(1e3 * symbol.max()), 2048)
    power = np.exp(-np.minimum(np.multiply.outer(1e-3 * np.expm1(knots), time), 100))
    power = np.interp(np.log1p(1e3 * symbol), knots, power @ (weight * _narrowness(time)))
    return np.fft.irfft2(power) * np.abs(np.linalg.det(inverse))[:, None, None]
