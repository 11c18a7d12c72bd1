"""Kernels that are called one by one from Python, compiled quickly and kept between processes.

Under ``top_level()`` a kernel is looked up by its arguments' shapes: first in memory, then in the user's
cache folder, and only then traced and compiled. Anywhere else it is an ordinary ``jax.jit`` function.
"""

import inspect
import os
import threading
import uuid
from collections import OrderedDict
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cache, partial, update_wrapper, wraps
from typing import Any, NamedTuple

import jax
import numpy as np

from xdamp.engines import executables
from xdamp.engines.arrays import pytrees
from xdamp.engines.cache_folder import CacheFolder

_QUICK = {
    "xla_backend_optimization_level": 1,
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_prefer_vector_width": 512,
    "xla_llvm_disable_expensive_passes": True,
}
#: The JAX settings that change what a function is traced to.
_SETTINGS = (
    "jax_enable_x64",
    "jax_default_matmul_precision",
    "jax_default_prng_impl",
    "jax_threefry_partitionable",
)
#: Each kernel keeps in memory its code for this many sets of shapes.
_KEPT = 128

_config: Any = jax.config  # Its settings are not declared, and each may be set for one thread alone.
_top_level = ContextVar("top_level", default=False)
is_top_level = _top_level.get
_planning: ContextVar[Callable[["Compiled", "_Call"], Any] | None] = ContextVar("planning", default=None)
_precompiled: set[Any] = set()
_precompiling = threading.Lock()
_started_in: int | None = None  #: The process in which JAX's threads were started.
_folder_named = cache(CacheFolder.named)

pytrees.register_with(jax.tree_util.register_dataclass)


def refuse_if_forked() -> None:
    """Call before any use of JAX. Its threads do not survive a fork, so a child would wait for ever."""
    global _started_in
    _started_in = _started_in or os.getpid()
    if _started_in != os.getpid():
        raise RuntimeError(
            "This process was forked from one that had already run an analysis, and JAX does not survive a "
            'fork. Start the workers with multiprocessing.get_context("spawn") or "forkserver", or start '
            "them before the first analysis."
        )


def default_device() -> Any:
    """Where JAX puts arrays that have not been given a device."""
    chosen = _config.jax_default_device
    return jax.local_devices(backend=chosen)[0] if chosen is None or isinstance(chosen, str) else chosen


def quick_options() -> dict[str, Any] | None:
    """None where this XLA no longer knows them, or the device is not a CPU."""
    refuse_if_forked()
    return _QUICK if default_device().platform == "cpu" and _knows_quick_options() else None


@cache
def _knows_quick_options() -> bool:
    try:
        jax.jit(lambda a: a, compiler_options=_QUICK).lower(np.zeros((), np.float32)).compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


@contextmanager
def top_level(direct: bool = True) -> Iterator[None]:
    """Say that kernels are called directly. JAX refuses compiler options inside another jit."""
    refuse_if_forked()
    token = _top_level.set(direct)
    try:
        yield
    finally:
        _top_level.reset(token)


def _kinds(leaves: list[Any]) -> list[Any] | None:
    """Their shapes and types, or None if one is being traced or has been placed on a device by the caller.

    This runs for every call, of which a solve makes several hundred.
    """
    kinds: list[Any] = []
    for leaf in leaves:
        if type(leaf) is _plain_array():
            if leaf.committed:
                return None
            found = leaf.aval
        elif isinstance(leaf, jax.core.Tracer) or getattr(leaf, "committed", False):
            return None
        else:
            found = jax.typeof(leaf)
        kinds += found.shape, found.dtype, found.weak_type
    return kinds


_plain_array = cache(lambda: type(jax.device_put(0)))


class _Call(NamedTuple):
    """A kernel's arguments, and what of them decides its code."""

    args: tuple[Any, ...]
    named: dict[str, Any]
    signature: tuple[Any, ...]
    device: Any


class _Job(NamedTuple):
    """The slow part of making a kernel ready, which any thread may do, and its results' shapes."""

    finish: Callable[[], Any]
    out_info: Any


