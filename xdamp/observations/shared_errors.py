"""An offset or a factor that most reports share. A fitted mean or sigma would absorb it without a trace."""

import numpy as np

from xdamp.errors import ObservationWarning, warn
from xdamp.units import comparable, convert, same

#: What a ratio of reports to background suggests.
_FACTORS = {
    1.944: "knots and m/s",
    2.237: "miles an hour and m/s",
    3.281: "feet and metres",
    3.6: "km/h and m/s",
    9.807: "geopotential and height, or tenths and whole units",
    24: "a daily and an hourly amount",
    25.4: "millimetres and inches",
    100: "per cent and a fraction, or centimetres and metres",
    1000: "millimetres and metres, or g/kg and kg/kg",
    3600: "an amount per hour and per second",
    86400: "an amount per day and per second",
}
#: Biases that a sound background can have, in kelvin, in pascals, and otherwise as a share of its size.
_USUAL_KELVIN, _USUAL_PASCALS, _USUAL_SHARE = 8.0, 1000.0, 0.1
_RAIN_UNITS = ("mm", "kg m-2", "mm h-1", "mm day-1", "kg m-2 s-1")


def warn_if_shared_error(value: np.ndarray, background: np.ndarray, spread: float, units: object) -> None:
    """`spread` is the typical expected size of value - background, or infinite if that is not yet known."""
    if len(value) < (3 if np.isfinite(spread) else 5):
        return
    if not background.any():  # Users who have no background give zeros, which say nothing of the reports.
        if same(units, "K") and 443 < np.median(value) < 618:
            _tell(f"are near {np.median(value):.0f} K, as kelvin that are labelled degrees Celsius would be")
        return
    if len(value) < 5:  # So few can share a true anomaly.
        spread *= 2.5
    # The figures are rounded hard, so that the slices of one call repeat a warning and Python shows it once.
    if (factor := _factor(value, background, spread, units)) is not None:
        size = max(abs(factor), 1 / abs(factor))
        nearest = min(_FACTORS, key=lambda known: abs(np.log(size / known)))
        hint = f", as with {_FACTORS[nearest]}" if abs(np.log(size / nearest)) < 0.15 else ""
        _tell(f"are about {_rounded(factor)} times the background{hint}")
    elif (offset := _offset(value, background, spread, units)) is not None:
        _tell(f"have an offset of about {_rounded(offset)} from the background, far more than they scatter")


def _rounded(number: float) -> str:
    return f"{float(f'{number:.2g}'):g}"


def _tell(finding: str) -> None:
    warn(
        f"Most reports {finding}. Check that both are the same variable at the same level and in the same "
        "units, and declare the units of both. The reports are used as they are.",
        ObservationWarning,
    )


def _factor(value: np.ndarray, background: np.ndarray, spread: float, units: object) -> float | None:
    ours, theirs = (float(np.quantile(np.abs(each), 0.9)) for each in (background, value))
    if not ours or not theirs:
        return None
    # A prior that was given says how large a departure is ordinary.
    expected = 0.0 if np.isinf(spread) else spread
    is_celsius = comparable(units, "K") and not same(units, "K")
    if not 1 / 20 < theirs / ours < 20 and not is_celsius:
        return theirs / ours if theirs > 3 * expected or (theirs < ours and ours > expected) else None
    large = np.abs(background) >= 0.2 * ours
    ratio = value[large] / background[large]
    factor = float(np.median(ratio))
    if not factor or np.mean(np.abs(ratio / factor - 1) < 0.35) < 0.6 or large.sum() < 3:
        return None
    if np.median(np.abs(value - background)[large]) < max(2 * expected, _USUAL_KELVIN * is_celsius):
        return None
    # A flat first guess can well be half the truth, so a small factor needs more evidence.
    follows = (
        np.ptp(background) > 0.2 * ours
        and np.ptp(value) > 0
        and abs(np.corrcoef(value, background)[0, 1]) > 0.7
    )
    has_rival_units = comparable(units, "m s-1") or comparable(units, "m")
    least = 1.7 if (follows or has_rival_units) and not is_celsius else 6
    # Radars and forecasts are often out by two or three times in rain, and no two of its units are so close.
    if any(same(units, each) for each in _RAIN_UNITS):
        least = 6
    return factor if not 1 / least < abs(factor) < least or (factor < 0 and follows) else None


def _offset(value: np.ndarray, background: np.ndarray, spread: float, units: object) -> float | None:
    departure, size = value - background, float(np.median(np.abs(background)))
    offset = float(np.median(departure))
    scatter = np.median(np.abs(departure - offset)) / 0.6745
    if comparable(units, "K"):
        usual = convert(_USUAL_KELVIN, "K", str(units), difference=True)
    elif comparable(units, "Pa"):
        usual = convert(_USUAL_PASCALS, "Pa", str(units))
    else:
        usual = _USUAL_SHARE * size if np.ptp(background) or np.isfinite(spread) else 2 * _USUAL_SHARE * size
    least = max(4 * scatter, usual, 0.0 if np.isinf(spread) else 4 * spread)
    return offset if size and abs(offset) > least else None
