"""Posteriors and fits that are pickled, saved, sent to workers or written by an earlier release."""

import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xdamp
from tests.analysis import test_ensemble, test_levels, test_sums, test_wind
from tests.grids import samples
from tests.lattice import blank, miss, scattered, wavy
from xdamp.grids import find_grid

CASES = {
    "sum": lambda: test_sums.case("region", True),
    "levels": lambda: test_levels.case("sea floor"),
    "ensemble": lambda: test_ensemble.case("hybrid"),
    "wind": lambda: test_wind.case("plane"),
}


def results(found, obs):
    return found.mean.compute(), found.sample(seed=0).compute(), found.predict(obs[:3])


@pytest.mark.parametrize("is_lazy", [False, True])
@pytest.mark.parametrize("kind", CASES)
def test_a_posterior_can_be_pickled(kind, is_lazy):
    field, obs, prior, _ = CASES[kind]()
    found = (field.chunk() if is_lazy else field).damp.posterior(obs[:20], prior, obs_error=0.3)
    expected = results(found, obs)
    for ours, theirs in zip(results(pickle.loads(pickle.dumps(found)), obs), expected, strict=True):
        xr.testing.assert_allclose(ours, theirs)


@pytest.mark.parametrize("is_lazy", [False, True])
def test_changing_the_inputs_afterwards_changes_nothing(is_lazy):
    def made():
        field = wavy(blank("region", [0, 6]), 0)
        maps = [2 + 0.3 * wavy(blank("region"), k) for k in range(3)]
        members, error = test_ensemble.members_of(blank("region"), count=3), np.full(15, 0.3)
        obs = scattered(field, 15).assign(f=1.0, elevation=np.linspace(0, 50, 15))
        prior = xdamp.Matern(300, maps[0], covariates={"a": maps[1]}, timescale="6h") + xdamp.Ensemble(
            members, 300, 1.0
        )
        given = field.chunk() if is_lazy else field
        found = given.damp.posterior(obs, prior, obs_error=error, terrain=maps[2], qc=True, method="exact")
        return (
            found,
            obs,
            [error, members.values, *(each.values for each in maps), *[field.values] * (not is_lazy)],
        )

    (found, obs, arrays), (untouched, places, _) = made(), made()
    for each in arrays:
        each *= 3 + np.arange(each.shape[-1])
    obs.loc[:, ["f", "lat", "elevation"]] += 1
    obs.loc[:, "time"] += pd.Timedelta("1h")
    for ours, theirs in zip(results(found, places), results(untouched, places), strict=True):
        xr.testing.assert_allclose(ours, theirs)
    pd.testing.assert_frame_equal(found.observations, untouched.observations)


def test_a_cluster_gives_the_dense_answers():
    from distributed import Client

    with Client(n_workers=1, threads_per_worker=2, dashboard_address=None, host="127.0.0.1"):
        for kind in ("sum", "levels", "ensemble"):
            field, obs, prior, dense = CASES[kind]()
            if kind == "ensemble":
                prior = xdamp.Ensemble(prior.terms[0].members.chunk(number=2), 400, 0.7) + prior.terms[1]
            found = field.chunk().damp.posterior(obs, prior, obs_error=0.3)
            assert miss(found.increment, dense.increment) < 1e-3 and found.predict(obs[:2]).f.notnull().all()


@pytest.mark.parametrize(
    "template",
    [
        xdamp.Matern(timescale="10h"),
        xdamp.Matern(timescale="10h") + xdamp.Matern(120),
        xdamp.Matern(sigma=1.5) + xdamp.Matern(),
    ],
    ids=repr,
)
def test_a_template_is_fitted_wherever_it_is_given(template):
    from tests.analysis.test_predict import case

    field, obs, *_, dense = case(True)
    found = field.damp.assimilate(obs, template, obs_error=0.3)
    assert found.xdamp_fitted == "yes" and miss(found - field, dense.increment) < (
        0.2 if template.terms[0].timescale else 0.6
    )
    fit = field.damp.fit(obs, template)
    assert len(fit.prior.terms) == len(template.terms) and all(
        t.lengthscale and t.sigma for t in fit.prior.terms
    )
    scores = field.damp.cross_validate(obs, template, folds=2)
    assert scores.rmse < 0.85 * scores.background_rmse


def test_what_the_first_release_wrote_still_opens(data):
    folder = data.parent / "released"
    background, analysis = (
        xdamp.open_field(folder / "background.nc"),
        xr.load_dataset(folder / "analysis.zarr"),
    )
    stored = analysis[background.name]
    for reports in ("stations.csv", "reports.csv", "reports.parquet"):
        again = background.damp.assimilate(
            folder / reports, xdamp.Matern(400, 2), obs_error=0.5, method="exact"
        )
        assert miss(again - background, stored - background) < 1e-3
    assert (
        miss(xdamp.open_field(folder / "analysis.nc", background.name) - background, stored - background)
        < 1e-3
    )
    fit = pickle.loads((folder / "fit.pickle").read_bytes())
    ours, theirs = (
        background.damp.assimilate(folder / "stations.csv", *given, method="exact", **more)
        for given, more in (([fit], {}), ([fit.prior], {"obs_error": fit.obs_error}))
    )
    assert (
        ours.equals(theirs)
        and repr(fit).startswith("Fit(prior=Matern(")
        and len((fit.prior + fit.prior).terms) == 2
    )


GRIDS = {
    "projected": lambda: samples.projected(samples.LAMBERT, *[samples.steps(-3000, 3000, 600)] * 2),
    "reduced": lambda: samples.octahedral(4),
    "unstructured": lambda: samples.points(*samples.degrees(samples.sunflower(300))).rename(values="cell"),
}


@pytest.mark.filterwarnings("ignore::xdamp.ConvergenceWarning")
@pytest.mark.parametrize("kind", GRIDS)
def test_a_saved_fit_keeps_its_maps(kind, tmp_path):
    field = GRIDS[kind]()
    lat, lon = (np.ravel(axis)[::5] for axis in find_grid(field).positions())
    obs = pd.DataFrame({"lat": lat, "lon": lon, "t": np.sin(lat / 20)})
    sigma, length = field.copy(data=1 + field.values**2), field.copy(data=3000 + 500 * field.values)
    members = xr.concat([field.copy(data=np.sin(3 * k * field.values)) for k in range(3)], "member")
    prior = xdamp.Matern(length, sigma, covariates={"c": sigma}) + xdamp.Ensemble(members, 3000, 0.2)
    fit = field.damp.fit(obs, prior, obs_error=0.3, estimate="sigma")
    fit.save(tmp_path / "fit.nc")
    loaded = xdamp.load_fit(tmp_path / "fit.nc")
    assert loaded.prior == fit.prior and repr(loaded) == repr(fit)
    found = field.damp.posterior(obs, loaded)
    assert miss(found.increment, field.damp.assimilate(obs, fit, method="exact") - field) < 1e-3
    assert miss(found.predict(field).t, found.mean) < 0.01


def test_the_analysis_as_a_function_on_a_tripolar_grid():
    import jax

    field, prior = samples.tripolar(15.0), xdamp.Matern(2500, 1.0)
    obs = pd.DataFrame({"lat": [85.0, 80, 70, 10], "lon": [10.0, 200, 100, 3], "value": [1.0, 2, -1, 3]})
    with jax.enable_x64(True):
        found = np.asarray(
            jax.jit(xdamp.analysis_function(field, obs, prior))(field.values, obs.value.values, 0.3)
        )
    assert (
        miss(found - field.values, field.damp.assimilate(obs, prior, obs_error=0.3, method="exact") - field)
        < 1e-5
    )
