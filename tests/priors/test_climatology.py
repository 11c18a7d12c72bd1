import dask
import dask.array
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.spatial.distance import cdist
from scipy.special import k1

from xdamp.climatology.seasonal import climatology, climatology_prior
from xdamp.errors import ConvergenceWarning, InputError
from xdamp.grids.sphere import unit_vectors
from xdamp.io.fields import open_field

GRID = {"lat": [0.0, 1, 2], "lon": [0.0, 1, 2, 3]}


def noise(**dims):
    shape = [len(labels) for labels in dims.values()]
    values = np.random.default_rng(0).normal(280, 2, (*shape, 3, 4))
    return xr.DataArray(values, dims | GRID, [*dims, *GRID], "t", {"units": "K"})


def series(freq, calendar="standard", start="2000-01-01"):
    return noise(time=xr.date_range(start, "2005-01-01", freq=freq, calendar=calendar, inclusive="left"))


def on(field, *stamps, form="%m-%d %H"):
    return field[field.time.dt.strftime(form).isin(stamps).values]


@pytest.mark.parametrize("calendar", ["standard", "noleap", "360_day", "all_leap", "julian"])
def test_date_and_hour_in_any_calendar(calendar):
    field = series("6h", calendar)
    result = climatology(field, "2020-03-05T06", years=(2001, 2003))
    xr.testing.assert_allclose(result, on(field, "03-05 06")[1:4].mean("time"))
    assert set(result.coords) == {"lat", "lon"} and result.attrs == {"units": "K"} and result.name == "t"


def test_a_window_keeps_the_hour_crosses_the_year_end_and_stays_in_the_years():
    field = series("6h")
    expected = on(field.sel(time=slice("2001", "2003")), "12-30 18", "12-31 18", "01-01 18").mean("time")
    for window in (1, "1 day", pd.Timedelta("1D")):
        xr.testing.assert_allclose(
            climatology(field, "2020-12-31T19", years=(2001, 2003), window=window), expected
        )
    xr.testing.assert_allclose(climatology(field, "2020-12-31T23"), on(field, "01-01 00").mean("time"))


@pytest.mark.parametrize("calendar", ["standard", "noleap", "360_day"])
@pytest.mark.parametrize("day", ["02-29", "02-30", "05-31"])
def test_a_day_that_the_month_lacks_becomes_its_last(calendar, day):
    field = series("D", calendar)
    dates = field.time.dt
    last = np.minimum(dates.days_in_month, int(day[3:]))
    expected = field[(dates.month == int(day[:2])) & (dates.day == last)]
    assert len(expected) == 5
    xr.testing.assert_allclose(climatology(field, f"2020-{day}T18"), expected.mean("time"))


@pytest.mark.parametrize("freq", ["MS", "ME"])
def test_monthly_series_go_by_the_month_whatever_the_stamp(freq):
    field = series(freq)
    for day in ("01", "31"):
        xr.testing.assert_allclose(
            climatology(field, f"2020-01-{day}"), on(field, "01", form="%m").mean("time")
        )
    wide = on(field, "12", "01", "02", form="%m").mean("time")
    xr.testing.assert_allclose(climatology(field, "2020-01", window=30), wide)


def test_means_stamped_at_the_end_of_their_bounds():
    field = series("MS")
    ends = field.indexes["time"].shift(1, "MS")
    ds = field.to_dataset().assign_coords(time=("time", ends, {"bounds": "time_bnds"}))
    ds["time_bnds"] = ("time", "nv"), np.stack([field.time, ends], axis=1)
    ds["height"] = field[0].drop_vars("time")
    result = climatology(ds, "2020-01-15")
    xr.testing.assert_allclose(result.t, field[::12].mean("time"))
    assert set(result.variables) == {"t", "height", "lat", "lon"}


@pytest.mark.filterwarnings("error")
def test_one_snapshot_a_year_in_any_order_with_repeats():
    field = noise(time=pd.to_datetime([f"{year}-01-01T06" for year in range(2000, 2020)]))
    xr.testing.assert_allclose(
        climatology(field[[*range(19, -1, -1), 3]], "2020-01-01T06"), field.mean("time")
    )
    with pytest.warns(UserWarning, match="stamped 01-01 06:00 are used for 07-01"):
        climatology(field, "2020-07-01T06")
    with pytest.warns(UserWarning, match="10 of the 30 years"):
        climatology(field, "2020-01-01T06", years=(1990, 2019))
    xr.testing.assert_allclose(
        climatology(field, "2020-01-01T06", years={2000, 2019}), field[::19].mean("time")
    )


