"""Chunked input, on threads and on a local cluster."""

import pickle
import time

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xdamp
from tests.dense import series, stations
from xdamp.inference import analysis

PRIOR = xdamp.Matern(300, 1.5)


def refuse(*_, **__):
    raise AssertionError("computed too early")


def test_outputs_stay_lazy_and_equal_the_eager_ones():
    field = series(6, seed=0).expand_dims(member=2).transpose("lat", "member", "time", "lon").astype("f4")
    obs = stations(field, 90, about=280)
    prior = xdamp.Matern(300, (1 + 0 * field[:, 0, 0].drop_vars("time")).chunk(lat=4))
    with dask.config.set(scheduler=refuse):
        lazy = field.chunk(time=2, lat=5, member=1).damp.posterior(obs, prior, obs_error=0.5)
        parts = [lazy.to_dataset(), lazy.sample(2, seed=0), lazy.diagnostics, lazy.mean.damp.rmse(field)]
    assert lazy.mean.chunks == ((13,), (1, 1), (2, 2, 2), (15,))
    eager = field.damp.posterior(obs, xdamp.Matern(300, 1), obs_error=0.5)
    expected = [eager.to_dataset(), eager.sample(2, seed=0), eager.diagnostics, eager.mean.damp.rmse(field)]
    for ours, theirs in zip(parts, expected, strict=True):
        xr.testing.assert_allclose(ours.compute(), theirs)
    pd.testing.assert_frame_equal(lazy.observations, eager.observations)


def test_each_slice_is_solved_once(monkeypatch):
    solved, solve = [], analysis.solve
    monkeypatch.setattr(
        analysis, "solve", lambda systems, *rest: solved.extend(systems) or solve(systems, *rest)
    )
    found = series(6).chunk(time=2).damp.posterior(stations(series(6), 60), PRIOR, obs_error=0.5)
    dask.compute(found.mean, found.increment, found.diagnostics)
    assert len(solved) == 6
    found.mean.compute(), found.increment.compute(), found.observations
    assert len(solved) == 6


def test_a_task_carries_only_its_own_reports():
    def largest_task(times):
        field = series(times).chunk(time=1)
        found = field.damp.assimilate(stations(field, 1000 * times), PRIOR, obs_error=0.5)
        layers = found.data.dask.layers
        return max(len(pickle.dumps(t)) for k in layers if k.startswith("xdamp") for t in layers[k].values())

    assert largest_task(20) < 1.05 * largest_task(2)


def test_a_killed_worker_changes_nothing(tmp_path):
    from distributed import Client, LocalCluster, wait

    field = series(12, seed=0)
    obs = stations(field, 200, about=280)
    lazy = field.chunk(time=1).damp.assimilate(obs, PRIOR, obs_error=0.5)
    local = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "worker_dashboard_address": "127.0.0.1:0",
    }
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, local_directory=tmp_path, **local) as cluster,
        Client(cluster) as client,
    ):
        running = client.persist(lazy)
        deadline = time.monotonic() + 120
        while not any(client.processing().values()) and time.monotonic() < deadline:
            time.sleep(0.05)
        busy = next(address for address, tasks in client.processing().items() if tasks)
        victim = next(nanny for nanny in cluster.workers.values() if nanny.worker_address == busy)
        client.sync(victim.process.process.kill)
        wait(running, timeout=240)
        assert busy not in client.nthreads()
        running.to_dataset().to_zarr(tmp_path / "out.zarr", consolidated=False)
    saved = xr.open_zarr(tmp_path / "out.zarr", consolidated=False).t2m
    np.testing.assert_allclose(saved, field.damp.assimilate(obs, PRIOR, obs_error=0.5), atol=1e-9)


def test_reports_on_land_are_warned_of_when_the_field_is_read():
    field = series(2).where(lambda f: f.lon < 3).chunk(time=1)
    found = field.damp.assimilate(stations(field, 40), PRIOR, obs_error=0.5)
    with pytest.warns(xdamp.ObservationWarning, match="masked cell"):
        found.compute()


def test_chunks_without_a_usable_report_warn_once_and_speak_for_themselves():
    field = series(4).where(lambda f: f.time.dt.hour == 0).chunk(time=1)
    found = field.damp.assimilate(stations(field, 40), PRIOR, obs_error=0.5)
    with pytest.warns(xdamp.ObservationWarning, match="10 of 10 reports were dropped in one chunk") as caught:
        found.compute()
    assert len(caught) == 1


def test_chunks_share_the_reports_that_serve_them_all():
    obs = stations(series()[0], 5000)
    few, many = (
        len(pickle.dumps(series(n).chunk(time=1).damp.assimilate(obs, PRIOR, obs_error=1))) for n in (2, 40)
    )
    assert many < 1.5 * few


def test_threads_on_one_network_give_the_eager_result():
    field, obs = series(40, seed=0), stations(series()[0], about=280)
    lazy, eager = (
        f.damp.assimilate(obs, PRIOR, obs_error=1, method="exact") for f in (field.chunk(time=1), field)
    )
    xr.testing.assert_allclose(lazy.compute(num_workers=8), eager)
