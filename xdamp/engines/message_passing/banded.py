"""The default engine's solve for one field that is split into latitude bands, one on each device.

Fine levels hold a band each and exchange border rows. Small levels are whole on every device.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from xdamp.engines.bands import Bands
from xdamp.engines.equations import Array, NormalEquations, Precision
from xdamp.engines.message_passing import cg, multigrid, systems
from xdamp.engines.message_passing.operator import SHIFT
from xdamp.engines.message_passing.plan import Step, padded_rows, plan
from xdamp.engines.stencil import Frame


def _set_up(frame: Frame, placed: tuple[Any, ...], shift: Array) -> tuple[multigrid.Hierarchy, None]:
    prior, data, steps = placed
    return multigrid.set_up(prior, data, steps, frame, shift), None


def _start(frame: Frame, placed: tuple[multigrid.Hierarchy, Array], _: None) -> tuple[cg.State, None]:
    return systems.start(*placed, frame), None


def advance(frame: Frame, placed: tuple[Any, ...], goal: cg.Goal) -> tuple[cg.State, cg.Convergence]:
    hierarchy, state, steps = placed
    state = systems.advance(hierarchy, state, goal, steps, frame)
    return state, state.convergence


class BandedField(systems.PreconditionedSystem):
    def __init__(self, problem: NormalEquations, devices: Sequence[Any]) -> None:
        lattice, prior, count = problem.lattice, problem.prior, len(devices)
        self.bands = bands = Bands(lattice, tuple(devices), padded_rows(lattice, count)[0] // count)
        self.steps = tuple(map(self._place_step, plan(lattice, count)))

        def place(field: np.ndarray, idle: float = 0) -> Array:
            return bands.copy(field) if len(field) == 1 else bands.place(field, idle=idle)

        placed = Precision(
            place(prior.mass, idle=1),
            place(prior.excess, idle=1),
            {offset: place(weight) for offset, weight in prior.edges.items()},
            bands.place(prior.free),
            bands.copy(prior.powers),
        )
        self.hierarchy = self._run(_set_up, (placed, bands.place(problem.data), self.steps), SHIFT)[0]

    def _run(self, function: Any, placed: tuple[Any, ...], shared: Any = None) -> Any:
        return self.bands.compiled(function, quick=True)(placed, shared)

    def _place_step(self, step: Step) -> Step:
        by_row = self.bands.deal if step.split else self.bands.copy
        prefers_rows, y = jax.tree.map(by_row, (step.prefers_rows, step.y))
        return replace(step, prefers_rows=prefers_rows, y=y, x=jax.tree.map(self.bands.copy, step.x))

    def start(self, rhs: np.ndarray) -> cg.State:
        return self._run(_start, (self.hierarchy, self.bands.place(rhs)))[0]

    def advance(self, state: cg.State, goal: cg.Goal) -> tuple[cg.State, cg.Convergence]:
        return self._run(advance, (self.hierarchy, state, self.steps), goal)

    def solution(self, state: cg.State) -> np.ndarray:
        return self.bands.fetch(state.solution)
