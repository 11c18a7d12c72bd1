"""Predict each report from its nearest neighbours, and find those that disagree. Arrays only."""

from collections.abc import Callable

import numpy as np

Correlation = Callable[[np.ndarray], np.ndarray]

_NEIGHBOURS = 12
_CHUNK = 2048
_ROUNDS = 40
_TABLE = 4096
#: A report is tested if its neighbours explain this share of the prior's variance at its place.
_INFORMATIVE = 0.1
#: The least error variance, as a share of the prior's. It keeps reports at one place from being singular.
_NUGGET = 1e-5


def inflation(scores: np.ndarray) -> float:
    """How much wider than expected the bulk of these absolute scores is spread; never under 1."""
    if len(scores) < 10:
        return 1.0
    share, expected = (0.9, 1.645) if len(scores) >= 100 else (0.5, 0.6745)
    return max(1.0, float(np.quantile(scores, share)) / expected)


def disagreeing(
    points: np.ndarray, signal: np.ndarray, noise: np.ndarray, correlation: Correlation, threshold: float
) -> tuple[np.ndarray, np.ndarray]:
    """(rejected, tested) for innovations `signal` and errors `noise`, both in units of the prior's sigma."""
    count = len(points)
    rejected, tested = np.zeros(count, bool), np.zeros(count, bool)
    if count < 2:
        return rejected, tested
    near, farthest = _nearest(points)
    lookup = _tabulated(correlation, 2 * farthest)
    variance = np.maximum(noise**2, _NUGGET)
    score, stale = np.zeros(count), np.arange(count)
    for remaining in reversed(range(_ROUNDS)):
        for start in range(0, len(stale), _CHUNK):
            rows = stale[start : start + _CHUNK]
            mean, explained = _predict(points, signal, variance, lookup, rows, near[rows], rejected)
            tested[rows] = explained > _INFORMATIVE
            spread = np.sqrt(np.maximum(1 - explained, 0) + variance[rows])
            score[rows] = np.abs(signal[rows] - mean) / spread
        standing = tested & ~rejected
        suspects = np.flatnonzero(standing & (score > threshold * inflation(score[standing])))
        if remaining:
            # A bad report spoils its neighbours' scores, so only the worst of each group goes at a time.
            rivals = np.where(standing[near[suspects]], score[near[suspects]], 0)
            suspects = suspects[score[suspects] >= rivals.max(axis=1)]
        if not len(suspects):
            break
        fresh = np.zeros(count, bool)
        fresh[suspects] = rejected[suspects] = True
        stale = np.flatnonzero(fresh[near].any(axis=1) & ~rejected)
    return rejected, tested


def _nearest(points: np.ndarray) -> tuple[np.ndarray, float]:
    """(n, k) neighbours other than the report itself, and the greatest distance to any."""
    from scipy.spatial import KDTree

    count, tree, farthest = len(points), KDTree(points, balanced_tree=False), 0.0
    near = np.empty((count, min(_NEIGHBOURS, count - 1)), np.int32)
    for start in range(0, count, 64 * _CHUNK):
        rows = np.arange(start, min(start + 64 * _CHUNK, count))
        distance, found = tree.query(points[rows], near.shape[1] + 1)
        # Among reports at one place, a report need not come first in its own list, or be in it.
        own = found == rows[:, None]
        own[~own.any(axis=1), -1] = True
        near[rows] = found[~own].reshape(len(rows), -1)
        farthest = max(farthest, float(distance.max()))
    return near, farthest


def _tabulated(correlation: Correlation, longest: float) -> Correlation:
    """A Bessel function for each pair would cost more than all the rest. Nodes crowd towards zero."""
    longest = longest or 1.0
    table = np.append(1.0, correlation(longest * (np.arange(1, _TABLE + 2) / _TABLE) ** 4))
    slope = np.diff(table)

    def lookup(distance: np.ndarray) -> np.ndarray:
        place = _TABLE * np.sqrt(np.sqrt(np.minimum(distance / longest, 1)))
        node = place.astype(np.intp)
        return table[node] + (place - node) * slope[node]

    return lookup


def _predict(
    points: np.ndarray,
    signal: np.ndarray,
    variance: np.ndarray,
    correlation: Correlation,
    rows: np.ndarray,
    near: np.ndarray,
    rejected: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Simple kriging at `rows` from `near`: the mean, and the share of the variance that it explains."""
    offsets = points[near] - points[rows, None]
    gram = offsets @ offsets.transpose(0, 2, 1)
    squares = np.einsum("nii->ni", gram)
    matrix = correlation(np.sqrt(np.maximum(squares[:, :, None] + squares[:, None] - 2 * gram, 0)))
    np.einsum("nii->ni", matrix)[:] = 1 + np.where(rejected[near], 1e30, variance[near])
    towards = correlation(np.sqrt(squares))
    weights = np.linalg.solve(matrix, towards[..., None])[..., 0] * ~rejected[near]
    return (weights * signal[near]).sum(axis=1), (weights * towards).sum(axis=1)
