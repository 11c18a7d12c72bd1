"""Choose a colour scale. The options are named as in xarray."""

import copy
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.colors import BoundaryNorm, Colormap, Normalize
from matplotlib.ticker import MaxNLocator

from xdamp.errors import InputError, warn

OPTIONS = ("cmap", "vmin", "vmax", "center", "robust", "levels", "norm", "extend")


def colour_scale(
    values: np.ndarray,
    signed: bool,
    *,
    cmap: Any = None,
    vmin: float | None = None,
    vmax: float | None = None,
    center: float | bool | None = None,
    robust: bool = False,
    levels: Any = None,
    norm: Normalize | None = None,
    extend: Any = None,
) -> tuple[Colormap, Normalize, str]:
    """The colours, their scale, and which ends of the bar get an arrow. A `signed` field is a difference."""
    finite = values[np.isfinite(values)]
    if finite.size == 0:
        warn("The field has no finite value, so the map is blank.")
        finite = np.zeros(1)
    least, most = float(finite.min()), float(finite.max())
    low, high = np.percentile(finite, [2, 98]) if robust else (least, most)
    if center is None:
        # Sea temperatures in Celsius dip below zero too, but only just.
        both_signs = min(-low, high) > 0.1 * max(-low, high)
        lopsided = (vmin is not None and vmin >= 0) or (vmax is not None and vmax <= 0)
        lopsided |= vmin is not None and vmax is not None and vmin != -vmax
        center = 0 if (signed or both_signs) and not lopsided else False
    if center is not False:
        given = [abs(limit - center) for limit in (vmin, vmax) if limit is not None]
        reach = max(given or [abs(low - center), abs(high - center)]) or 1
        low, high = center - reach, center + reach
    low, high = low if vmin is None else vmin, high if vmax is None else vmax
    if low > high:
        raise InputError(f"The colours would run from {low:g} down to {high:g}. Give vmin below vmax.")
    if low == high:
        pad = 0.01 * abs(low) or 1
        low, high = low - pad, high + pad
    try:
        colours = plt.get_cmap(("viridis" if center is False else "RdBu_r") if cmap is None else cmap)
    except (ValueError, TypeError):
        raise InputError(f"cmap={cmap!r} is not one of matplotlib's colour maps, such as 'magma'.") from None

    if norm is not None:
        if not isinstance(norm, Normalize) or any(option is not None for option in (vmin, vmax, levels)):
            raise InputError("norm must be a matplotlib Normalize, given without vmin, vmax or levels.")
        if not norm.scaled():
            norm = copy.copy(norm)
            norm.autoscale_None(finite)
        low, high = np.array([norm.vmin, norm.vmax], float)
    elif levels is not None:
        levels = MaxNLocator(levels).tick_values(low, high) if np.ndim(levels) == 0 else np.asarray(levels)
        if len(levels) < 2 or not (np.diff(levels) > 0).all():
            raise InputError(f"levels={levels} must be a count, or two or more increasing values.")
        low, high = levels[0], levels[-1]
    extend = extend or ("neither", "min", "max", "both")[int(least < low) + 2 * int(most > high)]
    if norm is None:
        norm = Normalize(low, high) if levels is None else BoundaryNorm(levels, colours.N, extend=extend)
    if colours.get_bad()[3] == 0:  # White would pass for zero on a diverging scale.
        colours = colours.with_extremes(bad="0.8")
    return colours, norm, extend
