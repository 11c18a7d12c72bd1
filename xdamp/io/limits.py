"""How much input one call takes."""

import os
from contextlib import suppress
from math import inf
from pathlib import Path

from xdamp.errors import InputError

#: Reports in one call. Row numbers then fit in 32 bits.
MAX_REPORTS = 500_000_000


def check_count(count: int) -> None:
    if count > MAX_REPORTS:
        raise InputError(
            f"There are {count:,} reports, over the limit of {MAX_REPORTS:,} in one call. "
            "Select a region or a period, or average them first."
        )


def memory_limit() -> float:
    """The bytes that this process may use: the least of the machine's, its container's and its own."""
    limits = [inf]
    with suppress(AttributeError, OSError, ValueError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with suppress(OSError, ValueError):
            limits.append(int(Path("/sys/fs/cgroup", name).read_text()))
    with suppress(ImportError):  # Windows has no such limit
        import resource

        if (own := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
            limits.append(own)
    return min(limits)


def check_memory(needed: float) -> None:
    """Refuse reports that would take this many bytes to read, before any of them are allocated."""
    if needed > 1e8 and needed > (there := memory_limit()):
        raise InputError(
            f"Reading the reports needs {needed / 1e9:,.1f} GB of memory or more, over the limit of "
            f"{there / 1e9:,.1f} GB here. Split them by period or region, or open them with xarray and "
            "select a part."
        )
