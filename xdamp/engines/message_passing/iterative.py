"""The default engine: choose the solve that fits the problem, and iterate it to the tolerance."""

from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from math import prod
from typing import Any

import numpy as np

from xdamp.caching import cached_property
from xdamp.engines.arrays import uncompiled
from xdamp.engines.equations import LANES, NormalEquations, Solution, Solver, Tick, fills_lanes, is_many
from xdamp.engines.message_passing import cg
from xdamp.engines.message_passing.operator import with_firm_poles
from xdamp.engines.message_passing.patches import has_barriers
from xdamp.engines.message_passing.systems import PreconditionedSystem, SingleField
from xdamp.errors import ConvergenceError, InputError

#: A breakdown this close to the answer is rounding, and ends the iteration.
_ROUNDING = 1e-9
#: An iteration is slow if its error falls by less than this factor in so many steps.
_SLOW, _PATIENCE = 0.05, 12
#: A member of a batch that needs more iterations than this is solved again by itself.
_BATCH_LIMIT = 40
#: Compiled code saves little on fewer nodes than the first, and NumPy solves the second while it compiles.
_WORTH_COMPILING, _NODES_A_COMPILATION = 50_000, 1_500_000
_uncompiled_nodes: Counter[tuple[int, int]] = Counter()


def prepare(
    problem: NormalEquations,
    tolerance: float,
    max_iterations: int,
    devices: Sequence[Any] | None,
    is_small: bool = False,
) -> Solver:
    """A small problem is run in NumPy."""
    if problem.degree > 2:
        raise ConvergenceError(
            f"The iterative engines cannot converge on a prior as smooth as nu = {problem.degree - 1}. "
            'Use method="exact", or nu = 1.'
        )
    if devices is not None and (problem.coupling is not None or has_barriers(problem)):
        raise InputError(
            "A prior with a timescale or a barrier cannot be split over devices. Leave out devices=."
        )
    lattice = problem.lattice
    problem = replace(problem, prior=with_firm_poles(problem.prior, lattice.poles, lattice.shape[0]))
    compiled = _Solver(problem, tolerance, max_iterations, devices)
    if not is_small or problem.coupling is not None or _is_a_loop(lattice.shape):
        return compiled
    eager = _UncompiledSolver(problem, tolerance, max_iterations, None)
    # So many right-hand sides repay the compiler.
    return lambda rhs, tick=None: (compiled if is_many(len(rhs)) else eager)(rhs, tick)


def _is_a_loop(shape: tuple[int, int]) -> bool:
    """Count this problem, and say whether NumPy has spent as long on its shape as compiling would take."""
    if prod(shape) < _WORTH_COMPILING:
        return False
    _uncompiled_nodes[shape] += prod(shape)
    return _uncompiled_nodes[shape] > _NODES_A_COMPILATION


def _field_batch(problem: NormalEquations) -> PreconditionedSystem:
    from xdamp.engines.message_passing.batch import FieldBatch

    return FieldBatch(problem)


class _Solver:
    def __init__(
        self, problem: NormalEquations, tolerance: float, limit: int, devices: Sequence[Any] | None
    ) -> None:
        self._problem, self._tolerance, self._limit, self._devices = problem, tolerance, limit, devices

    def _system(self, problem: NormalEquations) -> PreconditionedSystem:
        if problem.coupling is not None:
            from xdamp.engines.message_passing.spacetime import SpaceTime

            return SpaceTime(problem)
        if self._devices is not None:
            from xdamp.engines.message_passing.banded import BandedField

            return BandedField(problem, self._devices)
        return SingleField(problem)

    @cached_property
    def _single(self) -> PreconditionedSystem:
        return self._system(self._problem)

    @cached_property
    def _batch(self) -> PreconditionedSystem:
        return _field_batch(self._problem)

    @contextmanager
    def _running(self) -> Iterator[None]:
        import jax

        from xdamp.engines.compiling import top_level

        with jax.enable_x64(True), top_level(self._devices is None):
            yield

    def __call__(self, rhs: np.ndarray, tick: Tick | None = None) -> Solution:
        count, coupled = len(rhs), self._problem.coupling is not None
        together = fills_lanes(count, rhs[0].size) and self._devices is None and not coupled
        together = together and not has_barriers(self._problem)
        parts: list[Solution] = []
        with self._running():
            for row in range(count):
                if together and row % LANES == 0:
                    # The last is repeated to fill the batch, since another count would be compiled anew.
                    rows = np.minimum(np.arange(row, row + LANES), count - 1)
                    system: PreconditionedSystem = (
                        _field_batch(self._own(rows)) if self._separate else self._batch
                    )
                    found = self._run(system, rhs[rows], tick, min(self._limit, _BATCH_LIMIT))
                if together and found.converged[row % LANES]:
                    parts.append(Solution(*(part[row % LANES] for part in found)))
                    continue
                system = self._system(self._own(row)) if self._separate else self._single
                parts.append(self._run(system, rhs[row], tick, self._limit))
                if np.isnan(parts[-1].residual) and system.raise_shift():
                    parts[-1] = self._run(system, rhs[row], tick, self._limit)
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

    def _run(self, system: PreconditionedSystem, rhs: np.ndarray, tick: Tick | None, limit: int) -> Solution:
        """The residual is NaN after a breakdown."""
        state, done = system.start(rhs), 0
        while True:
            review = min(done - done % _PATIENCE + _PATIENCE, limit)
            state, convergence = system.advance(state, cg.Goal(float(self._tolerance), int(review)))
            error, least_error, iterations = map(np.array, convergence)
            if tick is not None:
                tick(int(iterations.max()) - done)
            done = int(iterations.max())
            if done == limit or not (error > self._tolerance).any():
                break
            slow = done == review and (error > _SLOW ** (done / _PATIENCE)).any()
            if slow and (locking := system.add_patches()) is not None:
                state = cg.restart(state, locking)
        rounding = np.isnan(error) & (least_error <= _ROUNDING)
        error = np.where(rounding, least_error, error)
        return Solution(system.solution(state), iterations, error, rounding | (error <= self._tolerance))


class _UncompiledSolver(_Solver):
    _running = staticmethod(uncompiled)
