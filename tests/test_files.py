import bz2
import gzip
import os
import subprocess
import sys
import zipfile

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from xdamp.errors import InputError
from xdamp.grids import find_grid
from xdamp.io.fields import open_field, tidy, write_whole
from xdamp.times import valid_time


@pytest.fixture
def field():
    coords = {
        "time": pd.date_range("2020-01-01", periods=4),
        "lat": np.linspace(40, 50, 5),
        "lon": np.linspace(0, 12, 7),
    }
    values = 280 + np.random.default_rng(0).normal(size=(4, 5, 7))
    return xr.DataArray(values, coords, name="t2m", attrs={"units": "K"})


def write_grib(path, messages, sample="regular_ll_sfc_grib2"):
    """Constant fields: each message is (value, keys)."""
    import eccodes

    with open(path, "ab") as file:
        for value, keys in messages:
            message = eccodes.codes_grib_new_from_samples(sample)
            for key, setting in keys.items():
                eccodes.codes_set(message, key, setting)
            eccodes.codes_set_values(
                message, np.full(eccodes.codes_get_size(message, "values"), float(value))
            )
            eccodes.codes_write(message, file)
            eccodes.codes_release(message)
    return path


def on_level(kind, level):
    return {"shortName": "t", "typeOfLevel": kind, "level": level}


@pytest.mark.parametrize(
    ("name", "variable", "shape", "time"),
    [
        ("era5_t2m_global_025_20170101T12.nc", None, (721, 1440), "2017-01-01"),
        ("ifs_t2m_msl_global_04_20231125_2times.grib2", "msl", (451, 900), "2023-11-25"),
        ("itu_p1510_t2m_monthly_clim_075.nc", None, (241, 481), None),
        ("ersstv5_sst_global_2deg_monthly_2010-2020.nc", None, (89, 180), "2010-01-01"),
        ("era5_t2m_vietnam_monthly_2005-2024_newcds.nc", None, (63, 35), "2005-01-01"),
        ("ifs_t2m_fc48_valid20181120T12_reduced_gg.grib", None, (108160,), "2018-11-20"),
        ("era5_conus_19950714T12_oldcds_int16.nc", "t2m", (105, 237), "1995-07-14"),
        ("era5_levels_members_3deg.grib", "z", (61, 120), "2017-01-01"),
        ("um_a1b_tair_namerica_360day.nc", None, (37, 49), "1860-06-01"),
        ("cmip5_mpi_tas_gaussian_2005.nc", None, (96, 192), "2005-01-16"),
        ("cordex_eur11_tas_rotated_pole.nc", None, (412, 424), "2006-01-16"),
        ("wrf_t2_lambert_tibet.nc", "T2", (200, 200), "20"),
        ("nemo_orca1_tos_tripolar_201501.nc", None, (330, 360), "2015-01-16"),
        ("heaton_modis_training.nc", None, (300, 500), None),
    ],
)
def test_real_files_open_and_save(data, tmp_path, name, variable, shape, time):
    field = open_field(data / name, variable)
    field.to_netcdf(tmp_path / "copy.nc")
    copy = open_field(tmp_path / "copy.nc")
    np.testing.assert_array_equal(copy, field)
    assert find_grid(field).shape == shape
    np.testing.assert_array_equal(find_grid(copy).positions(), find_grid(field).positions())
    if time:
        assert str(valid_time(field).values.flat[0]).startswith(time)
        np.testing.assert_array_equal(valid_time(copy), valid_time(field))


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
@pytest.mark.parametrize(
    "kind", ["NETCDF4", "NETCDF3_CLASSIC", "zarr2", "zarr3", "zip", "zarr-zip", "gz", "bz2"]
)
def test_the_content_decides_the_format(field, tmp_path, kind):
    path, plain = tmp_path / "misleading.grib", tmp_path / "plain"
    if kind.startswith("NETCDF"):
        field.to_netcdf(path, format=kind)
    elif kind in ("zarr2", "zarr3"):
        field.to_zarr(path, zarr_format=int(kind[-1]))
    elif kind in ("gz", "bz2"):
        field.to_netcdf(plain)
        path.write_bytes({"gz": gzip, "bz2": bz2}[kind].compress(plain.read_bytes()))
    else:
        field.to_netcdf(plain) if kind == "zip" else field.to_zarr(plain)
        with zipfile.ZipFile(path, "w") as archive:
            for member in [plain, *plain.rglob("*")]:
                archive.write(member, member.relative_to(tmp_path))
    opened = open_field(path)
    xr.testing.assert_identical(opened, field)
    opened.to_netcdf(tmp_path / "out.nc")


