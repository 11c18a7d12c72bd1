"""The default engine's solve for one field, and for many small ones side by side."""

from abc import ABC, abstractmethod
from functools import lru_cache, partial
from typing import Any

import jax
import numpy as np

from xdamp.engines.equations import Array, Lattice, NormalEquations, Precision
from xdamp.engines.kernels import kernel, rehearse
from xdamp.engines.message_passing import cg, multigrid
from xdamp.engines.message_passing.operator import SHIFT, Operator, constrain, frame_of
from xdamp.engines.message_passing.patches import has_barriers, patch_nodes, patch_solver
from xdamp.engines.message_passing.plan import DIRECT, DIRECT_IN_LANES, Step, plan
from xdamp.engines.stencil import Frame

#: A smaller shift is nearly always enough, and saves a third of the iterations at 0.1 degrees.
_FIRST_SHIFT = SHIFT / 5

project = kernel("frame")(constrain)
_apply = kernel("frame")(Operator.apply)


class Program(ABC):
    """A matrix that is set up for conjugate gradients."""

    @abstractmethod
    def start(self, rhs: np.ndarray) -> cg.State: ...

    @abstractmethod
    def iterate(self, state: cg.State, tolerance: float) -> cg.State: ...

    def fetch(self, part: Array) -> np.ndarray:
        """A member of the state as NumPy, shaped like the right-hand side if it is a field."""
        return np.asarray(part)

    def strengthen(self) -> bool:
        """Move to a costlier preconditioner, if there is one that would help."""
        return False

    def steady(self) -> bool:
        """After a breakdown, move to a set-up that is safer from rounding, if there is one."""
        return False


@lru_cache(maxsize=8)
def levels(lattice: Lattice, direct: float = DIRECT) -> tuple[Step, ...]:
    return jax.device_put(plan(lattice, 0, direct))


def start(hierarchy: multigrid.Hierarchy, rhs: Array, frame: Frame) -> cg.State:
    return cg.start(project(hierarchy.operator.prior, rhs, frame), frame)


def precondition(
    hierarchy: multigrid.Hierarchy, residual: Array, steps: tuple[Step, ...], frame: Frame
) -> Array:
    return project(hierarchy.operator.prior, multigrid.cycle(hierarchy, residual, steps, frame), frame)


def iterate(
    hierarchy: multigrid.Hierarchy, state: cg.State, tolerance: float, steps: tuple[Step, ...], frame: Frame
) -> cg.State:
    apply = partial(_apply, hierarchy.operator, frame=frame)
    return cg.iterate(
        state, apply, partial(precondition, hierarchy, steps=steps, frame=frame), tolerance, frame
    )


def _first_iteration(prior: Precision, data: Array, steps: tuple[Step, ...], frame: Frame) -> None:
    hierarchy = multigrid.set_up(prior, data, steps, frame)
    iterate(hierarchy, start(hierarchy, data[0], frame), 0.0, steps, frame)


class Single(Program):
    def __init__(self, problem: NormalEquations) -> None:
        self._problem, self._steps, self._frame = problem, levels(problem.lattice), frame_of(problem.lattice)
        arguments = jax.device_put(problem.prior), problem.data, self._steps, self._frame
        rehearse(_first_iteration, *arguments)
        self._set_up, self._shift = partial(multigrid.set_up, *arguments), _FIRST_SHIFT
        self._hierarchy = self._set_up(self._shift)
        self._patches: cg.Map | None = None
        if self._steps and has_barriers(problem):
            self.strengthen()

    def start(self, rhs: np.ndarray) -> cg.State:
        return start(self._hierarchy, rhs, self._frame)

    def _apply(self, u: Array) -> Array:
        return _apply(self._hierarchy.operator, u, frame=self._frame)

    def precondition(self, residual: Array) -> Array:
        if self._patches is None:
            return precondition(self._hierarchy, residual, self._steps, self._frame)
        guess = self._patches(residual)
        guess = guess + precondition(self._hierarchy, residual - self._apply(guess), self._steps, self._frame)
        return guess + self._patches(residual - self._apply(guess))

    def iterate(self, state: cg.State, tolerance: float) -> cg.State:
        return cg.iterate(state, self._apply, self.precondition, tolerance, self._frame)

    def strengthen(self) -> bool:
        if self._patches is not None or (nodes := patch_nodes(self._problem)) is None:
            return False
        matrix = multigrid.finest(self._hierarchy.operator, Frame(self._frame.periodic), SHIFT)[0]
        self._patches = patch_solver(self._problem.lattice, matrix, nodes)
        return True

    def steady(self) -> bool:
        if self._shift > SHIFT:
            return False
        self._shift = 2 * SHIFT
        self._hierarchy = self._set_up(self._shift)
        return True


class Lanes(Program):
    """A leading axis of right-hand sides, for one matrix or, if ``data`` has that axis too, for one each."""

    def __init__(self, problem: NormalEquations) -> None:
        self._steps, self._frame = levels(problem.lattice, DIRECT_IN_LANES), frame_of(problem.lattice)
        self._axis = 0 if problem.data.ndim == 4 else None
        set_up: Any = partial(
            multigrid.set_up, jax.device_put(problem.prior), steps=self._steps, frame=self._frame
        )
        self._hierarchy = (set_up if self._axis is None else jax.vmap(set_up))(problem.data)

    def start(self, rhs: np.ndarray) -> cg.State:
        return jax.vmap(partial(start, frame=self._frame), (self._axis, 0))(self._hierarchy, rhs)

    def iterate(self, state: cg.State, tolerance: float) -> cg.State:
        one = partial(iterate, tolerance=tolerance, steps=self._steps, frame=self._frame)
        return jax.vmap(one, (self._axis, 0))(self._hierarchy, state)
