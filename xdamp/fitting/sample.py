"""What a fit sees: the reports less the background, and what each term needs to know of them."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from xdamp.observations.reports import UNCROWDED
from xdamp.priors.covariance.points import Axes, Loading, Points

#: More reports are kept round each node if there would be fewer than this in all.
_ENOUGH = 200


class Sample(NamedTuple):
    """A row for each report in each slice. Slices are the points' groups, and are independent replicates."""

    value: np.ndarray  #: In the state's units.
    variable: np.ndarray
    error: np.ndarray  #: The report's own, or zero.
    error_shape: np.ndarray  #: What a fitted error is multiplied by.
    level: np.ndarray  #: A fractional index, whether or not the levels are joined.
    cell: np.ndarray  #: The nearest node of the grid's mesh without margins.
    sides: np.ndarray  #: (n, 2, 3): two sides of the cell that it lies in.
    points: Points
    loadings: tuple[Loading, ...]  #: For each term of the prior that the sample was read with.
    covariates: dict[str, np.ndarray]
    features: dict[str, np.ndarray]  #: Standard deviations may follow powers of these.
    axes: Axes

    @property
    def size(self) -> int:
        return len(self.value)

    def take(self, rows: Any) -> "Sample":
        return _mapped(lambda part: part[rows], self)

    def distinct(self) -> "Sample":
        """In an order that is not the input's, and without copies, which would look free of error."""
        points = self.points
        place = (points.position.T * (1e3 / self.axes.spacing)).round()
        keys = np.vstack([self.value, *place, points.time, self.level, self.variable, points.group])
        order = np.lexsort([self.error, *keys])
        return self.take(order[np.diff(keys[:, order], prepend=np.nan).any(0)])

    def spread_out(self) -> "Sample":
        """With only a few reports left round each node.

        Blocks that lay inside a cell would each blame the nodes for what the grid cannot resolve, and find a
        wild field. Across cells it shows as what it is in the analysis: error.
        """
        points = self.points
        node = points.nodes[np.arange(self.size), points.weights.argmax(1)]
        keys = np.vstack([*node.T, points.time.round(), self.level.round(), self.variable, points.group])
        order = np.lexsort([np.random.default_rng(0).random(len(node)), *keys])
        first = np.flatnonzero(np.diff(keys[:, order], prepend=np.nan).any(0))
        rank = np.arange(len(order)) - np.repeat(first, np.diff(first, append=len(order)))
        return self.take(np.sort(order[rank < max(UNCROWDED, _ENOUGH / max(len(first), 1))]))


def joined(samples: Sequence[Sample]) -> Sample:
    corners = max(sample.points.weights.shape[1] for sample in samples)
    alike = [sample._replace(points=sample.points.with_corners(corners)) for sample in samples]
    return _mapped(lambda *parts: np.concatenate(parts), *alike)


def _mapped(function: Callable[..., np.ndarray], *trees: Any) -> Any:
    """The function applied to the arrays that have a row for each report."""
    first = trees[0]
    if isinstance(first, np.ndarray):
        return function(*trees)
    if isinstance(first, dict):
        return {key: _mapped(function, *(tree[key] for tree in trees)) for key in first}
    if not isinstance(first, tuple) or isinstance(first, Axes):
        return first
    parts = [_mapped(function, *branches) for branches in zip(*trees, strict=True)]
    return type(first)(*parts) if hasattr(first, "_fields") else tuple(parts)
