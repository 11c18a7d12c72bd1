"""A few clusters that stand for all the reports, as seen from one small tile of places.

The reports are halved again and again into a tree. A tile opens the clusters that look largest from it, as
Barnes and Hut (1986, Nature 324, 446) do for gravity. So it sees near reports one by one and far ones in
crowds, on every side. A cluster is one report at its middle, with the precision of all its members.
"""

from typing import NamedTuple

import numpy as np

from xdamp.engines.variational.neighbours import APART, compact_order

#: In cells. Reports at one place may still differ, as in their height, so no cluster is smaller.
_SMALLEST = 0.3
#: A cluster looks as large as its radius over a power of its distance, to which some cells are added. Near
#: reports screen far ones, so the power is higher than gravity's. Maps change little between 3 and 6.
_POWER, _NEAR = 4, 2.0


class _Nodes(NamedTuple):
    low: np.ndarray  #: (nodes, axes) one corner of the box round its members.
    high: np.ndarray
    middle: np.ndarray  #: The report that is nearest to their weighted mean.
    precision: np.ndarray
    halves: np.ndarray  #: (nodes, 2). A single report has itself, and -1.


def _tree(points: np.ndarray, precision: np.ndarray, rows: np.ndarray, first: int) -> list[_Nodes]:
    """Level by level from these reports, which are in a compact order. Nodes are numbered from ``first``."""
    points, precision, count = points[rows], precision[rows], len(rows)
    alone = np.column_stack([first + np.arange(count), np.full(count, -1)])
    levels, moment = [_Nodes(points, points, rows, precision, alone)], precision[:, None] * points
    while (below := len(levels[-1].middle)) > 1:
        last, pairs, size = levels[-1], np.arange(0, below, 2), 2 ** len(levels)
        total, moment = np.add.reduceat(last.precision, pairs), np.add.reduceat(moment, pairs)
        away = points - (moment / total[:, None]).repeat(size, 0)[:count]
        away = np.append(np.einsum("na,na->n", away, away), np.full(-count % size, np.inf))
        halves = first + pairs[:, None] + np.arange(2)
        if below % 2:
            halves[-1] = last.halves[-1]
        middle = rows[size * np.arange(len(pairs)) + away.reshape(-1, size).argmin(1)]
        low, high = np.minimum.reduceat(last.low, pairs), np.maximum.reduceat(last.high, pairs)
        levels.append(_Nodes(low, high, middle, total, halves))
        first += below
    return levels


class Clusters:
    def __init__(self, points: np.ndarray, error: np.ndarray, variable: np.ndarray) -> None:
        """``points`` are in cells. Reports of different variables are never in one cluster."""
        levels: list[_Nodes] = []
        self._roots, count = [], 0
        self._reports = len(points)
        for each in np.unique(variable):
            rows = np.flatnonzero(variable == each)
            rows = rows[compact_order(points[rows], 1)]
            levels += _tree(points, error**-2.0, rows, count)
            count = sum(len(level.middle) for level in levels)
            self._roots.append(count - 1)
        self._nodes = nodes = _Nodes(*map(np.concatenate, zip(*levels, strict=True)))
        radius = np.linalg.norm(nodes.high - nodes.low, axis=1) / 2
        self._radius = np.where(nodes.halves[:, 1] < 0, 0.0, np.maximum(radius, _SMALLEST))

    def seen_from(self, tiles: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        """For (tiles, places, axes): ``count`` reports each, or -1 for none, and their clusters' errors."""
        nodes, each, filled = self._nodes, np.arange(len(tiles))[:, None], len(self._roots)
        # Opening the way down to a tile leaves about one remote cluster on each level.
        most = count + filled * (self._reports // count).bit_length()
        found, (reach, size) = np.zeros((len(tiles), most), int), np.zeros((2, len(tiles), most))
        low, high = tiles.min(1, keepdims=True), tiles.max(1, keepdims=True)

        def enter(slots: np.ndarray, which: np.ndarray) -> None:
            gap = np.maximum(np.maximum(nodes.low.take(which, 0) - high, low - nodes.high.take(which, 0)), 0)
            distance, radius = np.sqrt(np.einsum("tna,tna->tn", gap, gap)), self._radius[which]
            distance[which < 0] = np.inf
            found[each, slots], reach[each, slots] = which, distance + radius
            size[each, slots] = radius / (distance + _NEAR) ** _POWER

        enter(np.arange(filled)[None], np.tile(self._roots, (len(tiles), 1)))
        while filled < most:
            new = np.arange(filled, min(filled + 1 + filled // 12, most))
            largest = np.argpartition(size[:, :filled], -len(new), axis=1)[:, -len(new) :]
            opened = found[each, largest, None]
            halves = np.where(opened < 0, -1, nodes.halves[opened[..., 0]])
            enter(np.hstack([largest, new + 0 * each]), halves.mT.reshape(len(tiles), -1))
            filled += len(new)
        kept = np.argsort(reach, axis=1)[:, :count]
        found, is_absent = found[each, kept], reach[each, kept] > APART / 4
        return np.where(is_absent, -1, nodes.middle[found]), nodes.precision[found] ** -0.5
