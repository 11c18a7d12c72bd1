"""Exact inference along lines of nodes, by one forward and one backward pass of messages.

Each node is coupled to the next two. Arrays are (position, line), so a pass advances all lines at once.
A CPU passes the messages node by node. A GPU would then be idle, so it cuts each line into short pieces,
passes messages within all of them at once, and joins them by a parallel scan (Kogge and Stone 1973).
"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from xdamp.engines.arrays import by_platform, lax, xp
from xdamp.engines.equations import Array
from xdamp.engines.kernels import kernel
from xdamp.engines.messages import gain, precision_message, shift_message

#: The nodes in a piece. Longer pieces take more steps in sequence, and shorter ones more work to join.
_PIECE = 8


class Ring(NamedTuple):
    """What closes a periodic line. Its last two nodes are solved apart, and then substituted."""

    links: Array  #: (2, 4, lines): their couplings to the four nodes beside them.
    covariance: Array  #: (2, 2, lines)
    #: (2, lines, position): how the line moves with both, and with the last alone. On a stiff line, the
    #: moves with each alone are large and would cancel.
    response: Array


class Lines(NamedTuple):
    """The precision messages, which depend on the matrix alone."""

    variance: Array
    #: What the gains to the next two nodes fall short of one. A smooth field feels only this, and on a
    #: stiff line it is too small for single precision to find it from the gains.
    leak: Array
    far: Array  #: The gain to the node after next.
    ring: Ring | None

    @property
    def near(self) -> Array:
        """The gain to the next node, in double precision."""
        return 1 - self.far.astype(float) - self.leak


def prepare_lines(diagonal: Array, near: Array, far: Array, periodic: bool) -> Lines:
    """Set up lines on which node i is coupled to i + 1 by ``near`` and to i + 2 by ``far``."""
    n = diagonal.shape[0]
    last = n - 3 if periodic else n - 1
    position = xp.arange(n)[:, None]

    def send(inbox: tuple[Array, ...], node: tuple[Array, ...]) -> tuple[tuple[Array, ...], Array]:
        own, link, following = inbox
        # The floor guards coarse functions that coasts have made linearly dependent.
        precision = xp.maximum(node[0] + own, 1e-15 * node[0])
        to_near, to_far = gain(node[1] + link, precision), gain(node[2], precision)
        outbox = (
            following + precision_message(to_near, node[1] + link),
            precision_message(to_near, node[2]),
            precision_message(to_far, node[2]),
        )
        return outbox, xp.stack([1 / precision, 1 - to_far - to_near, to_far])

    silence = xp.zeros_like(diagonal[0])
    chain = (diagonal, xp.where(position < last, near, 0.0), xp.where(position < last - 1, far, 0.0))
    sent = lax.scan(send, (silence,) * 3, chain)[1]
    lines = Lines(xp.where(position <= last, sent[:, 0], 0.0), sent[:, 1], sent[:, 2], None)
    if not periodic:
        return lines

    links = xp.stack(
        [xp.stack([far[-2], silence, far[-4], near[-3]]), xp.stack([near[-1], far[-1], silence, far[-3]])]
    )
    pull = sum(
        xp.pad(links[:, k : k + 2], [(0, 0), (at, n - at - 2), (0, 0)]) for k, at in ((0, 0), (2, n - 4))
    )
    response = -lax.map(lambda shift: solve_lines(lines, shift), pull)
    seen = (links[:, None] * _beside(response)[None]).sum(2)
    a = xp.maximum(diagonal[-2] + seen[0, 0], 1e-15 * diagonal[-2])
    b, c = near[-2] + seen[0, 1], diagonal[-1] + seen[1, 1]
    determinant = a * xp.maximum(c - b * b / a, 1e-15 * diagonal[-1])
    c = (determinant + b * b) / a
    covariance = xp.stack([xp.stack([c, -b]), xp.stack([-b, a])]) / determinant
    response = lax.dynamic_update_slice(response, xp.eye(2)[:, :, None] + silence, (0, n - 2, 0))
    response = xp.stack([(response[0] + response[1]).T, response[1].T])
    return lines._replace(ring=Ring(links, covariance, response))


def _beside(u: Array) -> Array:
    return xp.concatenate([u[..., :2, :], u[..., -4:-2, :]], -2)


def solve_lines(lines: Lines, shift: Array) -> Array:
    """The mean on each line, given every node's own ``shift``."""
    chains = lines._replace(ring=None)
    mean = by_platform(chains, shift, numpy=_end_to_end, cpu=_node_by_node, default=_in_pieces)
    if lines.ring is None:
        return mean
    ring = lines.ring
    ends = (ring.covariance * (shift[-2:] - (ring.links * _beside(mean)).sum(1))).sum(1)
    both, last = (end.astype(mean.dtype)[:, None] for end in (ends[0], ends[1] - ends[0]))
    return mean + (ring.response[0] * both + ring.response[1] * last).T


