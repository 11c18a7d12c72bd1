"""Small fields on every kind of grid, and geometry worked out without the package."""

import numpy as np
import pyproj
import xarray as xr
from scipy.spatial import ConvexHull

RADIUS = 6371.0
SPHERE = 4 * np.pi * RADIUS**2
EARTH = {"earth_radius": 1000 * RADIUS}
LAMBERT = {
    "grid_mapping_name": "lambert_conformal_conic",
    "standard_parallel": [30.0, 60.0],
    "longitude_of_central_meridian": 175.0,
    "latitude_of_projection_origin": 50.0,
    **EARTH,
}
POLAR = {
    "grid_mapping_name": "polar_stereographic",
    "straight_vertical_longitude_from_pole": -45.0,
    "latitude_of_projection_origin": 90.0,
    "standard_parallel": 70.0,
    **EARTH,
}
MERCATOR = {
    "grid_mapping_name": "mercator",
    "longitude_of_projection_origin": 0.0,
    "standard_parallel": 20.0,
    **EARTH,
}
ROTATED = {
    "grid_mapping_name": "rotated_latitude_longitude",
    "grid_north_pole_latitude": 39.25,
    "grid_north_pole_longitude": -162.0,
}


def vectors(lat, lon):
    lat, lon = np.broadcast_arrays(np.radians(np.asarray(lat, float)), np.radians(np.asarray(lon, float)))
    return np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], axis=-1)


def degrees(points):
    x, y, z = np.moveaxis(points, -1, 0)
    return np.degrees(np.arctan2(z, np.hypot(x, y))), np.degrees(np.arctan2(y, x))


def great_circle(a, b):
    return RADIUS * np.arctan2(np.linalg.norm(np.cross(a, b), axis=-1), (a * b).sum(axis=-1))


def smooth(lat, lon):
    """A field of order one with no seam and one value at each pole."""
    return vectors(lat, lon) @ [0.6, -0.5, 0.7]


def latlon(lat, lon):
    lat, lon = np.asarray(lat), np.asarray(lon)
    return xr.DataArray(smooth(lat[:, None], lon), {"lat": lat, "lon": lon}, ("lat", "lon"), "t")


def globe(step=10.0, poles=True):
    lat = np.arange(-90, 90.01, step) if poles else np.arange(-90 + step / 2, 90, step)
    return latlon(lat, np.arange(0, 360, step))


def gaussian_latitudes(count):
    return np.degrees(np.arcsin(np.polynomial.legendre.leggauss(count)[0]))


def plane(y, x, units="km"):
    coords = {"y": ("y", y, {"units": units}), "x": ("x", x, {"units": units})}
    return xr.DataArray(2 * np.asarray(y, float)[:, None] - x, coords, ("y", "x"), "t")


def curvilinear(lat, lon):
    coords = {"lat": (("j", "i"), lat), "lon": (("j", "i"), lon)}
    return xr.DataArray(smooth(lat, lon), coords, ("j", "i"), "t")


def unproject(mapping, y, x):
    """Latitudes and longitudes of axes in km."""
    lon, lat = pyproj.Proj(pyproj.CRS.from_cf({"longitude_of_prime_meridian": 0.0, **mapping}))(
        *np.meshgrid(1000.0 * x, 1000.0 * y), inverse=True
    )
    return lat, lon


def projected(mapping, y, x):
    field = plane(y, x).copy(data=smooth(*unproject(mapping, y, x)))
    return field.assign_coords(crs=((), 0, mapping)).assign_attrs(grid_mapping="crs")


def unrotate(rlat, rlon):
    pole = vectors(ROTATED["grid_north_pole_latitude"], ROTATED["grid_north_pole_longitude"])
    origin = vectors(90 - ROTATED["grid_north_pole_latitude"], ROTATED["grid_north_pole_longitude"] + 180)
    return degrees(vectors(rlat, rlon) @ np.stack([origin, np.cross(pole, origin), pole]))


def rotated(rlat, rlon):
    coords = {"rlat": rlat, "rlon": rlon, "pole": ((), 0, ROTATED)}
    values = smooth(*unrotate(rlat[:, None], rlon))
    return xr.DataArray(values, coords, ("rlat", "rlon"), "t", {"grid_mapping": "pole"})


def points(lat, lon):
    return xr.DataArray(smooth(lat, lon), {"lat": ("values", lat), "lon": ("values", lon)}, "values", "t")


def octahedral(half):
    """ECMWF's reduced Gaussian grid with this many rows in a hemisphere."""
    counts = 20 + 4 * np.arange(half)
    counts = np.concatenate([counts, counts[::-1]])
    lon = np.concatenate([np.arange(count) * 360 / count for count in counts])
    return points(np.repeat(gaussian_latitudes(2 * half)[::-1], counts), lon)


def sheared(shear, size=41):
    j, i = np.meshgrid(*[np.linspace(-10, 10, size)] * 2, indexing="ij")
    return curvilinear(*unrotate(j, i + shear * j))


def displaced(step=4.0, halo=0):
    """A globe whose rows circle a displaced pole."""
    rlat, rlon = np.arange(-90 + step / 2, 90, step), np.arange(-halo * step, 360 + halo * step, step)
    return curvilinear(*unrotate(rlat[:, None], rlon))


