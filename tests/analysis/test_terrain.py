"""``terrain=``: the lapse rate, correlation in height, and downscaling."""

from functools import cache

import numpy as np
import pytest
import xarray as xr

import xdamp
from tests import lattice
from tests.lattice import blank, miss, reading, relative_miss, scattered, wavy

LAPSE = -0.0065


@cache
def case():
    """A forecast that is right at its own surface, and stations above and below that surface."""
    terrain = (400 * (2 + wavy(blank("region"), 0))).rename("orog").assign_attrs(units="m")
    field, rng = (288 + LAPSE * terrain).rename("t2m").assign_attrs(units="K"), np.random.default_rng(1)
    obs = scattered(field, 80)
    above = rng.uniform(-200, 900, len(obs))
    obs["elevation"] = reading(field, obs) @ terrain.values.ravel() + above
    return (
        field,
        terrain,
        obs.assign(t2m=288 + LAPSE * obs.elevation + 0.3 * rng.normal(size=len(obs)), error=0.3),
        above,
    )


@pytest.mark.parametrize(("method", "vertical"), [("exact", None), ("3dvar", None), (None, "500 m")])
def test_a_lapse_rate_and_correlation_in_height_equal_the_dense_solve(method, vertical):
    field, terrain, obs, above = case()
    obs = obs.assign(t2m=obs.t2m + np.sin(obs.lat))
    read, taper = reading(field, obs), lattice.horizontal(field, 300)
    both = np.vstack([np.eye(field.size), read])
    covariance = both @ taper @ both.T
    if vertical:  # The field is held at eight heights, and is linear between them.
        knots = float(terrain.min()) + np.ptp(terrain.values) * np.linspace(0, 1, 8) ** 2
        shares = lattice.hats(knots, np.append(terrain, obs.elevation))
        covariance *= shares @ lattice.in_vertical(knots, 500) @ shares.T
    innovation, lifted = obs.t2m - read @ field.values.ravel(), np.append(np.zeros(field.size), above)
    # The lapse rate's own prior lets 150 m change the field by as much as a typical innovation.
    covariance += np.outer(lifted, lifted) * (1 + np.mean(innovation**2) + 0.3**2) / 150**2
    dense = lattice.solve(covariance, np.eye(len(both))[field.size :], innovation, 0.3)
    found = field.damp.posterior(
        obs, xdamp.Matern(300, 1.0, vertical=vertical), terrain=terrain, method=method
    )
    assert miss(found.increment, dense.increment[: field.size]) < 1e-3
    assert relative_miss(found.std(), dense.std()[: field.size]) < 1e-3
    at = found.predict(obs.drop(columns="t2m"))
    assert miss(at.t2m - read @ field.values.ravel(), dense.increment[field.size :]) < 1e-3
    assert relative_miss(at.t2m_field_std, dense.std()[field.size :]) < 1e-3
    assert abs(found.diagnostics.coefficient.sel(covariate="lapse_rate") / LAPSE - 1) < 0.05


@pytest.mark.parametrize("form", ["height", "geopotential", "path", "dataset"])
def test_a_finer_terrain_downscales(form, tmp_path):
    field, terrain, obs, _ = case()
    fine = terrain.interp(lat=np.arange(42, 46, 0.25), lon=np.arange(-3, 2, 0.25))
    fine = fine + 150 * (1 + np.sin(9 * fine.lat) * np.cos(7 * fine.lon))
    given = [terrain, fine.rename("orog").assign_attrs(units="m")]
    if form == "geopotential":
        given = [(9.80665 * each).rename("z").assign_attrs(units="m**2 s**-2") for each in given]
    elif form == "dataset":
        given = [xr.Dataset({"orog": each, "lsm": xr.ones_like(each).drop_attrs()}) for each in given]
    elif form == "path":
        given = [each.to_netcdf(tmp_path / f"{k}.nc") or tmp_path / f"{k}.nc" for k, each in enumerate(given)]
    found = field.damp.posterior(obs, xdamp.Matern(300, 0.1), terrain=given[0], method="exact")
    assert abs(found.increment).max() < 0.15
    assert abs(found.predict(given[1]).t2m - (288 + LAPSE * fine)).max() < 0.2


def test_the_terrain_as_a_covariate_of_a_forecast_is_warned_of():
    field, terrain, obs, _ = case()
    with pytest.warns(UserWarning, match="twice.*terrain="):
        field.damp.assimilate(obs, xdamp.Matern(300, 1.0, covariates={"elevation": terrain}), method="exact")


def test_screening_allows_for_height():
    field, terrain, obs, _ = case()
    obs = obs.copy()
    obs.loc[:4, "elevation"] += 2000
    obs.loc[:3, "t2m"] += 2000 * LAPSE  # The fifth is 13 K too warm for its summit.
    with pytest.warns(xdamp.ObservationWarning, match="1 of 80"):
        found = field.damp.posterior(obs, xdamp.Matern(300, 1.0), terrain=terrain, qc=True, method="exact")
    assert found.observations.status[4] != "used"


def test_a_fit_with_the_terrain_is_saved_and_scored(tmp_path):
    field, terrain, obs, _ = case()
    obs = obs.assign(t2m=obs.t2m + np.sin(obs.lat)).drop(columns="error")
    field.damp.fit(obs, xdamp.Matern(), terrain=terrain).save(tmp_path / "fit.nc")
    scores = field.damp.cross_validate(
        obs, xdamp.load_fit(tmp_path / "fit.nc"), terrain=terrain, folds=3, method="exact"
    )
    assert scores.rmse < 0.6 and scores.background_rmse > 2 and scores.coverage > 0.85