def _end_to_end(lines: Lines, shift: Array) -> Array:
    """No gain leaves the end of a line, so LAPACK can take all the lines as one banded triangle."""
    from scipy.linalg.blas import dtbsv

    bands = np.empty((*shift.shape[::-1], 3))
    bands[..., 1], bands[..., 2] = -lines.near.T, -lines.far.T
    solve = partial(dtbsv, 2, bands.reshape(-1, 3).T, lower=1, diag=1, overwrite_x=1)
    heard = solve(shift.T.flatten()).reshape(shift.shape[::-1])
    return solve((lines.variance.T * heard).ravel(), trans=1).reshape(heard.shape).T.astype(shift.dtype)


def _node_by_node(lines: Lines, shift: Array) -> Array:
    n = shift.shape[0]

    def row(a: Array, i: Array) -> Array:
        return lax.dynamic_index_in_dim(a, i, keepdims=False, allow_negative_indices=False)

    def put(a: Array, value: Array, i: Array) -> Array:
        return lax.dynamic_update_index_in_dim(a, value, i, 0, allow_negative_indices=False)

    # In-place loops are twice as quick as a scan. Indices past an end are clamped, and weighted by zero.
    def forward(i: Array, u: Array) -> Array:
        last, far = row(u, i - 1), shift_message(row(lines.far, i - 2), row(u, i - 2))
        lost = shift_message(row(lines.leak, i - 1), last)
        passed_on = shift_message(row(lines.far, i - 1), last)
        return put(u, last + (row(u, i) - lost + (xp.where(i > 1, far, 0.0) - passed_on)), i)

    def backward(step: Array, u: Array) -> Array:
        i = n - 1 - step
        last = xp.where(step > 0, row(u, i + 1), 0.0)
        change = shift_message(row(lines.far, i), row(u, i + 2) - last) - shift_message(
            row(lines.leak, i), last
        )
        return put(u, last + (row(lines.variance, i) * row(u, i) + change), i)

    return lax.fori_loop(0, n, backward, lax.fori_loop(1, n, forward, shift))


def _in_pieces(lines: Lines, shift: Array) -> Array:
    gains = lines.near, lines.far.astype(float)
    near, far = (xp.pad(gain[:-k], [(k, 0), (0, 0)]) for k, gain in enumerate(gains, 1))
    heard = _recurrence(shift.astype(float), near, far)
    return _recurrence(*(part[::-1] for part in (lines.variance * heard, *gains)))[::-1].astype(shift.dtype)


@kernel()  # So that it is traced once for both passes.
def _recurrence(own: Array, near: Array, far: Array) -> Array:
    """u[i] = own[i] + near[i] u[i - 1] + far[i] u[i - 2], in steps that grow as the length's logarithm."""
    n, count = own.shape
    pieces = -(-n // _PIECE)

    def cut(a: Array) -> Array:
        return xp.pad(a, [(0, pieces * _PIECE - n), (0, 0)]).reshape(pieces, _PIECE, count).swapaxes(0, 1)

    # Each piece is run three times: from a unit value before it, from a unit slope, and from its own terms.
    # Values and slopes keep their digits on the stiff lines near a pole, where two values would cancel.
    value, slope, forced = np.eye(3)[:, :, None, None]

    def send(last: tuple[Array, Array], node: tuple[Array, ...]) -> tuple[tuple[Array, Array], Array]:
        u = forced * node[0] + shift_message(node[1], last[0]) + shift_message(node[2], last[1])
        return (u, last[0]), u

    before: Any = tuple(xp.broadcast_to(u, (3, pieces, count)) for u in (value, value - slope))
    (last, second_last), runs = lax.scan(send, before, (cut(own), cut(near), cut(far)))

    # maps[:, :, k] takes (value, slope, 1) before a run of pieces to the value and slope after piece k.
    def double(step: Array, maps: Array) -> Array:
        earlier = xp.roll(maps, 1 << step, 2)
        joined = maps[:, :1] * earlier[0] + maps[:, 1:2] * earlier[1] + forced * maps
        return xp.where(xp.arange(pieces)[:, None] >= 1 << step, joined, maps)

    maps = lax.fori_loop(0, (pieces - 1).bit_length(), double, xp.stack([last, last - second_last]))
    entering = xp.pad(maps[:, 2, :-1], [(0, 0), (1, 0), (0, 0)])
    u = runs[:, 0] * entering[0] + runs[:, 1] * entering[1] + runs[:, 2]
    return u.swapaxes(0, 1).reshape(-1, count)[:n]
