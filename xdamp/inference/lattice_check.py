"""The error variance that given kriging weights really have, under the lattice's own covariance.

Each prediction needs a product with that covariance. Predictions that are far apart share one.
"""

from collections.abc import Callable
from functools import partial
from math import prod

import numpy as np

from xdamp.engines.interpolation import Interpolation
from xdamp.engines.problem import Problem
from xdamp.engines.settings import MessagePassing
from xdamp.engines.threads import in_threads
from xdamp.inference.slice import Slice
from xdamp.priors.domain import Sites
from xdamp.priors.model import Model
from xdamp.priors.terms.base import LatticeTerm

#: The fewest sites that are checked, and the latent values that are multiplied at a time.
_FEWEST, _AT_ONCE = 6, 2_500_000
#: Places so many lengthscales apart have a correlation of at most 0.004.
_INDEPENDENT = 5.5
#: On more nodes than this, a few iterative solves are quicker than a factor.
_MOST_FACTORISED = 300_000


class LatticeCheck:
    """For as many of these sites, taken in order, as can be afforded. ``kept`` marks them."""

    def __init__(self, part: Slice, problem: Problem, sites: Sites, has_factors: bool) -> None:
        self._terms, self._operators, self._has_factors = part.terms, problem.operators, has_factors
        field, most = np.arange(len(sites)), len(sites)
        if all(term.is_stationary for term in part.terms):
            kernels = [term.kernel for term in part.terms]
            longest = max(kernel.lengthscale * np.exp(np.hypot(*kernel.ellipse) / 2) for kernel in kernels)
            field = _colours(sites.points.position, _INDEPENDENT * longest)
            most = max(
                _AT_ONCE // sum(prod(term.shape) for term in part.terms), np.sort(field)[:_FEWEST][-1] + 1
            )
        self.kept = field < most
        self._field, self._sites = field[self.kept], sites.take(self.kept)

    def variance(self, reports: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Of each kept site's value less its weighted reports, without the reports' own errors."""
        total = np.zeros(len(weights))
        for term, operator in zip(self._terms, self._operators, strict=True):
            own, read = term.operator(self._sites), operator.take(reports)
            cells = np.hstack([own.cells, read.cells.reshape(len(total), -1)])
            shares = np.hstack([own.weights, -(read.weights * weights[..., None]).reshape(len(total), -1)])
            total += _variances(self._product(term), Interpolation(own.shape, cells, shares), self._field)
        return total

    def _product(self, term: LatticeTerm) -> Callable[[np.ndarray], np.ndarray]:
        model = term.model
        is_dear = not (self._has_factors or term.is_zonal) and prod(term.shape) > _MOST_FACTORISED
        is_plain = term.is_stationary and term.shape[:3] == (1, 1, 1) and len(model.precision.powers) == 3
        return partial(_by_iteration, model) if is_dear and is_plain else term.correlation.apply


def _colours(position: np.ndarray, distance: float) -> np.ndarray:
    """The lowest number for each place that no earlier one within ``distance`` has."""
    is_near, numbers = (
        np.linalg.norm(position[:, None] - position, axis=2) < distance,
        np.zeros(len(position), int),
    )
    for k in range(len(position)):
        numbers[k] = np.setdiff1d(np.arange(k + 1), numbers[:k][is_near[k, :k]])[0]
    return numbers


def _by_iteration(model: Model, fields: np.ndarray) -> np.ndarray:
    nothing = Interpolation(model.shape, np.zeros((0, 1), int), np.zeros((0, 1)))
    solve = MessagePassing()._prepare(model.equations(nothing, np.zeros(0)))
    return solve(fields.reshape(-1, *model.shape)).increment.reshape(fields.shape)


def _variances(
    product: Callable[[np.ndarray], np.ndarray], sums: Interpolation, field: np.ndarray
) -> np.ndarray:
    """Of weighted sums of one term's nodes. Those with one ``field`` number are found in one product."""
    found, count = np.empty(len(field)), field.max() + 1

    def fill(numbers: np.ndarray) -> None:
        rows = np.isin(field, numbers)
        cells = sums.cells[rows] + prod(sums.shape) * (field[rows, None] - numbers[0])
        own = Interpolation((len(numbers), *sums.shape), cells, sums.weights[rows])
        found[rows] = own.apply(product(own.transpose(np.ones(len(cells)))))

    step = int(np.clip(_AT_ONCE // prod(sums.shape), 1, count / 2 + 0.5))
    in_threads(fill, np.array_split(np.arange(count), -(-count // step)))
    return found
