"""From the field's value at each report to what a user's instrument sees."""

from collections.abc import Callable
from typing import Any

import numpy as np

from xdamp.errors import InputError


def operate(
    operator: Callable[[Any], Any], value: np.ndarray, rows: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """What is seen, and its derivative, for these ``rows`` among the ``count`` reports of the input."""
    import jax

    whole = _in_input_order(value, rows, count)
    signs = np.where(np.random.default_rng(0).random(len(whole)) < 0.5, -1.0, 2.0)
    with jax.enable_x64(True):
        try:
            (seen, slope), (_, probe) = (
                [np.asarray(a, float) for a in jax.jvp(operator, [jax.numpy.asarray(whole)], [tangent])]
                for tangent in (signs**0, signs)
            )
        except (TypeError, ValueError) as error:
            raise InputError(
                f"The operator failed on an array of {len(whole):,} values, one for each report. Write it "
                f"with jax.numpy, not numpy or math. It said: {str(error).splitlines()[0]}"
            ) from error
    if seen.shape != whole.shape or not np.allclose(probe, signs * slope, rtol=1e-5, atol=0, equal_nan=True):
        raise InputError(
            f"The operator must give one value for each report from that report's own value alone. It turned "
            f"shape {whole.shape} into {seen.shape}"
            + (", and mixes reports." if seen.shape == whole.shape else ".")
        )
    return np.where(np.isnan(value), np.nan, seen[rows]), slope[rows]


def evaluate(operator: Callable[[Any], Any], value: np.ndarray, rows: np.ndarray, count: int) -> np.ndarray:
    """What is seen alone, which is far quicker, for an operator that `operate` has accepted."""
    import jax

    with jax.enable_x64(True):
        seen = np.asarray(operator(jax.numpy.asarray(_in_input_order(value, rows, count))), float)
    return np.where(np.isnan(value), np.nan, seen[rows])


def _in_input_order(value: np.ndarray, rows: np.ndarray, count: int) -> np.ndarray:
    """An operator gets every input report in order, so that it can hold an array of its own for them."""
    known = ~np.isnan(value)
    whole = np.full(count, np.median(value[known]))
    whole[rows[known]] = value[known]
    return whole
