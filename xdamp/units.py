"""Unit conversion by UDUNITS, with the spellings that real files use."""

import importlib
import locale
import re
import threading
from functools import cache, lru_cache
from typing import Any

import numpy as np
import xarray as xr

from xdamp.errors import InputError

# Keys are lower case, without spaces or underscores. UDUNITS reads "C" as coulomb, "F" as farad,
# "mb" as millibarn and "kt" as kilotonne, which no geophysical field means.
_SPELLINGS = {
    "K": r"(deg(rees?)?|°)?(k|kelvins?)",
    "degC": r"(deg(rees?)?\.?|°|º|˚|o)?(c|celsius|celcius|centigrade)|℃",
    "degF": r"(deg(rees?)?\.?|°|º|˚|o)?(f|fahrenheit)|℉",
    "hPa": r"hpa|mb|mbar|millibars?",
    "Pa": r"pa",
    "kPa": r"kpa",
    "percent": r"%|pct|percent|%rh",
    "1": r"\(?0-1\)?|fraction|dimensionless|unitless",
    "1e-3": r"psu|pss(-?78)?",
    "knot": r"kts?|kn|knots?",
    "km h-1": r"km/hr?|kph|kmh",
    "mile h-1": r"mph",
    "m": r"gpm|mofwaterequivalent",
}
_importing = threading.Lock()


@cache
def _library() -> Any:
    # On import it saves the numeric locale under a name that may not exist, such as en_US.UTF-8 for C.UTF-8.
    with _importing:
        before = locale.setlocale(locale.LC_NUMERIC)
        locale.setlocale(locale.LC_NUMERIC, "C")
        try:
            return importlib.import_module("cf_units")
        finally:
            locale.setlocale(locale.LC_NUMERIC, before)


@lru_cache(maxsize=256)
def _parse(text: str) -> Any:
    key = re.sub(r"[\s_]", "", text).lower()
    spelled = next((unit for unit, pattern in _SPELLINGS.items() if re.fullmatch(pattern, key)), text)
    try:
        with _library().suppress_errors():
            unit = _library().Unit(spelled.replace("**", "^").replace("⁻¹", "-1").replace("⁻²", "-2"))
    except ValueError:
        return None
    return None if unit.is_unknown() or unit.is_no_unit() else unit


def is_known(units: object) -> bool:
    """Whether this is a unit that can be converted."""
    return isinstance(units, str) and _parse(units) is not None


def same(first: object, second: object) -> bool:
    """Whether both are known, and are one unit under any spelling."""
    return is_known(first) and is_known(second) and _parse(first) == _parse(second)


@lru_cache(maxsize=256)
def _scale_and_offset(source: str, target: str) -> tuple[float, float]:
    old, new = _parse(source), _parse(target)
    if old is None or new is None or old == new:
        return 1.0, 0.0
    if not old.is_convertible(new):
        raise InputError(
            f"Values in {source!r} cannot be converted to {target!r}: they measure different things. "
            "Check that this is the right variable, or correct its units."
        )
    zero, half, one = old.convert(np.array([0.0, 512.0, 1024.0]), new)
    # UDUNITS also converts between reciprocals (Hz and s) and to logarithmic units.
    if not np.isfinite(zero + one) or not np.isclose(half, (zero + one) / 2):
        raise InputError(
            f"The conversion from {source!r} to {target!r} is not linear. "
            "Convert the values and their errors first."
        )
    return float(f"{(one - zero) / 1024:.15g}"), float(zero)


def convert(values: Any, source: str | None, target: str | None, *, difference: bool = False) -> Any:
    """Numbers, an array or a DataArray (which stays lazy) in other units; unchanged if either is unknown.

    A `difference`, such as an error or a standard deviation, gets the scale but no offset.
    """
    if not isinstance(source, str) or not isinstance(target, str) or source == target:
        return values
    scale, offset = _scale_and_offset(source, target)
    if difference:
        offset = 0.0
    if (scale, offset) == (1.0, 0.0):
        return values
    converted = values * scale + offset
    if isinstance(converted, xr.DataArray):
        stale = ("valid_min", "valid_max", "valid_range", "actual_range")
        converted.attrs = {k: v for k, v in values.attrs.items() if k not in stale} | {"units": target}
    return converted
