import dask.array
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from xdamp.errors import InputError, ObservationWarning
from xdamp.grids import find_grid
from xdamp.io.fields import open_field
from xdamp.observations import Status, collect, labels, load, observed_names, warn_dropped

pytestmark = pytest.mark.filterwarnings("error::xdamp.errors.ObservationWarning")

FIELD = xr.DataArray(
    280 + np.arange(20.0).reshape(4, 5),
    {"lat": [30.0, 20, 10, 0], "lon": [0.0, 10, 20, 30, 40]},
    name="t2m",
    attrs={"units": "K"},
)


def table(**columns):
    return pd.DataFrame({"lat": [5.0, 15, 25], "lon": [1.0, 2, 3], **columns}, index=[7, 8, 9])


def gather(obs, field=FIELD, **options):
    return collect(obs, field, find_grid(field), **{"obs_error": 1.0} | options)


def points():
    return table(t2m=[281.0, np.nan, 283]).rename_axis("station").to_xarray().set_coords(["lat", "lon"])


@pytest.mark.parametrize(
    "obs",
    [
        table(value=[281, None, 283]),
        table(T2M=["281", "n/a", " 283 "]).rename(columns={"lat": "Latitude", "lon": "LONG"}),
        table(tas=pd.array([281, None, 283], "Int64")).set_index(["lat", "lon"]),
        table(t2m=[281, None, 283]).to_dict("list"),
        points(),
        points().t2m.rename("anything").rename(lat="latitude", lon="longitude"),
        points().fillna(-1).assign(t2m=lambda ds: ds.t2m.assign_attrs(_FillValue=-1.0)),
    ],
)
def test_every_form_gives_the_same_reports(obs):
    reports = gather(obs)
    np.testing.assert_array_equal([reports.y, reports.x], [[5, 15, 25], [1, 2, 3]])
    np.testing.assert_array_equal(reports.value, [281, np.nan, 283])
    assert list(labels(reports.status)) == ["used", "missing value", "used"]


def test_unusable_reports_are_marked_and_counted_once():
    values = [0, np.inf, -999, -9999, np.float32(1e20), 9.96921e36, 1, 1, 1, -1000]
    lat, lon = [0, 0, 0, 0, 0, 0, np.nan, 91, 0, 0], [0] * 8 + [-999, 0]
    status = gather(pd.DataFrame({"lat": lat, "lon": lon, "value": values})).status
    assert list(labels(status)) == [
        "used",
        "missing value",
        *["fill value"] * 4,
        *["bad position"] * 3,
        "used",
    ]
    with pytest.warns(
        ObservationWarning, match="8 of 10 .*1 missing value, 4 fill value, 3 bad position"
    ) as caught:
        warn_dropped(status)
    assert len(caught) == 1


@pytest.mark.parametrize("status", [[], [Status.OFF_GRID]])
def test_nothing_usable_says_that_the_background_is_returned(status):
    with pytest.warns(ObservationWarning, match="background is returned"):
        warn_dropped(np.array(status, np.uint8))


def test_thinning_alone_is_no_cause_for_a_warning(recwarn):
    warn_dropped(np.array([0, Status.THINNED], np.uint8))
    assert not recwarn


def test_declared_units_are_converted_and_errors_get_no_offset():
    by_attrs = table(value=[32.0, 212, -999], error=9.0)
    by_attrs.attrs["units"] = "degF"
    by_header = by_attrs.rename(columns={"value": "t2m (°F)"})
    by_header.attrs = {}
    array = by_attrs.to_xarray().set_coords(["lat", "lon", "error"]).value.assign_attrs(units="degF")
    for obs in (by_attrs, by_header, array):
        before = obs.copy(deep=True)
        reports = gather(obs, obs_error=None)
        np.testing.assert_allclose([reports.value[:2], reports.error[:2]], [[273.15, 373.15], [5, 5]])
        assert reports.status[2] == Status.FILL_VALUE and obs.equals(before)
    assert gather(by_attrs, obs_error=2).error[0] == 2
    assert gather(by_attrs, convert_units=False).value[0] == 32


def test_units_that_do_not_fit():
    with pytest.raises(InputError, match=r"'hPa'.*'K'"):
        gather(table(**{"t2m [hPa]": 1.0}))
    with pytest.warns(ObservationWarning, match="cannot be compared"):
        gather(table(**{"t2m [warmth]": 1.0}))


def test_an_error_in_percent_is_relative():
    obs = table(**{"t2m [K]": [100.0, 200, 300], "error [%]": 2.0})
    np.testing.assert_allclose(gather(obs, obs_error=None).error, [2, 4, 6])


@pytest.mark.parametrize(
    "given", ["spread", [1, 2, 3], pd.Series([3.0, 1, 2], [9, 7, 8]), xr.DataArray([1.0, 2, 3])]
)
def test_an_error_for_each_report(given):
    reports = gather(table(value=1.0, spread=[1, 2, 3], error=9.0), obs_error=given)
    np.testing.assert_array_equal(reports.error, [1, 2, 3])
    assert list(reports.take([2, 0]).table.index) == [9, 7]


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (0, "obs_error is 0"),
        (-1, "obs_error is -1"),
        (np.nan, "obs_error is nan"),
        (True, "must be a number"),
        ([1, 0, np.nan], "rows 8, 9"),
        ([1, 2], "3 reports"),
        ("sd", "names no column"),
        (pd.Series([1.0, 2, 3]), "index"),
        (None, "Pass obs_error="),
    ],
)
def test_bad_errors(given, message):
    with pytest.raises(InputError, match=message):
        gather(table(value=1.0), obs_error=given)


