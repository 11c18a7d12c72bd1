"""What every term has: a latent Matérn field, separable along its modes, times and levels."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from math import inf
from typing import Any

import numpy as np

from xdamp.caching import cached_property
from xdamp.engines.interpolation import Interpolation
from xdamp.engines.variational.correlation import Separable, along
from xdamp.engines.variational.stiffness import is_zonal
from xdamp.priors.covariance.points import Kernel, Loading, in_height, in_time
from xdamp.priors.covariance.total import PointCovariance
from xdamp.priors.domain import Domain, Sites, read_from
from xdamp.priors.model import Model, Shape, build_model, symmetric_root


@dataclass(frozen=True, eq=False, kw_only=True)
class LatticeTerm(ABC):
    domain: Domain
    kernel: Kernel
    lattice: Shape
    lengths: np.ndarray | None = None  #: A lengthscale map on the grid.
    has_barrier: bool = False

    @cached_property
    def model(self) -> Model:
        return self._model_of(self.domain.sea if self.has_barrier else None)

    def _model_of(self, sea: np.ndarray | None) -> Model:
        lengths = np.array([self.kernel.lengthscale]) if self.lengths is None else self.lengths
        return build_model(self.lattice, self.domain.grid, lengths, sea)

    @property
    def scale(self) -> Any:
        """What gives the latent field unit variance: a number, or an array that ends in the mesh's axes."""
        return self.model.scale

    @property
    def node_variance(self) -> np.ndarray:
        """The latent field's, before it is scaled."""
        return self.model.variance

    @property
    def modes(self) -> int:
        return 1

    @property
    def shape(self) -> tuple[int, ...]:
        levels = 1 if self.kernel.vertical == inf else len(self.domain.levels)
        return self.modes, len(self.domain.times), levels, *self.model.mesh.shape

    @property
    def is_stationary(self) -> bool:
        """Whether the covariance between points is close to the lattice's own everywhere."""
        has_coast = self.has_barrier and self.domain.valid is not None
        return not (
            has_coast or self.lattice.dirichlet or self.lengths is not None or self.kernel.is_diffusion
        )

    @property
    def is_zonal(self) -> bool:
        is_separable = not (self.has_barrier or self.kernel.is_diffusion)
        return is_separable and is_zonal(self.model.discretisation.lattice, self.model.precision)

    @cached_property
    def matrices(self) -> tuple[np.ndarray | None, ...]:
        """The correlations along the modes, the times and the levels."""
        domain, kernel = self.domain, self.kernel
        return (
            in_height(domain.heights, kernel.height) if kernel.height < inf else None,
            in_time(domain.times, kernel.timescale) if kernel.timescale and len(domain.times) > 1 else None,
            in_height(domain.levels, kernel.vertical) if kernel.vertical and self.shape[2] > 1 else None,
        )

    @property
    def correlation(self) -> Any:
        return Separable(self.model.covariance(), *self.matrices)

    def draw(self, streams: Sequence[np.random.Generator]) -> np.ndarray:
        """A latent field, from a stream for each time."""
        modes, times, levels = self.shape[:3]
        u = self.model.draw([stream for _ in range(modes) for stream in streams for _ in range(levels)])
        u = u.reshape(modes, times, levels, *u.shape[1:])
        for axis, matrix in zip((-5, -4, -3), self.matrices, strict=True):
            u = u if matrix is None else along(symmetric_root(matrix), u, axis)
        return u

    def has_correlation_of(self, other: Any) -> bool:
        return (
            self.model.discretisation is other.model.discretisation
            and (self.kernel, self.shape) == (other.kernel, other.shape)
            and np.array_equal(np.diff(self.domain.times), np.diff(other.domain.times))
            and np.array_equal(self.domain.heights, other.domain.heights)
        )

    def has_size_of(self, other: Any) -> bool:
        """Whether another slice's term is known to turn its latent field into the same increment."""
        return False

    def reading(self, sites: Sites) -> Interpolation:
        """From (times, levels, *mesh), for the field of unit variance."""
        at = sites.on_mesh(self.model.mesh, self.model.discretisation.sea is not None)
        factor = self.scale * self.model.precision.free
        return (
            at
            if np.size(factor) == 1
            else Interpolation(at.shape, at.cells, at.weights * read_from(factor, at))
        )

    def _on_mesh(self, values: np.ndarray) -> np.ndarray:
        """A map that ends in the grid's axes, or in axes of length one."""
        grid = self.domain.grid
        if values.shape[-len(grid.shape) :] != grid.shape:
            return values.reshape(*values.shape[: -len(grid.shape)], 1, 1)
        return grid.to_mesh(self.model.mesh, values)

    def _from_mesh(self, values: np.ndarray) -> np.ndarray:
        return self.domain.grid.from_mesh(self.model.mesh, values)

    @abstractmethod
    def operator(self, sites: Sites) -> Interpolation:
        """H: from the latent field to the sites."""

    @abstractmethod
    def loading(self, sites: Sites) -> Loading:
        """The same, for the covariance between points."""

    @abstractmethod
    def add_to(self, total: np.ndarray, latent: np.ndarray) -> None:
        """Add the term's increment to an array on the domain."""

    @property
    def variance_by_level(self) -> np.ndarray:
        """The mean square of its sigma on each level, or on all of them if that is the same."""
        return np.zeros(1)

    @property
    def has_variance_map(self) -> bool:
        """Whether its prior variance follows from the latent field's at each node alone."""
        return not self.kernel.is_diffusion

    def add_variance(self, total: np.ndarray, latent: np.ndarray) -> None:
        """Add the variance that it has where each latent field has this one."""
        raise NotImplementedError


def point_covariance(terms: Sequence[LatticeTerm], sites: Sites) -> PointCovariance:
    points, loadings = sites.points, []
    points = points._replace(level=_leaning(points.level, sum(term.variance_by_level for term in terms)))
    for term in terms:
        loading = term.loading(sites)
        if term.lattice.dirichlet or (term.has_barrier and sites.domain.valid is not None):
            at = sites.on_mesh(term.model.mesh, term.has_barrier)
            free = (at.weights * read_from(term.model.precision.free, at)).sum(1)
            loading = loading._replace(amplitude=loading.amplitude * free[:, None])
            if term.model.discretisation.sea is not None and len(sites):
                basin = read_from(term.model.basins, at)[np.arange(len(sites)), at.weights.argmax(1)]
                points = points._replace(group=basin)
        loadings.append(loading)
    has_basins = terms[0].has_barrier and sites.domain.valid is not None
    return PointCovariance(points, sites.domain.axes, [term.kernel for term in terms], loadings, has_basins)


def _leaning(level: np.ndarray, variance: Any) -> np.ndarray:
    """A place between two levels takes more of its variation from the one with the larger sigma."""
    if len(variance) == 1:
        return level
    before = np.minimum(level.astype(int), len(variance) - 2)
    lower, upper = (
        (1 + before - level) * variance[before] ** 0.5,
        (level - before) * variance[before + 1] ** 0.5,
    )
    return before + np.divide(upper, lower + upper, out=level - before, where=lower + upper > 0)