class Compiled:
    def __init__(self, function: Callable, static: tuple[str, ...], donate: tuple[str, ...]) -> None:
        update_wrapper(self, function)
        self._function, self._static, self._donate = function, static, donate
        parameters = inspect.signature(function).parameters
        self._static_places = {place for place, name in enumerate(parameters) if name in static}
        self._inner = self._jit(None)
        self._ready: OrderedDict[Any, tuple[Any, Any]] = OrderedDict()
        self._outer: Any = None

    def _jit(self, options: dict[str, Any] | None, suffix: str = "") -> Any:
        @wraps(self._function)
        def traced(*args: Any, **named: Any) -> Any:
            with top_level(False):
                return self._function(*args, **named)

        traced.__name__ += suffix
        return jax.jit(
            traced,
            static_argnames=self._static,
            donate_argnames=self._donate,
            keep_unused=bool(self._donate),
            compiler_options=options,
        )

    def __call__(self, *args: Any, **named: Any) -> Any:
        if not is_top_level() or _config.jax_disable_jit:
            return self._inner(*args, **named)
        arrays = [arg for place, arg in enumerate(args) if place not in self._static_places]
        named_arrays = {name: arg for name, arg in named.items() if name not in self._static}
        leaves, tree = jax.tree.flatten((arrays, named_arrays))
        if (kinds := _kinds(leaves)) is None:
            # Transformations, and arrays that the caller has placed on devices, are left to JAX.
            self._outer = self._outer or self._jit(quick_options())
            return self._outer(*args, **named)
        constants: list[Any] = [
            (place, arg) for place, arg in enumerate(args) if place in self._static_places
        ]
        constants += [item for item in named.items() if item[0] in self._static]
        device, settings = default_device(), [getattr(_config, name) for name in _SETTINGS]
        signature = (device, tree, *constants, *settings, *kinds)
        call = _Call(args, named, signature, device)
        plan, ready = _planning.get(), self._ready.get(signature)
        if plan is not None:
            return plan(self, call) if ready is None else ready[1]
        compiled = self.finish(call, self.begin(call)) if ready is None else ready[0]
        return compiled(*arrays, **named_arrays)

    def begin(self, call: _Call, read: bool = True) -> _Job:
        """Find the code in the cache folder, or else trace and lower the function."""
        folder = _folder_named(os.environ.get("XDAMP_CACHE"))
        key = folder and executables.lasting_key(self._function, (self._donate, call.signature))
        if read and folder and key and (content := folder.read(key)):
            stored = executables.from_bytes(content)
            return _Job(partial(stored.load, call.device), stored.out_info)
        keep = folder and key and folder.writable
        # Code that JAX takes from its own cache is stored without its functions. A new name avoids that.
        suffix = f"_{uuid.uuid4().hex}" if keep and _config.jax_compilation_cache_dir else ""
        traced = self._jit(quick_options(), suffix).trace(*call.args, **call.named)
        lowered, out_info = traced.lower(), traced.out_info

        def compile_and_store() -> Any:
            compiled = lowered.compile()
            if folder and key and keep and (content := executables.to_bytes(compiled, out_info)):
                folder.write(key, content)
            return compiled

        return _Job(compile_and_store, out_info)

    def finish(self, call: _Call, job: _Job) -> Any:
        try:
            compiled = job.finish()
        except jax.errors.JaxRuntimeError:  # XLA may refuse stored code, as after a change of driver.
            compiled = self.begin(call, read=False).finish()
        self._ready[call.signature] = compiled, job.out_info
        if len(self._ready) > _KEPT:
            self._ready.popitem(last=False)
        return compiled


def precompile(work: Callable[..., Any], *args: Any) -> None:
    """Find the kernels that ``work`` calls by running it on shapes alone, and make them ready."""
    leaves, tree = jax.tree.flatten(args)
    key, double = (
        (work, tree, *(leaf if isinstance(leaf, bool) else np.shape(leaf) for leaf in leaves)),
        _config.jax_enable_x64,
    )

    def finish(function: Compiled, call: _Call, job: _Job) -> None:
        # A failure is met again, and raised, when the kernel is really called.
        with jax.enable_x64(double), jax.default_device(call.device), suppress(Exception):
            function.finish(call, job)

    with _precompiling:
        if key in _precompiled or not is_top_level() or _config.jax_disable_jit:
            return
        jobs: dict[Any, _Job] = {}
        with ThreadPoolExecutor(min(os.cpu_count() or 1, 8)) as pool:

            def plan(function: Compiled, call: _Call) -> Any:
                if (function, call.signature) not in jobs:
                    job = jobs[function, call.signature] = function.begin(call)
                    pool.submit(finish, function, call, job)
                return jobs[function, call.signature].out_info

            token = _planning.set(plan)
            try:
                work(*args)
            finally:
                _planning.reset(token)
        _precompiled.add(key)
