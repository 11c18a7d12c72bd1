"""Labels, batches, Datasets and bad input."""

import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xdamp
from tests.dense import misfit, region, series, stations
from tests.problems import globe, plane
from xdamp.grids import Grid

PRIOR = xdamp.Matern("300 km", 1.5)


def analyse(field, obs, prior=PRIOR, **settings):
    return field.damp.assimilate(obs, prior, **{"obs_error": 0.5, **settings})


def test_labels_survive_and_inputs_are_untouched(tmp_path):
    field = region(0).astype("float32").T.assign_coords(height=2.0).assign_attrs(valid_range=[270, 283])
    field.encoding = {"dtype": "int16", "scale_factor": 1e-4, "add_offset": 280, "_FillValue": -32767}
    obs = stations(field, about=288)
    before, table = field.copy(deep=True), obs.copy(deep=True)
    found = analyse(field, obs)
    assert (found.name, found.dims, found.dtype, found.units) == ("t2m", field.dims, "float32", "K")
    assert "300 km" in found.xdamp_prior and found.xdamp_method == "message-passing"
    assert found.coords.identical(field.coords) and "valid_range" not in found.attrs
    xr.testing.assert_identical(field, before)
    pd.testing.assert_frame_equal(obs, table)
    found.to_netcdf(tmp_path / "analysis.nc")
    xr.testing.assert_identical(xr.load_dataarray(tmp_path / "analysis.nc"), found)


def test_the_posterior_agrees_with_itself(tmp_path):
    field, obs = region(0), stations(region(), about=280).assign(station=list("abcdefghijklmnopqrst"))
    obs.loc[3, "value"], obs.loc[5, "lat"] = np.nan, 80
    with pytest.warns(xdamp.ObservationWarning, match="2 of 20") as caught:
        found = field.damp.posterior(obs, PRIOR, obs_error=0.5)
    assert len(caught) == 1
    table = found.observations
    assert list(table.station) == list(obs.station)
    assert dict(table.status[table.status != "used"]) == {3: "missing value", 5: "off grid"}
    at = {name: xr.DataArray(obs[name]) for name in ("lat", "lon")}
    np.testing.assert_allclose(table.background, field.interp(at))
    np.testing.assert_allclose(table.analysis, found.mean.interp(at))
    xr.testing.assert_allclose(found.mean - found.increment, field)
    assert found.diagnostics.converged and found.diagnostics.reports_used == 18
    found.to_dataset().to_netcdf(tmp_path / "all.nc")
    assert list(xr.load_dataset(tmp_path / "all.nc")) == ["t2m", "t2m_increment", "t2m_std"]
    found.diagnostics.to_netcdf(tmp_path / "diagnostics.nc")


@pytest.mark.parametrize("seed", range(6))
def test_the_order_of_cells_and_reports_changes_nothing(seed):
    rng = np.random.default_rng(seed)
    field = globe(10).copy(data=rng.normal(size=(19, 36)))
    field[[0, -1]] = 0
    obs, prior = stations(field, 50, seed), xdamp.Matern(3000, 1)
    moved = field.roll(lon=int(rng.integers(36)), roll_coords=True).isel(
        lat=slice(None, None, rng.choice([1, -1]))
    )
    moved = moved.assign_coords(lon=(moved.lon + 180) % 360 - 180).transpose(*rng.permutation(field.dims))
    found = analyse(moved.rename(lat="Latitude"), obs.sample(frac=1, random_state=seed), prior)
    found = found.rename(Latitude="lat").assign_coords(lon=found.lon % 360).sortby(["lat", "lon"])
    np.testing.assert_allclose(found.transpose("lat", "lon"), analyse(field, obs, prior), atol=1e-9)


def test_a_repeated_seam_comes_back_equal():
    field = globe(10).pad(lon=(0, 1), constant_values=0).assign_coords(lon=np.arange(0, 361.0, 10))
    found = analyse(field, stations(field, 50), xdamp.Matern(3000, 1))
    assert (found[:, 0] == found[:, -1]).all() and abs(found[:, 0]).max() > 0.1


def test_duplicates_combine_by_precision():
    twice = pd.DataFrame({"lat": 45.3, "lon": 1.2, "value": [0.0, 3.0], "error": [1.0, 2.0]})
    once = pd.DataFrame({"lat": [45.3], "lon": 1.2, "value": 0.6, "error": 0.8**0.5})
    xr.testing.assert_allclose(*(analyse(region(), obs, obs_error=None) for obs in (twice, once)))


