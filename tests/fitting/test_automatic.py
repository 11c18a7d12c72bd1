"""The automatic model finds what a truth was made of, adds nothing else, and says what it did."""

import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xdamp
from tests.fitting.synthetic import fourier, plane

SIZE = 48
exact_reports = pytest.mark.filterwarnings("ignore:The fit for .* is poorly determined. obs_error")


def reports_of(truth, count, seed, error=0.1):
    """At cells of any of the truth's dimensions."""
    rng = np.random.default_rng(seed)
    index = np.unravel_index(rng.choice(truth.size, count, replace=False), truth.shape)
    table = pd.DataFrame({dim: truth[dim].values[at] for dim, at in zip(truth.dims, index, strict=True)})
    return table.assign(value=truth.values[index] + error * rng.normal(size=count))


def drawn(lengthscale, seed, size=SIZE, **shape):
    return plane(size) + fourier(size, lengthscale, np.random.default_rng(seed), fine=1, **shape)


def series(fields):
    times = pd.date_range("2020-01-01", periods=len(fields), freq="D")
    return xr.concat(fields, pd.Index(times, name="time"))


def rmse(field, truth):
    return float(np.sqrt(((field - truth) ** 2).mean()))


@pytest.fixture(scope="module")
def two_scales():
    truth = 3 * drawn(40, 0, 96, nu=2) + drawn(2, 1, 96)
    reports = reports_of(truth, 2500, 2)
    return truth, reports, plane(96).damp.fit(reports, "auto")


def test_one_matern_gets_one_term_and_the_true_priors_accuracy():
    truth = drawn(8, 0)
    reports = reports_of(truth, 300, 0, 0.2)
    best = plane(SIZE).damp.assimilate(reports, xdamp.Matern(8, 1), obs_error=0.2)
    assert len(plane(SIZE).damp.fit(reports, "auto").prior.terms) == 1
    assert rmse(plane(SIZE).damp.assimilate(reports), truth) < 1.03 * rmse(best, truth)


def test_two_scales_are_found(two_scales):
    truth, reports, fit = two_scales
    lengths = sorted(term.lengthscale for term in fit.prior.terms)
    assert 1 < lengths[0] < 4 and lengths[-1] > 15
    one = plane(96).damp.fit(reports)
    assert isinstance(one.prior, xdamp.Matern)
    assert rmse(plane(96).damp.assimilate(reports, fit), truth) < rmse(
        plane(96).damp.assimilate(reports, one), truth
    )


def test_no_prior_means_the_automatic_fit_every_time(two_scales):
    _, reports, fit = two_scales
    np.testing.assert_allclose(
        plane(96).damp.assimilate(reports), plane(96).damp.assimilate(reports, fit), atol=1e-9
    )
    assert repr(plane(96).damp.fit(reports, "auto")) == repr(fit)


def test_the_fit_says_what_it_tried(two_scales):
    fit = two_scales[2]
    lines = repr(fit).splitlines()
    assert any(line.startswith("a second scale") and line.endswith("kept") for line in lines)
    assert any(line.startswith("anisotropy") and line.endswith("left out") for line in lines)
    assert "a second scale" in fit._repr_html_() and "Matern" in fit._repr_html_()


def test_a_saved_fit_gives_the_same_analysis(two_scales, tmp_path):
    _, reports, fit = two_scales
    fit.save(tmp_path / "fit.nc")
    loaded = xdamp.load_fit(tmp_path / "fit.nc")
    assert repr(loaded) == repr(fit)
    np.testing.assert_allclose(*(plane(96).damp.assimilate(reports, each) for each in (loaded, fit)))


def test_a_named_engine_gets_a_model_that_it_can_solve(two_scales):
    truth, reports, _ = two_scales
    found = plane(96).damp.posterior(reports, method="message-passing")
    assert found.mean.xdamp_method == "message-passing" and found.mean.xdamp_prior.count("Matern") == 1
    assert rmse(found.mean, truth) < 0.3 * float(truth.std())


def test_anisotropy_is_found():
    fit = plane(SIZE).damp.fit(reports_of(drawn(6, 3, anisotropy=4, angle=30), 600, 3), "auto")
    term = fit.prior.terms[0]
    assert 2.5 < term.anisotropy < 6 and abs(term.angle - 30) < 10


@pytest.mark.parametrize("memory", [0.0, 0.9])
def test_times_are_joined_only_if_the_field_persists(memory):
    fields = [drawn(6, 0, 32)]
    for seed in range(1, 6):
        fields.append(memory * fields[-1] + np.sqrt(1 - memory**2) * drawn(6, seed, 32))
    truth = series(fields)
    timescale = xr.zeros_like(truth).damp.fit(reports_of(truth, 600, 1), "auto").prior.terms[0].timescale
    assert timescale is None if memory == 0 else 4 < timescale / pd.Timedelta("1D") < 25


def test_a_background_that_is_too_weak_is_rescaled():
    background = drawn(3, 5)
    truth = 1.6 * background + 0.3 * drawn(10, 6)
    analysis = background.damp.assimilate(reports_of(truth, 150, 5, 0.05))
    assert rmse(analysis, truth) < 0.15


