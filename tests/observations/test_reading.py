import csv
import gzip

import cftime
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from xdamp.errors import InputError, ObservationWarning
from xdamp.grids import find_grid
from xdamp.io.fields import open_field
from xdamp.observations import Status, collect, observed_names, read_observations, write_table

pytestmark = pytest.mark.filterwarnings("error::xdamp.errors.ObservationWarning")

CLEAN = """station,time,lat,lon,msl,error
Zürich,2018-11-20 12:00,47.38,8.57,1013.25,0.5
NA,2018-11-03 06:30,-36.67,-4.49,998.5,1.25
Málaga,2018-11-21 00:00,46.55,7.99,,1.0
"""
EXPECTED = pd.DataFrame(
    {
        "lat": [47.38, -36.67, 46.55],
        "lon": [8.57, -4.49, 7.99],
        "value": [1013.25, 998.5, np.nan],
        "error": [0.5, 1.25, 1.0],
        "time": pd.to_datetime(["2018-11-20 12:00", "2018-11-03 06:30", "2018-11-21 00:00"]),
    }
)
HEADER, BODY = CLEAN.split("\n", 1)
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path):
    def read(content, *args, **options):
        path = tmp_path / "obs"
        if isinstance(content, xr.Dataset):
            content.to_netcdf(path)
        else:
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_observations(path, *args, **options)

    return read


COPIES = {
    **{
        name: CLEAN.encode(name) for name in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")
    },
    "gzip": gzip.compress(CLEAN.encode()),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "padded": CLEAN.replace(",", " , "),
    "aligned": CLEAN.replace(" ", "T").replace(",,", ",NaN,").replace(",", "   "),
    "decimal commas": GERMAN,
    "quoted decimal commas": "\n".join('"' + line.replace(";", '","') + '"' for line in GERMAN.splitlines()),
    "thousands": GERMAN.replace("1013", "1.013"),
    "quoted thousands": CLEAN.replace("1013.25", '"1,013.25"'),
    "sep line": "sep=;\n" + GERMAN,
    "title": 'Pressure by lat, lon and time\n"Report, lat, lon\n,,,,,\n\n' + CLEAN,
    "title naming positions": "Sorted by,lat,lon\n" + CLEAN,
    "blank rows": CLEAN.replace("\n", "\n,,,,,\n\n"),
    "comments": f"# made today\n# {HEADER}\n# checked, twice\n{BODY}",
    "footer": CLEAN + "\nSource: a weather service\n",
    "padded footer": CLEAN + "Source: a weather service,,,,,\n",
    "joined": CLEAN.replace("NA,", HEADER + "\nNA,"),
    "trailing separators": CLEAN.replace("\n", ",,\n"),
    "letter case": CLEAN.replace(HEADER, "STATION,Time,Latitude,LON,MSL,Error"),
    "wrapped header": CLEAN.replace("msl", '"msl\n[hPa]"'),
    "units row": f"{HEADER}\n,UTC,degrees_north,degrees_east,hPa,hPa\n{BODY}",
    "dashes for units": f"{HEADER}\n,,-,-,-,-\n{BODY}",
    "spreadsheet errors": CLEAN.replace(",,", ",#DIV/0!,"),
    "full-width digits": CLEAN.replace("47.38", "\uff14\uff17\uff0e\uff13\uff18"),
    "hemispheres": CLEAN.replace("-36.67", "36.67°S").replace("-4.49", "4°29.4' W"),
    "minus signs": CLEAN.replace(",-", ",\u2212"),
    "missing": CLEAN.replace(",,", ",#N/A,"),
    "date and clock": CLEAN.replace("time", "date,time").replace(" ", ","),
}


@pytest.mark.parametrize("kind", COPIES)
def test_a_resaved_copy_gives_the_clean_result(read, kind):
    frame = read(COPIES[kind])
    pd.testing.assert_frame_equal(frame[EXPECTED.columns], EXPECTED, check_dtype=False, rtol=1e-12)
    assert list(frame.iloc[:, 5]) == ["Zürich", "NA", "Málaga"]


def times(read, *cells, header="time", **options):
    return list(
        read(f"lat;lon;value;{header}\n" + "".join(f"1;2;3;{cell}\n" for cell in cells), **options).time
    )