def test_no_usable_report_gives_the_background():
    with pytest.warns(xdamp.ObservationWarning, match="No usable report"):
        found = region(0).damp.posterior(stations(region()).assign(value=np.nan), PRIOR, obs_error=1)
    assert (found.mean == region(0)).all() and abs(found.std() / 1.5 - 1).max() < 0.1


def test_land_stays_missing_and_a_coastal_report_reads_the_sea():
    field = region().where(lambda f: f.lon < 2)
    obs = pd.DataFrame({"lat": [45.0, 45.0], "lon": [1.7, 5.0], "value": 1.0})
    with pytest.warns(xdamp.ObservationWarning, match="1 masked cell"):
        found = field.damp.posterior(obs, PRIOR, obs_error=1e-3)
    for part in (found.mean, found.increment, found.std(), found.sample(seed=0)):
        assert (part.isnull() == field.isnull()).all()
    assert found.mean.sel(lat=45, lon=1) == pytest.approx(1, abs=1e-4)


def test_a_prior_mean_replaces_the_field():
    mean = (globe(10) + 7).assign_attrs(units="degC")
    obs = stations(region(), about=280)
    found = analyse(region() * np.nan, obs, xdamp.Matern("300 km", 1.5, mean=mean))
    xr.testing.assert_allclose(found, analyse(region() + 280.15, obs))


def test_dirichlet_holds_the_outer_ring():
    found = analyse(region(), stations(region()), xdamp.Matern(300, 1, boundary="dirichlet")).values
    assert not found[[0, -1]].any() and not found[:, [0, -1]].any() and found[1:-1, 1:-1].all()


@pytest.mark.parametrize("times", [3, 40])
@pytest.mark.parametrize("fixed", [False, True])
def test_batches_equal_their_slices(times, fixed):
    field = series(times, seed=0).expand_dims(member=[1, 2], axis=1)
    obs = stations(field, 10 * times, about=280)
    if fixed:
        obs[["lat", "lon"]] = obs[["lat", "lon"]].values[obs.index // times]
    found = analyse(field, obs)
    for time in field.time.values[[0, -1]]:
        alone = analyse(field.sel(time=time, member=2), obs[obs.time == time], method="exact")
        np.testing.assert_allclose(found.sel(time=time, member=2), alone, atol=1e-3)


def test_a_fixed_network_is_set_up_once(monkeypatch):
    from xdamp.engines.message_passing import multigrid

    calls, set_up = [], multigrid.set_up
    monkeypatch.setattr(multigrid, "set_up", lambda *args, **kw: calls.append(1) or set_up(*args, **kw))
    found = series(5, seed=0).damp.posterior(stations(region(), about=280), PRIOR, obs_error=1)
    found.sample(3, seed=0)
    assert len(calls) == 1


def test_a_dataset_analyses_each_observed_variable():
    ds = xr.Dataset({"t2m": region(0), "d2m": region(1), "other": region(2)}, attrs={"title": "forecast"})
    obs = stations(region(), about=280).rename(columns={"value": "t2m"}).assign(d2m=279.0)
    priors = {"t2m": PRIOR, "d2m": xdamp.Matern(300, 3)}
    found = ds.damp.posterior(obs, priors, obs_error={"t2m": 0.5, "d2m": 1})
    xr.testing.assert_identical(found.mean.d2m, analyse(ds.d2m, obs, priors["d2m"], obs_error=1))
    xr.testing.assert_identical(found.mean.other, ds.other)
    assert found.mean.title == "forecast" and list(found.std()) == ["t2m", "d2m"]
    assert len(found.observations) == 40 and found.diagnostics.converged.sizes == {"variable": 2}
    with pytest.raises(xdamp.InputError, match="'d2m' is analysed too"):
        analyse(ds, obs, {"t2m": PRIOR})


def test_every_form_of_observations_gives_one_analysis(tmp_path):
    truth = region(1)
    seen = truth > 281
    points = truth.damp.observe(seen)
    table = points.to_dataframe()[["lat", "lon", "t2m"]]
    table.to_csv(tmp_path / "obs.csv", index=False)
    expected = analyse(region(0), table)
    for obs in (points, points.to_dataset(), truth.where(seen), tmp_path / "obs.csv"):
        xr.testing.assert_allclose(analyse(region(0), obs), expected)


def test_gross_errors_are_warned_of_or_rejected():
    obs = stations(region(), 60, about=280, spread=0.5)
    obs.loc[7, "value"] = 372
    with pytest.warns(xdamp.ObservationWarning, match="372"):
        analyse(region(0), obs)
    with pytest.warns(xdamp.ObservationWarning, match="1 of 60"):
        found = region(0).damp.posterior(obs, PRIOR, obs_error=1, qc=True)
    assert found.observations.status[7] != "used" and found.observations.neighbours[7] != "passed"
    xr.testing.assert_allclose(found.mean, analyse(region(0), obs.drop(7), obs_error=1))


def test_three_d_var_reports_its_costs():
    obs = pd.DataFrame({"lat": [46.0], "lon": 1.0, "value": 2.0})
    found = region().damp.posterior(obs, PRIOR, obs_error=1, method="3dvar")
    gain = found.observations.analysis[0] / 2
    assert found.diagnostics.observation_cost == pytest.approx(2 * (1 - gain) ** 2)
    assert found.diagnostics.background_cost == pytest.approx(2 * gain * (1 - gain))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"prior": 3}, "must be an xdamp.Matern"),
        ({"prior": xdamp.Matern(300_000, 1)}, "metres"),
        ({"prior": xdamp.Matern(300, -region(0))}, "sigma map"),
        ({"prior": xdamp.Matern(300, 1, mean=series())}, "varies along"),
        ({"prior": xdamp.Matern(300, 1, timescale="1h")}, "no dates"),
        ({"prior": xdamp.Matern(300, 1, covariates={"height": 0})}, "no such column"),
        ({"method": "kriging"}, "must be one of"),
        ({"interpolation": "cubic"}, "'linear' or 'nearest'"),
        ({"obs_error": 0}, "obs_error"),
        ({"obs_error": None}, "obs_error"),
        ({"operator": np.exp}, "jax.numpy"),
        ({"operator": lambda t: t - t.mean()}, "mixes reports"),
        ({"progress": "yes"}, "progress"),
        ({"operator": {"T2M": abs}}, "operator has entries"),
    ],
)
def test_bad_input_names_its_cause(settings, message):
    with pytest.raises(xdamp.InputError, match=message):
        analyse(region(0), stations(region(), about=280), **settings)


