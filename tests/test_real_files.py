"""Real files work as they come: no renaming, sorting or rolling."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner
from matplotlib import pyplot as plt

import xdamp
from xdamp.cli import main
from xdamp.grids import find_grid

pytestmark = pytest.mark.usefixtures("strict")

FORECAST = "ifs_t2m_fc48_valid20181120T12_reduced_gg.grib"
ERA5 = "era5_t2m_global_025_20170101T12.nc"
ERSST = "ersstv5_sst_global_2deg_monthly_2010-2020.nc"
EUROPE = "synop_europe_20181120T12.csv"
WORLD = [(48.1, 11.3), (-20.2, 135.4), (10.3, -0.1), (65.2, 179.9)]
OCEAN = [(30.2, -40.3), (-45.1, 72.9), (0.3, 179.8), (-30.4, -0.2)]
TWO = slice(0, 2)


@pytest.fixture
def strict():
    """A warning that a test does not expect is spurious."""
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        warnings.simplefilter("error", RuntimeWarning)
        yield


def every(step, *dims):
    return dict.fromkeys(dims, slice(None, None, step))


#: The variable, slices to take, a thinning that keeps the exact engine quick, and places far apart.
FILES = {
    ERA5: ("t2m", {}, every(12, "lat", "lon"), WORLD),
    "ifs_t2m_msl_global_04_20231125_2times.grib2": ("t2m", {}, every(9, "latitude", "longitude"), WORLD),
    "itu_p1510_t2m_monthly_clim_075.nc": ("t2m", {"month": TWO}, every(4, "lat", "lon"), WORLD),
    ERSST: ("sst", {"time": TWO}, {}, OCEAN),
    "era5_t2m_vietnam_monthly_2005-2024_newcds.nc": ("t2m", {"valid_time": TWO}, {}, [(10, 104), (21, 107)]),
    FORECAST: ("t2m", {}, {}, WORLD),
    "era5_conus_19950714T12_oldcds_int16.nc": ("t2m", {}, every(2, "longitude"), [(40, -105), (33, -84)]),
    "era5_levels_members_3deg.grib": ("t", {"number": TWO, "time": 1}, {}, WORLD),
    "um_a1b_tair_namerica_360day.nc": ("air_temperature", {"time": TWO}, {}, [(40, -105), (25, -70)]),
    "cmip5_mpi_tas_gaussian_2005.nc": ("tas", {"time": TWO}, {}, WORLD),
    "cordex_eur11_tas_rotated_pole.nc": ("tas", {}, every(6, "rlat", "rlon"), [(40.4, -3.7), (60.2, 24.9)]),
    "wrf_t2_lambert_tibet.nc": ("T2", {}, every(3, "south_north", "west_east"), [(20, 78), (40, 100)]),
    "nemo_orca1_tos_tripolar_201501.nc": ("tos", {}, {}, OCEAN),
    "heaton_modis_training.nc": ("lst", {}, every(5, "y", "x"), None),
}  # fmt: skip


def plain(path, variable):
    if ".grib" not in path.suffix:
        return xr.open_dataset(path)
    return xr.open_dataset(path, indexpath="", filter_by_keys={"cfVarName": variable})


def first_slice(field):
    return field.isel({dim: 0 for dim in field.dims if dim not in find_grid(field).dims})


def reports_near(field, places):
    """Reports one unit above the first slice, and a prior under which they hardly affect each other."""
    plane = first_slice(field)
    if places is None:
        cells = plane.to_series().dropna()
        table, lengthscale = (cells.iloc[[len(cells) // 4, -len(cells) // 4]] + 1).reset_index(), "25 km"
    else:
        table = pd.DataFrame(places, columns=["lat", "lon"], dtype=float)
        table[field.name] = plane.damp.observe(table).values + 1
        lengthscale = 1000 if places in (WORLD, OCEAN) else 400
    return table, {"prior": xdamp.Matern(lengthscale, sigma=20), "obs_error": 20, "method": "exact"}


def assert_saves(result, path):
    result.to_netcdf(path)
    with xr.open_dataset(path) as saved:
        expected = result.to_dataset() if isinstance(result, xr.DataArray) else result
        xr.testing.assert_equal(saved.reset_coords(), expected.reset_coords())


@pytest.mark.parametrize("name", FILES)
def test_gridded_file(data, tmp_path, name):
    variable, slices, thinning, places = FILES[name]
    field = xdamp.open_field(data / name, variable).isel(slices | thinning)
    obs, settings = reports_near(field, places)
    analysis = field.damp.assimilate(obs, **settings)

    assert (analysis.dims, analysis.dtype, analysis.name) == (field.dims, field.dtype, field.name)
    assert analysis.attrs["units"] == field.attrs["units"]
    xr.testing.assert_identical(analysis.coords.to_dataset(), field.coords.to_dataset())
    np.testing.assert_array_equal(analysis.isnull(), field.isnull())
    # A lone report whose error equals sigma moves the field half of the way to itself.
    moved = first_slice(analysis).damp.observe(obs.drop(columns=variable)).values - (obs[variable] - 1)
    np.testing.assert_allclose(moved, 0.5, atol=0.07)
    assert_saves(analysis, tmp_path / "field.nc")
    assert find_grid(xdamp.open_field(tmp_path / "field.nc")).matches(find_grid(field))

    ax = first_slice(analysis).damp.plot(obs=obs, figsize=(3, 2))
    ax.figure.savefig(tmp_path / "map.png", dpi=40)
    assert len(np.unique(plt.imread(tmp_path / "map.png").reshape(-1, 4), axis=0)) > 100
    plt.close(ax.figure)

    with plain(data / name, variable) as opened:
        dataset = opened.isel(slices | thinning)
        whole = dataset.damp.assimilate(obs, **settings)
        np.testing.assert_allclose(whole[variable], analysis, atol=1e-4)
        xr.testing.assert_identical(whole.drop_vars(variable), dataset.drop_vars(variable))
        assert_saves(whole, tmp_path / "dataset.nc")
        # Indexing loses the cell bounds, which moves the result a little.
        alone = dataset[variable].damp.assimilate(obs, **settings)
        np.testing.assert_allclose(alone, analysis, rtol=1e-4, atol=0.02)
        assert_saves(alone, tmp_path / "array.nc")


@pytest.mark.parametrize("name", FILES)
def test_whole_grid_through_the_command_line(data, tmp_path, name):
    """With no usable report nothing is solved, so the files need no thinning and must come back equal."""
    variable, slices, *_ = FILES[name]
    (tmp_path / "obs.csv").write_text("lat,lon,x,y,value\n0,0,0,0,NaN\n")
    flags = f"--variable {variable} --lengthscale 500 --sigma 1 --obs-error 1 --method exact".split()
    flags += [f"--isel={dim}=:2" for dim in slices]
    field = xdamp.open_field(data / name, variable).isel(dict.fromkeys(slices, TWO))
    for output in (tmp_path / "out.nc", tmp_path / "out.zarr"):
        files = map(str, (data / name, tmp_path / "obs.csv", "-o", output))
        with warnings.catch_warnings(action="default"):
            result = CliRunner().invoke(main, ["assimilate", *files, *flags])
        assert result.exit_code == 0, result.output
        assert re.fullmatch(r"(Warning: .*tripolar.*\n)?Warning: No usable report.*\n", result.stderr)
        xr.testing.assert_equal(written := xdamp.open_field(output), field)
        np.testing.assert_allclose(written.damp.cell_area(), field.damp.cell_area())


def test_forecast_and_stations_from_the_command_line(data, tmp_path):
    """With a fifth of the stations withheld."""
    stations = pd.read_csv(data / EUROPE)
    withheld = stations.dropna(subset="t2m").iloc[::5]
    stations.drop(withheld.index).to_csv(tmp_path / "stations.csv", index=False)
    arguments = [data / FORECAST, tmp_path / "stations.csv", "-o", tmp_path / "out.nc"]
    settings = ["--lengthscale", "280km", "--sigma", "1.6", "--obs-error", "2", "--method", "exact"]
    result = CliRunner().invoke(main, ["assimilate", *map(str, arguments), *settings])
    assert (result.exit_code, result.stderr) == (0, "")
    assert "Reports: 1,176 of 1,212 used; dropped: 36 missing value" in result.stdout

    before, after = (
        np.sqrt(np.mean((field.damp.observe(withheld[["lat", "lon"]]).values - withheld.t2m) ** 2))
        for field in map(xdamp.open_field, (data / FORECAST, tmp_path / "out.nc"))
    )
    assert after < before - 0.2


@pytest.mark.parametrize("qc", [True, None])
def test_global_stations_with_a_gross_error(data, qc):
    path, day = data / "synop_global_20181102T12.csv", np.datetime64("2018-11-02T12", "ns")
    november = xdamp.open_field(data / "itu_p1510_t2m_monthly_clim_075.nc").sel(month=11)[::2, ::2]
    with pytest.warns(xdamp.ObservationWarning) as caught:
        posterior = november.assign_coords(time=day).damp.posterior(
            path, xdamp.Matern("800 km", 5), obs_error=2.5, qc=qc, method="exact"
        )
    fates = posterior.observations
    (status,) = set(fates.status[fates.value > 370])
    assert len(fates) == 15824 and (fates.status == "missing value").sum() == 8021
    assert set(fates.status[(fates.lat == -90) & fates.value.notna()]) <= {"used"}
    assert any("372.2" in str(warning.message) for warning in caught) == (not qc)
    assert status.endswith("check") if qc else status == "used"
    assert fates.status.str.endswith("check").sum() < 0.01 * fates.value.notna().sum()


def test_swath_into_celsius_with_its_own_errors(data):
    path = data / "amsr2_l2p_sst_swath_20190821.nc"
    august = xdamp.open_field(data / ERSST).sel(time="2019-08")
    with pytest.warns(xdamp.ObservationWarning, match="dropped") as caught:
        fates = august.damp.posterior(path, xdamp.Matern("600 km", 1), method="exact").observations
    assert len(caught) == 1
    used = fates[fates.status == "used"]
    with xr.open_dataset(path) as swath:
        good = int(((swath.quality_level >= 4) & swath.sea_surface_temperature.notnull()).sum())
    assert 0.9 * good < len(used) <= good
    np.testing.assert_allclose(used.value, used.sea_surface_temperature - used.sses_bias - 273.15, atol=1e-3)
    np.testing.assert_allclose(used.error, used.sses_standard_deviation, rtol=1e-6)
    assert abs((used.value - used.background).mean()) < 1
    assert (used.value - used.analysis).std() < 0.8 * (used.value - used.background).std()


def test_track_into_a_positive_wave_height(data):
    sea = xdamp.open_field(data / ERSST).isel(time=0, drop=True).notnull()
    calm = xr.full_like(sea, 2.5, float).where(sea).rename("swh").drop_attrs(deep=False)
    track = xdamp.read_observations(data / "sentinel3a_l3_swh_track_20220201.nc", "VAVH")
    prior = xdamp.Matern("700 km", 0.5, positive=True)
    posterior = calm.assign_attrs(units="m").damp.posterior(track, prior, obs_error=0.3, method="exact")
    used = posterior.observations.query("status == 'used'")
    assert len(track) == len(used) == 6032
    assert posterior.mean.min() > 0 and posterior.diagnostics.converged
    assert (used.value - used.analysis).std() < 0.25 * (used.value - used.background).std()


def test_stations_example(data, tmp_path):
    """Its one warning is for the stations with no value."""
    forecast = xdamp.open_field(data / FORECAST, "t2m")
    prior = xdamp.Matern(lengthscale="300 km", sigma=1.6)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        analysis = forecast.damp.assimilate(data / EUROPE, prior=prior, obs_error=2.0, method="exact")
    assert [str(warning.message).split(".")[0] for warning in caught] == [
        "36 of 1,507 reports were dropped: 36 missing value"
    ]
    assert abs(analysis - forecast).where(forecast.latitude < 0).max() < 1e-3 < abs(analysis - forecast).max()
    assert_saves(analysis, tmp_path / "analysis.nc")


def test_satellite_example(data):
    sst = xdamp.open_field(data / ERSST)
    truth = sst.sel(time="2020-01-01")
    prior = sst.damp.climatology_prior("2020-01-01", years=(2010, 2019))
    tracks = xdamp.satellite_tracks("2020-01-01T03", duration="3h")
    obs = truth.damp.observe(tracks, noise=0.1, seed=0)
    analysis = truth.damp.assimilate(obs, prior=prior, method="exact")
    assert analysis.damp.rmse(truth) < 0.5 * prior.mean.damp.rmse(truth)
    plt.close(analysis.damp.plot_error(truth, obs=obs).figure)


def test_a_gapped_wrf_field_serves_as_observations(data):
    field = xdamp.open_field(data / "wrf_t2_lambert_tibet.nc", "T2")[:, :20, :20]
    seen = np.arange(400).reshape(20, 20) % 37 == 0
    obs = (field + xr.DataArray([1, -1], dims=field.dims[0])).where(seen)
    found = field.damp.assimilate(obs, xdamp.Matern(200, 1), obs_error=1e-3, method="exact")
    np.testing.assert_allclose(found.where(seen), obs, atol=0.01)
