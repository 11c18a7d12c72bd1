"""The default engine's solve for a field at several times, each coupled to the next.

The preconditioner adds up the corrections of spatial V-cycles. There is one for each time, and one for each
weighted mean of neighbouring times, over windows that widen up to the timescale. The means correct errors
that last, which the prior stops any one time from correcting alone.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from xdamp.engines.equations import DATA_OFFSETS, Array, Coupling, NormalEquations, Precision
from xdamp.engines.kernels import kernel
from xdamp.engines.message_passing import cg, locking, multigrid, systems
from xdamp.engines.message_passing.operator import constrain, polynomial
from xdamp.engines.message_passing.plan import Step
from xdamp.engines.stencil import Frame, Stencil, frame_of

#: Each family of windows is this many times wider than the last, until their stiffness is this low.
_WIDENING, _STIFFNESS = 3, 3.0


def _windows(diagonal: np.ndarray, beside: np.ndarray) -> list[np.ndarray]:
    """(windows, times), given the tridiagonal precision in time of a spatially smooth field."""
    matrix = np.diag(diagonal) + np.diag(beside, 1) + np.diag(beside, -1)
    nt = len(diagonal)
    family, stride = [np.eye(nt)], 1

    def stiffness(windows: np.ndarray) -> float:
        """How much more energy the windows have apart than they can have together."""
        gram = windows @ matrix @ windows.T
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


@kernel("frame", donate=("state",))
def _advance(
    matrix: tuple[Precision, Stencil, Coupling],
    windows: Array,
    hierarchies: list[multigrid.Hierarchy],
    state: cg.State,
    goal: cg.Goal,
    steps: tuple[Step, ...],
    frame: Frame,
) -> cg.State:
    """The whole loop on the device, with every window's cycle side by side."""
    stacked = jax.tree.map(lambda *parts: jnp.stack(parts), *hierarchies)
    cycles = jax.vmap(partial(systems.precondition, steps=steps, frame=frame))

    def precondition(residual: Array) -> Array:
        return jnp.tensordot(windows.T, cycles(stacked, jnp.tensordot(windows, residual, 1)), 1)

    return cg.advance(state, partial(_apply, *matrix, frame=frame), precondition, goal, frame)


class SpaceTime(systems.PreconditionedSystem):
    def __init__(self, problem: NormalEquations) -> None:
        assert problem.coupling is not None
        powers, (beside, linked) = problem.prior.powers, problem.coupling
        self._frame = frame_of(problem.lattice)
        between = linked.any()
        coupling = Coupling(jax.device_put(beside), _stencils(linked, self._frame) if between else None)
        self._matrix = jax.device_put(problem.prior), _stencils(problem.data, self._frame), coupling
        self._locking_in_time = locking.between_times(problem)
        family = [np.eye(len(powers)), *_windows(powers.sum(1), beside.sum(1))]
        if (beside[:, -1] > 0).any():  # Crank-Nicolson lets small scales flip sign at each step.
            flips = (-1.0) ** np.arange(len(powers))
            family += [flips * windows for windows in _windows(powers[:, -1], -beside[:, -1])]
        self._windows = np.concatenate(family)
        self._spans, self._fields = [], []
        for window in self._windows:
            at = np.flatnonzero(window)
            own, pairs = window[at] ** 2, 2 * window[at[:-1]] * window[at[1:]]
            prior = problem.prior._replace(powers=own @ powers[at] + pairs @ beside[at[:-1]])
            data = np.tensordot(own, problem.data[at], 1)
            if between:
                data += np.tensordot(pairs, linked[at[:-1]], 1)
            self._spans.append(jax.device_put((at[0], window[at])))
            self._fields.append(systems.SingleField(NormalEquations(problem.lattice, prior, data)))

    @property
    def _locking(self) -> float:
        return max(self._locking_in_time, *(field.locking for field in self._fields))

    def start(self, rhs: np.ndarray) -> cg.State:
        return cg.start(_project(self._matrix[0], rhs, self._frame), np.array(self._locking), self._frame)

    def _precondition(self, residual: Array) -> Array:
        total = jnp.zeros_like(residual)
        for span, field in zip(self._spans, self._fields, strict=True):
            total = _scatter(total, *span, field.precondition(_gather(residual, *span)))
        return total

    def advance(self, state: cg.State, goal: cg.Goal) -> tuple[cg.State, cg.Convergence]:
        if systems.loops_on_device() and all(field.patches is None for field in self._fields):
            hierarchies, steps = [field.hierarchy for field in self._fields], self._fields[0].steps
            state = _advance(self._matrix, self._windows, hierarchies, state, goal, steps, self._frame)
        else:
            apply = partial(_apply, *self._matrix, frame=self._frame)
            state = cg.iterate(state, apply, self._precondition, self._frame)
        return state, state.convergence

    def add_patches(self) -> float | None:
        added = [field.add_patches() is not None for field in self._fields]
        return self._locking if any(added) else None

    def raise_shift(self) -> bool:
        return sum(field.raise_shift() for field in self._fields) > 0
