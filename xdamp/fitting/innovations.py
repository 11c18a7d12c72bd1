"""What a fit sees: the reports less the background, as arrays."""

from typing import Any, NamedTuple

import numpy as np

#: Reports kept round a node, unless that leaves fewer than enough in all.
_PER_NODE, _ENOUGH = 4, 200


class Innovations(NamedTuple):
    """A row for each report in each slice. Lengths are in the grid's unit, and times in seconds."""

    value: np.ndarray  #: Of the logarithm, if the prior is positive.
    group: np.ndarray  #: Rows in different groups are independent replicates.
    point: np.ndarray  #: (n, 3) from the Earth's centre, or (x, y, 0) on a plane.
    nodes: np.ndarray  #: (n, corners, 3): the nodes that the report is interpolated from.
    weights: np.ndarray  #: (n, corners)
    sides: np.ndarray  #: (n, 2, 3): two sides of the cell that it lies in.
    error: np.ndarray  #: Each report's, or ones. Like the next two, it is fitted up to a factor.
    sigma: np.ndarray
    lengthscale: np.ndarray
    covariates: np.ndarray  #: (n, covariates)
    step: np.ndarray  #: The fractional index among the times that are solved jointly.
    times: np.ndarray  #: (n, 2) of the slices before and after.

    def take(self, rows: Any) -> "Innovations":
        return Innovations(*(part[rows] for part in self))

    def distinct(self, spacing: float) -> "Innovations":
        """In an order that is not the input's, and without copies, which would look free of error."""
        keys = np.vstack([self.value, *(self.point.T * (1e3 / spacing)).round(), self.step, self.group])
        order = np.lexsort([self.error, *keys])
        return self.take(order[np.diff(keys[:, order], prepend=np.nan).any(0)])

    def spread_out(self) -> "Innovations":
        """With only a few reports left round each node.

        Blocks that lay inside a cell would each blame the nodes for what the grid cannot resolve, and find a
        wild field. Across cells it shows as what it is in the analysis: error.
        """
        node = self.nodes[np.arange(len(self.value)), self.weights.argmax(1)]
        keys = np.vstack([*node.T, self.step.round(), self.group])
        order = np.lexsort([np.random.default_rng(0).random(len(node)), *keys])
        first = np.flatnonzero(np.diff(keys[:, order], prepend=np.nan).any(0))
        rank = np.arange(len(order)) - np.repeat(first, np.diff(first, append=len(order)))
        return self.take(np.sort(order[rank < max(_PER_NODE, _ENOUGH / max(len(first), 1))]))
