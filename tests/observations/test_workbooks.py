"""Excel workbooks, and wide tables with a list of stations."""

import sys
import zipfile
from datetime import datetime, time

import numpy as np
import pandas as pd
import pytest

from xdamp.errors import InputError, ObservationWarning
from xdamp.io.tables import columns
from xdamp.io.tables.dates import find_times
from xdamp.io.tables.delimited import Dialect, read_delimited
from xdamp.io.tables.excel import is_excel, read_excel
from xdamp.io.tables.wide import to_long

pytestmark = pytest.mark.filterwarnings("error::xdamp.errors.ObservationWarning")

DAYS = pd.to_datetime(["2021-07-01", "2021-07-02"])
STATIONS = pd.DataFrame({"id": ["03772", "10384"], "name": ["London (City)", "Berlin"]}).assign(
    lat=[51.5, 52.5], lon=[-0.5, 13.4], elevation=[25, 48], opened=["1948-01-01", "1951-05-01"]
)
#: Time, latitude, longitude and value. Berlin has no report on the first day.
REPORTS = [(DAYS[0], 51.5, -0.5, 1.125), (DAYS[1], 51.5, -0.5, 0.0), (DAYS[1], 52.5, 13.4, 3.0)]
HEADER = ["time", "lat", "lon", "rain"]
ROWS = [[when.to_pydatetime(), *rest] for when, *rest in REPORTS]


def reports(table):
    value = table["value" if "value" in table else columns.named(table.columns, "rain")]
    times = map(pd.Timestamp, find_times(table).values)
    return sorted(zip(times, table.lat, table.lon, value, strict=True))


@pytest.fixture
def workbook(tmp_path):
    openpyxl = pytest.importorskip("openpyxl")
    pytest.importorskip("python_calamine")

    def workbook(hidden=(), **sheets):
        book = openpyxl.Workbook()
        for name, rows in sheets.items():
            sheet = book.create_sheet(name)
            sheet.sheet_state = "hidden" if name in hidden else "visible"
            for row in rows:
                sheet.append(row)
        book.save(tmp_path / "no-suffix")
        return tmp_path / "no-suffix"

    return workbook


BOOKS = {
    "plain": {"data": [HEADER, *ROWS]},
    "titles": {
        "data": [["Rain, by lat and lon"], [], *([None, *row] for row in [HEADER, *ROWS]), ["From us"]]
    },
    "serial dates": {"data": [HEADER, *([44378.0 + row[0].day - 1 - 1e-9, *row[1:]] for row in ROWS)]},
    "date and clock": {"data": [["date", *HEADER], *([row[0].date(), time(0), *row[1:]] for row in ROWS)]},
    "text with commas": {"data": [HEADER, *([t, str(y).replace(".", ","), x, v] for t, y, x, v in ROWS)]},
    "notes first": {"notes": [["Read me"], ["Rain is in", "mm"]], "data": [HEADER, *ROWS]},
    "a sheet a day": {"first": [HEADER, ROWS[0]], "second": [HEADER, *ROWS[1:]]},
    "a hidden sheet": {"old": [HEADER, ROWS[0]], "data": [HEADER, *ROWS], "hidden": ["old"]},
    "stations apart": {
        "stations": [list(STATIONS), *STATIONS.to_numpy().tolist()],
        "rain": [["Daily rain"], ["date", 3772, 10384], [ROWS[0][0], 1.125], [ROWS[1][0], "T", 3]],
    },
}


@pytest.mark.parametrize("kind", BOOKS)
def test_a_workbook_gives_the_clean_result(workbook, kind):
    path = workbook(**BOOKS[kind])
    assert is_excel(path) and reports(read_excel(path)) == REPORTS


def test_sheets_that_differ_are_named(workbook):
    path = workbook(rain=[HEADER, *ROWS], warmth=[["lat", "lon", "t2m"], [1, 2, 3]])
    with pytest.raises(InputError, match="'rain', 'warmth'"):
        read_excel(path)
    assert reports(read_excel(path, sheet="rain")) == REPORTS
    with pytest.warns(ObservationWarning, match="were joined"):
        read_excel(workbook(july=[HEADER[1:], ROWS[0][1:]], august=[HEADER[1:], ROWS[1][1:]]))


