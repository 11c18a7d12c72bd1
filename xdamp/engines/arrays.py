"""``xp`` and ``lax``, which stand for JAX's functions or, under ``uncompiled()``, for NumPy's.

Message passing is written once with them. A small problem then runs in NumPy, and is solved before JAX
would have been loaded. So nothing here imports JAX until it is used.
"""

import importlib
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

import numpy as np

from xdamp.engines.threads import one_blas_thread

Kind = TypeVar("Kind", bound=type)

#: Marks a field of a pytree that decides the compiled code, and is not traced.
STATIC = {"static": True}

_uncompiled = ContextVar("uncompiled", default=False)
is_uncompiled = _uncompiled.get


@contextmanager
def uncompiled() -> Iterator[None]:
    token = _uncompiled.set(True)
    try:
        # As in JAX, a branch that is not taken may divide by zero.
        with np.errstate(all="ignore"), one_blas_thread():
            yield
    finally:
        _uncompiled.reset(token)


class _EagerLax:
    """What message passing needs of ``jax.lax`` on one device. Every index is in range."""

    @staticmethod
    def optimization_barrier(values: Any) -> Any:
        return values

    @staticmethod
    def slice(a: np.ndarray, starts: tuple[int, ...], stops: tuple[int, ...]) -> np.ndarray:
        return a[tuple(map(slice, starts, stops))]

    @staticmethod
    def slice_in_dim(a: np.ndarray, start: int, stop: int, stride: int = 1, axis: int = 0) -> np.ndarray:
        return a[(*[slice(None)] * axis, slice(start, stop, stride))]

    @staticmethod
    def dynamic_slice_in_dim(a: np.ndarray, start: int, size: int, **_: Any) -> np.ndarray:
        return a[start : start + size]

    @staticmethod
    def dynamic_update_slice(
        a: np.ndarray, part: np.ndarray, starts: tuple[int, ...], **_: Any
    ) -> np.ndarray:
        """In place, so the caller must own ``a``."""
        a[tuple(map(slice, starts, np.add(starts, part.shape)))] = part
        return a

    @staticmethod
    def scan(step: Callable, carry: Any, inputs: Any, reverse: bool = False) -> tuple[Any, Any]:
        """``inputs`` and each step's output are an array, or a flat tuple of them."""
        outputs, order = [], slice(None, None, -1 if reverse else 1)
        for each in list(zip(*inputs, strict=True) if isinstance(inputs, tuple) else inputs)[order]:
            carry, output = step(carry, each)
            outputs.append(output)
        if isinstance(output, tuple):
            return carry, tuple(np.array(part[order]) for part in zip(*outputs, strict=True))
        return carry, np.array(outputs[order])

    @staticmethod
    def map(function: Callable, inputs: np.ndarray) -> np.ndarray:
        return np.array([function(each) for each in inputs])


class _Either:
    def __init__(self, eager: Any, module: str) -> None:
        self._eager, self._module = eager, module

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self._eager if is_uncompiled() else importlib.import_module(self._module), name)


xp: Any = _Either(np, "jax.numpy")
lax: Any = _Either(_EagerLax, "jax.lax")


def by_platform(*args: Any, numpy: Callable, cpu: Callable, default: Callable) -> Any:
    """Call the one of these that suits where the code runs. ``cpu`` and ``default`` are for JAX."""
    return numpy(*args) if is_uncompiled() else lax.platform_dependent(*args, cpu=cpu, default=default)


class _Pytrees:
    """Dataclasses that JAX must be told how to take apart, once it is loaded."""

    def __init__(self) -> None:
        self._waiting: list[type] = []
        self._register: Callable[[type], Any] | None = None
        self._lock = threading.Lock()

    def add(self, kind: Kind) -> Kind:
        with self._lock:
            (self._register or self._waiting.append)(kind)
        return kind

    def register_with(self, register: Callable[[type], Any]) -> None:
        with self._lock:
            self._register = register
            while self._waiting:
                register(self._waiting.pop())


pytrees = _Pytrees()
