"""A sparse inverse Cholesky factor of H B H' + R, from each report's few nearest earlier neighbours.

It is the factor of that pattern which is closest in Kullback-Leibler divergence (Schäfer, Katzfuss and
Owhadi 2021, SIAM J. Sci. Comput. 43, A2019), with neighbours shared within blocks.
"""

from typing import NamedTuple

import numpy as np

from xdamp.engines.equations import Array
from xdamp.engines.problem import Problem
from xdamp.engines.threads import in_threads
from xdamp.engines.variational.arrays import namespace, scatter_add
from xdamp.engines.variational.neighbours import TARGETS, filled, make_blocks
from xdamp.errors import ConvergenceError

_GIVEN = 32
#: Blocks worked on at a time, so that they stay in the processor's cache.
_CHUNK = 128


class InverseFactor(NamedTuple):
    """U, where U'U is near the inverse."""

    members: Array  #: (blocks, k) report numbers.
    rows: Array  #: (blocks, TARGETS, k)

    def whiten(self, values: Array) -> Array:
        """U times (reports, columns), as (blocks, TARGETS, columns)."""
        return self.rows @ namespace(values, self.members).take(values, self.members, 0, mode="clip")

    def apply(self, residual: Array) -> Array:
        return scatter_add(len(residual), self.members, self.rows.mT @ self.whiten(residual[:, None]))


def cholesky(matrices: np.ndarray) -> np.ndarray:
    """Of a stack. Where a tabulated covariance is not quite positive, its diagonal is raised until it is."""
    diagonal = np.einsum("bii->bi", matrices)
    original = diagonal.copy()
    for share in (1e-11, 1e-8, 1e-6, 1e-4, 1e-2, 1.0):
        diagonal[:] = original * (1 + share)
        try:
            return np.linalg.cholesky(matrices)
        except np.linalg.LinAlgError:
            if len(matrices) > 1:
                diagonal[:] = original
                return np.concatenate([cholesky(half) for half in np.array_split(matrices, 2)])
    raise ConvergenceError("The prior's covariance between the reports is not finite. Check its maps.")


def with_errors(covariance: np.ndarray, error: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Blocks of H B H' + R, in place. ``error`` is shaped like ``rows``, and row -1 is independent."""
    if (absent := rows < 0).any():
        covariance *= ~(absent[:, :, None] | absent[:, None])
    np.einsum("bii->bi", covariance)[:] += error**2
    return covariance


def last_rows_of_inverse(factor: np.ndarray, count: int) -> np.ndarray:
    """Of a stack of lower triangles, by back substitution in all of them at once."""
    size = factor.shape[1]
    rows = np.zeros((len(factor), count, size))
    rows[:, :, size - count :] = np.eye(count)
    for k in reversed(range(size)):
        rows[:, :, k] -= (rows[:, :, k + 1 :] @ factor[:, k + 1 :, k, None])[..., 0]
        rows[:, :, k] /= factor[:, k, k, None]
    return rows


def inverse_factor(problem: Problem) -> InverseFactor:
    members = np.vstack(list(make_blocks(len(problem), problem.covariance.sparse_coordinates, _GIVEN)))

    def rows(own: np.ndarray) -> np.ndarray:
        factor = cholesky(with_errors(problem.covariance.among(filled(own)), problem.error[filled(own)], own))
        return last_rows_of_inverse(factor, TARGETS) * (own[:, -TARGETS:, None] >= 0)

    parts = in_threads(rows, np.array_split(members, -(-len(members) // _CHUNK)))
    return InverseFactor(filled(members).astype(np.int32), np.concatenate(parts))
