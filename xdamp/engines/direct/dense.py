"""The exact engine for a sum of terms: H B H' + R written out, column by column, and factorised."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from math import prod

import numpy as np
from scipy.linalg import cho_factor, cho_solve, solve_triangular

from xdamp.engines.interpolation import Interpolation
from xdamp.engines.problem import Problem, Term, Trend, Weights, WeightSolver
from xdamp.engines.threads import in_threads
from xdamp.engines.variational.solver import balanced_inverse
from xdamp.errors import ConvergenceError

#: Latent values that are multiplied at a time.
_BATCH = 1_000_000


def work(terms: Sequence[Term], columns: int) -> int:
    """How many latent values go through a product, for so many columns of B."""
    return columns * sum(prod(term.shape) for term in terms)


def batches(terms: Sequence[Term], count: int) -> Iterator[slice]:
    size = max(_BATCH // max(prod(term.shape) for term in terms), 1)
    return (slice(start, start + size) for start in range(0, count, size))


def covariance(
    terms: Sequence[Term], left: Sequence[Interpolation], right: Sequence[Interpolation]
) -> tuple[np.ndarray, np.ndarray]:
    """Between what two sets of operators read, and the first set's variance, by a product for each."""
    parts = [
        (term.correlation, term.shape, a.matrix, b.matrix)
        for term, a, b in zip(terms, left, right, strict=True)
    ]
    across, own = np.zeros((len(left[0].cells), len(right[0].cells))), np.zeros(len(left[0].cells))

    def fill(rows: slice) -> None:
        for correlation, shape, ours, theirs in parts:
            sources = ours[rows].toarray()
            fields = correlation.apply(sources.reshape(-1, *shape)).reshape(sources.shape)
            across[rows] += (theirs @ fields.T).T
            own[rows] += np.einsum("kn,kn->k", fields, sources)

    in_threads(fill, batches(terms, len(own)))
    return across, own


class Solver:
    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        matrix = covariance(problem.terms, problem.operators, problem.operators)[0]
        matrix = (matrix + matrix.T) / 2 + np.diag(problem.error**2)
        try:
            self._factor = cho_factor(matrix, lower=True, overwrite_a=True)
        except (np.linalg.LinAlgError, ValueError):
            raise ConvergenceError(
                "The exact engine cannot solve this problem in double precision. "
                "Use a smaller nu, a shorter lengthscale, a larger obs_error or a coarser grid."
            ) from None

    def whiten(self, values: np.ndarray, transpose: bool = False) -> np.ndarray:
        """The inverse of the Cholesky factor, or of its transpose, times (reports, k)."""
        return solve_triangular(self._factor[0], values, lower=True, trans=int(transpose), check_finite=False)

    def __call__(self, innovation: np.ndarray, trend: Trend) -> Weights:
        design = self.whiten(trend.design)
        spread = balanced_inverse(design.T @ design + np.diag(trend.ridge))
        coefficients = spread @ (self.whiten(innovation) @ design)
        weights = cho_solve(self._factor, innovation - trend.design @ coefficients)
        terms = zip(self._problem.terms, self._problem.operators, strict=True)
        latent = [term.correlation.apply(operator.transpose(weights)) for term, operator in terms]
        return Weights(weights, latent, coefficients, spread, 0, 0.0, True)


class Rescued:
    """An iteration that gives way to the dense factor if it falls short.

    It does so where precise reports outnumber the nodes that they read, which leaves H B H' singular.
    """

    def __init__(self, problem: Problem, iterate: WeightSolver) -> None:
        self._problem, self._iterate = problem, iterate
        self._direct: Solver | None = None

    def __call__(self, innovation: np.ndarray, trend: Trend) -> Weights:
        if self._direct is not None:
            return self._direct(innovation, trend)
        found = self._iterate(innovation, trend)
        if not found.converged:
            with suppress(ConvergenceError):
                self._direct = Solver(self._problem)
                return self._direct(innovation, trend)._replace(iterations=found.iterations)
        return found
