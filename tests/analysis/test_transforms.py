"""Transforms, bounds and directions, against dense solves of the state."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import xdamp
from tests import lattice
from tests.lattice import blank, miss, reading, relative_miss, scattered, wavy


@cache
def correlation():
    return lattice.horizontal(blank("region"), 300)


def solved(field, obs, sigma, value, error):
    """The state's mean and standard deviation, where the background's state is ``field``."""
    read = reading(field, obs)
    dense = lattice.solve(sigma**2 * correlation(), read, value - read @ field.values.ravel(), error)
    return field.values.ravel() + dense.increment, dense.std()


@pytest.mark.parametrize("method", ["exact", "3dvar"])
@pytest.mark.parametrize("transform", ["sqrt", "log"])
def test_a_transform_is_the_analysis_of_that_function(transform, method):
    field, obs = np.exp(0.5 * wavy(blank("region"), 0)), scattered(blank("region"), 30)
    obs["f"] = reading(field, obs) @ field.values.ravel() * np.exp(0.3 * np.sin(obs.lat + obs.lon))
    forward, back = (np.sqrt, lambda z: np.maximum(z, 0) ** 2) if transform == "sqrt" else (np.log, np.exp)
    error = np.sqrt(obs.f + 0.1) - np.sqrt(obs.f) if transform == "sqrt" else 0.1 / obs.f
    mean, std = solved(forward(field), obs, 0.4, forward(obs.f), error)
    found = field.damp.posterior(
        obs, xdamp.Matern(300, 0.4, transform=transform), obs_error=0.1, method=method
    )
    assert (
        found.mean.xdamp_statistic == "median"
        and miss(found.increment, back(mean) - field.values.ravel()) < 1e-3
    )
    values = back(norm.ppf((np.arange(4000)[:, None] + 0.5) / 4000, mean, std))
    assert relative_miss(found.std(), values.std(0)) < 5e-3
    at = found.predict(field, quantiles=[0.5])
    assert miss(at.f_quantile, back(mean)) < 1e-3 and relative_miss(at.f_field_std, found.std()) < 1e-6
    assert (found.sample(3, seed=0) >= 0).all()


def test_bounds_hold_the_analysis_its_draws_and_its_quantiles():
    field = (90 + 9 * (blank("region").lon > 0) + blank("region")).transpose("lat", "lon").rename("rh")
    field.attrs = {"units": "%", "standard_name": "relative_humidity"}
    obs = scattered(field, 40).assign(rh=np.minimum(99 + np.random.default_rng(0).normal(size=40), 100))
    given = {"obs_error": 1.0, "method": "exact"}
    with pytest.warns(UserWarning, match=r"bounds=\(0, 100\)"):
        assert field.damp.assimilate(obs, xdamp.Matern(300, 6.0), **given).max() > 100
    found = field.damp.posterior(obs, xdamp.Matern(300, 6.0, bounds=(0, 100)), **given)
    assert miss(found.mean, np.minimum(solved(field, obs, 6.0, obs.rh, 1.0)[0], 100)) < 1e-6
    at = found.predict(obs, quantiles=[0.99])
    assert found.sample(3, seed=0).max() == at.rh_quantile.max() == 100 and at.rh.max() < 100
    assert field.damp.assimilate(obs, method="exact").max() <= 100


@pytest.mark.parametrize("low", [0, -180])
@pytest.mark.parametrize("centre", [0, 180])
def test_a_direction_is_analysed_as_an_angle(centre, low):
    """The background and the reports both lie across a cut of the circle."""

    def wrapped(angle):
        return (angle - low) % 360 + low

    smooth = centre + 15 * wavy(blank("region"), 0)
    field = wrapped(smooth).rename("wdir").assign_attrs(units="degree", standard_name="wind_from_direction")
    obs, values = scattered(field, 20), centre + 20 * np.random.default_rng(0).normal(size=20)
    found = field.damp.posterior(
        obs.assign(wdir=wrapped(values)), xdamp.Matern(300, 30.0), obs_error=5, method="exact"
    )
    mean, std = solved(smooth, obs, 30.0, values, 5.0)
    assert np.abs((found.mean.values.ravel() - mean + 180) % 360 - 180).max() < 0.05
    assert low <= found.mean.min() and found.mean.max() < low + 360
    assert (
        miss(found.increment, mean - smooth.values.ravel()) < 1e-3 and relative_miss(found.std(), std) < 1e-4
    )


def test_a_background_that_is_almost_dry_is_taken_as_dry():
    obs, field = pd.DataFrame({"y": [5.0], "x": 4.0, "value": 2.0}), blank("plane") + 2
    prior = xdamp.Matern(2, 1.0, positive=True)
    first, *others = (
        field.where(field.x > 9, dry).damp.assimilate(obs, prior, obs_error=0.1, method="exact")
        for dry in (0.0, 1e-30, 1e-12, -1e-9)
    )
    assert abs(first[5, 4] - 2) < 0.1 and max(abs(each - first).max() for each in others) < 1e-6


def test_a_linearised_error_map_claims_no_accuracy():
    obs, prior = pd.DataFrame({"y": [6.0], "x": 6.0, "value": 0.3}), xdamp.Matern(3, 1.0, positive=True)
    found = (blank("plane") + 2).damp.posterior(obs, prior, obs_error=0.5, method="exact")
    assert np.isnan([found.std().xdamp_relative_error, found.predict(obs).f_std.xdamp_relative_error]).all()


def test_rain_stays_positive_and_showers_pass_screening():
    rng, flat, name = np.random.default_rng(0), blank("region"), "tp"
    state = wavy(flat, 0) - 0.2
    truth = state.values.ravel() + 0.5 * lattice.draw(correlation(), rng)
    obs = scattered(flat, 150)
    obs[name] = np.maximum(reading(flat, obs) @ truth + 0.1 * rng.normal(size=150), 0) ** 2 * 4
    field = (4 * np.maximum(state, 0) ** 2).rename(name).assign_attrs(units="mm")
    found = field.damp.posterior(obs, qc=True, method="exact")
    assert found.mean.min() == 0 and (found.observations.status[obs[name] > 2] == "used").mean() >= 0.9
