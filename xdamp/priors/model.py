"""A Matérn prior on one grid, as arrays."""

import hashlib
import threading
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from xdamp.engines.equations import Coupling, NormalEquations, Precision
from xdamp.engines.interpolation import Interpolation
from xdamp.errors import InputError
from xdamp.grids import Grid, Mesh
from xdamp.priors import dynamics, spectrum
from xdamp.priors.matern import Matern
from xdamp.priors.precision import Discretisation, matern_precision

_KEPT = 4
_models: dict[tuple[Any, ...], "Model"] = {}
_lock = threading.Lock()


@dataclass(frozen=True, eq=False)
class Model:
    """The increment is ``scale`` times a field u on the mesh, whose precision is Q."""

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

    def problem(self, observer: Interpolation, weight: np.ndarray) -> NormalEquations:
        """Q + H' diag(weight) H."""
        lattice = self.discretisation.lattice
        if self.beside is None:
            return NormalEquations(lattice, self.precision, observer.gram(weight))
        data, linked = observer.gram_in_time(weight)
        return NormalEquations(lattice, self.precision, data, Coupling(self.beside, linked))

    def _in_time(self, power: int) -> np.ndarray:
        assert self.beside is not None
        beside = self.beside[:, power]
        return np.diag(self.precision.powers[:, power]) + np.diag(beside, 1) + np.diag(beside, -1)

    def times(self, u: np.ndarray) -> np.ndarray:
        """Q u."""
        precision = self.precision
        total = None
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
                # The symmetric root is local in time, so overlapping windows draw the same field.
                values, vectors = np.linalg.eigh(self._in_time(power))
                root = vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T
                total += np.tensordot(root, [draw(self.precision, alone, stream) for stream in streams], 1)
        return total

    def to_grid(self, u: np.ndarray) -> np.ndarray:
        return self.grid.from_mesh(self.mesh, self.scale * u)


def margin(prior: Matern, lengthscale: float) -> float:
    """How far the mesh must go on past an open edge."""
    if prior.boundary == "dirichlet":
        return 0.0
    return lengthscale * prior.anisotropy**0.5 * max(1, 2**0.5 / spectrum.rate_and_beta(prior.nu)[0])


def build_model(
    prior: Matern,
    grid: Grid,
    lengthscale: np.ndarray,
    sigma: np.ndarray,
    sea: np.ndarray | None = None,
    steps: np.ndarray | None = None,
) -> Model:
    """``lengthscale`` and ``sigma`` are grid-shaped or of size one, and ``steps`` are in timescales."""
    key = (grid, prior.nu, prior.anisotropy, prior.angle, prior.boundary, _digest(lengthscale), _digest(sea))
    with _lock:
        model = _models.pop(key, None)
    model = model or _spatial(prior, grid, lengthscale, sea)
    with _lock:
        _models[key] = model
        for stale in list(_models)[:-_KEPT]:
            del _models[stale]
    if steps is not None and len(steps):
        model = _with_times(model, prior, steps)
    return replace(model, scale=model.scale * _on_mesh(sigma, "sigma", grid, model.mesh))


def _digest(values: np.ndarray | None) -> bytes | None:
    return None if values is None else hashlib.sha1(np.ascontiguousarray(values).data).digest()


def _filled(values: np.ndarray, name: str) -> np.ndarray:
    """A map with its gaps, such as land, given the nearest value."""
    known = ~np.isnan(values)
    given = values[known]
    if not len(given) or np.isinf(given).any() or given.min() < 0 or not (given.min() > 0 or name == "sigma"):
        span = f"runs from {given.min():g} to {given.max():g}" if len(given) else "has no value on this grid"
        raise InputError(f"The {name} map {span}, but must be positive and finite.")
    if known.all():
        return values.astype(float, copy=False)
    from scipy.ndimage import distance_transform_edt

    return values[tuple(distance_transform_edt(~known, return_distances=False, return_indices=True))].astype(
        float
    )


def _on_mesh(values: np.ndarray, name: str, grid: Grid, mesh: Mesh) -> Any:
    if values.size == 1 and 0 < values.item() < np.inf:
        return float(values.item())
    return _filled(values, name).item() if values.size == 1 else _filled(grid.to_mesh(mesh, values), name)


def _spatial(prior: Matern, grid: Grid, lengthscale: np.ndarray, sea: np.ndarray | None) -> Model:
    known = _filled(lengthscale, "lengthscale")
    mesh = grid.mesh(margin(prior, np.quantile(known, 0.9)))
    if sea is not None:
        sea = grid.to_mesh(mesh, sea.astype(float)) > 0.5
    shape = Discretisation(mesh, prior.anisotropy, prior.angle, prior.boundary == "dirichlet", sea)
    lengths = _on_mesh(lengthscale, "lengthscale", grid, mesh)
    precision = matern_precision(shape, lengths, prior.nu, grid.spacing, grid.on_sphere)
    model = Model(grid, shape, precision, float(np.median(known)))
    return model if sea is None or not shape.free.any() else _normalised(model)


def _normalised(model: Model) -> Model:
    """A coast reflects, which doubles the variance beside it and does far worse in a small sea."""
    from xdamp.engines.direct.variance import variance

    shape = model.discretisation
    unpinned = replace(shape, dirichlet=False)
    precision = model.precision
    if shape.dirichlet:  # Its ring is meant to take the variance down to zero.
        precision = precision._replace(free=unpinned.free)
    found = variance(NormalEquations(unpinned.lattice, precision, np.zeros((1, *model.shape)))).variance
    return replace(model, scale=np.where(found > 0, found, np.inf) ** -0.5)


def _with_times(model: Model, prior: Matern, steps: np.ndarray) -> Model:
    if prior.dynamics == "decay":
        powers, beside = dynamics.decay(steps, model.precision.powers)
    else:
        kappa = spectrum.rate_and_beta(1)[0] / model.lengthscale
        powers, beside = dynamics.diffusion(steps, spectrum.green((kappa * model.grid.spacing) ** 2))
    return replace(model, precision=model.precision._replace(powers=powers), beside=beside)
