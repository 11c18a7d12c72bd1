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
        (10, "ms-1", "km/h", 36),
        (6, "mm/6h", "mm h-1", 1),
        (100, "db", "Pa", 1e6),
        (4, "oktas", "%", 50),
        (1, "kilogram / meter ** 2", "kgm-2", 1),
        (3, "mm", "m of water equivalent", 0.003),
    ],
)
def test_conversions(value, source, target, expected):
    assert convert(value, source, target) == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize(
    ("quantity", "value", "source", "target", "expected"),
    [
        *(
            ("PSAL", 35, a, b, 35)
            for a in ("psu", "1", "ppt", "g/kg")
            for b in ("1e-3", "1", "ppt", "PSS-78")
        ),
        ("unnamed", 35, "psu", "1", 35),
        ("salinity", 35, "psu", "kg kg-1", 0.035),
        ("sf6", 9, "ppt", "ppb", 0.009),
        ("tp", 5, "kg m-2", "m", 0.005),
        ("pr", 86.4, "mm/day", "kg m-2 s-1", 0.001),
        ("pr", 1, "inch", "kg m**-2", 25.4),
        ("z", 5500, "gpm", "m**2 s**-2", 5500 * 9.80665),
        ("sst anomaly", 1.5, "degC", "K", 1.5),
        ("sst", 1.5, "degC", "K", 274.65),
    ],
)
def test_what_is_measured_settles_the_conversion(quantity, value, source, target, expected):
    assert convert(value, source, target, quantity=quantity) == pytest.approx(expected)
    assert convert(expected, target, source, quantity=quantity) == pytest.approx(value)


@pytest.mark.parametrize(
    ("quantity", "source", "target"),
    [
        ("snow_depth", "cm", "kg m-2"),
        ("o3", "ppbv", "kg kg-1"),
        ("pr", "mm", "kg m-2 s-1"),
        (None, "mm", "kg m-2"),
    ],
)
def test_conversions_that_need_more_than_a_constant(quantity, source, target):
    with pytest.raises(InputError, match="cannot be converted"):
        convert(1.0, source, target, quantity=quantity)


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
