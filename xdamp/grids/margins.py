"""Nodes past a grid's open edges, ever wider apart so that a long margin stays cheap.

A mesh of another shape has to be compiled anew. So a margin's count of cells follows the size of the grid,
and its reach sets only how fast they widen, unless it is longer than the grid itself.
"""

import numpy as np

#: Each cell is wider than the last by a ratio between these. Even cells would have arrays of other shapes.
GENTLEST, RATIO = 1.01, 1.2
#: A margin that runs to a pole has about this many cells at least, unless the grid's own are wider.
CELLS = 6
#: Counts are rounded up to this.
MULTIPLE = 4
#: If its cells allow, a margin goes this many times as far as it must, so that its far edge matters less.
_AMPLE = 1.5


def _offsets(first: float, count: int, ratio: float, widest: float) -> np.ndarray:
    growth = np.minimum(np.log(ratio) * np.arange(count), np.log(max(widest / first, 1)))
    return np.cumsum(first * np.exp(growth))


def _count(first: float, distance: float, widest: float) -> int:
    """The fewest cells that reach ``distance``."""
    count = MULTIPLE
    while _offsets(first, count, RATIO, widest)[-1] < distance * (1 - 1e-9):
        count += MULTIPLE
    return count


def _reaching(first: float, count: int, distance: float, widest: float, gentlest: float) -> np.ndarray:
    """The offsets that widen most slowly and still reach ``distance``, or else go furthest."""
    low, high = gentlest, RATIO
    for _ in range(40):
        ratio = (low + high) / 2
        low, high = (ratio, high) if _offsets(first, count, ratio, widest)[-1] < distance else (low, ratio)
    return _offsets(first, count, high, widest)


def usual_count(nodes: int, room: float = np.inf) -> int:
    """The cells that can reach as far as an axis of so many nodes is long, if ``room`` gaps leave space."""
    count = _count(1, 0.9 * nodes, np.inf)
    while count > MULTIPLE and _offsets(1, count + 2, GENTLEST, np.inf)[-1] > room:
        count -= MULTIPLE
    return count


def widening(first: float, distance: float, least: int = MULTIPLE, widest: float = np.inf) -> np.ndarray:
    """``least`` or more offsets from the edge node that reach ``distance``. The first gap is ``first``."""
    if distance <= 0:
        return np.zeros(0)
    count = max(least, _count(first, distance, widest))
    return _reaching(first, count, _AMPLE * distance, widest, GENTLEST)


def landing(first: float, distance: float, widest: float) -> np.ndarray:
    """Offsets that end exactly at ``distance``, growing more slowly rather than leaving a sliver."""
    count = _count(first, distance, widest)
    if count * first >= distance:
        count = max(round(distance / first), int(np.ceil(distance / (first * RATIO))))
        return np.linspace(0, distance, count + 1)[1:]
    offsets = _reaching(first, count, distance, widest, 1.0)
    return offsets * (distance / offsets[-1])


def extended(nodes: np.ndarray, before: np.ndarray, after: np.ndarray) -> tuple[np.ndarray, slice]:
    """The nodes with offsets added at each end, and where the originals lie among them."""
    whole = np.concatenate([nodes[0] - before[::-1], nodes, nodes[-1] + after])
    return whole, slice(len(before), len(before) + len(nodes))


def padded(nodes: np.ndarray, before: float, after: float) -> tuple[np.ndarray, slice]:
    """The nodes extended by a distance at each end."""
    least, first, last = usual_count(len(nodes)), nodes[1] - nodes[0], nodes[-1] - nodes[-2]
    return extended(nodes, widening(first, before, least), widening(last, after, least))
