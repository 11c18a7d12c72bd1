"""Sums of Matérn terms, against dense solves of the same lattice model."""

import os
import subprocess
import sys
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.special import ellipk

import xdamp
from tests import lattice
from tests.grids.samples import octahedral
from tests.lattice import CELL, blank, miss, relative_miss, scattered, wavy
from xdamp.engines.variational import solver
from xdamp.inference import uncertainty

KINDS = ("globe", "region", "plane")


@cache
def case(kind, is_timed, nu=1):
    """A field, reports, a prior of two terms, and the dense answer."""
    field = blank(kind, [0, 6, 18] if is_timed else None)
    terms, covariance = [], 0
    for cells, sigma, own_nu, hours in ((3.5, 1.4, nu, 24), (1.5, 0.6, 1, None)):
        length, hours = cells * CELL[kind], hours if is_timed else None
        terms.append(xdamp.Matern(length, sigma, nu=own_nu, timescale=hours and f"{hours}h"))
        times = [lattice.in_time(field, hours)] * is_timed if is_timed else []
        covariance += lattice.separable(field, sigma, *times, lattice.horizontal(field, length, nu=own_nu))
    field, obs = wavy(field, 0), scattered(field, 90)
    read, innovation = lattice.reading(field, obs), np.random.default_rng(1).normal(size=len(obs))
    obs["f"] = read @ field.values.ravel() + innovation
    return field, obs, sum(terms), lattice.solve(covariance, read, innovation, 0.3)


@pytest.mark.parametrize("method", [None, "exact"])
@pytest.mark.parametrize("is_timed", [False, True])
@pytest.mark.parametrize("kind", KINDS)
def test_a_sum_equals_the_dense_solve(kind, is_timed, method):
    field, obs, prior, dense = case(kind, is_timed)
    found = field.damp.posterior(obs, prior, obs_error=0.3, method=method)
    assert found.mean.xdamp_method == (method or "3dvar")
    assert miss(found.increment, dense.increment) < (1e-5 if method else 1e-3)
    assert found.diagnostics.converged and found.diagnostics.iterations <= 20
    std = found.std()
    assert relative_miss(std, dense.std()) < 1e-5 and std.xdamp_relative_error < 1e-5


@pytest.mark.parametrize("nu", [2, 3])
@pytest.mark.parametrize("kind", KINDS)
def test_smooth_terms(kind, nu):
    field, obs, prior, dense = case(kind, False, nu)
    found = field.damp.posterior(obs, prior, obs_error=0.3)
    assert miss(found.increment, dense.increment) < 1e-3
    assert relative_miss(found.std(), dense.std()) < 1e-4


@pytest.mark.parametrize("is_timed", [False, True])
@pytest.mark.parametrize("kind", KINDS)
def test_the_local_error_map_is_close_and_says_how_close(kind, is_timed, monkeypatch):
    monkeypatch.setattr(uncertainty, "_AFFORDABLE", 0)
    field, obs, prior, dense = case(kind, is_timed)
    found = field.damp.posterior(obs, prior, obs_error=0.3)
    std = found.std()
    most = 0.04 if kind == "globe" else 0.03  # Its cells are twice as wide as tall, and are taken as square.
    assert 0 < relative_miss(std, dense.std()) < min(most, std.xdamp_relative_error)
    with pytest.raises(xdamp.InputError, match="Leave out exact=True"):
        found.std(exact=True)


@pytest.mark.parametrize(("kind", "is_timed", "nu"), [("globe", False, 2), ("plane", True, 1)])
def test_draws_have_the_dense_moments(kind, is_timed, nu):
    field, obs, prior, dense = case(kind, is_timed, nu)
    draws = field.damp.posterior(obs, prior, obs_error=0.3, method="exact").sample(60, seed=0)
    lattice.assert_draws_follow(draws, field.values.ravel() + dense.increment, dense.std())


def test_three_d_var_and_message_passing_agree_on_one_term():
    field, obs, prior, _ = case("region", False)
    ours, theirs = (
        field.damp.posterior(obs, prior.terms[0], obs_error=0.3, method=method)
        for method in ("3dvar", "message-passing")
    )
    assert 0 < miss(ours.increment, theirs.increment) < 1e-3
    for name in ("background_cost", "observation_cost"):
        assert abs(ours.diagnostics[name] / theirs.diagnostics[name] - 1) < 2e-3


def test_the_compiled_iteration_equals_the_dense_solve(monkeypatch):
    monkeypatch.setattr(solver, "SMALL", 0)
    field, obs, prior, dense = case("plane", True)
    assert miss(field.damp.assimilate(obs, prior, obs_error=0.3) - field, dense.increment) < 1e-3


@pytest.mark.parametrize("seed", range(4))
def test_more_precise_reports_than_cells(seed):
    """The reference is least squares for the prior's white noise, which loses half as many digits."""
    field, _, prior, _ = case("plane", False)
    roots = np.hstack(
        [t.sigma * np.linalg.cholesky(lattice.horizontal(field, t.lengthscale)) for t in prior.terms]
    )
    obs, rng = scattered(field[:6, :6], 150, seed), np.random.default_rng(seed)
    error = rng.choice([1e-5, 10], len(obs)) if seed % 2 else 10 ** rng.uniform(-5.8, 1, len(obs))
    obs = obs.assign(f=np.sin(obs.x) + error * rng.normal(size=len(obs)), error=error)
    whole = np.vstack([lattice.reading(field, obs) @ roots / error[:, None], np.eye(roots.shape[1])])
    noise = np.linalg.lstsq(whole, np.pad(obs.f / error, (0, roots.shape[1])))[0]
    found = (0 * field).damp.posterior(obs, prior)
    assert found.diagnostics.converged and miss(found.mean, roots @ noise) < 1e-3


