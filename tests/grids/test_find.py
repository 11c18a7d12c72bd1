import dask.array
import numpy as np
import pytest
import xarray as xr

from tests.grids import samples
from tests.grids.samples import KINDS, RADIUS, SPHERE, latlon, steps
from xdamp.errors import InputError
from xdamp.grids import attach_grid, find_grid, gridded_names

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")


@pytest.mark.parametrize(
    "names", [("latitude", "longitude"), ("Latitude", "Longitude"), ("nav_lat", "nav_lon"), ("XLAT", "XLONG")]
)
def test_axes_are_found_by_name(names):
    field = samples.globe().rename(lat=names[0], lon=names[1]).expand_dims(valid_time=2).T
    assert find_grid(field).dims == names


@pytest.mark.parametrize(
    ("key", "values"),
    [("units", ("degrees_north", "degrees_E")), ("standard_name", ("latitude", "longitude"))],
)
@pytest.mark.parametrize("names", [("a", "b"), ("y", "x")])
def test_axes_are_found_by_attributes(names, key, values):
    field = samples.globe().rename(lat=names[0], lon=names[1])
    for name, value in zip(names, values, strict=True):
        field[name].attrs[key] = value
    assert find_grid(field).matches(find_grid(samples.globe()))


def test_other_spellings_of_one_grid():
    field = samples.globe()
    lat, lon = np.meshgrid(field.lat, field.lon, indexing="ij")
    radians = {name: (name, np.radians(field[name].values), {"units": "radians"}) for name in field.dims}
    for other in (
        samples.curvilinear(lat, lon),
        samples.curvilinear(lat.T, lon.T),
        field.assign_coords(radians),
        field.assign_coords(lat=field.lat.astype(int), lon=field.lon.astype("u2")),
        field.to_dataset().assign(longwave=field),
    ):
        assert find_grid(other).matches(find_grid(field))


@pytest.mark.parametrize("step", [0.1, 0.05])
def test_steps_added_up_in_single_precision(step):
    coords = {"lat": np.arange(-90, 90.01, step, dtype="f4"), "lon": np.arange(-180, 180, step, dtype="f4")}
    mesh = find_grid(xr.DataArray(np.broadcast_to(0.0, [len(c) for c in coords.values()]), coords)).mesh(0)
    assert mesh.periodic and mesh.poles == (True, True)


def test_a_plane_needs_no_coordinates():
    grid = find_grid(xr.DataArray(np.zeros((3, 4, 5)), dims=("x", "time", "y")))
    assert (grid.dims, grid.shape, grid.on_sphere, grid.spacing) == (("y", "x"), (5, 3), False, 1)


def test_cells_are_not_counted_where_coordinates_say_otherwise():
    field = xr.DataArray(np.zeros((4, 5)), dims=("y", "x"))
    labelled = field.assign_coords(xc=("x", 100 * np.arange(5)), yc=("y", 100 * np.arange(4)))
    assert find_grid(labelled).spacing == 100
    with pytest.raises(InputError, match="No horizontal grid"):
        find_grid(field.assign_coords(lat=field))


def test_equal_coordinates_share_a_grid_and_the_data_are_not_read():
    field = samples.globe()
    unreadable = dask.array.map_blocks(lambda: 1 / 0, chunks=field.shape, meta=np.zeros((0, 0)))
    assert find_grid(field.copy(data=unreadable)) is find_grid(field)


def test_a_grid_does_not_follow_later_changes_to_the_field():
    field = KINDS["2-D"][0]()
    grid, before = find_grid(field), field.lat.values.copy()
    field.lat.values[:] -= 1
    np.testing.assert_array_equal(grid.positions()[0], before)
    assert not find_grid(field).matches(grid)


def test_bounds_give_the_areas_while_they_tile_the_axis():
    edges = np.array([-90.0, -70, -20, 0, 50, 60, 90])
    ds = latlon(edges[:-1] + 5, steps(0, 270, 90)).to_dataset()
    ds["lat_bnds"] = ("lat", "nv"), np.stack([edges[:-1], edges[1:]], axis=1)
    ds.lat.attrs["bounds"] = "lat_bnds"
    expected, field = SPHERE / 8 * np.diff(np.sin(np.radians(edges))), attach_grid(ds, "t")
    assert gridded_names(ds) == ["t"]
    np.testing.assert_allclose(find_grid(ds).cell_area()[:, 0], expected)
    np.testing.assert_allclose(find_grid(field[4:0:-1]).cell_area()[:, 0], expected[4:0:-1])
    np.testing.assert_allclose(
        find_grid(field[::2]).cell_area(), find_grid(latlon(ds.lat[::2], ds.lon)).cell_area()
    )
    assert not ds.lat.encoding


def test_wrf_positions_repeated_in_time_and_staggered():
    lat, lon = samples.unproject(samples.LAMBERT, samples.KM, samples.KM)
    mass, staggered = ("Time", "south_north", "west_east"), ("Time", "south_north", "west_east_stag")
    ds = xr.Dataset(
        {"T2": (mass, np.zeros((2, 41, 40))), "U": (staggered, np.zeros((2, 41, 41)))}
        | {"XLAT": (mass, [lat[:, 1:]] * 2), "XLONG": (mass, [lon[:, 1:]] * 2)},
        {"XLAT_U": (staggered, [lat] * 2, {"units": "degree_north"})}
        | {"XLONG_U": (staggered, [lon] * 2, {"units": "degree_east"})},
    )
    assert gridded_names(ds) == ["T2", "U"]
    np.testing.assert_array_equal(find_grid(attach_grid(ds, "T2")).positions()[0], lat[:, 1:])
    np.testing.assert_array_equal(find_grid(attach_grid(ds, "U")).positions()[0], lat)
    ds.XLAT[1] += 1
    with pytest.raises(InputError, match="moving nest"):
        find_grid(attach_grid(ds, "T2"))


