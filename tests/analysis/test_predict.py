"""Predictions at points and on other grids, and the scores of withheld reports, against dense solves."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.stats import norm

import xdamp
from tests import lattice
from tests.lattice import blank, miss, reading, relative_miss, scattered, wavy
from xdamp.inference import uncertainty

ERROR = 0.3


@cache
def case(is_timed=False):
    field = wavy(blank("region", [0, 6, 18] if is_timed else None), 0).assign_attrs(units="K")
    timescale, times = ("12h", [lattice.in_time(field, 12)]) if is_timed else (None, [])
    prior = xdamp.Matern(350, 1.4, timescale=timescale) + xdamp.Matern(150, 0.6, timescale=timescale)
    covariance = sum(
        lattice.separable(field, term.sigma, *times, lattice.horizontal(field, term.lengthscale))
        for term in prior.terms
    )
    obs, rng = scattered(field, 70), np.random.default_rng(1)
    innovation = reading(field, obs) @ lattice.draw(covariance, rng) + ERROR * rng.normal(size=len(obs))
    obs["f"] = reading(field, obs) @ field.values.ravel() + innovation
    return field, obs, prior, covariance, lattice.solve(covariance, reading(field, obs), innovation, ERROR)


def posterior(is_timed=False, change=lambda field: field):
    field, obs, prior, *_ = case(is_timed)
    return change(field).damp.posterior(obs, prior, obs_error=ERROR)


def expected(places, is_timed=False):
    field, *_, dense = case(is_timed)
    read = reading(field, places)
    return read @ (field.values.ravel() + dense.increment), dense.std(read)


@pytest.mark.parametrize("is_lazy", [False, True])
@pytest.mark.parametrize("is_timed", [False, True])
def test_points_come_back_in_input_order(is_timed, is_lazy):
    places = scattered(case(is_timed)[0], 25, 5).set_axis([f"town {k}" for k in range(25, 0, -1)])
    found = posterior(is_timed, lambda f: f.chunk(lat=4) if is_lazy else f).predict(
        places, quantiles=[0.05, 0.5]
    )
    mean, std = expected(places, is_timed)
    assert list(found.point) == list(places.index) and found.f.units == "K"
    assert miss(found.f, mean) < 1e-3 and relative_miss(found.f_field_std, std) < 1e-4
    assert relative_miss(found.f_std, np.hypot(std, ERROR)) < 1e-4
    assert miss(found.f_quantile.sel(quantile=0.05), norm.ppf(0.05, mean, np.hypot(std, ERROR))) < 1e-3


@pytest.mark.parametrize("is_timed", [False, True])
def test_the_local_estimate_is_close_and_says_how_close(is_timed, monkeypatch):
    monkeypatch.setattr(uncertainty, "_AFFORDABLE", 0)
    places = scattered(case(is_timed)[0], 200, 5)
    found = posterior(is_timed).predict(places).f_field_std
    assert 0 < relative_miss(found, expected(places, is_timed)[1]) < min(0.03, found.xdamp_relative_error)


def test_places_without_a_time_get_every_time():
    field = case(True)[0]
    places = scattered(field, 6, 5).drop(columns="time")
    found = posterior(True).predict(places)
    assert found.f.dims == ("time", "point") and found.time.equals(field.time)
    mean, std = expected(pd.concat(places.assign(time=time) for time in field.time.values), True)
    assert miss(found.f, mean) < 1e-3 and relative_miss(found.f_field_std, std) < 1e-4


@pytest.mark.parametrize("is_lazy", [False, True])
def test_slices_that_are_apart_are_kept_or_selected(is_lazy):
    field, obs, prior, *_ = case()
    dates = pd.date_range("2020-01-01", periods=3)
    both = field.expand_dims(time=dates, run=["a", "b"]) + xr.DataArray([0, 1.0], dims="run")
    both = both.rename("f").transpose("lat", "run", "time", "lon")
    found = (both.chunk(time=1) if is_lazy else both).damp.posterior(
        obs.assign(time=dates[1]), prior, obs_error=ERROR
    )
    places = scattered(field, 4, 5)
    every, mean = found.predict(places).f, expected(places)[0]
    assert (
        set(every.dims) == {"run", "time", "point"} and miss(every.sel(run="a", time=dates[1]), mean) < 1e-3
    )
    some = found.predict(places.assign(time=dates[[1, 0, 2, 1]], run=list("abab"))).f
    chosen = {"time": dates[[1, 0, 2, 1]], "run": list("abab"), "point": range(4)}
    np.testing.assert_allclose(some, every.sel({k: xr.Variable("point", list(v)) for k, v in chosen.items()}))


@pytest.mark.parametrize("form", ["field", "bare coordinates", "path"])
def test_another_grid(form, tmp_path):
    other = xr.DataArray(
        np.zeros((7, 9)), {"lon": np.linspace(-5, 3, 7), "lat": np.linspace(48, 41, 9)}, name="g"
    )
    other.to_netcdf(tmp_path / "other.nc")
    where = {
        "field": other,
        "bare coordinates": xr.Dataset(coords=other.coords),
        "path": tmp_path / "other.nc",
    }
    found = posterior().predict(where[form], quantiles=0.5).transpose("lon", "lat", ...)
    mean, std = expected(other.to_dataframe().reset_index())
    assert found.lat.equals(other.lat) and miss(found.f, mean) < 1e-3 and miss(found.f_quantile, mean) < 1e-3
    assert relative_miss(found.f_field_std, std) < 1e-4


def test_the_fields_own_grid_gives_its_mean_and_error_map():
    found = posterior(True)
    again = found.predict(case(True)[0])
    np.testing.assert_allclose(again.f, found.mean, atol=1e-9)
    np.testing.assert_allclose(again.f_field_std, found.std(), atol=1e-9)


def test_a_file_of_points_with_their_own_errors_and_one_off_the_grid(tmp_path):
    places = scattered(case()[0], 5, 5).assign(error=[0.1, 0.2, 1, 2, 3])
    mean, std = expected(places)
    places.loc[2, "lat"] = 70
    places.to_csv(tmp_path / "towns.csv", index=False)
    with pytest.warns(xdamp.ObservationWarning, match="1 of 5 places"):
        found = posterior().predict(tmp_path / "towns.csv")
    assert np.isnan(found.f[2]) and miss(found.f, mean) < 1e-3
    assert relative_miss(found.f_std, np.hypot(std, places.error)) < 1e-4


def test_no_places_give_an_empty_result():
    assert posterior().predict(scattered(case()[0], 0), quantiles=[0.5]).f_quantile.shape == (0, 1)


@pytest.mark.parametrize("quantiles", [[0, 0.5], [5, 95], "median", [[0.5]]])
def test_bad_quantiles_are_refused(quantiles):
    with pytest.raises(xdamp.InputError, match="between 0 and 1"):
        posterior().predict(case()[1], quantiles=quantiles)


@pytest.mark.parametrize("is_timed", [False, True])
def test_withheld_reports_are_scored_as_the_dense_solve_scores_them(is_timed):
    field, obs, prior, covariance, _ = case(is_timed)
    fold, read = np.arange(len(obs)) % 2, reading(field, obs)
    found = field.damp.cross_validate(obs, prior, obs_error=ERROR, folds=fold)
    innovation, (left, std) = obs.f.values - read @ field.values.ravel(), np.zeros((2, len(obs)))
    for out in (fold == 0, fold == 1):
        dense = lattice.solve(covariance, read[~out], innovation[~out], ERROR)
        left[out], std[out] = (
            innovation[out] - read[out] @ dense.increment,
            np.hypot(dense.std(read[out]), ERROR),
        )
    assert miss(obs.f - found.prediction, left) < 2e-3 and relative_miss(found.prediction_std, std) < 1e-4
    steps = np.linspace(-8, 8, 8001)[:, None]
    crps = np.trapezoid((norm.cdf(steps, 0, std) - (steps >= left)) ** 2, steps, axis=0).mean()
    assert float(found.crps) == pytest.approx(crps, rel=3e-3)
    assert float(found.coverage) == np.mean(np.abs(left) < 1.96 * std)
