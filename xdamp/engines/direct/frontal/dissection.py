"""Nested dissection of a lattice into boxes, and the walks up and down the tree that they form.

A box's front holds its separator, which it eliminates, and the ring of nodes round the box. Boxes of
one shape share a front, so the many small ones are handled in batches.
"""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from xdamp.engines.direct.frontal.mixed import Mixed
from xdamp.engines.threads import cores, one_blas_thread

#: What lies along a box's southern or northern side.
_NOTHING, _LINE, _POLE = range(3)
#: A box of at most this many unknowns is not cut.
_LEAF = 32
#: A box whose nodes times depth squared is at most this is a tile: its boxes are batched.
_TILE = 70_000


#: Pairs of slices: of a child's ring, and of the separator or ring of its parent.
Runs = list[tuple[slice, slice]]


@dataclass(frozen=True)
class _Box:
    height: int
    width: int
    south: int
    north: int
    west: bool = False
    east: bool = False
    wraps: bool = False  #: It goes right round, and its seam is not yet cut.
    capped: bool = False  #: The root, which eliminates the poles.

    def ring(self) -> list[tuple[int, int]]:
        """The nodes round the box, in an order that maps to its parent's in three or four runs."""
        if self.capped:
            return []
        rows, columns = range(self.height - 1, -1, -1), range(-self.west, self.width + self.east)
        south = [(-1, x) for x in columns if self.south]
        north = [(self.height, x) for x in columns if self.north]
        corner = int(self.west)
        west, east = [(y, -1) for y in rows if self.west], [(y, self.width) for y in rows if self.east]
        return north[:corner] + west + south + north[corner:] + east

    def cut(self, leaf: int) -> tuple[list[tuple[int, int]], list[tuple["_Box", int, int]]]:
        """The separator, and the boxes that it leaves with their corners."""
        height, width = self.height, self.width
        if self.capped:
            poles = [(y, 0) for y, side in ((-1, self.south), (height, self.north)) if side]
            return poles, [(replace(self, capped=False), 0, 0)]
        if height * width <= leaf or max(height, width) < 3:
            return [(y, x) for y in range(height) for x in range(width)], []
        if height >= width:
            y = height // 2
            lower, upper = (
                replace(self, height=y, north=_LINE),
                replace(self, height=height - y - 1, south=_LINE),
            )
            return [(y, x) for x in range(width)], [(lower, 0, 0), (upper, y + 1, 0)]
        x = 0 if self.wraps else width // 2
        left = replace(self, width=x, east=True)
        right = replace(self, width=width - x - 1, west=True, east=self.east or self.wraps, wraps=False)
        return [(y, x) for y in range(height - 1, -1, -1)], [(left, 0, 0), (right, 0, x + 1)][self.wraps :]


def _runs(source: np.ndarray, target: np.ndarray, depth: int) -> Runs:
    if not len(source):
        return []
    breaks = np.flatnonzero((np.diff(source) != 1) | (np.diff(target) != 1)) + 1
    return [
        (slice(a[0] * depth, (a[-1] + 1) * depth), slice(b[0] * depth, (b[-1] + 1) * depth))
        for a, b in zip(np.split(source, breaks), np.split(target, breaks), strict=True)
    ]


class Child(NamedTuple):
    front: "Front"
    corner: int  #: Its first node, from its parent's.
    inner: Runs  #: To the parent's separator.
    outer: Runs  #: To the parent's ring.


