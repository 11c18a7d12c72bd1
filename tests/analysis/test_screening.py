"""Screening beside the prior's other features."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xdamp
from tests.lattice import blank, scattered


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("is_sum", [False, True])
def test_an_ordinary_report_in_a_small_lake_is_kept(is_sum):
    field = blank("plane")
    field = field.where((field.x < 6) | ((abs(field.x - 9) < 2) & (abs(field.y - 5) < 2)))
    prior = xdamp.Matern(6, 1.0, barrier=True)
    prior = xdamp.Matern(6, 0.8, barrier=True) + xdamp.Matern(2, 0.6) if is_sum else prior
    obs = pd.DataFrame({"y": [5.0, 5, 4, 6, 5], "x": [9.0, 5, 5, 5, 4], "value": [2.0, -2, -2, -2, -2]})
    found = field.damp.posterior(obs, prior, obs_error=0.1, qc=True, method="exact")
    assert found.observations.analysis[0] == pytest.approx(2 / 1.01)


@pytest.mark.parametrize("dim", ["run", "time"])
@pytest.mark.parametrize("is_lazy", [False, True])
def test_a_slice_that_is_all_nan_and_has_reports_is_warned_of(is_lazy, dim):
    field = blank("plane", [0, 6, 12]) if dim == "time" else blank("plane", run=[1, 2, 3])
    obs = scattered(field, 30).drop(columns="run", errors="ignore").assign(f=1.0)
    field[1] = np.nan
    prior = xdamp.Matern(3, 1.0, timescale="6h" if dim == "time" else None)
    with pytest.warns(xdamp.ObservationWarning) as said:
        (field.chunk() if is_lazy else field).damp.assimilate(
            obs, prior, obs_error=0.5, method="3dvar"
        ).compute()
    assert sum("all NaN in 1 slice" in str(each.message) for each in said) == 1


@pytest.mark.filterwarnings("error")
def test_a_slice_that_is_all_nan_without_reports_passes_in_silence():
    field = blank("plane", [0, 6])
    obs = scattered(field, 10).assign(f=1.0, time=field.time.values[0])
    found = field.where(field.time == field.time[0]).damp.assimilate(
        obs, xdamp.Matern(3, 1.0), obs_error=0.5, method="exact"
    )
    assert found[1].isnull().all() and found[0].max() > 0.8


@pytest.mark.filterwarnings("ignore::xdamp.ObservationWarning")
def test_real_mountain_stations_are_kept(data):
    forecast = xdamp.open_field(data / "ifs_t2m_fc48_valid20181120T12_reduced_gg.grib").load()
    height = xr.load_dataarray(data.parent / "suite" / "data" / "terrain_for_ifs_reduced_gg.nc")
    terrain = forecast.copy(data=height.values).assign_attrs(height.attrs)
    obs = pd.read_csv(data / "synop_europe_20181120T12.csv").dropna()[["lat", "lon", "elevation", "t2m"]]
    given = {"obs_error": 1.5, "terrain": terrain, "qc": True, "method": "3dvar"}
    high = forecast.damp.posterior(obs, xdamp.Matern(280, 1.6), **given).observations.query(
        "elevation > 1800"
    )
    assert len(high) == 33 and (high.status == "used").all()
