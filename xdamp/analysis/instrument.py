"""From the state at the reports to what the instruments see."""

import numpy as np

from xdamp.analysis.case import Case
from xdamp.errors import InputError


def measure(case: Case, state: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """What each report would be, and its derivative by the state there."""
    value, slope = state, np.ones_like(state)
    if case.options.prior.positive:
        with np.errstate(over="ignore"):
            value = slope = np.exp(state)
    if case.options.operator is None or np.isnan(value).all():
        return value, slope
    seen, inner = _operate(case, value)
    return seen, slope * inner


def _operate(case: Case, value: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    import jax

    operator, rows, known = case.options.operator, case.reports.rows, ~np.isnan(value)
    assert operator is not None
    # It gets every input report in order, so that it can hold an array of its own for them.
    whole = np.full(case.options.count, np.median(value[known]))
    whole[rows[known]] = value[known]
    signs = np.where(np.random.default_rng(0).random(len(whole)) < 0.5, -1.0, 2.0)
    with jax.enable_x64(True):
        try:
            seen, derivative = jax.linearize(operator, jax.numpy.asarray(whole))
            seen, slope, probe = (
                np.asarray(a, float) for a in (seen, derivative(signs**0), derivative(signs))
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
    return np.where(known, seen[rows], np.nan), slope[rows]
