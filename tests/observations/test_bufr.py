import numpy as np
import pandas as pd
import pytest

import xdamp
from tests import bufrs
from tests.bufrs import NOON, message
from tests.observations.reporting import flat_field, used
from xdamp import read_observations
from xdamp.errors import InputError, ObservationWarning
from xdamp.observations import load, observed_names

pytestmark = pytest.mark.filterwarnings("error::xdamp.errors.ObservationWarning")

FIRST = {f"#1#{key}": value for key, value in (NOON | {"latitude": 50.5, "longitude": 7.25}).items()}


@pytest.fixture
def save(tmp_path):
    def save(*messages):
        (path := tmp_path / "reports").write_bytes(b"".join(messages))
        return path

    return save


@pytest.mark.parametrize("compressed", [False, True])
def test_each_subset_is_a_report(save, compressed):
    heading = b"\x01\r\r\n001\r\r\nISMD01 EDZW 041200\r\r\n"
    data = bufrs.stations([50, 51, 52], [7, 7, 7], [280.15, np.nan, 282.5], compressed)
    table = read_observations(save(heading, data, heading, data))
    np.testing.assert_array_equal(
        table[["lat", "lon", "value"]].T, [[50, 51, 52] * 2, [7] * 6, [280.15, np.nan, 282.5] * 2]
    )
    assert (table.time == "2020-03-04 12:00").all() and table.attrs["units"] == "K"


@pytest.mark.parametrize("template", [307080, 307096, 308009])
def test_land_stations_and_ships(save, template):
    values = {
        "#1#heightOfStationGroundAboveMeanSeaLevel": 120,
        "#1#airTemperature": 281.5,
        "#1#dewpointTemperature": 279,
        "#1#nonCoordinatePressure": 99000,
        "#1#pressureReducedToMeanSeaLevel": 100500,
        "#1#windDirection": 270,
        "#1#windSpeed": 5,
    }
    obs = load(path := save(message(int(template > 308000), [template], FIRST | values)))
    expected = {"t2m": 281.5, "2d": 279, "sp": 99000, "mslp": 100500, "u10": 5, "v10": 0}
    assert observed_names(obs, [*expected, "t"]) == list(expected)
    for name, value in expected.items():
        assert used(obs, flat_field(name), sole=False).value == pytest.approx([value])
    assert read_observations(path, "u10")[["lat", "lon", "elevation", "value"]].values.tolist() == [
        [50.5, 7.25, 120, 5]
    ]


def test_rain_is_named_after_its_period(save):
    values = {"timePeriod": [-6, -12], "totalPrecipitationOrTotalWaterEquivalent": [-0.1, 4]}
    path = save(message(0, [301011, 301012, 301021, 4024, 13011, 4024, 13011], FIRST | values))
    assert [read_observations(path, name).value[0] for name in ("tp6h", "tp12h")] == [0, 4]


def test_metar_has_celsius_and_knots(save):
    values = {"icaoLocationIndicator": "EDDK", "#1#temperature": 7, "#1#dewpointTemperature": -2}
    path = save(message(0, [307051], FIRST | values | {"#1#windDirection": 360, "#2#windSpeed": 10}))
    table = read_observations(path, "v10")
    np.testing.assert_allclose(table[["value", "t2m", "d2m"]], [[-10 * 1852 / 3600, 280.15, 271.15]])
    assert table.station[0] == "EDDK"


