"""The default engine as one traceable function, differentiated through its equation, not its steps."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from xdamp.engines.compiling import refuse_if_forked
from xdamp.engines.equations import Array, Lattice, Precision
from xdamp.engines.interpolation import PAIRS
from xdamp.engines.message_passing import cg, multigrid, systems
from xdamp.engines.message_passing.operator import constrain, polynomial
from xdamp.engines.message_passing.plan import plan
from xdamp.engines.stencil import frame_of


def solve(
    lattice: Lattice,
    prior: Precision,
    cells: Array,
    weights: Array,
    precision: Array,
    innovation: Array,
    tolerance: float,
    max_iterations: int,
) -> Array:
    """The increment for reports that read ``weights`` of ``cells``. It is NaN if it does not converge."""
    refuse_if_forked()
    frame, steps, (ny, nx) = frame_of(lattice), plan(lattice), lattice.shape

    def spread(values: Array) -> Array:
        return jnp.zeros(ny * nx).at[cells].add(weights * (precision * values)[:, None]).reshape(ny, nx)

    def product(u: Array) -> Array:
        u = constrain(prior, u, frame)
        seen = spread((u.ravel()[cells] * weights).sum(1))
        return polynomial(prior, [power * u for power in prior.powers], seen, frame)

    planes = []
    for corners in PAIRS if cells.shape[1] == 4 else [[(0, 0)]]:
        a, b = map(list, zip(*corners, strict=True))
        planes.append(
            jnp.zeros(ny * nx).at[cells[:, a]].add(precision[:, None] * weights[:, a] * weights[:, b])
        )
    # One set-up serves the solve and its adjoint.
    fixed = jax.tree.map(lambda part: lax.stop_gradient(jnp.asarray(part)), (prior, jnp.stack(planes), steps))
    hierarchy = multigrid.set_up(fixed[0], fixed[1].reshape(-1, ny, nx), fixed[2], frame)

    def invert(_: Any, rhs: Array) -> Array:
        state, goal = systems.start(hierarchy, rhs, frame), cg.Goal(tolerance, max_iterations)
        state = systems.advance(hierarchy, state, goal, fixed[2], frame)
        return jnp.where(state.convergence.error <= tolerance, state.solution, jnp.nan)

    return lax.custom_linear_solve(
        product, constrain(prior, spread(innovation), frame), invert, symmetric=True
    )
