import tracemalloc

import numpy as np
import pytest
from scipy.interpolate import RegularGridInterpolator

from tests.grids import samples
from tests.grids.samples import KINDS, latlon, smooth, steps
from xdamp.grids import find_grid

pytestmark = pytest.mark.filterwarnings("error")
GLOBES = [name for name in KINDS if KINDS[name][1] == 1700]


def anywhere(count, seed=0):
    rng = np.random.default_rng(seed)
    return np.append(rng.uniform(-90, 90, count), [90, -90]), rng.uniform(-360, 360, count + 2)


@pytest.mark.parametrize("method", ["linear", "nearest"])
@pytest.mark.parametrize("kind", KINDS)
def test_nodes_get_exact_weights(kind, method):
    field = KINDS[kind][0]()
    grid = find_grid(field)
    for dtype in ("f8", "f4"):
        at = grid.locate(*(part.astype(dtype) for part in grid.positions()), method)
        assert at.inside.all()
        assert np.isin(at.weights, [0, 1]).all()
        np.testing.assert_allclose(
            at.sample(field.transpose(*grid.dims)), field.transpose(*grid.dims).values.ravel(), atol=1e-12
        )


@pytest.mark.parametrize("step", [0.1, 1 / 12, 0.01, 0.002])
def test_single_precision_labels(step):
    lat, lon = 61.3 + step * np.arange(53), 301.7 + step * np.arange(47)
    single, double = find_grid(latlon(lat.astype("f4"), lon.astype("f4"))), find_grid(latlon(lat, lon))
    assert single.matches(double)
    assert single.mesh(0).area.shape == (53, 1)
    for grid in (single, double):
        assert np.isin(single.locate(*grid.positions()).weights, [0, 1]).all()


@pytest.mark.parametrize("kind", GLOBES)
def test_a_globe_has_no_seam_and_no_hole(kind):
    field, (lat, lon) = KINDS[kind][0](), anywhere(20_000)
    grid = find_grid(field)
    if field.lat.ndim == 2:  # Crowd the grid's own poles too.
        lat[:2000], lon[:2000] = samples.unrotate(
            np.repeat([1, -1], 1000) * (90 - np.abs(lat[:2000]) / 40), lon[:2000]
        )
        lat[0], lon[0] = samples.unrotate(90, 0)
    mesh, values = grid.mesh(0), field.transpose(*grid.dims).values
    np.testing.assert_allclose(
        grid.locate(lat, lon).sample(values), smooth(lat, lon), atol=0.025 if "displaced" in kind else 0.002
    )
    np.testing.assert_allclose(
        grid.locate_on(mesh, lat, lon).sample(grid.to_mesh(mesh, values)), smooth(lat, lon), atol=0.04
    )
    np.testing.assert_allclose(grid.locate(lat, lon, "nearest").sample(values), smooth(lat, lon), atol=0.04)


@pytest.mark.parametrize("kind", [name for name in KINDS if name != "plane"])
def test_the_mesh_and_the_grid_agree_on_what_is_inside(kind):
    grid, (lat, lon) = find_grid(KINDS[kind][0]()), anywhere(5000)
    mesh = grid.mesh(500)
    for method in ("linear", "nearest"):
        ours, theirs = grid.locate(lat, lon, method), grid.locate_on(mesh, lat, lon, method)
        np.testing.assert_array_equal(ours.inside, theirs.inside)
        for at in (ours, theirs):
            np.testing.assert_allclose(at.weights.sum(axis=1), at.inside)
            assert at.weights.min() >= 0 and at.cells.min() >= 0 and at.cells.max() < np.prod(at.shape)
    if theirs.inside.any():
        row, column = np.divmod(grid.locate_on(mesh, lat, lon).cells[theirs.inside].T, mesh.shape[1])
        assert (row - row[0] == np.array([[0], [0], [1], [1]])).all()
        assert ((column - column[0]) % mesh.shape[1] == np.array([[0], [1], [0], [1]])).all()


def test_uneven_axes_against_scipy():
    rng = np.random.default_rng(1)
    lat, lon = np.sort(rng.uniform(10, 60, 17))[::-1], np.sort(rng.uniform(-30, 30, 11))
    values, y, x = (
        rng.normal(size=(17, 11)),
        rng.uniform(lat[-1], lat[0], 500),
        rng.uniform(lon[0], lon[-1], 500),
    )
    for method in ("linear", "nearest"):
        expected = RegularGridInterpolator((lat, lon), values, method)((y, x))
        np.testing.assert_allclose(
            find_grid(latlon(lat, lon % 360)).locate(y, x, method).sample(values), expected, atol=1e-9
        )


