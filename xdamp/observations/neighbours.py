"""Predict each report from its nearest neighbours, and find those that disagree. Arrays only."""

from typing import Protocol

import numpy as np

from xdamp.engines.threads import in_threads

_NEIGHBOURS = 12
_CHUNK = 1024
_ROUNDS = 40
#: A report is tested if its neighbours explain this share of the prior's variance at its place.
_INFORMATIVE = 0.1
#: The least error variance, as a share of the prior's. It keeps reports at one place from being singular.
_NUGGET = 1e-5


class Neighbourhood(Protocol):
    @property
    def coordinates(self) -> np.ndarray:
        """(reports, axes), in which reports that are near each other are strongly correlated."""

    def among(self, rows: np.ndarray) -> np.ndarray:
        """(blocks, k) report numbers to the prior's (blocks, k, k) covariances."""

    def is_hidden(self, rows: np.ndarray, near: np.ndarray) -> np.ndarray | bool:
        """Whether a barrier lies between each of (n,) reports and its (n, k) neighbours."""


def inflation(scores: np.ndarray) -> float:
    """How much wider than expected the bulk of these absolute scores is spread; never under 1."""
    if len(scores) < 10:
        return 1.0
    share, expected = (0.9, 1.645) if len(scores) >= 100 else (0.5, 0.6745)
    return max(1.0, float(np.quantile(scores, share)) / expected)


def disagreeing(
    prior: Neighbourhood, reports: np.ndarray, innovation: np.ndarray, error: np.ndarray, threshold: float
) -> tuple[np.ndarray, np.ndarray]:
    """(rejected, tested), for these of the prior's ``reports``, whose innovations and errors are given."""
    count = len(reports)
    rejected, tested, score = np.zeros(count, bool), np.zeros(count, bool), np.zeros(count)
    if count < 2:
        return rejected, tested
    near, stale = _nearest(prior.coordinates[reports]), np.arange(count)

    def cross_validate(rows: np.ndarray) -> None:
        """Simple kriging of each report from its neighbours that still stand."""
        own = near[rows]
        block = prior.among(reports[np.column_stack([own, rows])])
        matrix, towards, variance = block[:, :-1, :-1], block[:, :-1, -1], block[:, -1, -1]
        diagonal = np.einsum("nii->ni", matrix)
        diagonal += np.maximum(error[own] ** 2, _NUGGET * diagonal)
        is_out = rejected[own] | prior.is_hidden(reports[rows], reports[own])
        diagonal *= np.where(is_out, 1e30, 1.0)
        weights = np.linalg.solve(matrix, towards[..., None])[..., 0] * ~is_out
        explained = (weights * towards).sum(1)
        tested[rows] = explained > _INFORMATIVE * variance
        left = np.maximum(variance - explained, 0) + np.maximum(error[rows] ** 2, _NUGGET * variance)
        score[rows] = np.abs(innovation[rows] - (weights * innovation[own]).sum(1)) / np.sqrt(left)

    for remaining in reversed(range(_ROUNDS)):
        in_threads(cross_validate, (stale[start : start + _CHUNK] for start in range(0, len(stale), _CHUNK)))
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

    # In a storm all the reports scatter widely, and one is not bad for scattering as its neighbours do.
    gone = np.flatnonzero(rejected)
    if near.shape[1] == _NEIGHBOURS:
        around = np.where(tested[near[gone]], score[near[gone]], 0)
        rejected[gone] = score[gone] > threshold * np.sort(around)[:, -3] / 1.5
    return rejected, tested


def _nearest(points: np.ndarray) -> np.ndarray:
    """(n, k) neighbours other than the report itself."""
    from scipy.spatial import KDTree

    count, tree = len(points), KDTree(points, balanced_tree=False)
    near = np.empty((count, min(_NEIGHBOURS, count - 1)), np.int32)
    for start in range(0, count, 128 * _CHUNK):
        rows = np.arange(start, min(start + 128 * _CHUNK, count))
        found = tree.query(points[rows], near.shape[1] + 1, workers=-1)[1]
        # Among reports at one place, a report need not come first in its own list, or be in it.
        own = found == rows[:, None]
        own[~own.any(axis=1), -1] = True
        near[rows] = found[~own].reshape(len(rows), -1)
    return near
