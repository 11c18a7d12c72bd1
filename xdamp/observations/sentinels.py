"""Numbers that stand for a missing value, though no attribute says so."""

import numpy as np

from xdamp import units
from xdamp.io.tables.numbers import is_fill

_MAGNITUDES = (
    *(9.99, 9.999, 99, 99.9, 99.99, 99.999, 999, 999.9, 999.99, 999.999, 9999, 9999.9, 9999.99),
    *(99999, 99999.9, 999999, 9999999, 88, 88.8, 888, 888.8, 8888, 777, 7777, 6999, 9998, 9990),
    *(127, 128, 255, 327.67, 327.68, 3276.7, 3276.8, 32767, 32768, 65535, 2147483647, 1e9, 1e10, 1e15),
)
#: Each of these can also be a true value, so it counts only where it lies far from the other reports.
_SUSPECTS = np.sort([-9, -9.9, *np.outer([1, -1], _MAGNITUDES).ravel()])
#: A unit, and a value in it that no temperature or surface pressure is under. Zero then means missing.
_NEVER_ZERO = (("K", 150), ("Pa", 40_000), ("hPa", 400))
_ENOUGH = 20_000


def is_sentinel(value: np.ndarray, unit: object) -> np.ndarray:
    """Where a value is a usual stand-in for none: -9999 always, and -99 or 999.9 if far from the rest."""
    found = is_fill(value)
    nearest = np.searchsorted((_SUSPECTS[:-1] + _SUSPECTS[1:]) / 2, value)
    is_suspect = (np.abs(value - _SUSPECTS[nearest]) <= 1e-7 * np.abs(_SUSPECTS[nearest])) & np.isfinite(
        value
    )
    rest = value[np.isfinite(value) & ~is_suspect & ~found]
    if 0 < np.count_nonzero(rest == 0) <= len(rest) - 3:
        least = rest[rest != 0].min()
        if any(least > floor and units.same(unit, name) for name, floor in _NEVER_ZERO):
            found, rest = found | (value == 0), rest[rest != 0]
    if len(rest) < 5 or not is_suspect.any():
        return found
    low, high = np.quantile(rest[:: 1 + len(rest) // _ENOUGH], [0.002, 0.998], method="nearest")
    for index, count in zip(*np.unique(nearest[is_suspect], return_counts=True), strict=True):
        if _stands_apart(_SUSPECTS[index], count, low, high):
            found = found | (is_suspect & (nearest == index))
    return found


def _stands_apart(suspect: float, count: int, low: float, high: float) -> bool:
    edge = np.clip(suspect, low, high)
    gap, width = abs(suspect - edge), high - low
    if gap <= 0.5 * abs(edge):  # as 999 hPa is from 1010
        return False
    if count < 3:  # One station can have 99 mm of rain.
        return bool((suspect <= -99 or suspect >= 999) and gap > 3 * width)
    return bool(gap > 0.5 * width or suspect < 0 == low)