def test_errors_matter_only_where_they_are_used():
    assert gather(table(value=[1, np.nan, 1], error=[1, np.nan, 2]), obs_error=None).error[2] == 2
    assert gather(table(value=1.0), obs_error=None, need_error=False).error is None


def test_a_gapped_grid_gives_its_filled_cells_in_any_layout():
    obs = FIELD.where(FIELD % 7 == 0)
    for layout in (
        obs,
        obs.T,
        obs.sortby("lat"),
        obs.to_dataset(),
        obs.drop_vars(["lat", "lon"]),
        obs.chunk(2),
    ):
        reports = gather(layout)
        assert sorted(zip(reports.value, reports.y, reports.x, strict=True)) == [
            (280, 30, 0),
            (287, 20, 20),
            (294, 10, 40),
        ]
    reports = gather(obs, obs_error=(FIELD / 100).T.sortby("lat"))
    np.testing.assert_allclose(reports.error, reports.value / 100)


@pytest.mark.parametrize(
    "file",
    [
        "cordex_eur11_tas_rotated_pole.nc",
        "wrf_t2_lambert_tibet.nc",
        "nemo_orca1_tos_tripolar_201501.nc",
        "ifs_t2m_fc48_valid20181120T12_reduced_gg.grib",
    ],
)
def test_a_gapped_copy_of_a_real_field_lies_on_its_own_cells(data, file):
    field = open_field(data / file, "T2" if "wrf" in file else None)
    grid = find_grid(field)
    field = field.isel({dim: 0 for dim in field.dims if dim not in grid.dims})
    obs = field.where(np.random.default_rng(0).random(field.shape) < 0.002)
    reports = gather(obs, field)
    assert len(reports) == obs.count()
    sampled = grid.locate(reports.y, reports.x, "nearest").sample(field.transpose(*grid.dims).values)
    np.testing.assert_allclose(sampled, reports.value)


def test_native_positions_on_a_rotated_grid(data):
    field = open_field(data / "cordex_eur11_tas_rotated_pole.nc")
    reports = gather(pd.DataFrame({"rlat": [0.0], "rlon": [0.0], "tas": [280.0]}), field)
    np.testing.assert_allclose([reports.y[0], reports.x[0]], [50.75, 18], atol=1e-6)


def test_positions_on_a_plane_take_its_units():
    plane = xr.DataArray(np.zeros((3, 3)), {d: (d, [0.0, 1, 2], {"units": "km"}) for d in "yx"}, ("y", "x"))
    reports = gather(pd.DataFrame({"x [m]": [1500.0], "y": [0.5], "height_anomaly": [1.0]}), plane)
    assert (reports.y[0], reports.x[0], reports.value[0]) == (0.5, 1.5, 1)
    with pytest.raises(InputError, match="plane"):
        gather(table(value=1.0), plane)


def test_stations_through_time():
    obs = points().t2m + xr.DataArray([0, 10], {"time": pd.date_range("2020", periods=2)})
    reports = gather(obs.transpose("time", "station"), obs_error=[1, 2, 3])
    np.testing.assert_array_equal(reports.value, [281, np.nan, 283, 291, np.nan, 293])
    np.testing.assert_array_equal(reports.error, [1, 2, 3] * 2)
    assert list(pd.DatetimeIndex(reports.time).day) == [1, 1, 1, 2, 2, 2]


def test_levels_that_the_field_lacks_are_not_pooled():
    with pytest.raises(InputError, match="vary along 'level'"):
        gather(points().expand_dims(level=[500, 850]))


def test_the_field_is_never_computed():
    def refuse(*args, **kwargs):
        raise AssertionError("computed")

    with dask.config.set(scheduler=refuse):
        assert len(gather(table(value=1.0), FIELD.chunk())) == 3


def test_which_variables_are_observed():
    assert observed_names(table(MSL=1.0, tas=2.0), ["t2m", "u10", "msl"]) == ["t2m", "msl"]
    assert observed_names(table(t=1.0), ["T", "t"]) == ["t"]
    assert observed_names(table(value=1.0), ["t2m"]) == ["t2m"]
    with pytest.raises(InputError, match="any of 't2m', 'msl'"):
        observed_names(table(value=1.0), ["t2m", "msl"])
    with pytest.raises(InputError, match="none is named like"):
        observed_names(table(rain=1.0), ["t2m", "msl"])
    with pytest.raises(InputError, match="named 't2m'"):
        gather(table(value=1.0), sole=False)
    assert gather(table(t2m=1.0, t2m_error=2.0, error=3.0), obs_error=None, sole=False).error[0] == 2


@pytest.mark.parametrize(
    ("obs", "message"),
    [
        (table(msl=1.0), "'msl'"),
        (table(value=["1", "warm", "3"]), "'warm'.*row 8"),
        (table(value=1.0).drop(columns="lon"), "positions"),
        ([1, 2], "obs is a list"),
        ("absent.csv", "no file"),
    ],
)
def test_bad_observations(obs, message):
    with pytest.raises(InputError, match=message):
        gather(obs)


def test_too_many_reports_are_refused_before_they_are_read():
    huge = dask.array.zeros(10**9, chunks=10**8)
    with pytest.raises(InputError, match="limit"):
        gather(xr.DataArray(huge, {"lat": ("obs", huge), "lon": ("obs", huge)}, "obs", "t2m"))


def test_a_loaded_file_is_not_read_again(tmp_path):
    table(t2m=[1.0, 2, 3]).to_csv(path := tmp_path / "a.csv")
    obs = load(path)
    path.unlink()
    assert load(obs) is obs and list(gather(obs).value) == [1, 2, 3]
