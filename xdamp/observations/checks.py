"""Mistakes that are looked for even when quality control is off."""

import re

import numpy as np
import xarray as xr

from xdamp.errors import InputError, ObservationWarning, warn
from xdamp.grids import find_grid
from xdamp.observations.reports import Reports
from xdamp.observations.shared_errors import warn_if_shared_error
from xdamp.units import is_known, same

#: A gross error lies this many spreads from the background, and from the other reports.
_GROSS = 10.0
#: Medians of more reports than this are taken from a regular subset.
_ENOUGH = 20_000
_POLAR = 85.0
_COMPONENT = re.compile(r"[uv](\d+m?|as?|o|g|wnd|grd|_?wind|_?component.*)?|\d+[uv]")
_DIRECTED = re.compile(r"eastward|northward|(?<![a-z])([uv][ _-](wind[ _-])?component|[xy]_wind)")


def check_plausible(
    value: np.ndarray, background: np.ndarray, spread: np.ndarray | float, units: object
) -> np.ndarray:
    """Look for a mistake that most of a slice's reports share, and say which reports are gross errors.

    Plainly wrong units are refused. Any other large offset or factor gives a warning. `spread` is the
    expected standard deviation of value - background, or infinite if that is not yet known. NaN rows are
    passed over.
    """
    departure = value - background
    known = np.flatnonzero(np.isfinite(departure))
    if not len(known):
        return np.zeros(len(value), bool)
    some = known[:: 1 + len(known) // _ENOUGH]
    typical = float(np.median(np.broadcast_to(spread, value.shape)[some]))
    _check_units(value[some], background[some], units)
    warn_if_shared_error(value[some], background[some], typical, units)
    size = np.abs(departure)
    if len(known) < 3:
        # With no others to compare with, a poor background cannot be told from a bad report.
        return (size > 2.5 * _GROSS * spread) & (size > 0.1 * np.abs(background)) & (background != 0)
    apart = np.abs(departure - np.median(departure[some]))
    # The reports' own scatter stands in where the prior's sigma is too small.
    scatter = np.quantile(apart[some], 0.9) / 1.645 if len(some) >= 50 else np.median(apart[some]) / 0.6745
    if background[some].any() and (gap := _gap(apart[some])) is not None:
        scatter = gap / _GROSS
        group = np.minimum(size, apart) > gap
        if np.isinf(typical) and group.any():
            # A fitted sigma would grow to cover these, so that nothing later would find them.
            warn(
                f"{group.sum():,} of {len(known):,} reports stand far apart from the others, near "
                f"{np.median(value[group]):.5g} where the background is near "
                f"{np.median(background[group]):.5g}. They may be in other units, or stand for missing "
                "values. Correct or remove them.",
                ObservationWarning,
            )
            return group
    return np.minimum(size, apart) > _GROSS * np.maximum(spread, scatter)


def _gap(apart: np.ndarray) -> float | None:
    """A distance in the empty stretch between most reports and a compact group of others, if there is one."""
    ordered = np.sort(apart)
    first = np.arange(max(len(ordered) // 2 + 1, 8), len(ordered) - max(2, len(ordered) // 20))
    if not len(first):
        return None
    # Rain has a long tail, but no such group, and in dry weather most of its departures are equal.
    is_gap = (ordered[first] > 4 * ordered[first - 1]) & (ordered[first // 2] > 0)
    is_gap &= ordered[(first + len(ordered)) // 2] < 1.5 * ordered[first]
    return float(ordered[first[is_gap][0]]) / 2 if is_gap.any() else None


def _check_units(value: np.ndarray, background: np.ndarray, units: object) -> None:
    ours, theirs = float(np.median(background)), float(np.median(value))
    # Without declared units the evidence must be stronger: several reports, nearly all of which agree.
    guess = not is_known(units) and len(value) >= 3

    def mostly(agree: np.ndarray) -> bool:
        return bool(agree.mean() > (0.9 if guess else 0.5))

    def like_kelvin(values: np.ndarray) -> np.ndarray:
        return (values > 170) & (values < 345)

    offset = np.abs(np.abs(value - background) - 273.15) < (20 if guess else 45)
    hot, cold = (
        like_kelvin(background) & (value > background),
        like_kelvin(background + 273.15) & (value < -170),
    )
    if (same(units, "K") and mostly(offset & hot)) or (same(units, "degC") and mostly(offset & cold)):
        actual, label = ("kelvin", "degrees Celsius") if theirs > ours else ("degrees Celsius", "kelvin")
        raise InputError(
            f"The reports are near {theirs:.5g} where the background is near {ours:.5g}: they seem to be in "
            f"{actual} but labelled as {label}, and so were converted once too often. Correct their units, "
            "or the field's."
        )
    cause = None
    if (guess or same(units, "K")) and mostly(like_kelvin(background) & offset & (value < background)):
        cause = "in degrees Celsius, and the field in kelvin", "degC"
    elif same(units, "K") and mostly(like_kelvin(background) & (value > -60) & (value < 125)):
        cause = "in degrees Fahrenheit or Celsius, and the field in kelvin", "degF"
    elif same(units, "degC") and mostly(like_kelvin(value) & offset & (value > background)):
        cause = "in kelvin, and the field in degrees Celsius", "K"
    elif same(units, "degC") and len(value) >= 3 and mostly(_like_fahrenheit(value, background)):
        cause = "in degrees Fahrenheit, and the field in degrees Celsius", "degF"
    elif (guess or same(units, "Pa")) and mostly(_hundredfold(background, value)):
        cause = "in hPa, and the field in Pa", "hPa"
    elif (guess or same(units, "hPa")) and mostly(_hundredfold(value, background)):
        cause = "in Pa, and the field in hPa", "Pa"
    if cause is not None:
        raise InputError(
            f"The reports are near {theirs:.5g} where the background is near {ours:.5g}: they seem to be "
            f"{cause[0]}. Convert them, or declare the units of both, as in "
            f"obs.attrs['units'] = {cause[1]!r} or read_observations(path, units={cause[1]!r})."
        )


def _like_fahrenheit(value: np.ndarray, celsius: np.ndarray) -> np.ndarray:
    return (celsius != 0) & (value - celsius > 20) & (np.abs((value - 32) / 1.8 - celsius) < 4)


def _hundredfold(pascals: np.ndarray, hectopascals: np.ndarray) -> np.ndarray:
    return (pascals > 1e4) & (pascals < 1.2e5) & (np.abs(100 * hectopascals - pascals) < 0.3 * pascals)


def warn_if_vector_near_pole(field: xr.DataArray, reports: Reports) -> None:
    """East and north turn right round a pole, so a component is not a smooth scalar there."""
    described = f"{field.attrs.get('standard_name')} {field.attrs.get('long_name')}".lower()
    if "vorticity" in described or not (
        _COMPONENT.fullmatch(str(field.name).lower()) or _DIRECTED.search(described)
    ):
        return
    near = np.count_nonzero((np.abs(reports.y) >= _POLAR) & (reports.status == 0))
    if near and find_grid(field).on_sphere:
        warn(
            f"{field.name!r} is a component of a vector, such as the wind, and {near:,} reports lie within "
            f"{90 - _POLAR:g} degrees of a pole. Components are not scalars there, since east and north turn "
            "from cell to cell, so do not trust the analysis near the pole. Analyse the speed, or components "
            "along the axes of a polar projection.",
            ObservationWarning,
        )