def test_the_spread_follows_the_real_one():
    calm = plane(96).x < 48
    truth = drawn(4, 7, 96) * xr.where(calm, 0.2, 2.0)
    posterior = plane(96).damp.posterior(reports_of(truth, 1500, 7, 0.02))
    z = (posterior.mean - truth) / posterior.std()
    for side in (z.x < 36, z.x > 60):
        assert 0.7 < float(z.where(side).std()) < 1.3


@exact_reports
def test_rain_is_never_negative_and_humidity_keeps_its_range():
    rain = np.maximum(drawn(6, 8), 0) ** 2
    radar = (0.7 * rain).assign_attrs(standard_name="precipitation_amount", units="mm")
    analysis = radar.damp.assimilate(reports_of(rain, 200, 8, 0))
    assert analysis.min() >= 0 and rmse(analysis, rain) < 0.5 * rmse(radar, rain)

    humidity = (85 + 20 * drawn(6, 9)).clip(0, 100)
    forecast = xr.full_like(humidity, 80.0).assign_attrs(standard_name="relative_humidity", units="%")
    analysis = forecast.damp.assimilate(reports_of(humidity, 200, 9, 0))
    assert analysis.max() == 100 and analysis.min() >= 0


@exact_reports
def test_a_lazy_background_gives_the_same_analysis_lazily():
    truth = series([drawn(6, seed, 32) for seed in range(3)])
    background, reports = xr.zeros_like(truth), reports_of(truth, 300, 4)
    lazy = background.chunk(time=1).damp.assimilate(reports)
    assert lazy.chunks is not None
    np.testing.assert_allclose(lazy, background.damp.assimilate(reports), atol=2e-3)


@pytest.mark.parametrize("count", [1, 2, 5])
def test_a_few_reports_give_a_finite_field_between_them_and_the_background(count):
    reports = reports_of(drawn(8, 0) + 2, count, count)
    with pytest.warns(UserWarning):
        analysis = plane(SIZE).damp.assimilate(reports)
    assert analysis.min() >= -1e-6 and 0 < analysis.max() <= 1.1 * reports.value.max()


def swath(unresolved, error):
    """The truth at the nodes, and 100 reports a cell in a slanting band whose edges cut through cells."""
    rng, truth = np.random.default_rng(0), drawn(5, 1, 24)
    y, x = rng.uniform(0, 23, (2, 50_000))
    table = pd.DataFrame({"y": y, "x": x})[np.abs(x - 0.4 * y - 7) < 4.3]
    detail = fourier(24, 0.4, rng, fine=16)[
        np.rint(16 * table.y).astype(int), np.rint(16 * table.x).astype(int)
    ]
    noise = unresolved * detail + error * rng.normal(size=len(table))
    return truth, table.assign(value=truth.damp.observe(table).values + noise)


def test_crowded_reports_that_share_their_error_do_not_make_a_wild_field(tmp_path):
    truth, reports = swath(0.7, 0.1)
    fit = plane(24).damp.fit(reports, "auto")
    assert fit.obs_error.shared > 0.8
    fit.save(tmp_path / "fit.nc")
    posterior = plane(24).damp.posterior(reports, xdamp.load_fit(tmp_path / "fit.nc"))
    independent = plane(24).damp.assimilate(reports, fit.prior, obs_error=float(fit.obs_error))
    near = np.abs(truth.x - 0.4 * truth.y - 7) < 6
    assert rmse(posterior.mean.where(near), truth) < 0.8 * rmse(independent.where(near), truth)
    assert (
        np.abs(posterior.mean - truth).where(near).max() < 0.7 * np.abs(independent - truth).where(near).max()
    )


def test_crowded_reports_with_independent_errors_keep_their_weight():
    truth, reports = swath(0, 0.5)
    best = plane(24).damp.assimilate(reports, xdamp.Matern(5, 1), obs_error=0.5)
    inside = np.abs(truth.x - 0.4 * truth.y - 7) < 4
    assert rmse(plane(24).damp.assimilate(reports).where(inside), truth) < 1.05 * rmse(
        best.where(inside), truth
    )


def test_a_radar_that_sees_half_of_the_rain_is_corrected_without_a_warning():
    rain = np.maximum(drawn(6, 8) + 0.5, 0) ** 2
    radar = (rain / 1.9).rename("rain").assign_attrs(units="mm")
    gauges = reports_of(rain * np.exp(0.1 * drawn(1, 9)), 200, 8, 0)
    with warnings.catch_warnings():
        warnings.simplefilter("error", xdamp.ObservationWarning)
        assert rmse(radar.damp.assimilate(gauges), rain) < 0.3 * rmse(radar, rain)


def test_a_fit_with_terrain_is_refused_without_it(tmp_path):
    terrain = (300 * drawn(6, 10)).assign_attrs(units="m")
    reports = reports_of(drawn(8, 11), 100, 11, 0.3).assign(elevation=np.linspace(0, 1000, 100))
    plane(SIZE).damp.fit(reports, "auto", terrain=terrain).save(tmp_path / "fit.nc")
    with pytest.raises(xdamp.InputError, match="same terrain="):
        plane(SIZE).damp.assimilate(reports, xdamp.load_fit(tmp_path / "fit.nc"))