def test_celsius_against_kelvin_is_refused():
    with pytest.raises(xdamp.InputError, match="Celsius"):
        analyse(region(0), stations(region(), about=7))


def test_a_lengthscale_in_degrees_is_warned_of():
    with pytest.warns(UserWarning, match="5 deg"):
        analyse(region(), stations(region()), xdamp.Matern(5, 1), method="exact")


def test_too_large_a_problem_is_refused_at_once():
    shape = (20_000, 40_000)
    coords = {"lat": np.linspace(-90, 90, shape[0]), "lon": np.arange(shape[1]) * 360 / shape[1]}
    field = xr.DataArray(np.broadcast_to(np.float32(0), shape), coords)
    with pytest.raises(xdamp.InputError, match="GB of memory"):
        analyse(field, stations(region()), method="exact")


def test_a_smooth_prior_names_the_engine_that_can():
    with pytest.raises(xdamp.ConvergenceError, match='method="exact"'):
        analyse(region().chunk(), stations(region()), xdamp.Matern(300, 1, nu=3), method="message-passing")
    assert analyse(region(), stations(region()), xdamp.Matern(300, 1, nu=3)).xdamp_method == "3dvar"


def test_the_iteration_limit_warns_with_a_fix():
    field = plane(48)
    obs = field.damp.observe(xr.ones_like(field, bool) & (field.x > 0.5), noise=0.1, seed=0)
    with pytest.warns(xdamp.ConvergenceWarning, match="max_iterations"):
        found = field.damp.posterior(
            obs, xdamp.Matern(0.15, 1, boundary="dirichlet"), method=xdamp.MessagePassing(max_iterations=1)
        )
    assert not found.diagnostics.converged


def test_progress_shows_when_asked(capsys):
    with warnings.catch_warnings(action="error"):
        analyse(series(), stations(series()))
        assert not capsys.readouterr().err
        analyse(series(), stations(series()), progress=True)
    assert "4/4" in capsys.readouterr().err


def test_draws_have_the_stated_moments():
    field, obs = region(0), stations(region(), about=280)
    found = field.damp.posterior(obs, PRIOR, obs_error=0.5)
    draws = found.sample(800, seed=0)
    assert draws.dims == ("sample", "lat", "lon")
    assert abs((draws.mean("sample") - found.mean) / found.std()).max() < 0.15
    assert misfit(draws.std("sample"), found.std()) < 0.04
    xr.testing.assert_allclose(found.sample(2, seed=0), draws[:2])


