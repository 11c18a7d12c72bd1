"""A Matérn field of unit variance on one grid's mesh: its precision, and its covariance as an operator."""

import hashlib
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from xdamp.caching import Recent, cached_property
from xdamp.engines.equations import Coupling, NormalEquations, Precision
from xdamp.engines.interpolation import Interpolation
from xdamp.engines.threads import one_blas_thread
from xdamp.engines.variational.correlation import Horizontal
from xdamp.engines.variational.stiffness import stiffness_solver
from xdamp.errors import InputError
from xdamp.grids import Grid, Mesh
from xdamp.priors import dynamics, spectrum
from xdamp.priors.precision import Discretisation, matern_precision

_models, _solvers = Recent(5e8), Recent(2e9)


class Shape(NamedTuple):
    """What decides a field's matrix, apart from its lengthscale and the coast."""

    nu: float = 1
    anisotropy: float = 1
    angle: float = 0
    dirichlet: bool = False


@dataclass(frozen=True, eq=False)
class Model:
    """The field is ``scale`` times a field u on the mesh, whose precision is Q."""

    grid: Grid
    discretisation: Discretisation
    precision: Precision
    lengthscale: float  #: A typical one, in the grid's unit.
    scale: Any = 1.0  #: A number, or an array on the mesh.
    beside: np.ndarray | None = None  #: The polynomials that join each time to the next.

    @property
    def mesh(self) -> Mesh:
        return self.discretisation.mesh

    @property
    def shape(self) -> tuple[int, ...]:
        return self.precision.powers.shape[:-1] + self.mesh.shape

    def equations(self, operator: Interpolation, weight: np.ndarray) -> NormalEquations:
        """Q + H' diag(weight) H."""
        lattice, operator = self.discretisation.lattice, replace(operator, shape=self.shape)
        if self.beside is None:
            return NormalEquations(lattice, self.precision, operator.gram(weight))
        data, linked = operator.gram_in_time(weight)
        return NormalEquations(lattice, self.precision, data, Coupling(self.beside, linked))

    def _in_time(self, power: int) -> np.ndarray:
        assert self.beside is not None
        beside = self.beside[:, power]
        return np.diag(self.precision.powers[:, power]) + np.diag(beside, 1) + np.diag(beside, -1)

    def precision_product(self, u: np.ndarray) -> np.ndarray:
        precision, total = self.precision, None
        for power in reversed(range(precision.powers.shape[-1])):
            term = (
                precision.powers[power] * u
                if self.beside is None
                else np.tensordot(self._in_time(power), u, 1)
            )
            if total is not None:
                term += self.discretisation.stiffness(precision, total) / precision.mass
            total = term
        return precision.mass * total

    def noise(self, streams: list[np.random.Generator]) -> np.ndarray:
        """A draw whose covariance is Q, from a stream for each time."""
        draw, powers = self.discretisation.noise, self.precision.powers
        if self.beside is None:
            return draw(self.precision, powers, streams[0])
        total = np.zeros(self.shape)
        for power, alone in enumerate(np.eye(powers.shape[1])):
            if powers[:, power].any():
                fields = [draw(self.precision, alone, stream) for stream in streams]
                total += np.tensordot(symmetric_root(self._in_time(power)), fields, 1)
        return total

    def solver(self, shift: float = 0.0) -> Any:
        """Of K + shift M."""
        key = self.discretisation, shift
        return _solvers.get(key, lambda: stiffness_solver(self.discretisation.lattice, self.precision, shift))

    def covariance(self, powers: np.ndarray | None = None) -> Horizontal:
        """The inverse of Q, or of another polynomial of the form t^k (t + beta)."""
        powers = self.precision.powers if powers is None else powers
        beta, degree = float(powers[-2] / powers[-1]), len(powers) - 1
        solvers = (self.solver(beta), self.solver()) if beta else (self.solver(),)
        return Horizontal(solvers, (None,) * (degree - len(solvers)), self.precision.mass, 1 / powers[-1])

    @one_blas_thread()
    def draw(self, streams: list[np.random.Generator]) -> np.ndarray:
        """(streams, *mesh) independent draws of u."""
        powers, smoothings = self.precision.powers, 0
        while len(powers) > 3:  # Two factors of K are one solve in the draw, which loses fewer digits.
            powers, smoothings = powers[2:], smoothings + 1
        noise = np.array([self.discretisation.noise(self.precision, powers, stream) for stream in streams])
        u = self.covariance(powers).apply(noise)
        for _ in range(smoothings):
            u = self.solver().solve(self.precision.mass * u)
        return u

    @cached_property
    def variance(self) -> np.ndarray:
        """Of u at each node."""
        from xdamp.engines.direct.variance import variance

        return variance(
            NormalEquations(self.discretisation.lattice, self.precision, np.zeros((1, *self.shape)))
        )[0]

    @cached_property
    def basins(self) -> np.ndarray:
        """A number at each node, shared by those that the sea joins."""
        from scipy.ndimage import label
        from scipy.sparse import coo_array
        from scipy.sparse.csgraph import connected_components

        number, count = label(self.discretisation.sea)
        seam = number[:, [0, -1]][number[:, [0, -1]].all(1) & self.mesh.periodic]
        joins = coo_array((np.ones(len(seam)), tuple(seam.T)), (count + 1, count + 1))
        return connected_components(joins, directed=False)[1][number]

    def in_time(self, steps: np.ndarray, is_diffusion: bool) -> "Model":
        """With its times joined in one precision. ``steps`` are in timescales."""
        if is_diffusion:
            powers, beside = dynamics.diffusion(steps, self.steady_variance)
        else:
            powers, beside = dynamics.decay(steps, self.precision.powers)
        if not len(steps):
            return replace(self, precision=self.precision._replace(powers=powers[0]))
        return replace(self, precision=self.precision._replace(powers=powers), beside=beside)

    @property
    def steady_variance(self) -> float:
        """Of the field with spectrum 1 / t, which diffusion keeps steady."""
        return spectrum.green((spectrum.rate_and_beta(1)[0] / self.lengthscale * self.grid.spacing) ** 2)


