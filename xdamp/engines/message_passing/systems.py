"""The default engine's solve for one field."""

from abc import ABC, abstractmethod
from functools import partial

import numpy as np

from xdamp.engines.equations import Array, NormalEquations, Precision
from xdamp.engines.kernels import kernel, loops_on_device, on_device, precompile
from xdamp.engines.message_passing import cg, multigrid, rounding
from xdamp.engines.message_passing.operator import SHIFT, constrain
from xdamp.engines.message_passing.patches import has_barriers, patch_nodes, patch_solver
from xdamp.engines.message_passing.plan import Step, for_gaps, plan
from xdamp.engines.message_passing.products import Products
from xdamp.engines.stencil import Frame, frame_of

#: A smaller shift is nearly always enough, and saves a third of the iterations at 0.1 degrees.
_FIRST_SHIFT = SHIFT / 5
#: With more locking than this the plain iteration would be slow, so patches are added from the start.
LOCKED = 50.0


@kernel("frame")
def _project(prior: Precision, u: Array, frame: Frame) -> Array:
    return constrain(prior, u.astype(float), frame)


class PreconditionedSystem(ABC):
    """A matrix and its preconditioner, set up for conjugate gradients."""

    @abstractmethod
    def start(self, rhs: np.ndarray) -> cg.State: ...

    @abstractmethod
    def advance(self, state: cg.State, goal: cg.Goal) -> tuple[cg.State, cg.Convergence]:
        """Iterate towards the goal: once if the host runs the loop, and otherwise all the way."""

    def solution(self, state: cg.State) -> np.ndarray:
        return np.asarray(state.solution)

    def add_patches(self) -> float | None:
        """Add exact solves where the smoother fails, if that would help. Return the locking that is left."""
        return None

    def raise_shift(self) -> bool:
        """After a breakdown, set up again in double precision with a larger shift, unless that was tried."""
        return False


def start(hierarchy: multigrid.Hierarchy, rhs: Array, frame: Frame) -> cg.State:
    return cg.start(_project(hierarchy.operator.prior, rhs, frame), hierarchy.locking, frame)


def precondition(
    hierarchy: multigrid.Hierarchy,
    residual: Array,
    steps: tuple[Step, ...],
    frame: Frame,
    products: Products | None = None,
) -> Array:
    return _project(
        hierarchy.operator.prior, multigrid.cycle(hierarchy, residual, steps, frame, products), frame
    )


def _maps(hierarchy: multigrid.Hierarchy, steps: tuple[Step, ...], frame: Frame) -> tuple[cg.Map, cg.Map]:
    """The products with the matrix and with its preconditioner."""
    apply = partial(Products(), hierarchy.matrix, rhs=None, frame=frame)
    return apply, partial(precondition, hierarchy, steps=steps, frame=frame)


@kernel("frame", donate=("state",))
def advance(
    hierarchy: multigrid.Hierarchy, state: cg.State, goal: cg.Goal, steps: tuple[Step, ...], frame: Frame
) -> cg.State:
    return cg.advance(state, *_maps(hierarchy, steps, frame), goal, frame)


def _set_up(
    prior: Precision, data: Array, steps: tuple[Step, ...], frame: Frame, is_single: bool, shift: float
) -> multigrid.Hierarchy:
    hierarchy = multigrid.set_up(prior, data, steps, frame, shift)
    return multigrid.with_single_precision(hierarchy, steps) if is_single else hierarchy


def _start_near(
    hierarchy: multigrid.Hierarchy, rhs: Array, steps: tuple[Step, ...], frame: Frame, products: Products
) -> cg.State:
    """From a first guess."""
    state, operator = start(hierarchy, rhs, frame), hierarchy.operator
    if not steps or loops_on_device():
        return state
    guess = _project(
        operator.prior, multigrid.first_guess(hierarchy, state.residual, steps, frame, products), frame
    )
    return cg.begin_at(state, guess, products(hierarchy.matrix, guess, None, frame))


def _first_iteration(
    is_single: bool, prior: Precision, data: Array, steps: tuple[Step, ...], frame: Frame
) -> None:
    hierarchy = _set_up(prior, data, steps, frame, is_single, SHIFT)
    state = _start_near(hierarchy, data[0], steps, frame, Products())
    if not loops_on_device():
        cg.iterate(state, *_maps(hierarchy, steps, frame), frame)


class SingleField(PreconditionedSystem):
    def __init__(self, problem: NormalEquations) -> None:
        self._problem, self._frame = problem, frame_of(problem.lattice)
        self.steps = on_device(plan(problem.lattice))
        is_single = bool(self.steps) and rounding.suits_single(problem)
        arguments = on_device(problem.prior), problem.data, self.steps, self._frame
        precompile(_first_iteration, is_single, *arguments)
        if not loops_on_device():  # There it would add to the steps that must be taken in sequence.
            self.steps = for_gaps(self.steps, problem.data[0])
        self._set_up, self._shift = partial(_set_up, *arguments), _FIRST_SHIFT
        self.hierarchy = self._set_up(is_single, self._shift)
        self.patches: cg.Map | None = None
        self._products = Products()
        if (self.steps and has_barriers(problem)) or self.locking > LOCKED:
            self.add_patches()

    @property
    def locking(self) -> float:
        """Patches cover every node at which it could be much above one."""
        return float(self.hierarchy.locking) if self.patches is None else 0.0

    def start(self, rhs: np.ndarray) -> cg.State:
        hierarchy = self.hierarchy._replace(locking=np.array(self.locking))
        if self.patches is not None:  # The cycle alone is then a poor guide.
            return start(hierarchy, rhs, self._frame)
        return _start_near(hierarchy, rhs, self.steps, self._frame, self._products)

    def _apply(self, u: Array) -> Array:
        return self._products(self.hierarchy.matrix, u, None, self._frame)

    def precondition(self, residual: Array) -> Array:
        if self.patches is None:
            return precondition(self.hierarchy, residual, self.steps, self._frame, self._products)
        guess = self.patches(residual)
        guess = guess + precondition(self.hierarchy, residual - self._apply(guess), self.steps, self._frame)
        return guess + self.patches(residual - self._apply(guess))

    def advance(self, state: cg.State, goal: cg.Goal) -> tuple[cg.State, cg.Convergence]:
        if loops_on_device() and self.patches is None:
            state = advance(self.hierarchy, state, goal, self.steps, self._frame)
        else:
            state = cg.iterate(state, self._apply, self.precondition, self._frame)
        return state, state.convergence

    def solution(self, state: cg.State) -> np.ndarray:
        self._products.release()
        return super().solution(state)

    def add_patches(self) -> float | None:
        if self.patches is not None or (nodes := patch_nodes(self._problem)) is None:
            return None
        matrix = multigrid.finest(self.hierarchy.operator, Frame(self._frame.periodic), SHIFT)[0]
        self.patches = patch_solver(self._problem.lattice, matrix, nodes)
        return self.locking

    def raise_shift(self) -> bool:
        if self._shift > SHIFT:
            return False
        self._shift = 2 * SHIFT
        self.hierarchy = self._set_up(False, self._shift)
        return True