def zipped(folder, *fields):
    with zipfile.ZipFile(folder / "reply.nc", "w") as archive:
        archive.writestr("provenance.json", "{}")
        for number, field in enumerate(fields):
            field.to_netcdf(folder / f"{number}.nc")
            archive.write(folder / f"{number}.nc", f"data_{number}.nc")
    return folder / "reply.nc"


def test_an_archive_offers_all_members_and_joins_a_split_series(field, tmp_path):
    path = zipped(tmp_path, field[2:], (field * 2).rename("tp"), field[:2])
    xr.testing.assert_identical(open_field(path, "t2m"), field)
    with pytest.raises(InputError, match=r"several fields.*t2m, tp"):
        open_field(path)


def test_rival_members_of_an_archive_are_refused(field, tmp_path):
    with pytest.raises(InputError, match="do not join"):
        open_field(zipped(tmp_path, field, field + 1))


def test_variables_are_chosen_or_listed(field, tmp_path):
    xr.Dataset({"t2m": field, "sp": field + 1}).to_netcdf(tmp_path / "two.nc")
    np.testing.assert_array_equal(open_field(tmp_path / "two.nc", "SP"), field + 1)
    with pytest.raises(InputError, match=r"no gridded field named 'sst'.*t2m, sp"):
        open_field(tmp_path / "two.nc", "sst")


def test_grib_level_types_are_told_apart_with_no_side_files(tmp_path):
    messages = [
        (250, on_level("isobaricInhPa", 500)),
        (270, on_level("isobaricInhPa", 850)),
        (260, on_level("hybrid", 3)),
        (101000, {"shortName": "msl"}),
    ]
    path = write_grib(tmp_path / "mixed", messages)
    with pytest.raises(InputError, match="t:isobaricInhPa, t:hybrid, msl"):
        open_field(path)
    with pytest.raises(InputError, match=r"t:isobaricInhPa, t:hybrid\."):
        open_field(path, "t")
    assert (open_field(path, "t:isobaricInhPa").sel(isobaricInhPa=850) == 270).all()
    assert (open_field(path, "t:hybrid") == 260).all()
    assert (open_field(path, "msl") == 101000).all()
    assert os.listdir(tmp_path) == ["mixed"]


def test_grib_grids_of_one_size_are_not_mixed(tmp_path):
    moved = {"longitudeOfFirstGridPointInDegrees": 100, "longitudeOfLastGridPointInDegrees": 130}
    path = write_grib(tmp_path / "two", [(1, {"shortName": "2t"}), (2, {"shortName": "2t", **moved})])
    second = open_field(path, "t2m:grid2")
    assert second.longitude[0] == 100
    assert (second == 2).all()


def test_projected_grib_has_true_distances_and_spectral_is_refused(tmp_path):
    keys = {"DxInMetres": 50_000, "DyInMetres": 50_000, "LaDInDegrees": 60, "jScansPositively": 1}
    path = write_grib(tmp_path / "polar", [(1, keys)], "polar_stereographic_sfc_grib2")
    assert find_grid(open_field(path)).spacing == pytest.approx(50, rel=0.05)
    with pytest.raises(InputError, match="grid type 'sh'"):
        open_field(write_grib(tmp_path / "spectral", [(1, {})], "sh_sfc_grib2"))


def test_repeated_grib_messages_warn(tmp_path):
    path = write_grib(tmp_path / "twice", [(1, {"shortName": "2t"}), (2, {"shortName": "2t"})])
    with pytest.warns(UserWarning, match="2 messages"):
        open_field(path)