class Front:
    """Where everything goes in the dense matrix of one shape of box."""

    def __init__(self, box: _Box, matrix: Mixed, known: dict[_Box, "Front"]) -> None:
        known[box] = self
        nx, depth = matrix.lattice.shape[1], matrix.depth
        poles = {y for y, side in ((-1, box.south), (box.height, box.north)) if side == _POLE}

        def place(y: int, x: int) -> tuple[int, int]:
            return y, 0 if y in poles else x % nx if matrix.lattice.periodic else x

        separator, parts = box.cut(_LEAF // depth)
        self.ring = list(dict.fromkeys(place(*node) for node in box.ring()))
        position = {node: k for k, node in enumerate(separator + self.ring)}
        self.area = box.height * box.width
        #: The separator's nodes, from the box's first.
        self.nodes = np.array([y * nx + x for y, x in separator])
        #: The numbers of unknowns in the separator, and in the ring.
        self.inner, self.outer = len(separator) * depth, len(self.ring) * depth

        self.children = []
        for part, dy, dx in parts:
            child = known.get(part) or Front(part, matrix, known)
            to = np.array([position[place(y + dy, x + dx)] for y, x in child.ring], int)
            inner, outer = np.flatnonzero(to < len(separator)), np.flatnonzero(to >= len(separator))
            runs = _runs(inner, to[inner], depth), _runs(outer, to[outer] - len(separator), depth)
            self.children.append(Child(child, dy * nx + dx, *runs))

        steps = (-1, 0, 1)
        near = np.array(
            [[[position.get(place(y + j, x + i), -1) for i in steps] for j in steps] for y, x in separator]
        )
        dy, dx, here, there = matrix.layout.T
        columns = near[:, dy + 1, dx + 1]
        plane, node = np.nonzero(columns.T >= 0)
        #: The stencil's entries that this front takes up, and their flat places in the separator's rows.
        self.sources = plane * matrix.planes.shape[1] + self.nodes[node]
        row, column = node * depth + here[plane], columns[node, plane] * depth + there[plane]
        self.targets = row * (self.inner + self.outer) + column


@dataclass(eq=False)
class Batch:
    """Boxes of one shape."""

    front: Front
    corners: np.ndarray
    #: For each child of the front, its batch on the level below and its part of that batch.
    links: list[tuple[int, slice]] = field(default_factory=list)


@dataclass(eq=False)
class Tree:
    """Either one large box above other trees, or a tile with all its levels."""

    levels: list[list[Batch]]
    below: list["Tree"]

    @property
    def root(self) -> Batch:
        return self.levels[0][0]


def _next_level(level: list[Batch]) -> list[Batch]:
    corners: dict[Front, list[np.ndarray]] = {}
    for batch in level:
        for child in batch.front.children:
            earlier = corners.setdefault(child.front, [])
            start = sum(map(len, earlier))
            batch.links.append((list(corners).index(child.front), slice(start, start + len(batch.corners))))
            earlier.append(batch.corners + child.corner)
    return [Batch(front, np.concatenate(parts)) for front, parts in corners.items()]


def _grow(front: Front, corner: int, tile: int) -> Tree:
    levels = [[Batch(front, np.array([corner]))]]
    if front.area > tile and front.children:
        levels[0][0].links = [(k, slice(None)) for k in range(len(front.children))]
        return Tree(levels, [_grow(child.front, corner + child.corner, tile) for child in front.children])
    while level := _next_level(levels[-1]):
        levels.append(level)
    return Tree(levels, [])


def dissect(matrix: Mixed) -> Tree:
    (ny, nx), (south, north) = matrix.lattice.shape, map(bool, matrix.lattice.poles)
    box = _Box(ny - south - north, nx, south * _POLE, north * _POLE)
    box = replace(box, wraps=bool(matrix.lattice.periodic), capped=south or north)
    return _grow(Front(box, matrix, {}), south * nx, _TILE // matrix.depth**2)


@contextmanager
def threads() -> Iterator[int]:
    """How many threads a walk may use. BLAS is held to one meanwhile, a setting of the whole process."""
    with one_blas_thread():
        yield cores()


def _each(function: Callable[[int], Any], count: int, workers: int) -> list[Any]:
    if workers < 2 or count < 2:
        return [function(k) for k in range(count)]
    with ThreadPoolExecutor(1) as pool:
        second = pool.submit(function, 1)
        return [function(0), second.result()]


def ascend(tree: Tree, step: Callable[[Batch, Sequence[np.ndarray]], np.ndarray], workers: int) -> np.ndarray:
    """From the leaves up: ``step`` turns what a batch's children hold on their rings into its own."""
    share = workers // max(len(tree.below), 1)
    held = _each(lambda k: ascend(tree.below[k], step, share), len(tree.below), workers)
    for level in reversed(tree.levels):
        held = [step(batch, [held[k][part] for k, part in batch.links]) for batch in level]
    return held[0]


def descend(
    tree: Tree,
    held: list[np.ndarray],
    step: Callable[[Batch, np.ndarray, Sequence[np.ndarray]], None],
    shape: Callable[[int], tuple[int, int]],
    workers: int,
    on_tile: Callable[[Tree], object] | None = None,
) -> None:
    """From the root down: ``step`` fills the children's rings from a batch's own.

    ``held`` has the root's ring, and is emptied to free it. ``shape`` gives the array for a ring of
    so many unknowns. ``on_tile`` is called on entering each tile.
    """
    if on_tile is not None and not tree.below:
        on_tile(tree)
    for level, lower in zip(tree.levels, [*tree.levels[1:], [t.root for t in tree.below]], strict=True):
        rings = [np.empty((len(batch.corners), *shape(batch.front.outer))) for batch in lower]
        for batch in level:
            step(batch, held.pop(0), [rings[k][part] for k, part in batch.links])
        held = rings
    share, parts = workers // max(len(tree.below), 1), [[held.pop(0)] for _ in tree.below]
    _each(lambda k: descend(tree.below[k], parts[k], step, shape, share, on_tile), len(parts), workers)
