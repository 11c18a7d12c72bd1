"""A problem as SciPy sparse matrices, on its unknowns: the free nodes, with each pole row as one."""

from typing import TypeAlias

import numpy as np
import scipy.sparse as sp

from xdamp.caching import cached_property
from xdamp.engines.equations import DATA_OFFSETS, NormalEquations, Offset

Matrix: TypeAlias = sp.csr_array


def _diagonal(values: np.ndarray) -> Matrix:
    return sp.diags_array(values, format="csr")


class System:
    """Q + O for one problem. A space-time problem's unknowns run through one time after another."""

    def __init__(self, problem: NormalEquations) -> None:
        self.problem, self.lattice, self.degree = problem, problem.lattice, problem.degree
        self.powers = np.atleast_2d(np.asarray(problem.prior.powers, float))
        self.times = 1 if problem.coupling is None else len(problem.data)

        free = np.broadcast_to(np.asarray(problem.prior.free), self.lattice.shape)
        poles = [row for row, tied in zip((0, -1), self.lattice.poles, strict=True) if tied]
        counted = free.copy()
        for row in poles:
            counted[row] &= free[row].cumsum() == 1
        #: The unknown at each node, or -1.
        self.index = np.where(free, counted.cumsum().reshape(free.shape) - 1, -1).astype(np.int32)
        #: The flat index of a node that stands for each unknown.
        self.nodes = np.flatnonzero(counted)
        self.size = len(self.nodes)
        #: From the unknowns of one time to the nodes. Its transpose sums over a pole row.
        self.spread = self._reading(self.index.ravel())
        self.mass = self.spread.T @ self._flat(problem.prior.mass)
        self.excess = self.spread.T @ self._flat(problem.prior.excess)

    def _flat(self, values: np.ndarray) -> np.ndarray:
        return np.broadcast_to(np.asarray(values, float), self.lattice.shape).ravel()

    def _reading(self, unknowns: np.ndarray) -> Matrix:
        """The matrix that picks these unknowns, and gives zero for -1."""
        known = unknowns >= 0
        starts = np.concatenate([[0], known.cumsum()]).astype(np.int32)
        return Matrix((np.ones(starts[-1]), unknowns[known], starts), shape=(len(unknowns), self.size))

    def _neighbours(self, offset: Offset) -> np.ndarray:
        # Whatever wraps round where the lattice does not has zero weight.
        return np.roll(self.index, (-offset[0], -offset[1]), (0, 1)).ravel()

    def to_unknowns(self, rhs: np.ndarray) -> np.ndarray:
        """Right-hand sides, (n, [nt,] ny, nx), as the columns of an (unknowns, n) array."""
        flat = np.asarray(rhs, float).reshape(len(rhs) * self.times, self.index.size)
        return (flat @ self.spread).reshape(len(rhs), self.times * self.size).T

    def to_fields(self, columns: np.ndarray) -> np.ndarray:
        """The columns of an (unknowns, n) array as fields, (n, [nt,] ny, nx)."""
        lead = (columns.shape[1],) if self.problem.coupling is None else (columns.shape[1], self.times)
        flat = columns.T.reshape(columns.shape[1] * self.times, self.size)
        return (flat @ self.spread.T).reshape(*lead, *self.lattice.shape)

    @cached_property
    def _fluxes(self) -> tuple[Matrix, Matrix]:
        """D and D'W, where D takes the difference along each edge and K = diag(excess) + D'WD."""
        edges = {d: self._flat(w) for d, w in self.problem.prior.edges.items() if d > (0, 0)}
        weights = np.concatenate(list(edges.values()))
        starts = np.tile(self.index.ravel(), len(edges))
        ends = np.concatenate([self._neighbours(d) for d in edges])
        real = (weights != 0) & (starts != ends)
        difference = self._reading(starts[real]) - self._reading(ends[real])
        return difference, Matrix(difference.T @ _diagonal(weights[real]))

    @cached_property
    def stiffness(self) -> Matrix:
        """K, for one time."""
        difference, gather = self._fluxes
        return Matrix(_diagonal(self.excess) + gather @ difference)

    def _from_planes(self, planes: np.ndarray) -> Matrix:
        total = _diagonal(self.spread.T @ self._flat(planes[0]))
        for offset, plane in zip(DATA_OFFSETS[1:], planes[1:], strict=False):
            values = self._flat(plane)
            at = np.flatnonzero(values)
            here, there = (self._reading(a[at]) for a in (self.index.ravel(), self._neighbours(offset)))
            half = here.T @ _diagonal(values[at]) @ there
            total = total + half + half.T
        return Matrix(total)

    @cached_property
    def data(self) -> Matrix:
        """O."""
        if self.problem.coupling is None:
            return self._from_planes(self.problem.data)
        blocks: list[list[Matrix | None]] = [[None] * self.times for _ in range(self.times)]
        for t, planes in enumerate(self.problem.data):
            blocks[t][t] = self._from_planes(planes)
        for t, planes in enumerate(self.problem.coupling.data):
            blocks[t][t + 1] = blocks[t + 1][t] = self._from_planes(planes)
        return sp.block_array(blocks, format="csr")

    @cached_property
    def in_time(self) -> list[Matrix]:
        """For each power of M⁻¹K, the (nt, nt) matrix of its coefficients."""
        own = np.broadcast_to(self.powers, (self.times, self.degree + 1))
        coupling = self.problem.coupling
        joins = np.zeros((0, self.degree + 1)) if coupling is None else np.asarray(coupling.powers, float)
        return [
            Matrix(np.diag(a) + np.diag(b, 1) + np.diag(b, -1)) for a, b in zip(own.T, joins.T, strict=True)
        ]

    def _over_time(self, power: int, block: Matrix) -> Matrix:
        if self.times == 1:
            return block * float(self.powers[0, power])
        return sp.kron(self.in_time[power], block, format="csr")

    def assemble(self) -> Matrix:
        """Q + O multiplied out. It loses digits where cells are narrow beside the lengthscale."""
        step = self.stiffness @ _diagonal(1 / self.mass)
        total, term = self.data, _diagonal(self.mass)
        for power in range(self.degree + 1):
            if power:
                term = self.stiffness if power == 1 else step @ term
            if self.in_time[power].nnz:
                total = total + self._over_time(power, term)
        return total

    def stiffen(self, u: np.ndarray) -> np.ndarray:
        """K times (size, n) columns. Differences come first, or polar weights would swamp the sum."""
        difference, gather = self._fluxes
        return self.excess[:, None] * u + gather @ (difference @ u)

    def apply(self, u: np.ndarray) -> np.ndarray:
        """Q + O times (unknowns, n) columns, through the factors."""
        count = u.shape[1]

        def weighted(power: int) -> np.ndarray:
            mixed = self.in_time[power] @ u.reshape(self.times, -1)
            return mixed.reshape(self.times, self.size, count).swapaxes(0, 1).reshape(self.size, -1)

        v = weighted(self.degree)
        for power in range(self.degree - 1, -1, -1):
            v = self.stiffen(v) / self.mass[:, None]
            if self.in_time[power].nnz:
                v += weighted(power)
        v *= self.mass[:, None]
        return v.reshape(self.size, self.times, count).swapaxes(0, 1).reshape(u.shape) + self.data @ u

    def ordering(self) -> np.ndarray:
        """The unknowns in nested-dissection order."""
        (ny, nx), reach = self.lattice.shape, self.degree
        # The rows next to a pole are all joined through it, so they come last.
        south, north = (min(reach, ny // 2) * tied for tied in self.lattice.poles)
        rank = np.arange(self.times * ny * nx).reshape(self.times, ny, nx) + self.times * ny * nx
        rows, periodic = ny - south - north, self.lattice.periodic
        is_diamond = reach > 1 and all(0 in d for d in self.problem.prior.edges)
        if is_diamond and self.times == 1 and max(rows, nx) < 4 * min(rows, nx):
            # A diagonal slab that cuts a diamond-shaped stencil holds fewer nodes for its length.
            y, x = np.ogrid[:rows, reach * periodic : nx]
            side = rows + x.size
            turned = _dissect((side, side), (reach, reach), False, {})
            rank += turned.size
            rank[0, south + y, x] = turned[y + x - reach * periodic, y - x + nx - 1]
        else:
            rank[:, south : ny - north] = _dissect((self.times, rows, nx), (1, reach, reach), periodic, {})
        return np.argsort(rank.reshape(self.times, -1)[:, self.nodes], axis=None)


def _dissect(shape: tuple[int, ...], widths: tuple[int, ...], periodic: bool, known: dict) -> np.ndarray:
    """When each node of a box is eliminated: its two halves, and then the slab between them."""
    if (shape, periodic) in known:
        return known[shape, periodic]
    slabs = [*widths[:-1], widths[-1] * (1 + periodic)]
    shares = [slab / n if n > slab + 1 else np.inf for slab, n in zip(slabs, shape, strict=True)]
    axis = int(np.argmin(shares))
    rank = np.arange(np.prod(shape)).reshape(shape)
    if np.isfinite(shares[axis]):
        seam = periodic and axis == len(shape) - 1
        rest = shape[axis] - widths[axis]
        parts, done = [], 0
        for length in (rest,) if seam else (rest // 2, rest - rest // 2):
            part = _dissect((*shape[:axis], length, *shape[axis + 1 :]), widths, periodic and not seam, known)
            parts.append(part + done)
            done += part.size
        slab = np.arange(done, rank.size).reshape(*shape[:axis], widths[axis], *shape[axis + 1 :])
        rank = np.concatenate([parts[0], slab, *parts[1:]], axis)
    known[shape, periodic] = rank
    return rank