@pytest.mark.parametrize("kept", [0.01, 0.5, 0.995])
@pytest.mark.parametrize(
    "kind", ["NETCDF4", "NETCDF3_CLASSIC", "NETCDF3_64BIT", "NETCDF3_64BIT_DATA", "records", "grib", "zip"]
)
def test_truncated_files_are_refused(field, tmp_path, kind, kept):
    path = tmp_path / "file"
    if kind == "grib":
        write_grib(path, [(250, on_level("isobaricInhPa", level)) for level in (500, 700, 850)])
    elif kind == "zip":
        path = zipped(tmp_path, field)
    elif kind == "records":
        field.to_netcdf(path, format="NETCDF3_CLASSIC", unlimited_dims=["time"])
    else:
        field.to_netcdf(path, format=kind, engine="netcdf4")
    open_field(path)
    whole = path.read_bytes()
    (tmp_path / "cut").write_bytes(whole[: int(len(whole) * kept)])
    with pytest.raises(InputError, match="cut"):
        open_field(tmp_path / "cut")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (None, "no file"),
        (b"", "empty"),
        (b"<html>GRIB not found", "<html>"),
        (b"PK,lat,lon\n1,2,3", "PK,lat"),
    ],
)
def test_wrong_files_are_named(tmp_path, content, message):
    if content is not None:
        (tmp_path / "a.nc").write_bytes(content)
    with pytest.raises(InputError, match=message):
        open_field(tmp_path / "a.nc")


def test_packing_is_forgotten(field, tmp_path):
    packing = {"dtype": "int16", "scale_factor": 0.001, "add_offset": 280, "_FillValue": -32767}
    field.to_netcdf(tmp_path / "packed.nc", encoding={"t2m": packing})
    opened = open_field(tmp_path / "packed.nc")
    opened.copy(data=opened.values + 100).to_netcdf(tmp_path / "warm.nc")
    np.testing.assert_allclose(open_field(tmp_path / "warm.nc"), field + 100, atol=1e-3)


def test_a_packed_valid_range_does_not_mask_the_saved_field(field, tmp_path):
    packing = {"dtype": "int16", "scale_factor": 0.1, "add_offset": 280, "_FillValue": -32767}
    field.assign_attrs(valid_range=np.int16([-99, 99])).to_netcdf(
        tmp_path / "a.nc", encoding={"t2m": packing}
    )
    open_field(tmp_path / "a.nc").to_netcdf(tmp_path / "b.nc")
    with netCDF4.Dataset(tmp_path / "b.nc") as file:
        assert file["t2m"][:].count() == field.size


def test_cell_bounds_set_the_areas(field, tmp_path):
    edges = np.array([39, 41, 43, 47, 48, 55.0])
    dataset = field.to_dataset().assign(lat_bnds=(("lat", "nv"), np.c_[edges[:-1], edges[1:]]))
    dataset.lat.attrs["bounds"] = "lat_bnds"
    dataset.to_netcdf(tmp_path / "a.nc")
    opened = open_field(tmp_path / "a.nc")
    area, bands = find_grid(opened).cell_area()[:, 0], np.diff(np.sin(np.radians(edges)))
    np.testing.assert_allclose(area / area.sum(), bands / bands.sum())
    opened.to_zarr(tmp_path / "b.zarr", consolidated=False)


def test_fields_in_groups_are_found(field, tmp_path):
    field.to_netcdf(tmp_path / "a.nc", group="day/Grid")
    (field + 1).rename("sp").to_netcdf(tmp_path / "a.nc", group="night", mode="a")
    xr.testing.assert_identical(open_field(tmp_path / "a.nc", "t2m"), field)
    np.testing.assert_array_equal(open_field(tmp_path / "a.nc", "night/sp"), field + 1)


def test_one_faulty_grid_does_not_bar_the_rest(field, tmp_path):
    faulty = field.rename(lat="latitude").assign_coords(latitude=np.arange(5) * 1e5)
    xr.Dataset({"t2m": field, "faulty": faulty}).to_netcdf(tmp_path / "a.nc")
    xr.testing.assert_identical(open_field(tmp_path / "a.nc", "t2m"), field)


def test_cells_never_written_are_nan(field, tmp_path):
    field.to_netcdf(tmp_path / "a.nc")
    with netCDF4.Dataset(tmp_path / "a.nc", "a") as file:
        file.createVariable("half", "f4", ("lat", "lon"))[:2] = 1
    assert open_field(tmp_path / "a.nc", "half").count() == 14


def test_times_that_are_not_dates_warn(field, tmp_path):
    field.assign_coords(time=("time", range(4), {"units": "months since 1960-01-01"})).to_netcdf(
        tmp_path / "a"
    )
    with pytest.warns(UserWarning, match="months since"):
        np.testing.assert_array_equal(open_field(tmp_path / "a"), field)


