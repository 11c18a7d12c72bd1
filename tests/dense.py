"""A dense Gaussian process, and small fields and networks to hold xdamp against it."""

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import gamma, kv


def rms(values):
    return float(np.sqrt(np.nanmean(np.square(np.asarray(values, float)))))


def misfit(ours, theirs):
    return rms(np.asarray(ours) - np.asarray(theirs)) / rms(theirs)


def great_circle(lat, lon, to_lat, to_lon):
    lat, lon, to_lat, to_lon = map(np.radians, (lat, lon, to_lat, to_lon))
    half = np.sin((lat - to_lat) / 2) ** 2 + np.cos(lat) * np.cos(to_lat) * np.sin((lon - to_lon) / 2) ** 2
    return 2 * 6371 * np.arcsin(np.sqrt(np.clip(half, 0, 1)))


def matern(distance, lengthscale, nu=1):
    x = np.maximum(np.sqrt(2 * nu) * distance / lengthscale, 1e-12)
    return 2 ** (1 - nu) / gamma(nu) * x**nu * kv(nu, x)


def process(lat, lon, obs, lengthscale, sigma, error, nu=1):
    """The mean and standard deviation at these places, about a background of zero."""
    at = obs.lat.values, obs.lon.values
    across = sigma**2 * matern(great_circle(lat[..., None], lon[..., None], *at), lengthscale, nu)
    among = sigma**2 * matern(great_circle(at[0][:, None], at[1][:, None], *at), lengthscale, nu)
    gain = across @ np.linalg.inv(among + error**2 * np.eye(len(obs)))
    return gain @ obs.value.values, np.sqrt(sigma**2 - (gain * across).sum(-1))


def process_on(field, *args, **kwargs):
    return process(*np.meshgrid(field.lat, field.lon, indexing="ij"), *args, **kwargs)


def region(seed=None):
    """Small enough, with its margin, to be solved on one level, which compiles quickly."""
    shape, coords = (13, 15), {"lat": np.arange(40.0, 53), "lon": np.arange(-6.0, 9)}
    values = np.zeros(shape) if seed is None else 280 + np.random.default_rng(seed).normal(size=shape)
    return xr.DataArray(values, coords, name="t2m", attrs={"units": "K", "long_name": "temperature"})


def series(times=4, step="6h", seed=None):
    dates = pd.date_range("2020-01-01", periods=times, freq=step)
    parts = [region(None if seed is None else seed + k) for k in range(times)]
    return xr.concat(parts, pd.Index(dates, name="time"))


def stations(field, count=20, seed=0, about=0.0, spread=1.0):
    """Random reports on a latitude-longitude field, at its valid times if it has several."""
    rng = np.random.default_rng(seed)
    found = {name: rng.uniform(field[name].min(), field[name].max(), count) for name in ("lat", "lon")}
    found["value"] = about + spread * rng.normal(size=count)
    if "time" in field.dims:
        found["time"] = np.resize(field.time.values, count)
    return pd.DataFrame(found)
