"""What every engine is given, and what it returns.

The increment u minimises u'(Q + O)u / 2 - b'u on a lattice, where Q is the prior precision,
O = H'R⁻¹H and b = H'R⁻¹d. Fields are ``(..., ny, nx)`` float64 arrays, in units of the prior's sigma.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

Array = Any  # NumPy, JAX or traced
Offset = tuple[int, int]
Tick = Callable[[int], object]

#: The planes of O. Plane (dy, dx) at (j, i) couples that node with (j + dy, i + dx).
DATA_OFFSETS: tuple[Offset, ...] = ((0, 0), (0, 1), (1, -1), (1, 0), (1, 1))
#: Engines that batch take this many problems at once, if each has at most ``SMALL`` nodes.
LANES, SMALL = 32, 20_000


@dataclass(frozen=True, eq=False)
class Lattice:
    """The lattice's topology, and enough of its geometry to plan coarser ones. Never traced."""

    shape: tuple[int, int]
    periodic: bool
    poles: tuple[bool, bool]  #: The first, and the last, row is one unknown.
    pinned: bool  #: The outer ring is held at zero, except at poles and across a seam.
    y_edges: np.ndarray  #: (ny + 1,)
    x_edges: np.ndarray  #: (nx + 1,)
    aspect: np.ndarray  #: Coupling along x over coupling along y; broadcasts to ``shape``.
    #: The rows, and the columns, at each end that another lengthscale would make wider or narrower.
    margins: tuple[tuple[int, int], ...] = ((0, 0), (0, 0))


class Precision(NamedTuple):
    """Q = M Σ_k powers[k] (M⁻¹K)^k, kept in factors because its entries cancel badly near the poles.

    M = diag(mass) and (Ku)_i = excess_i u_i + Σ_d edges[d]_i (u_i - u_{i+d}). Both are restricted to
    fields that vanish outside ``free`` and are constant on a pole row. Arrays broadcast to the lattice.
    """

    mass: Array
    excess: Array
    edges: dict[Offset, Array]  #: Both directions of each edge; zero where it leaves the lattice.
    free: Array
    powers: Array  #: (degree + 1,), or (nt, degree + 1) for the diagonal blocks of a space-time prior.


class Coupling(NamedTuple):
    """The blocks that join each time to the next, in the same forms as the diagonal ones."""

    powers: Array  #: (nt - 1, degree + 1)
    data: Array  #: (nt - 1, planes, ny, nx)


@dataclass(frozen=True, eq=False)
class NormalEquations:
    """The matrix Q + O.

    ``data`` holds O as (planes, ny, nx): one plane if O is diagonal, else all of ``DATA_OFFSETS``.
    A leading axis holds independent problems or, with a ``coupling``, the times of a single one.
    """

    lattice: Lattice
    prior: Precision
    data: Array
    coupling: Coupling | None = None

    @property
    def degree(self) -> int:
        return self.prior.powers.shape[-1] - 1


class Solution(NamedTuple):
    """One entry along the leading axis for each right-hand side."""

    increment: Array
    iterations: Array
    residual: Array  #: What the engine's stopping rule compares with its tolerance.
    converged: Array


class Solver(Protocol):
    """A problem that has been set up."""

    def __call__(self, rhs: np.ndarray, tick: Tick | None = None) -> Solution:
        """Solve for ``rhs``, (n, ny, nx) or with a coupling (n, nt, ny, nx), and return NumPy arrays.

        Independent problems take one right-hand side each. ``tick`` is told of finished iterations.
        Divergence raises ``ConvergenceError``; the iteration limit only shows in ``converged``.
        """
        ...


def is_many(count: int) -> bool:
    """Whether so many problems fill at least half of a batch."""
    return 2 * count >= LANES


def fills_lanes(count: int, nodes: int) -> bool:
    """Whether so many problems of this size are solved faster side by side."""
    return is_many(count) and nodes <= SMALL