def test_zarr_attributes_become_saveable(field, tmp_path):
    field.assign_attrs(nested={"a": 1}, flag=True, none=None).to_zarr(tmp_path / "z", consolidated=False)
    open_field(tmp_path / "z").to_netcdf(tmp_path / "a.nc")
    assert open_field(tmp_path / "a.nc").attrs["nested"] == '{"a": 1}'


@pytest.mark.parametrize("labels", [[5, 1], ["0005", "0001"]])
def test_expver_prefers_the_final_release(field, tmp_path, labels):
    final = field.where(field.time < field.time[2])
    both = xr.concat([field + 1, final], "expver").assign_coords(expver=labels)
    expected = np.concatenate([field[:2], field[2:] + 1])
    both.to_netcdf(tmp_path / "a.nc")
    opened = open_field(tmp_path / "a.nc", chunks={"time": 1})
    assert opened.chunks is not None
    assert opened.attrs["units"] == "K"
    np.testing.assert_array_equal(opened, expected)
    np.testing.assert_array_equal(tidy(both.to_dataset()).t2m, expected)


def test_a_killed_run_leaves_the_earlier_output(tmp_path):
    out = tmp_path / "out.nc"
    out.write_text("earlier")
    script = (
        "import sys\n"
        "from xdamp.io.fields import write_whole\n"
        "def write(draft):\n"
        "    draft.write_text('half')\n"
        "    print('writing', flush=True)\n"
        "    sys.stdin.read()\n"
        "write_whole(sys.argv[1], write)"
    )
    with subprocess.Popen(
        [sys.executable, "-c", script, out], stdin=subprocess.PIPE, stdout=subprocess.PIPE
    ) as run:
        assert run.stdout.readline().strip() == b"writing"
        run.kill()
        run.wait()
    assert out.read_text() == "earlier"
    assert list(tmp_path.rglob("*.nc")) != [out], "the run was killed with its draft open"


def test_a_failed_write_leaves_nothing(tmp_path):
    def write(draft):
        draft.write_text("half")
        raise OSError("disk full")

    with pytest.raises(OSError, match="disk full"):
        write_whole(tmp_path / "out.nc", write)
    assert os.listdir(tmp_path) == []


@pytest.mark.parametrize("output", ["in.nc", "soft.nc", "hard.nc", "store/../in.nc", "store/zarr.json"])
def test_an_input_is_never_replaced(tmp_path, output):
    source, store = tmp_path / "in.nc", tmp_path / "store"
    source.write_text("input")
    store.mkdir()
    (tmp_path / "soft.nc").symlink_to(source)
    (tmp_path / "hard.nc").hardlink_to(source)
    with pytest.raises(InputError, match="overwrite the input"):
        write_whole(tmp_path / output, lambda draft: draft.write_text("new"), inputs=[source, store])
    assert source.read_text() == "input"


def test_only_a_zarr_folder_is_replaced(field, tmp_path):
    for version in (field, field + 1):
        write_whole(tmp_path / "a.zarr", lambda draft, v=version: v.to_zarr(draft, consolidated=False))
    np.testing.assert_array_equal(open_field(tmp_path / "a.zarr"), field + 1)
    (tmp_path / "work.zarr").mkdir()
    with pytest.raises(InputError, match="is a folder"):
        write_whole(tmp_path / "work.zarr", field.to_zarr)


def test_a_file_with_strings_can_be_opened_again_and_again(tmp_path):
    """In its own process, because with a handle for each reader HDF5 may crash."""
    field = xr.DataArray(np.ones((2, 2, 2)), {"k": [0, 1], "lat": [0.0, 1], "lon": [0.0, 1]}, name="t")
    field.to_netcdf(tmp_path / "other.nc")
    field.assign_coords(label=("k", np.array(["a", "bc"], object))).to_netcdf(tmp_path / "strings.nc")
    script = """
import gc, netCDF4, xdamp
for k in (0, 1):
    held = [xdamp.open_field("strings.nc") for _ in range(2)]
    labels = [field.label.values for field in held]
    del held[k]
    gc.collect()
    for other in [netCDF4.Dataset("other.nc") for _ in range(3)]:  # reuses the freed memory
        other.close()
    assert xdamp.open_field("strings.nc").sum() == held.pop().sum() == 8
"""
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
