"""The observation operator H, and the observation terms of the problem that it gives."""

from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np

#: The corner pairs whose products fall in each plane of ``DATA_OFFSETS``. The first holds the entry.
PAIRS = ([(0, 0), (1, 1), (2, 2), (3, 3)], [(0, 1), (2, 3)], [(1, 2)], [(0, 2), (1, 3)], [(0, 3)])


@dataclass(frozen=True, eq=False)
class Interpolation:
    """H: each report reads one node, or the corners (j, i), (j, i + 1), (j + 1, i), (j + 1, i + 1).

    If the shape leads with time, they are followed by the same at the next time. Only the normal equations
    rely on this order, and on both times having the same proportions.
    """

    shape: tuple[int, ...]
    cells: np.ndarray  #: (reports, corners) flat indices.
    weights: np.ndarray

    def simplified(self) -> "Interpolation":
        """One corner in place of four, if every report lies on a node."""
        if self.cells.shape[1] == 1:
            return self
        read = self.weights != 0
        if np.count_nonzero(read) > len(read) or (read.sum(1) > 1).any():
            return self
        corner = read.argmax(1)[:, None]
        return Interpolation(
            self.shape, *(np.take_along_axis(a, corner, 1) for a in (self.cells, self.weights))
        )

    def take(self, rows: Any) -> "Interpolation":
        """For the reports picked by a slice, positions or a mask."""
        return Interpolation(self.shape, self.cells[rows], self.weights[rows])

    @property
    def matrix(self) -> Any:
        """As a SciPy sparse array."""
        from scipy.sparse import csr_array

        count, corners = self.cells.shape
        starts = corners * np.arange(count + 1)
        return csr_array((self.weights.ravel(), self.cells.ravel(), starts), (count, prod(self.shape)))

    def equals(self, other: "Interpolation") -> bool:
        return np.array_equal(self.cells, other.cells) and np.array_equal(self.weights, other.weights)

    def apply(self, field: np.ndarray) -> np.ndarray:
        """H times a field."""
        return np.einsum("nk,nk->n", field.reshape(-1)[self.cells], self.weights)

    def transpose(self, values: np.ndarray) -> np.ndarray:
        """H' times a value for each report."""
        total = np.bincount(self.cells.ravel(), (self.weights * values[:, None]).ravel(), prod(self.shape))
        return total.astype(float, copy=False).reshape(self.shape)

    def gram(self, precision: np.ndarray) -> np.ndarray:
        """The planes of H' diag(precision) H, for a single time."""
        return self._planes(self.cells, self.weights * precision[:, None], self.weights)

    def gram_in_time(self, precision: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The same at each time, and between each time and the next."""
        cells, weights = np.hsplit(self.cells, 2), np.hsplit(self.weights, 2)
        scaled = [part * precision[:, None] for part in weights]
        own = self._planes(np.vstack(cells), np.vstack(scaled), np.vstack(weights))
        return np.moveaxis(own, 0, 1), np.moveaxis(self._planes(cells[0], scaled[0], weights[1]), 0, 1)[:-1]

    def _planes(self, cells: np.ndarray, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        pairs = PAIRS if cells.shape[1] == 4 else [[(0, 0)]]
        planes = np.zeros((len(pairs), *self.shape))
        for plane, corners in zip(planes.reshape(len(pairs), -1), pairs, strict=True):
            for a, b in corners:
                np.add.at(plane, cells[:, a], left[:, a] * right[:, b])
        return planes
