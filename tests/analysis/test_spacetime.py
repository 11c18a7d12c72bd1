"""Joint analyses over time, against dense solves built here."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xdamp
from tests.dense import misfit, region, series, stations
from tests.problems import plane
from xdamp.analysis import windows

HOURS = np.array([0, 3, 6, 15, 18])
PRIOR = xdamp.Matern(0.4, 1.3, boundary="dirichlet", timescale="9h")


def small():
    """A plane of 8 x 8 at uneven times, with reports between the nodes and between the times."""
    start, rng = pd.Timestamp("2020-01-01"), np.random.default_rng(0)
    field = plane(8).expand_dims(time=start + pd.to_timedelta(HOURS, "h"))
    y, x, hour = rng.uniform(0, 1, 40), rng.uniform(0, 1, 40), rng.integers(0, 18 * 60, 40) / 60
    obs = pd.DataFrame(
        {"y": y, "x": x, "time": start + pd.to_timedelta(hour, "h"), "value": rng.normal(size=40)}
    )
    hats = [
        np.stack([np.interp(at, nodes, unit) for unit in np.eye(len(nodes))], 1)
        for at, nodes in ((hour, HOURS), (y, field.y.values), (x, field.x.values))
    ]
    return (
        field,
        obs,
        np.einsum("nt,nj,ni->ntji", hats[0], hats[1][:, 1:-1], hats[2][:, 1:-1]).reshape(40, -1),
    )


def operator():
    """1 - Laplacian / kappa² on the interior, and kappa² h²."""
    line, mass = 2 * np.eye(6) - np.eye(6, k=1) - np.eye(6, k=-1), 2 / 0.4**2 / 49
    return np.eye(36) + (np.kron(line, np.eye(6)) + np.kron(np.eye(6), line)) / mass, mass


def compare(found, covariance, reads, obs):
    gain = covariance @ reads.T @ np.linalg.inv(reads @ covariance @ reads.T + 0.09 * np.eye(40))
    assert misfit(found.mean.values[:, 1:-1, 1:-1].ravel(), gain @ obs.value.values) < 1e-3
    std = np.sqrt(np.diag(covariance - gain @ reads @ covariance))
    assert misfit(found.std().values[:, 1:-1, 1:-1].ravel(), std) < 1e-3
    assert misfit(found.sample(150, seed=0).std("sample").values[:, 1:-1, 1:-1].ravel(), std) < 0.08


@pytest.mark.parametrize("method", ["message-passing", "3dvar", "exact"])
def test_decay_equals_a_dense_joint_solve(method):
    (field, obs, reads), (t, mass) = small(), operator()
    in_space = 1.3**2 * 4 * np.pi / mass * np.linalg.inv(t @ t)
    covariance = np.kron(np.exp(-abs(HOURS - HOURS[:, None]) / 9), in_space)
    compare(field.damp.posterior(obs, PRIOR, obs_error=0.3, method=method), covariance, reads, obs)


@pytest.mark.parametrize("method", [None, "3dvar"])
def test_diffusion_equals_crank_nicolson_steps(method):
    from scipy.special import ellipk

    (field, obs, reads), (t, mass) = small(), operator()
    unbounded = 2 / (np.pi * (4 + mass)) * ellipk(16 / (4 + mass) ** 2)
    steady = 1.3**2 / unbounded / mass * np.linalg.inv(t)
    carried = [np.linalg.solve(np.eye(36) + a * t, np.eye(36) - a * t) for a in np.diff(HOURS) / 18]
    blocks = [
        [np.linalg.multi_dot([*carried[min(a, b) : max(a, b)], steady, np.eye(36)]) for a in range(5)]
        for b in range(5)
    ]
    found = field.damp.posterior(obs, replace(PRIOR, dynamics="diffusion"), obs_error=0.3, method=method)
    compare(found, np.block(blocks), reads, obs)


def test_a_vanishing_timescale_gives_the_separate_analyses():
    field = series(seed=0).isel(time=slice(None, None, -1)).transpose("lat", "time", "lon")
    obs = stations(field, 60, about=280)
    joint, apart = (
        field.damp.assimilate(obs, xdamp.Matern(300, 1, timescale=scale), obs_error=0.5)
        for scale in ("1s", None)
    )
    assert misfit(joint - field, apart - field) < 1e-3


@pytest.mark.parametrize("method", ["message-passing", "3dvar"])
def test_iterations_stay_few_at_a_long_timescale(method):
    field = series(24, "1h")
    found = field.damp.posterior(
        stations(field, 200), xdamp.Matern(300, 1, timescale="5D"), obs_error=0.3, method=method
    )
    assert found.diagnostics.converged and found.diagnostics.iterations <= 30


def test_windows_join_up_and_stay_lazy(monkeypatch):
    field, prior = series(100), xdamp.Matern(300, 1, timescale="8h")
    obs = stations(field, 300).assign(time=lambda table: table.time + pd.Timedelta("2h"))
    lazy = field.chunk(time=7).damp.posterior(obs, prior, obs_error=0.5)
    assert lazy.mean.chunks[0] == (50, 50) and lazy.diagnostics.sizes == {"window": 2}
    monkeypatch.setattr(windows, "_SHORTEST", 100)
    whole = field.damp.posterior(obs, prior, obs_error=0.5)
    assert abs(lazy.mean - whole.mean).max() < 2e-3
    assert abs(lazy.sample(seed=1) - whole.sample(seed=1)).max() < 0.01
    pd.testing.assert_frame_equal(lazy.observations, whole.observations, atol=2e-3)


def test_members_each_get_a_joint_analysis():
    field = xr.concat([series(seed=0), series(seed=9)], "member")
    obs, prior = stations(field, 40, about=280), xdamp.Matern(300, 1, timescale="12h")
    found = field.damp.assimilate(obs, prior, obs_error=0.5)
    xr.testing.assert_allclose(found[1], field[1].damp.assimilate(obs, prior, obs_error=0.5))
    with pytest.raises(xdamp.InputError, match="each report's time"):
        field.damp.assimilate(stations(region()), prior, obs_error=0.5)


def test_diffusion_keeps_sigma_and_starts_afresh_after_a_gap():
    field = plane(30).expand_dims(time=pd.Timestamp("2020") + pd.to_timedelta([0, 6, 12, 500], "h"))
    obs = pd.DataFrame({"y": [0.1], "x": 0.1, "time": field.time.values[2], "value": 1.0})
    prior = xdamp.Matern(0.2, 2, timescale="1D", dynamics="diffusion")
    found = field.damp.posterior(obs, prior, obs_error=0.3, method="exact")
    assert found.mean[1].max() > 0.1 and abs(found.mean[3]).max() < 1e-12
    np.testing.assert_allclose(found.std()[:, 15:, 15:], 2, rtol=0.03)


def test_a_report_midway_between_two_windows_belongs_to_one():
    field = series(98)
    obs = stations(field, 97).assign(time=lambda table: table.time + pd.Timedelta("3h"))
    for timescale in ("5h", "6h"):
        found = field.chunk().damp.posterior(obs, xdamp.Matern(300, 1, timescale=timescale), obs_error=0.5)
        assert (found.observations.status == "used").all()
