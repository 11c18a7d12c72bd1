"""The default engine: choose the program that fits the problem, and iterate it to the tolerance."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import jax
import numpy as np

from xdamp.engines.kernels import top_level
from xdamp.engines.problem import LANES, SMALL, Problem, Solution, Solver, Tick
from xdamp.engines.programs import Lanes, Program, Single
from xdamp.errors import ConvergenceError, InputError

#: A breakdown this close to the answer is rounding, and ends the iteration.
_ROUNDING = 1e-9


def prepare(problem: Problem, tolerance: float, max_iterations: int, devices: Sequence[Any] | None) -> Solver:
    if problem.degree > 2:
        raise ConvergenceError(
            f"The iterative engines cannot converge on a prior as smooth as nu = {problem.degree - 1}. "
            'Use method="exact", or nu = 1.'
        )
    if devices is not None and problem.coupling is not None:
        raise InputError(
            "A space-time analysis cannot be split over devices. Leave out devices or timescale."
        )
    return _Solver(problem, tolerance, max_iterations, devices)


class _Solver:
    def __init__(self, problem: Problem, tolerance: float, limit: int, devices: Sequence[Any] | None) -> None:
        self._problem, self._tolerance, self._limit, self._devices = problem, tolerance, limit, devices

    def _program(self, problem: Problem) -> Program:
        if problem.coupling is not None:
            from xdamp.engines.spacetime import SpaceTime

            return SpaceTime(problem)
        if self._devices is not None:
            from xdamp.engines.bands import Bands

            return Bands(problem, self._devices)
        return Single(problem)

    @cached_property
    def _single(self) -> Program:
        return self._program(self._problem)

    @cached_property
    def _lanes(self) -> Program:
        return Lanes(self._problem)

    def __call__(self, rhs: np.ndarray, tick: Tick | None = None) -> Solution:
        problem, count = self._problem, len(rhs)
        own_matrices = problem.data.ndim == 4 and problem.coupling is None
        small = rhs[0].size <= SMALL and self._devices is None and problem.coupling is None
        parts = []
        with jax.enable_x64(True), top_level(self._devices is None):
            if small and 2 * count >= LANES:
                for first in range(0, count, LANES):
                    # The last is repeated to fill the lanes, since another count would be compiled anew.
                    rows = np.minimum(np.arange(first, first + LANES), count - 1)
                    program = (
                        Lanes(replace(problem, data=problem.data[rows])) if own_matrices else self._lanes
                    )
                    parts.append([part[: count - first] for part in self._run(program, rhs[rows], tick)])
            else:
                for row in range(count):
                    own = self._program(replace(problem, data=problem.data[row])) if own_matrices else None
                    parts.append([part[None] for part in self._run(own or self._single, rhs[row], tick)])
        return Solution(*(parts[0] if len(parts) == 1 else map(np.concatenate, zip(*parts, strict=True))))

    def _run(self, program: Program, rhs: np.ndarray, tick: Tick | None) -> Solution:
        state = program.start(rhs)
        error = best = np.array(np.inf)
        for _ in range(self._limit):
            state = program.iterate(state, self._tolerance)
            error = np.array(program.fetch(state.error))
            best = np.fmin(best, error)
            if (np.isnan(error) & (best > _ROUNDING)).any():
                raise ConvergenceError(
                    "The iteration broke down, because the problem is too stiff for double precision. Check that "
                    'the observation errors and the lengthscale are in the right units, or use method="exact".'
                )
            if tick is not None:
                tick(1)
            if not (error > self._tolerance).any():
                break
        converged = ~(error > self._tolerance)
        error = np.where(np.isnan(error), best, error)
        return Solution(program.fetch(state.solution), program.fetch(state.iterations), error, converged)
