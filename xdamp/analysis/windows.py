"""A long series, cut into overlapping windows of time."""

from typing import NamedTuple

import numpy as np

#: Windows overlap by this many timescales, across which less than 1e-3 of the correlation is left.
OVERLAP = 7.0
_SHORTEST = 48


class Window(NamedTuple):
    """The times that are solved together, and those of them that are kept."""

    span: range
    core: range

    @property
    def kept(self) -> slice:
        """Of the span."""
        return slice(self.core.start - self.span.start, self.core.stop - self.span.start)


ONE_TIME = Window(range(1), range(1))


def windows(steps: np.ndarray) -> list[Window]:
    """``steps`` are the factors of e by which the slowest correlation falls between times."""
    times = np.append(0, np.cumsum(np.minimum(steps, 2 * OVERLAP)))
    overlap = int(np.ceil(OVERLAP / np.median(steps)))
    count = max(1, len(times) // max(_SHORTEST, 3 * overlap))
    found = []
    for core in np.array_split(np.arange(len(times)), count):
        first = max(int(np.searchsorted(times, times[core[0]] - OVERLAP, "right")) - 1, 0)
        last = min(int(np.searchsorted(times, times[core[-1]] + OVERLAP)), len(times) - 1)
        found.append(Window(range(first, last + 1), range(core[0], core[-1] + 1)))
    return found


def diffusion_steps(steps: np.ndarray, stiffest: float) -> np.ndarray:
    """For steps in timescales. Crank-Nicolson damps the smallest scales slowly, as it only flips their sign.

    ``stiffest`` is the largest eigenvalue of 1 - Laplacian / kappa². Nothing crosses a step of more than two.
    """
    return np.where(steps <= 2, np.minimum(steps, 4 / (steps * stiffest)), 2 * OVERLAP)
