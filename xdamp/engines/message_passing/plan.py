"""The multigrid levels that a lattice needs, worked out in NumPy from its geometry alone."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from xdamp.caching import recent
from xdamp.engines.arrays import STATIC, pytrees
from xdamp.engines.equations import Array, Lattice

#: A level is solved directly if rows x columns³, which its factor's cost follows, is at most this. That
#: saves compiling a level, but a batch does better with the second, since each member has its own factor.
DIRECT, DIRECT_IN_BATCH = 1e7, 1e6
#: Cells coupled this much more strongly one way than the other are smoothed along lines.
_NARROW = 2.0
#: Single precision adds to a coarse matrix a false stiffness of 1e-7 times the square of this ratio.
_VERY_NARROW = 30.0
#: With cells narrower than this, as at the poles of a 0.5 degree grid, rounding spoils the coarse matrices.
_STIFF = 1e4
#: An axis this short is left as it is.
_SHORT = 10
_WIDE_MARGIN = 24
#: From this depth down, a level may be visited twice if the finest has so many nodes for each visit.
_DEEP, _NODES_A_VISIT = 3, 400_000
#: The side, in cells, of a gap between reports that makes that worth while.
_GAP = 24


class Strips(NamedTuple):
    """How many rows, and columns, at each end of the lattice are smoothed as lines."""

    rows: tuple[int, int]
    columns: tuple[int, int]


class Halving(NamedTuple):
    """Quadratic B-spline refinement along one axis. Every array leads with the coarse index J."""

    own: Array  #: (m, 2): the weight of J in fine cells 2J and 2J + 1.
    other: Array  #: (m, 2): the weight in them of J - 1 and of J + 1.
    gather: Array  #: (m, 4): the weight of J in fine cells 2J - 1 to 2J + 2.
    #: (m, 5, 4, 5): what the entry from the a-th of those cells to offset d adds to the coarse entry
    #: at offset D, as [J, D, a, d].
    galerkin: Array


@pytrees.add
@dataclass(frozen=True)
class Step:
    """One level above the coarsest."""

    strips: Strips = field(metadata=STATIC)
    narrow: Strips = field(metadata=STATIC)  #: Where a coarse matrix needs double precision.
    split: bool = field(metadata=STATIC)  #: Its rows are shared among devices.
    stiff: bool = field(metadata=STATIC)  #: The coarse matrix needs its row sums restored.
    prefers_rows: Array
    y: Halving | None
    x: Halving | None
    twice: bool = field(default=False, metadata=STATIC)  #: A cycle visits it twice.


def _centres(edges: np.ndarray, poles: tuple[bool, bool]) -> np.ndarray:
    centres = (edges[:-1] + edges[1:]) / 2
    centres[[0, -1]] = np.where(poles, edges[[0, -1]], centres[[0, -1]])
    return centres


def _halve(
    edges: np.ndarray,
    periodic: bool,
    zeros: tuple[float | None, ...],
    rows: int,
    poles: tuple[bool, bool] = (False, False),
) -> Halving:
    """``zeros`` are the positions at which the field is pinned; ``rows`` includes idle padding."""
    n = len(edges) - 1
    m = (n + 1) // 2
    coarse = np.append(edges[:-1:2], edges[-1])
    width, wide = np.diff(edges), np.diff(coarse)
    fine = np.arange(n)
    parent = fine // 2
    neighbour = parent + np.where(fine % 2, 1, -1)
    # Knot insertion at the true edges reproduces straight lines on odd and stretched axes too.
    other = (wide[parent] - width) / (wide[parent] + wide[neighbour % m])
    if any(poles):
        # A pole's value belongs at its edge on every level. A field that slopes across it would be kinked.
        at, wide_at = (_centres(each, poles) for each in (edges, coarse))
        inner = slice(1, -1)
        other[inner] = (wide_at[parent] - at)[inner] / (wide_at[parent] - wide_at[neighbour % m])[inner]
    own = 1 - other
    if not periodic:
        for end, zero in zip((0, -1), zeros, strict=True):
            other[end], own[end] = 0, 1
            centre = (edges[end] + edges[1 if end == 0 else -2]) / 2
            wide_centre = (coarse[end] + coarse[1 if end == 0 else -2]) / 2
            if zero is not None and not np.isclose(wide_centre, centre, rtol=0, atol=1e-9 * width[end]):
                own[end] = np.clip((centre - zero) / (wide_centre - zero), 0, 1)

    def weight(cell: np.ndarray, of: np.ndarray) -> np.ndarray:
        turns, cell = np.divmod(cell, n)
        of = of - turns * m
        value = own[cell] * (of == parent[cell]) + other[cell] * (of == neighbour[cell])
        return value if periodic else value * (turns == 0)

    j, big, a, small = np.ogrid[:m, -2:3, -1:3, -2:3]
    gather = weight(2 * j + a, j)
    galerkin = gather * weight(2 * j + a + small, j + big)
    pairs = [np.pad(w, (0, 2 * m - n)).reshape(m, 2) for w in (own, other)]
    idle = (rows + 1) // 2 - m
    return Halving(
        *(np.pad(t, [(0, idle)] + [(0, 0)] * (t.ndim - 1)) for t in (*pairs, gather[:, 0, :, 0], galerkin))
    )


def _ends(needed: np.ndarray, margins: np.ndarray) -> tuple[int, int]:
    """Two end strips that cover ``needed`` and the margins, rounded up so that like grids share code."""
    n = len(needed)
    at = np.flatnonzero(needed)
    head, tail = at[at < n // 2].max(initial=-1) + 1, n - at[at >= n // 2].min(initial=n)
    head, tail = (int(-(-count // 4) * 4) for count in np.maximum((head, tail), margins))
    return (n, 0) if head + tail > 0.8 * n else (head, tail)


def _strips(aspect: np.ndarray, nx: int, limit: float, margins: np.ndarray) -> Strips:
    """Those that hold every cell narrower than ``limit``."""
    return Strips(
        _ends(aspect.max(1) > limit, margins[0]) if nx > 5 else (0, 0),
        _ends(np.broadcast_to((aspect < 1 / limit).any(0), nx), margins[1]),
    )


def _halved(cells: np.ndarray) -> np.ndarray:
    return -(-cells // 2)


def padded_rows(lattice: Lattice, bands: int) -> tuple[int, int]:
    """A row count that ``bands`` devices can share and halve, and how many times they halve it."""
    ny = lattice.shape[0]
    if not bands:
        return ny, 0
    halvings = max(1, int(np.log2(max(ny / bands / 8, 1))))
    unit = bands * 2**halvings
    return max(-(-ny // unit), 4) * unit, halvings


@recent(1e8)
def plan(lattice: Lattice, bands: int = 0, direct: float = DIRECT) -> tuple[Step, ...]:
    """The levels from finest to coarsest, without the one that is solved directly."""
    y_edges, x_edges = lattice.y_edges, lattice.x_edges
    rows, halvings = padded_rows(lattice, bands)
    aspect = np.broadcast_to(lattice.aspect, (lattice.shape[0], lattice.aspect.shape[-1]))

    def pinned(edges: np.ndarray, poles: tuple[bool, bool]) -> tuple[float | None, ...]:
        centres = (edges[:2].mean(), edges[-2:].mean())
        return tuple(
            c if lattice.pinned and not pole else None for c, pole in zip(centres, poles, strict=True)
        )

    y_zeros, x_zeros = pinned(y_edges, lattice.poles), pinned(x_edges, (False, False))
    stiff = bool(aspect.max() > _STIFF)
    steps: list[Step] = []
    # Wide margins are always lines, so that how narrow their cells are does not change the code.
    margins = np.where(np.array(lattice.margins) >= _WIDE_MARGIN, lattice.margins, 0)
    while (rows * (nx := len(x_edges) - 1) ** 3 > direct and nx > _SHORT) or (bands and not steps):
        split = len(steps) < halvings
        strips, narrow = (_strips(aspect, nx, limit, margins) for limit in (_NARROW, _VERY_NARROW))
        if sum(strips.rows) and (split or rows > len(aspect)):
            strips = strips._replace(rows=(rows // bands if split else rows, 0))
        prefers_rows = np.pad(aspect >= 1, [(0, rows - len(aspect)), (0, 0)])
        y = _halve(y_edges, False, y_zeros, rows, lattice.poles) if split or rows > _SHORT else None
        x = _halve(x_edges, lattice.periodic, x_zeros, nx) if nx > _SHORT else None
        steps.append(Step(strips, narrow, split, stiff, prefers_rows, y, x))
        if y is not None:
            y_edges, rows = np.append(y_edges[:-1:2], y_edges[-1]), (rows + 1) // 2
            aspect, margins[0] = 4 * aspect[::2], _halved(margins[0])
        if x is not None:
            x_edges, aspect = np.append(x_edges[:-1:2], x_edges[-1]), aspect[:, ::2] / 4
            margins[1] = _halved(margins[1])
    return tuple(steps)


def for_gaps(steps: tuple[Step, ...], weight: np.ndarray) -> tuple[Step, ...]:
    """A W-cycle on the deep levels, if the reports' ``weight`` at each node leaves a wide gap.

    An error that fills such a gap spans many levels, and a V-cycle loses a little of it on each.
    """
    ny, nx = (side // _GAP for side in weight.shape)
    if weight.size < 2 * _NODES_A_VISIT:
        return steps
    if (
        weight[: ny * _GAP, : nx * _GAP]
        .reshape(ny, _GAP, nx * _GAP)
        .any(1)
        .reshape(ny, nx, _GAP)
        .any(2)
        .all()
    ):
        return steps
    return tuple(
        replace(step, twice=depth >= _DEEP and 2 ** (depth - _DEEP + 1) * _NODES_A_VISIT <= weight.size)
        for depth, step in enumerate(steps)
    )
