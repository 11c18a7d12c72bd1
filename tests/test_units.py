import dask.array
import numpy as np
import pytest
import xarray as xr

from xdamp.errors import InputError
from xdamp.units import convert, is_known, same


@pytest.mark.parametrize(
    ("value", "source", "target", "expected"),
    [
        (20, "degC", "K", 293.15),
        (20, "°C", "kelvin", 293.15),
        (20, "C", "K", 293.15),
        (20, "degrees_Celsius", "K", 293.15),
        (293.15, "K", "degree_C", 20),
        (212, "F", "degC", 100),
        (1013, "hPa", "Pa", 101300),
        (1013, "mb", "Pa", 101300),
        (10, "kt", "m s**-1", 10 * 1852 / 3600),
        (36, "km/h", "m/s", 10),
        (45, "%", "(0 - 1)", 0.45),
        (35, "psu", "1e-3", 35),
        (3, "mm", "m of water equivalent", 0.003),
    ],
)
def test_conversions(value, source, target, expected):
    assert convert(value, source, target) == pytest.approx(expected, abs=1e-9)


def test_a_difference_gets_the_scale_but_no_offset():
    assert convert(2.0, "degC", "K", difference=True) == 2
    assert convert(9.0, "degF", "K", difference=True) == pytest.approx(5)


def test_unknown_units_change_nothing():
    assert convert(3.0, None, "K") == convert(3.0, "widgets", "K") == convert(3.0, "", "K") == 3
    assert not is_known("widgets") and not is_known(None) and not same("widgets", "widgets")
    assert same("hPa", "millibars") and not same("hPa", "Pa")


@pytest.mark.parametrize(
    ("source", "target", "cause"), [("m", "K", "different things"), ("Hz", "s", "linear")]
)
def test_impossible_conversions(source, target, cause):
    with pytest.raises(InputError, match=cause):
        convert(1.0, source, target)


def test_a_dataarray_stays_lazy_and_is_relabelled():
    field = xr.DataArray(dask.array.zeros(3), attrs={"units": "degC", "valid_max": 50, "long_name": "t"})
    result = convert(field, "degC", "K")
    assert result.chunks and result.attrs == {"units": "K", "long_name": "t"}
    np.testing.assert_allclose(result, 273.15)
    assert field.attrs["units"] == "degC"


def test_units_load_under_the_c_utf8_locale():
    import subprocess
    import sys

    script = (
        "import locale, xdamp.units; locale.setlocale(locale.LC_ALL, 'C.UTF-8'); "
        "assert xdamp.units.is_known('K') and locale.setlocale(locale.LC_NUMERIC) == 'C.UTF-8'"
    )
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == 0
