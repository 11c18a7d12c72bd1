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

GRAVITY = 9.80665  #: Standard gravity in m s-2, which defines geopotential height.
_PRACTICAL_SALINITY = r"psu|pss(-?78)?|practicalsalinity(units?|scale)"
# Keys are lower case, without spaces or underscores. UDUNITS reads "C" as coulomb, "F" as farad,
# "mb" as millibarn, "kt" as kilotonne and "ms-1" as per millisecond, which no geophysical field means.
_SPELLINGS = {
    "K": r"(deg(rees?)?|°)?(k|kelvins?)",
    "degC": r"(deg(rees?)?\.?|°|º|˚|o)?(c|celsius|celcius|centigrade)|℃",
    "degF": r"(deg(rees?)?\.?|°|º|˚|o)?(f|fahrenheit)|℉",
    "hPa": r"hpa|mb|mbar|millibars?",
    "Pa": r"pa",
    "kPa": r"kpa",
    "percent": r"%|pct|percent|%rh",
    "1": r"\(?0-1\)?|fraction|dimensionless|unitless",
    "1e-3": rf"{_PRACTICAL_SALINITY}|‰|permille?|partsperthousand",
    "0.125": r"o[ck]tas?",
    "0.1": r"tenths",
    "dbar": r"db|dbars?|decibars?",
    "degree": r"°|deg(rees?)?(true|t)?",
    "m s-1": r"m/s|m\.?s-1|mps",
    "cm s-1": r"cm/s|cms-1",
    "m2 s-2": r"m2s-2",
    "kg m-2": r"kgm-2",
    "kg m-2 s-1": r"kgm-2s-1",
    "kg kg-1": r"kgkg-1",
    "W m-2": r"wm-2",
    "mm": r"mm",
    "mm h-1": r"mm/hr?|mmhr?-1",
    "inch": r"in",
    "dam": r"gpdm|gpdam",
    "knot": r"kts?|kn|knots?",
    "km h-1": r"km/hr?|kph|kmh(-1)?|kilomet(er|re)s?perhour",
    "mile h-1": r"mph|miles?perhour",
    "m": r"m|gpm|mofwaterequivalent",
}
_SALINITY = re.compile(r"salin|(?<![a-z])(p?sal|salt|s[os]s|so|psltzz01)(?![a-z])")
_DIFFERENCE = re.compile(r"anomal|difference|increment")
_FROZEN_DEPTH = re.compile(r"(snow|ice)[ _]?(depth|thickness)|(?<![a-z])(sde|snd|snowh|sithick)(?![a-z])")
_BY_VOLUME, _BY_MASS = re.compile(r"pp[mbt]v|.?mol(/.?mol|.?mol-1)"), re.compile(r".?g(/kg|kg-1)")
#: Units of one thing that differ by a constant: the density of water, or gravity.
_EQUIVALENTS = (("kg m-2", "mm"), ("kg m-2 s-1", "mm s-1"), (f"{GRAVITY} m2 s-2", "m"))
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


def _key(text: str) -> str:
    return re.sub(r"[\s_^]|\*\*", "", text.replace("⁻¹", "-1").replace("⁻²", "-2")).lower()


@lru_cache(maxsize=256)
def _parse(text: str) -> Any:
    text = text.replace("delta_degree_Celsius", "K").replace("delta_degree_Fahrenheit", "degR")  # from pint
    key = _key(text)
    spelled = next((unit for unit, pattern in _SPELLINGS.items() if re.fullmatch(pattern, key)), text)
    spelled = re.sub(r"\s*\*\*\s*", "^", spelled).replace("⁻¹", "-1").replace("⁻²", "-2")
    # UDUNITS reads mm/6h from left to right, as a sixth of a millimetre times an hour.
    spelled = re.sub(r"/\s*(\d+)\s*(h|hr|hour|min|minute|d|day)s?$", r"/(\1 \2)", spelled)
    try:
        with _library().suppress_errors():
            unit = _library().Unit(spelled)
    except ValueError:
        return None
    return None if unit.is_unknown() or unit.is_no_unit() else unit


