"""The default engine's solve for a field at several times, each coupled to the next.

The preconditioner adds up spatial V-cycles, one for each of a family of bumps in time: single times,
then ever wider bumps up to the timescale. Wide ones move the times together, which single ones cannot.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from xdamp.engines.equations import DATA_OFFSETS, Array, Coupling, NormalEquations, Precision
from xdamp.engines.kernels import kernel
from xdamp.engines.message_passing import cg
from xdamp.engines.message_passing.operator import constrain, frame_of, polynomial
from xdamp.engines.message_passing.programs import Program, Single
from xdamp.engines.stencil import Frame, Stencil

#: Each family of bumps is this many times wider than the last, until their stiffness is this low.
_WIDENING, _STIFFNESS = 3, 3.0


def _bumps(diagonal: np.ndarray, beside: np.ndarray) -> list[np.ndarray]:
    """(bumps, times), given the tridiagonal precision in time of a spatially smooth field."""
    matrix = np.diag(diagonal) + np.diag(beside, 1) + np.diag(beside, -1)
    nt = len(diagonal)
    family, stride = [np.eye(nt)], 1

    def stiffness(bumps: np.ndarray) -> float:
        """How much more energy the bumps have apart than they can have together."""
        gram = bumps @ matrix @ bumps.T
        scale = np.diag(gram) ** -0.5
        return 1 / max(np.linalg.eigvalsh(gram * np.outer(scale, scale))[0], 1e-9)

    while len(family[-1]) > 1 and stiffness(family[-1]) > _STIFFNESS:
        stride *= _WIDENING
        count = round((nt - 1) / stride) + 1
        knots = np.linspace(0, nt - 1, count)
        family.append(np.stack([np.interp(np.arange(nt), knots, unit) for unit in np.eye(count)]))
    return family[1:]


def _mixed(u: Array, diagonal: Array, beside: Array) -> Array:
    """A symmetric tridiagonal matrix in time, times the fields."""
    near, weights = jnp.pad(u, [(1, 1), (0, 0), (0, 0)]), jnp.pad(beside, 1)[:, None, None]
    return diagonal[:, None, None] * u + weights[:-1] * near[:-2] + weights[1:] * near[2:]


@kernel("frame")
def _stencils(data: Array, frame: Frame) -> Stencil:
    return jax.vmap(lambda planes: Stencil.of(planes, DATA_OFFSETS[: len(planes)], frame))(data)


@kernel("frame")
def _apply(prior: Precision, data: Stencil, coupling: Coupling, u: Array, frame: Frame) -> Array:
    observe = jax.vmap(partial(Stencil.apply, frame=frame))
    seen = observe(data, u)
    if coupling.data is not None:
        seen = seen.at[:-1].add(observe(coupling.data, u[1:])).at[1:].add(observe(coupling.data, u[:-1]))
    terms = [_mixed(u, own, beside) for own, beside in zip(prior.powers.T, coupling.powers.T, strict=True)]
    return jax.vmap(partial(polynomial, prior, frame=frame))(terms, seen)


@kernel("frame")
def _project(prior: Precision, u: Array, frame: Frame) -> Array:
    return jax.vmap(partial(constrain, prior, frame=frame))(u)


@kernel()
def _gather(u: Array, first: Array, weights: Array) -> Array:
    return sum(weight * u[first + k] for k, weight in enumerate(weights))


@kernel(donate=("u",))
def _scatter(u: Array, first: Array, weights: Array, field: Array) -> Array:
    old = jax.lax.dynamic_slice_in_dim(u, first, len(weights))
    return jax.lax.dynamic_update_slice_in_dim(u, old + weights[:, None, None] * field, first, 0)


class SpaceTime(Program):
    def __init__(self, problem: NormalEquations) -> None:
        assert problem.coupling is not None
        powers, (beside, linked) = problem.prior.powers, problem.coupling
        self._frame = frame_of(problem.lattice)
        self._prior = jax.device_put(problem.prior)
        self._data = _stencils(problem.data, self._frame)
        between = linked.any()
        self._coupling = Coupling(jax.device_put(beside), _stencils(linked, self._frame) if between else None)
        self._bumps = []
        family = [np.eye(len(powers)), *_bumps(powers.sum(1), beside.sum(1))]
        if (beside[:, -1] > 0).any():  # Crank-Nicolson lets small scales flip sign at each step.
            flips = (-1.0) ** np.arange(len(powers))
            family += [flips * bumps for bumps in _bumps(powers[:, -1], -beside[:, -1])]
        for bump in np.concatenate(family):
            at = np.flatnonzero(bump)
            own, pairs = bump[at] ** 2, 2 * bump[at[:-1]] * bump[at[1:]]
            prior = problem.prior._replace(powers=own @ powers[at] + pairs @ beside[at[:-1]])
            data = np.tensordot(own, problem.data[at], 1)
            if between:
                data += np.tensordot(pairs, linked[at[:-1]], 1)
            self._bumps.append(
                (jax.device_put((at[0], bump[at])), Single(NormalEquations(problem.lattice, prior, data)))
            )

    def start(self, rhs: np.ndarray) -> cg.State:
        return cg.start(_project(self._prior, rhs, self._frame), self._frame)

    def _precondition(self, residual: Array) -> Array:
        total = jnp.zeros_like(residual)
        for bump, alone in self._bumps:
            total = _scatter(total, *bump, alone.precondition(_gather(residual, *bump)))
        return total

    def iterate(self, state: cg.State, tolerance: float) -> cg.State:
        apply = partial(_apply, self._prior, self._data, self._coupling, frame=self._frame)
        return cg.iterate(state, apply, self._precondition, tolerance, self._frame)

    def strengthen(self) -> bool:
        return sum(alone.strengthen() for _, alone in self._bumps) > 0

    def steady(self) -> bool:
        return sum(alone.steady() for _, alone in self._bumps) > 0
