"""Lengths as users write them: ``"500 km"``, ``"5 deg"``, ``"0.2 rad"`` or a bare number."""

import math
import re
from numbers import Real

from xdamp.errors import InputError

_EARTH_RADIUS = 6371.0
_ANGLES = {"rad": 1.0, "radian": 1.0, "deg": math.pi / 180, "degree": math.pi / 180, "°": math.pi / 180}
_DISTANCES = {
    **dict.fromkeys(["km", "kilometre", "kilometer"], 1.0),
    **dict.fromkeys(["m", "metre", "meter"], 1e-3),
    **dict.fromkeys(["mi", "mile"], 1.609344),
    **dict.fromkeys(["ft", "foot", "feet"], 0.3048e-3),
    "cm": 1e-5,
    "mm": 1e-6,
    "nmi": 1.852,
}
_QUANTITY = re.compile(r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*([^\d\s.,]*)\s*")


def _spelling(unit: str) -> str:
    unit = unit.strip().lower()
    return unit[:-1] if len(unit) > 3 and unit.endswith("s") else unit


def is_length(unit: str | None) -> bool:
    return unit is not None and _spelling(unit) in _ANGLES | _DISTANCES


def split_length(value: str | float, name: str = "lengthscale") -> tuple[float, str | None]:
    """The positive number in a length, and its unit if it has one."""
    number, unit = math.nan, None
    if isinstance(value, str) and (found := _QUANTITY.fullmatch(value)):
        number, unit = float(found[1]), _spelling(found[2]) or None
    elif isinstance(value, Real) and not isinstance(value, bool):
        number = float(value)
    if not 0 < number < math.inf or (unit is not None and unit not in _ANGLES | _DISTANCES):
        raise InputError(
            f"{name}={value!r} is not a positive length. Give a number, or one with a unit, "
            "such as '500 km', '5 deg' or '0.2 rad'."
        )
    return number, unit


def length_factor(source: str | None, unit: str | None, on_sphere: bool, name: str = "lengthscale") -> float:
    """What turns lengths in ``source`` into a grid's ``unit``."""
    if source is None:
        return 1.0
    source, target = _spelling(source), "km" if on_sphere else _spelling(unit or "")
    if source == target:
        return 1.0
    if on_sphere and source in _ANGLES:
        return _ANGLES[source] * _EARTH_RADIUS
    for table in (_DISTANCES, _ANGLES):
        if source in table and target in table:
            return table[source] / table[target]
    has = f"are in {target!r}" if target else "declare no units"
    raise InputError(
        f"{name} is in {source!r}, but the grid's coordinates {has}. "
        "Give a bare number in coordinate units, or set the coordinates' 'units' attribute."
    )


def to_length(value: str | float, unit: str | None, on_sphere: bool, name: str = "lengthscale") -> float:
    """A length in km on the Earth, or in a plane's coordinate ``unit``."""
    number, source = split_length(value, name)
    return number * length_factor(source, unit, on_sphere, name)