@pytest.mark.parametrize(
    "cell",
    [
        "2018-11-20T13:00:00Z",
        "2018-11-20T14:00+01:00",
        "2018-11-20 14:00 CET",
        "2018-11-20 14:00 UTC+1",
        "2018-11-20 08:00:00 -0500",
        "2018/11/20 13:00",
        "2018-11-20_13:00:00",
        "2018-11-20 13Z",
        "20.11.2018 13:00",
        "20/11/18 13:00",
        "11/20/2018 1:00 PM",
        "20 Nov 2018 13:00",
        "20-Nov-18 13:00",
        "Tue, 20 Nov 2018 13:00:00 GMT",
        "November 20, 2018 1:00 pm",
        "2018112013",
        "201811201300",
        "20181120T130000Z",
    ],
)
def test_date_spellings(read, cell):
    assert times(read, cell, "") == [pd.Timestamp("2018-11-20 13:00"), pd.NaT]


@pytest.mark.parametrize(
    ("header", "cell"),
    [
        ("year;month;day;hour", "2018;11;20;06"),
        ("date;hour", "2018-11-20;6"),
        ("date;time", "20181120;0600"),
        ("time (CET)", "2018-11-20 07:00"),
        ("time (UTC+1)", "2018-11-20T07:00"),
        ("time (CET)", "2018-11-20 06:00Z"),
        ("time (Asia/Tokyo)", "2018-11-20 15:00"),
        ("time [days since 1899-12-30]", "43424.25"),
        ("time [hours since 2018-11-20]", "6"),
    ],
)
def test_times_in_other_layouts(read, header, cell):
    assert times(read, cell, header=header) == [pd.Timestamp("2018-11-20 06:00")]


@pytest.mark.parametrize(
    ("north", "west"),
    [
        ("50 30N", "005 15W"),
        ("50 30 00 N", "-5 15 00"),
        ("50:30:00", "-5:15"),
        ("50-30N", "005-15-00W"),
        ("5030N", "0051500W"),
        ("N50°30.0", "5d15'W"),
    ],
)
def test_degrees_and_minutes(read, north, west):
    assert read(f"lat,lon,value\n{north},{west},1\n").iloc[0].tolist() == [50.5, -5.25, 1]


def test_a_trace_of_rain_is_zero(read):
    assert list(read("lat,lon,prcp\n1,2,T\n1,2,2.5\n1,2,trace\n").value) == [0, 2.5, 0]
    with pytest.raises(InputError, match="trace"):
        read("lat,lon,t2m\n1,2,T\n1,2,2.5\n")


@pytest.mark.parametrize("index", [False, True])
def test_a_printed_table(read, index):
    names = ["New York", "Rio de Janeiro", ""]
    frame = read(EXPECTED.assign(name=names).to_string(index=index, na_rep=""), "value")
    pd.testing.assert_frame_equal(frame[EXPECTED.columns], EXPECTED, check_dtype=False)
    assert list(frame.name[:2]) == names[:2]


def test_tabs_that_only_line_up_the_header(read):
    frame = read("#GEO\n# lat\tlon\tdate\t\ttime\tu\tv\n#DATA\n70\t-30\t20180514\t1200\t-7.5\t3.5\n", "u")
    assert (frame.value[0], frame.time[0]) == (-7.5, pd.Timestamp("2018-05-14 12:00"))


def test_a_day_and_month_that_could_be_swapped(read):
    for cells in (["02/11/2018"], ["02.11.2018", "03.11.2018"], ["13/11/2018", "11/13/2018"]):
        with pytest.raises(InputError, match="day or the month"):
            times(read, *cells)
    assert times(read, "02/11/2018", dayfirst=True) == [pd.Timestamp("2018-11-02")]
    assert times(read, "02/11/2018", dayfirst=False) == [pd.Timestamp("2018-02-11")]
    assert times(read, "02/11/2018", "13/11/2018")[0] == pd.Timestamp("2018-11-02")
    assert times(read, "2001-02-30", calendar="360_day") == [cftime.Datetime360Day(2001, 2, 30)]


