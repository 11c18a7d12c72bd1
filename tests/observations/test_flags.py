"""Producers' quality flags, however they are linked and worded."""

import numpy as np
import pandas as pd
import pytest

from tests.observations.reporting import flat_field, gather, used
from xdamp import read_observations
from xdamp.errors import ObservationWarning
from xdamp.observations import Status

pytestmark = pytest.mark.filterwarnings("error::xdamp.errors.ObservationWarning")

FIELD = flat_field("temp", 10.0)
TABLE = pd.DataFrame({"lat": [50.0, 51, 52], "lon": 5.0, "temp": [10.0, 11, 12]})
GOOD_BAD = {"flag_values": [1, 4], "flag_meanings": "good bad"}


def points(name, flags, attrs, **links):
    ds = TABLE.to_xarray().assign({name: ("index", flags, attrs)})
    ds.temp.attrs["standard_name"] = "air_temperature"
    for owner, linked in links.items():
        ds[owner].attrs["ancillary_variables"] = linked
    return ds


@pytest.mark.parametrize(
    ("flags", "attrs"),
    [
        ([1, 3, 2], {"flag_values": [1, 2, 3, 4], "flag_meanings": "PASS NOT_EVALUATED SUSPECT FAIL"}),
        ([0, 2, 0], {"flag_values": [0, 1, 2], "flag_meanings": "accepted range_out inversion"}),
        ([0, 1, 2], {"flag_values": "0b, 1b, 2b", "flag_meanings": "no error, do not use, interpolated"}),
        ([0, 1, 0], {"flag_values": [0, 1], "flag_meanings": "quality_good sensor_nonfunctional"}),
        ([0, 1, 0], {"flag_values": [0, 1], "flag_meanings": "notRejected notValid"}),
        (
            [49, 51, 56],
            {
                "flag_values": [49, 51, 56],
                "flag_meanings": "good_value probably_bad_value interpolated_value",
            },
        ),
        (list("141"), {"flag_values": [49, 52], "flag_meanings": "good_value bad_value"}),
        (list("GBG"), {"flag_values": "G B", "flag_meanings": "good bad"}),
        ([b"1", b"3", b"8"], {"conventions": "Argo reference table 2"}),
        ([1.0, 4.0, np.nan], {"conventions": "OceanSITES reference table 2"}),
        ([1, 3, 0], {"flag_masks": [1, 2], "flag_meanings": "daylight processor_fault"}),
        ([4, 9, 0], {"flag_masks": [12, 12], "flag_values": [4, 8], "flag_meanings": "fair poor"}),
        ([2, 1, 0], {"bit_1_assessment": "Bad", "bit_2_assessment": "Indeterminate"}),
        ([0, 1, 0], {"comment": "0 = good, 1 = questionable"}),
        (["Good", "suspect", None], {}),
    ],
)
def test_every_wording(flags, attrs):
    assert gather(points("temp_qc", flags, attrs), FIELD).status.tolist() == [0, Status.LOW_QUALITY, 0]


@pytest.mark.parametrize(
    ("name", "attrs", "links"),
    [
        *(
            (name, {}, {})
            for name in ("TEMP_QC", "qc_temp", "temp_quality_control", "temp_qartod_spike_flag")
        ),
        *((name, {}, {}) for name in ("quality_flag", "POSITION_QC", "time_qc", "lat_qc", "z_WODflag")),
        ("verdict", {}, {"temp": "other verdict"}),
        ("verdict", {}, {"lat": "verdict"}),
        ("verdict", {"standard_name": "air_temperature status_flag"}, {}),
    ],
)
def test_every_link(name, attrs, links):
    assert used(points(name, [1, 4, 1], GOOD_BAD | attrs, **links), FIELD).value.tolist() == [10, 12]


def test_flags_on_other_things_remove_nothing():
    surface = {"flag_values": [1, 4], "flag_meanings": "land lake"}
    for ds in (
        points("salinity_qc", [1, 4, 1], GOOD_BAD),
        points("pressure_qc", [1, 4, 1], GOOD_BAD).assign(pressure=("index", [1000.0] * 3, {"units": "hPa"})),
        points("qc", [1, 4, 1], GOOD_BAD).assign(wind=("index", [1.0] * 3, {"ancillary_variables": "qc"})),
        points("surface", [1, 4, 1], surface, temp="surface"),
    ):
        assert len(used(ds, FIELD)) == 3


def test_a_scale_that_another_variable_states():
    ds = points("temp_WODflag", [0, 1, 0], {"flag_definitions": "WODf"})
    ds["WODf"] = ((), 0, {"flag_values": [0, 1], "flag_meanings": "accepted gradient"})
    assert used(ds, FIELD).value.tolist() == [10, 12]


def test_unexplained_codes_are_never_silent(tmp_path):
    with pytest.warns(ObservationWarning, match="3 and 4 mean bad"):
        assert used(TABLE.assign(temp_qc=[1, 4, 1]), FIELD).value.tolist() == [10, 12]
    with pytest.warns(ObservationWarning, match="does not say what they mean"):
        assert len(used(TABLE.assign(temp_flag=[0, 7, 0]), FIELD)) == 3
    with pytest.warns(ObservationWarning, match="3 and 4 mean bad"):
        assert used(TABLE.assign(qc=[4, 4, 1]), FIELD).value.tolist() == [12]
    assert used(TABLE.assign(Q_FLAG=[None, "G", None], flags=[[]] * 3), FIELD).value.tolist() == [10, 12]
    assert len(used(TABLE.assign(temp_flag=0, temp_qc=[1, 2, 1]), FIELD)) == 3
    TABLE.assign(position_qc=["good", "bad", "good"]).to_csv(path := tmp_path / "a.csv", index=False)
    assert len(read_observations(path)) == 2
    assert len(used(read_observations(path, min_quality=0), FIELD)) == 3
