"""The 3D-Var engine: set a problem up, and run the iteration where it is quickest."""

from collections.abc import Callable, Sequence
from functools import cache, partial
from math import prod
from typing import Any

import numpy as np

from xdamp.engines.equations import Array
from xdamp.engines.problem import Problem, Trend, Weights
from xdamp.engines.threads import one_blas_thread
from xdamp.engines.variational import cg
from xdamp.engines.variational.correlation import ByLevel
from xdamp.engines.variational.preconditioner import InverseFactor, inverse_factor
from xdamp.errors import ConvergenceError

#: With fewer latent values than this, a solve ends sooner than its compilation would.
SMALL = 2_000_000
_RESTARTS = 2


def memory(shapes: Sequence[tuple[int, ...]], zonal: bool) -> float:
    """Roughly the peak bytes for latent fields of these shapes."""
    factors = sum(prod(shape[-2:]) * (16 if zonal else 1000) for shape in shapes)
    return factors + 24 * sum(map(prod, shapes)) + 64 * max(map(prod, shapes))


def design_of(trend: Trend, factor: InverseFactor) -> cg.Design:
    columns = trend.design
    solved = np.array([factor.apply(column) for column in columns.T]).reshape(columns.shape[::-1]).T
    return cg.Design(
        columns, solved, balanced_inverse(columns.T @ solved + np.diag(trend.ridge)), trend.ridge
    )


def balanced_inverse(matrix: np.ndarray) -> np.ndarray:
    """Of a positive matrix whose rows differ widely in size."""
    scale = np.outer(*[np.diag(matrix) ** -0.5] * 2)
    return np.linalg.inv(matrix * scale) * scale


class Solver:
    def __init__(self, problem: Problem, tolerance: float, limit: int, devices: Sequence[Any] | None) -> None:
        self._tolerance, self._limit, self._factor = tolerance, limit, inverse_factor(problem)
        self._shapes = tuple(term.shape for term in problem.terms)
        terms = tuple(
            cg.TermProduct(term.correlation, operator.cells, operator.weights)
            for term, operator in zip(problem.terms, problem.operators, strict=True)
        )
        self._matrix = cg.Matrix(terms, problem.error**2, self._factor)
        self._run: Callable[..., Any] = partial(cg.solve, shapes=self._shapes, place=_as_it_is)
        # A solver for each level would take longer to compile than to run.
        is_by_level = any(isinstance(term.correlation, ByLevel) for term in terms)
        if devices is not None or (sum(map(prod, self._shapes)) >= SMALL and not is_by_level):
            self._run = _Compiled(self._matrix, self._shapes, devices)

    @one_blas_thread()
    def __call__(self, innovation: np.ndarray, trend: Trend) -> Weights:
        design, weights, iterations = design_of(trend, self._factor), None, 0
        # Rounding can part the recurrence from the true residual, and the iteration then starts again.
        for _ in range(1 + _RESTARTS):
            with np.errstate(all="ignore"):
                state, error, latent = self._run(
                    self._matrix, design, innovation, weights, self._tolerance, self._limit - iterations
                )
            weights, iterations = state.weights, iterations + int(state.iterations)
            if not np.isfinite(error):
                raise ConvergenceError(
                    "The iteration broke down: the problem is too stiff for double precision. Check the "
                    'units of the observation errors and the lengthscale, or use method="exact".'
                )
            if error <= 1.5 * self._tolerance or iterations >= self._limit:
                break
        converged = bool(error <= 1.5 * self._tolerance)
        return Weights(
            state.weights, latent, state.coefficients, design.covariance, iterations, float(error), converged
        )


def _as_it_is(field: Array) -> Array:
    return field


class _Compiled:
    """`cg.solve` as one program on the device, with nothing asked of the host until it ends."""

    def __init__(self, matrix: cg.Matrix, shapes: tuple[tuple[int, ...], ...], devices: Any) -> None:
        import jax

        self._shapes, self._devices, self._count = shapes, devices, len(matrix.variance)
        self._size = size = _rounded(self._count)
        terms = (
            t._replace(cells=_padded(t.cells, size), weights=_padded(t.weights, size)) for t in matrix.terms
        )
        factor = InverseFactor(*(_padded(part, size // 8 + 32) for part in matrix.factor))
        self._matrix = cg.Matrix(tuple(terms), _padded(matrix.variance, size), factor)
        if devices is None:
            with jax.enable_x64(True):
                self._matrix = jax.device_put(self._matrix)

    def __call__(
        self,
        _: cg.Matrix,
        design: cg.Design,
        innovation: np.ndarray,
        start: Any,
        tolerance: float,
        limit: int,
    ) -> Any:
        import jax

        from xdamp.engines.compiling import top_level

        size = self._size
        design = design._replace(columns=_padded(design.columns, size), solved=_padded(design.solved, size))
        given = design, _padded(innovation, size), None if start is None else _padded(start, size)
        with jax.enable_x64(True), top_level(self._devices is None):
            found = _program(self._devices)(self._matrix, *given, float(tolerance), int(limit), self._shapes)
            state, error, latent = jax.tree.map(_fetched, found)
        return state._replace(weights=state.weights[: self._count]), error, latent


def _fetched(part: Array) -> np.ndarray:
    return np.asarray(part.addressable_data(0))


@cache
def _program(devices: tuple[Any, ...] | None) -> Callable[..., Any]:
    import jax
    from jax.sharding import Mesh, NamedSharding, PartitionSpec

    from xdamp.engines.kernels import kernel

    if devices is None:
        return kernel("shapes")(_solve_on_one_device)
    mesh = Mesh(np.array(devices), ("bands",))
    in_bands = NamedSharding(mesh, PartitionSpec(None, None, None, "bands", None))
    whole = NamedSharding(mesh, PartitionSpec())
    solve = partial(cg.solve, place=lambda field: jax.lax.with_sharding_constraint(field, in_bands))
    return jax.jit(solve, static_argnums=6, in_shardings=whole, out_shardings=whole)


def _solve_on_one_device(
    matrix: cg.Matrix,
    design: cg.Design,
    innovation: Array,
    start: Any,
    tolerance: Any,
    limit: Any,
    shapes: Any,
) -> Any:
    return cg.solve(matrix, design, innovation, start, tolerance, limit, shapes, _as_it_is)


def _rounded(count: int) -> int:
    """Up to one of four sizes in each octave, so that other counts of reports share the compiled code."""
    step = max(2 ** (count.bit_length() - 3), 2048)
    return -(-count // step) * step


def _padded(values: np.ndarray, size: int) -> np.ndarray:
    return np.pad(values, [(0, size - len(values))] + [(0, 0)] * (values.ndim - 1))
