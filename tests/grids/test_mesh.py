"""The mesh does not depend on the caller's layout, and its margins keep their rules."""

import pickle

import numpy as np
import pytest
import xarray as xr

from tests.grids import samples
from tests.grids.samples import KINDS, latlon, steps
from xdamp.errors import InputError
from xdamp.grids import find_grid

MEMBERS = ("area", "x_conductance", "y_conductance", "rim")


def on_mesh(field, margin):
    grid = find_grid(field)
    mesh = grid.mesh(margin)
    values = field.transpose(*grid.dims).values
    return grid, mesh, grid.to_mesh(mesh, values)


def rearranged(field, periodic, rng):
    if field.ndim == 1:
        field = field.isel(values=rng.permutation(field.size))
    if periodic and field.ndim == 2:
        field = field.roll({field.dims[1]: rng.integers(field.shape[1])}, roll_coords=True)
    field = field.isel({dim: slice(None, None, rng.choice([1, -1])) for dim in field.dims})
    if "lon" in field.coords:
        west = rng.choice([-180, 0, -280, 20])
        field = field.assign_coords(lon=(field.lon - west) % 360 + west)
    if rng.random() < 0.5:
        field = field.transpose().assign_coords({name: field[name].variable.T for name in field.coords})
    return field


@pytest.mark.parametrize("kind", KINDS)
def test_layout_leaves_no_trace(kind):
    field, margin, rng = KINDS[kind][0](), KINDS[kind][1], np.random.default_rng(3)
    grid, mesh, values = on_mesh(field, margin)
    for _ in range(6):
        other = rearranged(field, mesh.periodic and "halo" not in kind, rng)
        twin, theirs, moved = on_mesh(other, margin)
        assert grid.matches(twin)
        assert (theirs.shape, theirs.core, theirs.poles) == (mesh.shape, mesh.core, mesh.poles)
        for name in MEMBERS:
            np.testing.assert_allclose(getattr(theirs, name), getattr(mesh, name), rtol=1e-7, atol=1e-9)
        np.testing.assert_allclose(moved, values, atol=1e-9)
        back = twin.from_mesh(theirs, moved)
        np.testing.assert_allclose(
            back, other.transpose(*twin.dims), atol=0.003 if kind == "reduced" else 1e-12
        )


def test_a_uniform_globe_has_one_number_a_row():
    coords = {"lat": (np.arange(3600) / 20 - 89.975).astype("f4"), "lon": (np.arange(7200) / 20).astype("f4")}
    field = xr.DataArray(np.broadcast_to(0.0, (3600, 7200)), coords)
    mesh = find_grid(field).mesh(500)
    assert (mesh.shape, mesh.core) == ((3602, 7200), (slice(1, 3601), slice(0, 7200)))
    assert {getattr(mesh, name).shape for name in MEMBERS} == {(3602, 1)}
    assert mesh.x_angle.size == mesh.y_angle.size == 1


def test_a_repeated_seam_is_solved_once():
    grid = find_grid(latlon(steps(-90, 90, 30), steps(-180, 180, 30)))
    mesh = grid.mesh(0)
    result = grid.from_mesh(mesh, np.random.default_rng(0).normal(size=(2, 7, 12)))
    assert result.shape == (2, 7, 13)
    np.testing.assert_array_equal(result[..., 0], result[..., -1])


