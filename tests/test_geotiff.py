"""GeoTIFF in and out against rasterio's own positions and masks, and the CF attributes of NetCDF output."""

import sys

import numpy as np
import pandas as pd
import pyproj
import pytest
import xarray as xr

from tests.grids import samples
from xdamp.cli.outputs import as_cf, check_format, save
from xdamp.errors import InputError
from xdamp.grids import find_grid
from xdamp.grids.bounds import bounds_of, keep_bounds
from xdamp.io.fields import open_field, write_whole

rasterio = pytest.importorskip("rasterio")
Affine = rasterio.Affine

DEGREES = Affine(0.5, 0, 10, 0, -0.25, 50)
PLACES = {
    "degrees": (4326, DEGREES),
    "south up": (4326, Affine(0.5, 0, 179, 0, 0.25, -50)),
    "UTM": (32633, Affine(30, 0, 5e5, 0, -30, 5.5e6)),
    "another datum": (27700, Affine(25, 0, 530000, 0, -25, 180000)),
    "feet": (2263, Affine(100, 0, 1e6, 0, -100, 2e5)),
    "grads from Paris": (4807, Affine(0.1, 0, 0, 0, -0.1, 54)),
    "turned": (32633, Affine(30, 10, 5e5, 10, -30, 5.5e6)),
}


def write(path, values, crs=4326, transform=DEGREES, settings=None, **profile):
    count, height, width = values.shape
    shape = {"count": count, "height": height, "width": width, "dtype": values.dtype}
    with rasterio.open(path, "w", "GTiff", crs=crs, transform=transform, **shape, **profile) as raster:
        raster.write(values)
        for key, setting in (settings or {}).items():
            setattr(raster, key, setting)
    return path


def counting(bands=1, dtype="f4"):
    return np.arange(20 * bands, dtype=dtype).reshape(bands, 4, 5)


def saved(path, **fields):
    dataset = as_cf(
        {name: {name: field.rename(name)} for name, field in fields.items()}, xr.Dataset(), "test"
    )
    write_whole(path, lambda draft: save(dataset, draft))
    return path


@pytest.mark.parametrize("place", PLACES)
def test_each_pixel_is_where_gdal_has_it_in_and_out(tmp_path, place):
    code, transform = PLACES[place]
    field = open_field(write(tmp_path / "in.tif", counting(), code, transform))
    x, y = rasterio.transform.xy(transform, *np.divmod(np.arange(20), 5))
    lon, lat = pyproj.Transformer.from_crs(code, 4326, always_xy=True).transform(x, y)
    grid = find_grid(field)
    np.testing.assert_allclose(
        grid.locate(lat, lon).sample(field.transpose(*grid.dims)), range(20), atol=1e-4
    )
    if place != "turned":
        with rasterio.open(saved(tmp_path / "out.tif", t=field[:, ::-1].T)) as raster:
            assert raster.crs.to_epsg() == code
            np.testing.assert_array_equal(np.ravel(list(raster.sample(zip(x, y, strict=True)))), range(20))


def test_nodata_scales_and_lazy_windows(tmp_path):
    settings = {"scales": (0.5, 0.5, 2), "offsets": (1, 1, 0), "units": ("K",) * 3}
    path = write(tmp_path / "a.tif", counting(3, "i2"), settings=settings, nodata=27)
    expected = np.where(
        counting(3) == 27, np.nan, counting(3) * [[[0.5]], [[0.5]], [[2]]] + [[[1]], [[1]], [[0]]]
    )
    assert (open_field(path).name, open_field(path, "t2m").name, open_field(path).units) == ("a", "t2m", "K")
    for key in (np.s_[:], np.s_[1, ::-2, 1::2], np.s_[[2, 0], 1], np.s_[1, 1, 2], np.s_[:0]):
        np.testing.assert_array_equal(open_field(path)[key], expected[key])
    np.testing.assert_array_equal(open_field(path, chunks={"band": 2, "lon": 3}), expected)


@pytest.mark.parametrize(
    ("descriptions", "name", "labels"),
    [
        (("X2020.01.31", "X2020.02.01"), "a", pd.date_range("2020-01-31", periods=2)),
        (("20200131_rain", "20200201_rain"), "rain", pd.date_range("2020-01-31", periods=2)),
        (("tavg_01", "tavg_02"), "tavg", [1, 2]),
        (("Band 1", "Band 2"), "a", [1, 2]),
    ],
)
def test_bands_of_one_variable(tmp_path, descriptions, name, labels):
    field = open_field(write(tmp_path / "a.tif", counting(2), settings={"descriptions": descriptions}))
    assert field.name == name
    np.testing.assert_array_equal(field[field.dims[0]], labels)


def test_variables_times_and_gaps_survive_a_round_trip(tmp_path):
    field = samples.latlon([1.0, 2, 3], [178.0, 179, -180, -179]).assign_attrs(units="K")
    series = field.where(field.lat > 1) + xr.DataArray([0, 1, 2], {"time": pd.date_range("2020", periods=3)})
    series = series.assign_attrs(units="K").chunk(time=2)
    path = saved(tmp_path / "a.tif", t=series, t_std=series * 0)
    with pytest.raises(InputError, match="t, t_std"):
        open_field(path)
    back = open_field(path, "t")
    assert back.units == "K" and back.dims == ("time", "lat", "lon") and back.count() == 24
    assert back.damp.rmse(series).max() == 0
    levels = open_field(saved(tmp_path / "b.tif", t=field.expand_dims(level=[850, 500])))
    assert levels.level.values.tolist() == [850, 500]


def test_what_a_geotiff_cannot_hold_is_refused(tmp_path, monkeypatch):
    for field in (samples.latlon([1.0, 2, 4], [1.0, 2]), samples.sheared(0.5, 4), samples.octahedral(4)):
        with pytest.raises(InputError, match=r"evenly spaced.*\.nc"):
            check_format("a.tif", field)
    with pytest.warns(UserWarning, match="no coordinate reference system"):
        assert not find_grid(open_field(write(tmp_path / "a.tif", counting(), None))).on_sphere
    monkeypatch.setitem(sys.modules, "rasterio", None)
    for call in (open_field, check_format):
        with pytest.raises(InputError, match=r"xdamp\[geotiff\]"):
            call(str(tmp_path / "a.tif"))


def test_netcdf_output_says_what_its_coordinates_are(tmp_path):
    field = samples.latlon([1.0, 2], [1.0, 2]).expand_dims(time=pd.date_range("2020-01-02", periods=2))
    field.attrs = {"standard_name": "unknown", "cell_measures": "area: areacella", "grid_mapping": "lost"}
    periods = np.stack([field.time - np.timedelta64(6, "h"), field.time], axis=1)
    keep_bounds(field, "time", periods)
    with xr.open_dataset(saved(tmp_path / "a.nc", t=field)) as dataset:
        assert dataset.t.attrs == {"long_name": "t"}
        assert dataset.lat.attrs == {"standard_name": "latitude", "units": "degrees_north"}
        assert dataset.time.standard_name == "time"
    np.testing.assert_array_equal(bounds_of(open_field(tmp_path / "a.nc").time.variable), periods)
