"""Known parameters are found again."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from tests.fitting.synthetic import fourier, lattice_draw, on_sphere, plane, scattered
from xdamp import Matern

pytestmark = pytest.mark.filterwarnings("error")


def found(fit):
    return fit.prior.lengthscale, fit.prior.sigma, fit.obs_error


def test_five_thousand_reports_give_each_parameter_within_a_fifth():
    fits = [plane(200).damp.fit(scattered(200, 5000, seed, 15, 2.0, 0.5)) for seed in range(3)]
    misses = np.abs(np.array([found(fit) for fit in fits]) / (15, 2.0, 0.5) - 1)
    assert (np.median(misses, axis=0) < 0.2).all()
    assert all(fit.count == 5000 and fit.prior.covariates is None for fit in fits)


def test_on_the_sphere_across_the_date_line():
    field = xr.DataArray(
        np.zeros((81, 161)), {"lat": np.linspace(30, 70, 81), "lon": np.linspace(140, 220, 161)}
    )
    assert found(field.damp.fit(on_sphere(field, 1500, 0))) == pytest.approx((300, 2, 0.5), rel=0.2)


@pytest.mark.parametrize("angle", [30, 115])
def test_anisotropy_and_its_angle(angle):
    obs = scattered(200, 3000, 0, 12, fine=1, anisotropy=3, angle=angle)
    fit = plane(200).damp.fit(obs, Matern(30, 3, anisotropy=1.2))
    assert (*found(fit), fit.prior.anisotropy) == pytest.approx((12, 1, 0.3, 3), rel=0.2)
    assert fit.prior.angle == pytest.approx(angle, abs=5)


def test_the_angle_on_the_sphere_is_from_east():
    obs = scattered(100, 2000, 1, 8, fine=1, anisotropy=3, angle=30)
    # At 60 degrees north, these cells are square.
    place = {"lat": 59.5 + 0.01 * np.arange(100), "lon": 100 + 0.02 * np.arange(100)}
    obs = obs.assign(lat=59.5 + 0.01 * obs.y, lon=100 + 0.02 * obs.x).drop(columns=["x", "y"])
    prior = xr.DataArray(np.zeros((100, 100)), place).damp.fit(obs, estimate="anisotropy").prior
    assert (prior.lengthscale, prior.anisotropy, prior.angle) == pytest.approx((8.9, 3, 30), rel=0.2)


@pytest.mark.parametrize("nu", [0.5, 1, 2])
def test_smoothness(nu):
    rng = np.random.default_rng(0)
    truth = lattice_draw(200, Matern(10, 1.0, nu=nu), rng)
    obs = (truth + 0.1 * rng.normal(size=truth.shape)).where(rng.random(truth.shape) < 1 / 8)
    prior = plane(200).damp.fit(obs, obs_error=0.1, estimate="nu").prior
    assert (prior.nu, prior.lengthscale, prior.sigma) == pytest.approx((nu, 10, 1), rel=0.2)


def test_many_reports_to_a_cell_are_seen_through_the_interpolation():
    field, rng = plane(30), np.random.default_rng(0)
    truth = lattice_draw(30, Matern(3, 1.0), rng)
    obs = pd.DataFrame(rng.uniform(0, 29, (3000, 2)), columns=["y", "x"])
    obs["value"] = truth.interp({k: ("p", obs[k]) for k in obs}).values + 0.03 * rng.normal(size=3000)
    assert found(field.damp.fit(obs)) == pytest.approx((3, 1, 0.03), rel=0.15)


def test_a_timescale_with_uneven_steps_and_reports_between_the_times():
    rng, hours = np.random.default_rng(0), np.cumsum(np.resize([3, 6], 24))
    slices = [fourier(40, 6, rng, fine=1)]
    for kept in np.exp(-np.diff(hours) / 12):
        slices.append(kept * slices[-1] + np.sqrt(1 - kept**2) * fourier(40, 6, rng, fine=1))
    truth = plane(40).expand_dims(time=hours).copy(data=slices)
    obs = pd.DataFrame(rng.integers(0, 40, (4000, 2)), columns=["y", "x"])
    obs["time"] = rng.uniform(hours[0], hours[-1], 4000)
    obs["value"] = truth.interp({k: ("p", obs[k]) for k in obs}).values + 0.3 * rng.normal(size=4000)
    start = pd.Timestamp("2020-01-01")
    field = 0 * truth.assign_coords(time=start + pd.to_timedelta(hours, "h"))
    obs["time"] = start + pd.to_timedelta(obs.time, "h")
    fit = field.damp.fit(obs, Matern(10, 2, timescale="2 days"))
    assert (*found(fit), fit.prior.timescale / pd.Timedelta("1h")) == pytest.approx((6, 1, 0.3, 12), rel=0.2)


def test_a_timescale_of_diffusion():
    rng, k = np.random.default_rng(0), 2 * np.pi * np.fft.fftfreq(96)
    t = 1 + (4 - 2 * np.cos(k)[:, None] - 2 * np.cos(k)) * 4**2 / 2
    kept = (1 - t * 0.05) / (1 + t * 0.05)  # Crank-Nicolson, in steps of a tenth of the timescale
    modes = np.fft.fft2(rng.normal(size=(24, 96, 96))) / np.sqrt(t * np.mean(1 / t))
    for step in range(1, 24):
        modes[step] = kept * modes[step - 1] + np.sqrt(1 - kept**2) * modes[step]
    field = plane(48).expand_dims(time=pd.date_range("2020-01-01", periods=24, freq="6h"))
    obs = field + np.fft.ifft2(modes).real[:, :48, :48] + 0.3 * rng.normal(size=field.shape)
    start = Matern(10, 2, timescale="12h", dynamics="diffusion")
    fit = field.damp.fit(obs.where(rng.random(field.shape) < 0.1), start, obs_error=0.3)
    assert (*found(fit), fit.prior.timescale / pd.Timedelta("1h")) == pytest.approx((4, 1, 0.3, 60), rel=0.2)


def test_maps_keep_their_shape_and_are_scaled():
    field = plane(150)
    sigma = (field + 0.5 + field.x / 50).assign_attrs(long_name="spread")
    obs = scattered(150, 3000, 0, 10, error=0, fine=1)
    obs["value"] = 2 * (0.5 + obs.x / 50) * obs.value + 0.3 * np.random.default_rng(1).normal(size=3000)
    fit = field.damp.fit(obs, Matern(field + 30, sigma))
    assert fit.prior.sigma.attrs == sigma.attrs and float(np.ptp((fit.prior.sigma / sigma).values)) < 1e-12
    factors = float((fit.prior.sigma / sigma).mean()), float(fit.prior.lengthscale.mean()), fit.obs_error
    assert factors == pytest.approx((2, 10, 0.3), rel=0.2)


def test_a_lengthscale_map_sets_the_local_scale():
    short, long = scattered(100, 1500, 0, 4, fine=1), scattered(100, 1500, 1, 12, fine=1)
    field = plane(300)
    obs = pd.concat([short, long.assign(x=long.x + 200)])
    fit = field.damp.fit(obs, Matern(field + xr.where(field.x < 150, 1, 3), 1))
    assert (float(fit.prior.lengthscale.min()), fit.prior.sigma) == pytest.approx((4, 1), rel=0.2)


def test_a_covariates_effect_is_not_taken_for_the_field():
    obs = scattered(150, 3000, 0, 10, fine=1)
    obs["elevation"] = np.random.default_rng(1).exponential(400, 3000)
    obs["value"] += 280 - 0.0065 * obs.elevation + 0.2 * obs.x
    field = plane(150)
    fit = field.damp.fit(obs, Matern(5, 5, covariates={"elevation": 0, "east": field + field.x}))
    assert found(fit) == pytest.approx((10, 1, 0.3), rel=0.2)
    assert list(fit.prior.covariates) == ["elevation", "east"]


def test_a_positive_prior_is_fitted_to_the_logarithm():
    obs = scattered(150, 3000, 0, 10, sigma=0.3, error=0, fine=1)
    obs["value"] = 4 * np.exp(obs.value) + 0.3 * np.random.default_rng(1).normal(size=3000)
    fit = plane(150).damp.fit(obs, Matern(5, 1, mean=4, positive=True))
    assert found(fit) == pytest.approx((10, 0.3, 0.3), rel=0.2)
    assert fit.prior.positive and fit.prior.mean == 4


def test_slices_are_pooled_as_replicates():
    """Twelve reports in a slice say little, and slices taken as one would give a huge error."""
    days = pd.date_range("2020-01-01", periods=200)
    obs = pd.concat(scattered(20, 12, k, 6, fine=1).assign(time=day) for k, day in enumerate(days))
    assert found(plane(20).expand_dims(time=days).damp.fit(obs)) == pytest.approx((6, 1, 0.3), rel=0.2)


def test_tracks_with_copies_and_gross_errors():
    rng = np.random.default_rng(0)
    truth, along = fourier(200, 15, rng, fine=1), np.arange(200)
    y, x = (
        np.tile(along, 16),
        (rng.integers(0, 200, 16)[:, None] + np.outer([1, -1] * 8, along)).ravel() % 200,
    )
    obs = pd.DataFrame({"y": y, "x": x, "value": truth[y, x] + 0.2 * rng.normal(size=len(y))})
    obs.loc[[5, 900, 2000], "value"] += [100, -60, 5]
    fit = plane(200).damp.fit(pd.concat([obs, obs]))
    assert found(fit) == pytest.approx((15, 1, 0.2), rel=0.2)
    assert len(obs) - 6 <= fit.count <= len(obs) - 3


def test_a_million_reports_are_sampled():
    rng = np.random.default_rng(0)
    field = plane(1000)
    obs = field + fourier(1000, 20, rng, fine=1) + 0.3 * rng.normal(size=field.shape)
    fit = field.damp.fit(obs)
    assert found(fit) == pytest.approx((20, 1, 0.3), rel=0.2)
    assert fit.count < 17_000
