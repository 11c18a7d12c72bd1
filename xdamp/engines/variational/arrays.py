"""The few array operations that JAX and NumPy spell differently.

The engine is written once. JAX runs it on whichever device it has, and NumPy runs a problem that would be
solved before JAX had compiled it.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from xdamp.engines.equations import Array


def namespace(*arrays: Array) -> Any:
    """``numpy``, unless any of these belongs to JAX."""
    if all(isinstance(each, np.ndarray | np.generic) for each in arrays):
        return np
    import jax.numpy as jnp

    return jnp


def scatter_add(size: int, index: Array, values: Array) -> Array:
    """A vector of ``size`` zeros, with each of ``values`` added at its ``index``."""
    xp = namespace(index, values)
    if xp is np:
        return np.bincount(index.ravel(), values.ravel(), size).astype(float, copy=False)
    return xp.zeros(size).at[index.ravel()].add(values.ravel())


def rfft(u: Array) -> Array:
    if namespace(u) is np:
        import scipy.fft

        return scipy.fft.rfft(u)
    return namespace(u).fft.rfft(u)


def irfft(spectrum: Array, length: int) -> Array:
    if namespace(spectrum) is np:
        import scipy.fft

        return scipy.fft.irfft(spectrum, length, overwrite_x=True)
    return namespace(spectrum).fft.irfft(spectrum, length)


def recurrence(gain: Array, source: Array, reverse: bool) -> Array:
    """x[k] = source[k] + gain[k] x[k - 1] along the first axis, or with x[k + 1] in ``reverse``.

    NumPy's ``source`` is overwritten.
    """
    if namespace(gain, source) is np:
        rows, gains = (list(part[:: -1 if reverse else 1]) for part in (source, gain))
        for before, row, factor in zip(rows, rows[1:], gains[1:], strict=False):
            row += factor * before
        return source
    from jax import lax

    return lax.platform_dependent(
        gain,
        source,
        cpu=partial(stepwise_recurrence, reverse=reverse),
        default=partial(parallel_recurrence, reverse=reverse),
    )


def stepwise_recurrence(gain: Array, source: Array, reverse: bool) -> Array:
    from jax import lax

    def step(before: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        now = row[1] + row[0] * before
        return now, now

    return lax.scan(step, 0 * source[0], (gain, source), reverse=reverse)[1]


def parallel_recurrence(gain: Array, source: Array, reverse: bool) -> Array:
    """In log n dependent steps, by composing affine maps (Blelloch 1990, "Prefix sums")."""
    from jax import lax

    def compose(first: tuple[Array, Array], then: tuple[Array, Array]) -> tuple[Array, Array]:
        return then[0] * first[0], then[1] + then[0] * first[1]

    return lax.associative_scan(compose, (gain, source), reverse=reverse)[1]


def while_loop(running: Callable[[Any], Array], step: Callable[[Any], Any], state: Any) -> Any:
    """In JAX the whole loop stays on the device."""
    if namespace(state[0]) is not np:
        from jax import lax

        return lax.while_loop(running, step, state)
    while running(state):
        state = step(state)
    return state