def test_random_regions_keep_the_margin_rules():
    rng = np.random.default_rng(0)
    for _ in range(300):
        (ny, nx), (dy, dx) = rng.integers(2, 40, 2), 10 ** rng.uniform(-1.5, 0.6, 2)
        lat = rng.uniform(-90, 90 - dy * (ny - 1)) + dy * np.arange(ny)
        margin = 10 ** rng.uniform(0, 4.3)
        grid = find_grid(latlon(lat, rng.uniform(-360, 200) + dx * np.arange(nx)))
        mesh, reach = grid.mesh(margin), np.degrees(margin / samples.RADIUS) * (1 - 1e-6)
        for nodes, core in zip((mesh.y, mesh.x), mesh.core, strict=True):
            gaps = np.diff(nodes)
            assert (gaps > 0).all()
            for outward in (gaps[core.start :: -1], gaps[core.stop - 2 :]):
                assert (outward[1:] <= 1.2001 * outward[:-1]).all()
        assert mesh.y[0] == -90 if mesh.poles[0] else -90 < mesh.y[0] <= lat[0] - reach
        assert mesh.y[-1] == 90 if mesh.poles[1] else 90 > mesh.y[-1] >= lat[-1] + reach
        if mesh.periodic:
            assert np.ptp(mesh.x_edges) == pytest.approx(360)
        else:
            assert np.ptp(mesh.x_edges) < 360 and not any(mesh.poles)
            assert mesh.x[mesh.core[1].start] - mesh.x[0] >= reach / np.cos(np.radians(np.abs(lat).max()))
        assert (mesh.area > 0).all()
        assert all(
            np.isfinite(getattr(mesh, name)).all() and getattr(mesh, name).min() >= 0 for name in MEMBERS
        )
        assert grid.mesh(0).shape == (ny, nx)


def test_a_long_margin_on_a_fine_grid_is_cheap():
    mesh = find_grid(samples.plane(np.arange(50.0), np.arange(50.0))).mesh(10_000)
    assert mesh.x[0] <= -10_000
    assert mesh.shape[1] <= 50 + 2 * 44


@pytest.mark.parametrize("shape", [(2, 2), (2, 3), (3, 2), (3, 3), (5, 7), (13, 2)])
@pytest.mark.parametrize("kind", ["latlon", "plane", "rotated", "2-D", "projected", "globe"])
def test_small_grids(kind, shape):
    j, i = (np.arange(float(size)) for size in shape)
    field = {
        "latlon": lambda: latlon(40 + j, i - 1),
        "plane": lambda: samples.plane(j, i),
        "rotated": lambda: samples.rotated(j, i),
        "2-D": lambda: samples.curvilinear(*samples.unrotate(j[:, None], i + 10)),
        "projected": lambda: samples.projected(samples.POLAR, 50 * (j - j.mean()), 50 * (i - i.mean())),
        "globe": lambda: latlon((j + 0.5) * 180 / len(j) - 90, i * 360 / len(i)),
    }[kind]()
    for margin in (0, 300):
        grid, mesh, values = on_mesh(field, margin)
        expected = field.transpose(*grid.dims).values
        assert mesh.periodic == (kind == "globe")
        assert (mesh.area > 0).all() and np.isfinite(mesh.x_conductance + mesh.y_conductance).all()
        np.testing.assert_array_equal(grid.from_mesh(mesh, values), expected)
        np.testing.assert_array_equal(
            grid.locate_on(mesh, *grid.positions()).sample(values), expected.ravel()
        )


def test_plain_layouts_are_not_copied():
    field = samples.globe()[::-1]
    grid, mesh, values = on_mesh(field, 500)
    assert np.shares_memory(values, field.values)
    assert np.shares_memory(grid.from_mesh(mesh, values), values)


@pytest.mark.parametrize("kind", ["region", "rotated", "lambert", "reduced"])
def test_a_grid_can_be_sent_to_a_worker(kind):
    grid = find_grid(KINDS[kind][0]())
    expected = grid.locate(50.3, [5.1, 176.0])
    np.testing.assert_array_equal(
        pickle.loads(pickle.dumps(grid)).locate(50.3, [5.1, 176.0]).weights, expected.weights
    )


def test_bad_arguments():
    grid = find_grid(samples.globe())
    for margin in (-1, np.nan, np.inf):
        with pytest.raises(InputError, match="margin"):
            grid.mesh(margin)
    for call in (grid.to_mesh, grid.from_mesh):
        with pytest.raises(InputError, match="must end in"):
            call(grid.mesh(0), np.zeros((36, 19)))
    with pytest.raises(InputError, match="'linear' or 'nearest'"):
        grid.locate(0, 0, "cubic")
