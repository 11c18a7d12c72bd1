import cftime
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from xdamp.errors import InputError, ObservationWarning
from xdamp.grids import find_grid
from xdamp.observations import collect, labels, match

pytestmark = pytest.mark.filterwarnings("error::xdamp.errors.ObservationWarning")

MAP = xr.DataArray(np.zeros((3, 3)), {"lat": [0.0, 1, 2], "lon": [0.0, 1, 2]})
TIMES = pd.date_range("2020-01-01", periods=3, freq="6h")
SERIES = MAP.expand_dims(time=TIMES)


def hours(*offsets):
    return TIMES[0] + pd.to_timedelta(list(offsets), "h")


def matched(field, window=None, joint_time=False, **columns):
    obs = pd.DataFrame(columns).assign(lat=1.0, lon=1.0, value=1.0)
    grid = find_grid(field)
    return match(collect(obs, field, grid, obs_error=1), field, grid, window=window, joint_time=joint_time)


def served(matches, *shape):
    return [list(matches.rows(index)) for index in np.ndindex(shape)]


def test_reports_go_to_the_nearest_time_within_half_a_step():
    matches = matched(SERIES, time=hours(13, -3, 3, 3.1, 15.1, -3.1, np.nan, 5))
    assert matches.dims == ("time",) and served(matches, 3) == [[1, 2], [3, 7], [0]]
    assert list(labels(matches.status)[4:7]) == ["outside window", "outside window", "missing time"]
    assert served(matched(SERIES, "1h", time=hours(1, 2, 11)), 3) == [[0], [], [2]]


def test_months_leave_no_holes_but_a_gap_in_the_series_is_one():
    months = pd.to_datetime(["2021-01-01", "2021-02-01", "2021-03-01", "2021-12-01", "2022-01-01"])
    days = pd.date_range("2021-01-01", "2021-03-14", freq="6h").append(pd.to_datetime(["2021-05-01"]))
    assert list(np.flatnonzero(matched(MAP.expand_dims(time=months), time=days).status)) == [len(days) - 1]


@pytest.mark.parametrize("seed", range(5))
def test_against_a_plain_search(seed):
    rng = np.random.default_rng(seed)
    valid, levels = rng.permutation(np.arange(0, 30, 6)), rng.permutation([300, 500, 850])
    field = MAP.expand_dims(level=levels, member=2, time=hours(*valid)).transpose("lat", "time", ..., "level")
    when, level = rng.uniform(-6, 30, 200), rng.choice([300, 500, 700, 850], 200)
    matches = matched(field, "2h", time=hours(*when), level=level)
    assert matches.dims == ("time", "level")
    expected = [list(np.flatnonzero((abs(when - t) <= 2) & (level == p))) for t in valid for p in levels]
    assert served(matches, 5, 3) == expected


def test_reports_without_the_coordinate_serve_every_slice():
    matches = matched(SERIES.expand_dims(number=[0, 1]), station=["a", "b"])
    assert matches.dims == () and served(matches) == [[0, 1]]


def test_time_zones():
    local = hours(0, 12).tz_localize("UTC").tz_convert("Asia/Tokyo")
    assert served(matched(SERIES, time=local), 3) == [[0], [], [1]]


def test_one_report_serves_every_forecast_valid_then():
    field = MAP.expand_dims(time=TIMES[:2], step=pd.to_timedelta([0, 6], "h"))
    assert served(matched(field, time=hours(0, 6, 12)), 2, 2) == [[0], [1], [1], [2]]
    assert served(matched(field.isel(time=1), time=hours(0, 6, 12)), 2) == [[1], [2]]


def test_a_single_time_uses_every_report_unless_there_is_a_window():
    field = SERIES.isel(time=1)
    assert served(matched(field, time=hours(0, 20))) == [[0, 1]]
    assert served(matched(field, "6h", time=hours(0, 20))) == [[0]]
    with pytest.warns(ObservationWarning, match="1 of 2 reports are far"):
        assert served(matched(field, time=hours(0, 400))) == [[0, 1]]
    with pytest.warns(ObservationWarning, match="no effect"):
        matched(MAP, "6h", time=hours(0))


def test_levels_match_by_value_under_other_names_and_units():
    field = MAP.expand_dims(isobaricInhPa=[850.0, 500.0])
    field.isobaricInhPa.attrs["units"] = "hPa"
    matches = matched(field, **{"level [Pa]": [50000, 85000, 70000, np.nan]})
    assert served(matches, 2) == [[1], [0]] and list(labels(matches.status)[2:]) == [
        "in profile",
        "no matching slice",
    ]
    assert served(matched(field.isel(isobaricInhPa=0), level=[500, 850])) == [[1]]
    assert served(matched(MAP.expand_dims(lev=np.float32([0.1, 0.7])), lev=[0.7, 0.1]), 2) == [[1], [0]]
    assert served(matched(MAP.expand_dims(model=["b", "a"]), model=["a", "c", "b"]), 2) == [[2], [0]]


def test_a_screen_height_is_not_a_stations_height():
    assert served(matched(MAP.expand_dims(height=[2.0]), height=[2, 350])) == [[0, 1]]


def test_reports_from_one_member_warn():
    with pytest.warns(ObservationWarning, match="other members get none"):
        assert served(matched(MAP.expand_dims(number=[0, 1]), number=[0, 0]), 2) == [[0, 1], []]


def days(calendar, start="2001-02-28"):
    return MAP.expand_dims(time=xr.date_range(start, periods=3, calendar=calendar, use_cftime=True))


def test_other_calendars():
    dates = [cftime.Datetime360Day(2001, 2, 30, 3), None, cftime.Datetime360Day(2001, 2, 29)]
    assert served(matched(days("360_day"), time=dates), 3) == [[], [2], [0]]
    assert served(matched(days("360_day"), time=["2001-02-30 03:00", "29/02/2001"]), 3) == [[], [1], [0]]
    assert served(matched(days("noleap", "2004-02-28"), time=["2004-03-01"]), 3) == [[], [0], []]
    leap = pd.to_datetime(["2004-02-29"])
    assert served(matched(days("standard", "2004-02-28"), time=leap), 3) == [[], [0], []]


def test_mixed_calendars_name_both():
    with pytest.raises(InputError, match=r"standard calendar.*360_day calendar"):
        matched(days("360_day"), time=hours(0))
    with pytest.warns(ObservationWarning, match=r"standard calendar.*noleap calendar"):
        assert served(matched(days("noleap").isel(time=0), time=["2004-02-29"])) == [[0]]


def test_times_that_are_plain_numbers():
    assert served(matched(MAP.expand_dims(time=[0, 1]), time=[1, 0]), 2) == [[1], [0]]
    with pytest.raises(InputError, match="holds no dates"):
        matched(SERIES, time=[0, 6])
    with pytest.raises(InputError, match="plain numbers"):
        matched(MAP.expand_dims(time=[0, 1]), time=hours(0))


def test_joint_time_gives_positions():
    matches = matched(SERIES, joint_time=True, time=hours(-2, 3, 10.5, 14, 16))
    assert (matches.dims, matches.time_dim, served(matches)) == ((), "time", [[0, 1, 2, 3]])
    np.testing.assert_allclose(matches.time_position[:4], [0, 0.5, 1.75, 2])
    assert matched(SERIES[::-1], joint_time=True, time=hours(3)).time_position[0] == 1.5
    with pytest.raises(InputError, match="out of order"):
        matched(SERIES[[0, 2, 1]], joint_time=True, time=hours(3))
    with pytest.raises(InputError, match="'time' column"):
        matched(SERIES, joint_time=True, station=[1])
