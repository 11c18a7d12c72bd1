"""Meshes as UGRID, ICON and MPAS write them, against a dense process and geometry from SciPy."""

import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.spatial import ConvexHull, SphericalVoronoi

import xdamp
from tests import dense
from tests.gribs import message
from tests.grids import samples
from tests.grids.process import misfit
from tests.grids.samples import RADIUS, SPHERE, degrees, smooth, vectors
from xdamp.cli.outputs import as_cf, save
from xdamp.errors import InputError
from xdamp.grids import attach_grid, find_grid, gridded_names, regrid

GLOBE = samples.sunflower(500)
UUID = "5a0a863d-2523-9515-7789-4930e3452bc0"


def patch(lat, lon, count=20_000):
    """Nodes within 14 degrees of a place."""
    nodes = samples.sunflower(count)
    return nodes[nodes @ vectors(lat, lon) > 0.97]


def cells(nodes):
    return samples.points(*degrees(nodes)).rename(values="cell")


def graded():
    """Cells that are four times as wide at one pole as at the other."""
    lat, lon = degrees(samples.sunflower(1500))
    return cells(vectors(2 * np.degrees(np.arctan(2 * np.tan(np.radians(lat / 2 + 45)))) - 90, lon))


MESHES = {
    "globe": (lambda: cells(samples.sunflower(1500)), 2000),
    "graded": (graded, 2000),
    "date line": (lambda: cells(patch(-40, 180)), 500),
    "pole": (lambda: cells(patch(88, 0)), 500),
    "faces": (lambda: attach_grid(samples.ugrid(patch(50, 10)), "on_faces"), 500),
    "random nodes": (lambda: cells(vectors(*np.random.default_rng(0).uniform(30, 50, (2, 600)))), 400),
}


