"""The exact engine for a sum of terms: H B H' + R written out, column by column, and factorised."""

from contextlib import suppress

import numpy as np
from scipy.linalg import cho_factor, cho_solve, solve_triangular

from xdamp.engines.direct.reported import covariance
from xdamp.engines.problem import Problem, Trend, Weights, WeightSolver
from xdamp.engines.variational.solver import balanced_inverse
from xdamp.errors import ConvergenceError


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
