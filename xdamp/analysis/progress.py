"""A progress bar that shows only on long work, in a terminal or a notebook."""

import sys
from typing import Any

from xdamp.errors import InputError

_DELAY = 1.5


class Progress:
    """Counts slices if there are several, and otherwise the steps within the one."""

    def __init__(self, show: bool | None = False, slices: int = 1, label: str = "") -> None:
        if show not in (None, True, False):
            raise InputError(f"progress={show!r} must be True, False or None.")
        self._bar: Any = None
        self._several = slices > 1
        watched = "ipykernel" in sys.modules or getattr(sys.stderr, "isatty", bool)()
        if show or (show is None and watched):
            from tqdm.auto import tqdm

            counted = {"total": slices, "unit": "slice"} if self._several else {"unit": " steps"}
            self._bar = tqdm(desc=label, delay=0 if show else _DELAY, leave=bool(show), miniters=0, **counted)

    def tick(self, steps: int) -> None:
        if self._bar is not None:
            self._bar.update(0 if self._several else steps)

    def slices(self, count: int) -> None:
        if self._bar is not None and self._several:
            self._bar.update(count)

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()
