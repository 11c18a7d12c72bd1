"""The sweeps of the paper's ``b`` messages, as a kernel for ``Bands.compiled``.

A band holds both messages of every edge that touches it, so all that it needs of its neighbours is the
beliefs of their border rows.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from xdamp.engines.bands import Bands
from xdamp.engines.equations import DATA_OFFSETS, Array, NormalEquations, Offset, Precision
from xdamp.engines.message_passing.operator import polynomial
from xdamp.engines.messages import shift_message
from xdamp.engines.published.graph import Edges, Graph
from xdamp.engines.published.levels import lumped
from xdamp.engines.stencil import Frame, summed, window


class Numbers(NamedTuple):
    """The settings, traced so that trying others compiles nothing."""

    c: Array
    damping: Array
    powers: Array
    exchange_every: Array | None  #: None to exchange at every sweep.


class Factors(NamedTuple):
    """A graph on its devices."""

    gains: Edges
    variance: Array  #: One over the precision of each belief, with a halo.
    copies: Array
    prior: Precision | None  #: Where there is a pole.
    unlumped: dict[Offset, Array]  #: O less its lumped diagonal, with a halo of one. Empty if that is zero.

    @classmethod
    def of(cls, problem: NormalEquations, graph: Graph, bands: Bands) -> "Factors":
        unlumped = {}
        if problem.data[1:].any():
            planes = (problem.data[0] - lumped(problem.data), *problem.data[1:])
            unlumped = {d: bands.place_with_halo(p, 1) for d, p in zip(DATA_OFFSETS, planes, strict=True)}
        return cls(
            _place_edges(graph.gains, bands),
            bands.place_with_halo(1 / graph.precision, problem.degree),
            bands.place(graph.copies, idle=1),
            _place_prior(graph.prior, bands) if any(problem.lattice.poles) else None,
            unlumped,
        )


class SweepState(NamedTuple):
    messages: Edges
    shift: Array  #: Of each node's belief, with a halo.

    @classmethod
    def of(cls, messages: Edges, shift: np.ndarray, reach: int, bands: Bands) -> "SweepState":
        return cls(_place_edges(messages, bands), bands.place_with_halo(shift, reach))


def _place_prior(prior: Precision, bands: Bands) -> Precision:
    """All but ``powers``, which is no field and goes among the numbers."""
    edges = {d: bands.place(weight) for d, weight in prior.edges.items()}
    mass, excess = bands.place(prior.mass, idle=1), bands.place(prior.excess)
    return Precision(mass, excess, edges, bands.place(prior.free), None)


def _place_edges(edges: Edges, bands: Bands) -> Edges:
    def place(values: np.ndarray, dy: int, dx: int) -> Array:
        return bands.place(values, rows=(dy, 0), columns=(max(dx, 0), max(-dx, 0)))

    return {d: (place(forth, *d), place(back, *d)) for d, (forth, back) in edges.items()}


def _at_nodes(messages: Edges) -> Array:
    """The sum of the messages that reach each node."""

    def family(dy: int, dx: int, forth: Array, back: Array) -> Array:
        ny, nx = forth.shape[0] - dy, forth.shape[1] - abs(dx)
        return forth[:ny, max(-dx, 0) :][:, :nx] + back[dy:, max(dx, 0) :][:, :nx]

    return summed(family(*offset, *pair) for offset, pair in messages.items())


def _changes(gains: Edges, state: SweepState, reach: int) -> Edges:
    """What each node would now send, less what it sent before."""
    bottom, right = (n - reach for n in state.shift.shape)
    changes = {}
    for (dy, dx), (forth, back) in state.messages.items():
        east, west = max(dx, 0), max(-dx, 0)
        tails = state.shift[reach - dy : bottom, reach - east : right + west]
        heads = state.shift[reach : bottom + dy, reach - west : right + east]
        to_heads, to_tails = gains[dy, dx]
        changes[dy, dx] = (
            shift_message(to_heads, tails - back) - forth,
            shift_message(to_tails, heads - forth) - back,
        )
    return changes


def sweep(
    frame: Frame, fields: tuple[Factors, SweepState, Array], counts: tuple[Numbers, Array, Array]
) -> tuple[tuple[SweepState, Array], Array]:
    """Run sweeps ``first`` to ``last``, of which sweep 0 only forms the beliefs.

    Returns the state and its means, and the summed size of the change that the next sweep would make.
    """
    factors, state, rhs = fields
    numbers, first, last = counts
    reach = len(numbers.powers) - 1

    def means(shift: Array, offset: Offset = (0, 0)) -> Array:
        return window(shift, reach, offset) * window(factors.variance, reach, offset)

    if factors.prior is not None:
        # A pole joins all of the next row's nodes to each other, which no stencil can hold. Those
        # entries are weak, so they act through the means at the last check.
        terms = [power * means(state.shift) for power in numbers.powers]
        untied, tied = (polynomial(factors.prior, terms, 0, f) for f in (replace(frame, poles=()), frame))
        rhs += frame.tie(untied) - tied

    def step(count: Array, state: SweepState) -> SweepState:
        damping = jnp.where(count > 0, numbers.damping, 0)
        changes = _changes(factors.gains, state, reach)
        messages = lax.optimization_barrier(
            jax.tree.map(lambda b, by: b + damping * by, state.messages, changes)
        )
        shift = rhs + numbers.c * _at_nodes(messages)
        # Reports stay in the nodes' own factors: as edges, precise ones would diverge at the paper's c.
        for (dy, dx), plane in factors.unlumped.items():
            shift -= window(plane, 1, (0, 0)) * means(state.shift, (dy, dx))
            if dy or dx:
                shift -= window(plane, 1, (-dy, -dx)) * means(state.shift, (-dy, -dx))
        if frame.poles:
            shift = frame.tie(shift) * factors.copies
        if numbers.exchange_every is None:
            return SweepState(messages, frame.halo(shift, reach))

        def stale() -> Array:
            return state.shift.at[reach:-reach].set(replace(frame, bands=0).halo(shift, reach)[reach:-reach])

        due = count % numbers.exchange_every == 0
        return SweepState(messages, lax.cond(due, lambda: frame.halo(shift, reach), stale))

    state = lax.fori_loop(first, last + 1, step, state)
    sizes = jax.tree.map(jnp.abs, _changes(factors.gains, state, reach))
    return (state, means(state.shift)), frame.total(numbers.damping * _at_nodes(sizes).sum())