def test_each_sounding_is_a_profile_with_its_own_levels(save):
    values = {key: [value] * 2 for key, value in NOON.items()} | {
        "inputExtendedDelayedDescriptorReplicationFactor": [2, 1],
        "inputDelayedDescriptorReplicationFactor": [0, 0],
        "latitude": [50, 55],
        "longitude": [7, 9],
        "height": [100, 30],
        "timePeriod": [0, 1200, 60],
        "pressure": [85000, 50000, 70000],
        "nonCoordinateGeopotentialHeight": [1500, 5500, 3000],
        "latitudeDisplacement": [0, 0.25, np.nan],
        "airTemperature": [275, 250, 265],
        "windDirection": [0, 180, 0],
        "windSpeed": [0, 20, 3],
    }
    path = save(message(2, [309052], values, subsets=2), bufrs.stations([45], [3], [290]))
    table = read_observations(path, "t")
    np.testing.assert_array_equal(
        table[["lat", "level", "value"]], [[50, 850, 275], [50, 500, 250], [55, 700, 265]]
    )
    np.testing.assert_array_equal(table.lat_aloft, [50, 50.25, np.nan])
    assert (
        table.since_launch.tolist() == [0, 1200, 60] and table.time.nunique() == 1 and "height" not in table
    )
    field = flat_field("t", 260.0).expand_dims(plev=[600.0, 400])
    with pytest.warns(ObservationWarning, match="no matching slice"):
        found = field.damp.assimilate(path, xdamp.Matern("300 km", 9.0), obs_error=0.01, method="exact")
    between = np.interp(np.log(600), np.log([500, 850]), [250, 275])
    assert found.sel(plev=600, lat=50, lon=7) == pytest.approx(between, abs=0.01)
    np.testing.assert_allclose(read_observations(path, "z").value / 9.80665, [1500, 5500, 3000])
    np.testing.assert_allclose(read_observations(path, "v").value, [0, 20, np.nan])  # calm, south, variable
    assert used(path, flat_field()).value.tolist() == [290]


def test_aircraft_get_the_pressure_of_their_flight_level(save):
    values = {"#1#flightLevel": [5574, 11784], "#1#airTemperature": [250, 215], "#1#latitude": [50, 51]}
    table = read_observations(save(message(4, [311010], FIRST | values, 2, compressed=True)), "t")
    np.testing.assert_allclose(table[["lat", "level", "value"]], [[50, 500, 250], [51, 200, 215]], rtol=2e-4)


def test_an_aircraft_profile_has_a_position_on_each_level(save):
    values = {key: [value] for key, value in NOON.items()} | {
        "inputDelayedDescriptorReplicationFactor": [2],
        "latitude": [49, 50, 51],
        "longitude": [7, 8, 9],
        "flightLevel": [1457, 3012],
        "airTemperature": [275, 265],
    }
    table = read_observations(save(message(4, [311009], values)), "t")
    np.testing.assert_allclose(table[["lon", "level", "value"]], [[8, 850, 275], [9, 700, 265]], rtol=2e-4)


def test_subsets_are_told_apart_when_the_first_element_comes_again(save):
    values = {"latitude": [50, 0, 51, 0], "longitude": [7, 0, 8, 0], "airTemperature": [280, 281]}
    table = read_observations(save(message(0, [301021, 12101, 301021], values, subsets=2)))
    assert table.values.tolist() == [[50, 7, 280], [51, 8, 281]]


def test_what_cannot_be_read_is_named(save):
    good, radiances = bufrs.stations([50], [7], [280]), message(21, [301021], {"latitude": 1})
    with pytest.raises(InputError, match="truncated"):
        read_observations(save(good, good[:-9]))
    with pytest.raises(InputError, match=r"category 21.*pdbufr"):
        read_observations(save(radiances))
    with pytest.warns(ObservationWarning, match="1 message.*category 21"):
        assert len(read_observations(save(radiances, good))) == 1


def first_messages(path, count):
    return b"BUFR".join(path.read_bytes().split(b"BUFR")[: count + 1])


def test_real_synop_gives_the_analysis_that_its_csv_gives(data, formats, save):
    obs = load(save(first_messages(formats / "synop_europe_201811.bufr", 300)))
    expected = pd.read_csv(data / "synop_europe_20181120T12.csv", parse_dates=["time"])[:300]
    pd.testing.assert_frame_equal(obs[expected.columns], expected, check_dtype=False, check_exact=True)
    field, prior = flat_field(units="K"), xdamp.Matern("300 km", 4.0)
    with pytest.warns(ObservationWarning, match="off grid"):
        first, second = (
            field.damp.assimilate(o, prior, obs_error=1.5, method="exact") for o in (obs, expected)
        )
    assert first.equals(second) and not first.equals(field)


def test_real_soundings_match_their_csv(data, formats, save):
    path = save(first_messages(formats / "radiosondes_20081208T12.bufr", 20))
    expected = pd.read_csv(data.parent / "suite/data/radiosondes_20081208T12.csv").dropna()[:30]
    found = read_observations(path, "t").merge(expected.astype(float), on=["lat", "lon", "level"])
    assert len(found) >= 30
    np.testing.assert_allclose(found[["value", "z_x", "ws", "wdir"]], found[["t", "z_y", "ff", "dd"]])
