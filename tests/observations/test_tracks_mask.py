import numpy as np
import pandas as pd
import pytest
import xarray as xr
from pyproj import Geod
from scipy.spatial import KDTree

from xdamp.errors import InputError, ObservationWarning
from xdamp.grids import find_grid
from xdamp.grids.sphere import unit_vectors
from xdamp.io.fields import open_field
from xdamp.satellites.observe import observe, track_mask
from xdamp.satellites.tracks import satellite_tracks

SPHERE = Geod(a=6371e3, f=0)


def zeros(lat, lon):
    return xr.DataArray(np.zeros((len(lat), len(lon)), "f4"), {"lat": lat, "lon": lon})


def track(lat, lon):
    return pd.DataFrame({"satellite": "a", "lat": lat, "lon": lon})


def dense(path, count=4000):
    """(lat, lon) along the great circles between a track's rows."""
    legs = zip(path.lon, path.lat, path.lon[1:], path.lat[1:], strict=False)
    return np.concatenate([SPHERE.npts(*leg, count, initial_idx=0, terminus_idx=0) for leg in legs]).T[::-1]


def distance_km(field, lat, lon):
    y, x = find_grid(field).positions()
    chord, _ = KDTree(unit_vectors(lat, lon).T).query(np.moveaxis(unit_vectors(y, x), 0, -1))
    return 2 * 6371 * np.arcsin(chord / 2)


GLOBE = zeros(np.linspace(90, -90, 91), np.arange(0, 360, 2.0))
PATHS = {
    "seam": track([-20.3, 10.4, 31.0], [-25.2, 12.1, 40.7]),
    "date line": track([-20.3, 10.4], [165.2, -160.1]),
    "near the pole": track([70.2, 75.3], [10.3, -178.6]),
}


@pytest.mark.parametrize("path", PATHS.values(), ids=PATHS)
def test_the_crossed_cells_are_those_of_a_dense_track(path):
    lat, lon = dense(path, 40_000)
    expected = np.zeros(GLOBE.shape, bool)
    expected[np.round((90 - lat) / 2).astype(int), np.round(lon / 2).astype(int) % 180] = True
    np.testing.assert_array_equal(track_mask(GLOBE, path), expected)


@pytest.mark.parametrize("path", PATHS.values(), ids=PATHS)
@pytest.mark.parametrize("swath", [700, 3000])
@pytest.mark.parametrize("layout", ["global", "regional", "repeated seam", "2-D"])
def test_a_swath_holds_the_cells_within_half_its_width(path, swath, layout):
    field = {
        "global": GLOBE,
        "regional": zeros(np.arange(-30.0, 80, 2), np.arange(-40.0, 200, 2)),
        "repeated seam": zeros(np.arange(-89.0, 90, 2), np.arange(-180.0, 181, 2)),
        "2-D": xr.DataArray(
            np.zeros((90, 180)),
            {
                "lat": (
                    ("j", "i"),
                    np.arange(-89.0, 90, 2)[:, None] + 0.3 * np.sin(np.arange(180) * np.pi / 90),
                ),
                "lon": (("j", "i"), np.tile(np.arange(0.0, 360, 2), (90, 1))),
            },
            ("j", "i"),
        ),
    }[layout]
    mask, away = track_mask(field, path, swath=f"{swath} km").values, distance_km(field, *dense(path, 300))
    assert mask.any() and mask[away < swath / 2 - 5].all() and not mask[away > swath / 2 + 1].any()


def test_layout_and_batches_leave_no_trace():
    other = GLOBE.assign_coords(lon=(GLOBE.lon + 180) % 360 - 180).sortby(["lat", "lon"]).T
    mask = track_mask(other.expand_dims(level=[1, 2]).to_dataset(name="t"), PATHS["seam"], swath=500)
    assert mask.dims == ("lon", "lat") and set(mask.coords) == {"lat", "lon"}
    mask = mask.assign_coords(lon=mask.lon % 360).reindex_like(GLOBE).T
    np.testing.assert_array_equal(mask, track_mask(GLOBE, PATHS["seam"], swath=500))


def test_only_consecutive_samples_of_one_satellite_are_joined():
    rows = track(0.0, [0.0, 10, 20, 50, 60, 80, 90]).assign(satellite=list("aaaaabb"))
    rows["time"] = pd.Timestamp("2020") + pd.to_timedelta([0, 1, 2, 30, 31, 32, 33], "min")
    seen = GLOBE.lon[track_mask(GLOBE, rows.sample(frac=1, random_state=0)).sel(lat=0)]
    assert list(seen) == [*range(0, 21, 2), *range(50, 61, 2), *range(80, 91, 2)]
    assert track_mask(GLOBE, rows[["lat", "lon"]]).sum() == 7
    assert not track_mask(GLOBE, rows[:0], swath=100).any()
    with pytest.warns(ObservationWarning, match="shorter step"):
        assert track_mask(GLOBE, track(0.0, [0, 100])).sum() == 2


def test_a_plane():
    field = xr.DataArray(np.zeros((20, 30)), dims=("y", "x"))
    mask = track_mask(field, pd.DataFrame({"satellite": 1, "x": [-50, 90], "y": 7.2}), swath=4)
    np.testing.assert_array_equal(mask, np.broadcast_to((abs(np.arange(20) - 7.2) <= 2)[:, None], (20, 30)))
    with pytest.raises(InputError, match="'y' and 'x'"):
        track_mask(field, PATHS["seam"])
    with pytest.raises(InputError, match="swath"):
        track_mask(GLOBE, PATHS["seam"], swath="wide")


@pytest.mark.parametrize(
    "file",
    [
        "ifs_t2m_fc48_valid20181120T12_reduced_gg.grib",
        "cordex_eur11_tas_rotated_pole.nc",
        "nemo_orca1_tos_tripolar_201501.nc",
    ],
)
def test_real_grids(data, file):
    field, path = open_field(data / file), track([30.0, 55, 72], [-20.0, -5, 20])
    mask, away = track_mask(field, path, swath="400 km"), distance_km(field, *dense(path, 300))
    assert mask.values[away < 195].all() and not mask.values[away > 201].any()
    under = field.where(mask).values
    np.testing.assert_array_equal(np.sort(observe(field, mask), None), np.sort(under[~np.isnan(under)]))


def test_the_papers_coverage(data):
    tracks = satellite_tracks("2022-04-16T03", "3h", tle=data / "tle_weather_202204.txt")
    field = zeros(np.linspace(-90, 90, 1500), np.arange(2500) * 0.144)
    assert track_mask(field, tracks, swath="21 km").mean() == pytest.approx(0.08, abs=0.003)
