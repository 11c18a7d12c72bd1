"""The result of a solve, whichever space it was made in."""

from typing import NamedTuple

import numpy as np

from xdamp.engines.problem import Problem


class Estimate(NamedTuple):
    latent: list[np.ndarray]  #: For each term.
    coefficients: np.ndarray
    coefficient_covariance: np.ndarray
    error: np.ndarray  #: Of the used reports, in the linear problem that was solved last.
    weights: np.ndarray | None = None  #: If it was solved in observation space.
    #: The latent fields that make up for each column of the trend, if the solve had to find them.
    response: list[list[np.ndarray]] | None = None
    iterations: int = 0
    residual: float = 0.0
    converged: bool = True

    @classmethod
    def zero(cls, problem: Problem, weights: np.ndarray | None = None) -> "Estimate":
        columns = len(problem.trend.ridge)
        latent = [np.zeros(term.shape) for term in problem.terms]
        return cls(latent, np.zeros(columns), np.zeros((columns, columns)), problem.error, weights)

    def plus(self, other: "Estimate", multiple: float) -> "Estimate":
        return self._replace(
            latent=[ours + multiple * theirs for ours, theirs in zip(self.latent, other.latent, strict=True)],
            coefficients=self.coefficients + multiple * other.coefficients,
            weights=None
            if self.weights is None or other.weights is None
            else self.weights + multiple * other.weights,
        )

    def inner(self, other: "Estimate", problem: Problem) -> float:
        """The two increments' latent fields multiplied through the prior's precision."""
        if self.weights is not None:
            return float(
                sum(self.weights @ h.apply(u) for h, u in zip(problem.operators, other.latent, strict=True))
            )
        model = problem.terms[0].sparse  # type: ignore[attr-defined]
        return float(np.vdot(model.precision_product(self.latent[0].reshape(model.shape)), other.latent[0]))
