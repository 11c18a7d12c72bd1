"""Nonlinear instruments and positive fields."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.optimize import least_squares

import xdamp
from tests.dense import misfit, region, stations
from tests.problems import plane

PRIOR = xdamp.Matern(0.4, 1.3, boundary="dirichlet")


def minimum(instrument, obs, background, error):
    """SciPy's minimum of the cost on the interior of an 8 x 8 plane."""
    line, mass, nodes = (
        2 * np.eye(6) - np.eye(6, k=1) - np.eye(6, k=-1),
        2 / 0.4**2 / 49,
        np.linspace(0, 1, 8),
    )
    root = (
        (mass * np.eye(36) + np.kron(line, np.eye(6)) + np.kron(np.eye(6), line))
        / np.sqrt(4 * np.pi * mass)
        / 1.3
    )
    y, x = (np.stack([np.interp(obs[k], nodes, unit) for unit in np.eye(8)[1:-1]], 1) for k in "yx")
    reads = np.einsum("nj,ni->nji", y, x).reshape(len(obs), -1)

    def misses(u):
        return np.append(root @ u, (obs.value - instrument(background + reads @ u)) / error)

    return least_squares(misses, np.zeros(36), ftol=1e-14, xtol=1e-14).x.reshape(6, 6)


def reports(low, high):
    rng = np.random.default_rng(0)
    return pd.DataFrame({"y": rng.random(15), "x": rng.random(15), "value": rng.uniform(low, high, 15)})


@pytest.mark.parametrize("method", ["message-passing", "3dvar"])
@pytest.mark.parametrize(("background", "error"), [(2, 3), (0.7, 5)])
def test_the_analysis_is_the_minimum_of_the_cost(method, background, error):
    obs, gains = reports(2, 80), np.linspace(0.8, 1.2, 15)

    def radiance(t):
        return gains * t**4

    found = (plane(8) + background).damp.posterior(
        obs, PRIOR, obs_error=error, operator=radiance, method=method
    )
    assert found.diagnostics.converged
    assert misfit(found.increment[1:-1, 1:-1], minimum(radiance, obs, background, error)) < 1e-3
    np.testing.assert_allclose(found.observations.background, gains * background**4)


def test_a_linear_operator_gives_the_ordinary_analysis():
    field, obs, prior = region(0), stations(region(), about=280), xdamp.Matern(300, 1)
    plain = field.damp.posterior(obs, prior, obs_error=0.5)
    scaled = obs.assign(value=3 - 2 * obs.value)
    found = field.damp.posterior(scaled, prior, obs_error=1, operator=lambda t: 3 - 2 * t)
    assert misfit(found.increment, plain.increment) < 1e-3
    assert misfit(found.std(), plain.std()) < 1e-6


def test_an_operator_that_fails_at_the_background_is_refused():
    with pytest.raises(xdamp.InputError, match="not finite"):
        (region() - 1).damp.assimilate(
            stations(region()), xdamp.Matern(300, 1), obs_error=1, operator=jnp.log
        )


def test_a_positive_field_stays_positive_and_uses_zeros():
    obs = reports(0, 6)
    obs.loc[:4, "value"] = 0
    prior = xdamp.Matern(0.4, 1.3, boundary="dirichlet", positive=True)
    found = (plane(8) + 2).damp.posterior(obs, prior, obs_error=0.3)
    assert (found.observations.status == "used").all() and found.diagnostics.converged
    assert misfit(np.log(found.mean / 2)[1:-1, 1:-1], minimum(np.exp, obs, np.log(2), 0.3)) < 1e-3
    draws = found.sample(400, seed=0)
    assert draws.min() > 0 and np.median((draws.std("sample") / found.std())[1:-1, 1:-1]) == pytest.approx(
        1, abs=0.1
    )
    with pytest.raises(xdamp.InputError, match="positive background"):
        (plane(8) - 2).damp.assimilate(obs, prior, obs_error=0.3)


def test_reports_that_a_saturating_instrument_cannot_give_are_warned_of():
    with pytest.warns(xdamp.ConvergenceWarning) as caught:
        plane(8).damp.assimilate(reports(2, 3), PRIOR, obs_error=0.1, operator=jnp.tanh, method="exact")
    assert any("operator is flat" in str(each.message) for each in caught)


def test_a_steep_instrument_makes_no_good_report_look_bad():
    obs = reports(0.5, 2)
    obs.loc[0, "value"] = np.exp(2 * 2.5)
    found = plane(8).damp.posterior(
        obs, xdamp.Matern(0.2, 1.3), obs_error=0.5, operator=lambda t: jnp.exp(2 * t), qc=True, method="exact"
    )
    assert (found.observations.status == "used").all()


def test_rain_on_a_dry_cell_that_floods_its_neighbours_is_warned_of():
    field = (plane(8) + 5).where(lambda f: f.x > 0.5, 0)
    obs = pd.DataFrame({"y": [3 / 7], "x": 3 / 7, "value": 5.0})
    with pytest.warns(UserWarning, match="near zero inflates"):
        field.damp.assimilate(obs, xdamp.Matern(0.4, 1, positive=True), obs_error=0.1, method="exact")
