"""One slice's background, prior and reports, as arrays."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from xdamp.caching import cached_property
from xdamp.engines.interpolation import Interpolation
from xdamp.engines.problem import Problem, Trend
from xdamp.inference.instrument import evaluate, operate
from xdamp.observations import Status, mark
from xdamp.observations.reports import UNCROWDED
from xdamp.priors.covariance.total import PointCovariance
from xdamp.priors.domain import Domain, Places, Sites
from xdamp.priors.link import Angle, Link
from xdamp.priors.terms.base import LatticeTerm, point_covariance
from xdamp.priors.terms.trend import Covariate, TrendTerm, values_at

#: Errors are taken as at least this share of sigma. Below it, double precision cannot see the prior.
_TIGHTEST = 1e-6
#: Reports at one place that are this precise are given their common mean, or their weights would be huge.
_TIGHT = 1e-3


class SliceReports(NamedTuple):
    """The reports that serve a slice."""

    rows: np.ndarray  #: Their numbers in the input, one variable's after another's.
    places: Places
    value: np.ndarray  #: In the field's units, or the instrument's.
    error: np.ndarray  #: Their own, or zero.
    status: np.ndarray

    @property
    def nearest_time(self) -> np.ndarray:
        """Ties go to the earlier. Rounding to even would differ from one window to the next."""
        time = self.places.time
        return np.zeros(len(self.rows), int) if time is None else np.ceil(time - 0.5).astype(int)


class Variable(NamedTuple):
    """One of the fields that are analysed together."""

    link: Link
    state: np.ndarray  #: The background's, as (times, levels, *grid).
    covariates: Sequence[Covariate]
    error: np.ndarray | None  #: A fitted map, added to the reports' own errors, in the units of the solve.
    units: str | None
    reports: int  #: How many it has in the input.
    operator: Callable[[Any], Any] | None = None
    shared_error: float = (
        0.0  #: The share of their error variance that the reports round a node have in common.
    )

    @property
    def is_linear(self) -> bool:
        return self.operator is None and self.link.transforms_reports


class System(NamedTuple):
    """A linear problem and its innovations, for the reports that are used."""

    problem: Problem
    innovation: np.ndarray


@dataclass(eq=False)
class Slice:
    """Screening updates ``status``, ``value`` and ``error`` in place.

    In a linear analysis the last two are in the state's units, and otherwise in the reports' own.
    """

    domain: Domain
    variables: Sequence[Variable]
    terms: Sequence[LatticeTerm]
    reports: SliceReports
    sites: Sites
    guess: np.ndarray = field(init=False)  #: The background's state at the reports.
    status: np.ndarray = field(init=False)
    value: np.ndarray = field(init=False)
    error: np.ndarray = field(init=False)
    tested: np.ndarray | None = None  #: Whether each report was checked against its neighbours.

    def __post_init__(self) -> None:
        self.status = self.reports.status.copy()
        self.guess = self.background_at(self.sites, self.status)
        self.value = self.reports.value
        if self.is_linear and not all(variable.link.is_identity for variable in self.variables):
            self.value = self.by_variable(
                self.sites, lambda v, at: v.link.report(self.value[at], self.guess[at])
            )
        self.error = self.error_at(self.sites, self.reports.value, self.reports.error)

    @property
    def is_linear(self) -> bool:
        return all(variable.is_linear for variable in self.variables)

    @property
    def used(self) -> np.ndarray:
        return self.status == 0

    def by_variable(self, sites: Sites, find: Callable[[Variable, Any], np.ndarray]) -> np.ndarray:
        """``find`` is given each variable and its rows among the sites."""
        if len(self.variables) == 1:
            return find(self.variables[0], slice(None))
        found = np.empty(len(sites))
        for number, variable in enumerate(self.variables):
            found[sites.variable == number] = find(variable, sites.variable == number)
        return found

    def background_at(self, sites: Sites, status: np.ndarray) -> np.ndarray:
        """The state at the sites. Those that cannot be analysed are marked in ``status``."""

        def sampled(variable: Variable, rows: Any) -> np.ndarray:
            if not isinstance(variable.link, Angle):
                return sites.sample(variable.state)[rows]
            sine, cosine = (sites.sample(part(np.radians(variable.state)))[rows] for part in (np.sin, np.cos))
            return np.degrees(np.arctan2(sine, cosine))

        guess = self.by_variable(sites, sampled)
        mark(status, ~sites.locate().inside, Status.OFF_GRID)
        mark(status, np.isnan(guess), Status.MASKED_CELL)
        if any(variable.covariates for variable in self.variables):
            total = self.by_variable(sites, lambda v, at: values_at(v.covariates, sites).sum(1)[at])
            mark(status, np.isnan(total), Status.MISSING_COVARIATE)
        return guess

    def error_at(self, sites: Sites, value: np.ndarray, own: np.ndarray) -> np.ndarray:
        """In the units of the solve, for reports with these values and errors of their own."""

        def combined(variable: Variable, rows: Any) -> np.ndarray:
            error = own[rows]
            if variable.is_linear and not variable.link.is_identity:
                with np.errstate(invalid="ignore"):
                    error = np.where(error > 0, variable.link.state_error(value[rows], error), error)
            return error if variable.error is None else np.hypot(error, sites.sample(variable.error)[rows])

        return self.by_variable(sites, combined)

    def in_field_units(self, state: np.ndarray) -> np.ndarray:
        """What each report would be, were this the state there."""
        if self.variables[0].operator is not None:
            return self.seen(state)
        return self.by_variable(self.sites, lambda variable, rows: variable.link.field(state[rows]))

    def seen(self, state: np.ndarray) -> np.ndarray:
        """What ``value`` would be, were this the state at the reports."""
        variable = self.variables[0]
        value = state if self.is_linear else variable.link.unbounded(state)
        if variable.operator is None or np.isnan(value).all():
            return value
        return evaluate(variable.operator, value, self.reports.rows, variable.reports)

    def measure(self, state: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The same, and its derivative by that state."""
        if self.is_linear:
            return state, np.ones_like(state)
        (variable,) = self.variables
        value, slope = variable.link.unbounded(state), variable.link.slope(state)
        if variable.operator is None or np.isnan(value).all():
            return value, slope
        seen, inner = operate(variable.operator, value, self.reports.rows, variable.reports)
        return seen, slope * inner

    @cached_property
    def operators(self) -> list[Interpolation]:
        """H for each term, at all the reports."""
        return [term.operator(self.sites) for term in self.terms]

    @cached_property
    def sigma(self) -> np.ndarray:
        """The prior's nominal standard deviation at the reports."""
        return np.sqrt(sum(term.loading(self.sites).variance(term.kernel) for term in self.terms))

    @cached_property
    def trend(self) -> TrendTerm:
        """It is scaled to the reports that are in use when it is first asked for."""
        covariates = [variable.covariates for variable in self.variables]
        return TrendTerm(self.domain, covariates, self.sites.take(self.used if any(covariates) else slice(0)))

    @cached_property
    def design(self) -> np.ndarray:
        return self.trend.design(self.sites)

    def covariance(self) -> PointCovariance:
        """Among the reports that are used."""
        return point_covariance(self.terms, self.sites.take(self.used))

    def system(self, innovation: np.ndarray, error: np.ndarray) -> System:
        """Both arrays have an entry for each of the slice's reports."""
        used = slice(None) if self.used.all() else self.used
        sigma, innovation, error = self.sigma[used], innovation[used], error[used]
        if any(variable.shared_error for variable in self.variables):
            error = error * self._crowding(self.sites.take(used))
        if len(tight := np.flatnonzero(error < _TIGHT * sigma)):
            innovation, error = innovation.copy(), error.copy()
            places = self.sites.places.take(np.arange(len(self.status))[used][tight])
            innovation[tight], error[tight] = _shared(places, innovation[tight], error[tight], sigma[tight])
        ridge = np.zeros(0)
        if self.trend.size:
            owner = self.sites.variable[used]
            parts = (
                (innovation[owner == k], sigma[owner == k], error[owner == k])
                for k in range(len(self.variables))
            )
            ridge = self.trend.ridge([_size(*part) for part in parts])
        operators = [operator.take(used) for operator in self.operators]
        return System(
            Problem(self.terms, operators, error, Trend(self.design[used], ridge), self.covariance),
            innovation,
        )

    def _crowding(self, sites: Sites) -> np.ndarray:
        """The factor on each error that gives a crowd's mean its true variance (Kish's design effect)."""
        node = sites.nearest_nodes().astype(np.int64)
        for index, length in zip(sites.places[2:5], self.domain.shape, strict=False):
            node = node if index is None else node * length + np.rint(index).astype(int)
        _, crowd, sizes = np.unique(node, return_inverse=True, return_counts=True)
        share = np.array([variable.shared_error for variable in self.variables])[sites.variable]
        return np.sqrt(1 + share * np.maximum(sizes[crowd] / UNCROWDED - 1, 0))

    def read(self, latent: Sequence[np.ndarray], coefficients: np.ndarray) -> np.ndarray:
        """The increment at the reports."""
        return sum(map(Interpolation.apply, self.operators, latent), self.design @ coefficients)

    def increment(self, latent: Sequence[np.ndarray], coefficients: np.ndarray) -> np.ndarray:
        """Of the state, on the domain."""
        total = np.zeros(self.domain.shape)
        for term, own in zip(self.terms, latent, strict=True):
            term.add_to(total, own.reshape(term.shape))
        self.trend.add_to(total, coefficients)
        return total


def _size(innovation: np.ndarray, sigma: np.ndarray, error: np.ndarray) -> float:
    if not len(error):
        return 1.0
    departure = np.average(innovation**2, weights=(error.min() / error) ** 2)
    return float(np.sqrt(np.mean(sigma**2) + departure + error.min() ** 2))


def _shared(
    places: Places, innovation: np.ndarray, error: np.ndarray, sigma: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Precise reports at one place get their mean, and share the greatest weight by their precisions."""
    keys = np.nan_to_num(np.column_stack([part for part in places if part is not None]))
    order, place = np.lexsort(keys.T), np.empty(len(keys), int)  # np.unique is ten times slower on rows.
    place[order] = np.append(0, np.diff(keys[order], axis=0).any(1).cumsum())
    precision = np.maximum(error / sigma, 1e-100) ** -2.0
    total = np.bincount(place, precision)[place]
    mean = np.bincount(place, precision / total * innovation)[place]
    return mean, np.maximum(error, _TIGHTEST * sigma * np.sqrt(total / precision))