def tripolar(step=3.0):
    """Murray's conformal bipolar cap north of 60 degrees, with the fold just past the last row."""
    lon, south = np.arange(step / 2, 360, step), np.arange(-60, 60, step) + step / 2
    lat, lon = np.meshgrid(south, lon, indexing="ij")
    angle = np.radians(lon[0])
    across = np.linspace(np.pi / 2, 0, 2 * round(30 / step) + 1)[1::2, None]
    disc = np.tanh((np.arctanh(np.cos(angle)) + 1j * across * np.sign(np.sin(angle))) / 2)
    cap = 90 - 2 * np.degrees(np.arctan(np.tan(np.radians(15)) * np.abs(disc)))
    return curvilinear(np.vstack([lat, cap]), np.vstack([lon, np.degrees(np.angle(disc))]))


def steps(start, stop, step):
    return np.linspace(start, stop, round((stop - start) / step) + 1)


KM = steps(-1200, 1200, 60)
#: Each kind, with a lengthscale that it resolves.
KINDS = {
    "region": (lambda: latlon(steps(35, 60, 0.5), steps(-15, 20, 0.5)), 400),
    "date line": (lambda: latlon(steps(-10, 10, 0.5), (steps(170, 195, 0.5) + 180) % 360 - 180), 400),
    "stretched": (lambda: latlon(40 + 6 * np.sinh(steps(-1.3, 1.3, 0.05)), steps(0, 25, 0.5)), 400),
    "arctic sector": (lambda: latlon(steps(70, 88, 0.5), steps(-40, 50, 1.5)), 400),
    "sector to the pole": (lambda: latlon(steps(-90, -72, 0.5), steps(100, 190, 1.5)), 400),
    "band": (lambda: latlon(steps(-20, 30, 2), steps(0, 358, 2)), 1400),
    "cap": (lambda: latlon(steps(70, 90, 0.5), steps(0, 357.5, 2.5)), 400),
    "globe": (lambda: globe(2.5), 1700),
    "globe without poles": (lambda: globe(2.5, poles=False), 1700),
    "repeated seam": (lambda: latlon(steps(-90, 90, 2.5), steps(-180, 180, 2.5)), 1700),
    "gaussian": (lambda: latlon(gaussian_latitudes(72), steps(0, 357.5, 2.5)), 1700),
    "reduced": (lambda: octahedral(36), 1700),
    "rotated": (lambda: rotated(steps(-10, 12, 0.5), steps(-14, 9, 0.5)), 400),
    "lambert": (lambda: projected(LAMBERT, KM, KM[3:]), 400),
    "polar stereographic": (lambda: projected(POLAR, KM, KM[3:]), 400),
    "mercator": (lambda: projected(MERCATOR, 6000 + 1.4 * KM, 1.4 * KM[3:]), 400),
    "2-D": (lambda: curvilinear(*unproject(LAMBERT, KM, KM + 1500)), 400),
    "2-D round a pole": (lambda: curvilinear(*unproject(POLAR, KM + 30, KM + 30)), 400),
    "displaced pole": (lambda: displaced(2.5), 1700),
    "displaced pole with halo": (lambda: displaced(2.5, halo=1), 1700),
    "2-D with pole rows": (
        lambda: curvilinear(*unrotate(steps(-90, 90, 2.5)[:, None], steps(0, 357.5, 2.5))),
        1700,
    ),
    "plane": (lambda: plane(KM, 1.3 * KM[3:]), 400),
}


def geostationary(size=121):
    """A full disc, whose corners are off the Earth."""
    mapping = {"grid_mapping_name": "geostationary", "perspective_point_height": 35786e3, **EARTH}
    axis = np.linspace(-5500, 5500, size)
    mapping |= {"sweep_angle_axis": "x", "longitude_of_projection_origin": -75.0}
    return plane(axis, axis).assign_coords(crs=((), 0, mapping)).assign_attrs(grid_mapping="crs")


def sunflower(count):
    """(count, 3) points that cover the sphere evenly, in no rows."""
    return vectors(np.degrees(np.arcsin(np.linspace(-1, 1, count + 2)[1:-1])), 137.507764 * np.arange(count))


def ugrid(nodes):
    """A Dataset with the triangles between these points, and a field on the nodes and on the faces."""
    faces = ConvexHull(nodes).simplices
    faces = faces[
        great_circle(nodes[faces], nodes[np.roll(faces, 1, 1)]).max(1) < 3 * _usual_side(nodes, faces)
    ]
    lat, lon = degrees(nodes)
    topology = {"cf_role": "mesh_topology", "topology_dimension": 2, "node_coordinates": "mesh_x mesh_y"}
    return xr.Dataset(
        {
            "mesh": ((), 0, topology | {"face_node_connectivity": "links"}),
            "mesh_x": ("a", lon, {"units": "degrees_east"}),
            "mesh_y": ("a", lat, {"units": "degrees_north"}),
            "links": (("b", "three"), faces + 1, {"cf_role": "face_node_connectivity", "start_index": 1}),
            "on_nodes": ("a", smooth(lat, lon), {"mesh": "mesh", "location": "node"}),
            "on_faces": ("b", smooth(*degrees(nodes[faces].sum(1))), {"mesh": "mesh", "location": "face"}),
        }
    )


def _usual_side(nodes, faces):
    return np.median(great_circle(nodes[faces[:, 0]], nodes[faces[:, 1]]))
