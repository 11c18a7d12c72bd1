import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xdamp
from tests.dense import process, region, rms, series, stations
from tests.fitting.synthetic import on_sphere
from xdamp import InputError, Matern, ObservationWarning

pytestmark = pytest.mark.filterwarnings("error")
PRIOR = Matern(400, 2.0)
GIVEN = {"obs_error": 0.5, "method": "exact"}


@pytest.fixture(scope="module")
def obs():
    return on_sphere(region(), 120, 0).assign(track=np.resize(["b", "a", "c"], 120))


def test_predictions_are_those_of_a_dense_process_without_the_fold(obs):
    scores, dense = region().damp.cross_validate(obs, PRIOR, folds="track", **GIVEN), np.empty(len(obs))
    for _, out in obs.groupby("track"):
        dense[out.index] = process(out.lat.values, out.lon.values, obs.drop(out.index), 400, 2, 0.5)[0]
    assert rms(scores.prediction - dense) < 0.08 * rms(dense)
    miss = scores.prediction.values - obs.value
    expected = rms(miss), miss.abs().mean(), miss.mean(), rms(obs.value), 120
    assert [float(scores[k]) for k in ("rmse", "mae", "bias", "background_rmse", "count")] == pytest.approx(
        expected
    )
    assert scores.fold_rmse.sel(fold="b") == pytest.approx(rms(miss[::3]))
    assert scores.rmse.attrs["units"] == "K"


def test_labels_in_any_form(obs):
    scores = region().damp.cross_validate(obs, PRIOR, folds="track", **GIVEN)
    for labels in (list(obs.track), obs.track.values, obs.track[::-1], obs.track.astype("category")):
        xr.testing.assert_identical(region().damp.cross_validate(obs, PRIOR, folds=labels, **GIVEN), scores)
    partly = region().damp.cross_validate(obs, PRIOR, folds=obs.track.where(obs.track == "a"), **GIVEN)
    assert partly.rmse == pytest.approx(float(scores.fold_rmse.sel(fold="a"))) and partly["count"] == 40


def test_gridded_reports_take_gridded_labels():
    seen = region(0).where(region(1) > 279.5) - 280
    labels = (region() + region().lon // 5).T
    scores = region().damp.cross_validate(seen, PRIOR, folds=labels, **GIVEN)
    assert list(scores.fold_count) == [seen.where(labels == k).count() for k in scores.fold.values]


def test_random_folds_are_seeded_ignore_order_and_keep_a_place_together(obs):
    twice = pd.concat([obs, obs.assign(lon=obs.lon + 360)], ignore_index=True)
    scores = region().damp.cross_validate(twice, PRIOR, **GIVEN)
    assert (scores.fold_index[:120].values == scores.fold_index[120:].values).all()
    assert list(scores.fold_count) == [48] * 5
    turned = region().damp.cross_validate(twice[::-1], PRIOR, **GIVEN)
    assert turned.prediction.values[::-1] == pytest.approx(scores.prediction.values)
    assert region().damp.cross_validate(twice, PRIOR, seed=1, **GIVEN).rmse != scores.rmse


@pytest.mark.parametrize("arguments", [{}, {"prior": PRIOR, "refit": True}])
def test_a_fit_never_sees_the_withheld_reports(obs, arguments):
    changed, out = obs.assign(value=obs.value + 0.5 * (obs.track == "a")), (obs.track == "a").values
    first, second = (
        region().damp.cross_validate(each, folds="track", method="exact", **arguments)
        for each in (obs, changed)
    )
    assert (first.prediction[out] == second.prediction[out]).all()
    assert first.rmse < 0.6 * first.background_rmse


def test_withheld_reports_use_their_own_covariate(obs):
    high = obs.assign(elevation=np.random.default_rng(0).uniform(0, 3000, len(obs)))
    prior = Matern(400, 2.0, covariates={"elevation": 0})
    flat = region().damp.cross_validate(high, prior, **GIVEN)
    steep = region().damp.cross_validate(
        high.assign(value=high.value - 0.0065 * high.elevation), prior, **GIVEN
    )
    assert steep.rmse == pytest.approx(float(flat.rmse), rel=1e-3)


def test_unusable_and_rejected_reports_are_not_scored(obs):
    table = obs.copy()
    table.loc[0, "value"], table.loc[1, "lat"], table.loc[2, "value"] = np.nan, 0.0, 90.0
    with pytest.warns(ObservationWarning, match="3 of 120") as caught:
        scores = region().damp.cross_validate(table, PRIOR, qc=True, **GIVEN)
    assert len(caught) == 1 and caught[0].filename == __file__
    assert list(np.flatnonzero(~scores.scored)) == [0, 1, 2] and scores.rmse < 1.2


@pytest.mark.parametrize("timescale", [None, "12h"])
def test_a_series_lazy_or_not(timescale):
    field, prior = series(3), Matern(400, 2.0, timescale=timescale)
    table = stations(field, 30).assign(half=np.arange(30) % 2)
    scores = field.chunk(time=1).damp.cross_validate(table, prior, folds="half", **GIVEN)
    analysis, out = field.damp.assimilate(table[::2], prior, **GIVEN), table[1::2]
    expected = analysis.interp({name: ("p", out[name]) for name in ("time", "lat", "lon")})
    assert scores.prediction.values[1::2] == pytest.approx(expected.values)


def test_a_dataset_adds_a_dimension(obs):
    table = obs.assign(a=obs.value, b=3 * obs.value).drop(columns="value")
    scores = xr.Dataset({"a": region(), "b": region()}).damp.cross_validate(table, PRIOR, folds=2, **GIVEN)
    assert scores.rmse.sel(variable="b") == pytest.approx(3 * float(scores.rmse.sel(variable="a")))


@pytest.mark.parametrize("folds", [1, 121, 2.5, True, None, "orbit", [0, 1], np.zeros(120)])
def test_bad_folds(obs, folds):
    with pytest.raises(InputError, match="folds"):
        region().damp.cross_validate(obs, PRIOR, folds=folds, **GIVEN)


def test_a_given_prior_needs_errors(obs):
    with pytest.raises(InputError, match="obs_error"):
        region().damp.cross_validate(obs, PRIOR)


def test_european_stations_with_elevation(data):
    """On a regional grid, which is quick. benchmarks/stations.py uses the forecast's own."""
    from xdamp.grids import regrid

    forecast = xdamp.open_field(data / "ifs_t2m_fc48_valid20181120T12_reduced_gg.grib").load()
    table = pd.read_csv(data / "synop_europe_20181120T12.csv").dropna(subset="t2m")
    table = table.assign(fold=np.arange(len(table)) % 5).dropna(subset="elevation")
    axes = {name: np.arange(table[name].min() - 1, table[name].max() + 1, 0.7) for name in ("lat", "lon")}
    field = regrid(forecast, xr.DataArray(np.zeros([len(axis) for axis in axes.values()]), axes))
    prior = Matern("280 km", 1.6, covariates={"elevation": 0})
    assert field.damp.cross_validate(table, prior, folds="fold", refit=True, method="exact").rmse <= 1.9
