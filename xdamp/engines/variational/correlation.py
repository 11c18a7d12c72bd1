"""The covariance of a term's latent field, as an operator on (..., times, levels, rows, columns)."""

from collections.abc import Callable
from typing import Any, NamedTuple

from xdamp.engines.equations import Array
from xdamp.engines.variational.arrays import namespace


class Horizontal(NamedTuple):
    """The inverse of a precision that is a product of factors K + shift M, with M's inverse between them."""

    solvers: tuple[Any, ...]  #: Each distinct factor's, so that a repeated one is stored once.
    repeats: tuple[None, ...]  #: An entry for each time that the last is applied again. Its length is static.
    mass: Array
    gain: Array

    def apply(self, u: Array) -> Array:
        first, *rest = self.solvers + self.solvers[-1:] * len(self.repeats)
        return self.gain * first.solve(u, rest, self.mass)

    def root(self, u: Array) -> Array:
        """A matrix that, times its transpose, is this one. It needs one factor, an even number of times."""
        return self._half((self.gain * self.mass) ** 0.5 * u)

    def root_transposed(self, u: Array) -> Array:
        return (self.gain * self.mass) ** 0.5 * self._half(u)

    def _half(self, u: Array) -> Array:
        return self._replace(repeats=self.repeats[: len(self.repeats) // 2], gain=1.0).apply(u)


class Separable(NamedTuple):
    """A horizontal covariance times a correlation along each other axis. None means independence."""

    horizontal: Horizontal
    modes: Array | None = None
    times: Array | None = None
    levels: Array | None = None

    def apply(self, u: Array) -> Array:
        for axis, matrix in ((-5, self.modes), (-4, self.times), (-3, self.levels)):
            if matrix is not None:
                u = along(matrix, u, axis)
        return self.horizontal.apply(u)


class ByLevel(NamedTuple):
    """The same with a horizontal covariance for each level, where the levels have different coasts.

    Between levels it is the product of their square roots, so joined levels need an even power of K alone.
    """

    horizontals: tuple[Horizontal, ...]
    times: Array | None
    levels: Array | None

    def apply(self, u: Array) -> Array:
        u = u if self.times is None else along(self.times, u, -4)
        if self.levels is None:
            return self._each(Horizontal.apply, u)
        return self.root(along(self.levels, self._each(Horizontal.root_transposed, u), -3))

    def root(self, u: Array) -> Array:
        return self._each(Horizontal.root, u)

    def _each(self, product: Callable[[Horizontal, Array], Array], u: Array) -> Array:
        parts = [product(each, u[..., level, :, :]) for level, each in enumerate(self.horizontals)]
        return namespace(*parts).stack(parts, -3)


def along(matrix: Array, u: Array, axis: int) -> Array:
    """A square matrix times ``u`` along one axis."""
    return (matrix @ u.reshape(*u.shape[:axis], len(matrix), -1)).reshape(u.shape)


class Diffusive(NamedTuple):
    """A steady field that Crank-Nicolson steps carry from each time to the next."""

    steady: Horizontal
    #: For each step, the solver of K + rate M and that rate; or None if nothing is carried across it.
    steps: tuple[tuple[Any, Array] | None, ...]

    def _carried(self, step: int, u: Array) -> Array:
        if (known := self.steps[step]) is None:
            return 0 * u
        solver, rate = known
        return 2 * rate * solver.solve(self.steady.mass * u) - u

    def apply(self, u: Array) -> Array:
        xp = namespace(u, self.steady.mass)
        own = list(xp.moveaxis(self.steady.apply(u), -4, 0))
        earlier, later = [own[0]], [own[-1]]
        for step in range(len(own) - 1):
            earlier.append(own[step + 1] + self._carried(step, earlier[-1]))
            later.append(own[-2 - step] + self._carried(-1 - step, later[-1]))
        return xp.stack([a + b - c for a, b, c in zip(earlier, later[::-1], own, strict=True)], -4)
