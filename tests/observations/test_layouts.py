"""Ragged, grouped and single-position NetCDF, and the ocean's profile formats."""

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xdamp
from tests.observations.reporting import flat_field, gather, used
from xdamp import read_observations
from xdamp.errors import InputError, ObservationWarning
from xdamp.grids import find_grid
from xdamp.observations import collect_places

pytestmark = pytest.mark.filterwarnings("error::xdamp.errors.ObservationWarning")


@pytest.fixture
def read(tmp_path):
    def read(data, *args, **options):
        data.to_netcdf(path := tmp_path / f"{len(list(tmp_path.iterdir()))}.nc")
        return read_observations(path, *args, **options)

    return read


def casts():
    """As the World Ocean Database has them. The second cast has no salinity."""
    ds = xr.Dataset({"lat": ("casts", [41.0, 42, 43]), "lon": ("casts", [1.0, 2, 3])})
    for name, counts, values in (
        ("z", [2, 1, 2], [0.0, 10, 5, 20, 30]),
        ("Temperature", [2, 1, 2], [1.0, 2, 3, 4, 5]),
        ("Salinity", [2, np.nan, 2], [31.0, 32, 34, 35]),
    ):
        ds[name] = (f"{name}_obs", values)
        ds[f"{name}_row_size"] = ("casts", counts, {"sample_dimension": f"{name}_obs"})
    return ds


def test_each_ragged_variable_gets_its_own_casts_and_depths(read):
    salinity, temperature = read(casts(), "Salinity"), read(casts(), "Temperature")
    assert salinity[["lat", "z", "value"]].T.values.tolist() == [
        [41, 41, 43, 43],
        [0, 10, 20, 30],
        [31, 32, 34, 35],
    ]
    np.testing.assert_array_equal(temperature.Salinity, [31, 32, np.nan, 34, 35])
    flag = ("z_obs", [0, 0, 0, 1, 0], {"flag_values": [0, 1], "flag_meanings": "accepted density_inversion"})
    assert read(casts().assign(z_WODflag=flag), "Salinity").value.tolist() == [31, 32, 35]
    field = flat_field("other")
    assert collect_places(casts(), field, find_grid(field)).y.tolist() == [41, 41, 42, 43, 43]


@pytest.mark.parametrize("part", [{"casts": [1, 2]}, {"Temperature_obs": [0, 1]}])
def test_a_ragged_array_that_was_cut_is_refused(part):
    with pytest.raises(InputError, match="Pass the ragged array whole"):
        gather(casts().isel(part), flat_field("Temperature"))


def test_profiles_that_belong_to_stations(read):
    ds = xr.Dataset(
        {
            "lat": ("station", [41.0, 42]),
            "lon": ("station", [1.0, 2]),
            "of": ("profile", [1, 0, 1], {"instance_dimension": "station"}),
            "time": ("profile", pd.date_range("2020", periods=3)),
            "size": ("profile", [1, 2, 1], {"sample_dimension": "obs"}),
            "temp": ("obs", [1.0, 2, 3, 4]),
        }
    )
    table = read(ds)
    assert table.lat.tolist() == [42, 41, 41, 42] and table.time.dt.day.tolist() == [1, 2, 2, 3]


def test_a_position_that_is_stored_apart(read):
    coords = {"TIME": pd.date_range("2020", periods=2), "DEPTH": [1.0, 10]}
    mooring = xr.Dataset({"TEMP": (("TIME", "DEPTH"), [[1.0, 2], [3, 4]])}, coords)
    for ds in (
        mooring.assign_coords(LATITUDE=[45.0], LONGITUDE=[5.0]),
        mooring.assign(lat=("station", [45.0]), lon=("station", [5.0])),
        mooring.assign_attrs(latitude="45.0", longitude=5),
        mooring.assign_attrs(
            {f"geospatial_{k}_{end}": v for k, v in (("lat", 45), ("lon", 5)) for end in ("min", "max")}
        ),
    ):
        assert read(ds)[["lat", "lon", "value"]].values.tolist() == [[45, 5, value] for value in (1, 2, 3, 4)]
    flag = ("POSITION", [4, 1], {"flag_values": [1, 4], "flag_meanings": "good_data bad_data"})
    drifter = mooring.assign_coords(LATITUDE=[45.0, 46], LONGITUDE=[5.0, 6]).assign(POSITION_QC=flag)
    assert read(drifter)[["lat", "lon", "value"]].values.tolist() == [[46, 6, 3], [46, 6, 4]]
    with pytest.raises(InputError, match="no positions"):
        read(mooring.assign_attrs(geospatial_lat_min=4, geospatial_lat_max=5, longitude=5))


def test_ioda(read):
    def group(**variables):
        return xr.Dataset({name: ("Location", values) for name, values in variables.items()})

    times = pd.date_range("2020", periods=4, freq="h")
    groups = {
        "MetaData": group(
            latitude=[41.0, 42, 43, 44], longitude=[1.0] * 4, dateTime=times, stationElevation=[5.0] * 4
        ),
        "ObsValue": group(airTemperature=[281.0, 282, 283, 284], stationPressure=[9e4] * 4),
        "ObsError": group(airTemperature=[0.5, 1, np.nan, 2], stationPressure=[0.0] * 4),
        "PreQC": group(airTemperature=[2, 9, 1, 0]),
    }
    tree = xr.DataTree.from_dict(groups)
    first_version = xr.Dataset({f"{k}@{name}": v for name, ds in groups.items() for k, v in ds.items()})
    for table in (read(tree, "t2m"), read(first_version, "airTemperature")):
        assert table[["lat", "value", "error", "elevation"]].values.tolist() == [
            [41, 281, 0.5, 5],
            [44, 284, 2, 5],
        ]
        assert table.time.dt.hour.tolist() == [0, 3]
    assert used(tree, flat_field(), obs_error=None).error.tolist() == [0.5, 2]
    assert len(pressure := read(tree, "sp")) == 4 and "error" not in pressure