def is_known(units: object) -> bool:
    """Whether this is a unit that can be converted."""
    return isinstance(units, str) and _parse(units) is not None


def same(first: object, second: object) -> bool:
    """Whether both are known, and are one unit under any spelling."""
    return is_known(first) and is_known(second) and _parse(first) == _parse(second)


def comparable(first: object, second: object) -> bool:
    """Whether both are known, and measure the same thing, as hPa and Pa do."""
    return is_known(first) and is_known(second) and _parse(first).is_convertible(_parse(second))


def split_quantity(values: Any) -> tuple[Any, str | None]:
    """The numbers and the units of a pint quantity. Anything else has no units."""
    if not (hasattr(values, "magnitude") and hasattr(values, "to_base_units")):
        return values, None
    if not is_known(f"{values.units:D}"):
        values = values.to_base_units()
    return values.magnitude, f"{values.units:D}"


def without_pint(variable: xr.Variable) -> xr.Variable:
    """With the units of a pint quantity, or a pint unit, as text in the attributes. Nothing is loaded."""
    numbers, unit = split_quantity(variable._data)
    if unit is not None:
        return xr.Variable(variable.dims, numbers, variable.attrs | {"units": unit}, variable.encoding)
    if hasattr(variable.attrs.get("units"), "dimensionality"):
        variable = variable.copy(deep=False)
        variable.attrs["units"] = f"{variable.attrs['units']:D}"
    return variable


@lru_cache(maxsize=256)
def _for_quantity(source: str, target: str, quantity: str) -> tuple[float, float]:
    """The scale and offset, where what is measured settles what the units leave open."""
    keys = [_key(source), _key(target)]
    if _SALINITY.search(quantity) or any(re.fullmatch(_PRACTICAL_SALINITY, key) for key in keys):
        # Practical salinity is near 35 whether it is labelled 1, 1e-3 or ppt. Only kg/kg is near 0.035.
        source, target = (
            "1e-3" if key == "ppt" or (same(unit, "1") and not _BY_MASS.fullmatch(key)) else unit
            for unit, key in zip((source, target), keys, strict=True)
        )
    if any(map(_BY_VOLUME.fullmatch, keys)) and any(map(_BY_MASS.fullmatch, keys)):
        raise InputError(
            f"Values in {source!r} cannot be converted to {target!r}: one is a share by volume and the other "
            "by mass. Convert them with the molar masses of the gas and of air."
        )
    if not _FROZEN_DEPTH.search(quantity) or "equivalent" in quantity:
        for pair in _EQUIVALENTS:
            for old, new in (pair, pair[::-1]):
                if comparable(source, old) and comparable(new, target):
                    return _scale_and_offset(source, old)[0] * _scale_and_offset(new, target)[0], 0.0
    scale, offset = _scale_and_offset(source, target)
    return scale, 0.0 if _DIFFERENCE.search(quantity) else offset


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


def convert(
    values: Any,
    source: str | None,
    target: str | None,
    *,
    difference: bool = False,
    quantity: str | None = None,
) -> Any:
    """Numbers, an array or a DataArray (which stays lazy) in other units; unchanged if either is unknown.

    A `difference`, such as an error or a standard deviation, gets the scale but no offset.
    `quantity` says in words what both sides measure. With it, water converts between a depth and a mass
    per area, geopotential to and from height, and salinity keeps its value under each of its labels.
    """
    if not isinstance(source, str) or not isinstance(target, str) or source == target:
        return values
    if quantity is None:
        scale, offset = _scale_and_offset(source, target)
    else:
        scale, offset = _for_quantity(source, target, quantity.lower())
    if difference:
        offset = 0.0
    if (scale, offset) == (1.0, 0.0):
        return values
    converted = values * scale + offset
    if isinstance(converted, xr.DataArray):
        stale = ("valid_min", "valid_max", "valid_range", "actual_range")
        converted.attrs = {k: v for k, v in values.attrs.items() if k not in stale} | {"units": target}
    return converted
