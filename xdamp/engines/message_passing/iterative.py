"""The default engine: choose the program that fits the problem, and iterate it to the tolerance."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import jax
import numpy as np

from xdamp.engines.equations import LANES, NormalEquations, Solution, Solver, Tick, fills_lanes
from xdamp.engines.kernels import top_level
from xdamp.engines.message_passing import cg
from xdamp.engines.message_passing.patches import has_barriers
from xdamp.engines.message_passing.programs import Lanes, Program, Single
from xdamp.errors import ConvergenceError, InputError

#: A breakdown this close to the answer is rounding, and ends the iteration.
_ROUNDING = 1e-9
#: An iteration is slow if its error falls by less than this factor in so many steps.
_SLOW, _PATIENCE = 0.05, 12
#: A lane that needs more iterations than this is solved again by itself.
_LANE_LIMIT = 40


def prepare(
    problem: NormalEquations, tolerance: float, max_iterations: int, devices: Sequence[Any] | None
) -> Solver:
    if problem.degree > 2:
        raise ConvergenceError(
            f"The iterative engines cannot converge on a prior as smooth as nu = {problem.degree - 1}. "
            'Use method="exact", or nu = 1.'
        )
    if devices is not None and (problem.coupling is not None or has_barriers(problem)):
        raise InputError(
            "A prior with a timescale or a barrier cannot be split over devices. Leave out devices=."
        )
    return _Solver(problem, tolerance, max_iterations, devices)


class _Solver:
    def __init__(
        self, problem: NormalEquations, tolerance: float, limit: int, devices: Sequence[Any] | None
    ) -> None:
        self._problem, self._tolerance, self._limit, self._devices = problem, tolerance, limit, devices

    def _program(self, problem: NormalEquations) -> Program:
        if problem.coupling is not None:
            from xdamp.engines.message_passing.spacetime import SpaceTime

            return SpaceTime(problem)
        if self._devices is not None:
            from xdamp.engines.message_passing.bands import Bands

            return Bands(problem, self._devices)
        return Single(problem)

    @cached_property
    def _single(self) -> Program:
        return self._program(self._problem)

    @cached_property
    def _lanes(self) -> Program:
        return Lanes(self._problem)

    def __call__(self, rhs: np.ndarray, tick: Tick | None = None) -> Solution:
        count, coupled = len(rhs), self._problem.coupling is not None
        together = fills_lanes(count, rhs[0].size) and self._devices is None and not coupled
        together = together and not has_barriers(self._problem)
        parts: list[Solution] = []
        with jax.enable_x64(True), top_level(self._devices is None):
            for row in range(count):
                if together and row % LANES == 0:
                    # The last is repeated to fill the lanes, since another count would be compiled anew.
                    rows = np.minimum(np.arange(row, row + LANES), count - 1)
                    program = Lanes(self._own(rows)) if self._separate else self._lanes
                    batch = self._run(program, rhs[rows], tick, min(self._limit, _LANE_LIMIT))
                if together and batch.converged[row % LANES]:
                    parts.append(Solution(*(part[row % LANES] for part in batch)))
                    continue
                program = self._program(self._own(row)) if self._separate else self._single
                parts.append(self._run(program, rhs[row], tick, self._limit))
                if np.isnan(parts[-1].residual) and program.steady():
                    parts[-1] = self._run(program, rhs[row], tick, self._limit)
                if np.isnan(parts[-1].residual):
                    raise ConvergenceError(
                        "The iteration broke down: the problem is too stiff for double precision. Check the "
                        'units of the observation errors and the lengthscale, or use method="exact".'
                    )
        return Solution(
            *(part[0][None] if count == 1 else np.stack(part) for part in zip(*parts, strict=True))
        )

    @property
    def _separate(self) -> bool:
        return self._problem.data.ndim == 4 and self._problem.coupling is None

    def _own(self, rows: Any) -> NormalEquations:
        return replace(self._problem, data=self._problem.data[rows])

    def _run(self, program: Program, rhs: np.ndarray, tick: Tick | None, limit: int) -> Solution:
        """The residual is NaN after a breakdown."""
        state, best = program.start(rhs), np.array(np.inf)
        for done in range(1, limit + 1):
            state = program.iterate(state, self._tolerance)
            error = np.array(program.fetch(state.error))
            best = np.fmin(best, error)
            if tick is not None:
                tick(1)
            if not (error > self._tolerance).any():
                break
            if done % _PATIENCE == 0 and (error > _SLOW ** (done / _PATIENCE)).any() and program.strengthen():
                state = cg.restart(state)
        rounding = np.isnan(error) & (best <= _ROUNDING)
        error = np.where(rounding, best, error)
        found = (program.fetch(state.solution), program.fetch(state.iterations))
        return Solution(*found, error, rounding | (error <= self._tolerance))
