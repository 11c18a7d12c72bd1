"""Each report's impact on a score."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xdamp import metrics, observations
from xdamp.analysis.gradients import AnalysisFunction, one_slice
from xdamp.engines.equations import Array
from xdamp.errors import ConvergenceError, InputError
from xdamp.grids import find_grid
from xdamp.priors.matern import Matern


def impact(
    field: xr.DataArray,
    obs: Any,
    prior: Matern,
    score: Any,
    *,
    obs_error: Any = None,
    interpolation: str = "linear",
) -> pd.Series:
    """Each report's share of score(analysis) - score(background), by the trapezoidal rule."""
    import jax
    import jax.numpy as jnp

    from xdamp.engines.compiling import quick_options

    field = one_slice(field, prior)
    reports = observations.collect(obs, field, find_grid(field), obs_error=obs_error)
    function = AnalysisFunction(field, reports, prior, interpolation, 1e-6)
    status = np.where(reports.status == 0, function.status, reports.status)
    observations.warn_dropped(status)
    if not callable(score):
        score = _mean_square_error(field, function.background, score)

    def shares(background: Array, values: Array, errors: Array) -> tuple[Array, Array]:
        analysis, pull_back = jax.vjp(lambda given: function(background, given, errors), values)
        slope = (jax.grad(score)(background) + jax.grad(score)(analysis)) / 2
        (sensitivity,) = pull_back(jnp.where(jnp.isnan(background), 0.0, slope))
        return sensitivity * function.innovation(background, values), jnp.isfinite(analysis).any()

    with jax.enable_x64(True):
        try:
            found = jax.jit(shares, compiler_options=quick_options())(
                function.background, reports.value, reports.error
            )
        except TypeError as error:
            raise InputError(
                "score must be a truth field, or a jax.numpy function from the field's array to one number. "
                f"It said: {str(error).splitlines()[0]}"
            ) from error
        each, converged = map(np.asarray, found)
    if not converged:
        raise ConvergenceError('The analysis did not converge. Use interpolation="nearest" or larger errors.')
    if not np.isfinite(each[status == 0]).all():
        raise InputError(
            "The score's gradient is not finite. If the field has NaN cells, leave them out of it."
        )
    return pd.Series(np.where(status == 0, each, 0.0), reports.table.index, name="impact")


def _mean_square_error(field: xr.DataArray, background: np.ndarray, truth: Any) -> Callable[[Array], Array]:
    import jax.numpy as jnp

    miss = metrics.difference(field.copy(data=background), truth).squeeze()
    if set(miss.dims) != set(field.dims):
        raise InputError(f"The truth must be one slice, but gives dimensions {miss.dims}.")
    known = miss.notnull().transpose(*field.dims).values
    target = np.where(known, background - miss.transpose(*field.dims).values, 0.0)
    area = np.where(known, metrics.cell_area(field).transpose(*field.dims).values, 0.0)
    return lambda values: (area * (jnp.where(known, values, 0.0) - target) ** 2).sum() / area.sum()
