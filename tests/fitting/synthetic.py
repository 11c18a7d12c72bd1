"""Reports drawn without xdamp's solver, so that a fit is held against something independent."""

import numpy as np
import pandas as pd
import xarray as xr

from tests.dense import great_circle, matern
from xdamp.priors import spectrum


def plane(size):
    side = np.arange(float(size))
    return xr.DataArray(np.zeros((size, size)), {"y": side, "x": side}, name="f")


def lattice_draw(size, prior, rng):
    """A draw from the solver's own prior, by its spectrum. Below nu = 1 that is not quite a Matérn's."""
    k = 2 * np.pi * np.fft.fftfreq(2 * size)
    kappa = spectrum.rate_and_beta(prior.nu)[0] / prior.lengthscale
    t = 1 + (4 - 2 * np.cos(k)[:, None] - 2 * np.cos(k)) / kappa**2
    precision = kappa**2 * np.polyval(spectrum.powers(prior.nu, kappa, 1, False)[::-1], t)
    field = np.fft.ifft2(np.fft.fft2(rng.normal(size=t.shape)) / np.sqrt(precision)).real
    return plane(size) + prior.sigma * field[:size, :size]


def fourier(size, lengthscale, rng, nu=1, anisotropy=1, angle=0, fine=2):
    """A Matérn field of unit variance from its spectrum, on nodes ``fine`` to a cell, cut from a torus."""
    n = 2 * size * fine
    ky, kx = 2 * np.pi * np.fft.fftfreq(n, 1 / fine)[:, None], 2 * np.pi * np.fft.fftfreq(n, 1 / fine)
    cos, sin = np.cos(np.radians(angle)), np.sin(np.radians(angle))
    k2 = anisotropy * (cos * kx + sin * ky) ** 2 + (cos * ky - sin * kx) ** 2 / anisotropy
    power = (2 * nu / lengthscale**2 + k2) ** -(nu + 1)
    field = np.fft.ifft2(np.fft.fft2(rng.normal(size=(n, n))) * np.sqrt(power / power.mean())).real
    return field[: (size - 1) * fine + 1, : (size - 1) * fine + 1]


def scattered(size, count, seed, lengthscale, sigma=1.0, error=0.3, fine=2, **shape):
    rng = np.random.default_rng(seed)
    field = sigma * fourier(size, lengthscale, rng, fine=fine, **shape)
    j, i = np.unravel_index(rng.choice(field.size, count, replace=False), field.shape)
    return pd.DataFrame({"y": j / fine, "x": i / fine, "value": field[j, i] + error * rng.normal(size=count)})


def on_sphere(field, count, seed, lengthscale=300, sigma=2.0, error=0.5):
    """From a dense Gaussian process at great-circle distances."""
    rng = np.random.default_rng(seed)
    lat, lon = (rng.uniform(field[name].min(), field[name].max(), count) for name in ("lat", "lon"))
    covariance = sigma**2 * matern(great_circle(lat[:, None], lon[:, None], lat, lon), lengthscale)
    value = np.linalg.cholesky(covariance + error**2 * np.eye(count)) @ rng.normal(size=count)
    return pd.DataFrame({"lat": lat, "lon": lon, "value": value})
