import numpy as np
import pandas as pd
import pytest
import xarray as xr

from xdamp.errors import InputError, ObservationWarning
from xdamp.grids import find_grid
from xdamp.observations.collect import collect
from xdamp.observations.matching import match
from xdamp.satellites.observe import observe
from xdamp.satellites.tracks import satellite_tracks

TIMES = pd.date_range("2020-01-01", periods=3, freq="6h")
SERIES = xr.DataArray(
    np.random.default_rng(0).normal(280, 5, (3, 2, 19, 36)),
    {"time": TIMES, "level": [500, 850], "lat": np.linspace(90, -90, 19), "lon": np.arange(0.0, 360, 10)},
    name="t",
    attrs={"units": "K"},
)
FIELD = SERIES.isel(time=1, level=0)
POINTS = pd.DataFrame({"lat": [12.3, -45.0, 61.7], "lon": [100.1, -33.3, 7.0], "station": list("abc")})


def interpolated(field):
    return field.interp(lat=("obs", POINTS.lat.values), lon=("obs", POINTS.lon.values % 360))


@pytest.mark.parametrize(
    "where",
    [
        POINTS,
        POINTS.to_xarray(),
        POINTS.rename(columns={"lat": "Latitude"}),
        POINTS.set_index(["lat", "lon"]),
    ],
)
def test_points_are_interpolated(where):
    before = where.copy(deep=True)
    obs = observe(FIELD, where)
    np.testing.assert_allclose(obs, interpolated(FIELD))
    assert (obs.name, obs.dims, obs.attrs) == ("t", ("obs",), {"units": "K"})
    assert list(obs.station) == list("abc") and not {"time", "error"} & set(obs.coords)
    assert where.equals(before)


def test_earlier_reports_lend_only_their_places():
    obs = observe(FIELD, observe(FIELD + 9, POINTS, noise=1))
    np.testing.assert_allclose(obs, interpolated(FIELD))
    assert "error" not in obs.coords


def test_noise_is_seeded_and_becomes_the_error():
    everywhere = np.ones(FIELD.shape, bool)
    obs = observe(FIELD, everywhere, noise=0.5, seed=1)
    assert (obs - FIELD.values.ravel()).std() == pytest.approx(0.5, rel=0.1)
    assert (obs.error == 0.5).all()
    xr.testing.assert_identical(obs, observe(FIELD, everywhere, noise=0.5, seed=1))
    assert list(observe(FIELD, POINTS.assign(sd=[1, 2, 3]), noise="sd").error) == [1, 2, 3]


def test_points_off_the_grid_or_over_nan_are_left_out():
    sea = FIELD.where(FIELD.lon > 20).sel(lat=slice(40, -40))
    obs = observe(sea, pd.DataFrame({"lat": [0, 0, 80, np.nan, -999], "lon": [22, 28, 50, 50, 50]}))
    assert list(obs.lon) == [28] and obs.item() == pytest.approx(FIELD.sel(lat=0, lon=30))
    with pytest.warns(ObservationWarning, match="Nothing"):
        assert observe(sea, POINTS[2:]).size == 0


@pytest.mark.parametrize("prepare", [lambda f: f, lambda f: f.chunk(time=1, lon=9), lambda f: f[::-1]])
def test_times_and_levels_pick_slices(prepare):
    where = POINTS.assign(time=["2020-01-01T02:59Z", "2020-01-01T12:00+01:00", "2020-01-01T03:01Z"])
    obs, every = observe(prepare(SERIES), where), interpolated(SERIES).values
    assert obs.dims == ("level", "obs") and list(obs.time.values) == list(TIMES[[0, 2, 1]])
    np.testing.assert_allclose(obs.T, every[[0, 2, 1], :, [0, 1, 2]])
    obs = observe(prepare(SERIES), where.assign(level=[850, 500, 850]))
    np.testing.assert_allclose(obs, every[[0, 2, 1], [1, 0, 1], [0, 1, 2]])
    assert observe(prepare(SERIES), POINTS).dims == ("time", "level", "obs")


