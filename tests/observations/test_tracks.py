import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from xdamp.errors import InputError, ObservationWarning
from xdamp.satellites.orbits import point_below
from xdamp.satellites.tracks import satellite_tracks

ISS = """ISS (ZARYA)
1 25544U 98067A   08264.51782528 -.00002182  00000-0 -11606-4 0  2927
2 25544  51.6416 247.4627 0006703 130.5360 325.0288 15.72125391563537
"""


def iss(tle=ISS, start="2008-09-20T12"):
    return satellite_tracks(start, "1h", tle=tle, step="20min")


def test_positions_match_skyfield():
    tracks = iss()  # The expected values are Skyfield's wgs84.latlon_of.
    assert list(tracks) == ["satellite", "time", "lat", "lon"]
    np.testing.assert_allclose(tracks.lat, [-4.3692, 48.8046, 21.6871, -37.5425], atol=1e-3)
    np.testing.assert_allclose(tracks.lon, [64.3614, 126.7621, -140.5991, -90.2322], atol=5e-3)


def iss_as_omm(**changes):
    """The same elements in each of OMM's forms, by sgp4's own exporter."""
    from sgp4.api import Satrec
    from sgp4.exporter import export_omm

    fields = export_omm(Satrec.twoline2rv(*ISS.splitlines()[1:]), "ISS (ZARYA)") | changes
    both = [fields, fields | {"OBJECT_NAME": "COPY", "NORAD_CAT_ID": 270000123}]
    tags = ["".join(f"<{key}>{value}</{key}>" for key, value in each.items()) for each in both]
    return {
        "csv": pd.DataFrame(both).to_csv(index=False),
        "resaved": "\ufeff" + pd.DataFrame(both).to_csv(index=False, sep=";", decimal=","),
        "json": json.dumps(both),
        "xml": f"<?xml version='1.0'?><ndm><omm>{tags[0]}</omm><omm>{tags[1]}</omm></ndm>",
        "kvn": "".join(f"{key:20} = {value}\r\n" for each in both for key, value in each.items()),
    }


@pytest.mark.parametrize("form", iss_as_omm())
def test_omm_gives_the_track_of_the_same_two_line_elements(form):
    text = iss_as_omm()[form]
    for satellite in ("ISS*", 270000123):
        tracks = satellite_tracks("2008-09-20T12", "1h", tle=text, step="20min", satellites=satellite)
        np.testing.assert_allclose(tracks[["lat", "lon"]], iss()[["lat", "lon"]], atol=1e-5)
    for change in ({"ECCENTRICITY": 1.5}, {"EPOCH": "20/09/2008"}, {"MEAN_ELEMENT_THEORY": "DSST"}):
        with pytest.raises(InputError, match=next(iter(change))):
            iss(iss_as_omm(**change)[form])


def test_latitude_is_geodetic_at_any_height():
    from pyproj import Transformer

    lat, lon, height = np.random.default_rng(0).uniform([-90, -180, 2e5], [90, 180, 4e7], (200, 3)).T
    position = Transformer.from_crs("EPSG:4979", "EPSG:4978").transform(lat, lon, height)
    np.testing.assert_allclose(point_below(np.transpose(position) / 1e3), [lat, lon], atol=1e-7)


@pytest.mark.parametrize("start", ["1985-06-01", "2020-01-01T03", "2060-11-11"])
def test_nominal_families_hold_at_any_date(start):
    reach = {}
    for family in ("sun-synchronous", "low-inclination", "geostationary"):
        reach[family] = satellite_tracks(start, "2h", satellites=family, step="20s").lat.abs().max()
    assert list(reach.values()) == pytest.approx([81.35, 35.17, 0], abs=0.05)
    polar = satellite_tracks(start, "1D", satellites="sun-synchronous-01", step="10s")
    rising = polar[(polar.lat >= 0) & (polar.lat.shift() < 0)]
    solar_hour = (rising.time.dt.hour + rising.time.dt.minute / 60 + rising.lon / 15) % 24
    assert len(rising) >= 14
    np.testing.assert_allclose(solar_hour, 13.5, atol=0.05)


@pytest.mark.parametrize(
    "start",
    ["2008-09-20T14+02:00", np.datetime64("2008-09-20T12"), xr.DataArray(pd.Timestamp("2008-09-20T12"))],
)
def test_forms_of_start(start):
    pd.testing.assert_frame_equal(iss(start=start), iss())


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_files_as_windows_saves_them(tmp_path, encoding):
    (path := tmp_path / "iss.txt").write_bytes(f"\n0 {ISS}\n".replace("\n", " \r\n").encode(encoding))
    pd.testing.assert_frame_equal(iss(path), iss())


def test_a_satellite_with_no_name_has_its_number():
    assert set(iss(ISS.partition("\n")[2]).satellite) == {"25544"}


@pytest.mark.parametrize(
    ("tle", "message"),
    [
        (ISS.replace("51.6416", "51.6417"), "line 3: the checksum"),
        (ISS.replace("   ", " "), "line 2.*69-column"),
        (ISS[:-30], "69-column"),
        ("\n".join(ISS.splitlines()[:2]), "no line 2"),
        ("\n".join(ISS.splitlines()[::2]), "does not follow"),
        ("<html>\nNot found</html>", "no two-line elements"),
        ("absent.txt", "cannot be read"),
    ],
)
def test_bad_elements(tle, message):
    with pytest.raises(InputError, match=message):
        iss(tle)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"start": "01/02/2020"}, "year first"),
        ({"start": 2020}, "not a date"),
        ({"duration": 3}, "not a duration"),
        ({"step": "0s"}, "positive"),
        ({"duration": "3650D"}, "limit"),
        ({"satellites": "NOAA 19"}, "needs tle="),
    ],
)
def test_bad_arguments(change, message):
    with pytest.raises(InputError, match=message):
        satellite_tracks(**{"start": "2020-01-01", "duration": "3h"} | change)


def test_old_elements_warn():
    with pytest.warns(ObservationWarning, match="30 days from their epoch"):
        iss(start="2008-10-20T12")


def test_choosing_from_the_weather_file(data):
    def tracks(satellites):
        return satellite_tracks(
            "2022-04-16", "1min", tle=data / "tle_weather_202204.txt", satellites=satellites
        )

    assert tracks(None).satellite.nunique() == 47
    assert set(tracks(["noaa-19", 25338]).satellite) == {"NOAA 19", "NOAA 15"}
    assert set(tracks("low-inclination").satellite) == set(tracks("CYG*").satellite)
    assert tracks("GOES 16").lon.item() == pytest.approx(-75.2, abs=0.2)
