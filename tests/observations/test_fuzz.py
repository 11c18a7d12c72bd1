"""Damaged input gives a result or an InputError. XDAMP_FUZZ=200 makes the run 200 times as long."""

import os
import random
from contextlib import suppress

import numpy as np
import pandas as pd
import pytest

from tests.observations.test_tracks import ISS, iss_as_omm
from xdamp.errors import InputError
from xdamp.io.tables.dates import as_dates, as_seconds, dated_by, find_times
from xdamp.io.tables.delimited import Dialect, read_delimited
from xdamp.io.tables.numbers import as_numbers
from xdamp.io.tables.wide import to_long
from xdamp.satellites.elements import read_elements

pytestmark = pytest.mark.filterwarnings(
    "ignore::xdamp.errors.ObservationWarning", "ignore::xarray.SerializationWarning"
)

LENGTH = int(os.environ.get("XDAMP_FUZZ", "1"))
PIECES = [
    *"0123456789,;.:-+/ \t\n\r\"'#[]()|<>=TZeENW°\x00\x0c\xa0\u2212\u0663\xb2\ufeff\u2028年",
    *(
        "",
        "NaN",
        "inf",
        "1e999",
        "-999",
        "24",
        "99999999999999999999",
        "UTC",
        "+25:00",
        "Total",
        "lat",
        "time",
    ),
    *("\n\n", "0000", "Feb", " [days since 1-1-1]", " (CET)", "9" * 400, " " * 400),
]
TABLES = [
    'Title\nid,time,lat,lon,t [K]\nA,2018-11-20 12:00,47.3,8.5,281\n"B, b",2018-11-21 06:30,-36.6,4.4,\n',
    "date;hour;lat;lon;rain\n;;deg;deg;mm\n20.11.2018;6;47,38;8°30'E;1.013,5\n21.11.2018;24;1;2;T\nTotal;;;;3\n",
    "            time  lat  lon name\n2018-11-20 12:00 50.0  5.0  a b\n2018-11-20 13:00 51.0  6.0   cd\n",
    "#YY MM DD hh mm lat lon v\n2018 11 20 06 30 1 2 3\n2018 11 21 07 00 1 2 3\n",
    "# lat\tlon\tdate\t\ttime\tu\n70\t-30\t20180514\t1200\t-7.2\n70\t-25\t20180514\t600\t3e+38\n",
    "year,doy,time,lat,lon,v\n2018,324,06:00,1,2,3\n2018,325.5,07:00,1,2,3\n",
    "time [hours since 2018-11-20],lat,lon,v\n6,1,2,3\n12.5,1,2,3\n",
    "date,A,B\n2021-07-01,1.5,\n2021-07-02,0,3\n",
    "id,2021-07,2021-08\nA,1.5,\nB,0,3\n",
]
DATES = [
    "2018-11-20T13:00:00+01:00",
    "20/11/18 1:00 PM",
    "Tue, 20 Nov 2018 13:00 GMT",
    "2018112013",
    "Jul 2021",
]
DATES += ["1542718800", "43424.25", "2018-11-20 24:00", "2018年11月20日", "20181120T130000Z"]
NUMBERS = ["-12.5", "1.5e-3", "51°30'15\"N", "005 15E", "50:30:00", "5030N", "T", "\uff14\uff17"]
STATIONS = pd.DataFrame({"id": ["A", "B"], "lat": [1.0, 2.0], "lon": [3.0, 4.0]})


def damaged(rng, text):
    for _ in range(rng.choice([1, 1, 2, 3, 6])):
        start = rng.randrange(len(text) + 1)
        end = start + rng.choice([0, 0, 1, 1, 2, 5, 40])
        copied = text[rng.randrange(len(text) + 1) :][: rng.randrange(12)]
        text = text[:start] + (copied if rng.random() < 0.2 else rng.choice(PIECES)) + text[end:]
    return text


def read_table(rng, text):
    table = read_delimited(text.encode(), Dialect(needs_positions="lat" in text))
    assert table.size <= 20 * len(text) + 2000
    table = table if "lat" in text else to_long(table, STATIONS)
    dated_by(table)
    times = find_times(table, calendar=rng.choice(["standard", "standard", "360_day"])).values
    assert times is None or as_seconds(times).shape == (len(table),)


def read_date(rng, text):
    units = rng.choice([None, None, None, "CET", "Europe/Paris", "days since 1900-01-01"])
    dates = as_dates(pd.Series([text, None], name="time"), units, calendar=rng.choice(["standard", "noleap"]))
    assert dates is None or np.isnan(as_seconds(dates)[1])


def read_number(rng, text):
    numbers = as_numbers(pd.Series([text, "1.5"], name="rain"), rng.choice(["", "NS", "EW"]))
    assert numbers.dtype == np.float64 and numbers[1] == 1.5


def read_orbits(rng, text):
    for orbit in read_elements(text + "\n\n"):
        assert orbit.ground_speed() >= 0 and orbit.position(np.array([1.2219e9])).shape == (1, 3)


CASES = {
    "tables": (read_table, TABLES, 50),
    "dates": (read_date, DATES, 60),
    "numbers": (read_number, NUMBERS, 60),
    "elements": (read_orbits, [ISS, *iss_as_omm().values()], 500),
}


@pytest.mark.parametrize("kind", CASES)
def test_damaged_input_is_read_or_refused(kind):
    read, samples, count = CASES[kind]
    was_read = 0
    for seed in range(count * LENGTH):
        rng = random.Random(seed)
        text = damaged(rng, rng.choice(samples))
        try:
            with suppress(InputError):
                read(rng, text)
                was_read += 1
        except Exception as error:
            error.add_note(f"Seed {seed}: {text!r}")
            raise
    assert 0.05 < was_read / (count * LENGTH) < 0.95
