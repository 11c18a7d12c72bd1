"""What ``fit`` takes, keeps, gives and warns about."""

import warnings

import dask.array
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xdamp
from tests.dense import region, rms, series, stations
from tests.fitting.synthetic import on_sphere, plane, scattered
from xdamp import ConvergenceWarning, InputError, Matern, ObservationWarning

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(scope="module")
def obs():
    return on_sphere(region(), 200, 0)


def test_order_and_labels_change_nothing(obs):
    field, before = region(), obs.copy()
    fit = field.damp.fit(obs)
    turned = field.isel(lat=slice(None, None, -1)).assign_coords(lon=field.lon + 360).T
    other = turned.damp.fit(obs.sample(frac=1, random_state=0))
    assert (other.prior, other.obs_error) == (fit.prior, fit.obs_error)
    assert repr(fit).startswith("Fit(prior=Matern(lengthscale=") and isinstance(fit, xdamp.Fit)
    pd.testing.assert_frame_equal(obs, before)


@pytest.mark.parametrize("scale", [1e-9, 1e6])
def test_the_size_of_the_values_does_not_matter(obs, scale):
    field = region().drop_attrs()
    fit, other = field.damp.fit(obs), field.damp.fit(obs.assign(value=scale * obs.value))
    scaled = other.prior.lengthscale, other.prior.sigma / scale, other.obs_error / scale
    assert scaled == pytest.approx((fit.prior.lengthscale, fit.prior.sigma, fit.obs_error), rel=2e-3)


def test_given_errors_are_held_unless_asked_for(obs):
    field, free = region(), region().damp.fit(obs).obs_error
    assert field.damp.fit(obs, obs_error=0.9).obs_error == 0.9
    assert field.damp.fit(obs.assign(error=0.9)).obs_error == 0.9
    assert field.damp.fit(obs, obs_error=0.9, estimate="obs_error").obs_error == pytest.approx(free, rel=0.03)
    uneven = obs.assign(error=np.resize([2.0, 2.2], len(obs)))
    assert (field.damp.fit(uneven).obs_error == uneven.error).all()
    fit = field.damp.fit(uneven, estimate="obs_error")
    assert fit.obs_error == pytest.approx(uneven.error * free / 2.1, rel=0.1)
    used = field.damp.posterior(uneven, fit.prior, obs_error=fit.obs_error, method="exact").observations
    assert (used.error == fit.obs_error).all()


def test_a_prior_keeps_its_terms_and_what_is_not_estimated(obs):
    start = Matern("2 deg", 1.0, nu=2, mean=1.0, barrier=True, boundary="dirichlet")
    prior = region().damp.fit(obs, start, estimate="sigma").prior
    assert prior == Matern("2 deg", prior.sigma, nu=2, mean=1.0, barrier=True, boundary="dirichlet")
    assert 1.4 < prior.sigma < 2.8


def test_a_dataset_gives_dicts_that_assimilate_takes(obs):
    both = xr.Dataset({"a": region(), "b": region(), "unseen": region()})
    table = obs.assign(a=obs.value, b=3 * obs.value).drop(columns="value")
    fit = both.damp.fit(table)
    assert list(fit.prior) == ["a", "b"] and fit.prior["b"].sigma == pytest.approx(
        3 * fit.prior["a"].sigma, 1e-3
    )
    analysis = both.damp.assimilate(table, fit.prior, obs_error=fit.obs_error, method="exact")
    xr.testing.assert_allclose(analysis, both.damp.assimilate(table, fit, method="exact"))


def test_a_background_of_zero_gets_a_constant_and_a_fair_one_does_not(obs):
    field, west = region().drop_attrs(), obs[obs.lon < 0]
    plain = field.damp.assimilate(west, method="exact")
    lifted = field.damp.assimilate(west.assign(value=west.value + 1000), method="exact")
    assert "covariates" not in plain.attrs["xdamp_prior"] and "covariates={}" in lifted.attrs["xdamp_prior"]
    assert rms((lifted - 1000 - plain).sel(lon=slice(-6, 0))) < 0.1
    assert abs(lifted.sel(lon=8) - 1000).max() < 2


@pytest.mark.parametrize("count", [1, 2, 4, 6, 20])
def test_few_reports_warn_and_still_draw_the_field_to_them(obs, count):
    few = obs[:count]
    with pytest.warns(ConvergenceWarning, match=f"only {count} distinct"):
        table = region().damp.posterior(few, method="exact").observations
    assert rms(table.analysis - table.value) < rms(table.value)


@pytest.mark.parametrize("value", [0.0, 5.0])
def test_constant_values_warn_and_give_that_constant(obs, value):
    with pytest.warns(ConvergenceWarning, match="same amount"):
        analysis = region().damp.assimilate(obs.assign(value=value), method="exact")
    assert abs(analysis - value).max() < 1e-3


