"""Reports go to the period that holds them, however the field and the table give their times."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xdamp
from tests.observations.test_matching import MAP, SERIES, matched, served
from xdamp.errors import InputError, ObservationWarning
from xdamp.grids import attach_grid
from xdamp.io.tables.dates import find_times
from xdamp.io.tables.delimited import Dialect, read_delimited

pytestmark = pytest.mark.filterwarnings("error::xdamp.errors.ObservationWarning")


def means(edges, stamp, method="mean"):
    """A Dataset of the periods between these edges, each stamped that fraction of the way through."""
    edges = np.asarray(edges)
    field = MAP.expand_dims(time=edges[:-1] + stamp * (edges[1:] - edges[:-1]))
    ds = field.assign_attrs(cell_methods=f"area: mean time: {method}").to_dataset(name="v")
    ds["time_bnds"] = ("time", "nv"), np.column_stack([edges[:-1], edges[1:]])
    ds.time.attrs["bounds"] = "time_bnds"
    return ds


def slices(field, **columns):
    """The slice of each report, or -1."""
    matches = matched(field, **columns)
    found = np.full(len(matches.status), -1)
    for index, rows in enumerate(served(matches, field.shape[0])):
        found[rows] = index
    return list(found)


@pytest.mark.parametrize("stamp", [0, 0.5, 1])
@pytest.mark.parametrize(
    ("start", "freq"), [("2021", "3h"), ("2021-01-01 06:00", "D"), ("2021", "MS"), ("2020-12", "QS-DEC")]
)
def test_bounds_against_a_plain_search(start, freq, stamp):
    edges = pd.date_range(start, periods=6, freq=freq)
    when = edges[0] + (edges[-1] - edges[0]) * np.random.default_rng(0).uniform(-0.2, 1.2, 60)
    field, expected = attach_grid(means(edges, stamp), "v"), pd.cut(when, edges, right=False).codes
    assert slices(field, time=when) == list(expected)
    assert slices(field[[3, 1]], time=when) == [{3: 0, 1: 1}.get(k, -1) for k in expected]
    assert served(matched(field[2], time=when)) == [list(np.flatnonzero(expected == 2))]
    joint = matched(field[::-1], joint_time=True, time=when)
    assert list(np.where(joint.status == 0, 4 - joint.time_position, -1)) == list(expected)


@pytest.mark.parametrize("stamp", [0, 0.5, 1])
@pytest.mark.parametrize(
    ("freq", "form"), [("D", "%Y-%m-%d"), ("D", "%Y%m%d"), ("MS", "%Y-%m"), ("MS", "%b %Y")]
)
def test_a_day_or_a_month_belongs_to_its_own_mean(freq, form, stamp):
    edges = pd.date_range("2021-01-01", periods=5, freq=freq)
    assert slices(attach_grid(means(edges, stamp), "v"), time=edges[:-1].strftime(form)) == [0, 1, 2, 3]


def test_a_field_taken_from_its_file_keeps_its_periods(tmp_path):
    means(pd.date_range("2021-01", periods=5, freq="MS"), 1).to_netcdf(
        tmp_path / "a.nc", encoding={"time": {"units": "days since 2021-01-01"}}
    )
    field = xr.load_dataset(tmp_path / "a.nc").v[1:]
    assert slices(field, time=["2021-01-20", "2021-02-01", "2021-03-31"]) == [-1, 0, 1]
    (tmp_path / "a.nc").unlink()
    with pytest.warns(ObservationWarning, match="no bounds say which period"):
        assert slices(field, time=["2021-02-20", "2021-03-31"]) == [0, 1]


@pytest.mark.parametrize(
    ("stamps", "method"),
    [
        (pd.date_range("2021-01-01", periods=3, freq="MS"), ""),
        (pd.date_range("2021-01-01", periods=3, freq="ME"), ""),
        (pd.to_datetime(["2021-01-16 12:00", "2021-02-15 00:00", "2021-03-16 12:00"]), ""),
        (pd.period_range("2021-01", periods=3, freq="M"), ""),
        (pd.date_range("2021-01-01", periods=3, freq="YS"), ""),
        (pd.date_range("2021-01-01", periods=3), "time: sum"),
        (pd.date_range("2021-01-01 09:00", periods=3), "time: mean"),
        (pd.date_range("2021-01-01", periods=3, tz="Asia/Tokyo"), "time: maximum"),
    ],
)
def test_periods_without_bounds(stamps, method):
    field = MAP.expand_dims(time=stamps).assign_attrs(cell_methods=method)
    freq = "D" if method else "YS" if stamps[1].year > 2021 else "MS"
    edges = pd.date_range("2021-01-01", periods=4, freq=freq, tz=getattr(stamps, "tz", None))
    assert slices(field, time=edges - pd.Timedelta("1min")) == [-1, 0, 1, 2]
    assert slices(field, date=edges.strftime("%Y-%m-%d")) == [0, 1, 2, -1]


def test_months_in_another_calendar():
    stamps = xr.date_range("2001-01-01", periods=3, freq="MS", calendar="360_day", use_cftime=True)
    assert slices(MAP.expand_dims(time=stamps), time=["2001-02-30 23:00", "2001-03"]) == [1, 2]


def test_reports_that_close_their_periods_as_the_field_does():
    for freq in ("h", "D"):
        field = attach_grid(means(pd.date_range("2021", periods=4, freq=freq), 1, "sum"), "v")
        assert slices(field, time=field.time.values) == [0, 1, 2]
    with pytest.warns(ObservationWarning, match="Every report is at midnight"):
        assert slices(field, time=field.time.values[:1]) == [1]


def test_dated_reports_on_instants():
    noons = MAP.expand_dims(time=pd.date_range("2021-01-01 12:00", periods=3))
    for days in ({"time": pd.date_range("2021", periods=3)}, {"year": 2021, "month": 1, "day": [1, 2, 3]}):
        assert (
            slices(noons, **days) == list(matched(noons, joint_time=True, **days).time_position) == [0, 1, 2]
        )
    assert slices(noons, **{"date (CET)": ["2021-01-02"]}) == [1]
    with pytest.warns(ObservationWarning, match="dated by day"):
        matched(SERIES, date=["2020-01-01"])
    snapshots = MAP.expand_dims(time=pd.date_range("2021", periods=3, freq="MS"))
    assert slices(snapshots.assign_attrs(cell_methods="time: point"), time=["2021-01-30 06:00"]) == [1]


@pytest.mark.parametrize(
    "times",
    [
        SERIES.indexes["time"].tz_localize("UTC").tz_convert("America/Lima"),
        list(SERIES.indexes["time"].strftime("%Y-%m-%dT%H:%MZ")),
        ("time", [0, 6, 12], {"units": "hours since 2020-01-01"}),
    ],
)
def test_the_fields_times_in_other_forms(times):
    assert slices(SERIES.assign_coords(time=times), time=["2020-01-01 13:00", "2020-01-01 05:00"]) == [2, 1]


def test_climatologies_and_years():
    when = pd.to_datetime(["2018-03-31", "2020-12-01", None])
    assert slices(MAP.expand_dims(month=np.arange(1, 13)), time=when) == [2, 11, -1]
    assert slices(MAP.expand_dims(season=["DJF", "JJA", "MAM", "SON"]), time=when) == [2, 0, -1]
    assert slices(MAP.expand_dims(time=pd.date_range("2018", periods=3, freq="YS")), year=[2020, 2018]) == [
        2,
        0,
    ]


def test_times_that_were_not_understood_are_not_passed_over():
    with pytest.raises(InputError, match="'begin', 'end'"):
        matched(SERIES, begin=["2020-01-01 00:00"], end=["2020-01-01 06:00"])
    with pytest.raises(InputError, match="plain numbers"):
        matched(MAP.expand_dims(time=[0, 1]), date=["2020-01-01"])
    for name in ("hour", "elapsed_time", "sampleDate"):
        with pytest.warns(ObservationWarning, match=f"'{name}', from which no time"):
            matched(SERIES, **{name: [0, 6]})


def spellings(when):
    """The same times as the columns of many tables."""
    text, days = when.strftime, (when - pd.Timestamp("1899-12-30")) / pd.Timedelta("1D")
    unix = (when - pd.Timestamp(0)) // pd.Timedelta("1s")
    day = {"year": when.year, "month": when.month, "day": when.day}
    eve, is_midnight = when - pd.Timedelta("1min"), when == when.normalize()
    yield from ({"time": each} for each in (unix, 1000 * unix, days + 2415018.5, text("%Y%m%d%H%M")))
    yield {"time [days since 1899-12-30]": np.round(days, 7)}
    yield {"mjd": days + 15018}
    yield {"Sampled": text("%d %b %Y %I:%M %p")}
    yield {"time": when.tz_localize("UTC").tz_convert("Asia/Kolkata")}
    yield {"time (UTC-5)": when - pd.Timedelta("5h")}
    yield {"time": np.where(is_midnight, eve.strftime("%Y-%m-%d 24:00"), text("%Y-%m-%d %H:%M"))}
    yield {"date": text("%Y%m%d"), "time": text("%H%M")}
    yield {"date": text("%Y%m%d"), "time": text("%H%M%S")}
    yield {"date": text("%Y/%m/%d"), "hour": when.hour, "minute": when.minute}
    yield {"date [days since 1899-12-30]": days // 1, "time": days % 1}
    yield {"Datum": text("%Y.%m.%d"), "Zeit": text("%H:%M")}
    yield day | {"hour": when.hour, "minute": when.minute}
    yield day | {"hour": when.hour + when.minute / 60}
    yield day | {"month": text("%b"), "time": text("%H:%M")}
    yield {"YY": text("%y"), "MM": text("%m"), "DD": text("%d"), "hh": text("%H"), "mm": text("%M")}
    yield {"year": when.year, "doy": when.day_of_year, "hhmm": 100 * when.hour + when.minute}
    yield {"year": when.year, "doy": when.day_of_year + days % 1}


LAYOUTS = [
    lambda table: table.to_csv(index=False),
    lambda table: "Reports\n\n" + table.to_csv(index=False, sep=";", decimal=","),
    lambda table: table[table.columns[::-1]].to_csv(index=False, sep="\t"),
    lambda table: table.to_csv(index=False, sep=" "),
]


@pytest.mark.parametrize("seed", range(2))
def test_every_spelling_and_layout_gives_the_same_reports(seed):
    rng = np.random.default_rng(seed)
    minutes = np.append(rng.integers(0, 3 * 1440, 8), [1440, 15])
    when = pd.Timestamp(rng.integers(1985, 2030), 12, 30) + pd.to_timedelta(minutes, "min")
    clean = pd.DataFrame(rng.uniform(-80, 80, (10, 3)).round(2), columns=["lat", "lon", "value"])
    for spelling in spellings(when):
        text = LAYOUTS[rng.integers(len(LAYOUTS))](clean.assign(**spelling))
        table = read_delimited(text.encode(), Dialect())
        assert list(map(pd.Timestamp, find_times(table).values)) == list(when), text
        np.testing.assert_array_equal(table[clean.columns], clean)


def test_a_total_stamped_at_its_end_is_the_one_analysed():
    ds = means(pd.date_range("2021-07-01", periods=4), 1, "sum")
    obs = pd.DataFrame({"lat": 1.0, "lon": 1.0, "date": ["2021-07-01", "2021-07-03"], "v": [1.0, 3.0]})
    analysis = ds.damp.assimilate(obs, xdamp.Matern("200 km", 2.0), obs_error=1e-3, method="exact")
    np.testing.assert_allclose(analysis.v[:, 1, 1], [1, 0, 3], atol=1e-4)
