"""Refuse what cannot fit in memory, before any of it is allocated."""

import os
from contextlib import suppress
from math import inf, prod
from pathlib import Path

from xdamp.engines.settings import Engine
from xdamp.errors import InputError


def machine_memory() -> float:
    """Bytes in the machine, or in the container if it has fewer; infinite if that cannot be told."""
    total = inf
    with suppress(AttributeError, OSError, ValueError):
        total = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with suppress(OSError, ValueError):
            total = min(total, int(Path("/sys/fs/cgroup", name).read_text()))
    return total


def require_memory(needed: float, what: str, fix: str) -> None:
    if needed > (there := machine_memory()):
        raise InputError(
            f"{what} needs about {needed / 1e9:,.1f} GB of memory, "
            f"and this machine has {there / 1e9:,.1f} GB. {fix}"
        )


def check_solve(engine: Engine, shape: tuple[int, ...], degree: int, results: int) -> None:
    """``shape`` is that of one solve, and ``results`` the bytes of output to be held beside it."""
    fix = "Use a coarser grid or a region"
    if engine._name == "exact":
        fix += ", or the default method"
    if len(shape) > 2:
        fix += ", or a shorter timescale"
    if results > machine_memory() / 4:
        fix = "Chunk the field along its other dimensions with .chunk(), and write the result to a file"
    require_memory(
        engine._memory(shape, degree) + results, f"An analysis of {prod(shape):,} cells", fix + "."
    )
