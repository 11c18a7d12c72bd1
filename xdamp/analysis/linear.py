"""The linear analysis of one or several slices, with the covariates' coefficients eliminated."""

import threading
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from xdamp.analysis.case import Case
from xdamp.engines.equations import Solution, Solver, Tick, fills_lanes
from xdamp.engines.interpolation import Interpolation
from xdamp.engines.settings import Engine
from xdamp.priors.model import Model

#: Errors are taken as at least this share of sigma. Below it, double precision cannot see the prior.
_TIGHTEST = 1e-6
#: The prior spread of a covariate's effect, in departures: flat, but never singular.
_LOOSE = 1000.0


@dataclass(frozen=True, eq=False)
class System:
    """Minimise u'Qu + sum(weight (innovation - Hu - design b)²) + ridge b'b, over the used reports."""

    model: Model
    observer: Interpolation
    weight: np.ndarray
    innovation: np.ndarray
    design: np.ndarray | None
    ridge: float

    def shares_matrix(self, other: "System") -> bool:
        return (
            self.shares_prior(other)
            and np.array_equal(self.weight, other.weight)
            and self.observer.equals(other.observer)
        )

    def shares_prior(self, other: "System") -> bool:
        ours, theirs = self.model, other.model
        return ours.discretisation is theirs.discretisation and np.array_equal(
            ours.precision.powers, theirs.precision.powers
        )

    def pull(self, values: np.ndarray) -> np.ndarray:
        return self.observer.transpose(self.weight * values)


class Response(NamedTuple):
    """How u makes up for each covariate."""

    fields: np.ndarray  #: (terms, *model.shape)
    covariance: np.ndarray  #: Of the coefficients.


class Estimate(NamedTuple):
    system: System
    u: np.ndarray
    coefficients: np.ndarray | None = None
    response: Response | None = None
    iterations: int = 0
    residual: float = 0.0
    converged: bool = True


class Workspace(threading.local):
    """Keeps the last set-up for the next slice or draw. Each thread has its own, as solvers hold state."""

    def __init__(self) -> None:
        self._last: tuple[System, Engine, Solver] | None = None

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Workspace, ()

    def solver(self, system: System, engine: Engine) -> Solver:
        last = self._last
        if last is None or last[1] != engine or not last[0].shares_matrix(system):
            last = self._last = None  # Free it before making another.
            last = self._last = (
                system,
                engine,
                engine._prepare(system.model.problem(system.observer, system.weight)),
            )
        return last[2]


def make_system(case: Case, innovation: np.ndarray, error: np.ndarray) -> System:
    """Both arrays have an entry for each of the case's reports."""
    used = slice(None) if case.used.all() else case.used
    observer = Interpolation(case.observer.shape, case.observer.cells[used], case.observer.weights[used])
    sigma = np.einsum("nk->n", observer.weights)
    weight, innovation = _weights(error[used], sigma, observer), innovation[used]
    design, ridge = None, 0.0
    if case.trend is not None and len(weight):
        design = case.trend.at_reports[used]
        departure = np.average(innovation**2, weights=weight)
        ridge = 1 / (_LOOSE**2 * (np.mean(sigma**2) + departure + 1 / weight.max()))
    return System(case.model, observer, weight, innovation, design, ridge)


def _weights(error: np.ndarray, sigma: np.ndarray, observer: Interpolation) -> np.ndarray:
    weight = np.maximum(error, _TIGHTEST * sigma) ** -2.0
    if len(tight := np.flatnonzero(error < _TIGHTEST * sigma)) > 1:
        # Those at one place share the greatest weight by their precisions.
        within = observer.weights[tight] @ np.sqrt(np.arange(2, 2 + observer.weights.shape[1]) + np.pi)
        place = np.unique(observer.cells[tight, 0] + 1j * within, return_inverse=True)[1]
        precision = np.maximum(error[tight] / sigma[tight], 1e-100) ** -2.0
        weight[tight] *= precision / np.bincount(place, precision)[place]
    return weight


def solve(
    systems: list[System], engine: Engine, workspace: Workspace, tick: Tick | None = None
) -> list[Estimate]:
    """Systems are solved together where that is quicker."""
    if len(systems) > 1 and all(len(s.weight) and s.design is None for s in systems):
        solver = _joint_solver(systems, engine, workspace)
        if solver is not None:
            found = solver(np.stack([s.pull(s.innovation) for s in systems]), tick)
            return [
                Estimate(s, found.increment[k], None, None, *_ending(found, k)) for k, s in enumerate(systems)
            ]
    return [_solve_one(system, engine, workspace, tick) for system in systems]


def _joint_solver(systems: list[System], engine: Engine, workspace: Workspace) -> Solver | None:
    first = systems[0]
    if all(first.shares_matrix(other) for other in systems[1:]):
        return workspace.solver(first, engine)
    suits = first.model.beside is None and fills_lanes(len(systems), int(np.prod(first.model.shape)))
    if not (engine._batches and suits and all(map(first.shares_prior, systems))):
        return None
    problems = [system.model.problem(system.observer, system.weight) for system in systems]
    data = np.zeros((len(systems), max(len(problem.data) for problem in problems), *first.model.shape))
    for planes, problem in zip(data, problems, strict=True):
        planes[: len(problem.data)] = problem.data
    return engine._prepare(replace(problems[0], data=data))


def _ending(found: Solution, rows: int | slice) -> tuple[int, float, bool]:
    return (
        int(np.max(found.iterations[rows])),
        float(np.max(found.residual[rows])),
        bool(found.converged[rows].all()),
    )


def _solve_one(system: System, engine: Engine, workspace: Workspace, tick: Tick | None) -> Estimate:
    if not len(system.weight):
        return Estimate(system, np.zeros(system.model.shape))
    if system.design is None:
        found = workspace.solver(system, engine)(system.pull(system.innovation)[None], tick)
        return Estimate(system, found.increment[0], None, None, *_ending(found, 0))

    # Least squares takes out most of the trend, so that the field is not a small difference of large ones.
    root = np.sqrt(system.weight)
    rough = np.linalg.lstsq(root[:, None] * system.design, root * system.innovation, 1e-6)[0]
    columns = np.column_stack([system.design, system.innovation - system.design @ rough])
    found = workspace.solver(system, engine._tightened())(np.stack([system.pull(c) for c in columns.T]), tick)
    fields = found.increment
    left = columns - np.column_stack([system.observer.apply(field) for field in fields])
    # As a sum of energies, the Schur complement is wrong only by the square of the solves' errors.
    flat = fields.reshape(len(fields), -1)
    schur = left.T @ (system.weight[:, None] * left) + [flat @ system.model.times(f).ravel() for f in fields]
    covariance = np.linalg.inv(schur[:-1, :-1] + system.ridge * np.eye(len(rough)))
    change = covariance @ (schur[:-1, -1] - system.ridge * rough)
    u = fields[-1] - np.tensordot(change, fields[:-1], 1)
    response = Response(fields[:-1], covariance)
    return Estimate(system, u, rough + change, response, *_ending(found, slice(None)))
