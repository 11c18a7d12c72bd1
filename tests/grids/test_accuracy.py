"""Each kind of mesh against a dense Gaussian process and against geometric identities."""

import numpy as np
import pytest

from tests.grids import samples
from tests.grids.process import misfit
from tests.grids.samples import KINDS, RADIUS, SPHERE, steps, vectors
from xdamp.grids import find_grid


def reports(grid, seed):
    """Off the nodes, but for two corners (a pole, where there is one) and the middle."""
    rng, (y, x) = np.random.default_rng(seed), (part.ravel() for part in grid.positions())
    cells = rng.choice(grid.size, 12)
    shift = rng.uniform(-0.3, 0.3, (2, 12)) * grid.spacing / (111.2 if grid.on_sphere else 1)
    near_y, near_x = y[cells] + shift[0], x[cells] + shift[1]
    kept, fixed = grid.locate(near_y, near_x).inside, [0, grid.size // 2, -1]
    return np.append(y[fixed], near_y[kept]), np.append(x[fixed], near_x[kept])


@pytest.mark.parametrize("kind", KINDS)
def test_increment_matches_a_dense_gaussian_process(kind):
    make, lengthscale = KINDS[kind]
    grid = find_grid(make())
    assert misfit(grid, lengthscale, *reports(grid, 1)) < 0.03


def test_a_tripolar_grid_is_joined_across_its_fold():
    grid = find_grid(samples.tripolar(2.5))
    lat, lon = np.array([89.0, 80, 80, 70, 64, 58, 0]), np.array([40.0, 3, 170, 185, 352, 90, 200])
    assert misfit(grid, 1400, lat, lon) < 0.05
    np.testing.assert_allclose(grid.lattice.y[:48], samples.tripolar(2.5).lat[:48, 0])


def test_a_geostationary_disc_is_right_out_to_its_limb():
    grid = find_grid(samples.geostationary(81))
    lat, lon = (part[np.isfinite(part)] for part in grid.positions())
    outermost = np.argsort(vectors(lat, lon) @ vectors(0, -75))[[0, 9, 30, 100, 300, 1000, -1]]
    assert misfit(grid, 1000, lat[outermost], lon[outermost]) < 0.03
    assert find_grid(samples.geostationary(81)[20:60, 20:60]).mesh(0).shape == (40, 40), (
        "its middle is a lattice"
    )


@pytest.mark.parametrize(
    "kind",
    [
        "globe",
        "globe without poles",
        "repeated seam",
        "gaussian",
        "reduced",
        "displaced pole",
        "2-D with pole rows",
    ],
)
def test_a_globe_has_the_area_of_the_sphere(kind):
    field = KINDS[kind][0]()
    grid = find_grid(field)
    mesh, tolerance = grid.mesh(1000), 1e-12 if field.lat.ndim == 1 else 2e-4
    assert grid.cell_area().sum() == pytest.approx(SPHERE, rel=tolerance)
    assert np.broadcast_to(mesh.area, mesh.shape).sum() == pytest.approx(SPHERE, rel=tolerance)
    assert mesh.poles == (True, True)
    assert not mesh.rim.any()


def test_cells_of_a_region_have_their_exact_area():
    lat = steps(60, 30, -2)
    expected = RADIUS**2 * np.radians(3) * (np.sin(np.radians(lat + 1)) - np.sin(np.radians(lat - 1)))
    area = find_grid(samples.latlon(lat, steps(170, 200, 3))).cell_area()
    np.testing.assert_allclose(area, np.broadcast_to(expected[:, None], area.shape), rtol=1e-12)


def test_projected_areas_follow_the_scale_factor():
    grid = find_grid(KINDS["polar stereographic"][0]())
    scale = (1 + np.sin(np.radians(70))) / (1 + np.sin(np.radians(grid.positions()[0])))
    np.testing.assert_allclose(grid.cell_area(), (60 / scale) ** 2, rtol=2e-3)


def test_the_rim_is_the_perimeter():
    mesh = find_grid(samples.plane(np.arange(4.0), 2 * np.arange(7.0))).mesh(0)
    assert np.broadcast_to(mesh.rim, mesh.shape).sum() == pytest.approx(2 * (4 + 14))
    mesh = find_grid(samples.latlon(steps(1, 59, 2), steps(1, 89, 2))).mesh(0)
    assert mesh.rim.sum() == pytest.approx(RADIUS * np.radians(2 * 60 + 90 + 90 / 2))


ANGLED = {name: KINDS[name][0] for name in KINDS if name not in ("plane", "reduced")}
ANGLED |= {"sheared": lambda: samples.sheared(0.5), "sheared back": lambda: samples.sheared(-0.7)}


@pytest.mark.parametrize("kind", ANGLED)
def test_angles_are_the_bearings_of_the_next_nodes(kind):
    grid = find_grid(ANGLED[kind]())
    mesh = grid.mesh(300)
    lat, lon = (grid.to_mesh(mesh, part)[mesh.core] for part in grid.positions())
    points, east, north = vectors(lat, lon), vectors(0, lon + 90), vectors(lat + 90, lon)
    for axis, angle in enumerate((mesh.y_angle, mesh.x_angle)):
        step = np.gradient(points, axis=axis)
        bearing = np.arctan2((step * north).sum(-1), (step * east).sum(-1))
        error = np.angle(np.exp(1j * (bearing - np.broadcast_to(angle, mesh.shape)[mesh.core])))
        assert np.abs(np.where(np.abs(lat) < 89.9, error, 0)[1:-1, 1:-1]).max() < 0.005


def test_a_sheared_cell_is_a_parallelogram():
    mesh, side = find_grid(samples.sheared(0.5)).mesh(0), RADIUS * np.radians(0.5)
    middle = (20, 20)
    assert mesh.area[middle] == pytest.approx(side**2, rel=1e-3)
    assert abs(np.tan(mesh.y_angle - mesh.x_angle)[middle]) == pytest.approx(2, rel=1e-3)
    assert mesh.x_conductance[middle] == pytest.approx(np.hypot(1, 0.5), rel=1e-3)
    assert mesh.y_conductance[middle] == pytest.approx(1 / np.hypot(1, 0.5), rel=1e-3)
