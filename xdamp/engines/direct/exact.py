"""The exact engine: a sparse factorisation, refined against the matrix in its factored form."""

import os
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from importlib.util import find_spec
from math import log2, prod

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from xdamp.engines.direct.frontal.factor import Factor
from xdamp.engines.direct.sparse import System
from xdamp.engines.equations import NormalEquations, Solution, Solver, Tick
from xdamp.errors import ConvergenceError

Inverse = Callable[[np.ndarray], np.ndarray]

#: Refinement aims for the first relative correction, and accepts the second if rounding stops it.
_GOAL, _ACCEPTED = 1e-10, 1e-6
#: Very precise reports between nodes are rounded in O itself. That may excuse this much.
_EXCUSED = 5e-3
_MOST_STEPS = 30
#: Right-hand sides are refined together, up to this many numbers at a time.
_BLOCK = 2**23
#: The process that has used CHOLMOD. Its threads do not survive a fork, so a child would wait for ever.
_cholmod_users: set[int] = set()


def memory(shape: tuple[int, ...], degree: int) -> int:
    """Roughly the peak bytes for a lattice of (ny, nx), or of (nt, ny, nx) with the times coupled."""
    times, nodes = prod(shape[:-2]), prod(shape[-2:])
    fill = 7.75 * max(log2(min(shape[-2:]) / degree) - 2, 1) * (degree * times) ** 2
    return int(nodes * (12 * fill + 300 * degree**2 * times))


def _superlu(matrix: sp.csc_array) -> Inverse | None:
    try:
        return splu(matrix, "NATURAL", 0.0, options={"SymmetricMode": True}).solve
    except RuntimeError:
        return None


def _cholmod(matrix: sp.csc_array) -> Inverse | None:
    from sksparse.cholmod import CholmodNotPositiveDefiniteError, cholesky

    if _cholmod_users - {os.getpid()}:
        return _superlu(matrix)
    _cholmod_users.add(os.getpid())
    matrix = sp.csc_matrix(matrix)
    matrix.indices, matrix.indptr = matrix.indices.astype(np.int64), matrix.indptr.astype(np.int64)
    try:
        return cholesky(matrix, mode="supernodal", ordering_method="natural", use_long=True)
    except CholmodNotPositiveDefiniteError:
        return None


def _assembled(system: System, cholmod: bool) -> Inverse | None:
    """The inverse of the multiplied-out matrix, unless rounding has spoilt it."""
    order = system.ordering()
    matrix = system.assemble()[order][:, order].tocsc()
    solve = _cholmod(matrix) if cholmod else _superlu(matrix)
    if solve is None:
        return None
    back = np.argsort(order)

    def inverse(r: np.ndarray) -> np.ndarray:
        return solve(r[order])[back]

    # Rounding harms the smoothest fields most, and refinement could not see an error that it hides.
    level = np.ones((len(order), 1))
    return inverse if np.abs(inverse(system.apply(level)) - 1).max() < 0.3 else None


def _frontal(system: System) -> Inverse | None:
    """The inverse through the mixed form, which keeps its digits and needs only NumPy."""
    try:
        factor = Factor(system.problem).factorise()
    except np.linalg.LinAlgError:
        return None
    nodes = system.nodes.copy()
    for row in factor.matrix.poles:
        if (pole := system.index[row].max()) >= 0:
            nodes[pole] -= nodes[pole] % system.lattice.shape[1]

    def inverse(r: np.ndarray) -> np.ndarray:
        rhs = np.zeros((system.index.size, system.times, r.shape[1]))
        rhs[nodes] = r.reshape(system.times, system.size, -1).swapaxes(0, 1)
        return factor.solve(rhs)[nodes].swapaxes(0, 1).reshape(r.shape)

    return inverse