def test_forecast_steps_and_model_calendars():
    where, expected = (
        POINTS.assign(time=TIMES[[2, 0, 1]]),
        interpolated(SERIES)[:, 0].values[[2, 0, 1], [0, 1, 2]],
    )
    forecast = SERIES[:, 0].rename(time="step").assign_coords(step=TIMES - TIMES[0], time=TIMES[0])
    for field in (forecast, SERIES[:, 0].convert_calendar("360_day", align_on="date")):
        obs = observe(field, where)
        np.testing.assert_allclose(obs, expected)
        assert list(obs.time.dt.hour) == [12, 0, 6]
    with pytest.warns(ObservationWarning, match="outside the field's period"):
        observe(SERIES, POINTS.assign(time=pd.Timestamp("2021")))


def test_masks_in_any_layout():
    mask = FIELD > 285
    for where in (mask, mask.values, mask.T.sortby("lat"), mask.drop_vars(["lat", "lon"]), mask.chunk()):
        np.testing.assert_array_equal(observe(FIELD, where), FIELD.values[mask.values])
    coarse = mask[::2, ::2]
    np.testing.assert_allclose(observe(FIELD, coarse), FIELD[::2, ::2].values[coarse.values])
    for where in (SERIES > 285, SERIES.values > 285):
        obs = observe(SERIES, where)
        np.testing.assert_array_equal(obs, SERIES.values[SERIES.values > 285])
        np.testing.assert_array_equal(obs, SERIES.sel({dim: obs[dim] for dim in SERIES.dims}))


def test_a_plane_keeps_its_type():
    field = xr.DataArray(np.arange(12, dtype="f4").reshape(3, 4), dims=("y", "x"))
    obs = observe(field, pd.DataFrame({"x": [1.5], "y": [0.5]}), noise=1e-6)
    assert obs.dtype == "f4" and obs.item() == pytest.approx(3.5, abs=1e-4) and obs.x.item() == 1.5
    assert list(observe(field, field > 9).x) == [2, 3]


def test_datasets():
    ds = xr.Dataset({"t": FIELD, "sst": FIELD.where(FIELD.lat > 0), "note": 1})
    obs = observe(ds, POINTS, noise={"t": 0.1, "sst": 2}, seed=0)
    assert list(obs) == ["t", "sst"] and list(obs.sst.isnull()) == [False, True, False]
    for name, error in (("t", 0.1), ("sst", 2)):
        np.testing.assert_array_equal(collect(obs, ds[name], find_grid(ds), sole=False).error, error)
    assert (observe(ds, POINTS, noise=1).error == 1).all()


@pytest.mark.parametrize(
    ("where", "options", "message"),
    [
        (FIELD, {}, "boolean"),
        (np.ones((36, 19), bool), {}, "shape"),
        (POINTS[["lat"]], {}, "'lat' and 'lon'"),
        ([1, 2], {}, "DataFrame"),
        (POINTS, {"noise": -1}, "noise"),
        (POINTS, {"noise": [1, 2]}, "3 points"),
        (POINTS, {"seed": "x"}, "seed"),
    ],
)
def test_bad_input(where, options, message):
    with pytest.raises(InputError, match=message):
        observe(FIELD, where, **options)


@pytest.mark.parametrize("field", [FIELD, SERIES[:, 0], SERIES], ids=["map", "series", "levels"])
@pytest.mark.filterwarnings("error")
def test_assimilate_takes_every_report_to_its_own_slice(field):
    obs, grid = (
        observe(field, satellite_tracks("2020-01-01T01", "9h", step="1h"), noise=1e-9),
        find_grid(field),
    )
    reports = collect(obs, field, grid)
    matches = match(reports, field, grid)
    assert len(reports) == obs.size and not matches.status.any() and (reports.error == 1e-9).all()
    for index in np.ndindex(field.shape[:-2]):
        mine = reports.take(matches.rows(index))
        assert len(mine)
        np.testing.assert_allclose(grid.locate(mine.y, mine.x).sample(field.values[index]), mine.value)


def test_track_times_are_not_report_times():
    obs = observe(FIELD, satellite_tracks("2022-04-16", "1h", step="1h"), noise=1)
    assert "time" not in obs.coords and obs.track_time[0] == np.datetime64("2022-04-16")


def test_collect_ignores_track_times():
    obs = observe(FIELD, satellite_tracks("2022-04-16", "1h", step="1h"), noise=1)
    assert collect(obs, FIELD, find_grid(FIELD)).time is None
