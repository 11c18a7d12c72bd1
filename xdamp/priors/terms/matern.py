"""One variable's Matérn term, which may also depend on the height of the ground."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import inf
from typing import Any

import numpy as np

from xdamp.caching import cached_property
from xdamp.engines.interpolation import Interpolation
from xdamp.engines.variational.correlation import Diffusive
from xdamp.priors.covariance.points import Loading
from xdamp.priors.domain import Sites, between, read_from
from xdamp.priors.model import Model
from xdamp.priors.terms.base import LatticeTerm


@dataclass(frozen=True, eq=False, kw_only=True)
class MaternTerm(LatticeTerm):
    """With a height scale it has a field at each of the domain's heights, and each place reads its own."""

    variable: int
    sigma: np.ndarray  #: Broadcasts to (times, levels, *grid).

    @property
    def modes(self) -> int:
        return len(self.domain.heights) if self.kernel.height < inf else 1

    @cached_property
    def _steps(self) -> np.ndarray:
        return np.abs(np.diff(self.domain.times)) / (self.kernel.timescale or 1.0)

    @cached_property
    def sparse(self) -> Model:
        """The model with its times joined in one precision, for a term without modes or levels."""
        is_plain = not len(self._steps) and not self.kernel.is_diffusion
        return self.model if is_plain else self.model.in_time(self._steps, self.kernel.is_diffusion)

    @property
    def correlation(self) -> Any:
        if not self.kernel.is_diffusion:
            return super().correlation
        model = self.model
        rates = [2 / step if step <= 2 else None for step in self._steps]
        steps = tuple(None if rate is None else (model.solver(float(rate)), np.array(rate)) for rate in rates)
        return Diffusive(model.covariance(np.array([0, model.steady_variance])), steps)

    def draw(self, streams: Sequence[np.random.Generator]) -> np.ndarray:
        if not self.kernel.is_diffusion:
            return super().draw(streams)
        noise = np.stack([self.sparse.noise(list(streams)) for _ in range(self.shape[2])], -3)
        return self.correlation.apply(noise.reshape(self.shape))

    @cached_property
    def variance_by_level(self) -> np.ndarray:
        return np.square(self.sigma).mean((0, *range(2, self.sigma.ndim)))

    def has_size_of(self, other: Any) -> bool:
        return np.array_equal(self.sigma, other.sigma)

    def _share(self, sites: Sites) -> np.ndarray | float:
        """How much of the term each site has."""
        return 1.0 if self.domain.variables == 1 else (sites.variable == self.variable)[:, None]

    def operator(self, sites: Sites) -> Interpolation:
        at = self.reading(sites)
        weights = at.weights * (read_from(self._on_mesh(self.sigma), at) * self._share(sites))
        return between(
            Interpolation(at.shape, at.cells, weights), sites.height if self.modes > 1 else None, self.modes
        )

    def loading(self, sites: Sites) -> Loading:
        stretch = None
        if self.lengths is not None:
            stretch = np.nan_to_num(sites.sample(self.lengths[None, None]) / self.kernel.lengthscale, nan=1.0)
        return Loading(np.nan_to_num(sites.sample(self.sigma))[:, None] * self._share(sites), None, stretch)

    @cached_property
    def _height_weights(self) -> list[np.ndarray]:
        """Each mode's share in each cell."""
        assert self.domain.terrain is not None
        position = self.domain.height_position(self.domain.terrain)
        return [np.maximum(1 - np.abs(position - mode), 0) for mode in range(self.modes)]

    def add_to(self, total: np.ndarray, latent: np.ndarray) -> None:
        fields = self._from_mesh(self._on_mesh(self.sigma) * self.scale * latent)
        if self.modes > 1:
            fields = [sum(map(np.multiply, self._height_weights, fields))]  # type: ignore[assignment]
        total[self.variable] += fields[0]

    def add_variance(self, total: np.ndarray, latent: np.ndarray) -> None:
        variance = self.sigma**2 * self._from_mesh(self.scale**2 * latent)
        if self.modes > 1:
            shares = np.array(self._height_weights)
            variance = variance * (shares * np.tensordot(self.matrices[0], shares, 1)).sum(0)  # type: ignore[arg-type]
        total[self.variable] += variance


@dataclass(frozen=True, eq=False, kw_only=True)
class LapseTerm(MaternTerm):
    """A field that multiplies the height above the grid's own surface, and so is nothing on the grid."""

    def _share(self, sites: Sites) -> np.ndarray:
        return super()._share(sites) * sites.above[:, None]

    def add_to(self, total: np.ndarray, latent: np.ndarray) -> None:
        pass

    def add_variance(self, total: np.ndarray, latent: np.ndarray) -> None:
        pass
