"""Independent pieces of NumPy work, spread over the cores."""

import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

Piece = TypeVar("Piece")
Result = TypeVar("Result")


def cores() -> int:
    """How many threads are worth having."""
    return min(len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1, 8)


@cache
def _blas() -> Any:
    import scipy.linalg  # noqa: F401  It has a BLAS of its own, which must be loaded to be found.
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


_limits: list[Any] = []
_lock = threading.Lock()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """For many small products, which BLAS's own threads slow down many times over on a busy machine.

    The setting is the whole process's, so it is put back when the last user leaves.
    """
    with _lock:
        _limits.append(None if _limits else _blas().limit(limits=1))
    try:
        yield
    finally:
        with _lock:
            if (first := _limits.pop()) is not None:
                first.restore_original_limits()


def in_threads(work: Callable[[Piece], Result], pieces: Iterable[Piece]) -> list[Result]:
    """The results in order, which do not depend on the count of threads."""
    pieces = list(pieces)
    if min(len(pieces), cores()) < 2:
        return [work(piece) for piece in pieces]
    with one_blas_thread(), ThreadPoolExecutor(cores()) as pool:
        return list(pool.map(work, pieces))
