"""K solved by nested dissection (George 1973, SIAM J. Numer. Anal. 10, 345), on any lattice.

The lattice is halved again and again by lines of nodes. Idle rows and columns are slipped into some of the
smallest boxes, so that all the boxes of a level have one shape. A solve is then a batch of dense products for
each level, with no scattering, which suits any device. A box's front is the line that it eliminates, followed
by the ring of nodes round it.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from xdamp.engines.equations import Array, Lattice, Offset
from xdamp.engines.variational.arrays import namespace

#: The longest side of a box that is not cut.
_LEAF = 5


class Level(NamedTuple):
    """Index -1 stands for nothing, and reads a row of zeros."""

    nodes: Array  #: (boxes, line) the flat index of each node that is eliminated.
    inverse: Array  #: (boxes, line, line)
    response: Array  #: (boxes, line, ring): how the line moves with the ring.
    from_halves: Array  #: (2, front): each place's index in the rings of the box's two halves.
    to_halves: Array  #: (2, a half's ring): the way back.


class Dissection(NamedTuple):
    levels: tuple[Level, ...]  #: From the smallest boxes up.
    border: Array  #: (ring,) the nodes of the outermost ring, each once.
    tying: Array  #: (ring, unknowns): the seam appears twice in that ring, and a pole many times.
    inverse: Array  #: On those unknowns.
    order: Array  #: (rows, columns): each node's place among the results.

    @classmethod
    def of(
        cls, lattice: Lattice, excess: np.ndarray, edges: dict[Offset, np.ndarray], free: np.ndarray
    ) -> "Dissection":
        matrix = _Matrix(lattice, excess, edges, free)
        levels, update = [], None
        for box, corners in reversed(_boxes(matrix.y, matrix.x)):
            level, update = _eliminate(matrix, box, corners, update)
            levels.append(level)
        assert update is not None
        border, tying, inverse = _border(matrix, box, update[0])
        listed = np.concatenate([border, *(level.nodes.ravel() for level in reversed(levels))])
        order = np.full(matrix.size + 1, -1, np.int32)
        order[listed] = np.arange(len(listed))
        return cls(tuple(levels), border, tying, inverse, order[:-1].reshape(lattice.shape))

    def solve(self, rhs: Array, then: Sequence["Dissection"] = (), mass: Array = None) -> Array:
        """``then`` the result is multiplied by ``mass`` and solved by each of these."""
        columns = self._solve_columns(rhs.reshape(-1, self.order.size).T)
        for solver in then:
            weights = namespace(mass).broadcast_to(mass, self.order.shape).reshape(-1, 1)
            columns = solver._solve_columns(weights * columns)
        return columns.T.reshape(rhs.shape)

    def _solve_columns(self, given: Array) -> Array:
        xp, count = namespace(given, self.order), given.shape[1]

        def padded(values: Array, axis: int) -> Array:
            return xp.concatenate([values, xp.zeros((*values.shape[:axis], 1, count))], axis)

        given, lines, passed = padded(given, 0), [], None
        for level in self.levels:
            own, width = xp.take(given, level.nodes, 0, mode="wrap"), level.nodes.shape[1]
            front = None
            if passed is not None:
                halves = padded(passed, 1).reshape(len(own), 2, -1, count)
                first, second = (xp.take(halves[:, k], level.from_halves[k], 1, mode="wrap") for k in (0, 1))
                front = first + second
                own = own + front[:, :width]
            lines.append(level.inverse @ own)
            passed = level.response.mT @ own
            passed = passed if front is None else passed + front[:, width:]

        outer = xp.take(given, self.border, 0, mode="wrap") + passed[0]  # type: ignore[index]
        ring = (self.tying @ (self.inverse @ (self.tying.T @ outer)))[None]
        found = [ring[0]]
        for level, line in zip(self.levels[::-1], lines[::-1], strict=True):
            line = line + level.response @ ring
            found.append(line.reshape(-1, count))
            if level.to_halves.size:
                front = xp.concatenate([line, ring], 1)
                ring = xp.take(front, level.to_halves, 1, mode="wrap").reshape(2 * len(line), -1, count)
        found = xp.concatenate([*found, xp.zeros((1, count))])
        return xp.take(found, self.order.ravel(), 0, mode="wrap")


class _Axis:
    """One direction of the lattice, with idle places added. Its ring is at -1 and one past the end."""

    def __init__(self, size: int, before: bool, after: bool, wraps: bool) -> None:
        """``before`` and ``after`` say that the first and the last node lie on the ring."""
        inner = size - before - after
        self.cuts = max(int(np.ceil(np.log2((inner + 1) / (_LEAF + 1)))), 0)
        leaves = 2**self.cuts
        pitch = max(-(-(inner + 1) // leaves), 2)
        self.length = leaves * pitch - 1
        is_real = np.ones(self.length + 2, bool)
        is_real[1 + pitch * np.arange(self.length - inner)] = False
        #: Each place's node along this axis, where -1 and ``size`` lie off the lattice, or across its seam.
        self._node = np.where(is_real, np.cumsum(is_real) - 2 + before, -2)
        self._place, self._first = np.flatnonzero(is_real) - 1, int(before) - 1
        self._size, self._wraps = size, wraps

    def node(self, place: np.ndarray) -> np.ndarray:
        """-1 where there is none."""
        node = self._node[place + 1]
        return np.where(node == self._size, 0 if self._wraps else -1, np.maximum(node, -1))

    def beside(self, place: np.ndarray, step: int) -> np.ndarray:
        """The place of the next real node that way."""
        return self._place.take(self._node[place + 1] - self._first + step, mode="clip")


class _Matrix:
    def __init__(
        self, lattice: Lattice, excess: np.ndarray, edges: dict[Offset, np.ndarray], free: np.ndarray
    ) -> None:
        self.lattice, (rows, columns) = lattice, lattice.shape
        self.size = rows * columns
        self.y = _Axis(rows, *lattice.poles, wraps=False)
        self.x = _Axis(columns, lattice.periodic, False, wraps=lattice.periodic)
        self.free = np.broadcast_to(free, lattice.shape)
        planes = {offset: -weight for offset, weight in edges.items()} | {(0, 0): sum(edges.values(), excess)}
        #: With a zero at the end, for index -1.
        self.planes = {
            (dy, dx): np.append(plane * (self.free & np.roll(self.free, (-dy, -dx), (0, 1))), 0.0)
            for (dy, dx), plane in planes.items()
        }

    def nodes(self, y: np.ndarray, x: np.ndarray) -> np.ndarray:
        """The flat index at these places, or -1 for one that is idle, off the lattice or held at zero."""
        j, i = self.y.node(y), self.x.node(x)
        return np.where((j >= 0) & (i >= 0) & self.free[j, i], j * self.lattice.shape[1] + i, -1)


class _Box(NamedTuple):
    height: int
    width: int
    cut: int | None  #: The axis that is halved.

    @property
    def half(self) -> tuple["_Box", np.ndarray]:
        """The shape of its halves, and their corners."""
        if self.cut == 0:
            return _Box(self.height // 2, self.width, None), np.array([[0, 0], [self.height // 2 + 1, 0]])
        return _Box(self.height, self.width // 2, None), np.array([[0, 0], [0, self.width // 2 + 1]])

    @property
    def line(self) -> np.ndarray:
        """(2, places). A box that is not cut is eliminated whole."""
        y = [self.height // 2] if self.cut == 0 else np.arange(self.height)
        x = [self.width // 2] if self.cut == 1 else np.arange(self.width)
        return np.reshape(np.meshgrid(y, x, indexing="ij"), (2, -1))

    @property
    def ring(self) -> np.ndarray:
        across, up = np.arange(-1, self.width + 1), np.arange(self.height)
        sides: list[tuple[Array, Array]] = [(-1, across), (self.height, across), (up, -1), (up, self.width)]
        return np.hstack([np.broadcast_arrays(*side) for side in sides])


def _boxes(y: _Axis, x: _Axis) -> list[tuple[_Box, np.ndarray]]:
    """Each level's box and (boxes, 2) corners, from the whole lattice down."""
    box, corners, cuts, found = _Box(y.length, x.length, None), np.zeros((1, 2), int), [y.cuts, x.cuts], []
    while any(cuts):
        axis = 0 if cuts[0] and (box.height >= box.width or not cuts[1]) else 1
        cuts[axis] -= 1
        found.append((box._replace(cut=axis), corners))
        box, offsets = found[-1][0].half
        corners = (corners[:, None] + offsets).reshape(-1, 2)
    return [*found, (box, corners)]


