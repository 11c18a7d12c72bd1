"""Vecchia's approximation: which few earlier reports each report is predicted from. Arrays only.

Reports are shuffled and cut into levels that double in size, so each level is finer than the last. A block is
a few neighbours in one level, given the nearest reports of the earlier levels. A large level lends only some
of its blocks, which bounds the work and keeps the long distances from being drowned by the short ones.
"""

import numpy as np

TARGETS = 8
GIVEN = 24
_FIRST = GIVEN + TARGETS


def make_blocks(
    points: np.ndarray, group: np.ndarray, step: np.ndarray | None, budget: int
) -> tuple[np.ndarray, np.ndarray]:
    """(blocks, 32) report numbers, with -1 for none, and which of them are predicted.

    ``points`` are (n, 3). Reports in different groups are independent, and ``step`` is a report's time in
    steps. About ``budget`` reports are predicted, and all of them if there are fewer.
    """
    from scipy.spatial import KDTree

    rng, count = np.random.default_rng(0), len(points)
    order = rng.permutation(count)
    edges = [min(_FIRST, count)]
    while edges[-1] < count:
        edges.append(count if 2.5 * edges[-1] > count else 2 * edges[-1])
    quota = _share(-(-np.diff(edges) // TARGETS), budget // TARGETS)
    points = points - points.mean(0)
    width = max(float(np.abs(points).max()), 1e-30)
    slices = 1 if step is None else len(np.unique(group + 1j * step.round()))

    blocks = [np.append(order[: edges[0]], np.full(_FIRST - edges[0], -1))[None]]
    for start, stop, most in zip(edges[:-1], edges[1:], quota, strict=True):
        axes = [points[order[:stop]] / width, 1e9 * group[order[:stop], None]]
        if step is not None:
            # A step counts as far as the gap between one time's reports, so that blocks span both.
            gap = 3 * points.std(0).max() / width * min(np.sqrt(slices / start), 0.3)
            axes.append(max(gap, 1e-6) * step[order[:stop], None])
        place = np.hstack(axes)
        targets = _clusters(place[start:], most, rng)
        own = np.where(targets < 0, targets[:, :1], targets) + start
        distance, near = KDTree(place[:start], balanced_tree=False).query(place[own], GIVEN)
        rows = np.hstack([_closest(near, distance), np.where(targets < 0, -1, own)])
        blocks.append(np.where(rows < 0, -1, order[rows]))
    members = np.vstack(blocks)
    predicted = members >= 0
    predicted[1:, :GIVEN] = False
    return members, predicted


def _share(wanted: np.ndarray, total: int) -> np.ndarray:
    """Equal shares, with what the small ones leave going to the rest."""
    given = wanted.copy()
    for left, level in zip(range(len(wanted), 0, -1), np.argsort(wanted, kind="stable"), strict=True):
        given[level] = min(wanted[level], max(total // left, 1))
        total -= given[level]
    return given


def _clusters(place: np.ndarray, most: int, rng: np.random.Generator) -> np.ndarray:
    """``most`` of the compact sets of eight that halving the points again and again gives."""
    found, waiting = [], [(np.arange(len(place)), int(most))]
    while waiting:
        rows, wanted = waiting.pop()
        if len(rows) <= TARGETS:
            found.append(np.append(rows, np.full(TARGETS - len(rows), -1)))
            continue
        own, sets = place[rows], -(-len(rows) // TARGETS)
        rows, half = rows[np.argsort(own[:, np.ptp(own, axis=0).argmax()], kind="stable")], sets // 2
        first = int(wanted * half / sets + rng.random())
        parts = (rows[: half * TARGETS], first), (rows[half * TARGETS :], wanted - first)
        waiting += [part for part in parts if part[1]]
    return np.array(found)


def _closest(near: np.ndarray, distance: np.ndarray) -> np.ndarray:
    """Of (blocks, targets, k) neighbours, each target's nearest, then its second nearest, without repeats."""
    near, distance = (a.transpose(0, 2, 1).reshape(len(a), -1) for a in (near, distance))
    order = np.argsort(near, axis=1, kind="stable")
    again = np.zeros(near.shape, bool)
    np.put_along_axis(again, order[:, 1:], np.diff(np.take_along_axis(near, order, 1)) == 0, 1)
    useless = again | (distance >= 1e9)
    first = np.argsort(useless, axis=1, kind="stable")[:, :GIVEN]
    return np.take_along_axis(np.where(useless, -1, near), first, 1)
