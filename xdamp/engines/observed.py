"""The observation operator H, and the observation terms of the problem that it gives."""

from dataclasses import dataclass

import numpy as np

#: The corner pairs whose products fall in each plane of ``DATA_OFFSETS``. The first holds the entry.
_PAIRS = ([(0, 0), (1, 1), (2, 2), (3, 3)], [(0, 1), (2, 3)], [(1, 2)], [(0, 2), (1, 3)], [(0, 3)])


@dataclass(frozen=True, eq=False)
class Observer:
    """H: each report reads one node, or the corners (j, i), (j, i + 1), (j + 1, i), (j + 1, i + 1)."""

    shape: tuple[int, ...]
    cells: np.ndarray  #: (reports, 1 or 4) flat indices.
    weights: np.ndarray

    def simplified(self) -> "Observer":
        """One corner in place of four, if every report lies on a node."""
        if self.cells.shape[1] == 1 or np.count_nonzero(self.weights) > np.count_nonzero(self.weights.any(1)):
            return self
        corner = np.abs(self.weights).argmax(1)[:, None]
        return Observer(self.shape, *(np.take_along_axis(a, corner, 1) for a in (self.cells, self.weights)))

    def read(self, field: np.ndarray) -> np.ndarray:
        """H times a field."""
        return np.einsum("nk,nk->n", field.reshape(-1)[self.cells], self.weights)

    def spread(self, values: np.ndarray) -> np.ndarray:
        """H' times a value for each report."""
        size = int(np.prod(self.shape))
        total = np.bincount(self.cells.ravel(), (self.weights * values[:, None]).ravel(), size)
        return total.astype(float, copy=False).reshape(self.shape)

    def gram(self, precision: np.ndarray) -> np.ndarray:
        """The planes of H' diag(precision) H, for a single time."""
        pairs = _PAIRS if self.cells.shape[1] == 4 else [[(0, 0)]]
        planes = np.zeros((len(pairs), *self.shape))
        scaled = self.weights * precision[:, None]
        for plane, corners in zip(planes.reshape(len(pairs), -1), pairs, strict=True):
            for a, b in corners:
                np.add.at(plane, self.cells[:, a], scaled[:, a] * self.weights[:, b])
        return planes