def _runs(target: np.ndarray, wanted: np.ndarray) -> list[tuple[slice, slice]]:
    """The wanted part of a map as pairs of slices, which copy far faster than index arrays."""
    source = np.flatnonzero(wanted)
    breaks = np.flatnonzero((np.diff(source) != 1) | (np.diff(target[source]) != 1)) + 1
    parts = [part for part in np.split(source, breaks) if len(part)]
    return [(slice(part[0], part[-1] + 1), slice(target[part[0]], target[part[-1]] + 1)) for part in parts]


def _eliminate(
    matrix: _Matrix, box: _Box, corners: np.ndarray, below: np.ndarray | None
) -> tuple[Level, np.ndarray]:
    """One level, and what its boxes add to the matrix on their rings. ``below`` is that of their halves."""
    line, front = box.line, np.hstack([box.line, box.ring])
    width, count = line.shape[1], len(corners)
    place = np.full((box.height + 2, box.width + 2), -1)
    place[front[0] + 1, front[1] + 1] = np.arange(front.shape[1])

    y, x = (corners[:, k, None] + line[k] for k in (0, 1))
    nodes = matrix.nodes(y, x)
    # The last column takes the couplings to nodes that the halves have already eliminated.
    rows = np.zeros((count, width, front.shape[1] + 1))
    for (dy, dx), plane in matrix.planes.items():
        near = matrix.y.beside(y, dy) - corners[:, :1], matrix.x.beside(x, dx) - corners[:, 1:]
        column = np.where(nodes < 0, -1, place[tuple(np.where(nodes < 0, 0, at + 1) for at in near)])
        np.put_along_axis(rows, column[..., None], plane[nodes][..., None], 2)
    own, joint = rows[..., :width], rows[..., width:-1]
    np.einsum("bii->bi", own)[nodes < 0] = 1

    to_halves, from_halves, halves = np.zeros((2, 0), int), np.full((2, front.shape[1]), -1), []
    if below is not None:
        half, offsets = box.half
        to_halves = np.array([place[half.ring[0] + dy + 1, half.ring[1] + dx + 1] for dy, dx in offsets])
        halves = [(below[k::2], to) for k, to in enumerate(to_halves)]
        np.put_along_axis(from_halves, to_halves, np.arange(to_halves.shape[1])[None], 1)
    for update, to in halves:
        for source, target in _runs(to, to < width):
            for across, onto in _runs(to, to >= 0):
                rows[:, target, onto] += update[:, source, across]

    inverse = np.linalg.inv(own)
    response = -inverse @ joint
    total = joint.mT @ response
    for update, to in halves:
        outer = _runs(to - width, to >= width)
        for source, target in outer:
            for across, onto in outer:
                total[:, target, onto] += update[:, source, across]
    return Level(nodes.astype(np.int32), inverse, response, from_halves, to_halves), total


