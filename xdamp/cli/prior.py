"""The prior and the error that the options state, completed by a fit."""

import warnings
from dataclasses import replace
from typing import Any

import xarray as xr

from xdamp.errors import InputError
from xdamp.grids import find_grid
from xdamp.observations import collect
from xdamp.priors.matern import Matern

_SIZES = ("lengthscale", "sigma")


def stated(given: dict[str, Any]) -> Matern:
    """Checked before any file is read. A size that is left out has a stand-in, until `complete`."""
    sizes: dict[str, Any] = {name: 1.0 if given[name] is None else given[name] for name in _SIZES}
    return Matern(**sizes, **{name: given[name] for name in ("nu", "timescale", "barrier", "positive")})


def complete(
    field: xr.DataArray, obs: Any, start: Matern, error: Any, given: dict[str, Any], settings: dict[str, Any]
) -> tuple[Matern, Any, dict[str, str]]:
    """The prior, ``obs_error``, and what was fitted as it would be typed."""
    missing, grid = [name for name in _SIZES if given[name] is None], find_grid(field)
    if not missing and error is not None:
        return start, error, {}
    try:
        collect(obs, field, grid, obs_error=error)
    except InputError as fault:
        # A column of errors with a fault in it is for the user to mend, not for a fit to replace.
        if "no 'error' column" not in str(fault):
            raise
        collect(obs, field, grid, need_error=False)
        missing.append("obs_error")
    if not missing:
        return start, error, {}

    # With nothing stated this is the fit that Python makes, which may add a constant bias.
    blank = missing[:2] == list(_SIZES) and start == Matern(1.0, 1.0)
    if "lengthscale" in missing:
        start = replace(start, lengthscale=grid.spacing)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*no report is usable")  # The analysis says so.
        found = field.damp.fit(obs, None if blank else start, obs_error=error, estimate=missing, **settings)
    error = found.obs_error if "obs_error" in missing else error
    if not found.count:  # No report is usable, so these numbers are placeholders that change nothing.
        return found.prior, error, {}
    typed = {
        "lengthscale": f"{found.prior.lengthscale}{'km' if grid.on_sphere else ''}",
        "sigma": str(found.prior.sigma),
        "obs_error": str(error),
    }
    return found.prior, error, {name: typed[name] for name in missing}