def test_one_faulty_variable_does_not_bar_the_others():
    ds = samples.globe().to_dataset().assign(strip=samples.globe()[:1].rename(lat="latitude"))
    assert gridded_names(ds) == ["t", "strip"]
    with pytest.raises(InputError, match="single value"):
        gridded_names(ds[["strip"]])


def test_projected_axes_in_metres_or_kilometres():
    field = KINDS["lambert"][0]()
    metres = field.assign_coords({dim: (dim, 1000 * field[dim].values, {"units": "m"}) for dim in field.dims})
    assert find_grid(metres).matches(find_grid(field))


@pytest.mark.parametrize(("kind", "mapping"), [("rotated", "pole"), ("lambert", "crs")])
def test_a_mapping_left_in_the_file_is_fetched(kind, mapping, tmp_path):
    field = KINDS[kind][0]()
    field.reset_coords(mapping).to_netcdf(tmp_path / "field.nc")
    with xr.open_dataset(tmp_path / "field.nc") as ds:
        assert mapping not in ds.t.coords
        assert np.allclose(find_grid((ds.t + 1)[2:9]).positions(), find_grid(field[2:9]).positions())
        assert float(ds.t.sum()) == pytest.approx(float(field.sum()))


def test_a_lost_mapping_is_named(tmp_path):
    field = KINDS["rotated"][0]().drop_vars("pole")
    samples.rotated(steps(50, 60, 1), steps(50, 60, 1)).to_netcdf(tmp_path / "other.nc")
    for source in ("other.nc", "absent.nc"):
        field.encoding["source"] = str(tmp_path / source)
        with pytest.raises(InputError, match="lost the grid_mapping"):
            find_grid(field).locate(50, 10)
    with pytest.warns(UserWarning, match="'crs' is missing"):
        assert not find_grid(KINDS["lambert"][0]().drop_vars("crs")).on_sphere


def test_a_reduced_cut_out():
    field = samples.octahedral(36)
    part = field[(abs(field.lat - 40) < 20) & ((field.lon + 30) % 360 < 70)]
    grid = find_grid(part)
    assert not grid.mesh(0).periodic
    found = grid.locate([45, 45, 0], [-3, 100, 0]).sample(part)
    np.testing.assert_allclose(found, [samples.smooth(45, -3), np.nan, np.nan], atol=1e-3)


def test_spacing_and_extent():
    grid = find_grid(latlon(steps(-1, 1, 0.1), steps(0, 90, 0.1)))
    assert grid.spacing == pytest.approx(RADIUS * np.radians(0.1), rel=1e-3)
    assert grid.extent == pytest.approx(RADIUS * np.pi / 2, rel=1e-3)


def two_latitudes():
    field = KINDS["2-D"][0]()
    return field.assign_coords(nav_lat=field.lat + 1)


def huge():
    return xr.DataArray(np.broadcast_to(0.0, (10**5, 10**5)), dims=("y", "x"))


FAULTS = {
    "No horizontal grid.*'a', 'b'": lambda: xr.DataArray(np.zeros((3, 3)), dims=("a", "b")),
    "Several.*'lat', 'nav_lat'": two_latitudes,
    "select a range": lambda: samples.globe().isel(lat=3),
    "'lat' has the single value -60": lambda: samples.globe()[3:4],
    "'lon' has the single value 30": lambda: samples.globe()[:, 3:4],
    "at least 2 rows": lambda: KINDS["2-D"][0]()[:1],
    "empty.*descend": lambda: samples.globe().sel(lat=slice(50, 20)),
    "'lat' runs from 0 to 5000.*metres": lambda: latlon(steps(0, 5000, 1000), steps(0, 5000, 1000)),
    "'lon' runs.*metres": lambda: latlon(steps(0, 50, 10), steps(0, 5000, 1000)),
    "If these are metres": lambda: samples.curvilinear(*np.meshgrid(samples.KM, samples.KM)),
    "swapped": lambda: samples.globe().rename(lat="lon", lon="lat"),
    "NaN or infinite at index 1": lambda: latlon([0, np.nan, 2], [0, 1]),
    "holds 1 more than once": lambda: latlon([0, 1], [0, 1, 1, 2]),
    "10,000,000,000 cells.*80 GB": huge,
    "Unstructured": lambda: samples.points(*np.random.default_rng(0).uniform(0, 50, (2, 99))),
    "leap back and forth": lambda: KINDS["2-D"][0]().roll(i=9, roll_coords=True),
    "one unit": lambda: KINDS["plane"][0]().assign_coords(y=("y", samples.KM, {"units": "m"})),
    "'crs' cannot be read": lambda: KINDS["lambert"][0]().assign_coords(
        crs=((), 0, {"grid_mapping_name": "?"})
    ),
    "not a ndarray": lambda: np.zeros((3, 3)),
}


@pytest.mark.parametrize("message", FAULTS)
def test_faults_are_named(message):
    field = FAULTS[message]()
    with pytest.raises(InputError, match=message):
        find_grid(field)