def _border(matrix: _Matrix, box: _Box, update: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The nodes of the seam and the poles, how they are tied to their unknowns, and the inverse on those."""
    (rows, columns), nodes = matrix.lattice.shape, matrix.nodes(*box.ring)
    is_pole = np.zeros(rows, bool)
    is_pole[[0, -1]] = matrix.lattice.poles
    live = np.flatnonzero(nodes >= 0)
    tied = np.where(is_pole[nodes[live] // columns], nodes[live] // columns * columns, nodes[live])
    distinct, unknown = np.unique(tied, return_inverse=True)
    tying = np.zeros((len(nodes), len(distinct)))
    tying[live, unknown] = 1
    total = tying[live].T @ update[np.ix_(live, live)] @ tying[live]

    first = np.unique(nodes[live], return_index=True)[1]
    own, unknown = nodes[live[first]], unknown[first]
    number = np.full(matrix.size, -1)
    number[own] = unknown
    for (dy, dx), plane in matrix.planes.items():
        other = number[(own // columns + dy) % rows * columns + (own + dx) % columns]
        np.add.at(total, (unknown[other >= 0], other[other >= 0]), plane[own[other >= 0]])
    border = np.full(len(nodes), -1, np.int32)
    border[live[first]] = own
    return border, tying, np.linalg.inv(total)
