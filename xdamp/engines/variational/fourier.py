"""K solved by a Fourier transform along the rows, and a tridiagonal solve for each wavenumber.

This is Hockney's method (1965, J. ACM 12, 95). It needs rows that go right round with nothing changing along
them, as on a global latitude-longitude grid.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from xdamp.engines.equations import Array, Lattice, Offset
from xdamp.engines.variational.arrays import irfft, namespace, recurrence, rfft


class Fourier(NamedTuple):
    """The factors L D L* of each wavenumber's matrix, shaped (rows, 1, wavenumbers)."""

    upward: Array  #: The gain from the row before.
    inverse_pivot: Array  #: Zero where the row is held at zero.
    downward: Array  #: The gain from the row after.

    @classmethod
    def of(
        cls, lattice: Lattice, excess: np.ndarray, edges: dict[Offset, np.ndarray], free: np.ndarray
    ) -> "Fourier":
        rows, columns = lattice.shape
        phase = 2 * np.pi * np.fft.rfftfreq(columns)
        shape = rows, len(phase)
        diagonal, beside = np.broadcast_to(excess, shape).copy(), np.zeros(shape, complex)
        for (dy, dx), weight in edges.items():
            diagonal += weight if dy else 2 * weight * np.sin(dx * phase / 2) ** 2
            if dy == 1:
                beside -= weight * np.exp(1j * dx * phase)
        is_free = np.broadcast_to(free, shape).copy()
        for row, pole in zip((0, -1), lattice.poles, strict=True):
            is_free[row, 1:] &= not pole  # A pole is one place, so it has wavenumber zero alone.
        beside *= is_free & np.roll(is_free, -1, 0)
        coupling = beside if beside.imag.any() else beside.real

        for row in range(1, rows):
            diagonal[row] -= np.abs(coupling[row - 1]) ** 2 / diagonal[row - 1]
        downward = -coupling / diagonal
        return cls(
            *(part[:, None] for part in (np.roll(downward.conj(), 1, 0), is_free / diagonal, downward))
        )

    def solve(self, rhs: Array, then: Sequence["Fourier"] = (), mass: Array = None) -> Array:
        """In the same transform, the result is multiplied by ``mass`` and solved by each of ``then``."""
        xp, (rows, columns) = namespace(rhs, *self), rhs.shape[-2:]
        spectrum = self._solve_waves(rfft(xp.moveaxis(rhs.reshape(-1, rows, columns), 1, 0)))
        for solver in then:
            spectrum = solver._solve_waves(mass[:, None] * spectrum)
        return xp.moveaxis(irfft(spectrum, columns), 0, 1).reshape(rhs.shape)

    def _solve_waves(self, spectrum: Array) -> Array:
        spectrum = self.inverse_pivot * recurrence(self.upward, spectrum, reverse=False)
        return recurrence(self.downward, spectrum, reverse=True)