def test_a_wide_sheet_beside_notes(workbook):
    rows = [[None, "03772", "10384"], [20210701, 1.125], [20210702, 0, 3]]
    path = workbook(notes=[["Source", "ours"], ["Units", "mm"]], data=rows)
    assert reports(to_long(read_excel(path, Dialect(needs_positions=False)), STATIONS)) == REPORTS


def test_faulty_workbooks(workbook, tmp_path, monkeypatch):
    with pytest.raises(InputError, match="position columns"):
        read_excel(workbook(data=[["a", "b"], [1, 2]]))
    with pytest.raises(InputError, match="stray cells"):
        read_excel(workbook(data=[HEADER, *[[]] * 2000, {"XFD": 1}]))
    with zipfile.ZipFile(broken := tmp_path / "broken.xlsx", "w") as archive:
        archive.writestr("xl/workbook.xml", "<workbook")
    with pytest.raises(InputError, match="damaged"):
        read_excel(broken)
    monkeypatch.setitem(sys.modules, "python_calamine", None)
    with pytest.raises(InputError, match=r"xdamp\[excel\]"):
        read_excel(broken)


BY_STATION = pd.DataFrame({"03772": [1.125, 0.0], "10384": [np.nan, 3.0]}, DAYS)
TABLES = {
    "a column for each station": BY_STATION,
    "numbers without their zeros": BY_STATION.rename(columns=int).rename_axis("date").reset_index(),
    "names": BY_STATION.set_axis(["london (city)", " Berlin"], axis=1),
    "units": BY_STATION.add_suffix(" [mm]"),
    "times in parts": BY_STATION.reset_index(drop=True).assign(year=2021, month=7, day=[1, 2]),
    "a column for each time": BY_STATION.T,
    "times as text": BY_STATION.T.set_axis(["1 Jul 2021", "2021-07-02"], axis=1).rename_axis("station"),
    "long": BY_STATION.stack().dropna().rename_axis(["time", "wmo"]).rename("rain").reset_index(),
}


@pytest.mark.parametrize("kind", TABLES)
def test_every_layout_gives_the_same_reports(kind):
    long = to_long(TABLES[kind], STATIONS)
    assert reports(long) == REPORTS and sorted(long.elevation) == [25, 25, 48]
    assert kind != "units" or columns.units_of(long, "value") == "mm"
    # Saved with a title, semicolons and decimal commas.
    saved = TABLES[kind].to_csv(sep=";", decimal=",", index=not isinstance(TABLES[kind].index, pd.RangeIndex))
    table = read_delimited(f"Daily rain, July\n\n{saved}".encode(), Dialect(needs_positions=False))
    assert reports(to_long(table, STATIONS)) == REPORTS


def test_a_column_for_each_time_beside_positions_needs_no_list():
    table = STATIONS[["lat", "lon"]].assign(**{"20210701": [1.125, None], "20210702": [0, 3]})
    assert reports(to_long(table)) == REPORTS


def test_stations_that_do_not_match_are_named():
    with pytest.warns(ObservationWarning, match="'Oslo' are not in the list"):
        assert reports(to_long(BY_STATION.assign(Oslo=1.0), STATIONS)) == REPORTS
    with pytest.warns(ObservationWarning, match="'10384' are not in the list"):
        assert to_long(TABLES["long"], STATIONS[:1]).lat.isna().sum() == 1
    with pytest.raises(InputError, match="more than once"):
        to_long(BY_STATION, pd.concat([STATIONS, STATIONS.assign(lat=0.0)]))
    assert reports(to_long(BY_STATION, pd.concat([STATIONS, STATIONS]))) == REPORTS
    with pytest.raises(InputError, match="same names or numbers"):
        to_long(BY_STATION.add_prefix("S"), STATIONS)
    with pytest.raises(InputError, match="stations="):
        to_long(BY_STATION)
    assert to_long(BY_STATION.set_axis([datetime(2021, 7, 1, 6)] * 2), STATIONS).time.dt.hour.eq(6).all()