def test_the_iteration_runs_on_four_devices_and_asks_nothing_of_the_host():
    script = """
import jax, xdamp
from tests.analysis.test_sums import case, miss, solver
make, texts = solver._program, []
def recorded(devices):
    def run(*given):
        texts.append(make(devices).lower(*given).as_text())
        return make(devices)(*given)
    return run
solver._program = recorded
field, obs, prior, dense = case("globe", True)
found = field.damp.assimilate(obs, prior, obs_error=0.3, method=xdamp.ThreeDVar(devices=jax.devices()))
assert len(jax.devices()) == 4 and miss(found - field, dense.increment) < 1e-3
assert "stablehlo.while" in texts[0]
assert not any(word in texts[0] for word in ("callback", "lapack", "outfeed"))
"""
    flags = {"XLA_FLAGS": "--xla_force_host_platform_device_count=4", "JAX_PLATFORMS": "cpu"}
    subprocess.run(
        [sys.executable, "-c", script], check=True, env=os.environ | flags, cwd=Path(__file__).parents[2]
    )


def test_an_error_map_between_a_reduced_grids_nodes_states_its_accuracy():
    field = octahedral(6)
    obs = pd.DataFrame({"lat": field.lat[::9], "lon": field.lon[::9], "t": 0.0})
    found = field.damp.posterior(obs, xdamp.Matern(3000, 1.0), obs_error=0.3, method="exact")
    exact, std = found.std(exact=True), found.std()
    assert exact.xdamp_relative_error == 0 and (exact[::9] < 0.3).all()
    assert relative_miss(std, exact) == pytest.approx(std.xdamp_relative_error, rel=0.3)


@pytest.mark.parametrize("seed", range(8))
def test_noisy_reports_under_a_long_lengthscale_do_not_stop_early(seed):
    field, rng = blank("globe"), np.random.default_rng(seed)
    obs = scattered(field, 250, seed).assign(f=rng.normal(size=250), error=rng.choice([0.3, 1, 3]))
    prior = xdamp.Matern(5600, 4.0, nu=2) + xdamp.Matern(2400, 0.6)
    assert miss(field.damp.assimilate(obs, prior), field.damp.assimilate(obs, prior, method="exact")) < 1e-3


@pytest.mark.parametrize(("times", "method"), [(1, "exact"), (1, "3dvar"), (100, "exact"), (5, "3dvar")])
def test_diffusion_keeps_its_spectrum_at_one_time_and_across_windows(times, method):
    field, kappa2, step = blank("plane", 6 * np.arange(times))[:, :6, :6], 2 / 10**2, 0.5
    line, eye = 2 * np.eye(4) - np.eye(4, k=1) - np.eye(4, k=-1), np.eye(16)
    t = eye + (np.kron(line, np.eye(4)) + np.kron(np.eye(4), line)) / kappa2
    steady = np.linalg.inv(t) / kappa2 / (2 / (np.pi * (4 + kappa2)) * ellipk(16 / (4 + kappa2) ** 2))
    carry = np.linalg.solve(eye + step / 2 * t, eye - step / 2 * t)
    lags = np.array([np.linalg.matrix_power(carry, lag) @ steady for lag in range(times)])
    covariance = (
        lags[abs(np.arange(times)[:, None] - np.arange(times))].swapaxes(1, 2).reshape(16 * times, -1)
    )
    inner = field[:, 1:-1, 1:-1]
    obs = scattered(inner, 40).assign(f=np.random.default_rng(1).normal(size=40))
    dense = lattice.solve(covariance, lattice.reading(inner, obs), obs.f, 0.3)
    prior = xdamp.Matern(10, 1.0, boundary="dirichlet", timescale="12h", dynamics="diffusion")
    found = field.damp.assimilate(obs, prior, obs_error=0.3, method=method)
    assert miss(found[:, 1:-1, 1:-1], dense.increment) < 1e-3


def test_precise_tracks_in_time_take_few_iterations():
    field, along = blank("region", 24 * np.arange(8)), np.linspace(0, 1, 25)
    passes = [
        pd.DataFrame({"lat": 40 + 9 * along, "lon": k % 7 - 5 + 3 * (along if k % 2 else 1 - along)}).assign(
            time=lattice.START + pd.Timedelta(hours=11 * k)
        )
        for k in range(15)
    ]
    obs = pd.concat(passes, ignore_index=True).eval("f = sin(lat) * cos(lon)")
    obs["f"] += 0.05 * np.random.default_rng(0).normal(size=len(obs))
    found = field.damp.posterior(obs, xdamp.Matern(200, 1.0, timescale="10D"), obs_error=0.05)
    covariance = lattice.separable(field, 1.0, lattice.in_time(field, 240), lattice.horizontal(field, 200))
    assert (
        miss(found.mean, lattice.solve(covariance, lattice.reading(field, obs), obs.f, 0.05).increment) < 1e-3
    )
    assert found.diagnostics.iterations <= 40


def test_a_smoothness_that_was_fitted_can_be_analysed():
    field = blank("plane")
    obs = scattered(field, 150).eval("f = sin(x / 2) * cos(y / 3)")
    fit = field.damp.fit(obs, xdamp.Matern(3, 1.0, nu=0.5), obs_error=0.03)
    assert (
        fit.prior.nu > 1
        and miss(field.damp.assimilate(obs, fit), np.cos(field.y / 3) * np.sin(field.x / 2)) < 0.1
    )
