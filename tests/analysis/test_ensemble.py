"""An ensemble's localised covariance, against dense solves."""

from functools import cache

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xdamp
from tests import lattice
from tests.lattice import blank, miss, reading, relative_miss, scattered, wavy
from xdamp.analysis import members as reading_members
from xdamp.inference import uncertainty

COUNT = 6


def members_of(field, seed=10, count=COUNT):
    return xr.concat([5 + wavy(field, seed + k) for k in range(count)], pd.RangeIndex(count, name="number"))


def tapered(field, values, length=400):
    """``values`` are (members, cells), and the taper is the same between any two levels or variables."""
    taper = lattice.horizontal(field, length)
    return np.cov(values.T) * np.tile(taper, [values.shape[1] // len(taper)] * 2)


@cache
def case(kind):
    field = wavy(blank("region", **{"depth": [0.0, 30, 100]} if "levels" in kind else {}), 0)
    if "levels" in kind:
        field.depth.attrs["units"] = "m"
    members = members_of(field)
    prior, covariance = (
        xdamp.Ensemble(members, 400, 0.7),
        0.7 * tapered(field, members.values.reshape(COUNT, -1)),
    )
    if "hybrid" in kind:
        vertical = [lattice.in_vertical(field.depth, 50)] if "levels" in kind else []
        prior += xdamp.Matern(200, 0.5, vertical="50 m" if vertical else None)
        covariance += lattice.separable(field, 0.5, *vertical, lattice.horizontal(field, 200))
    obs, rng = scattered(field, 60), np.random.default_rng(1)
    read = reading(field, obs)
    innovation = read @ lattice.draw(covariance, rng) + 0.3 * rng.normal(size=len(obs))
    obs = obs.assign(f=read @ field.values.ravel() + innovation, error=0.3)
    return field, obs, prior, lattice.solve(covariance, read, innovation, 0.3)


@pytest.mark.parametrize("method", [None, "exact"])
@pytest.mark.parametrize("kind", ["alone", "hybrid", "levels", "hybrid levels"])
def test_an_ensemble_equals_the_dense_solve(kind, method):
    field, obs, prior, dense = case(kind)
    found, places = field.damp.posterior(obs, prior, method=method), scattered(field, 10, 5)
    assert miss(found.increment, dense.increment) < 1e-3 and found.diagnostics.iterations <= 20
    assert relative_miss(found.std(), dense.std()) < 1e-4
    at, read = found.predict(places), reading(field, places)
    assert miss(at.f, read @ (field.values.ravel() + dense.increment)) < 1e-3
    assert relative_miss(at.f_field_std, dense.std(read)) < 1e-4


@pytest.mark.parametrize("kind", ["alone", "hybrid levels"])
def test_the_local_error_map(kind, monkeypatch):
    monkeypatch.setattr(uncertainty, "_AFFORDABLE", 0)
    field, obs, prior, dense = case(kind)
    std = field.damp.posterior(obs, prior).std()
    assert 0 < relative_miss(std, dense.std()) < min(0.03, std.xdamp_relative_error)


def test_draws_have_the_dense_moments():
    field, obs, prior, dense = case("levels")
    draws = field.damp.posterior(obs, prior, method="exact").sample(40, seed=0)
    lattice.assert_draws_follow(draws, field.values.ravel() + dense.increment, dense.std())


@pytest.mark.parametrize("form", ["path", "lazy", "too many to hold", "past dates", "lazy field"])
def test_every_way_to_give_members(form, tmp_path, monkeypatch):
    field, obs, prior, dense = case("alone")
    members = prior.members.transpose("lon", "number", "lat").isel(lat=slice(None, None, -1))
    if form == "path":
        members.to_netcdf(tmp_path / "members.nc")
        members = tmp_path / "members.nc"
    elif form == "past dates":
        members = members.rename(number="time").assign_coords(
            time=pd.date_range("1990", periods=COUNT, freq="YS")
        )
        field = field.assign_coords(time=lattice.START)
    else:
        members, field = members.chunk(number=1), field.chunk() if form == "lazy field" else field
    if form == "too many to hold":
        monkeypatch.setattr(reading_members, "_HELD", 0)
        monkeypatch.setattr(reading_members, "_AT_ONCE", 2 * field.nbytes)
    with dask.config.set(scheduler=None if field.chunks is None else pytest.fail):
        found = field.damp.assimilate(obs, xdamp.Ensemble(members, "400 km", 0.7))
    assert miss(found - field, dense.increment) < 1e-3


@pytest.mark.parametrize("has_own_term", [False, True])
def test_observing_one_variable_corrects_another(has_own_term):
    field, obs, *_ = case("alone")
    background = xr.Dataset({"f": field, "g": wavy(field, 1), "other": field})
    members = xr.Dataset({"f": members_of(field), "g": 3 * members_of(field) + members_of(field, 30)})
    prior = xdamp.Ensemble(members, 400, 1.0)
    covariance = tapered(field, members.to_dataarray().transpose("number", ...).values.reshape(COUNT, -1))
    if has_own_term:
        prior = {"f": prior + xdamp.Matern(200, 0.5), "g": prior}
        covariance[: field.size, : field.size] += 0.25 * lattice.horizontal(field, 200)
    read = reading(field, obs)
    dense = lattice.solve(covariance, np.hstack([read, 0 * read]), obs.f - read @ field.values.ravel(), 0.3)
    found = background.damp.posterior(obs, prior)
    assert miss(found.increment.to_dataarray(), dense.increment) < 1e-3 and found.mean.other.equals(field)
    assert relative_miss(found.std().to_dataarray(), dense.std()) < 1e-4
    assert (
        miss(found.predict(obs).g, read @ (background.g.values.ravel() + dense.increment[field.size :]))
        < 1e-3
    )


@pytest.mark.parametrize("kind", ["alone", "hybrid"])
def test_a_background_that_is_the_ensemble_gets_the_posteriors_spread(kind):
    field, obs, prior, dense = case(kind)
    members = prior.terms[0].members
    members = (members - members.mean("number") + field).rename("f")
    found = (members.chunk(number=3) if kind == "alone" else members).damp.posterior(obs, prior)
    analysed = found.mean.compute()
    assert miss(analysed.mean("number") - field, dense.increment) < 1e-3
    assert relative_miss(analysed.std("number", ddof=1), dense.std()) < 1e-4
    np.testing.assert_allclose(found.increment, analysed - members, atol=1e-9)
    np.testing.assert_allclose(found.predict(field).f, analysed, atol=1e-6)


def test_members_analysed_under_another_prior_are_warned_of():
    _, obs, prior, _ = case("alone")
    with pytest.warns(UserWarning, match="spread.*ensemble="):
        (prior.members - 5).rename("f").damp.assimilate(obs, xdamp.Matern(300, 2.0), method="exact")


def test_screening_cross_validation_and_a_saved_fit(tmp_path):
    field, obs, prior, dense = case("alone")
    with pytest.warns(xdamp.ObservationWarning, match="1 of 60"):
        found = field.damp.posterior(obs.assign(f=obs.f + 6 * (obs.index == 7)), prior, qc=True)
    assert found.observations.status[7] != "used"
    scores = field.damp.cross_validate(obs, prior, folds=3)
    assert 0.75 < ((scores.prediction - scores.value) / scores.prediction_std).std() < 1.25
    fit = field.damp.fit(obs, xdamp.Ensemble(prior.members))
    fit.save(tmp_path / "fit.nc")
    found = field.damp.assimilate(obs, xdamp.load_fit(tmp_path / "fit.nc"))
    assert found.equals(field.damp.assimilate(obs, fit)) and miss(found - field, dense.increment) < 0.15


def test_a_direction_takes_no_ensemble():
    field, obs, prior, _ = case("alone")
    with pytest.raises(xdamp.InputError, match="two components"):
        field.rename("wdir").damp.assimilate(obs.rename(columns={"f": "wdir"}).abs(), prior)
