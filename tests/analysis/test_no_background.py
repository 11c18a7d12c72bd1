"""``make_grid`` and ``fill_gaps``."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xdamp
from tests.dense import great_circle, matern, misfit, region, series
from xdamp.grids import find_grid

PRIOR = xdamp.Matern("500 km", 2)
QUICK = {"obs_error": 0.1, "method": "exact"}


def network(lat, lon, count=60, seed=0):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame({"lat": rng.uniform(*lat, count), "lon": rng.uniform(*lon, count)})
    return table.assign(t2m=280 + rng.normal(size=count))


@pytest.mark.parametrize("resolution", [None, "130 km", "0.7 deg"])
@pytest.mark.parametrize("start", [-180, 0])
def test_any_network_is_covered_without_waste(resolution, start):
    rng = np.random.default_rng(0)
    for seed in range(12):
        south, west, width = rng.uniform(-90, 70), rng.uniform(-180, 180), rng.uniform(5, 170)
        obs = network((south, south + 20), (west, west + width), seed=seed)
        grid = xdamp.make_grid(obs.assign(lon=(obs.lon - start) % 360 + start), resolution)
        assert find_grid(grid).locate(obs.lat, obs.lon).inside.all() and not grid.any()
        assert np.ptp(grid.lon.values) <= width + 4 * float(grid.lon[1] - grid.lon[0])


@pytest.mark.parametrize(
    ("lat", "ends"),
    [((-60, 70), (-90, 90)), ((70, 88), (65, 90)), ((-89, -65), (-90, -60)), ((-9, 9), (-15, 15))],
)
def test_networks_that_go_round(lat, ends):
    grid = xdamp.make_grid(network(lat, (-180, 180)), "5 deg")
    assert (grid.lat[0], grid.lat[-1]) == ends and grid.lon.size == 72 and find_grid(grid).mesh(0).periodic


def test_a_plane_keeps_its_units_and_bad_reports_do_not_stretch_it():
    obs = pd.DataFrame(
        {"x (km)": [0, 10, 900, 700], "y (km)": [5, 9, 900, 0], "rain (mm)": [1, 2, np.nan, -9999]}
    )
    grid = xdamp.make_grid(obs, "2000 m")
    assert (grid.name, grid.attrs, grid.x.attrs) == ("rain", {"units": "mm"}, {"units": "km"})
    assert grid.x.values.tolist() == list(range(-2, 13, 2)) and grid.y.values.tolist() == [2, 4, 6, 8, 10, 12]


@pytest.mark.parametrize(("step", "count"), [("1D", 41), ("7D", 7), ("month", 3)])
def test_every_report_has_a_time(step, count):
    obs = network((40, 44), (0, 4), 30).assign(time=pd.date_range("2020-01-25 11:00", "2020-03-04 23:00", 30))
    grid = xdamp.make_grid(obs, "2 deg", step=step)
    fates = grid.damp.posterior(obs, xdamp.Matern("500 km", 2, mean=280), **QUICK).observations
    assert grid.time.size == count and set(fates.status) == {"used"}


def test_levels_follow_the_column_that_changes_in_a_profile():
    obs = network((40, 44), (0, 4), 3).merge(pd.DataFrame({"pressure (dbar)": [5, 50, 90, 200]}), "cross")
    grid = xdamp.make_grid(obs.assign(depth=4000), levels=[10, 100])
    assert grid.dims == ("pressure", "lat", "lon") and grid.pressure.attrs == {"units": "dbar"}
    assert grid.name == "t2m"
    own = xr.DataArray([10, 100], dims="depth", attrs={"units": "m"})
    assert xdamp.make_grid(obs, levels=own).depth.attrs == {"units": "m"}


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"resolution": 0.01}, "bare number is in km"),
        ({"resolution": "fine"}, "positive length"),
        ({"step": "1D"}, "needs reports with times"),
        ({"levels": [10, 20]}, "column of depth"),
        ({"levels": [10, 30, 20]}, "in order"),
        ({"obs": network((1, 1), (2, 2))}, "one place"),
        ({"obs": network((1e5, 2e5), (1e5, 2e5))}, "in degrees"),
        ({"obs": network((1, 2), (1, 2)).assign(t2m=np.nan)}, "No report"),
    ],
)
def test_a_grid_that_cannot_be_made(arguments, words):
    with pytest.raises(xdamp.InputError, match=words):
        xdamp.make_grid(**{"obs": network((40, 50), (0, 10))} | arguments)


def cloudy(field, seed=0):
    smooth = field + 290 + 2 * np.sin(field.lat / 2) * np.cos(field.lon / 3)
    return smooth.where(np.random.default_rng(seed).random(field.shape) < 0.3).assign_attrs(field.attrs)


def test_filling_is_ordinary_kriging_and_known_cells_stay():
    image = cloudy(region())
    filled, is_known = image.damp.fill_gaps(PRIOR, **QUICK), image.notnull().values
    lat, lon = np.meshgrid(image.lat, image.lon, indexing="ij")
    across = 4 * matern(great_circle(lat[..., None], lon[..., None], lat[is_known], lon[is_known]), 500) + 1e4
    weights = np.linalg.solve(across[is_known] + 0.01 * np.eye(is_known.sum()), image.values[is_known] - 290)
    assert misfit(filled.values[~is_known] - 290, (across @ weights)[~is_known]) < 0.05
    np.testing.assert_array_equal(filled.values[is_known], image.values[is_known])


@pytest.mark.parametrize("form", [lambda m: m, lambda m: m.values, lambda m: m.where(m)[::-1].T])
def test_cells_outside_the_mask_are_neither_filled_nor_used(form):
    image = cloudy(region())
    sea = (image.lon + image.lat < 50).transpose(*image.dims)
    filled = image.where(sea, image + 99).damp.fill_gaps(PRIOR, mask=form(sea), **QUICK)
    np.testing.assert_allclose(filled.where(sea), image.where(sea).damp.fill_gaps(PRIOR, **QUICK).where(sea))
    np.testing.assert_array_equal(filled.where(~sea), (image + 99).where(~sea))


@pytest.mark.parametrize("dim", ["time", "depth", "band"])
def test_slices_are_filled_apart_and_lazy_stays_lazy(dim):
    images = cloudy(series(2) + xr.DataArray([0, 5], dims="time")).rename("t2m")
    images = images if dim == "time" else images.drop_vars("time").rename(time=dim)
    images = images.assign_coords(depth=[5.0, 50.0]) if dim == "depth" else images
    filled = images.chunk({dim: 1}).to_dataset().damp.fill_gaps(PRIOR, **QUICK).t2m
    assert filled.chunks is not None
    np.testing.assert_allclose(filled[1], images[1].damp.fill_gaps(PRIOR, **QUICK), atol=0.02)


def test_a_wholly_cloudy_time_needs_a_timescale():
    whole = cloudy(series(3))
    images = whole.where(whole.time != whole.time[1])
    with pytest.warns(UserWarning, match="1 of 3 slices"):
        images.damp.fill_gaps(PRIOR, **QUICK)
    joined = images.damp.fill_gaps(xdamp.Matern("500 km", 2, timescale="5D"), **QUICK)
    assert float(abs(joined - whole)[1].mean()) < 0.2


@pytest.mark.parametrize(
    ("mask", "words"),
    [(np.ones((2, 2)), "shape"), (region() + 7, "comparison"), (region(), "inside the mask")],
)
def test_bad_masks(mask, words):
    with pytest.raises(xdamp.InputError, match=words):
        cloudy(region()).damp.fill_gaps(PRIOR, mask=mask, **QUICK)


@pytest.mark.filterwarnings("error")
def test_a_large_seasonal_cycle_is_not_taken_for_wrong_units():
    # July's 23 degrees are what the mean, -5, would be in Fahrenheit.
    truth = series(2, "182D") + xr.DataArray([-33, 23], dims="time") + np.sin(region().lat / 3)
    images = truth.where(cloudy(truth).notnull()).assign_attrs(units="degC").chunk(time=1)
    assert abs(images.damp.fill_gaps(PRIOR, **QUICK) - truth).max() < 0.6


def test_directions_are_filled_across_north():
    truth = ((region() + 3 * region().lon) % 360).rename("wind_direction")
    truth.attrs = {"units": "degree"}
    filled = truth.where(cloudy(region()).notnull()).damp.fill_gaps(xdamp.Matern("900 km", 15), **QUICK)
    assert abs((filled - truth + 180) % 360 - 180).max() < 5