def symmetric_root(matrix: np.ndarray) -> np.ndarray:
    """It is local where the matrix is, so overlapping windows of time draw the same field."""
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T


def margin(shape: Shape, lengthscale: float) -> float:
    """How far the mesh must go on past an open edge."""
    if shape.dirichlet:
        return 0.0
    return lengthscale * shape.anisotropy**0.5 * max(1, 2**0.5 / spectrum.rate_and_beta(shape.nu)[0])


def build_model(shape: Shape, grid: Grid, lengthscale: np.ndarray, sea: np.ndarray | None = None) -> Model:
    """``lengthscale`` is grid-shaped or of size one."""
    key = grid, shape, _digest(lengthscale), _digest(sea)
    return _models.get(key, lambda: _built(shape, grid, lengthscale, sea))


def _digest(values: np.ndarray | None) -> bytes | None:
    return None if values is None else hashlib.sha1(np.ascontiguousarray(values).data).digest()


def filled(values: np.ndarray, name: str, grid: Grid) -> np.ndarray:
    """A map, checked, with its gaps, such as land, given the nearest value."""
    known = ~np.isnan(values)
    given = values[known]
    if not len(given) or np.isinf(given).any() or given.min() < 0 or not (given.min() > 0 or name == "sigma"):
        span = f"runs from {given.min():g} to {given.max():g}" if len(given) else "has no value on this grid"
        raise InputError(f"The {name} map {span}, but must be positive and finite.")
    if known.all():
        return values.astype(float, copy=False)
    if values.shape[-len(grid.shape) :] != grid.shape:
        return np.where(known, values, given.mean())
    from scipy.ndimage import distance_transform_edt

    mesh = grid.mesh(0)
    whole = grid.to_mesh(mesh, values).astype(float)
    sampling = [1e6] * (whole.ndim - 2) + [1, 1]  # Another time or level serves only one that has no value.
    nearest = distance_transform_edt(np.isnan(whole), sampling, return_distances=False, return_indices=True)
    return np.where(known, values, grid.from_mesh(mesh, whole[tuple(nearest)]))


def _built(shape: Shape, grid: Grid, lengthscale: np.ndarray, sea: np.ndarray | None) -> Model:
    mesh = grid.mesh(margin(shape, np.quantile(lengthscale, 0.9)))
    if sea is not None:
        sea = grid.to_mesh(mesh, sea)
    lattice = Discretisation(mesh, shape.anisotropy, shape.angle, shape.dirichlet, sea)
    lengths = lengthscale.item() if lengthscale.size == 1 else grid.to_mesh(mesh, lengthscale)
    precision = matern_precision(lattice, lengths, shape.nu, grid.spacing, grid.on_sphere)
    model = Model(grid, lattice, precision, float(np.median(lengthscale)))
    return model if sea is None or not lattice.free.any() else _normalised(model)


def _normalised(model: Model) -> Model:
    """A coast reflects, which doubles the variance beside it and does far worse in a small sea."""
    # A Dirichlet ring is meant to take the variance down to zero, so it is left out of this.
    unpinned = replace(model.discretisation, dirichlet=False)
    found = replace(
        model, discretisation=unpinned, precision=model.precision._replace(free=unpinned.free)
    ).variance
    return replace(model, scale=np.where(found > 0, found, np.inf) ** -0.5)
