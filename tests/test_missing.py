"""Missing values against the netCDF4 library, and the limits on what a file may unpack to or declare."""

import errno
import gzip
import os
import warnings
import zipfile

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from xdamp import metrics
from xdamp.errors import InputError
from xdamp.grids.bounds import bounds_of
from xdamp.io.fields import archives, open_field, write_whole
from xdamp.pairing import choose

SINGLE = np.float32
#: The stored type, six stored values, and the attributes.
STORED = {
    "packed codes": (
        "u1",
        [0, 50, 100, 101, 254, 255],
        {"scale_factor": SINGLE(0.01), "valid_range": [0, 100]},
    ),
    "whole numbers": ("i2", [-1, 0, 5, 100, 101, 9999], {"valid_range": [0, 100]}),
    "one limit": ("f4", [-999, -1.8, -1.81, 0, 5, 1e20], {"valid_min": -1.8}),
    "unsigned": ("i2", [5, -2, -6, -5, -32000, 0], {"_Unsigned": "true", "valid_range": [0, -6]}),
    "unsigned and packed": (
        "i2",
        [5, -2, -6, -5, 127, 0],
        {"_Unsigned": "true", "scale_factor": 0.5, "valid_max": -6},
    ),
    "never written": (
        "i2",
        [5, -32767, -32766, -32768, 0, 1],
        {"scale_factor": SINGLE(1e-3), "add_offset": SINGLE(280)},
    ),
    "never written, whole": ("i4", [5, -2147483647, 1, 2, 3, 4], {}),
    "never written, beside a missing value": (
        "f4",
        [5, 9.969209968386869e36, -9, 2, 3, 4],
        {"missing_value": -9},
    ),
    "negative scale": ("i2", [-1, 0, 5, 100, 101, 7], {"scale_factor": -0.1, "valid_range": [0, 100]}),
}


def write(path, kind, values, attrs):
    with netCDF4.Dataset(path, "w") as file:
        for name, size in (("lat", 2), ("lon", 3)):
            file.createDimension(name, size)
            file.createVariable(name, "f4", name)[:] = range(size)
        variable = file.createVariable("c", kind, ("lat", "lon"))
        variable.set_auto_maskandscale(False)
        variable.setncatts(attrs)
        variable[:] = np.array(values, kind).reshape(2, 3)
    return path


@pytest.mark.parametrize("case", STORED)
def test_gaps_are_those_of_the_netcdf_library(tmp_path, case):
    kind, values, attrs = STORED[case]
    attrs = {k: np.array(v, kind) if k.startswith(("valid", "missing")) else v for k, v in attrs.items()}
    path = write(tmp_path / "a.nc", kind, values, attrs)
    with netCDF4.Dataset(path) as file:
        expected = file["c"][:].astype(float).filled(np.nan)
    assert 0 < np.isnan(expected).sum() < 6
    for options in ({}, {"chunks": {"lat": 1}}, {"mask_and_scale": False}):
        with xr.open_dataset(path, **options) as dataset:
            np.testing.assert_allclose(choose(dataset.c, None, "field"), expected, rtol=1e-6)
    np.testing.assert_allclose(open_field(path), expected, rtol=1e-6)
    assert not any(key.startswith("valid") for key in open_field(path).attrs)


def test_a_range_in_unpacked_units_is_read_as_such(tmp_path):
    attrs = {"scale_factor": SINGLE(0.01), "add_offset": SINGLE(280), "valid_range": SINGLE([185, 331])}
    path = write(tmp_path / "a.nc", "i2", [0, 100, -9500, 5100, 5101, -9501], attrs)
    assert open_field(path).isnull().values.ravel().tolist() == [False] * 4 + [True] * 2


@pytest.fixture
def kelvin():
    coords = {"time": pd.date_range("2020-01-02", periods=3), "lat": np.arange(8.0), "lon": np.arange(9.0)}
    values = 280 + np.random.default_rng(0).normal(size=(3, 8, 9))
    return xr.DataArray(values, coords, name="t", attrs={"valid_range": [180.0, 330.0]})


