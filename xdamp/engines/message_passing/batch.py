"""The default engine's solve for a batch of small fields, side by side."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from xdamp.engines.equations import Array, NormalEquations, Precision
from xdamp.engines.kernels import kernel, on_device
from xdamp.engines.message_passing import cg, multigrid
from xdamp.engines.message_passing.plan import DIRECT_IN_BATCH, Step, plan
from xdamp.engines.message_passing.systems import LOCKED, PreconditionedSystem, advance, start
from xdamp.engines.stencil import Frame, frame_of


@kernel("frame")
def _set_up_batch(
    prior: Precision, data: Array, steps: tuple[Step, ...], frame: Frame
) -> multigrid.Hierarchy:
    set_up = partial(multigrid.set_up, prior, steps=steps, frame=frame)
    return jax.vmap(set_up)(data) if data.ndim == 4 else set_up(data)


def _batch_axis(hierarchy: multigrid.Hierarchy) -> int | None:
    return 0 if hierarchy.locking.ndim else None


@kernel("frame")
def _start_batch(hierarchy: multigrid.Hierarchy, rhs: Array, frame: Frame) -> cg.State:
    state = jax.vmap(partial(start, frame=frame), (_batch_axis(hierarchy), 0))(hierarchy, rhs)
    # A member that needs patches is given up at once, so that it does not hold back the others.
    error = jnp.where(state.locking > LOCKED, jnp.nan, state.convergence.error)
    return state._replace(convergence=state.convergence._replace(error=error))


@kernel("frame", donate=("state",))
def _advance_batch(
    hierarchy: multigrid.Hierarchy, state: cg.State, goal: cg.Goal, steps: tuple[Step, ...], frame: Frame
) -> cg.State:
    one = partial(advance, goal=goal, steps=steps, frame=frame)
    return jax.vmap(one, (_batch_axis(hierarchy), 0))(hierarchy, state)


class FieldBatch(PreconditionedSystem):
    """A leading axis of right-hand sides, for one matrix or, if ``data`` has that axis too, for one each."""

    def __init__(self, problem: NormalEquations) -> None:
        self._steps, self._frame = (
            on_device(plan(problem.lattice, 0, DIRECT_IN_BATCH)),
            frame_of(problem.lattice),
        )
        self._hierarchy = _set_up_batch(problem.prior, problem.data, self._steps, self._frame)

    def start(self, rhs: np.ndarray) -> cg.State:
        return _start_batch(self._hierarchy, rhs, self._frame)

    def advance(self, state: cg.State, goal: cg.Goal) -> tuple[cg.State, cg.Convergence]:
        state = _advance_batch(self._hierarchy, state, goal, self._steps, self._frame)
        return state, state.convergence
