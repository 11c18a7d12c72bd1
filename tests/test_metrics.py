import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import integrate, stats

from xdamp import metrics
from xdamp.errors import InputError
from xdamp.io.fields import open_field

EARTH = 4 * np.pi * 6371e3**2
pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning:xdamp")


def series(seed, times=3):
    coords = {
        "time": pd.date_range("2020-01-31", periods=times),
        "lat": np.arange(-85.0, 90, 10),
        "lon": np.arange(0.1, 360, 10),
    }
    values = 280 + np.random.default_rng(seed).normal(size=(times, 18, 36))
    return xr.DataArray(values, coords, name="t2m", attrs={"units": "K", "standard_name": "air_temperature"})


def average(values):
    """On evenly spaced cell centres, exact areas are in proportion to the cosine."""
    return values.weighted(np.cos(np.radians(values.lat))).mean(["lat", "lon"])


@pytest.fixture
def field():
    return series(0)


@pytest.fixture
def truth():
    return series(1)


def test_scores_equal_xarrays_weighted_means(field, truth):
    field, truth, normal = field.where(field < 281), truth.where(truth > 279), series(2)[0].drop_vars("time")
    miss = field - truth
    ours, theirs = (field - normal).where(miss.notnull()), (truth - normal).where(miss.notnull())
    correlation = average(ours * theirs) / np.sqrt(average(ours**2) * average(theirs**2))
    for result, expected, name, unit in [
        (metrics.mean(field), average(field), "t2m", "K"),
        (metrics.rmse(field, truth), np.sqrt(average(miss**2)), "rmse", "K"),
        (metrics.mae(field, truth), average(abs(miss)), "mae", "K"),
        (metrics.bias(field, truth), average(miss), "bias", "K"),
        (metrics.acc(field, truth, normal), correlation, "acc", "1"),
        (metrics.coverage(field, truth, 0.5), average((abs(miss) < 0.979982).where(miss == miss)), None, "1"),
    ]:
        xr.testing.assert_allclose(result, expected, rtol=1e-12)
        assert (result.name, result.units) == (name or "coverage", unit)
        assert ("standard_name" in result.attrs) == (name == "t2m")


def test_gaussian_crps_equals_its_integral(field):
    below = integrate.quad(lambda x: stats.norm.cdf(x, 0, 2) ** 2, -np.inf, 1.5)[0]
    above = integrate.quad(lambda x: stats.norm.sf(x, 0, 2) ** 2, 1.5, np.inf)[0]
    np.testing.assert_allclose(metrics.crps(field, field + 1.5, 2), below + above)
    np.testing.assert_allclose(metrics.crps(field, field + 1.5, 0), 1.5)
    np.testing.assert_array_equal(metrics.crps(field, field, 0), 0)
    np.testing.assert_array_equal(metrics.coverage(field, field, 0), 1)


@pytest.mark.parametrize("dim", ["sample", "number"])
def test_ensemble_crps_equals_the_sum_over_pairs(truth, dim):
    members = xr.concat([series(seed) for seed in range(2, 7)], dim).assign_coords({dim: range(5)})
    spread = abs(members - members.rename({dim: "other"})).mean([dim, "other"])
    expected = average(abs(members - truth).mean(dim) - spread / 2)
    xr.testing.assert_allclose(metrics.crps(members, truth), expected)
    xr.testing.assert_allclose(metrics.crps(members.chunk({dim: 2, "lat": 5}), truth).compute(), expected)


@pytest.mark.parametrize("seed", range(6))
def test_the_truths_layout_never_matters(field, truth, seed):
    rng = np.random.default_rng(seed)
    truth = truth.where(truth > 279)
    other = truth.roll(lon=rng.integers(36), roll_coords=True).isel(time=rng.permutation(3))
    other = other.isel(lat=slice(None, None, rng.choice([-1, 1]))).transpose(*rng.permutation(other.dims))
    other = other.assign_coords(lon=((other.lon + 180) % 360 - 180).astype("f4"))
    other = (other - 273.15).assign_attrs(units="degC")
    if seed % 2:
        other = other.rename(lat="latitude", lon="longitude", time="valid_time")
    before = other.copy(deep=True)
    xr.testing.assert_allclose(metrics.rmse(field, other), metrics.rmse(field, truth), rtol=1e-12)
    xr.testing.assert_identical(other, before)


def test_a_spread_is_scaled_but_not_shifted(field, truth):
    std = xr.full_like(field, 1.8).assign_attrs(units="degF")
    xr.testing.assert_allclose(metrics.crps(field, truth, std), metrics.crps(field, truth, 1))


