"""The errors and warnings that xdamp gives."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from types import FrameType


class InputError(ValueError):
    """An argument or a file cannot be used. The message names the cause and the fix."""


class ConvergenceError(RuntimeError):
    """An engine diverged, or cannot solve this problem."""


class ConvergenceWarning(UserWarning):
    """An engine stopped short of its tolerance, or a fit is poorly determined."""


class ObservationWarning(UserWarning):
    """Reports were dropped, or look wrong."""


_said: ContextVar[set[str] | None] = ContextVar("said", default=None)


@contextmanager
def each_warning_once() -> Iterator[None]:
    """For work on many slices or folds. Warnings that differ only in their numbers count as one."""
    token = _said.set(set() if _said.get() is None else _said.get())
    try:
        yield
    finally:
        _said.reset(token)


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn, pointing at the caller's own line however deep in the package the cause was found."""
    if (said := _said.get()) is not None:
        if (words := "".join(filter(str.isalpha, message))) in said:
            return
        said.add(words)
    package = str(Path(__file__).parent)
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
