"""Every CF grid mapping, and a spread of EPSG codes, against the same definition in PROJ's terms."""

import numpy as np
import pyproj
import pytest
import xarray as xr

from tests.grids.samples import great_circle, vectors
from xdamp.grids import attach_grid, find_grid

ORIGIN = {"latitude_of_projection_origin": 40.0, "longitude_of_projection_origin": 10.0}
CONE = {"latitude_of_projection_origin": 23.0, "longitude_of_central_meridian": -96.0}
POLE = {"latitude_of_projection_origin": -90.0, "longitude_of_projection_origin": -45.0}
HEIGHT = {"perspective_point_height": 35786023.0, "longitude_of_projection_origin": -75.0}
SCALE = "scale_factor_at_projection_origin"
AT, ON_CONE = "+lat_0=40 +lon_0=10", "+lat_0=23 +lon_0=-96"
MAPPINGS = [
    ("albers_conical_equal_area", CONE | {"standard_parallel": 45.0}, f"aea {ON_CONE} +lat_1=45 +lat_2=45"),
    (
        "albers_conical_equal_area",
        CONE | {"standard_parallel": [30, 45]},
        f"aea {ON_CONE} +lat_1=30 +lat_2=45",
    ),
    ("azimuthal_equidistant", ORIGIN, f"aeqd {AT}"),
    ("geostationary", HEIGHT | {"sweep_angle_axis": "x"}, "geos +h=35786023 +lon_0=-75 +sweep=x"),
    ("geostationary", HEIGHT | {"fixed_angle_axis": "x"}, "geos +h=35786023 +lon_0=-75 +sweep=y"),
    ("lambert_azimuthal_equal_area", ORIGIN, f"laea {AT}"),
    (
        "lambert_conformal_conic",
        CONE | {"standard_parallel": np.float32([45])},
        f"lcc {ON_CONE} +lat_1=45 +lat_2=45",
    ),
    ("lambert_conformal_conic", CONE | {"standard_parallel": "30, 60"}, f"lcc {ON_CONE} +lat_1=30 +lat_2=60"),
    (
        "lambert_cylindrical_equal_area",
        {"longitude_of_central_meridian": 9, "standard_parallel": 30},
        "cea +lon_0=9 +lat_ts=30",
    ),
    (
        "lambert_cylindrical_equal_area",
        {"longitude_of_central_meridian": 9, SCALE: 0.9},
        "cea +lon_0=9 +k_0=0.9",
    ),
    ("mercator", {"longitude_of_projection_origin": 9, "standard_parallel": 20}, "merc +lon_0=9 +lat_ts=20"),
    ("mercator", {"longitude_of_projection_origin": 9, SCALE: 0.9}, "merc +lon_0=9 +k_0=0.9"),
    (
        "oblique_mercator",
        ORIGIN | {"azimuth_of_central_line": 30, SCALE: 0.9},
        "omerc +lat_0=40 +lonc=10 +alpha=30 +gamma=0 +k=0.9",
    ),
    ("orthographic", ORIGIN, f"ortho {AT}"),
    ("polar_stereographic", POLE | {"standard_parallel": -71}, "stere +lat_0=-90 +lon_0=-45 +lat_ts=-71"),
    ("polar_stereographic", POLE | {"standard_parallel": 71}, "stere +lat_0=-90 +lon_0=-45 +lat_ts=-71"),
    ("polar_stereographic", POLE | {SCALE: 0.95}, "stere +lat_0=-90 +lon_0=-45 +k=0.95"),
    ("sinusoidal", {"longitude_of_projection_origin": 9}, "sinu +lon_0=9"),
    ("sinusoidal", {"longitude_of_central_meridian": 9}, "sinu +lon_0=9"),
    ("stereographic", ORIGIN | {SCALE: 0.9}, f"stere {AT} +k=0.9"),
    ("transverse_mercator", CONE | {"scale_factor_at_central_meridian": 0.9}, f"tmerc {ON_CONE} +k=0.9"),
    ("transverse_mercator", ORIGIN | {SCALE: 0.9}, f"tmerc {AT} +k=0.9"),
    ("vertical_perspective", ORIGIN | {"perspective_point_height": 3e7}, f"nsper {AT} +h=3e7"),
]
STEPS = np.arange(4.0)


def raster(attrs, y, x, units=None, names=("y", "x")):
    coords = {n: (n, v, {"units": units} if units else {}) for n, v in zip(names, (y, x), strict=True)}
    coords["crs"] = ((), 0, attrs)
    return xr.DataArray(np.zeros((len(y), len(x))), coords, names, "t", {"grid_mapping": "crs"})


def metres_off(field, crs, y, x):
    """How far the cells are from where PROJ puts these coordinates on WGS 84."""
    lon, lat = pyproj.Transformer.from_crs(crs, 4326, always_xy=True).transform(*np.meshgrid(x, y))
    grid = find_grid(field)
    found = [xr.DataArray(part, dims=grid.dims).transpose(*field.dims) for part in grid.positions()]
    return 1000 * great_circle(vectors(*found), vectors(lat, lon)).max()


