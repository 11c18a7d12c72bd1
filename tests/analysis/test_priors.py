"""Priors with maps, coasts and covariates, from end to end."""

import cartopy
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xdamp
from tests.dense import great_circle, matern, misfit, region, stations
from tests.grids.samples import KINDS
from xdamp import Matern
from xdamp.grids import find_grid

OBS = stations(region(), about=280)


def posterior(field, prior, obs=OBS, **settings):
    return field.damp.posterior(obs, prior, **{"obs_error": 0.5, "method": "exact", **settings})


def test_a_mean_must_cover_the_cells_that_have_values():
    field, prior = region(0), Matern(300, 1, mean=region(1)[:8])
    with pytest.raises(xdamp.InputError, match="does not cover 75 of"):
        posterior(field, prior)
    south = OBS[OBS.lat < 47]
    found = posterior(field.where(field.lat < 48), prior, south).mean
    assert found[:8].notnull().all() and found[8:].isnull().all()


def test_a_mean_with_more_land_than_the_field_is_warned_of():
    field = region(0).where(lambda f: f.lon < 6)
    with pytest.warns(UserWarning, match="NaN in 52 cells"):
        posterior(field, Matern(300, 1, mean=field.where(field.lon < 2)), OBS[OBS.lon < 1])


def test_a_partial_sigma_map_is_extended_with_a_warning():
    with pytest.warns(UserWarning, match="nearest value"):
        found = posterior(region(0), Matern(300, region()[:8] + 2))
    xr.testing.assert_allclose(found.mean, posterior(region(0), Matern(300, 2)).mean)


@pytest.mark.parametrize(
    "prior",
    [
        Matern(xr.full_like(region(), 300), 2),
        Matern((region() + 3e5).assign_attrs(units="m")[::2, ::2].chunk(), 2),
        Matern(300, xr.DataArray(np.full((15, 13), 2), dims=("lon", "lat"))),
        Matern(300, xr.DataArray(2000, attrs={"units": "mK"})),
        Matern(300, (region() + 2).where(lambda f: f.lon < 3)),
    ],
)
def test_every_way_to_give_a_map(prior):
    xr.testing.assert_allclose(posterior(region(0), prior).mean, posterior(region(0), Matern(300, 2)).mean)


def test_a_field_without_units_takes_those_of_the_mean():
    obs = OBS.assign(value=1000 * OBS.value)
    obs.attrs["units"] = "mK"
    found = posterior(region().drop_attrs(), Matern(300, 1, mean=region(0)), obs).mean
    xr.testing.assert_allclose(found, posterior(region(0), Matern(300, 1)).mean)
    assert found.units == "K"


@pytest.mark.parametrize("kind", ["region", "rotated", "lambert"])
def test_the_angle_is_from_true_east(kind):
    field = KINDS[kind][0]() * 0.0
    grid = find_grid(field)
    lat, lon = grid.positions()
    at = tuple(size // 3 for size in grid.shape)
    obs = pd.DataFrame({"lat": [lat[at]], "lon": lon[at], "value": 1.0})
    found = posterior(field, Matern(400, 1, anisotropy=3, angle=30), obs).mean.transpose(*grid.dims)
    east = ((lon - lon[at] + 180) % 360 - 180) * np.cos(np.radians(lat + lat[at]) / 2)
    turn = np.arctan2(lat - lat[at], east) - np.radians(30)
    distance = great_circle(lat, lon, lat[at], lon[at]) * np.sqrt(
        np.cos(turn) ** 2 / 3 + 3 * np.sin(turn) ** 2
    )
    assert misfit(found, matern(distance, 400) / 1.25) < 0.08


def test_a_caribbean_report_leaves_the_pacific_alone():
    path = cartopy.config["repo_data_dir"] / "netcdf" / "HadISST1_SST_update.nc"
    sst = xr.load_dataset(path, decode_times=False).sst.squeeze(drop=True)
    sst.loc[8.5, -82.5:-78.5] = np.nan  # This mask has sea right across the isthmus.
    obs = pd.DataFrame({"lat": [10.5], "lon": -80.5, "value": sst.sel(lat=10.5, lon=-80.5).item() + 1})
    found = sst.damp.posterior(obs, Matern("1000 km", 1, barrier=True), obs_error=0.1)
    assert found.increment.sel(lat=10.5, lon=-80.5) == pytest.approx(1 / 1.01, abs=1e-3)
    assert abs(found.increment.sel(lat=slice(7.5, 0), lon=slice(-90, -77))).max() < 0.01
    assert found.diagnostics.converged and found.diagnostics.iterations <= 60
    far = great_circle(*np.meshgrid(sst.lat, sst.lon, indexing="ij"), 10.5, -80.5) > 6000
    assert abs(found.std().where(far) - 1).max() < 0.01


def test_a_barrier_with_one_number_as_its_mean_takes_the_fields_coast():
    field = (region() + 280).where(lambda f: f.lon != 1)
    found, expected = (
        posterior(field + shift, Matern(300, 1, barrier=True, mean=mean)).mean
        for shift, mean in ((9, 280), (0, None))
    )
    xr.testing.assert_allclose(found, expected)


def test_the_constant_takes_up_any_offset():
    prior = Matern(300, 1, covariates={"height": region(1)})
    near, far = (posterior(region(), prior, OBS.assign(value=OBS.value + shift)) for shift in (-280, 1e5))
    np.testing.assert_allclose(far.mean - 100_280, near.mean, atol=1e-5)


def test_covariates_that_cannot_be_told_apart_are_warned_of():
    one = {"a": region(1)}
    with pytest.warns(xdamp.ConvergenceWarning, match="too few"):
        posterior(region(0), Matern(300, 1, covariates=one), OBS[:1])
    with pytest.warns(xdamp.ConvergenceWarning, match="repeats another"):
        twice = posterior(region(0), Matern(300, 1, covariates=one | {"b": 2 * region(1)}))
    once = posterior(region(0), Matern(300, 1, covariates=one))
    xr.testing.assert_allclose(twice.to_dataset(), once.to_dataset(), rtol=0, atol=1e-4)


def test_a_missing_slice_needs_no_sigma():
    field = xr.concat([region(0), region() * np.nan], "member")
    found = posterior(field, Matern(300, 0 * field + 2)).mean
    xr.testing.assert_allclose(found[0], posterior(region(0), Matern(300, 2)).mean)
    assert found[1].isnull().all()
