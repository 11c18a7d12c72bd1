"""The paper's 3D-Var: its cost function under jaxopt's L-BFGS, with a zoom line search."""

import warnings
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from xdamp.engines.compiling import refuse_if_forked
from xdamp.engines.equations import Array, NormalEquations, Precision, Solution, Solver, Tick
from xdamp.engines.message_passing.operator import Operator, constrain
from xdamp.engines.published.shortfall import FAR, Gauge
from xdamp.engines.settings import PublishedThreeDVar
from xdamp.engines.stencil import Frame, frame_of
from xdamp.errors import ConvergenceError, InputError

with warnings.catch_warnings():
    warnings.filterwarnings("ignore", "JAXopt is no longer maintained")
    from jaxopt import LBFGS


@partial(jax.jit, static_argnames="frame")
def minimise(
    prior: Precision, data: Array, scale: Array, rhs: Array, tolerance: Array, limit: Array, frame: Frame
) -> tuple[Array, Array, Array]:
    """The increment, the iterations and the gradient's norm. The increment is ``scale`` times the control."""
    operator = Operator.of(prior, data, frame)
    rhs = constrain(prior, rhs, frame)

    def cost(control: Array, origin: tuple[Array, Array]) -> tuple[Array, Array]:
        # The cost is quadratic, so this is its exact fall from the last iterate. The whole cost would
        # lose that in rounding, which stalls the line search when reports are precise.
        before, slope = origin
        step = control - before
        gradient = slope + scale * operator.apply(scale * step, frame)
        return (step * (slope + gradient)).sum() / 2, gradient

    optimiser = LBFGS(cost, value_and_grad=True, linesearch="zoom", implicit_diff=False)

    def going(carry: tuple[Array, Any]) -> Array:
        return (carry[1].error > tolerance) & (carry[1].iter_num < limit)

    def iterate(carry: tuple[Array, Any]) -> tuple[Array, Any]:
        control, state = carry
        return tuple(optimiser.update(control, state._replace(value=0 * state.value), (control, state.grad)))

    zero = jnp.zeros_like(rhs)
    state = optimiser.init_state(zero, (zero, -scale * rhs))
    state = state._replace(error=jnp.where(rhs.any(), state.error, 0))
    control, state = jax.lax.while_loop(going, iterate, (zero, state))
    return constrain(prior, scale * control, frame), state.iter_num, state.error


def prepare(problem: NormalEquations, settings: PublishedThreeDVar) -> Solver:
    if problem.coupling is not None:
        raise InputError(
            "ThreeDVar.published() analyses one time at a time, and this prior has a timescale. "
            'Leave the timescale out, or use method="3dvar".'
        )
    refuse_if_forked()
    gauge, frame = Gauge(problem), frame_of(problem.lattice)
    # Unscaled, precise reports make the cost too stiff for L-BFGS. A pole's copies share its diagonal.
    copies = gauge.system.spread.sum(0)
    scale = gauge.system.to_fields(np.sqrt(copies / gauge.matrix.diagonal())[:, None])[0]
    with jax.enable_x64(True):
        placed = jax.device_put((problem.prior, problem.data, scale))

    def solve_one(rhs: np.ndarray, tick: Tick | None) -> Solution:
        refuse_if_forked()
        with jax.enable_x64(True):
            found = minimise(*placed, rhs, float(settings.tolerance), int(settings.max_iterations), frame)
            increment, iterations, gradient = map(np.array, found)
        if not (np.isfinite(gradient) and np.isfinite(increment).all()):
            raise ConvergenceError(
                f"The published 3D-Var broke down after {iterations} iterations of L-BFGS. "
                'Use method="3dvar" or method="exact".'
            )
        if tick is not None:
            tick(int(iterations))
        converged = gradient <= settings.tolerance and gauge.shortfall(rhs, increment) <= FAR
        return Solution(increment, iterations, gradient, converged)

    def solve(rhs: np.ndarray, tick: Tick | None = None) -> Solution:
        return Solution(*map(np.array, zip(*(solve_one(one, tick) for one in rhs), strict=True)))

    return solve
