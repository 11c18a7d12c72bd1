"""Real files as they come, and GRIB messages written by ecCodes."""

import numpy as np
import pytest
import xarray as xr

from tests.grids import samples
from tests.grids.process import misfit
from xdamp.grids import find_grid, regrid
from xdamp.io.fields import open_field

#: The variable, the mesh without a margin, and whether it is the whole globe.
FILES = {
    "era5_t2m_global_025_20170101T12.nc": ("t2m", (721, 1440), True),
    "ifs_t2m_msl_global_04_20231125_2times.grib2": ("t2m", (451, 900), True),
    "itu_p1510_t2m_monthly_clim_075.nc": ("t2m", (241, 480), True),
    "ersstv5_sst_global_2deg_monthly_2010-2020.nc": ("sst", (91, 180), True),
    "ifs_t2m_fc48_valid20181120T12_reduced_gg.grib": ("t2m", (322, 656), True),
    "era5_levels_members_3deg.grib": ("t", (61, 120), True),
    "cmip5_mpi_tas_gaussian_2005.nc": ("tas", (98, 192), True),
    "era5_t2m_vietnam_monthly_2005-2024_newcds.nc": ("t2m", (63, 35), False),
    "era5_conus_19950714T12_oldcds_int16.nc": ("t2m", (105, 237), False),
    "um_a1b_tair_namerica_360day.nc": ("air_temperature", (37, 49), False),
    "cordex_eur11_tas_rotated_pole.nc": ("tas", (412, 424), False),
    "wrf_t2_lambert_tibet.nc": ("T2", (200, 200), False),
    "nemo_orca1_tos_tripolar_201501.nc": ("tos", (379, 360), False),
    "heaton_modis_training.nc": ("lst", (300, 500), False),
    "amsr2_l2p_sst_swath_20190821.nc": ("sea_surface_temperature", (1064, 243), False),
}


def plainly(path):
    return xr.open_dataset(path, **({"indexpath": ""} if "grib" in path.suffix else {}))


@pytest.mark.parametrize("file", FILES)
def test_every_file_works_however_it_is_opened(data, file):
    name, shape, whole = FILES[file]
    with plainly(data / file) as ds:
        grids = [find_grid(obj) for obj in (open_field(data / file, name), ds[name], ds)]
    for grid in dict.fromkeys(grids):
        assert grid.mesh(0).shape == shape
        y, x = (part.ravel()[::37] for part in grid.positions())
        np.testing.assert_array_equal([y, x], [part.ravel()[::37] for part in grids[0].positions()])
        at = grid.locate_on(grid.mesh(200), y, x)
        np.testing.assert_array_equal(at.inside, np.isfinite(y))
        assert "reduced" in file or "tripolar" in file or np.isin(at.weights, [0, 1]).all()
        assert (grid.cell_area().sum() == pytest.approx(samples.SPHERE, rel=1e-9)) == whole


def test_the_corners_of_eur11(data):
    lat, lon = find_grid(open_field(data / "cordex_eur11_tas_rotated_pole.nc")).positions()
    np.testing.assert_allclose([lat[0, 0], lon[0, 0]], samples.unrotate(-23.375, -28.375), atol=1e-4)


def test_wrf_against_a_gaussian_process(data):
    grid = find_grid(open_field(data / "wrf_t2_lambert_tibet.nc", "T2")[0, :60, :60])
    assert misfit(grid, 200, *(part.ravel()[::401] for part in grid.positions())) < 0.08


def test_nemo_finds_points_everywhere(data):
    field = open_field(data / "nemo_orca1_tos_tripolar_201501.nc").squeeze()
    grid, rng = find_grid(field), np.random.default_rng(0)
    lat, lon = np.append(rng.uniform(-77, 90, 30_000), 90), rng.uniform(-180, 180, 30_001)
    at = grid.locate(lat, lon)
    found = at.sample(np.moveaxis(samples.vectors(*grid.positions()), -1, 0)).T
    assert at.inside.mean() > 0.999
    assert np.nanmax(samples.great_circle(found, samples.vectors(lat, lon))) < 60
    assert np.nanquantile(samples.great_circle(found, samples.vectors(lat, lon)), 0.98) < 0.1
    sea, land = grid.locate([0, 20], [-150, 10]).sample(field)
    assert 24 < sea < 30 and np.isnan(land)
    assert grid.mesh(300).periodic and grid.mesh(300).poles[1]


def test_a_climatology_with_both_seam_columns_goes_onto_era5(data):
    source = open_field(data / "itu_p1510_t2m_monthly_clim_075.nc")[0]
    target = open_field(data / "era5_t2m_global_025_20170101T12.nc")
    expected = source.astype(float).interp(lat=target.lat, lon=target.lon)
    np.testing.assert_allclose(regrid(source, target), expected, atol=1e-3, equal_nan=False)


_START = {
    "Nx": 41,
    "Ny": 37,
    "latitudeOfFirstGridPointInDegrees": 40,
    "longitudeOfFirstGridPointInDegrees": 350,
}
_START |= {"jScansPositively": 1}
_METRES = {"DxInMetres": 60_000, "DyInMetres": 60_000}
GRIB = {
    "lambert": _START
    | _METRES
    | {"LaDInDegrees": 50, "LoVInDegrees": 10, "Latin1InDegrees": 50, "Latin2InDegrees": 50},
    "polar_stereographic": _START
    | _METRES
    | {"LaDInDegrees": 60, "orientationOfTheGridInDegrees": 35}
    | {"latitudeOfFirstGridPointInDegrees": 75},
    "mercator": _START
    | {"LaDInDegrees": 45, "DiInMetres": 60_000, "DjInMetres": 60_000}
    | {
        "orientationOfTheGridInDegrees": 0,
        "latitudeOfLastGridPointInDegrees": 57,
        "longitudeOfLastGridPointInDegrees": 20,
    },
    "rotated_ll": _START
    | {"latitudeOfFirstGridPointInDegrees": -9, "latitudeOfLastGridPointInDegrees": 9}
    | {
        "longitudeOfLastGridPointInDegrees": 10,
        "iDirectionIncrementInDegrees": 0.5,
        "jDirectionIncrementInDegrees": 0.5,
    }
    | {"latitudeOfSouthernPoleInDegrees": -40, "longitudeOfSouthernPoleInDegrees": 10},
}


@pytest.mark.parametrize("kind", GRIB)
def test_grib_projections(kind, tmp_path):
    import eccodes

    message = eccodes.codes_grib_new_from_samples("regular_ll_sfc_grib2")
    for key, value in {
        "gridType": kind,
        "shapeOfTheEarth": 6,
        **GRIB[kind],
        "numberOfDataPoints": 41 * 37,
    }.items():
        eccodes.codes_set(message, key, value)
    eccodes.codes_set_values(message, np.arange(41.0 * 37))
    lat, lon = (eccodes.codes_get_array(message, key) for key in ("latitudes", "longitudes"))
    (tmp_path / "field.grib2").write_bytes(eccodes.codes_get_message(message))
    eccodes.codes_release(message)
    field = open_field(tmp_path / "field.grib2")
    grid = find_grid(field)
    assert sorted(grid.mesh(0).shape) == [37, 41]
    np.testing.assert_array_equal(
        grid.locate(lat, lon).sample(field.transpose(*grid.dims)), field.values.ravel()
    )
    assert misfit(grid, 400, lat[::151], lon[::151]) < 0.08
