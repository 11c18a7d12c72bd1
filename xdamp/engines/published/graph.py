"""One level's factor graph, and all that is done once on it, in NumPy to spare a compilation a level.

Each offset above the stencil's diagonal is a family of edges, from tails to heads. An edge's values
are stored at its tail. The precision messages ``a`` depend on the matrix alone, so they are set-up.
"""

from functools import partial
from typing import NamedTuple

import jax
import numpy as np

from xdamp.engines.equations import Array, NormalEquations, Offset, Precision
from xdamp.engines.message_passing.operator import Operator
from xdamp.engines.messages import gain, precision_message
from xdamp.engines.published.levels import at_offset, lumped
from xdamp.engines.stencil import Frame, frame_of

#: For each family of edges, what goes to its heads and what goes to its tails.
Edges = dict[Offset, tuple[Array, Array]]

#: An error in ``a`` shifts the matrix's diagonal, which smooth fields would magnify.
_SETTLED = 1e-14
_SETTLING_SWEEPS = 300


class Graph(NamedTuple):
    prior: Precision
    copies: np.ndarray  #: (ny, 1): how many nodes of each row are one unknown.
    couplings: dict[Offset, np.ndarray]  #: The matrix entries, over c.
    gains: Edges
    precision: np.ndarray  #: Of each node's belief.

    def messages(self, mean: np.ndarray) -> Edges:
        """The ``b`` that the nodes would send if these means were the solution."""
        messages = {}
        for d, g in self.couplings.items():
            forth, back = (precision_message(edge_gain, g) for edge_gain in self.gains[d])
            heads = at_offset(mean, d)
            messages[d] = (forth * heads - g * mean, back * mean - g * heads)
        return messages


@partial(jax.jit, static_argnames="frame")
def _entries(prior: Precision, diagonal: Array, frame: Frame) -> dict[Offset, Array]:
    matrix = Operator.of(prior, diagonal[None], frame).assemble(frame)
    return {d: jax.numpy.broadcast_to(matrix.entry(d), diagonal.shape) for d in matrix.stored}


def settle(problem: NormalEquations, c: float) -> Graph | None:
    """Pass the precision messages to their fixed point, if they have one in which beliefs are proper."""
    ny, nx = problem.lattice.shape
    copies = np.ones((ny, 1))
    copies[[0, -1], 0] = np.where(problem.lattice.poles, nx, 1)
    polar = copies[:, 0] > 1
    # A pole is one node: edges along its row join it to itself, and it hears the whole row's messages.
    edges = {d: w if d[0] else w * (copies == 1) for d, w in problem.prior.edges.items()}
    prior = problem.prior._replace(edges=edges)
    entries = jax.tree.map(np.array, _entries(prior, lumped(problem.data), frame_of(problem.lattice)))
    own = entries.pop((0, 0))
    for (dy, _), entry in entries.items():
        if dy == 0:
            own[polar] += 2 * entry[polar]
            entry[polar] = 0
    couplings = {d: entry / c for d, entry in entries.items()}

    a: Edges = dict.fromkeys(couplings, (0.0, 0.0))
    gains: Edges = {}
    before, received = np.inf, np.zeros_like(own)
    for _ in range(_SETTLING_SWEEPS):
        precision = own + c * received
        precision[polar] = precision[polar].sum(1, keepdims=True)
        if not (precision > 0).all():
            return None
        if (np.abs(precision - before) <= _SETTLED * precision).all():
            return Graph(prior, copies, couplings, gains, precision)
        before, received = precision, np.zeros_like(own)
        for (dy, dx), g in couplings.items():
            forth, back = a[dy, dx]
            gains[dy, dx] = gain(g, precision - back), gain(g, at_offset(precision, (dy, dx)) - forth)
            a[dy, dx] = forth, back = tuple(precision_message(edge_gain, g) for edge_gain in gains[dy, dx])
            received += at_offset(forth, (-dy, -dx)) + back
    return None