def test_several_times():
    field, times = series("MS"), pd.to_datetime(["2020-01-01", "2020-07-01"])
    result = climatology(field, times)
    np.testing.assert_allclose(result, field.groupby("time.month").mean().sel(month=[1, 7]))
    assert result.indexes["time"].equals(times)


def test_ready_made_climatologies():
    monthly, hourly = noise(month=range(1, 13)), noise(hour=[0, 6, 12, 18], dayofyear=range(1, 367))
    for field in (monthly, monthly.drop_vars("month")):
        xr.testing.assert_allclose(climatology(field, "2021-03-31"), monthly.sel(month=3, drop=True))
    for time, day in (("2020-03-01T06", 61), ("2021-03-01T07", 60)):
        xr.testing.assert_allclose(climatology(hourly, time), hourly.sel(hour=6, dayofyear=day, drop=True))
    expected = hourly.sel(hour=0, dayofyear=[366, 1, 2], drop=True).mean("dayofyear")
    xr.testing.assert_allclose(climatology(hourly, "2021-01-01", window=1), expected)
    xr.testing.assert_allclose(
        climatology(hourly[:, :365], "2020-12-31"), hourly.isel(hour=0, dayofyear=364, drop=True)
    )


def test_a_ready_made_prior_needs_a_declared_spread():
    mean = noise(month=range(1, 13))
    with pytest.raises(InputError, match=r"no spread.*t_std.*Matern"):
        climatology_prior(mean, "2020-03-01")
    ds = xr.Dataset({"t": mean, "t_std": (mean / 100).assign_attrs(units="degC")})
    with pytest.raises(InputError, match="lengthscale="):
        climatology_prior(ds, "2020-03-01")
    np.testing.assert_allclose(climatology_prior(ds, "2020-03-01", lengthscale=500).sigma, mean[2] / 100)


@pytest.mark.parametrize(
    ("field", "time", "options", "message"),
    [
        (series("MS"), "03/04/2020", {}, "year first"),
        (series("MS"), 2020, {}, "not a date"),
        (series("MS"), "2020-01-01", {"years": (1980, 1990)}, "runs from 2000"),
        (series("MS"), "2020-01-01", {"years": (2004, 2000)}, "first, last"),
        (series("MS"), "2020-01-01", {"window": -1}, "window"),
        (series("D")[:40], "2020-07-01", {}, "no value for 07-01"),
        (series("MS")[0], "2020-01-01", {}, "none holds dates"),
        (noise(month=[1, 2]), "2020-07-01", {}, "no month"),
        (noise(month=[1, 2]), "2020-01-01", {"years": 2000}, "already averaged"),
    ],
)
def test_bad_input(field, time, options, message):
    with pytest.raises(InputError, match=message):
        climatology(field, time, **options)


@pytest.mark.filterwarnings("ignore::xdamp.errors.ConvergenceWarning")
def test_only_the_needed_times_are_read_and_only_once():
    field, read = series("D"), []

    def block(block_id):
        read.append(block_id[0])
        return field.values[block_id[0]][None]

    chunks = ((1,) * len(field), 3, 4)
    lazy = field.copy(data=dask.array.map_blocks(block, chunks=chunks, meta=np.empty((0, 0, 0))))
    mean, prior = climatology(lazy, "2020-01-01"), climatology_prior(lazy, "2020-01-01", lengthscale=300)
    assert not read
    climatology_prior(lazy, "2020-01-01")
    assert sorted(read) == [0, 366, 731, 1096, 1461]
    xr.testing.assert_allclose(mean, on(field, "01-01 00").mean("time"))
    xr.testing.assert_allclose(prior.sigma, on(field, "01-01 00").std("time", ddof=1))


