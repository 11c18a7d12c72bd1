"""The finite-volume precision matrix of a Matérn field of unit variance."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from xdamp.caching import cached_property
from xdamp.engines.equations import Array, Lattice, Offset, Precision
from xdamp.grids import Mesh
from xdamp.priors import spectrum

#: The flux through an open edge, over kappa, that best mimics a field that goes on.
_ROBIN = 0.7
_SIDES = ((0, 1), (0, -1), (1, 0), (-1, 0))


def shifted(a: np.ndarray, offset: Offset) -> np.ndarray:
    """The value at ``offset`` from each node. It wraps round, which edges of zero weight make harmless."""
    return np.roll(a, (-offset[0], -offset[1]), (-2, -1))


def _opposite(offset: Offset) -> Offset:
    return -offset[0], -offset[1]


@dataclass(frozen=True, eq=False)
class Discretisation:
    """Everything about the matrix that does not depend on the lengthscale."""

    mesh: Mesh
    anisotropy: float = 1
    angle: float = 0
    dirichlet: bool = False
    sea: np.ndarray | None = None  #: Where correlation may pass, if there are barriers.

    def __post_init__(self) -> None:
        if self.sea is not None:
            sea = self.sea.copy()
            for row, pole in zip((0, -1), self.mesh.poles, strict=True):
                sea[row] |= pole and sea[row].any()  # It is one place, so it is all land or all sea.
            object.__setattr__(self, "sea", sea)

    @cached_property
    def _tensor(self) -> tuple[Any, Any, Any]:
        """The diffusion tensor's (ii, jj, ij) components in the mesh's own directions."""
        x, y = (direction - np.radians(self.angle) for direction in (self.mesh.x_angle, self.mesh.y_angle))
        if self.anisotropy == 1 and np.abs(np.cos(y - x)).max() < 0.01:
            return 1.0, 1.0, None

        def product(a: np.ndarray, b: np.ndarray) -> np.ndarray:
            normals = self.anisotropy * np.sin(a) * np.sin(b) + np.cos(a) * np.cos(b) / self.anisotropy
            return normals / np.maximum(np.abs(np.sin(y - x)), 0.1)

        cross = -product(x, y)
        return product(y, y), product(x, x), cross if np.abs(cross).max() > 1e-9 else None

    @cached_property
    def _conductances(self) -> dict[Offset, np.ndarray]:
        forward = {(0, 1): self.mesh.x_conductance, (1, 0): self.mesh.y_conductance}
        if self.sea is not None:
            forward = {d: c * (self.sea & shifted(self.sea, d)) for d, c in forward.items()}
        return forward | {_opposite(d): shifted(c, _opposite(d)) for d, c in forward.items()}

    def _quadrants(self) -> Iterator[tuple[Offset, Offset, np.ndarray, np.ndarray, Any]]:
        """The flux energy as a positive 2x2 form on each pair of edges that meet at a node."""
        along_x, along_y, cross = self._tensor
        for x in _SIDES[:2]:
            for y in _SIDES[2:]:
                cx, cy = self._conductances[x] / 4, self._conductances[y] / 4
                mixed = None if cross is None else x[1] * y[0] * cross * np.sqrt(cx * cy)
                yield x, y, along_x * cx, along_y * cy, mixed

    @cached_property
    def edges(self) -> dict[Offset, np.ndarray]:
        one_way: dict[Offset, Any] = {}

        def add(offset: Offset, weight: np.ndarray) -> None:
            one_way[offset] = one_way.get(offset, 0.0) + weight

        for x, y, xx, yy, mixed in self._quadrants():
            add(x, xx if mixed is None else xx + mixed)
            add(y, yy if mixed is None else yy + mixed)
            if mixed is not None:
                add((y[0], -x[1]), -shifted(mixed, _opposite(x)))
        return {d: w + shifted(one_way[_opposite(d)], d) for d, w in sorted(one_way.items())}

    @cached_property
    def free(self) -> np.ndarray:
        mesh = self.mesh
        free = np.ones((1, 1), bool) if self.sea is None else self.sea
        if self.dirichlet:
            rows, columns = np.ones((mesh.shape[0], 1), bool), np.ones((1, mesh.shape[1]), bool)
            rows[[0, -1], 0], columns[0, [0, -1]] = mesh.poles, mesh.periodic
            free = free & rows & (True if mesh.periodic else columns)
            # A pole at the tip of a sector lies on its edge.
            free[[0, -1]] &= mesh.periodic
        return free

    @cached_property
    def lattice(self) -> Lattice:
        mesh, edges = self.mesh, self.edges if self.sea is None else replace(self, sea=None).edges
        along = [np.maximum(np.abs(edges[d]), np.abs(edges[_opposite(d)])) for d in ((0, 1), (1, 0))]
        aspect = along[0] / along[1]
        margins = tuple(
            (core.start, size - core.stop) for core, size in zip(mesh.core, mesh.shape, strict=True)
        )
        return Lattice(
            mesh.shape, mesh.periodic, mesh.poles, self.dirichlet, mesh.y_edges, mesh.x_edges, aspect, margins
        )

    def precision(self, kappa: Array, powers: Array) -> Precision:
        """``kappa`` broadcasts to the mesh, and either argument may be traced."""
        mass = kappa**2 * self.mesh.area
        if any(self.mesh.poles) and mass.shape[-1] > 1:
            # Engines tie a pole by a plain mean, which is right only if its nodes weigh the same.
            at_pole = np.zeros((self.mesh.shape[0], 1))
            at_pole[[0, -1], 0] = self.mesh.poles
            mass = mass * (1 - at_pole) + mass.mean(-1, keepdims=True) * at_pole
        is_open = not self.dirichlet and self.mesh.rim.any()
        excess = mass + _ROBIN * kappa * self.mesh.rim if is_open else mass
        return Precision(mass, excess, self.edges, self.free, powers)

    def _tied(self, u: np.ndarray) -> np.ndarray:
        u = np.where(self.free, u, 0.0)
        for row, tied in zip((0, -1), self.mesh.poles, strict=True):
            if tied:
                u[..., row, :] = u[..., row, :].mean(-1, keepdims=True)
        return u

    def noise(self, precision: Precision, powers: Array, rng: np.random.Generator) -> np.ndarray:
        """A draw whose covariance is M Σ powers[k] (M⁻¹K)^k, for powers that are not negative."""
        total = np.zeros(self.mesh.shape)

        def white() -> np.ndarray:
            return rng.standard_normal(total.shape)

        for power, weight in enumerate(powers):
            if weight == 0:
                continue
            term = np.sqrt(precision.excess if power % 2 else precision.mass) * white()
            for x, y, xx, yy, mixed in self._quadrants() if power % 2 else ():
                first = white()
                shared = 0.0 if mixed is None else mixed / np.sqrt(np.where(xx > 0, xx, 1.0))
                own = np.sqrt(np.maximum(yy - shared**2, 0)) * white()
                for d, flux in ((x, np.sqrt(xx) * first), (y, shared * first + own)):
                    term += shifted(flux, _opposite(d)) - flux
            for _ in range(power // 2):
                term = self.stiffness(precision, self._tied(term / precision.mass))
            total += np.sqrt(weight) * term
        return self._tied(total)

    def stiffness(self, precision: Precision, u: np.ndarray) -> np.ndarray:
        """K times a field that vanishes where it is not free and is constant at a pole."""
        return self._tied(precision.excess * u + sum(w * (u - shifted(u, d)) for d, w in self.edges.items()))


def matern_precision(
    shape: Discretisation, lengthscale: Array, nu: float, spacing: float, on_sphere: bool
) -> Precision:
    """``lengthscale`` is a number or a map on the mesh, in the mesh's unit."""
    kappa = spectrum.rate_and_beta(nu)[0] / np.atleast_2d(lengthscale)
    powers = spectrum.powers(nu, float(np.median(kappa)), spacing, on_sphere and not shape.dirichlet)
    return shape.precision(kappa, np.array(powers))
