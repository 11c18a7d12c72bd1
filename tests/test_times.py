import datetime

import cftime
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from xdamp.errors import InputError
from xdamp.io.fields import open_field
from xdamp.times import as_timedelta, holds_dates, valid_time

START = np.datetime64("2020-01-01T00", "ns")
STEPS = np.array([0, 6], "m8[h]").astype("m8[ns]")


def test_no_dates_give_none():
    assert valid_time(xr.DataArray([1.0], {"time": [0.0]})) is None
    assert not holds_dates(np.array(["2020"], object))


@pytest.mark.parametrize("step", [("step", STEPS), ("step", [0, 6], {"units": "hours"})])
@pytest.mark.parametrize("start", ["time", "forecast_reference_time"])
def test_a_forecast_is_valid_at_its_start_plus_its_step(start, step):
    field = xr.DataArray([1.0, 2.0], {"step": step, start: START}, "step")
    np.testing.assert_array_equal(valid_time(field), START + STEPS)


def test_a_valid_time_beside_a_start_is_not_shifted_again():
    coords = {"time": START + STEPS, "forecast_period": ("time", STEPS), "forecast_reference_time": START}
    np.testing.assert_array_equal(valid_time(xr.DataArray([1.0, 2.0], coords, "time")), START + STEPS)


def test_steps_are_added_in_the_fields_calendar():
    coords = {"step": 4 * STEPS, "time": cftime.Datetime360Day(2001, 2, 29)}
    assert valid_time(xr.DataArray([1.0, 2.0], coords, "step")).values[1] == cftime.Datetime360Day(
        2001, 2, 30
    )


@pytest.mark.parametrize(
    ("file", "first"),
    [
        ("ifs_t2m_fc48_valid20181120T12_reduced_gg.grib", "2018-11-20T12"),
        ("era5_t2m_global_025_20170101T12.nc", "2017-01-01T12"),
        ("nemo_orca1_tos_tripolar_201501.nc", "2015-01-16"),
    ],
)
def test_real_files(data, file, first):
    assert str(valid_time(open_field(data / file)).values.ravel()[0]).startswith(first)


@pytest.mark.parametrize(
    "given", ["24h", "24H", "1d", "1 day", "24 hrs", "P1D", datetime.timedelta(1), np.timedelta64(1, "D")]
)
def test_durations(given):
    assert as_timedelta(given, "window") == pd.Timedelta(hours=24)


@pytest.mark.parametrize("given", [3, "3", "1M", "-1h", "soon", None, np.timedelta64("NaT")])
def test_what_is_not_a_duration_is_refused_by_name(given):
    with pytest.raises(InputError, match="window="):
        as_timedelta(given, "window")