@pytest.mark.parametrize(("kind", "attrs", "definition"), MAPPINGS)
def test_cf_mappings_with_a_false_origin_in_the_unit_of_the_axes(kind, attrs, definition):
    y, x = 9e5 + 2e4 * STEPS, 7e5 + 2e4 * STEPS
    crs = f"+proj={definition} +x_0=400000 +y_0=300000 +ellps=WGS84"
    units = {"m": 1, "km": 1000} | ({"rad": 35786023.0} if kind == "geostationary" else {})
    for unit, size in units.items():
        offsets = {"false_easting": 4e5 / size, "false_northing": 3e5 / size}
        field = raster({"grid_mapping_name": kind, **attrs, **offsets}, y / size, x / size, unit)
        assert metres_off(field, crs, y, x) < 0.01


@pytest.mark.parametrize(
    ("attrs", "definition"),
    [
        ({"earth_radius": 6371229.0}, "+R=6371229"),
        ({"earth_radius": 6371.229}, "+R=6371229"),
        ({"earth_radius": 6371229.0, "towgs84": [0, 0, 0]}, "+R=6371229"),
        ({"semi_major_axis": 6370000.0, "inverse_flattening": 0.0}, "+R=6370000"),
        ({"semi_major_axis": 6370000.0, "semi_minor_axis": 6370000.0}, "+R=6370000"),
        ({"longitude_of_prime_meridian": 2.5}, "+ellps=WGS84 +pm=2.5"),
        (
            {"reference_ellipsoid_name": "Airy 1830", "towgs84": [375, 0, 431]},
            "+ellps=airy +towgs84=375,0,431",
        ),
        ({"false_easting": 4e5}, "+ellps=WGS84 +x_0=400000"),  # too large to be in km
    ],
)
def test_figures_of_the_earth(attrs, definition):
    axis = 900 + 20 * STEPS
    field = raster({"grid_mapping_name": "lambert_azimuthal_equal_area", **ORIGIN, **attrs}, axis, axis, "km")
    assert metres_off(field, f"+proj=laea {AT} {definition}", 1000 * axis, 1000 * axis) < 0.01


#: Other datums, meridians, units, axis orders and directions; a compound CRS; and geographic ones.
@pytest.mark.parametrize(
    "code", [27700, 2056, 31467, 27572, 2263, 2065, 22275, 3857, 3413, 6933, 32733, 7405, 4277, 4807, 4301]
)
def test_epsg_codes(code):
    crs = pyproj.CRS(code)
    west, south, east, north = (crs.sub_crs_list[0] if crs.is_compound else crs).area_of_use.bounds
    middle = (west + east) / 2, (south + north) / 2
    x, y = pyproj.Transformer.from_crs(4326, crs, always_xy=True).transform(*middle)
    y, x = (start + STEPS * (3e-4 if crs.is_geographic else 25) for start in (y, x))
    field = raster({"crs_wkt": crs.to_wkt()}, y, x)
    assert metres_off(field, crs, y, x) < 0.01
    at = find_grid(field).locate(*find_grid(field).from_native(y[1], x[2]), "nearest")
    assert at.inside.all()
    assert find_grid(field).positions()[0].ravel()[at.cells] == find_grid(field).from_native(y[1], x[2])[0]


def test_latitudes_and_longitudes_on_another_datum():
    y, x = 51.5 + 3e-4 * STEPS, 3e-4 * STEPS
    assert metres_off(raster(pyproj.CRS(4277).to_cf(), y, x, names=("lat", "lon")), 4277, y, x) < 0.01
    y, x = 180000 + 25 * STEPS, 530000 + 25 * STEPS
    for datum in (4277, 4326):
        lon, lat = pyproj.Transformer.from_crs(27700, datum, always_xy=True).transform(*np.meshgrid(x, y))
        field = raster(pyproj.CRS(27700).to_cf(), y, x, "m")
        assert (
            metres_off(field.assign_coords(lat=(field.dims, lat), lon=(field.dims, lon)), 27700, y, x) < 0.01
        )


@pytest.mark.parametrize("text", ["crs: x y wgs: lat lon", "wgs: lat lon crs: x y", "wgs:lat lon  crs :y x"])
def test_the_extended_form_in_any_order(text):
    y, x = 3e6 + 2e4 * STEPS, 4e6 + 2e4 * STEPS
    dataset = raster({"epsg_code": "EPSG:3035"}, y, x, "m").assign_attrs(grid_mapping=text).reset_coords()
    dataset["wgs"] = (), 0, {"grid_mapping_name": "latitude_longitude"}
    assert metres_off(attach_grid(dataset, "t"), 3035, y, x) < 0.01
