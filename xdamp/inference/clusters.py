"""A few clusters that stand for all the reports, as seen from one small tile of places.

The reports are halved again and again into a tree. A tile opens the clusters that look largest from it, as
Barnes and Hut (1986, Nature 324, 446) do for gravity. So it sees near reports one by one and far ones in
crowds, on every side. A cluster is one report at its members' weighted mean, with all their precision.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from xdamp.engines.variational.neighbours import APART, compact_order
from xdamp.priors.covariance.points import Loading, Points
from xdamp.priors.covariance.total import PointCovariance

#: In cells. Reports at one place may still differ, as in their height, so no cluster is smaller.
_SMALLEST = 0.3
#: A cluster looks as large as its radius over the fourth power of its distance, to which some cells are
#: added. Near reports screen far ones, so the power is higher than gravity's.
_NEAR = 2.0
#: A cluster looks smaller if the field varies across it by less than so many times its error variance.
_BLURRED = 3.0


class _Tree:
    """Nodes are numbered from the reports, in a compact order, up to one root for each variable."""

    def __init__(self, points: np.ndarray, variable: np.ndarray) -> None:
        groups = [np.flatnonzero(variable == each) for each in np.unique(variable)]
        self.order = np.concatenate([rows[compact_order(points[rows], 1)] for rows in groups])
        #: For each level above the reports: its nodes' numbers, and their two halves.
        self.levels: list[tuple[slice, np.ndarray, np.ndarray]] = []
        self.roots, self.size, first = [], len(points), 0
        for rows in groups:
            nodes = np.arange(first, first := first + len(rows))
            while pairs := len(nodes) // 2:
                self.levels.append((slice(self.size, self.size + pairs), nodes[:-1:2], nodes[1::2]))
                nodes = np.append(np.arange(self.size, self.size + pairs), nodes[2 * pairs :])
                self.size += pairs
            self.roots.append(nodes[0])

    def joined(self, values: np.ndarray, join: Callable[[np.ndarray, np.ndarray], np.ndarray]) -> np.ndarray:
        """The reports' values, and for each cluster those of its halves joined."""
        found = np.empty((self.size, *values.shape[1:]), values.dtype)
        values.take(self.order, 0, found[: len(values)], "clip")
        for nodes, first, second in self.levels:
            found[nodes] = join(found.take(first, 0), found.take(second, 0))
        return found


class Clusters:
    """Every report, and then every cluster, is a point with a covariance, a design and an error."""

    def __init__(
        self,
        reports: PointCovariance,
        coordinates: np.ndarray,
        design: np.ndarray,
        error: np.ndarray,
        variable: np.ndarray,
    ) -> None:
        """``coordinates`` are in cells. Reports of different variables are never in one cluster."""
        self._tree = tree = _Tree(coordinates, variable)
        self._weight, self._reports = error**-2.0, len(error)
        self._precision = tree.joined(self._weight, np.add)
        #: One report in each.
        self.member = tree.joined(np.arange(len(error)), np.minimum)
        self._error, self.design = self._precision**-0.5, self._mean(design)
        loadings = [Loading(*map(self._mean, loading)) for loading in reports.loadings]
        self.covariance = replace(reports, points=self._centres(reports), loadings=loadings)

        self._low, self._high = (tree.joined(coordinates, join) for join in (np.minimum, np.maximum))
        self._halves = np.column_stack([np.arange(tree.size), np.full(tree.size, -1)])
        for nodes, *halves in tree.levels:
            self._halves[nodes] = np.transpose(halves)
        radius = np.linalg.norm(self._high - self._low, axis=1) / 2
        self._radius = np.where(self._halves[:, 1] < 0, 0.0, np.maximum(radius, _SMALLEST))
        #: How much the field varies across each, as a share of its error variance.
        self._detail = self._precision * reports.variogram(self._radius, self._mean)
        self._detail[self._radius > APART / 4] = np.inf
        self._size = self._radius * np.minimum(self._detail / _BLURRED, 1)

    def _mean(self, values: Any) -> Any:
        if values is None:
            return None
        shape = (-1, *[1] * (values.ndim - 1))
        found = self._tree.joined(values * self._weight.reshape(shape), np.add)
        found /= self._precision.reshape(shape)
        found[: len(values)] = values[self._tree.order]
        # Rounding must not take a mean past the end of an axis.
        return found.clip(values.min(0), values.max(0), out=found)

    def _centres(self, reports: PointCovariance) -> Points:
        """A cluster is read from one node, which lies at its centre."""
        points, order, count = reports.points, self._tree.order, self._reports
        position = self._mean(points.position)
        if reports.axes.on_sphere:
            # A cluster that goes right round the Earth has no centre, and is never left closed.
            length = np.linalg.norm(position, axis=1, keepdims=True)
            position = np.where(length > 1, position * (length[0] / np.maximum(length, 1)), position[0])
        nodes = np.repeat(position[:, None], points.weights.shape[1], 1)
        weights = np.zeros(nodes.shape[:2])
        weights[:, 0] = 1
        nodes[:count], weights[:count] = points.nodes[order], points.weights[order]
        along = (self._mean(np.asarray(each, float)) for each in (points.time, points.level, points.height))
        return Points(position, nodes, weights, points.group[self.member], *along)

    def spots(self, detail: float) -> np.ndarray:
        """The coordinates of the largest clusters across which the field varies by less than ``detail``."""
        is_whole, is_inside = self._detail <= detail, np.zeros(self._tree.size, bool)
        for nodes, first, second in reversed(self._tree.levels):
            is_inside[first] = is_inside[second] = is_whole[nodes] | is_inside[nodes]
        return (self._low + self._high)[is_whole & ~is_inside] / 2

    def seen_from(self, tiles: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        """For (tiles, places, axes): ``count`` clusters each, or -1 for none, and their errors."""
        if count >= self._reports:
            found = np.tile(np.arange(self._reports), (len(tiles), 1))
            return found, self._error[found]
        each, filled = np.arange(len(tiles))[:, None], len(self._tree.roots)
        # Opening the way down to a tile leaves about one remote cluster on each level.
        most = count + filled * (self._reports // count).bit_length()
        found, (reach, size) = np.zeros((len(tiles), most), int), np.zeros((2, len(tiles), most))
        low, high = tiles.min(1, keepdims=True), tiles.max(1, keepdims=True)

        def enter(slots: np.ndarray, which: np.ndarray) -> None:
            gap = np.maximum(np.maximum(self._low.take(which, 0) - high, low - self._high.take(which, 0)), 0)
            distance = np.sqrt(np.einsum("tna,tna->tn", gap, gap))
            distance[which < 0] = np.inf
            found[each, slots], reach[each, slots] = which, distance + self._radius[which]
            size[each, slots] = self._size[which] / np.square(np.square(distance + _NEAR))

        enter(np.arange(filled)[None], np.tile(self._tree.roots, (len(tiles), 1)))
        while filled < most:
            # A round goes down one level, so a deeper tree needs more of them.
            new = np.arange(filled, min(filled + 1 + filled // self._reports.bit_length(), most))
            largest = np.argpartition(size[:, :filled], -len(new), axis=1)[:, -len(new) :]
            opened = found[each, largest, None]
            halves = np.where(opened < 0, -1, self._halves[opened[..., 0]])
            enter(np.hstack([largest, new + 0 * each]), halves.mT.reshape(len(tiles), -1))
            filled += len(new)
        kept = np.argsort(reach, axis=1)[:, :count]
        found = found[each, kept]
        return np.where(reach[each, kept] > APART / 4, -1, found), self._error[found]