def _ratio(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.divide(a, b, out=np.where(a == 0, 0.0, np.inf), where=b != 0)


def _refine(system: System, inverse: Inverse, rhs: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The solutions, their counts of corrections and the last one's largest entry over the solution's."""
    u = inverse(rhs)
    steps, last = np.zeros(rhs.shape[1], int), np.full(rhs.shape[1], np.inf)
    active = np.arange(rhs.shape[1])
    for _ in range(_MOST_STEPS):
        correction = inverse(rhs[:, active] - system.apply(u[:, active]))
        u[:, active] += correction
        size = _ratio(np.abs(correction).max(0), np.abs(u[:, active]).max(0))
        going = (size > _GOAL) & (size < 0.7 * last[active])
        steps[active] += 1
        last[active] = size
        active = active[going]
        if not active.size:
            break
    return u, steps, last


def _is_settled(system: System, inverse: Inverse, u: np.ndarray, last: np.ndarray) -> bool:
    """Whether the last corrections are small, or no more than the rounding of O explains."""
    if (last <= _ACCEPTED).all():
        return True
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (len(u), 1))
    noise = inverse(np.finfo(float).eps * signs * (abs(system.data) @ np.abs(u)))
    floor = _ratio(np.abs(noise).max(0), np.abs(u).max(0))
    return bool((last <= np.clip(10 * floor, _ACCEPTED, _EXCUSED)).all())


class _Factorised:
    def __init__(self, problem: NormalEquations, cholmod: bool) -> None:
        self.system = System(problem)
        #: The ways not yet tried. Over many times SuperLU beats the fronts, which cut only in space.
        self.untried: list[Callable[[System], Inverse | None]] = [_frontal]
        if cholmod or self.system.times > 4:
            self.untried.insert(0, partial(_assembled, cholmod=cholmod))
        self.inverse = self.untried.pop(0)(self.system) if self.system.size else None

    def _solve(self, rhs: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        if not rhs.any():
            return np.zeros_like(rhs), np.zeros(rhs.shape[1], int), np.zeros(rhs.shape[1])
        if not np.isfinite(rhs).all():
            raise ConvergenceError("The exact engine was given innovations that are not finite.")
        while True:
            if self.inverse is not None:
                found = _refine(self.system, self.inverse, rhs)
                if _is_settled(self.system, self.inverse, found[0], found[2]):
                    return found
            if not self.untried:
                raise ConvergenceError(
                    "The exact engine cannot solve this problem in double precision. "
                    "Use a smaller nu, a shorter lengthscale, a larger obs_error or a coarser grid."
                )
            self.inverse = None  # Frees the first factor before the second is made.
            self.inverse = self.untried.pop(0)(self.system)

    def __call__(self, rhs: np.ndarray, tick: Tick | None = None) -> Solution:
        columns = self.system.to_unknowns(rhs)
        blocks = max(min(columns.size // _BLOCK, len(rhs)), 1)
        parts = []
        for block in np.array_split(columns, blocks, axis=1):
            parts.append(self._solve(np.ascontiguousarray(block)))
            if tick is not None:
                tick(int(parts[-1][1].max(initial=0)))
        u, steps, last = (np.concatenate(part, -1) for part in zip(*parts, strict=True))
        return Solution(self.system.to_fields(u), steps, last, np.ones(len(rhs), bool))


def prepare(problem: NormalEquations, cholmod: bool | None = None) -> Solver:
    """Factorise the problem. ``cholmod`` insists on CHOLMOD, or forbids it; by default it is used if found.

    A solution's ``iterations`` are its steps of refinement, and ``residual`` is the last step's
    relative size.
    """
    with_cholmod = find_spec("sksparse") is not None if cholmod is None else cholmod
    if problem.coupling is not None or np.ndim(problem.data) == 3:
        return _Factorised(problem, with_cholmod)

    def each(rhs: np.ndarray, tick: Tick | None = None) -> Solution:
        # One factor at a time, since each may fill much of the memory.
        parts = [
            _Factorised(replace(problem, data=data), with_cholmod)(b[None], tick)
            for data, b in zip(problem.data, rhs, strict=True)
        ]
        return Solution(*map(np.concatenate, zip(*parts, strict=True)))

    return each
