"""Levels that a prior joins, against dense solves."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.linalg import block_diag

import xdamp
from tests import lattice
from tests.lattice import blank, miss, reading, relative_miss, scattered, wavy
from xdamp.inference import uncertainty

LEVELS = {"depth": ([0.0, 20, 70, 200], "m", "90 m"), "pressure": ([1000.0, 850, 500, 300], "hPa", 0.5)}
CASES = ["depth", "pressure", "sigma by level", "sea floor", "time", "sum", "ridge"]


def layered(name, hours=None):
    field = wavy(blank("region", hours, **{name: LEVELS[name][0]}), 0)
    field[name].attrs["units"] = LEVELS[name][1]
    return field


@cache
def case(kind):
    name = "pressure" if kind == "pressure" else "depth"
    field = layered(name, [0, 6] if kind == "time" else None)
    if kind == "sea floor":
        field = field.where((field.depth < 50) | (field.lon < 2))
    if kind == "ridge":
        field = field.where(((field.depth < 50) | (field.lon != 2)) & ((field.lon != -2) | (field.lat > 46)))
    sigma = xr.DataArray([1.5, 1.2, 0.8, 0.3], {name: field[name]}) if kind == "sigma by level" else 1.2
    times = [lattice.in_time(field, 12)] if kind == "time" else []
    vertical = lattice.in_vertical(
        *((np.log(field.pressure), 0.5) if name == "pressure" else (field.depth, 90))
    )
    prior = xdamp.Matern(
        300, sigma, vertical=LEVELS[name][2], timescale="12h" if times else None, barrier=kind == "ridge"
    )
    covariance = lattice.separable(field, sigma, *times, vertical, lattice.horizontal(field, 300))
    if kind == "ridge":  # Each level smooths its own noise within its own coast, and the noise is correlated.
        each = [lattice.nodes(field, 300, sea=level.notnull().values) for level in field]
        roots = np.vstack([level.root[level.core] for level in each])
        covariance = sigma**2 * np.kron(vertical, np.ones([field[0].size] * 2)) * (roots @ roots.T)
        prior += xdamp.Matern(150, 0.5)
        covariance += 0.25 * block_diag(
            *(lattice.horizontal(field, 150, sea=level.notnull().values) for level in field)
        )
    if kind == "sum":
        prior += xdamp.Matern(150, 0.5)
        covariance += lattice.separable(field, 0.5, np.eye(4), lattice.horizontal(field, 150))
    obs, rng = wet(field, 100, 0), np.random.default_rng(1)
    read = reading(field, obs)
    innovation = read @ lattice.draw(covariance, rng) + 0.3 * rng.normal(size=len(obs))
    obs = obs.assign(f=read @ np.nan_to_num(field.values.ravel()) + innovation, error=0.3)
    return field, obs, prior, lattice.solve(covariance, read, innovation, 0.3)


def wet(field, count, seed):
    places = scattered(field, count, seed)
    return places[np.isfinite(reading(field, places)).all(1)].reset_index(drop=True)


@pytest.mark.parametrize("kind", CASES)
def test_levels_equal_the_dense_solve(kind):
    field, obs, prior, dense = case(kind)
    found, places = field.damp.posterior(obs, prior), wet(field, 20, 5)
    assert found.mean.isnull().equals(field.isnull()) and found.diagnostics.iterations <= 20
    assert miss(found.increment, dense.increment) < 1e-3 and relative_miss(found.std(), dense.std()) < 1e-4
    at, read = found.predict(places), reading(field, places)
    assert miss(at.f, read @ (np.nan_to_num(field.values.ravel()) + dense.increment)) < 1e-3
    assert relative_miss(at.f_field_std, dense.std(read)) < 1e-4


@pytest.mark.parametrize("kind", ["pressure", "sigma by level", "sea floor"])
def test_the_local_error_map(kind, monkeypatch):
    monkeypatch.setattr(uncertainty, "_AFFORDABLE", 0)
    field, obs, prior, dense = case(kind)
    std = field.damp.posterior(obs, prior).std()
    assert 0 < relative_miss(std, dense.std()) < min(0.03, std.xdamp_relative_error)


def test_a_ridge_parts_the_deep_basins_but_not_the_water_above_it():
    field, _, prior, _ = case("ridge")
    obs = pd.DataFrame({"lat": 45.0, "lon": [1.0], "depth": 200.0, "f": 5.0, "error": 0.3})
    beyond = field.damp.posterior(obs, prior).increment.sel(lat=45, lon=3)
    assert abs(beyond.sel(depth=200)) < 1e-12 and beyond.sel(depth=20) > 0.05
    with pytest.warns(UserWarning, match="crosses ridges"):
        field.damp.assimilate(obs, xdamp.Matern(300, 2.0, nu=2, vertical="90 m", barrier=True))


@pytest.mark.parametrize("kind", ["sigma by level", "ridge"])
def test_draws_have_the_dense_moments(kind):
    field, obs, prior, dense = case(kind)
    draws = field.damp.posterior(obs, prior, method="exact").sample(40, seed=0)
    lattice.assert_draws_follow(draws, field.values.ravel() + dense.increment, dense.std())


def test_chunks_order_and_units_change_nothing():
    field, obs, prior, dense = case("time")
    other = field.isel(depth=slice(None, None, -1)).transpose("lon", "depth", "lat", "time")
    other = other.assign_coords(depth=("depth", other.depth.values / 1000, {"units": "km"}))
    obs = obs.copy()
    obs.attrs["column_units"] = {"depth": "m"}
    found = other.chunk(depth=1, time=1).damp.posterior(obs, prior).increment
    assert found.chunks is not None and found.dims == other.dims
    assert miss(found.transpose(*field.dims)[:, ::-1], dense.increment) < 1e-3


def test_places_without_a_level_get_every_level():
    field, obs, prior, dense = case("pressure")
    places = scattered(field, 3, 5).drop(columns="pressure")
    found = field.damp.posterior(obs, prior).predict(places)
    read = reading(field, pd.concat(places.assign(pressure=p) for p in field.pressure.values))
    assert found.f.dims == ("pressure", "point") and relative_miss(found.f_field_std, dense.std(read)) < 1e-4


def test_screening_and_cross_validation_know_the_levels():
    field, obs, prior, _ = case("sigma by level")
    bad = int(obs.depth.idxmax())
    spoilt = obs.assign(f=obs.f + 3.5 * (obs.index == bad))  # At the surface that would be ordinary.
    with pytest.warns(xdamp.ObservationWarning, match="1 of 100"):
        assert field.damp.posterior(spoilt, prior, qc=True).observations.status[bad] != "used"
    scores = field.damp.cross_validate(obs, prior, folds=3)
    assert 0.8 < ((scores.prediction - scores.value) / scores.prediction_std).std() < 1.2


def test_a_fitted_vertical_scale_is_saved_and_used(tmp_path):
    field, obs, _, dense = case("depth")
    field.damp.fit(obs, xdamp.Matern(vertical="30 m")).save(tmp_path / "fit.nc")
    fit = xdamp.load_fit(tmp_path / "fit.nc")
    assert 50 < fit.prior.vertical < 180
    assert miss(field.damp.assimilate(obs, fit) - field, dense.increment) < 0.15


def test_an_argo_float_goes_into_a_field_from_its_path(data):
    path = data.parent / "formats" / "argo_5900446_prof.nc"
    with xr.open_dataset(path) as argo:
        lat, lon = argo.LATITUDE.values, argo.LONGITUDE.values % 360
        is_good = (argo.TEMP_ADJUSTED_QC == b"1") & (argo.PRES_ADJUSTED_QC == b"1")
        pressure, temperature = (argo[name].values[is_good] for name in ("PRES_ADJUSTED", "TEMP_ADJUSTED"))
    depths = [0.0, 50, 100, 200, 300, 500, 700, 1000]
    coords = {
        "depth": ("depth", depths, {"units": "m", "positive": "down"}),
        "lat": np.arange(np.floor(np.nanmin(lat)) - 1, np.nanmax(lat) + 2),
        "lon": np.arange(np.floor(np.nanmin(lon)) - 1, np.nanmax(lon) + 2),
    }
    field = xr.DataArray(10.0, coords, tuple(coords), name="temp", attrs={"units": "degC"})
    with pytest.warns(xdamp.ObservationWarning):
        found = field.damp.assimilate(path, xdamp.Matern("500 km", 4.0, vertical="300 m"), obs_error=1.0)
    near = found.interp(lat=xr.Variable("n", lat), lon=xr.Variable("n", lon)).mean("n")
    profile = [temperature[abs(pressure - depth) < 0.05 * depth + 5].mean() for depth in depths[2:]]
    np.testing.assert_allclose(near[2:], profile, atol=0.3)


def test_impacts_leave_out_the_reports_of_another_level():
    field = (blank("plane") + 250).assign_coords(level=500)
    obs = pd.DataFrame({"y": [4.0, 7], "x": [4.0, 9], "level": [500, 850], "value": [251.0, 275]})
    with pytest.warns(xdamp.ObservationWarning, match="no matching slice"):
        shares = field.damp.impact(obs, xdamp.Matern(3, 1.0), field + 0.5, obs_error=0.5)
    dense = lattice.solve(lattice.horizontal(field, 3), reading(field, obs[:1]), [1.0], 0.5)
    np.testing.assert_allclose(shares, [np.mean((dense.increment - 0.5) ** 2) - 0.25, 0], atol=1e-5)