def test_another_grid_is_interpolated(field):
    ramp = (field.lat + 0 * field.lon).rename("ramp")
    fine = ramp.interp(lat=np.linspace(-85, 85, 50), lon=np.linspace(0.1, 350.1, 36))
    np.testing.assert_allclose(metrics.mae(ramp, fine + 2), 2)
    with pytest.warns(UserWarning, match=r"covers 50\.0%"):
        np.testing.assert_allclose(metrics.bias(ramp, ramp.sel(lat=slice(0, 90)) + 2), -2)
    with pytest.raises(InputError, match="does not overlap"):
        metrics.rmse(ramp[:4], ramp[-4:])


def test_batches_are_paired_and_never_dropped(field, truth):
    xr.testing.assert_identical(metrics.rmse(field[1:], truth), metrics.rmse(field, truth)[1:])
    with pytest.raises(InputError, match=r"lacks 1 of the field's 3 .*2020-01-31"):
        metrics.rmse(field, truth[1:])
    with pytest.raises(InputError, match="no labels"):
        metrics.rmse(field, truth[1:].drop_vars("time"))
    with pytest.raises(InputError, match="repeats"):
        metrics.rmse(field, truth[[0, 1, 2, 2]])
    with pytest.raises(InputError, match="gregorian and the truth's noleap"):
        metrics.rmse(field, truth.convert_calendar("noleap"))
    ours, theirs = (f.rename(time="level").assign_coords(level=[0.1, 0.2, 0.3]) for f in (field, truth))
    coarse = theirs.assign_coords(level=theirs.level.astype("f4"))[::-1]
    xr.testing.assert_identical(metrics.rmse(ours, coarse), metrics.rmse(ours, theirs))


def test_one_field_is_scored_against_each_of_a_series(field):
    persistence = metrics.rmse(field[0], field)
    xr.testing.assert_allclose(persistence, np.sqrt(average((field - field[0].drop_vars("time")) ** 2)))
    assert metrics.rmse(field[0], field[1]) == persistence[1]


def test_a_forecast_meets_the_truth_at_its_valid_time():
    truth = series(0, times=4)
    steps = pd.to_timedelta([1, 2], "D")
    runs = [truth.shift(time=-days)[:2] + days for days in (1, 2)]
    forecast = xr.concat(runs, "step").assign_coords(step=steps)
    forecast = forecast.assign_coords(valid_time=forecast.time + forecast.step)
    np.testing.assert_allclose(metrics.bias(forecast, truth), [[1, 1], [2, 2]])
    np.testing.assert_allclose(metrics.bias(forecast, truth.chunk(time=1)), [[1, 1], [2, 2]])
    np.testing.assert_allclose(metrics.bias(forecast[1], truth), [2, 2])


def test_a_monthly_climatology_follows_the_dates(field, truth):
    normal = series(2, times=12).rename(time="month").assign_coords(month=range(1, 13))
    expected = [
        metrics.acc(field[i], truth[i], normal[m].drop_vars("month")) for i, m in enumerate([0, 1, 1])
    ]
    np.testing.assert_allclose(metrics.acc(field, truth, normal), expected)
    np.testing.assert_allclose(metrics.acc(field[2], truth[2], normal), expected[2])
    np.testing.assert_allclose(metrics.bias(field, normal), average(field - normal[[0, 1, 1]].values))
    with pytest.raises(InputError, match=r"climatology varies along \['season'\]"):
        metrics.acc(field, truth, normal.rename(month="season"))


def test_lazy_stays_lazy(field, truth):
    def refuse(*args, **kwargs):
        raise AssertionError("computed early")

    def scores(f, t):
        plain = [metrics.mean(f), metrics.rmse(f, t), metrics.acc(f, t, 280)]
        return [*plain, metrics.crps(f, t, t / 280), metrics.coverage(f, t, t / 280)]

    truth = truth.interp(lat=np.linspace(85, -85, 30))
    with dask.config.set(scheduler=refuse):
        lazy = scores(field.chunk(time=1, lat=7), truth.chunk(time=2, lon=9))
    for result, expected in zip(lazy, scores(field, truth), strict=True):
        assert result.chunks is not None
        xr.testing.assert_allclose(result.compute(), expected)


def test_sums_are_in_float64(field):
    large = xr.full_like(field, 3e20, "f4")
    np.testing.assert_allclose(metrics.rmse(large, -large), 6e20, rtol=1e-7)
    np.testing.assert_allclose(metrics.bias(xr.zeros_like(field, "u1"), xr.ones_like(field, "u1")), -1)
    np.testing.assert_allclose(metrics.mean(field.lat + 0 * field.lon > 30), 0.25)


