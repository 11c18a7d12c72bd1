"""Points with a CRS, several files at once, station lists, archives, and formats that are not read."""

import gzip
import json
import zipfile

import numpy as np
import pandas as pd
import pyproj
import pytest
import xarray as xr

from tests.observations.reporting import flat_field, gather, used
from xdamp import read_observations
from xdamp.errors import InputError, ObservationWarning
from xdamp.io import limits, packed
from xdamp.observations import observed_names

pytestmark = pytest.mark.filterwarnings("error::xdamp.errors.ObservationWarning")

FIELD = flat_field(units="K")
TABLE = pd.DataFrame({"lat": [50.0, 51], "lon": [5.0, 6], "t2m": [281.0, 282]})


def feature(geometry, **properties):
    return {"type": "Feature", "geometry": geometry, "properties": properties}


def point(*coordinates):
    return {"type": "Point", "coordinates": coordinates}


def test_geojson_in_each_of_its_forms(tmp_path):
    features = [feature(point(5, 50, 120), t2m=281, time="2020-01-01T01:00+01:00"), feature(None, t2m=None)]
    collection = {"type": "FeatureCollection", "features": features}
    lines = "".join(f"\x1e{json.dumps(each)}\n" for each in features)
    for data in (
        json.dumps(collection).encode(),
        json.dumps(features, indent=1).encode("utf-16"),
        lines.encode(),
    ):
        (path := tmp_path / "a").write_bytes(data)
        table = read_observations(path)
        np.testing.assert_array_equal(
            table[["lat", "lon", "elevation", "value"]], [[50, 5, 120, 281], [np.nan] * 4]
        )
        assert table.time[0] == pd.Timestamp("2020-01-01")
    assert used(collection, FIELD).value.tolist() == [281]
    path.write_text(TABLE.to_json(orient="records"))
    assert read_observations(path).values.tolist() == TABLE.values.tolist()


@pytest.mark.parametrize("suffix", [None, "geojson", "parquet", "gpkg", "shp"])
def test_a_geodataframe_and_its_files(tmp_path, suffix):
    geopandas = pytest.importorskip("geopandas")
    places = geopandas.points_from_xy(TABLE.lon, TABLE.lat, crs=4326)
    obs = geopandas.GeoDataFrame({"t2m": TABLE.t2m, "lat": 0.0}, geometry=places).to_crs(3035)
    if suffix is not None:
        (obs.to_parquet if suffix == "parquet" else obs.to_file)(obs := tmp_path / f"a.{suffix}")
    reports = gather(obs, FIELD)
    np.testing.assert_allclose(np.c_[reports.y, reports.x, reports.value], TABLE, atol=1e-7)


def test_points_are_placed_by_their_own_crs_and_keep_x_and_y_for_a_plane():
    def mapping(code):
        return xr.DataArray(0, attrs=pyproj.CRS(code).to_cf())

    coords = {"y": 5.4e6 + 1e4 * np.arange(21), "x": 4e5 + 1e4 * np.arange(25)}
    plane = xr.DataArray(np.zeros((21, 25)), coords, name="t2m")
    obs = xr.DataArray([1.0], {"x": ("s", [5e5]), "y": ("s", [5.5e6]), "crs": mapping(32633)}, "s")
    assert gather(obs, plane.assign_coords(crs=mapping(32632))).x == pytest.approx([15])
    assert gather(obs, plane).x.tolist() == [5e5]


def test_latitudes_and_longitudes_on_another_datum():
    obs = TABLE.copy()
    obs.attrs["crs"] = "EPSG:4230"
    expected = pyproj.Transformer.from_crs(4230, 4326).transform(obs.lat, obs.lon)
    reports = gather(obs, FIELD)
    np.testing.assert_allclose([reports.y, reports.x], expected, atol=1e-9, rtol=0)
    assert abs(reports.y - obs.lat).min() > 5e-4 and obs.attrs == {"crs": "EPSG:4230"}