def test_groups_that_share_positions_and_groups_with_their_own(read):
    places = xr.Dataset({"lat": ("n", [41.0, 42]), "lon": ("n", [1.0, 2])})
    values = xr.Dataset({"t2m": ("n", [1.0, 2], {"units": "degC"})})
    assert read(xr.DataTree.from_dict({"navigation": places, "data": values})).lat.tolist() == [41, 42]
    rivals = xr.DataTree.from_dict({"/": places, "raw": values, "best": values + 1})
    with pytest.raises(InputError, match="'raw/t2m', 'best/t2m'"):
        read(rivals)
    assert read(rivals, "best/t2m").value.tolist() == [2, 3]
    ship = xr.Dataset({"lat": ("n", [50.0]), "lon": ("n", [9.0]), "t2m": ("n", [276.15], {"units": "K"})})
    table = read(xr.DataTree.from_dict({"buoy": places, "buoy/data": values, "ship": ship}))
    np.testing.assert_allclose(table[["lat", "value"]], [[41, 1], [42, 2], [50, 3]])


def test_argo_takes_adjusted_values_where_there_are_some(read):
    def levels(*rows, **attrs):
        return ("N_PROF", "N_LEVELS"), np.array(rows), attrs

    def flags(*rows):
        return levels(*(np.array(list(row), "S1") for row in rows), conventions="Argo reference table 2")

    none = [np.nan] * 2
    ds = xr.Dataset(
        {
            "LATITUDE": ("N_PROF", [41.0, 42, 43, 44]),
            "LONGITUDE": ("N_PROF", [1.0] * 4),
            "DATA_MODE": ("N_PROF", np.array(list("DRDA"), "S1")),
            "PRES": levels([5, 10], [5, np.nan], [5, 10], [5, 10], units="decibar", axis="Z"),
            "PRES_QC": flags("11", "1 ", "11", "11"),
            "PRES_ADJUSTED": levels([4, 9], none, [5, 10], [6, 11]),
            "PRES_ADJUSTED_QC": flags("11", "  ", "11", "14"),
            "PSAL": levels([35, 35], [34, np.nan], [30, 30], [33, 33]),
            "PSAL_QC": flags("13", "1 ", "11", "11"),
            "PSAL_ADJUSTED": levels([35.5, 35.25], none, none, [33.5, 33.5]),
            "PSAL_ADJUSTED_QC": flags("11", "  ", "44", "11"),
        }
    )
    assert read(ds, "salinity")[["PRES", "value"]].values.tolist() == [
        [4, 35.5],
        [9, 35.25],
        [5, 34],
        [6, 33.5],
    ]


def ocean(name, lat, lon, **attrs):
    depth = ("depth", [20.0, 200, 900], {"units": "m", "positive": "down"})
    coords = {"depth": depth, "lat": np.arange(*lat, 2.0), "lon": np.arange(*lon, 2.0)}
    return xr.DataArray(
        np.zeros([3, len(coords["lat"]), len(coords["lon"])]), coords, list(coords), name, attrs
    )


def test_a_real_float_goes_into_a_field_with_depths(formats):
    path = formats / "argo_5900446_prof.nc"
    with netCDF4.Dataset(path) as file:
        temp, pres = (file[f"{name}_ADJUSTED"][:] for name in ("TEMP", "PRES"))
        good = (file["TEMP_ADJUSTED_QC"][:] == b"1") & (file["PRES_ADJUSTED_QC"][:] == b"1")
    field = ocean("thetao", (-50, -30), (190, 212), units="degC")
    np.testing.assert_array_equal(used(path, field).value, temp[good.filled(False)])
    with pytest.warns(ObservationWarning, match="1 of 11,759"):
        analysis = field.damp.assimilate(path, xdamp.Matern("1500 km", 15.0), obs_error=1.0, method="exact")
    for depth, dbar in ((200, 202), (900, 909)):
        expected = np.mean(
            [np.interp(dbar, p.compressed(), t[~p.mask]) for p, t in zip(pres, temp, strict=True)]
        )
        assert abs(analysis.sel(depth=depth, lat=-40, lon=200) - expected) < 1
    with pytest.warns(ObservationWarning, match="in-situ"):
        gather(path, field.assign_attrs(standard_name="sea_water_potential_temperature"))


@pytest.mark.filterwarnings("error")
def test_real_seadatanet_casts(formats):
    path = formats / "seadatanet_ctd.nc"
    with netCDF4.Dataset(path) as file:
        salinity, days = file["PSLTZZ01"][:], file["TIME"][:]
        good = np.isin(file["PSLTZZ01_SEADATANET_QC"][:].filled(), [49, 50])
    reports = used(path, ocean("so", (30, 50), (-20, 0), units="1e-3"))
    np.testing.assert_array_equal(reports.value, salinity[good])
    assert read_observations(path, "temperature").attrs["variable"] == "TEMPPR01"
    first = pd.to_datetime(days[0] - 0.5, unit="D", origin="julian").round("s")
    assert reports.time[0] == first == pd.Timestamp("2006-05-24 14:28")


def test_a_small_file_that_declares_more_than_memory_holds(tmp_path):
    with netCDF4.Dataset(path := tmp_path / "a.nc", "w") as file:
        file.createDimension("n", 10), file.createDimension("level", 10**12)
        file.createVariable("t2m", "f4", ("n", "level"), chunksizes=(1, 1000))
    with pytest.raises(InputError, match="GB of memory"):
        read_observations(path)