@pytest.mark.parametrize("nu", [0.5, 1, 2, 3])
def test_prior_draws_have_the_prior_variance(nu):
    prior = xdamp.Matern(400, 2, nu=nu)
    draws = region(0).damp.sample_prior(prior, 800, seed=0)
    with pytest.warns(xdamp.ObservationWarning):
        expected = region(0).damp.posterior(stations(region())[:0], prior, obs_error=1).std()
    assert misfit(((draws - region(0)) ** 2).mean("sample") ** 0.5, expected) < 0.04
    assert abs(expected.mean() / 2 - 1) < 0.1


def test_intervals_cover_truths_drawn_from_the_prior():
    truth = series(200).damp.sample_prior(PRIOR, seed=0)
    obs = truth.damp.observe(stations(truth, 4000)[["lat", "lon", "time"]], noise=0.5, seed=1)
    found = series(200).damp.posterior(obs, PRIOR)
    assert 0.93 < found.mean.damp.coverage(truth, found.std()).mean() < 0.97
    for name in ("chi_square", "desroziers_obs_error_ratio", "desroziers_sigma_ratio"):
        assert found.diagnostics[name].mean() == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("chunks", [None, {}])
def test_a_field_that_is_still_packed_is_decoded(tmp_path, chunks):
    packing = {"dtype": "int16", "scale_factor": 2e-4, "add_offset": 280, "_FillValue": -32767}
    region(0).where(lambda f: f.lon != 3).to_netcdf(tmp_path / "in.nc", encoding={"t2m": packing})
    obs = stations(region(), about=290)
    with xr.open_dataset(tmp_path / "in.nc", mask_and_scale=False, chunks=chunks) as raw:
        analyse(raw, obs).to_netcdf(tmp_path / "out.nc")
    expected = analyse(xr.load_dataset(tmp_path / "in.nc"), obs)
    xr.testing.assert_allclose(xr.load_dataset(tmp_path / "out.nc"), expected)


@pytest.mark.parametrize("column", ["value", "t2m"])
def test_the_table_loses_no_column_and_can_be_assimilated_again(column):
    obs = stations(region(), about=7).rename(columns={"value": column}).assign(status="manned", error=0.5)
    obs.attrs["units"] = "degC"
    found = region(0).damp.posterior(obs, PRIOR)
    table = found.observations
    assert (table.input_status == "manned").all() and "input_error" not in table
    np.testing.assert_allclose(table.value, obs[column] + 273.15)
    xr.testing.assert_allclose(analyse(region(0), table, obs_error=None), found.mean)


def test_changing_a_result_changes_no_other():
    found = region(0).damp.posterior(stations(region(), about=280), PRIOR, obs_error=0.5)
    draw, std = found.sample(seed=0), found.std().copy()
    found.mean.values[:] = found.std().values[:] = 0
    xr.testing.assert_equal(found.sample(seed=0), draw)
    xr.testing.assert_equal(found.std(), std)


def test_nearly_exact_duplicates_still_combine_by_precision():
    obs = pd.DataFrame(
        {"lat": 45.3, "lon": 1.2, "value": [0.0, 3.0] * 50_000, "error": [1e-9, 2e-9] * 50_000}
    )
    found = analyse(region(), obs, obs_error=None, method="exact")
    assert found.interp(lat=45.3, lon=1.2) == pytest.approx(0.6)


@pytest.mark.parametrize("scale", [1e-20, 1e19])
def test_the_size_of_the_numbers_changes_nothing(scale):
    obs = stations(region())
    scaled = obs.assign(value=obs.value * scale)
    found = analyse(region(), scaled, xdamp.Matern("300 km", 1.5 * scale), obs_error=0.5 * scale)
    xr.testing.assert_allclose(found / scale, analyse(region(), obs))


def test_too_many_draws_are_refused_at_once():
    with pytest.raises(xdamp.InputError, match="GB of memory"):
        region().damp.sample_prior(PRIOR, 10**12)


def test_a_fixed_network_is_located_once(monkeypatch):
    calls, locate = [], Grid.locate_on
    monkeypatch.setattr(Grid, "locate_on", lambda *args: calls.append(1) or locate(*args))
    analyse(series(5), stations(region()))
    assert len(calls) == 1