def test_several_files_keep_their_own_units_names_and_layouts(tmp_path):
    TABLE.assign(**{"elevation [m]": 10, "time": "2020-01-01"}).to_csv(tmp_path / "a1.csv", index=False)
    other = TABLE.rename(columns={"t2m": "tas", "lat": "Latitude"}).assign(tas=[9.85, -999], Elevation=100)
    ds = other.to_xarray()
    ds.tas.attrs["units"], ds.Elevation.attrs["units"] = "degC", "ft"
    ds.to_netcdf(tmp_path / "a2.nc")
    for obs in (tmp_path / "a?.*", [tmp_path / "a1.csv", str(tmp_path / "a2.nc"), tmp_path / "a1.csv"]):
        reports = used(obs, FIELD, obs_error=[1, 2, 3, 4])
        np.testing.assert_allclose([reports.value, reports.error], [[281, 282, 283], [1, 2, 3]])
        np.testing.assert_allclose(reports.table["elevation [m]"], [10, 10, 30.48])
        assert np.isnat(reports.time).tolist() == [False, False, True]
    TABLE.rename(columns={"t2m": "t2m [K]"}).to_csv(tmp_path / "a1.csv", index=False)
    np.testing.assert_allclose(read_observations(tmp_path / "a*").value, [281, 282, 283, np.nan])

    TABLE.rename(columns={"t2m": "msl"}).to_csv(tmp_path / "a3.csv", index=False)
    assert observed_names(tmp_path / "a*", ["msl", "u", "t2m"]) == ["msl", "t2m"]
    assert len(gather(tmp_path / "a*", FIELD, sole=False)) == 4
    with pytest.warns(ObservationWarning, match="no values of 't2m'.*a3.csv"):
        assert len(gather(tmp_path / "a*", FIELD)) == 4
    with pytest.raises(InputError, match="hold different things"):
        read_observations(tmp_path / "a*")
    with pytest.raises(InputError, match="no file that matches"):
        read_observations(tmp_path / "b*")


def test_files_that_declare_units_are_not_joined_to_those_that_do_not_in_silence(tmp_path):
    TABLE.to_csv(tmp_path / "a.csv", index=False)
    TABLE.rename(columns={"t2m": "t2m [degC]"}).to_csv(tmp_path / "b.csv", index=False)
    with pytest.warns(ObservationWarning, match="taken to be in 'degC'"):
        read_observations(tmp_path / "*.csv")


@pytest.mark.parametrize("suffix", ["csv", "xlsx"])
def test_wide_tables(tmp_path, suffix):
    def save(name, table):
        if suffix == "xlsx":
            pytest.importorskip("openpyxl"), pytest.importorskip("python_calamine")
        (table.to_csv if suffix == "csv" else table.to_excel)(
            path := tmp_path / f"{name}.{suffix}", index=False
        )
        return path

    stations = pd.DataFrame({"id": ["A", "B"], "N": [50.0, 51], "E": [5.0, 6]})
    by_station = save("s", pd.DataFrame({"date": ["2020-01-01", "2020-01-02"], "B": [3, 4], "A": [1, 2]}))
    by_time = save("t", stations.assign(**{"2020-01-01": [1, 3], "2020-01-02": [2, 4]}))
    for table in (
        read_observations(by_station, "t2m", lat="N", lon="E", stations=save("list", stations)),
        read_observations(by_station, stations=stations.rename(columns={"N": "lat", "E": "lon"})),
        read_observations(by_time, lat="N", lon="E"),
    ):
        table = table.sort_values("value")
        assert table.lat.tolist() == [50, 50, 51, 51] and table.time.dt.day.tolist() == [1, 2, 1, 2]
    assert read_observations(by_time, "2020-01-02", lat="N", lon="E").value.tolist() == [2, 4]
    with pytest.raises(InputError, match="stations="):
        read_observations(by_station)


def test_an_archive_is_measured_before_it_is_unpacked(tmp_path, monkeypatch):
    text = b"lat,lon,t2m\n" + b"50,5,280\n" * 2_000_000
    (tmp_path / "a.gz").write_bytes(gzip.compress(text, 1))
    with zipfile.ZipFile(tmp_path / "a.zip", "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("a.csv", text)
    monkeypatch.setattr(limits, "memory_limit", lambda: 1e8)
    monkeypatch.setattr(packed.shutil, "copyfileobj", None)
    for name in ("a.gz", "a.zip"):
        with pytest.raises(InputError, match="GB of memory"):
            read_observations(tmp_path / name)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"\x0e\x03\x13\x01", "HDF4.*Convert"),
        (b"\xff\xffODA", "ODB-2.*pyodc"),
        (b"\x80\x04\x95", "pickle"),
        (b"<!DOCTYPE html><html>404", "web page"),
        (b"METAR EDDK 041150Z 27010KT", "METAR.*BUFR"),
        (gzip.compress(bytes(5000)), "all zero"),
        (b'{"type": "FeatureCollection", "features": [', "not valid JSON at line 1"),
        (b'{"hourly": {"t2m": [1, 2]}}', "json_normalize"),
        (json.dumps(feature({"type": "Polygon", "coordinates": []})).encode(), "is a Polygon"),
        (json.dumps(feature(point("east", 1))).encode(), "Feature 1 has the geometry"),
    ],
)
def test_what_is_not_read_is_named_with_a_way_forward(tmp_path, content, message):
    (path := tmp_path / "a").write_bytes(content)
    with pytest.raises(InputError, match=message):
        read_observations(path)
