"""Kernels: functions that JAX compiles one by one, or that NumPy runs as they stand under ``uncompiled()``.

JAX is loaded when the first is compiled. ``compiling.py`` does that, and keeps the code.
"""

from collections.abc import Callable
from functools import reduce, update_wrapper
from typing import Any

import numpy as np

from xdamp.caching import cached_property
from xdamp.engines.arrays import is_uncompiled, lax, xp


def _compiling() -> Any:
    from xdamp.engines import compiling

    return compiling


def is_compiled_alone() -> bool:
    """Whether each kernel is a compiled program of its own."""
    return not is_uncompiled() and _compiling().is_top_level()


def _is_direct() -> bool:
    """Whether kernels are being called from Python, and not traced into a larger program."""
    return is_uncompiled() or _compiling().is_top_level()


class Kernel:
    def __init__(self, function: Callable, static: tuple[str, ...], donate: tuple[str, ...]) -> None:
        update_wrapper(self, function)
        self._function, self._static, self._donate = function, static, donate

    @cached_property
    def compiled(self) -> Callable:
        return _compiling().Compiled(self._function, self._static, self._donate)

    def __call__(self, *args: Any, **named: Any) -> Any:
        return (self._function if is_uncompiled() else self.compiled)(*args, **named)


def kernel(*static: str, donate: tuple[str, ...] = ()) -> Callable[[Callable], Callable]:
    """Like ``jax.jit``, given the names of the static arguments and of those that the call consumes.

    The code outlives the process if the function is defined at the top of one of xdamp's modules, and its
    static arguments are numbers, strings, or tuples and dataclasses of them.
    """
    return lambda function: Kernel(function, static, donate)


def repeat(body: Callable[[Any, Any], Any], carry: Any, values: list[float]) -> Any:
    """A loop over kernels: in Python if they are called directly, and otherwise compiled once."""
    if _is_direct():
        return reduce(body, values, carry)
    return lax.scan(lambda carried, value: (body(carried, value), None), carry, np.array(values))[0]


def held(arrays: list[Any]) -> list[Any]:
    """A kernel's results of one shape, kept in memory even if it is part of a larger program."""
    return arrays if _is_direct() else list(lax.optimization_barrier(xp.stack(arrays)))


def on_device(arrays: Any) -> Any:
    """Copied once to where the kernels run, and not at each call."""
    return arrays if is_uncompiled() else _compiling().jax.device_put(arrays)


def precompile(work: Callable[..., Any], *args: Any) -> None:
    """Load or compile, on all cores, the kernels that ``work`` calls."""
    if not is_uncompiled():
        _compiling().precompile(work, *args)


def loops_on_device() -> bool:
    """A CPU compiles separate kernels faster, and calls them for nothing. A GPU would wait for each call."""
    return not is_uncompiled() and _compiling().default_device().platform != "cpu"
