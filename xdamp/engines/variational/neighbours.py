"""Vecchia's approximation: which few earlier reports each report is predicted from.

Reports are shuffled and cut into generations that double in size, so that each is finer than the last
(Guinness 2018, Technometrics 60, 415). A block is a few neighbours in one generation, given the nearest
reports that come before it.
"""

from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import Any

import numpy as np

#: The reports that a block predicts. They come last in it.
TARGETS = 8
#: Reports this far apart are in different groups, and say nothing of each other.
APART = 1e9
#: Blocks whose neighbours are sought at a time.
_AT_ONCE = 8192


def compact_order(points: np.ndarray, run: int = TARGETS) -> np.ndarray:
    """An order in which each ``run`` of points, and twice as many and so on, is compact."""
    order, size = np.arange(len(points)), run * 2 ** int(np.ceil(np.log2(max(len(points) / run, 1))))
    by_axis = np.ascontiguousarray(points.T)
    while size > max(run, 2):
        whole = len(order) // size * size
        for rows in (order[:whole].reshape(-1, size), order[None, whole:]):
            if rows.size:
                rows[:] = rows.take(across_longest_side(by_axis, rows, size // 2))
        size //= 2
    return order


def across_longest_side(by_axis: np.ndarray, rows: np.ndarray, first: int) -> np.ndarray:
    """Flat indices that split each of the (boxes, points) ``rows``, with ``first`` points on one side."""
    # A few of a box's points show its longest side.
    some = by_axis.take(rows[:, :: max(rows.shape[1] // 16, 1)].T, 1)
    side = by_axis.take(rows + by_axis.shape[1] * np.ptp(some, axis=1).argmax(0)[:, None])
    split = np.argpartition(side, min(first, rows.shape[1] - 1), axis=1)
    return split + rows.shape[1] * np.arange(len(rows))[:, None]


def in_runs(rows: np.ndarray, length: int) -> np.ndarray:
    """(runs, length), with -1 to fill the last."""
    return np.append(rows, np.full(-len(rows) % length, -1)).reshape(-1, length)


def filled(rows: np.ndarray) -> np.ndarray:
    """With another of each block's reports in place of -1, so that all can be looked up."""
    return np.where(rows < 0, rows.max(1, keepdims=True), rows)


def shared_nearest(tree: Any, points: np.ndarray, count: int, before: np.ndarray) -> np.ndarray:
    """For (blocks, k, axes) points, each one's nearest in the tree, then its second nearest, and so on.

    The result is (blocks, count), without repeats, and has -1 where too few are found. Each block takes only
    the tree's points whose numbers are below its entry in ``before``.
    """
    found = tree.query(points, [*range(1, min(count, tree.n) + 1)], eps=0.2, workers=-1)
    distance, near = (part.transpose(0, 2, 1).reshape(len(points), -1) for part in found)
    return first_distinct(np.where((distance < APART / 2) & (near < before[:, None]), near, -1), count)


def first_distinct(rows: np.ndarray, count: int) -> np.ndarray:
    """The first ``count`` different entries of each row, other than -1, which fills the rest."""
    order = np.argsort(rows, axis=1, kind="stable")
    useless = rows < 0
    again = np.zeros(rows.shape, bool)
    np.put_along_axis(again, order[:, 1:], np.diff(np.take_along_axis(rows, order, 1)) == 0, 1)
    useless |= again
    first = np.argsort(useless, axis=1, kind="stable")[:, :count]
    found = np.take_along_axis(np.where(useless, -1, rows), first, 1)
    return np.pad(found, [(0, 0), (0, count - found.shape[1])], constant_values=-1)


def generations(count: int, given: int) -> list[int]:
    """Where each generation ends. The first is small enough for its reports to be given all before them."""
    edges = [min(given + TARGETS, count)]
    while edges[-1] < count:
        edges.append(count if 2.5 * edges[-1] > count else 2 * edges[-1])
    return edges


def make_blocks(
    count: int,
    place: Callable[[np.ndarray], np.ndarray],
    given: int,
    choose: Callable[[int, int], np.ndarray] | None = None,
) -> Iterator[np.ndarray]:
    """Pieces of (blocks, given + TARGETS) report numbers, with -1 for none.

    ``place`` gives the coordinates of some of the reports, in which their neighbours are sought. ``choose``
    takes a generation's number and its count of blocks, and picks those that are wanted.
    """
    from scipy.spatial import KDTree

    order, edges = np.append(np.random.default_rng(0).permutation(count), -1), generations(count, given)

    targets = in_runs(np.arange(edges[0]), TARGETS)
    yield order[np.hstack([np.where(np.arange(given) < targets[:, :1], np.arange(given), -1), targets])]
    for number, (start, stop) in enumerate(pairwise(edges)):
        points = place(order[:stop])
        compact = start + compact_order(points[start:stop])
        order[start:stop], points[start:stop] = order[compact], points[compact]
        targets = in_runs(np.arange(start, stop), TARGETS)
        if choose is not None:
            targets = targets[choose(number, len(targets))]
        tree = KDTree(points[:stop], balanced_tree=False)
        for some in np.array_split(targets, -(-len(targets) // _AT_ONCE)):
            yield order[np.hstack([shared_nearest(tree, points[filled(some)], given, some[:, 0]), some])]
