"""The analysis against a dense Gaussian process. The limits are the figures that the manual states."""

import numpy as np
import pandas as pd
import pytest

import xdamp
from tests.dense import misfit, process, process_on, stations
from tests.grids.samples import KINDS
from tests.problems import globe, sphere
from xdamp.grids import find_grid


@pytest.fixture(scope="module")
def one_degree():
    field = globe(1)
    special = pd.DataFrame({"lat": [90, -90, 10, -30.3], "lon": [17, 0, 359.6, 0], "value": [2, -1, 1.5, -2]})
    obs = pd.concat([stations(field, 150), special], ignore_index=True)
    found = field.damp.posterior(obs, xdamp.Matern("0.2 rad", 1.9), obs_error=0.5)
    return found, *process_on(field, obs, 0.2 * 6371, 1.9, 0.5)


def test_the_globe_with_its_poles_and_seam(one_degree):
    found, mean, _ = one_degree
    assert misfit(found.mean, mean) < 0.019
    assert np.ptp(found.mean.values[[0, -1]], axis=1).max() == 0
    assert found.diagnostics.iterations <= 10


def test_the_error_map_on_the_globe(one_degree):
    found, _, std = one_degree
    assert misfit(found.std() / std, np.ones(1)) < 0.011
    assert found.std().attrs["xdamp_relative_error"] < 1e-3


@pytest.mark.parametrize(
    ("nu", "in_mean", "in_std"),
    [(0.5, 0.1, 0.025), (1, 0.0045, 0.0045), (2, 0.002, 0.002), (3, 0.002, 0.002)],
)
def test_a_region_up_to_its_edges(nu, in_mean, in_std):
    field = sphere(np.arange(35, 60.1, 0.25), np.arange(-10, 20.1, 0.25))
    corners = pd.DataFrame({"lat": [35, 60, 47], "lon": [-10, 20, 20], "value": [2, -2, 2]})
    obs = pd.concat([stations(field, 40), corners])
    found = field.damp.posterior(obs, xdamp.Matern("500 km", 2, nu=nu), obs_error=1, method="exact")
    mean, std = process_on(field, obs, 500, 2, 1, nu)
    assert misfit(found.mean, mean) < in_mean
    assert misfit(found.std(), std) < in_std


@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind != "plane"])
def test_every_kind_of_grid(kind):
    make, lengthscale = KINDS[kind]
    field = make() * 0.0
    grid, rng = find_grid(field), np.random.default_rng(0)
    lat, lon = grid.positions()
    at = rng.choice(grid.size, 30, replace=False)
    obs = pd.DataFrame({"lat": lat.ravel()[at], "lon": lon.ravel()[at], "value": rng.normal(size=30)})
    found = field.damp.assimilate(obs, xdamp.Matern(lengthscale, 1), obs_error=0.5, method="exact")
    assert found.dims == field.dims
    assert misfit(found.transpose(*grid.dims), process(lat, lon, obs, lengthscale, 1, 0.5)[0]) < 0.02


def test_a_sigma_map_scales_the_covariance():
    field = sphere(np.arange(35, 55.1, 0.5), np.arange(0, 20.1, 0.5))
    sigma = 1 + (field.lat - 35) / 10
    obs = pd.DataFrame({"lat": [45.0], "lon": [10.0], "value": [1.0]})
    found = field.damp.assimilate(obs, xdamp.Matern(600, sigma), obs_error=0.7, method="exact")
    expected = process_on(field, obs, 600, 2, 0.7)[0] * sigma.values[:, None] / 2
    assert misfit(found, expected) < 0.01


def test_covariates_equal_universal_kriging():
    from tests.dense import great_circle, matern

    field = sphere(np.arange(40, 50.1, 0.25), np.arange(0, 12.1, 0.25))
    height = (field + 1000 * np.sin(field.lon * 2) ** 2).rename("height")
    obs = stations(field, 60).assign(height=np.random.default_rng(1).uniform(0, 2000, 60))
    obs["value"] += 5 - 0.0065 * obs.height
    prior = xdamp.Matern(300, 1, covariates={"height": height})
    found = field.damp.posterior(obs, prior, obs_error=0.5)

    lat, lon = (part.ravel()[:, None] for part in np.meshgrid(field.lat, field.lon, indexing="ij"))
    at = obs.lat.values, obs.lon.values
    inverse = np.linalg.inv(
        matern(great_circle(at[0][:, None], at[1][:, None], *at), 300) + 0.25 * np.eye(60)
    )
    across = matern(great_circle(lat, lon, *at), 300)
    design, wanted = (np.stack([np.ones(h.size), h.values.ravel()], 1) for h in (obs.height, height))
    covariance = np.linalg.inv(design.T @ inverse @ design)
    beta = covariance @ design.T @ inverse @ obs.value.values
    field_part = across @ inverse @ (obs.value.values - design @ beta)
    left = wanted - across @ inverse @ design
    variance = 1 - (across @ inverse * across).sum(1) + (left @ covariance * left).sum(1)

    np.testing.assert_allclose(found.diagnostics.coefficient, beta, rtol=0.01)
    assert np.abs(found.mean.values.ravel() - wanted @ beta - field_part).std() < 0.05 * field_part.std()
    assert misfit(found.std().values.ravel(), variance**0.5) < 0.03
    assert misfit(found.sample(200, seed=0).std("sample"), found.std()) < 0.08
    exact = field.damp.assimilate(obs, prior, obs_error=0.5, method="exact")
    assert misfit(found.mean, exact) < 1e-4
