"""The analysis as the engines see it: the prior's terms, H and R, kept apart.

The increment is the sum of independent Gaussian terms and a trend. Each term has a latent field, shaped
(modes, times, levels, rows, columns), and its own part of H, which reads that field at the reports.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from xdamp.caching import cached_property
from xdamp.engines.interpolation import Interpolation


class Term(Protocol):
    @property
    def shape(self) -> tuple[int, ...]:
        """Of the latent field."""

    @property
    def correlation(self) -> Any:
        """The latent field's covariance, as a tuple of arrays whose ``apply`` multiplies a field by it."""

    @property
    def is_zonal(self) -> bool:
        """Whether its correlation is ``Separable``, and the same all along rows that go right round."""

    def has_correlation_of(self, other: Any) -> bool: ...


class ReportCovariance(Protocol):
    """The prior's covariance between reports. It may be approximate, as it only speeds the solve up."""

    def sparse_coordinates(self, rows: np.ndarray) -> np.ndarray:
        """(rows, axes), in which those of these reports that are near each other are strongly correlated."""

    def among(self, rows: np.ndarray) -> np.ndarray:
        """(blocks, k) report numbers to (blocks, k, k) covariances."""


class Trend(NamedTuple):
    """The term of low rank: columns whose coefficients have independent Gaussian priors."""

    design: np.ndarray  #: (reports, columns)
    ridge: np.ndarray  #: (columns,) the prior precision of each coefficient.


@dataclass(frozen=True, eq=False)
class Problem:
    terms: Sequence[Term]
    operators: Sequence[Interpolation]  #: H for each term.
    error: np.ndarray  #: The standard deviations, so R is the diagonal matrix of their squares.
    trend: Trend
    make_covariance: Callable[[], Any]

    @cached_property
    def covariance(self) -> ReportCovariance:
        """Only some engines ask for it."""
        return self.make_covariance()

    def __len__(self) -> int:
        return len(self.error)

    def shares_matrix(self, other: "Problem") -> bool:
        """Whether one set-up serves both."""
        return (
            len(self.terms) == len(other.terms)
            and all(
                ours.has_correlation_of(theirs) for ours, theirs in zip(self.terms, other.terms, strict=True)
            )
            and np.array_equal(self.error, other.error)
            and all(ours.equals(theirs) for ours, theirs in zip(self.operators, other.operators, strict=True))
        )


class Weights(NamedTuple):
    """The solution in observation space."""

    weights: np.ndarray  #: (reports,)
    latent: list[np.ndarray]  #: For each term, its correlation times H' ``weights``.
    coefficients: np.ndarray  #: Of the trend.
    coefficient_covariance: np.ndarray
    iterations: int
    residual: float  #: What the engine's stopping rule compares with its tolerance.
    converged: bool


class WeightSolver(Protocol):
    """H B H' + R, set up for solving."""

    def __call__(self, innovation: np.ndarray, trend: Trend) -> Weights: ...
