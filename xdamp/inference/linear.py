"""Solve linear systems with an engine, and keep its set-up for the next slice or draw."""

import threading
from typing import Any, NamedTuple

import numpy as np

from xdamp.engines.equations import Tick
from xdamp.engines.problem import Problem
from xdamp.engines.settings import Engine, Needs
from xdamp.inference import state_space
from xdamp.inference.estimate import Estimate
from xdamp.inference.slice import System


class Method(NamedTuple):
    engine: Engine
    needs: Needs

    @property
    def solves_for_weights(self) -> bool:
        return self.engine._solves_for_weights(self.needs)

    def tightened(self) -> "Method":
        return self._replace(engine=self.engine._tightened())


class Workspace(threading.local):
    """Keeps the last set-up. Each thread has its own, as solvers hold state."""

    def __init__(self) -> None:
        self._last: tuple[Problem, Engine, Any] | None = None

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Workspace, ()

    def solver(self, problem: Problem, method: Method) -> Any:
        last, engine = self._last, method.engine
        if last is None or last[1] != engine or not last[0].shares_matrix(problem):
            last = self._last = None  # Free it before making another.
            if method.solves_for_weights:
                last = self._last = problem, engine, engine._prepare_weights(problem)
            else:
                last = self._last = problem, engine, engine._prepare(state_space.equations_of(problem))
        return last[2]


def solve(
    systems: list[System], method: Method, workspace: Workspace, tick: Tick | None = None
) -> list[Estimate]:
    """Systems are solved together where that is quicker."""
    problems = [system.problem for system in systems]
    if (
        len(systems) > 1
        and not method.solves_for_weights
        and all(len(p) and not len(p.trend.ridge) for p in problems)
    ):
        is_shared = all(map(problems[0].shares_matrix, problems[1:]))
        solver = (
            workspace.solver(problems[0], method)
            if is_shared
            else state_space.side_by_side(problems, method.engine)
        )
        if solver is not None:
            return state_space.solve_without_trend(systems, solver, tick)
    return [_solve_one(system, method, workspace, tick) for system in systems]


def _solve_one(system: System, method: Method, workspace: Workspace, tick: Tick | None) -> Estimate:
    problem = system.problem
    if not len(problem):
        return Estimate.zero(problem, np.zeros(0))
    if method.solves_for_weights:
        found = workspace.solver(problem, method)(system.innovation, problem.trend)
        if tick is not None:
            tick(found.iterations)
        return Estimate(error=problem.error, **found._asdict())
    if len(problem.trend.ridge):
        return state_space.solve_with_trend(system, workspace.solver(problem, method.tightened()), tick)
    return state_space.solve_without_trend([system], workspace.solver(problem, method), tick)[0]
