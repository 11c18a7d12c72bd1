from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.spatial.distance import cdist
from scipy.special import k1

from xdamp.errors import InputError, ObservationWarning
from xdamp.grids import find_grid, sphere
from xdamp.io.fields import open_field
from xdamp.observations import (
    QualityControl,
    Status,
    as_quality_control,
    check_plausible,
    collect,
    screen,
    warn_if_vector_near_pole,
)


def matern(lengthscale):
    def correlation(distance):
        scaled = np.maximum(distance, 1e-9) * np.sqrt(2) / lengthscale
        return scaled * k1(scaled)

    return correlation


class Isotropic(NamedTuple):
    coordinates: np.ndarray
    sigma: float
    correlation: object

    def among(self, rows):
        points = self.coordinates[rows]
        return self.sigma**2 * self.correlation(np.linalg.norm(points[:, :, None] - points[:, None], axis=3))

    def is_hidden(self, rows, near):
        return False


def screened(points, innovation, error=0.5, sigma=2.0, lengthscale=300, cell=None, **settings):
    count = len(innovation)
    return screen(
        QualityControl(**settings),
        points=np.asarray(points, float),
        innovation=np.asarray(innovation, float),
        error=np.broadcast_to(error, count).astype(float),
        sigma=np.full(count, sigma),
        prior=Isotropic(np.asarray(points, float), sigma, matern(lengthscale)),
        cell=np.arange(count) if cell is None else np.asarray(cell),
    )


@pytest.fixture(scope="module")
def network():
    """Points, and a draw of unit variance at them."""
    rng = np.random.default_rng(0)
    points = rng.uniform(0, 1500, (1500, 2))
    factor = np.linalg.cholesky(matern(300)(cdist(points, points)) + 1e-9 * np.eye(1500))
    return points, factor


@pytest.mark.parametrize("unit", [0.5, np.hypot(2, 0.5)], ids=["of the error", "of the innovation"])
def test_ten_standard_deviations_are_caught(network, unit):
    (points, factor), rng, caught, lost = network, np.random.default_rng(1), [], []
    for _ in range(8):
        innovation = 2 * factor @ rng.normal(size=1500) + rng.normal(0, 0.5, 1500)
        bad = rng.permutation(1500) < 15
        innovation[bad] += 10 * unit * rng.choice([-1, 1], 15)
        rejected = screened(points, innovation).status != 0
        caught.append(rejected[bad].mean())
        lost.append(rejected[~bad].mean())
    assert np.mean(caught) >= 0.95 and np.mean(lost) < 0.002


def test_the_neighbour_score_is_the_dense_leave_one_out_score():
    rng = np.random.default_rng(2)
    points, innovation = rng.uniform(0, 300, (9, 2)), rng.normal(size=9)
    precision = np.linalg.inv(4 * matern(300)(cdist(points, points)) + 0.25 * np.eye(9))
    scores = np.abs(precision @ innovation) / np.sqrt(np.diag(precision))
    assert not screened(points, innovation, neighbours=1.0001 * scores.max()).status.any()
    assert screened(points, innovation, neighbours=0.9999 * scores.max()).status[scores.argmax()]


@pytest.mark.parametrize("settings", [{}, {"thin": 100}, {"superob": 100}])
def test_order_does_not_matter(settings):
    rng = np.random.default_rng(3)
    points = 40.0 * rng.integers(0, 15, (600, 2))  # many ties and repeats
    innovation = np.round(rng.standard_t(2, 600) / 2, 1)
    order = rng.permutation(600)
    first, second = (
        screened(points, innovation, **settings),
        screened(points[order], innovation[order], **settings),
    )
    assert (first.status == Status.NEIGHBOUR_CHECK).any()

    def rows(result, points):
        return sorted(zip(*points.T, *result, strict=True))

    assert rows(first, points) == rows(second, points[order])


CLUSTER = [[0, 0], [20, 0], [0, 20], [20, 20], [10, 35], [35, 10]]


def test_an_isolated_station_is_untested_and_a_bad_one_spares_its_neighbours():
    result = screened([*CLUSTER, [9000, 0], [0, 9000]], [9, 0, 0.2, 0.1, 0, 0.3, 9, 90])
    assert list(result.status) == [Status.NEIGHBOUR_CHECK, 0, 0, 0, 0, 0, 0, Status.BACKGROUND_CHECK]
    assert list(result.tested) == [True] * 6 + [False] * 2


def test_neighbours_bear_out_a_real_anomaly_but_copies_do_not():
    assert not screened(CLUSTER, [12.0] * 6).status.any()
    assert screened(CLUSTER, [12.0] * 6, neighbours=None).status.all()
    assert screened([[0, 0]] * 6, [12.0] * 6).status.all()
    assert not screened(CLUSTER, [99, 0, 0, 0, 0, 0], background=None, neighbours=None).status.any()


@pytest.mark.parametrize("count", [0, 1, 2, 30])
def test_few_reports_at_one_place_with_tiny_errors(count):
    assert not screened(np.zeros((count, 2)), 1 + 1e-9 * np.arange(count), error=1e-9).status.any()