def test_sigma_is_positive_wherever_the_mean_is_valid():
    field = series("MS").astype("f4").assign_coords(reftime=np.datetime64("1999-01-01"))
    field[:, 0, 0], field[:, 0, 1], field[1:, 0, 2] = np.nan, 271.35, np.nan
    prior = climatology_prior(field, "2020-01-01", lengthscale="300 km")
    np.testing.assert_array_equal(prior.sigma > 0, prior.mean.notnull())
    np.testing.assert_allclose(prior.sigma[1:], field[::12, 1:].std("time", ddof=1), rtol=1e-4)
    assert prior.sigma.dtype == prior.mean.dtype == "f4" and set(prior.mean.coords) == {"lat", "lon"}
    with pytest.raises(InputError, match="no spread"):
        climatology_prior(field * 0, "2020-01-01")


def test_the_seasonal_cycle_in_a_window_is_not_spread():
    field = series("D")
    ds = xr.Dataset({"flat": field, "seasonal": field + field.time.dt.day * 3.0})
    priors = climatology_prior(ds, "2020-04-15", window=10, lengthscale=300)
    np.testing.assert_allclose(priors["seasonal"].sigma, priors["flat"].sigma)
    assert priors["flat"].sigma.mean() == pytest.approx(2, rel=0.1)


def draws(coords, distance, length, count):
    """A yearly series from the dense covariance, with a sigma that varies tenfold."""
    scaled = np.maximum(np.sqrt(2) * distance / length, 1e-9)
    random = np.random.default_rng(1)
    values = np.linalg.cholesky(scaled * k1(scaled) + 1e-9 * np.eye(len(scaled))) @ random.normal(
        size=(len(scaled), count)
    )
    values = (values.T * np.linspace(0.5, 5, len(scaled))).reshape(count, *map(len, coords.values()))
    return xr.DataArray(values, {"time": pd.date_range("1950", periods=count, freq="YS")} | coords)


@pytest.mark.parametrize(
    ("length", "count", "tolerance"), [(800, 40, 0.06), (2500, 40, 0.1), (1200, 4, 0.15)]
)
def test_the_lengthscale_is_recovered_on_the_sphere(length, count, tolerance):
    lat, lon = np.arange(-87.0, 90, 6), np.arange(0.0, 360, 6)
    points = unit_vectors(lat[:, None], lon).reshape(3, -1).T
    field = draws(
        {"lat": lat, "lon": lon},
        2 * 6371 * np.arcsin(np.minimum(cdist(points, points) / 2, 1)),
        length,
        count,
    )
    found = climatology_prior(field, "2020-01-01").lengthscale
    assert float(found.removesuffix(" km")) == pytest.approx(length, rel=tolerance)
    assert (
        climatology_prior(field.T.sortby("lat", ascending=False).chunk(), "2020-01-01").lengthscale == found
    )


def test_the_lengthscale_is_recovered_on_a_plane_with_holes():
    y, x = np.arange(30) * 2.0, np.arange(40) * 1.5
    points = np.stack(np.meshgrid(y, x, indexing="ij"), -1).reshape(-1, 2)
    field = draws({"y": y, "x": x}, cdist(points, points), 6, 50)
    assert climatology_prior(field.where(field.x > 15), "2020-01-01").lengthscale == pytest.approx(6, rel=0.1)
    with pytest.warns(ConvergenceWarning, match="only a bound"):
        climatology_prior(field.copy(data=np.random.default_rng(0).normal(size=field.shape)), "2020-01-01")


@pytest.mark.parametrize(
    ("file", "time", "years"),
    [
        ("ersstv5_sst_global_2deg_monthly_2010-2020.nc", "2019-07-15", (2010, 2018)),
        ("era5_t2m_vietnam_monthly_2005-2024_newcds.nc", "2024-02-29", (2005, 2023)),
        ("um_a1b_tair_namerica_360day.nc", "2000-06-30", (1970, 1999)),
    ],
)
def test_real_series(data, file, time, years):
    field = open_field(data / file)
    dim, prior = field.dims[0], climatology_prior(field, time, years=years)
    chosen = field.sel({dim: slice(*map(str, years))})
    chosen = chosen[chosen[dim].dt.month.values == int(time[5:7])]
    np.testing.assert_allclose(prior.mean, chosen.astype(float).mean(dim), atol=1e-4)
    np.testing.assert_array_equal(prior.sigma > 0, prior.mean.notnull())
    assert 500 < float(prior.lengthscale.removesuffix(" km")) < 3000


def test_a_real_ready_made_climatology(data):
    field = open_field(data / "itu_p1510_t2m_monthly_clim_075.nc")
    np.testing.assert_array_equal(climatology(field, "2017-07-01T12"), field[6])
