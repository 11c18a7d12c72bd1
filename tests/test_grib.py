"""GRIB fields against ecCodes' own positions, in every scanning mode."""

import itertools
import pickle
import warnings

import numpy as np
import pytest
import xarray as xr

from tests.gribs import GRIDS, NI, NJ, SCANNING, message, scanned
from tests.grids.samples import great_circle, vectors
from xdamp import metrics
from xdamp.errors import InputError
from xdamp.grids import find_grid
from xdamp.grids.bounds import bounds_of
from xdamp.io.fields import open_field

MODES = list(itertools.product((0, 1), repeat=len(SCANNING)))


def opened(tmp_path, *messages, variable=None):
    path = tmp_path / f"{len(list(tmp_path.iterdir()))}.grib"
    path.write_bytes(b"".join(messages))
    return open_field(path, variable)


def places(field):
    """The unit vector of each stored point, for a field whose values count them."""
    lat, lon, count = (a.values.ravel() for a in xr.broadcast(field.latitude, field.longitude, field))
    return vectors(lat, lon)[np.argsort(count)]


def by_the_standard(kind, mode):
    """ecCodes' positions for rows in one direction, taken in the order of WMO flag table 3.4."""
    points = scanned("rotated_ll" if kind == "rotated_gg" else kind, (*mode[:2], 0, 0))[1]
    lines = vectors(points[:, 0], points[:, 1]).reshape(NJ, NI, 3)
    lines = lines.swapaxes(0, 1).copy() if mode[2] else lines
    if mode[3]:
        lines[1::2] = lines[1::2, ::-1]
    return lines.reshape(-1, 3)


@pytest.mark.parametrize("kind", [kind for kind in GRIDS if kind != "rotated_gg"])
def test_every_value_is_where_eccodes_or_else_the_standard_puts_it(tmp_path, kind):
    for mode in MODES:
        data, points = scanned(kind, mode)
        with warnings.catch_warnings(record=True, action="always") as said:
            field = opened(tmp_path, data)
        expected = vectors(points[:, 0], points[:, 1])[np.argsort(points[:, 2])]
        if any("as the GRIB standard says" in str(warning.message) for warning in said):
            assert great_circle(expected, by_the_standard(kind, mode)).max() > 10, "ecCodes ignores a flag"
            expected = by_the_standard(kind, mode)
        assert great_circle(places(field), expected).max() < 1e-3, mode
        assert sorted(find_grid(field).shape) == [NJ, NI]
        assert not said or mode != (0, 1, 0, 0)


@pytest.mark.parametrize("kind", ["regular_ll", "rotated_ll", "lambert", "polar_stereographic"])
@pytest.mark.filterwarnings("ignore:.*scanning mode")
def test_edition_one(tmp_path, kind):
    for mode in [(0, 1, 0, 0), (1, 0, 1, 0)]:
        data, points = scanned(kind, mode, edition=1)
        expected = vectors(points[:, 0], points[:, 1])[np.argsort(points[:, 2])]
        assert great_circle(places(opened(tmp_path, data)), expected).max() < 1e-3


def test_a_rotated_gaussian_grid_is_turned_as_a_rotated_regular_one_is(tmp_path):
    scanning = dict.fromkeys(SCANNING, 0)
    keys = GRIDS["rotated_gg"](scanning)
    del keys["N"]
    edge = keys["latitudeOfFirstGridPointInDegrees"]
    keys |= {"gridType": "rotated_ll", "jDirectionIncrementInDegrees": 2 * edge / (NJ - 1)}
    points = message({"gridType": "rotated_ll"} | keys, np.arange(NI * NJ))[1][:NI]
    first_row = places(opened(tmp_path, scanned("rotated_gg", (0, 0, 0, 0))[0]))[:NI]
    assert great_circle(first_row, vectors(points[:, 0], points[:, 1])).max() < 0.01


def test_rearranged_values_keep_their_gaps_and_stay_lazy(tmp_path):
    scanning = dict(zip(SCANNING, (0, 1, 0, 1), strict=True))
    keys = {"gridType": "lambert", **GRIDS["lambert"](scanning), **scanning, "bitmapPresent": 1}
    values = np.where(np.arange(NI * NJ) == NI, 9999, np.arange(NI * NJ))
    messages = [message(keys | {"step": step}, values)[0] for step in (0, 6)]
    field = pickle.loads(pickle.dumps(opened(tmp_path, *messages)))
    np.testing.assert_array_equal(field[1, 1, ::-1], [np.nan, *range(NI + 1, 2 * NI)])
    assert field[0, 2, 3] == 2 * NI + 3
    assert field.chunk(step=1, y=2).count() == 2 * (NI * NJ - 1)


def test_a_field_that_xarray_misread_is_named(tmp_path):
    for name, mode in (("plain", (0, 1, 0, 0)), ("columns", (0, 1, 1, 0))):
        (tmp_path / name).write_bytes(scanned("regular_ll", mode)[0])
    plain, columns = (
        xr.open_dataarray(tmp_path / name, engine="cfgrib", indexpath="", decode_timedelta=True)
        for name in ("plain", "columns")
    )
    with warnings.catch_warnings(action="error"):
        metrics.mean(plain)
    with pytest.warns(UserWarning, match="scanning mode.*open_field"):
        metrics.mean(columns + 1)


def constant(value, **keys):
    scanning = dict.fromkeys(SCANNING, 0)
    return message(GRIDS["regular_ll"](scanning) | keys, np.full(NI * NJ, value))[0]


def test_an_ensemble_has_its_control(tmp_path):
    members = [
        constant(number, productDefinitionTemplateNumber=1, dataType="pf" if number else "cf", number=number)
        for number in (1, 2, 0)
    ]
    np.testing.assert_array_equal(opened(tmp_path, *members)[:, 0, 0], [0, 1, 2])
    assert opened(tmp_path, *members, variable="t:pf").number.values.tolist() == [1, 2]
    assert (opened(tmp_path, *members, variable="t:cf") == 0).all()
    with pytest.raises(InputError, match="t:ensemble, t:an"):
        opened(tmp_path, *members, constant(5, dataType="an"))


def test_totals_keep_their_periods(tmp_path):
    totals = [constant(1, stepType="accum", stepRange=steps) for steps in ("0-6", "6-12", "12-24")]
    field = opened(tmp_path, *totals)
    hours = (bounds_of(field.valid_time.variable) - field.time.values) / np.timedelta64(1, "h")
    assert hours.tolist() == [[0, 6], [6, 12], [12, 24]]
    assert np.diff(bounds_of(field[2].valid_time.variable)) == np.timedelta64(12, "h")
    assert bounds_of(opened(tmp_path, constant(1)).valid_time.variable) is None


def test_a_long_header_is_passed_over(tmp_path):
    assert (opened(tmp_path, b"\0" * 12_000, constant(7)) == 7).all()


def test_a_grib_file_serves_as_a_grid_file(tmp_path):
    field = opened(tmp_path, scanned("lambert", (0, 1, 0, 0))[0])
    xr.DataArray(field.values, dims=("j", "i"), name="height").to_netcdf(tmp_path / "height.nc")
    assert find_grid(open_field(tmp_path / "height.nc", grid=tmp_path / "0.grib")).matches(find_grid(field))
