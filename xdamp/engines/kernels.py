"""Jitted functions that compile quickly when they are called one by one from Python."""

import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache, reduce, wraps
from typing import Any

import jax
import numpy as np

_QUICK = {
    "xla_backend_optimization_level": 1,
    "xla_cpu_use_fusion_emitters": False,
    "xla_llvm_disable_expensive_passes": True,
}
_top_level = ContextVar("top_level", default=False)
_rehearsal: ContextVar[Callable[[Any], None] | None] = ContextVar("rehearsal", default=None)
_rehearsed: set[Any] = set()
_rehearsing = threading.Lock()


@cache
def quick_options() -> dict[str, Any] | None:
    """None where this XLA no longer knows them, or the device is not a CPU."""
    if jax.default_backend() != "cpu":
        return None
    try:
        jax.jit(lambda a: a, compiler_options=_QUICK)(np.zeros((), np.float32))
    except jax.errors.JaxRuntimeError:
        return None
    return _QUICK


@contextmanager
def top_level(direct: bool = True) -> Iterator[None]:
    """Say that kernels are called directly. JAX refuses compiler options inside another jit."""
    token = _top_level.set(direct)
    try:
        yield
    finally:
        _top_level.reset(token)


def kernel(*static: str, donate: tuple[str, ...] = ()) -> Callable[[Callable], Callable]:
    def decorate(function: Callable) -> Callable:
        @cache
        def jitted(direct: bool) -> Any:
            options = quick_options() if direct else None
            return jax.jit(function, static_argnames=static, donate_argnames=donate, compiler_options=options)

        @wraps(function)
        def call(*args: Any, **named: Any) -> Any:
            if (compile_later := _rehearsal.get()) is None:
                return jitted(_top_level.get())(*args, **named)
            traced = jitted(True).trace(*args, **named)
            compile_later(traced)
            return traced.out_info

        return call

    return decorate


def repeat(body: Callable[[Any, Any], Any], carry: Any, values: list[float]) -> Any:
    """A loop over kernels: in Python if they are called directly, and otherwise compiled once."""
    if _top_level.get():
        return reduce(body, values, carry)
    return jax.lax.scan(lambda carried, value: (body(carried, value), None), carry, np.array(values))[0]


def rehearse(work: Callable[..., Any], *args: Any) -> None:
    """Compile on all cores the kernels that ``work`` calls, by running it on shapes alone, once for these."""
    leaves, tree = jax.tree.flatten(args)
    key = (work, tree, *map(np.shape, leaves))

    def finish(lowered: Any) -> None:
        with jax.enable_x64(True):
            lowered.compile()

    with _rehearsing:
        if key in _rehearsed:
            return
        started: dict[Any, Future] = {}
        with ThreadPoolExecutor(min(os.cpu_count() or 1, 8)) as pool:

            def compile_later(traced: Any) -> None:
                if traced.jaxpr not in started:
                    started[traced.jaxpr] = pool.submit(finish, traced.lower())

            token = _rehearsal.set(compile_later)
            try:
                work(*args)
            finally:
                _rehearsal.reset(token)
        _rehearsed.add(key)
