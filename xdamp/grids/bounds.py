"""Cell bounds, in space or time, that stay with a field after it leaves its Dataset."""

import numpy as np
import xarray as xr

from xdamp.grids.names import Variables, text

#: A DataArray cannot hold cell bounds as coordinates, so they ride in this key of a coordinate's encoding,
#: as the coordinate's values and the (..., corners) bounds of each.
BOUNDS = "xdamp_bounds"


def bounds_of(variable: xr.Variable, variables: Variables | None = None) -> np.ndarray | None:
    """A coordinate's (..., corners) bounds, from a Dataset's `variables` or as ``attach_grid`` left them."""
    bounds = (variables or {}).get(text(variable, "bounds"))
    if bounds is not None and bounds.ndim == variable.ndim + 1 and set(variable.dims) < set(bounds.dims):
        return np.asarray(bounds.transpose(*variable.dims, ...).values)
    if BOUNDS not in variable.encoding:
        return None
    (centres, corners), values = variable.encoding[BOUNDS], np.asarray(variable.values)
    if values.dtype.kind != centres.dtype.kind:
        return None
    if np.array_equal(centres, values, equal_nan=values.dtype.kind in "fM"):
        return corners
    if values.dtype.kind == "f" and centres.ndim > 1:
        return None
    # The field has been sliced or sorted since, so the bounds are matched by value where that is unambiguous.
    order = np.argsort(centres, axis=None)
    centres, corners = centres.ravel()[order], corners.reshape(centres.size, -1)[order]
    try:
        first, last = np.searchsorted(centres, values), np.searchsorted(centres, values, "right") - 1
    except TypeError:  # dates in another calendar
        return None
    return corners[first] if (first <= last).all() and (corners[first] == corners[last]).all() else None


def keep_bounds(field: xr.DataArray, name: object, bounds: np.ndarray) -> None:
    """Let a coordinate of the field carry its bounds."""
    coord = field.coords[name]
    coord.encoding = {**coord.encoding, BOUNDS: (np.asarray(coord.values), bounds)}
