"""Refuse what cannot fit in memory, before any of it is allocated."""

from xdamp.errors import InputError
from xdamp.io.limits import memory_limit


def require_memory(needed: float, what: str, fix: str) -> None:
    if needed > (there := memory_limit()):
        raise InputError(
            f"{what} needs about {needed / 1e9:,.1f} GB of memory, "
            f"and this machine has {there / 1e9:,.1f} GB. {fix}"
        )