@pytest.mark.parametrize("kind", MESHES)
def test_increment_matches_a_dense_gaussian_process(kind):
    make, lengthscale = MESHES[kind]
    grid = pickle.loads(pickle.dumps(find_grid(make())))
    lat, lon = (part[:: grid.size // 15] for part in grid.positions())
    assert misfit(grid, lengthscale, lat, lon) < 0.03


def test_interpolation_is_linear_and_stops_at_holes_and_edges():
    nodes = patch(50, 10)
    field = cells(nodes[nodes @ vectors(50, 10) < np.cos(np.radians(4))])
    grid, rng = find_grid(field), np.random.default_rng(0)
    lat, lon = rng.uniform(30, 70, 3000), rng.uniform(-20, 40, 3000)
    apart = np.degrees(np.arccos(vectors(lat, lon) @ vectors(50, 10)))
    at = grid.locate(lat, lon)
    between = (apart > 5.5) & (apart < 12.5)
    assert at.inside[between].all() and not at.inside[(apart < 2.5) | (apart > 15.5)].any()
    np.testing.assert_allclose(at.sample(field)[between], smooth(lat, lon)[between], atol=3e-4)
    np.testing.assert_array_equal(grid.locate(lat, lon, "nearest").inside, at.inside)
    np.testing.assert_array_equal(regrid(field[::-1], field), field)
    mesh = grid.mesh(0)
    assert np.isfinite(grid.to_mesh(mesh, field.values)).all()
    assert not grid.to_mesh(mesh, np.ones(grid.shape, bool))[mesh.shape[0] // 2, mesh.shape[1] // 2]


def test_ugrid_nodes_and_faces_have_their_own_areas():
    dataset = samples.ugrid(GLOBE)
    assert gridded_names(dataset) == ["on_nodes", "on_faces"]
    for name in gridded_names(dataset):
        assert attach_grid(dataset, name).damp.cell_area().sum() == pytest.approx(1e6 * SPHERE)
    np.testing.assert_allclose(dataset.damp.mean().to_array(), 0, atol=2e-3)
    # Close to its corners, a face is often not the one with the nearest centre.
    inner = np.einsum("k,fkc->fc", [0.8, 0.15, 0.05], GLOBE[dataset.links.values - 1])
    found = find_grid(attach_grid(dataset, "on_faces")).locate(*degrees(inner), "nearest").cells[:, 0]
    assert (found == np.arange(len(inner))).mean() > 0.99


def test_a_projected_ugrid_mesh_with_mixed_faces():
    x, y = 5e5 + 1e3 * np.array([[0, 1, 1, 0, 2], [0, 0, 1, 1, 0]])
    topology = {
        "cf_role": "mesh_topology",
        "node_coordinates": "east north",
        "face_node_connectivity": "links",
    }
    dataset = xr.Dataset(
        {
            "mesh": ((), 0, topology),
            "east": ("a", x, {"units": "m"}),
            "north": ("a", y, {"units": "m"}),
            "links": (("b", "four"), [[0, 1, 2, 3], [1, 4, 2, np.nan]]),
            "t": ("a", np.zeros(5), {"mesh": "mesh", "location": "node"}),
        }
    )
    with pytest.raises(InputError, match="no grid mapping"):
        attach_grid(dataset, "t")
    dataset["crs"] = (), 0, {"epsg_code": "EPSG:32631"}
    field = attach_grid(dataset, "t")
    assert find_grid(field).positions()[1][0] == pytest.approx(3)
    np.testing.assert_allclose(field.damp.cell_area() / 1e6, [1 / 4, 5 / 12, 5 / 12, 1 / 4, 1 / 6], rtol=0.01)


def icon_grid(path, uuid=UUID):
    corners = GLOBE[ConvexHull(GLOBE).simplices]
    grid = xr.Dataset(attrs={"uuidOfHGrid": uuid})
    for name, centres, vertices in zip(
        ("clat", "clon"), degrees(corners.sum(1)), degrees(corners), strict=True
    ):
        standard = "grid_latitude" if name == "clat" else "grid_longitude"
        attrs = {"units": "radian", "standard_name": standard, "bounds": f"{name}_vertices"}
        grid[name], grid[f"{name}_vertices"] = (
            ("cell", np.radians(centres), attrs),
            (("cell", "nv"), np.radians(vertices)),
        )
    grid.to_netcdf(path)
    return smooth(*degrees(corners.sum(1)))


@pytest.mark.parametrize("kind", ["NetCDF", "GRIB"])
def test_icon_with_its_grid_file(tmp_path, kind):
    values, path = icon_grid(tmp_path / "grid.nc"), tmp_path / "forecast"
    if kind == "GRIB":
        keys = {"gridType": "unstructured_grid", "numberOfDataPoints": len(values), "bitsPerValue": 24}
        path.write_bytes(message(keys | {"uuidOfHGrid": UUID.replace("-", "")}, values)[0])
    else:
        attrs = {"CDI_grid_type": "unstructured"}
        xr.Dataset({"t": ("ncells", values, attrs)}, attrs={"uuidOfHGrid": UUID}).to_netcdf(path)
    with pytest.raises(InputError, match=r"grid file.*5a0a863d.*grid="):
        xdamp.open_field(path)
    field = xdamp.open_field(path, grid=tmp_path / "grid.nc")
    np.testing.assert_allclose(field, smooth(field.lat, field.lon), atol=1e-6)
    save(as_cf({"t": {"t": field}}, xr.Dataset(), "test"), tmp_path / "saved.nc")
    saved = xdamp.open_field(tmp_path / "saved.nc")
    np.testing.assert_allclose(saved.damp.cell_area(), field.damp.cell_area())
    assert saved.damp.cell_area().sum() == pytest.approx(1e6 * SPHERE)
    icon_grid(tmp_path / "other.nc", UUID.replace("5a", "6b"))
    with pytest.raises(InputError, match="uuidOfHGrid"):
        xdamp.open_field(path, grid=tmp_path / "other.nc")


def test_mpas_with_its_static_file(tmp_path):
    voronoi = SphericalVoronoi(GLOBE)
    voronoi.sort_vertices_of_regions()
    counts = [len(region) for region in voronoi.regions]
    links = np.array([np.pad(np.add(region, 1), (0, 10 - len(region))) for region in voronoi.regions])
    static = xr.Dataset(
        {"verticesOnCell": (("nCells", "maxEdges"), links), "nEdgesOnCell": ("nCells", counts)}
    )
    for place, dim, points in (("Cell", "nCells", GLOBE), ("Vertex", "nVertices", voronoi.vertices)):
        static[f"lat{place}"], static[f"lon{place}"] = ((dim, np.radians(part)) for part in degrees(points))
    output = xr.Dataset({"t2m": (("Time", "nCells"), smooth(*degrees(GLOBE))[None])})
    static.to_netcdf(tmp_path / "static.nc")
    output.to_netcdf(tmp_path / "diag.nc")
    with pytest.raises(InputError, match="MPAS"):
        xdamp.open_field(tmp_path / "diag.nc")
    separate = xdamp.open_field(tmp_path / "diag.nc", grid=tmp_path / "static.nc")
    for field in (separate, attach_grid(static.merge(output), "t2m")):
        np.testing.assert_allclose(field.damp.cell_area(), 1e6 * RADIUS**2 * voronoi.calculate_areas())
        assert field.damp.rmse(samples.globe(3)) < 1e-3
    samples.ugrid(GLOBE[:400]).to_netcdf(tmp_path / "other.nc")
    with pytest.raises(InputError, match="no latitudes and longitudes to match"):
        xdamp.open_field(tmp_path / "diag.nc", grid=tmp_path / "other.nc")


def test_a_curvilinear_grid_from_its_grid_file(tmp_path):
    field = samples.sheared(0.3, 5)
    field.drop_vars(["lat", "lon"]).to_netcdf(tmp_path / "t.nc")
    field.reset_coords().drop_vars("t").rename(j="eta", i="xi").to_netcdf(tmp_path / "grid.nc")
    xr.testing.assert_identical(xdamp.open_field(tmp_path / "t.nc", grid=tmp_path / "grid.nc"), field)


def test_a_dataset_on_a_mesh_is_analysed_with_its_error_map():
    dataset = samples.ugrid(patch(50, 10))
    dataset["on_nodes"] = (0 * dataset.on_nodes).where(dataset.mesh_x < 25)
    obs = pd.DataFrame({"lat": [50.3, 44, 57, 50], "lon": [10.1, 2, 15, 60], "value": [1, -1, 2, 9]})
    with pytest.warns(xdamp.ObservationWarning, match="1 of 4"):
        found = dataset.damp.posterior(
            obs.rename(columns={"value": "on_nodes"}), xdamp.Matern(500, 1), obs_error=0.3, method="exact"
        )
    mean, std = dense.process(dataset.mesh_y.values, dataset.mesh_x.values, obs[:3], 500, 1, 0.3)
    assert dense.misfit(found.mean.on_nodes, mean) < 0.03
    assert dense.misfit(found.std().on_nodes, std) < 0.03
    np.testing.assert_array_equal(found.mean.on_nodes.isnull(), dataset.on_nodes.isnull())


def test_a_barrier_does_not_weaken_the_cells_on_a_coast():
    grid = find_grid(cells(patch(50, 10)))
    mesh, sea = grid.mesh(300), grid.positions()[1] < 10
    np.testing.assert_allclose(grid.from_mesh(mesh, 3.0 * grid.to_mesh(mesh, sea))[sea], 3)


def test_stations_and_tracks_are_not_taken_for_meshes():
    along = np.linspace(0, 60, 300)
    even = samples.points(*degrees(GLOBE))
    assert find_grid(even).shape == (500,)
    for reports in (samples.points(along, along**1.1), even.rename(values="station")):
        with pytest.raises(InputError, match="look like reports"):
            find_grid(reports)


def test_fesom(data):
    folder = data.parent / "formats"
    if not (folder / "fesom_mesh.nc").exists():
        pytest.skip("the sample is absent")
    with pytest.raises(InputError, match=r"UGRID mesh file.*fesom_mesh"):
        xdamp.open_field(folder / "fesom_temp_1948.nc")
    field = xdamp.open_field(folder / "fesom_temp_1948.nc", grid=folder / "fesom_mesh.nc")[0, 0]
    sea, land = find_grid(field).locate([0, 20], [-150, 10]).sample(field)
    assert 24 < sea < 30 and np.isnan(land)
    assert field.damp.cell_area().sum() / SPHERE / 1e6 == pytest.approx(0.667, abs=1e-3)
