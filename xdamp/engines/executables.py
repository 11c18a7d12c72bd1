"""Compiled kernels as bytes, and the key that says when such bytes may be used again."""

import hashlib
import os
import pickle
import platform
import re
import sys
from contextlib import suppress
from dataclasses import fields, is_dataclass
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jaxlib
import numpy as np
from jax.experimental.serialize_executable import deserialize_and_load, serialize
from jax.tree_util import PyTreeDef


def _source_digest() -> str:
    """Of the whole package, since a kernel may call any of it. It is empty if the source is not there."""
    package, digest = Path(__file__).parents[1], hashlib.sha256()
    try:
        digest.update(Path(__file__).with_suffix(".py").read_bytes())
        for path in sorted(package.rglob("*.py")):
            digest.update(path.relative_to(package).as_posix().encode() + path.read_bytes())
    except OSError:
        return ""
    return digest.hexdigest()


# Read on import, while the files still match the code that is running.
_SOURCE = _source_digest()


@cache
def _processor() -> str:
    """Machines that share a home folder may differ in the instructions that they know."""
    about = [platform.system(), platform.machine()]
    with suppress(OSError):
        first = Path("/proc/cpuinfo").read_text().split("\n\n")[0]
        about += re.findall(r"^(?:model name|flags|Features|CPU part|cpu|isa)\s*:.*$", first, re.MULTILINE)
    if len(about) == 2:
        about += [platform.processor(), platform.node()]
    # XLA divides each loop among the cores that it may use.
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return repr((about, cores))


def _spelled(value: Any) -> str:
    """Text that only an equal value has, in any process. It raises ``TypeError`` if there is none."""
    if value is None or isinstance(value, (bool, int, float, str, bytes, np.generic, np.dtype)):
        return repr(value)
    if isinstance(value, type):
        return f"{value.__module__}.{value.__qualname__}"
    if isinstance(value, jax.Device):
        parts = [value.id, value.device_kind, value.platform, value.client.platform_version]
    elif isinstance(value, PyTreeDef):
        parts = [value.node_data(), *value.children()]
    elif isinstance(value, (tuple, list)):
        parts = list(value)
    elif is_dataclass(value):
        parts = [getattr(value, field.name) for field in fields(value)]
    else:
        raise TypeError(f"{type(value)} has no lasting name")
    return f"{type(value).__qualname__}({','.join(map(_spelled, parts))})"


def lasting_key(function: Any, signature: Any) -> str | None:
    """All that the compiled code depends on, or None if some of it cannot be told from the source."""
    code = getattr(function, "__code__", None)
    if not _SOURCE or code is None or code.co_freevars or not function.__module__.startswith("xdamp."):
        return None
    if "<locals>" in function.__qualname__:
        return None
    versions = (sys.version, jax.__version__, jaxlib.__version__, np.__version__)
    name = (
        function.__module__,
        function.__qualname__,
        code.co_firstlineno,
        getattr(function, "__self__", None),
    )
    try:
        return _spelled((_SOURCE, versions, _processor(), os.environ.get("XLA_FLAGS"), name, signature))
    except TypeError:
        return None


@cache
def _connect_lapack() -> None:
    """JAX does so only on lowering a call to LAPACK. Without it, loaded code that makes one crashes."""
    jax.jit(jax.lax.linalg.cholesky).lower(np.ones((1, 1), np.float32))


class Stored(NamedTuple):
    """A compiled kernel that has not been loaded yet."""

    code: bytes
    inputs: PyTreeDef
    outputs: PyTreeDef
    output_types: list[tuple[tuple[int, ...], np.dtype, bool]]

    @property
    def out_info(self) -> Any:
        """The shapes and types of its results."""
        return self.outputs.unflatten(
            jax.ShapeDtypeStruct(shape, dtype, weak_type=weak) for shape, dtype, weak in self.output_types
        )

    def load(self, device: Any) -> Any:
        if b"lapack_" in self.code:
            _connect_lapack()
        return deserialize_and_load(self.code, self.inputs, self.outputs, device.client, [device])


def to_bytes(compiled: Any, out_info: Any) -> bytes | None:
    """None if JAX cannot store this code, as when it calls back into Python."""
    types = [(part.shape, part.dtype, part.weak_type) for part in jax.tree.leaves(out_info)]
    try:
        code, inputs, outputs = serialize(compiled)
        return pickle.dumps(Stored(code, inputs, outputs, types))
    except (ValueError, TypeError, AttributeError, RuntimeError, pickle.PicklingError):
        return None


def from_bytes(content: bytes) -> Stored:
    """``content`` is unpickled, so it must come from a ``CacheFolder``."""
    return pickle.loads(content)