def test_thinning_keeps_the_most_precise_then_the_most_central():
    points, cell = [[0, 0], [1, 0], [2, 0], [50, 0], [51, 0]], [4, 4, 4, 9, 9]
    for thin in (True, 10):
        result = screened(points, np.zeros(5), [1, 1, 1, 2, 1], cell=cell, thin=thin)
        assert list(result.status) == [Status.THINNED, 0, Status.THINNED, Status.THINNED, 0]


def test_thinning_on_the_sphere_leaves_one_report_for_each_box_of_area():
    points = np.random.default_rng(4).normal(size=(20_000, 3))
    points *= 6371 / np.linalg.norm(points, axis=1, keepdims=True)
    result = screened(points, np.zeros(20_000), neighbours=None, thin="1000 km")
    assert (result.status == 0).sum() == pytest.approx(4 * np.pi * 6.371**2, rel=0.05)


def test_a_super_observation_is_the_weighted_mean_and_weighs_as_one_report():
    result = screened([[0, 0], [1, 0], [900, 0]], [1, 2, 3], [1, 2, 1], cell=[0, 0, 1], superob=True)
    np.testing.assert_allclose(result.innovation, [1.2, 1.2, 3])
    np.testing.assert_allclose([(result.error[:2] ** -2).sum(), result.error[2]], [(1 + 0.25) / 2, 1])
    assert not result.status.any()


def test_settings():
    assert as_quality_control(None) is as_quality_control(False) is None
    assert as_quality_control(True) == QualityControl()
    assert as_quality_control({"neighbours": False}) == QualityControl(neighbours=None)
    for qc in ("yes", 3, {"buddy": 3}, {"background": -1}, {"thin": "wide"}, {"thin": True, "superob": True}):
        with pytest.raises(InputError):
            as_quality_control(qc)


def test_real_stations_against_a_climatology(data):
    field = open_field(data / "itu_p1510_t2m_monthly_clim_075.nc").sel(month=11)
    grid = find_grid(field)
    reports = collect(data / "synop_global_20181102T12.csv", field, grid, obs_error=1)
    reports = reports.take(reports.status == 0)
    background = grid.locate(reports.y, reports.x).sample(field.transpose(*grid.dims).values)
    points, hot = 6371 * sphere.unit_vectors(reports.y, reports.x).T, reports.value > 370
    # The innovations scatter by about twice this sigma.
    rejected = screened(points, reports.value - background, 1.5, 2.0, 500).status != 0
    assert hot.sum() == 1 and rejected[hot].all() and rejected.mean() < 0.015
    gross = check_plausible(reports.value, background, 2.5, "K")
    assert gross[hot].all() and gross.sum() <= 3


NOISE = np.random.default_rng(5).normal(size=200)


@pytest.mark.parametrize(
    ("value", "background", "units", "cause"),
    [
        (12, 285, "K", "Celsius, and the field in kelvin"),
        (12, 285, None, "Celsius, and the field in kelvin"),
        (85, 300, "K", "Fahrenheit"),
        (285, 12, "degC", "in kelvin, and the field in degrees Celsius"),
        (1010, 101300, "Pa", "in hPa, and the field in Pa"),
        (101000, 1013, "hPa", "in Pa, and the field in hPa"),
    ],
)
def test_undeclared_units(value, background, units, cause):
    with pytest.raises(InputError, match=cause):
        check_plausible(value + NOISE, np.full(200, background), 2.0, units)


@pytest.mark.parametrize("count", [1, 2, 5, 200])
@pytest.mark.parametrize(
    ("value", "background", "spread", "units"),
    [(285, 0, 1, "K"), (273, 0, 1, None), (101300, 0, 1, "Pa"), (265, 288, 1, "K"), (288, 288, 1e-3, "K")],
)
def test_a_poor_background_or_a_small_sigma_is_no_fault(value, background, spread, units, count):
    assert not check_plausible(value + NOISE[:count], np.full(count, background), spread, units).any()


@pytest.mark.parametrize("count", [1, 5, 200])
def test_a_gross_error_is_pointed_out(count):
    value = np.append([372, np.nan], 288 + NOISE[: count - 1])
    assert list(np.flatnonzero(check_plausible(value, np.full(count + 1, 288), 2.0, "K"))) == [0]


def test_wind_components_near_a_pole(recwarn):
    field = xr.DataArray(np.zeros((3, 4)), {"lat": [70.0, 80, 90], "lon": [0.0, 90, 180, 270]})

    def check(field, lat):
        obs = pd.DataFrame({"lat": [lat], "lon": 0.0, "value": 1.0})
        warn_if_vector_near_pole(field, collect(obs, field, find_grid(field), obs_error=1))

    check(field.rename("u10"), 75)
    check(field.rename("vo").assign_attrs(long_name="Vorticity (relative)"), 89)
    check(field.rename("t2m"), 89)
    assert not recwarn
    for wind in (field.rename("u10"), field.assign_attrs(standard_name="northward_wind")):
        with pytest.warns(ObservationWarning, match="not scalars"):
            check(wind, 89)