@pytest.mark.parametrize(
    "cell",
    ["2018-11-20 12:00 IST", "12:00", "20 Nov", "2018-13-01", "2001-02-30", "soon", "12:00 02/11/2018"],
)
def test_unreadable_times_are_named(read, cell):
    with pytest.raises(InputError, match=cell):
        times(read, "2018-11-20", cell)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        (b"\x00\x01\x02\x03" * 9, "not a text table"),
        (b"\x89HDF\r\n\x1a\n", "damaged"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1", "workbook"),
        ("1,2,3\n", "position columns"),
        ("lat,lon,value\n1,2,3\n1,2,3,5\n", "Line 3"),
        ("lat,lon,value\n1,2,3\n1,2", "middle of line 3"),
        ('lat,lon,value,name\n1,2,3,"a\n1,2,3,b\n', "quotation mark"),
        ("lat lon value name\n1 2 3 a\n10 20 3 a b\n", "set apart by spaces"),
        pytest.param("1.5," * 1_100_000, "a line of more than", id="long line"),
        pytest.param("lat,lon," + "a," * 50_000 + "\n", "columns", id="wide"),
        ("lat,lon,value,value\n1,2,3,4\n", "more than once"),
        ("lat;lon;value\n1;2;3,5\n1;2;3.5\n", "one decimal mark"),
        ("lat;lon;value\n1;2;3,5\n1;2;4,5\n1;2;warm\n", "'warm'"),
        ("lat,lon,t2m,msl\n1,2,3,4\n", "Choose a variable from: 't2m', 'msl'"),
    ],
)
def test_faulty_files(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


def test_guesses_are_not_silent(read):
    content = "lat;lon;value\n1,5;2;101.325\n"
    with pytest.warns(ObservationWarning, match="thousands"):
        assert read(content).value[0] == 101325
    assert read(content, decimal=",").value[0] == 101325
    assert read("lat;lon;value\n47,381;2,125;1,325\n").iloc[0].tolist() == [47.381, 2.125, 1.325]
    content = "lat,lon,value,name\n1,2,3,Москва\n".encode("cp1251")
    with pytest.warns(ObservationWarning, match="encoding="):
        assert read(content).value[0] == 3
    assert read(content, encoding="cp1251").name[0] == "Москва"
    with pytest.warns(ObservationWarning, match="'Total'"):
        assert len(read(CLEAN + "Total,,57.26,12.07,2011.75,2.75\n")) == 3
    with pytest.warns(ObservationWarning, match="damaged UTF-8"):
        assert read(CLEAN.encode().replace(b"NA", b"N\xff")).station[0] == "Zürich"
    with pytest.warns(ObservationWarning, match="days since 1899-12-30"):
        assert times(read, "43424.25") == [pd.Timestamp("2018-11-20 06:00")]
    with pytest.warns(ObservationWarning, match="line 2"):
        assert len(read("lat,lon,value,name\n1,2,3\n1,2,3,a\n")) == 2


def test_columns_can_be_named(read):
    frame = read(
        "id,N,E,lat,when,a,b,s\n03772,1,2,9,2020-01-01,3,4,5\n",
        "b",
        lat="N",
        lon="E",
        time="when",
        error="s",
        units="degC",
    )
    assert frame.iloc[0].tolist() == [1, 2, 4, 5, pd.Timestamp("2020"), "03772", 9, 3]
    assert frame.attrs["units"] == "degC" and observed_names(frame, ["b", "c"]) == ["b"]


def test_a_header_alone_is_an_empty_table(read):
    assert read("lat,lon,t2m,time\n").value.size == 0


def test_cf_stations_in_a_ragged_array(read):
    flags = {"flag_values": [1, 2, 4], "flag_meanings": "good probably_good bad"}
    ds = xr.Dataset(
        {
            "count": ("station", [3, 1], {"sample_dimension": "obs"}),
            "north": ("station", [10.0, 20], {"units": "degrees_north"}),
            "east": ("station", [1.0, 2], {"units": "degrees_east"}),
            "name": ("station", [b"a", b"b"]),
            "temp": (
                "obs",
                [5.0, 6, 99, 8],
                {"units": "degC", "ancillary_variables": "q s", "valid_max": 50.0},
            ),
            "q": ("obs", [1, 4, 1, 2], flags),
            "s": (
                "obs",
                [100.0, 200, 300, 400],
                {"standard_name": "air_temperature standard_error", "units": "mK"},
            ),
            "t": ("obs", pd.date_range("2020", periods=4)),
        }
    )
    frame = read(ds)
    np.testing.assert_allclose(
        frame[["lat", "value", "error"]], [[10, 5, 0.1], [10, np.nan, 0.3], [20, 8, 0.4]]
    )
    assert list(frame.name) == ["a", "a", "b"] and list(frame.time.dt.day) == [1, 3, 4]
    assert len(read(ds, min_quality=0)) == 4
    assert list(read(ds, lat="east", lon="north", time="t").lat) == [1, 1, 2]


def test_the_swath_goes_into_a_field_in_celsius_with_its_own_errors(data):
    path = data / "amsr2_l2p_sst_swath_20190821.nc"
    ds = xr.load_dataset(path, decode_timedelta=False).squeeze()
    good = ((ds.quality_level >= 4) & ds.sea_surface_temperature.notnull()).values
    expected = (ds.sea_surface_temperature - ds.sses_bias).values[good] - 273.15
    seconds = ds.sst_dtime.values[good].astype("m8[s]")
    field = open_field(data / "ersstv5_sst_global_2deg_monthly_2010-2020.nc").sel(time="2019-08-01")
    grid = find_grid(field)
    for obs, name in ((path, "sst"), (ds, "tos"), (read_observations(path), "tos")):
        assert observed_names(obs, [name, "sos"]) == [name]
        reports = collect(obs, field.rename(name), grid, sole=False)
        assert set(reports.status) <= {Status.USED, Status.LOW_QUALITY}
        reports = reports.take(reports.status == 0)
        np.testing.assert_allclose(reports.value, expected, atol=1e-4)
        np.testing.assert_array_equal(reports.error, ds.sses_standard_deviation.values[good])
        np.testing.assert_array_equal(reports.time, ds.time.values + seconds)
    departure = reports.value - grid.locate(reports.y, reports.x).sample(field.values)
    assert abs(np.nanmean(departure)) < 0.5  # eddies scatter by 2 K about this coarse monthly mean
    assert len(read_observations(path, min_quality=5)) == (ds.quality_level == 5).sum()


def test_the_track(data):
    path = data / "sentinel3a_l3_swh_track_20220201.nc"
    with pytest.raises(InputError, match="'VAVH', 'VAVH_UNFILTERED', 'WIND_SPEED'"):
        read_observations(path)
    frame, ds = read_observations(path, "VAVH"), xr.load_dataset(path)
    for column, name in {"lat": "latitude", "lon": "longitude", "value": "VAVH", "time": "time"}.items():
        np.testing.assert_array_equal(frame[column], ds[name])
    assert frame.attrs["units"] == "m"


@pytest.mark.parametrize("file", ["synop_europe_20181120T12.csv", "synop_global_20181102T12.csv"])
def test_synop(data, file):
    expected = pd.read_csv(data / file, parse_dates=["time"]).rename(columns={"t2m": "value"})
    pd.testing.assert_frame_equal(
        read_observations(data / file), expected, check_like=True, check_dtype=False
    )


@pytest.mark.parametrize("name", ["a.csv", "a.tsv", "a.csv.gz", "a.parquet"])
def test_a_written_table_reads_back(tmp_path, name):
    frame = EXPECTED.assign(value=np.random.default_rng(0).normal(size=3), name=["Łódź", "a,b", None])
    write_table(frame.set_index("name"), tmp_path / name)
    back = read_observations(tmp_path / name)
    pd.testing.assert_frame_equal(
        back[EXPECTED.columns], frame[EXPECTED.columns], check_dtype=False, check_exact=True
    )
    assert list(back.name[:2]) == ["Łódź", "a,b"]


def test_text_never_becomes_a_formula(tmp_path):
    names = ["=1+1", "+A1", "-A1", "@SUM(A1)", " =1", "a;=1", "-3.5", "Saint-Malo"]
    frame = pd.DataFrame({"=h": names, "kind": pd.Categorical(names), "value": -1.5})
    before = frame.copy()
    write_table(frame, tmp_path / "a.csv")
    header, *rows = csv.reader((tmp_path / "a.csv").read_text().splitlines())
    safe = ["'=1+1", "'+A1", "'-A1", "'@SUM(A1)", "' =1", "a;'=1", "-3.5", "Saint-Malo"]
    assert header[0] == "'=h" and rows == [[name, name, "-1.5"] for name in safe]
    assert frame.equals(before)


def test_a_table_never_replaces_an_input_and_needs_a_known_suffix(tmp_path):
    (path := tmp_path / "a.csv").write_text("mine")
    with pytest.raises(InputError, match="overwrite"):
        write_table(EXPECTED, path, inputs=[path])
    with pytest.raises(InputError, match="format"):
        write_table(EXPECTED, tmp_path / "a.xlsx")
    assert path.read_text() == "mine" and list(tmp_path.iterdir()) == [path]


def test_parquet_takes_dates_of_other_calendars(tmp_path):
    dates = [cftime.Datetime360Day(2001, 2, 30)] * 3
    write_table(EXPECTED.assign(time=dates), tmp_path / "a.parquet")
    assert list(read_observations(tmp_path / "a.parquet", calendar="360_day").time) == dates
