"""Wind from a streamfunction and a potential, against dense solves and identities."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from findiff import Diff
from scipy.linalg import block_diag

import xdamp
from tests import lattice
from tests.lattice import CELL, RADIUS, blank, miss, reading, relative_miss, scattered
from xdamp.inference import uncertainty


def winds(field, **more):
    wind = field.assign_attrs(units="m s-1")
    return xr.Dataset({"u": wind, "v": wind, **more})


def derivatives(field, nodes):
    """From all of the nodes to the field's cells: centred differences to the east, and to the north."""
    y, x, (rows, columns) = nodes.y, nodes.x, (len(nodes.y), len(nodes.x))
    east, north = np.zeros((2, field.size, rows, columns))
    degree = np.radians(RADIUS) if "lat" in field.dims else 1.0
    for cell, (j, i) in enumerate(zip(*np.divmod(nodes.core, columns), strict=True)):
        if "lat" in field.dims and abs(y[j]) == 90:  # A plane through four points of the row beside the pole.
            beside, sign = (1, 1) if j == 0 else (j - 1, -1)
            ring = [np.abs(x - quarter).argmin() for quarter in (0, 90, 180, 270)]
            turn, step = np.radians(x[ring] - x[i]), degree * abs(y[beside] - y[j])
            plane = np.linalg.pinv(np.column_stack([np.sin(turn), sign * np.cos(turn), np.ones(4)]))
            east[cell, beside, ring], north[cell, beside, ring] = plane[:2] / step
            continue
        width = degree * (np.cos(np.radians(y[j])) if "lat" in field.dims else 1)
        after = (i + 1) % columns
        east[cell, j, [after, i - 1]] = np.array([1, -1]) / (width * ((x[after] - x[i - 1]) % 360))
        north[cell, [j + 1, j - 1], i] = np.array([1, -1]) / (degree * (y[j + 1] - y[j - 1]))
    return east.reshape(field.size, -1), north.reshape(field.size, -1)


@cache
def case(kind, geostrophy=None):
    field, length = blank(kind), 3 * CELL[kind]
    nodes = lattice.nodes(field, length * 2**0.5, nu=2)
    east, north = derivatives(field, nodes)
    rotational, divergent = [-north, east], [east, north]
    background, rest = winds(field), np.zeros((0, 0))
    if geostrophy:
        background["gh"] = field.assign_attrs(units="m", standard_name="geopotential_height")
        lat = np.repeat(field.lat.values, field.lon.size)
        balance = 2 * 7.292e-5 * np.sin(np.radians(lat)) * (1 - np.exp(-((lat / 15) ** 2))) * 1000 / 9.80665
        rotational.append(geostrophy * balance[:, None] * np.eye(len(nodes.matrix))[nodes.core])
        divergent.append(0 * east)
        rest = (1 - geostrophy**2) * (3 * length) ** 2 * np.outer(balance, balance)
        rest *= nodes.matrix[np.ix_(nodes.core, nodes.core)]
    covariance = block_diag(np.zeros([2 * field.size] * 2), rest) + sum(
        (sigma * length) ** 2 * np.vstack(part) @ nodes.matrix @ np.vstack(part).T
        for sigma, part in ((3.0, rotational), (1.0, divergent))
    )
    obs, rng = scattered(field, 40), np.random.default_rng(1)
    read = block_diag(*[reading(field, obs)] * len(background))
    values = read @ lattice.draw(covariance, rng) + 0.5 * rng.normal(size=len(read))
    obs[list(background)] = values.reshape(len(background), -1).T
    prior = xdamp.Wind(xdamp.Matern(length, 3.0), xdamp.Matern(length, 1.0), geostrophy=geostrophy)
    return background, obs.assign(error=0.5), prior, lattice.solve(covariance, read, values, 0.5)


@pytest.mark.parametrize("method", [None, "exact"])
@pytest.mark.parametrize("arguments", [("plane",), ("region",), ("globe",), ("region", 0.8)], ids=str)
def test_wind_equals_the_dense_solve(arguments, method):
    background, obs, prior, dense = case(*arguments)
    found = background.damp.posterior(obs, prior, method=method)
    std = found.std()
    for name, increment, spread in zip(
        background, *(a.reshape(len(background), -1) for a in (dense.increment, dense.std())), strict=True
    ):
        assert miss(found.mean[name], increment) < 1e-3 and relative_miss(std[name], spread) < 1e-3
        assert miss(found.predict(obs[:5])[name], reading(background.u, obs[:5]) @ increment) < 1e-3
    assert found.diagnostics.iterations.max() <= 25


@pytest.mark.parametrize("arguments", [("plane",), ("globe",), ("region", 0.8)], ids=str)
def test_the_local_error_map_says_how_close_it_is(arguments, monkeypatch):
    monkeypatch.setattr(uncertainty, "_AFFORDABLE", 0)
    background, obs, prior, dense = case(*arguments)
    std = background.damp.posterior(obs, prior).std()
    assert relative_miss(std.to_dataarray(), dense.std()) < std.u.xdamp_relative_error


def test_draws_have_the_dense_moments():
    background, obs, prior, dense = case("region", 0.8)
    draws = background.damp.posterior(obs, prior, method="exact").sample(40, seed=0)
    lattice.assert_draws_follow(draws.to_dataarray().transpose("sample", ...), dense.increment, dense.std())


@pytest.mark.parametrize("kind", ["plane", "region"])
def test_a_rotational_increment_has_no_divergence(kind):
    background, obs, prior, _ = case(kind)
    found = background.damp.assimilate(obs, xdamp.Wind(prior.rotational))
    narrowing = np.cos(np.radians(found.lat.values))[:, None] if kind == "region" else 1.0
    along_x, along_y = Diff(1, 1.0)(found.u.values), Diff(0, 1.0)(narrowing * found.v.values)
    assert np.abs(along_x + along_y)[1:-1, 1:-1].max() < 1e-3 * np.abs(along_x).max()