@pytest.mark.parametrize("mapping", [samples.LAMBERT, samples.POLAR, samples.MERCATOR])
def test_projected_points_land_where_the_projection_puts_them(mapping):
    rng = np.random.default_rng(2)
    y, x = np.sort(rng.uniform(-1200, 1200, (2, 40)))
    field = samples.projected(mapping, samples.KM, samples.KM)
    grid = find_grid(field)
    lat, lon = samples.unproject(mapping, y, x)
    ramp = samples.plane(samples.KM, samples.KM).transpose(*grid.dims)
    np.testing.assert_allclose(grid.locate(lat, lon).sample(ramp), (2 * y[:, None] - x).ravel(), atol=0.5)
    np.testing.assert_allclose(grid.from_native(y[:, None], x), (lat, lon), atol=1e-9)


def test_half_a_cell_outside_is_inside():
    grid = find_grid(latlon(steps(10, 20, 2), steps(-4, 4, 1)))
    assert grid.locate([8.9, 9.1, 20.9, 21.1], 0).inside.tolist() == [False, True, True, False]
    assert grid.locate(15, [355.4, 355.6, 4.4, 4.6, 180]).inside.tolist() == [False, True, True, False, False]
    grid = find_grid(KINDS["lambert"][0]())
    at = grid.locate(*samples.unproject(samples.LAMBERT, np.array([-1235, -1225, 1225, 1235]), np.zeros(1)))
    assert at.inside.tolist() == [False, True, True, False]


@pytest.mark.parametrize("method", ["linear", "nearest"])
@pytest.mark.parametrize(
    "kind", ["globe", "gaussian", "reduced", "rotated", "displaced pole", "polar stereographic"]
)
def test_impossible_positions_are_outside(kind, method):
    grid = find_grid(KINDS[kind][0]())
    lat, lon = [np.nan, 50, np.inf, 50, 91, -999, 50, 50], [5, np.nan, 5, -np.inf, 5, 5, -999, 1e20]
    for at in (grid.locate(lat, lon, method), grid.locate_on(grid.mesh(0), lat, lon, method)):
        assert not at.inside.any() and not at.weights.any()
    assert grid.locate([], [], method).sample(np.zeros((3, *grid.shape))).shape == (3, 0)


@pytest.mark.parametrize("kind", ["globe without poles", "reduced", "sector to the pole"])
def test_a_pole_is_one_place(kind):
    field = KINDS[kind][0]()
    found = find_grid(field).locate(-90, [0, 77, 150, 300]).sample(field)
    np.testing.assert_allclose(found, -0.7, atol=1e-3)
    assert np.ptp(found) < 1e-12


def test_a_coastal_point_uses_the_valid_cells():
    at = find_grid(latlon([0.0, 1], [0.0, 1, 2])).locate([0.25, 0.5, 0], [0.5, 1.5, 1])
    np.testing.assert_allclose(at.sample([[4, np.nan, np.nan], [8, np.nan, np.nan]]), [5, np.nan, np.nan])


def test_nearest_on_a_reduced_mesh_is_the_cell_that_is_read():
    grid = find_grid(samples.octahedral(36))
    mesh, (lat, lon) = grid.mesh(0), anywhere(500)
    cells = grid.locate(lat, lon, "nearest").cells[:, 0]
    expected = grid.locate_on(mesh, *(part[cells] for part in grid.positions()), "nearest")
    np.testing.assert_array_equal(grid.locate_on(mesh, lat, lon, "nearest").cells, expected.cells)


@pytest.mark.parametrize("fill", [np.nan, -999.0, 1e20, 0.0, -1.0])
def test_cells_without_a_position(fill):
    lat, lon = samples.unproject(samples.LAMBERT, samples.KM, samples.KM)
    field = samples.curvilinear(lat, lon)
    holed = field.copy(deep=True)
    holed.lat[10:20, 10:20] = holed.lon[10:20, 10:20] = fill
    grid = find_grid(holed)
    at = grid.locate(lat, lon)
    assert not at.inside.reshape(lat.shape)[12:18, 12:18].any()
    known = np.isfinite(grid.positions()[0]).ravel()
    assert known.sum() == lat.size - 100
    np.testing.assert_array_equal(at.sample(field)[known], field.values.ravel()[known])
    np.testing.assert_allclose(grid.cell_area(), find_grid(field).cell_area(), rtol=0.01)


def test_many_points_need_little_more_memory_than_the_result():
    grid, (lat, lon) = find_grid(samples.globe()), anywhere(400_000)
    tracemalloc.start()
    at = grid.locate(lat, lon)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.2 * (at.cells.nbytes + at.weights.nbytes)
