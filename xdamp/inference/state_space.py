"""One Matérn term through its normal equations, with the trend's coefficients eliminated."""

from dataclasses import replace
from math import prod

import numpy as np

from xdamp.engines.equations import NormalEquations, Solution, Solver, Tick, fills_lanes
from xdamp.engines.problem import Problem
from xdamp.engines.settings import Engine
from xdamp.inference.estimate import Estimate
from xdamp.inference.slice import System
from xdamp.priors.model import Model


def model_of(problem: Problem) -> Model:
    return problem.terms[0].sparse  # type: ignore[attr-defined]


def equations_of(problem: Problem) -> NormalEquations:
    return model_of(problem).equations(problem.operators[0], problem.error**-2.0)


def right_hand_side(problem: Problem, values: np.ndarray) -> np.ndarray:
    """H' inv(R) times a value for each report."""
    return problem.operators[0].transpose(values * problem.error**-2.0).reshape(model_of(problem).shape)


def side_by_side(problems: list[Problem], engine: Engine) -> Solver | None:
    """A solver for problems with one prior and different reports, if solving them together is quicker."""
    term, model = problems[0].terms[0], model_of(problems[0])
    suits = engine._batches and model.beside is None and fills_lanes(len(problems), prod(model.shape))
    if not (suits and all(term.has_correlation_of(problem.terms[0]) for problem in problems)):
        return None
    each = [equations_of(problem) for problem in problems]
    data = np.zeros((len(each), max(len(equations.data) for equations in each), *model.shape))
    for planes, equations in zip(data, each, strict=True):
        planes[: len(equations.data)] = equations.data
    return engine._prepare(replace(each[0], data=data))


def _ending(found: Solution, rows: int | slice) -> dict:
    return {
        "iterations": int(np.max(found.iterations[rows])),
        "residual": float(np.max(found.residual[rows])),
        "converged": bool(found.converged[rows].all()),
    }


def solve_without_trend(systems: list[System], solver: Solver, tick: Tick | None) -> list[Estimate]:
    rhs = [right_hand_side(*system) for system in systems]
    found, none = solver(np.stack(rhs) if len(rhs) > 1 else rhs[0][None], tick), np.zeros((0, 0))
    return [
        Estimate([found.increment[k]], np.zeros(0), none, system.problem.error, **_ending(found, k))
        for k, system in enumerate(systems)
    ]


def solve_with_trend(system: System, solver: Solver, tick: Tick | None) -> Estimate:
    """It takes a solve for each column of the trend, and one more."""
    (problem, innovation), model = system, model_of(system.problem)
    (design, ridge), root = problem.trend, 1 / problem.error
    # Least squares takes out most of the trend, so that the field is not a small difference of large ones.
    rough = np.linalg.lstsq(root[:, None] * design, root * innovation, 1e-6)[0]
    columns = np.column_stack([design, innovation - design @ rough])
    found = solver(np.stack([right_hand_side(problem, column) for column in columns.T]), tick)
    fields = found.increment
    left = root[:, None] * (
        columns - np.column_stack([problem.operators[0].apply(field) for field in fields])
    )
    # As a sum of energies, the Schur complement is wrong only by the square of the solves' errors.
    flat = fields.reshape(len(fields), -1)
    schur = left.T @ left + [flat @ model.precision_product(field).ravel() for field in fields]
    covariance = np.linalg.inv(schur[:-1, :-1] + np.diag(ridge))
    change = covariance @ (schur[:-1, -1] - ridge * rough)
    u, response = fields[-1] - np.tensordot(change, fields[:-1], 1), [[field] for field in fields[:-1]]
    return Estimate(
        [u], rough + change, covariance, problem.error, None, response, **_ending(found, slice(None))
    )