def test_the_wind_at_a_pole_is_one_vector_and_sigma_is_a_components():
    field = xr.DataArray(
        0.0, {"lat": np.linspace(-90, 90, 46), "lon": np.arange(0.0, 360, 4)}, ("lat", "lon")
    )
    obs = pd.DataFrame({"lat": [90.0, -89, 0], "lon": [32.0, 100, 200], "u": 1.0, "v": [2.0, -1, 0]})
    prior = xdamp.Wind(xdamp.Matern(2500, 2.0), xdamp.Matern(2500, 1.5))
    found = winds(field).damp.assimilate(obs, prior, obs_error=2.5)
    for pole, turn in ((90, 1), (-90, -1)):
        vector = ((found.u + 1j * found.v).sel(lat=pole) * np.exp(1j * turn * np.radians(found.lon))).values
        assert np.abs(vector - vector.mean()).max() < 1e-3 * abs(vector.mean())
    at = found.sel(lat=90, lon=32)
    gain = np.array([at.u / 1.0, at.v / 2.0])
    # Centred differences, with six cells to the lengthscale, lose a few percent of sigma.
    np.testing.assert_allclose(2.5 * np.sqrt(gain / (1 - gain)), np.hypot(2, 1.5), rtol=0.08)


def test_speed_and_direction_chunks_and_a_flipped_grid_change_nothing():
    background, obs, prior, dense = case("region")
    polar = obs.assign(
        wind_speed=np.hypot(obs.u, obs.v), wind_direction=np.degrees(np.arctan2(-obs.u, -obs.v)) % 360
    )
    other = background.isel(lat=slice(None, None, -1)).transpose("lon", "lat").chunk(lat=4)
    found = other.damp.assimilate(polar.drop(columns=["u", "v"]), prior)
    assert found.u.chunks is not None
    assert miss(found.sortby("lat").to_dataarray().transpose(..., "lat", "lon"), dense.increment) < 1e-3


def test_components_along_a_turned_grid():
    """At the equator a grid that is turned by 30 degrees is almost a plane."""
    y, x = np.meshgrid(np.arange(-7.0, 8), np.arange(-8.0, 9), indexing="ij")
    place, turn = 0.1 * (x + 1j * y) * np.exp(1j * np.pi / 6), np.exp(1j * np.pi / 6)
    field = xr.DataArray(
        0 * x, {"lat": (("j", "i"), place.imag), "lon": (("j", "i"), 20 + place.real)}, ("j", "i")
    )
    obs = pd.DataFrame({"lat": [0.0, 0.2], "lon": [20.0, 20.3], "u": [2.0, 0.5], "v": [-1.0, 1.0]})
    given = {"prior": xdamp.Wind(xdamp.Matern(40, 2.0), xdamp.Matern(40, 0.5)), "obs_error": 0.1}
    true, along = winds(field), winds(field)
    along["u"], along["v"] = (along[k].assign_attrs(standard_name=f"{a}_wind") for k, a in ("ux", "vy"))
    true, along = (each.damp.assimilate(obs, **given) for each in (true, along))
    assert miss((along.u + 1j * along.v) * turn, true.u + 1j * true.v) < 1e-3
    np.testing.assert_allclose([true.u[7, 8], true.v[7, 8]], [2, -1], atol=0.03)


@pytest.mark.parametrize("north", [1, -1])
def test_a_high_turns_the_wind_as_geostrophy_says(north):
    background, _, prior, _ = case("region", 0.8)
    background = background.assign_coords(lat=north * background.lat)
    obs = pd.DataFrame({"lat": [north * 45.0], "lon": 0.0, "gh": 10.0})
    found = background.damp.assimilate(obs, xdamp.Wind(prior.rotational, geostrophy=1), obs_error=0.5)
    coriolis, metres = (
        2 * 7.292e-5 * np.sin(np.radians(north * 45)),
        np.radians(1000 * RADIUS) * np.cos(np.pi / 4),
    )
    balanced = 9.80665 / coriolis * Diff(0, metres)(found.gh.sel(lat=north * 45).values)
    assert miss(found.v.sel(lat=north * 45)[1:-1], balanced[1:-1]) < 2e-3


def test_screening_cross_validation_and_a_saved_fit(tmp_path):
    background, obs, prior, dense = case("region")
    with pytest.warns(xdamp.ObservationWarning, match="1 of 40"):
        found = background.damp.posterior(obs.assign(v=obs.v + 12 * (obs.index == 7)), prior, qc=True)
    assert found.observations.query("status != 'used'").variable.to_dict() == {7: "v"}
    scores = background.damp.cross_validate(obs, prior, folds=3)
    assert 0.75 < ((scores.prediction - scores.value) / scores.prediction_std).std() < 1.25
    fit = background.damp.fit(obs, xdamp.Wind(xdamp.Matern(), xdamp.Matern()))
    fit.save(tmp_path / "fit.nc")
    found = background.damp.assimilate(obs, xdamp.load_fit(tmp_path / "fit.nc"))
    assert (
        found.equals(background.damp.assimilate(obs, fit))
        and miss(found.to_dataarray(), dense.increment) < 0.15
    )


def test_a_height_with_a_prior_of_its_own_keeps_its_balanced_part():
    background, obs, prior, _ = case("region", 0.8)
    own = xdamp.Matern(300, 5.0)
    found, expected = (
        background.damp.assimilate(obs[:9], {"u": prior, "v": prior, "gh": each})
        for each in (own, own + prior)
    )
    assert miss(found.gh, expected.gh) < 1e-9
