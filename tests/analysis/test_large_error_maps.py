"""The error map of a large grid, from clusters of reports and every few cells, against the exact one."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xdamp
from xdamp.engines.triangles import solve_lower
from xdamp.inference import coarse_map, lattice_check, local_kriging, uncertainty
from xdamp.inference.clusters import Clusters
from xdamp.priors.covariance.points import Axes, Kernel, Loading, Points
from xdamp.priors.covariance.total import PointCovariance


@pytest.fixture
def kriged(monkeypatch):
    """Treat small grids as large, and list how many cells each map found one by one."""
    counts, plain = [], local_kriging.LocalKriging.variance
    monkeypatch.setattr(uncertainty, "_SMALL_GRID", 0)
    monkeypatch.setattr(coarse_map, "_FEWEST_CELLS", 0)
    monkeypatch.setattr(
        local_kriging.LocalKriging,
        "variance",
        lambda self, weight, *rest: counts.append(len(weight)) or plain(self, weight, *rest),
    )
    return counts


def region():
    return xr.DataArray(np.zeros((121, 163)), {"lat": np.linspace(0, 30, 121), "lon": np.arange(163) / 4})


def on_tracks(error):
    along, start = np.linspace(0, 30, 121), np.arange(8)[:, None] * 5.0
    lon = np.concatenate([start + along / 3, start - along / 3]).round(1) // 0.25 * 0.25 % 40.5
    return pd.DataFrame({"lat": np.tile(along, 16), "lon": lon.ravel(), "value": 0.0, "error": error})


def both_maps(field, reports, prior):
    found = field.damp.posterior(reports, prior)
    local, exact = found.std(), found.std(exact=True)
    np.testing.assert_array_equal(local.isnull(), field.isnull())
    return local, local / exact - 1


def rms(miss):
    return float((miss**2).mean() ** 0.5)


def test_noisy_tracks_need_a_quarter_of_the_cells(kriged):
    local, miss = both_maps(region(), on_tracks(0.5), xdamp.Matern(1200, 1.9))
    assert 0 < rms(miss) < min(local.xdamp_relative_error, 0.02)
    assert kriged[0] < 0.26 * local.size


@pytest.mark.filterwarnings("ignore:.*dropped")
def test_gaps_a_rough_sigma_and_a_few_precise_reports_are_not_smoothed_over(kriged):
    field = region()
    sigma = field + np.exp(0.3 * np.random.default_rng(0).normal(size=field.shape))
    field = field.where(np.hypot(field.lat - 15, field.lon - 12) > 4)
    precise = pd.DataFrame({"lat": [5.25, 20.75], "lon": [22.75, 35.25], "value": 0.0, "error": 0.02})
    local, miss = both_maps(field, pd.concat([on_tracks(1.0)[::5], precise]), xdamp.Matern(1200, sigma))
    assert 0 < rms(miss) < local.xdamp_relative_error < 0.03 and abs(miss).max() < 0.15
    assert kriged[0] < 0.4 * local.size


def test_each_time_of_a_joint_analysis_has_its_own_map(kriged):
    times = pd.date_range("2020", periods=3, freq="D")
    field = region()[:40, :50].expand_dims(time=times)
    reports = on_tracks(0.7).query("lat < 9.7 and lon < 12.2")[::3]
    reports = reports.assign(time=times[np.where(reports.lon < 5, 0, 2)])
    local, miss = both_maps(field, reports, xdamp.Matern(900, 1, timescale="2d"))
    assert 0 < rms(miss) < min(local.xdamp_relative_error, 0.02) and kriged[0] < 0.3 * local.size


def test_a_poor_estimate_gives_way_to_the_exact_map(kriged, monkeypatch):
    monkeypatch.setattr(uncertainty, "_FAIR", 1e-3)
    _, miss = both_maps(region(), on_tracks(0.5), xdamp.Matern(1200, 1.9))
    assert kriged and rms(miss) == 0


def test_a_fair_estimate_stands_if_the_exact_map_would_need_much_memory(kriged, monkeypatch):
    monkeypatch.setattr(uncertainty, "_FAIR", 1e-3)
    monkeypatch.setattr(uncertainty, "_DEAR", 0)
    _, miss = both_maps(region(), on_tracks(0.5), xdamp.Matern(1200, 1.9))
    assert 0 < rms(miss) < 0.02


def test_noisy_reports_between_nodes_need_no_corners(kriged, monkeypatch):
    rng, corners, plain = np.random.default_rng(0), [], local_kriging._without_corners

    def counted(*args):
        corners.append(plain(*args).points.weights.shape[1])
        return plain(*args)

    monkeypatch.setattr(local_kriging, "_without_corners", counted)
    for error in (1.0, 0.1):
        reports = pd.DataFrame({"lat": rng.uniform(0, 30, 900), "lon": rng.uniform(0, 40, 900), "value": 0.0})
        local, miss = both_maps(region(), reports.assign(error=error), xdamp.Matern(900, 1.9))
        assert 0 < rms(miss) < min(local.xdamp_relative_error, 0.02)
    assert corners == [1, 4]


def test_the_check_on_the_lattice_is_the_same_in_shared_products_and_by_iteration(kriged, monkeypatch):
    found, plain = [], lattice_check.LatticeCheck.variance
    monkeypatch.setattr(
        lattice_check.LatticeCheck, "variance", lambda *args: found.append(plain(*args)) or found[-1]
    )
    for name, value in (("_FEWEST", 6), ("_MOST_FACTORISED", 0), ("_INDEPENDENT", np.inf)):
        monkeypatch.setattr(lattice_check, name, value)
        region().damp.posterior(on_tracks(0.5), xdamp.Matern(150, 1.9)).std()
    shared, iterated, apart = found
    np.testing.assert_allclose(shared, iterated, rtol=1e-3)
    np.testing.assert_allclose(shared, apart, rtol=0.01)


@pytest.mark.parametrize("count", [70, 129, 1000])
def test_clusters_keep_the_nearest_reports_alone_and_count_none_twice(count):
    rng = np.random.default_rng(count)
    position, error = rng.uniform(0, 300, (count, 3)) * [1, 1, 0], rng.uniform(0.05, 0.2, count)
    variable, zero = rng.integers(2, size=count), np.zeros(count)
    points = Points(position, position[:, None], np.ones((count, 1)), 0 * variable, zero, zero, zero)
    axes = Axes(1.0, False, *[np.zeros(1)] * 3)
    reports = PointCovariance(points, axes, [Kernel(20.0)], [Loading(np.ones((count, 1)))])
    clusters = Clusters(reports, position, position, error, variable)
    np.testing.assert_allclose(clusters.design, clusters.covariance.points.position)
    for place, (rows, own) in enumerate(zip(*clusters.seen_from(position[:20, None], 56), strict=True)):
        members, own = clusters.member[rows[rows >= 0]], own[rows >= 0]
        assert len(set(members)) == len(members) and own[members == place] == pytest.approx([error[place]])
        for each in (0, 1):
            assert (own[variable[members] == each] ** -2).sum() <= (
                error[variable == each] ** -2
            ).sum() + 1e-9
    weight = error[variable == 1] ** -2
    np.testing.assert_allclose(clusters.design[-1], weight @ position[variable == 1] / weight.sum())


@pytest.mark.parametrize("size", [1, 11, 12, 13, 56])
def test_a_stack_of_triangles_is_solved(size):
    rng = np.random.default_rng(size)
    triangles, rhs = (
        np.tril(rng.normal(size=(3, size, size))) + 5 * np.eye(size),
        rng.normal(size=(3, size, 4)),
    )
    np.testing.assert_allclose(
        solve_lower(triangles, rhs.copy()), np.linalg.solve(triangles, rhs), atol=1e-12
    )
