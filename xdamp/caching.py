"""What is kept in memory between calls: bounded in bytes, and with no lock that all threads wait on."""

import functools
import threading
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

Value = TypeVar("Value")

#: An entry counts for at least this much, which stands for its small objects and limits the count of entries.
_LEAST_BYTES = 1e6

_in_progress: dict[Hashable, threading.RLock] = {}


@contextmanager
def _alone(work: Hashable) -> Iterator[None]:
    """Wait for any thread that is doing this same work."""
    with _in_progress.setdefault(work, threading.RLock()):
        try:
            yield
        finally:
            _in_progress.pop(work, None)


if TYPE_CHECKING:
    cached_property = functools.cached_property
else:

    class cached_property(functools.cached_property):
        """Python 3.11's own has one lock for all instances, so slices on threads would take turns."""

        def __get__(self, instance: Any, owner: Any = None) -> Any:
            if instance is None:
                return self
            known, name = vars(instance), self.attrname
            with _alone((id(instance), name)):
                return known[name] if name in known else known.setdefault(name, self.func(instance))


def bytes_in(root: Any) -> int:
    """Of the arrays that can be reached through containers and attributes, each counted once."""
    total, seen, waiting = 0, set(), [root]
    while waiting:
        if id(item := waiting.pop()) in seen or callable(item):
            continue
        seen.add(id(item))
        if isinstance(item, np.ndarray) and isinstance(item.base, np.ndarray):
            waiting.append(item.base)  # A view keeps the whole array alive.
        elif hasattr(type(item), "nbytes"):
            total += item.nbytes
        elif isinstance(item, tuple | list):
            waiting += item
        else:
            waiting += list((item if isinstance(item, dict) else getattr(item, "__dict__", {})).values())
    return total


class Recent:
    """The values that were used last, up to a total size with their keys. The very last is always kept."""

    def __init__(self, most_bytes: float) -> None:
        self._most, self._lock = most_bytes, threading.Lock()
        self._kept: dict[Hashable, Any] = {}

    def get(self, key: Hashable, make: Callable[[], Value]) -> Value:
        with _alone((id(self), key)):
            with self._lock:
                if key in self._kept:
                    return self._kept.setdefault(key, self._kept.pop(key))
            made = make()
            with self._lock:
                made, room = self._kept.setdefault(key, made), self._most
                # All are measured again, since a value grows as its cached properties are filled.
                for old, value in reversed(list(self._kept.items())):
                    room -= max(bytes_in((old, value)), _LEAST_BYTES)
                    if room < 0 and value is not made:
                        del self._kept[old]
            return made


def recent(most_bytes: float) -> Callable[[Callable[..., Value]], Callable[..., Value]]:
    """Like ``functools.lru_cache``, with a limit in bytes."""

    def decorate(function: Callable[..., Value]) -> Callable[..., Value]:
        kept = Recent(most_bytes)

        @functools.wraps(function)
        def remembered(*args: Hashable, **named: Hashable) -> Value:
            return kept.get((*args, *named.items()), lambda: function(*args, **named))

        return remembered

    return decorate