def test_an_empty_slice_is_nan_and_infinity_shows(field, truth):
    field[0], field[1, 0, 0] = np.nan, np.inf
    np.testing.assert_array_equal(metrics.rmse(field, truth)[:2], [np.nan, np.inf])
    assert metrics.acc(truth, truth, truth).isnull().all()


def test_datasets_are_scored_by_variable(field, truth):
    ours = xr.Dataset({"t2m": field, "sp": field * 2, "extra": field, "note": ("time", list("abc"))})
    scores = metrics.rmse(ours, xr.Dataset({"sp": truth * 2, "t2m": truth}))
    assert list(scores) == ["t2m", "sp"]
    np.testing.assert_allclose(scores.sp, 2 * metrics.rmse(field, truth))
    assert list(metrics.rmse(ours, truth)) == ["t2m"]
    assert list(metrics.mean(ours)) == ["t2m", "sp", "extra"]
    np.testing.assert_array_equal(metrics.rmse(field, ours), 0)
    with pytest.raises(InputError, match="Rename"):
        metrics.rmse(ours, truth.rename("sst"))


def test_era5_versions_are_merged(field, truth):
    both = xr.concat([truth.where(truth > 280), truth], "expver").assign_coords(expver=[1, 5])
    xr.testing.assert_identical(metrics.rmse(field, both), metrics.rmse(field, truth))


def test_a_plane_is_weighted_in_its_own_units():
    coords = {"x": ("x", [0.0, 1, 3], {"units": "km"}), "y": ("y", [0.0, 2], {"units": "km"})}
    field = xr.DataArray([[1.0, 1], [0, 0], [0, 0]], coords, ("x", "y"))
    area = metrics.cell_area(field)
    assert (area.units, area.dims) == ("km2", field.dims)
    np.testing.assert_allclose(area, [[2, 2], [3, 3], [4, 4]])
    np.testing.assert_allclose(metrics.mean(field), 2 / 9)
    bare = field.drop_vars(["x", "y"])
    assert metrics.rmse(field, bare) == 0
    with pytest.raises(InputError, match="need coordinates"):
        metrics.rmse(bare, bare[:2])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda f: metrics.rmse(f, f.values), "truth is a ndarray"),
        (lambda f: metrics.rmse(f, f.assign_attrs(units="Pa")), "different things"),
        (lambda f: metrics.rmse(f, f.mean("lon")), "truth is not a gridded field"),
        (lambda f: metrics.mean(f.astype(str)), "real numbers"),
        (lambda f: metrics.crps(f, f), "needs std"),
        (lambda f: metrics.crps(f, f, -1), "never negative"),
        (lambda f: metrics.coverage(f, f, 1, 95), "level=95"),
    ],
)
def test_bad_input_is_named(field, call, message):
    with pytest.raises(InputError, match=message):
        call(field)


@pytest.mark.parametrize(
    ("name", "variable", "is_global"),
    [
        ("itu_p1510_t2m_monthly_clim_075.nc", None, True),
        ("ifs_t2m_fc48_valid20181120T12_reduced_gg.grib", None, True),
        ("era5_levels_members_3deg.grib", "t", True),
        ("cmip5_mpi_tas_gaussian_2005.nc", None, True),
        ("um_a1b_tair_namerica_360day.nc", None, False),
        ("cordex_eur11_tas_rotated_pole.nc", None, False),
        ("wrf_t2_lambert_tibet.nc", "T2", False),
        ("nemo_orca1_tos_tripolar_201501.nc", None, False),
        ("heaton_modis_training.nc", None, False),
    ],
)
def test_real_grids(data, tmp_path, name, variable, is_global):
    field = open_field(data / name, variable).astype(float)
    area = metrics.cell_area(field)
    if is_global:
        np.testing.assert_allclose(area.sum(), EARTH, rtol=1e-9)
    np.testing.assert_allclose(metrics.mean(field), field.weighted(area).mean(area.dims))
    backwards = field.isel({dim: slice(None, None, -1) for dim in field.dims}).T + 2
    score = metrics.rmse(field, backwards)
    np.testing.assert_allclose(score, 2)
    score.to_netcdf(tmp_path / "score.nc")
    area.to_netcdf(tmp_path / "area.nc")


def test_the_january_climatology_is_scored_as_scipy_interpolates_it(data):
    truth = open_field(data / "era5_t2m_global_025_20170101T12.nc")
    january = open_field(data / "itu_p1510_t2m_monthly_clim_075.nc").sel(month=1)
    expected = np.sqrt(average((january.interp(lat=truth.lat, lon=truth.lon) - truth) ** 2))
    np.testing.assert_allclose(metrics.rmse(truth, january), expected, rtol=1e-5)
