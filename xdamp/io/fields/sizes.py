"""Refuse a file that declares more than it holds, or than memory can, before any of it is allocated."""

from collections.abc import Callable, Hashable, Mapping

import xarray as xr

from xdamp.errors import InputError
from xdamp.grids import names
from xdamp.io.limits import memory_limit

#: Bytes that any file may ask for.
_HARMLESS = 2**27
#: Deflate packs 1,032 bytes into one at most, so a larger ratio means that the values were never written.
_TIGHTEST = 1100


def check_memory(subject: str, size: float, advice: str) -> None:
    """Refuse `size` bytes if they would take more than half of the memory that there is."""
    if size > _HARMLESS and size > (memory := memory_limit()) / 2:
        raise InputError(
            f"{subject} needs {size / 1e9:,.1f} GB of memory, and this machine has {memory / 1e9:.1f} GB. "
            + advice
        )


def check_coordinates(variables: Mapping[Hashable, xr.Variable], stored: Callable[[Hashable], int]) -> None:
    """Coordinates are read on opening. ``stored(name)`` is no less than the bytes that one has on disk."""
    bounds = names.bounds_names(variables)
    for name, variable in variables.items():
        read = variable.dims == (name,) or name in bounds or names.is_position(name, variable)
        size = 8 * variable.size
        if (
            read
            and size > _HARMLESS
            and size > 8 * _TIGHTEST * stored(name) / max(variable.dtype.itemsize, 1)
        ):
            raise InputError(
                f"The coordinate {name!r} is declared with {variable.size:,} values, far more than the file "
                "holds. The file is damaged or was never filled: fetch or write it again."
            )