def test_pure_noise_and_one_place_warn(obs):
    for table in (stations(region(), 200), obs.assign(lat=45.0, lon=0.0)):
        with pytest.warns(ConvergenceWarning, match="poorly determined"):
            analysis = region().damp.assimilate(table, method="exact")
        assert rms(analysis) < 0.6 * rms(table.value)


@pytest.mark.parametrize("change", [{"value": np.nan}, {"lat": -50.0}, None])
def test_no_usable_report_gives_the_background_and_one_warning(obs, change):
    table, field = obs[:0] if change is None else obs.assign(**change), region(0)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        analysis = field.damp.assimilate(table, method="exact")
    assert [each.category for each in caught] == [ObservationWarning] and (analysis == field).all()
    with pytest.warns(ConvergenceWarning, match="no report is usable"):
        assert field.damp.fit(table, Matern(100, 2)).prior == Matern(100, 2)


def test_dropped_reports_are_counted_once(obs):
    table, field = obs.assign(value=obs.value.mask(obs.index < 3)), region().where(region().lon < 6)
    for call in (field.damp.fit, lambda table: field.damp.assimilate(table, method="exact")):
        with pytest.warns(ObservationWarning, match="3 missing value, .* masked cell") as caught:
            call(table)
        assert len(caught) == 1


def test_a_lazy_field_is_read_only_where_there_are_reports(obs):
    field, read = series(50), []

    def load(block, block_id=None):
        read.append(block_id[0])
        return block

    lazy = field.copy(data=dask.array.map_blocks(load, field.chunk(time=1).data, meta=np.zeros((0, 0, 0))))
    table = obs.assign(time=np.resize(field.time.values[[3, 40]], len(obs)))
    assert lazy.damp.fit(table).prior == field.damp.fit(table).prior
    assert sorted(read) == [3, 40]


def test_quality_control_rejects_and_thins():
    table = scattered(60, 1500, 0, 8, error=0.2)
    table.loc[::50, "value"] += 1.6
    assert plane(60).damp.fit(table).obs_error > 0.26
    assert plane(60).damp.fit(table, qc=True).obs_error == pytest.approx(0.2, rel=0.15)
    assert plane(60).damp.fit(table, qc={"superob": 3}).count <= 400


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"estimate": "range"}, "must be one of"),
        ({"estimate": True}, "must be one of"),
        ({"estimate": "timescale"}, "no dates"),
        ({"prior": "300 km"}, "must be an xdamp.Matern"),
        ({"prior": Matern(100, region() - 1)}, "sigma map"),
        ({"obs_error": 0}, "above zero"),
    ],
)
def test_bad_arguments(obs, arguments, message):
    with pytest.raises(InputError, match=message):
        region().damp.fit(obs, **arguments)


def test_celsius_is_not_fitted_as_a_bias(obs):
    with pytest.raises(InputError, match="Celsius"):
        region(0).damp.fit(obs.assign(value=obs.value + 7))


def test_the_global_stations_gross_error_does_not_steer_the_fit(data):
    field = xdamp.open_field(data / "itu_p1510_t2m_monthly_clim_075.nc").sel(month=11)
    table = pd.read_csv(data / "synop_global_20181102T12.csv").dropna(subset="t2m")
    fit, clean = (field.damp.fit(each) for each in (table, table[table.t2m < 350]))
    assert (fit.prior, fit.obs_error) == (clean.prior, clean.obs_error)
    assert 1 < fit.obs_error < 3 and 300 < fit.prior.lengthscale < 3000


def test_errors_that_ignore_the_grids_coarseness_do_not_give_a_wild_prior():
    """Half of the variance lies inside the cells, and the stated error knows nothing of it."""
    table = scattered(100, 3000, 0, 30, error=0, fine=1)
    table["value"] += np.random.default_rng(0).normal(size=len(table))
    coarse = plane(100)[::9, ::9]
    with pytest.warns(ConvergenceWarning, match="as much as their errors allow"):
        fit = coarse.damp.fit(table, obs_error=0.05)
    free = coarse.damp.fit(table).prior
    assert fit.obs_error == 0.05 and fit.prior.lengthscale == pytest.approx(30, rel=0.2)
    assert fit.prior.sigma == pytest.approx(free.sigma, rel=0.05)


def test_exact_reports_get_an_error_that_the_iteration_can_bear():
    table = stations(region(), 400)
    truth = np.sin(region().lat / 2) * np.cos(region().lon / 3)
    table["value"] = truth.interp(lat=("p", table.lat), lon=("p", table.lon)).values
    with pytest.warns(ConvergenceWarning, match="told from zero"):
        fit = region().damp.fit(table)
    assert 0.005 < fit.obs_error / table.value.std() < 0.02
