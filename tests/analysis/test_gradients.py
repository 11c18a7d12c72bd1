"""The array-level analysis under JAX's transformations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import xdamp
from tests.dense import misfit, region, stations
from tests.problems import globe

PRIOR = xdamp.Matern(2500, 1.5, anisotropy=1.5, angle=20)


@pytest.fixture(scope="module")
def setting():
    """A globe with poles, a seam, land and two levels, in (lon, lat) order."""
    field = globe(3)
    field = (field + np.cos(np.radians(field.lat)) * np.sin(np.radians(field.lon))).T
    field[10:14, 20:30] = np.nan
    obs = stations(field, 40, seed=3)
    arguments = {"background": field.values, "values": obs.value.values, "errors": np.linspace(0.3, 1, 40)}
    arguments |= {"lengthscale": 2500.0, "sigma": 1.5, "anisotropy": 1.5, "angle": 20.0}
    return field, obs, xdamp.analysis_function(field, obs, PRIOR, tolerance=1e-10), arguments


def test_gradients_agree_with_finite_differences(setting):
    field, obs, analysis, arguments = setting
    rng = np.random.default_rng(0)

    def score(given):
        found = analysis(**given)
        return (jnp.where(np.isnan(field.values), 0, found) ** 2).mean(), found

    with jax.enable_x64(True):
        both = jax.jit(jax.value_and_grad(score, has_aux=True))
        (_, found), gradients = both(arguments)
        exact = field.damp.assimilate(obs, PRIOR, obs_error=arguments["errors"], method="exact")
        assert misfit(found, exact) < 1e-8
        for name, value in arguments.items():
            step = 1e-4 * (rng.normal(size=value.shape) if np.ndim(value) else value)
            up, down = (both(arguments | {name: value + sign * step})[0][0] for sign in (1, -1))
            assert float(np.sum(gradients[name] * step)) == pytest.approx(float(up - down) / 2, rel=1e-5), (
                name
            )


def test_vmap_and_missing_values():
    field, obs, prior = region(0), stations(region(), about=280), xdamp.Matern(300, 1)
    analysis = xdamp.analysis_function(field, obs[["lat", "lon"]], prior)
    values = np.stack([obs.value, obs.value.where(obs.index > 4)])
    with pytest.raises(xdamp.InputError, match="enable_x64"):
        analysis(field.values, values[0], 0.5)
    with jax.enable_x64(True):
        found = jax.jit(jax.vmap(lambda v, s: analysis(field.values, v, 0.5, sigma=s)))(
            values, np.array([1.0, 2])
        )
    np.testing.assert_allclose(found[0], field.damp.assimilate(obs, prior, obs_error=0.5))
    np.testing.assert_allclose(found[1], field.damp.assimilate(obs[5:], xdamp.Matern(300, 2), obs_error=0.5))


def test_impacts_add_up_and_find_the_bad_report():
    field, prior = region(0), xdamp.Matern(400, 1)
    truth = field.damp.sample_prior(prior, seed=0)
    obs = truth.damp.observe(stations(field, 30)[["lat", "lon"]], noise=0.2, seed=0)
    obs[11] += 6 * np.sign(obs[11] - field.interp(lat=obs.lat[11], lon=obs.lon[11]))
    impacts = field.damp.impact(obs, prior, truth)
    change = field.damp.assimilate(obs, prior).damp.rmse(truth) ** 2 - field.damp.rmse(truth) ** 2
    assert impacts.sum() == pytest.approx(float(change), rel=1e-4)
    assert impacts.argmax() == 11