def test_a_range_left_from_other_units_masks_nothing(tmp_path, kelvin):
    kelvin.to_netcdf(tmp_path / "a.nc")
    field = xr.load_dataarray(tmp_path / "a.nc")
    with warnings.catch_warnings(action="error"):
        expected = metrics.mean(field - 273.15)
    field.values -= 273.15
    with pytest.warns(UserWarning, match="left from other units"):
        np.testing.assert_allclose(metrics.mean(field), expected)


@pytest.mark.parametrize("calendar", ["standard", "360_day"])
def test_time_bounds_follow_a_field_through_an_archive_and_a_selection(tmp_path, kelvin, calendar):
    edges = xr.date_range("2020-01-01", periods=4, calendar=calendar).values
    dataset = kelvin.assign_coords(time=edges[1:]).to_dataset()
    dataset["time_bnds"] = ("time", "nv"), np.c_[edges[:-1], edges[1:]]
    dataset.time.attrs["bounds"], dataset.time.encoding["units"] = "time_bnds", "days since 2020-01-01"
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        for name, times in (("0.nc", [0, 1]), ("1.nc", [2])):
            dataset.isel(time=times).to_netcdf(tmp_path / name)
            archive.write(tmp_path / name, name)
    assert (bounds_of(open_field(tmp_path / "0.nc")[1].time.variable) == edges[1:3]).all()
    joined = open_field(tmp_path / "a.zip")[::-1] + 1
    assert (bounds_of(joined.time.variable) == dataset.time_bnds.values[::-1]).all()


@pytest.mark.parametrize("version", [2, 3])
def test_a_slice_that_a_zarr_store_lacks_is_named(tmp_path, kelvin, version):
    store = tmp_path / "a.zarr"
    kelvin.where(kelvin.lat > 3).chunk(time=1, lat=4).to_zarr(store, consolidated=False, zarr_format=version)
    with warnings.catch_warnings(action="error"):
        open_field(store)
    os.remove(store / ("t/c/1/1/0" if version == 3 else "t/1.1.0"))
    with pytest.warns(UserWarning, match="no chunk.*'time': 1"):
        open_field(store)


def test_archives_are_judged_before_they_are_unpacked(tmp_path, monkeypatch):
    monkeypatch.setattr(archives, "_ALLOWED", 10**6)
    monkeypatch.setattr(archives.shutil, "copyfileobj", None)  # Nothing may be written.
    (tmp_path / "zeros.gz").write_bytes(gzip.compress(bytes(2**22)))
    with pytest.raises(InputError, match="holds is in another format"):
        open_field(tmp_path / "zeros.gz")
    (tmp_path / "a.gz").write_bytes(gzip.compress(b"CDF\x01" + bytes(2**22)))
    with zipfile.ZipFile(tmp_path / "a.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("a.nc", b"CDF\x01" + bytes(2**22))
    for name in ("a.gz", "a.zip"):
        with pytest.raises(InputError, match="times its own size"):
            open_field(tmp_path / name)


@pytest.mark.parametrize("dims", [("y",), ("y", "x")])
def test_coordinates_that_are_declared_but_not_stored_are_refused(tmp_path, dims):
    with netCDF4.Dataset(tmp_path / "a.nc", "w") as file:
        for dim in dims:
            file.createDimension(dim, round(10 ** (9 / len(dims))))
        for name in ("lat", "lon", "t"):
            file.createVariable(name, "f8", dims, zlib=True)
    with pytest.raises(InputError, match="'lat' is declared with"):
        open_field(tmp_path / "a.nc")


def test_a_full_disk_is_named(tmp_path):
    def write(draft):
        raise OSError(errno.ENOSPC, "No space left on device")

    with pytest.raises(InputError, match=r"out\.nc': No space left"):
        write_whole(tmp_path / "out.nc", write)
    assert not os.listdir(tmp_path)
