"""Nodes past a grid's open edges, ever wider apart so that a long margin stays cheap."""

import numpy as np

RATIO = 1.2
#: A margin has about this many cells at least, unless the grid's own are wider.
CELLS = 6
#: Counts are rounded up to this, so that a change of margin seldom changes the shape and recompiles.
MULTIPLE = 4
#: On a grid of more cells than the first number, every margin has the second at least. That many reach
#: 300 cells out, so nearly all lengthscales give one shape and share their compiled code.
_LARGE, _AMPLE = 100_000, 24


def least_count(cells: int) -> int:
    """Of the nodes in a margin, for a grid of so many cells."""
    return _AMPLE if cells > _LARGE else 0


def widening(first: float, distance: float, widest: float | None = None, least: int = 0) -> np.ndarray:
    """Offsets from the edge node that reach at least ``distance``, starting with a gap of ``first``."""
    widest = max(first, distance / CELLS if widest is None else widest)
    offsets, gap = [0.0], first
    while offsets[-1] < distance * (1 - 1e-9) or (len(offsets) - 1) % MULTIPLE:
        offsets.append(offsets[-1] + gap)
        gap = min(gap * RATIO, widest)
    if 0 < len(offsets) - 1 < least:
        return _growing(first, max(offsets[-1], least * first), widest, least)
    return np.array(offsets[1:])


def landing(first: float, distance: float, widest: float, least: int = 0) -> np.ndarray:
    """Offsets that end exactly at ``distance``, growing more slowly rather than leaving a sliver."""
    count = len(widening(first, distance, widest, least))
    if count * first >= distance:
        count = max(round(distance / first), int(np.ceil(distance / (first * RATIO))))
        return np.linspace(0, distance, count + 1)[1:]
    return _growing(first, distance, widest, count)


def _growing(first: float, distance: float, widest: float, count: int) -> np.ndarray:
    """So many offsets, whose gaps grow just fast enough to end at ``distance``."""
    low, high = 0.0, np.log(RATIO)
    for _ in range(40):
        growth = (low + high) / 2
        gaps = np.exp(np.minimum(growth * np.arange(count), np.log(max(widest / first, 1))))
        low, high = (growth, high) if first * gaps.sum() < distance else (low, growth)
    return np.cumsum(gaps) * (distance / gaps.sum())


def extended(nodes: np.ndarray, before: np.ndarray, after: np.ndarray) -> tuple[np.ndarray, slice]:
    """The nodes with offsets added at each end, and where the originals lie among them."""
    whole = np.concatenate([nodes[0] - before[::-1], nodes, nodes[-1] + after])
    return whole, slice(len(before), len(before) + len(nodes))


def padded(nodes: np.ndarray, before: float, after: float, least: int = 0) -> tuple[np.ndarray, slice]:
    """The nodes extended by a distance at each end."""
    ends = (nodes[1] - nodes[0], before), (nodes[-1] - nodes[-2], after)
    return extended(nodes, *(widening(gap, distance, least=least) for gap, distance in ends))
