"""A Matérn term in a sea whose coast changes with the level, so that a ridge parts the deep basins."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from xdamp.caching import cached_property
from xdamp.engines.variational.correlation import ByLevel, along
from xdamp.priors.model import Model, symmetric_root
from xdamp.priors.terms.matern import MaternTerm


@dataclass(frozen=True, eq=False, kw_only=True)
class ShelvedTerm(MaternTerm):
    """Each level has the covariance that it would have alone."""

    @cached_property
    def _models(self) -> list[Model]:
        assert self.domain.valid is not None
        seas = {sea.tobytes(): sea for sea in self.domain.valid if sea.any()}
        models = {key: self._model_of(sea) for key, sea in seas.items()}
        return [models.get(sea.tobytes(), self.model) for sea in self.domain.valid]

    @cached_property
    def scale(self) -> np.ndarray:
        return np.array([each.scale * each.precision.free for each in self._models])

    @property
    def node_variance(self) -> np.ndarray:
        return np.array([each.variance for each in self._models])

    @cached_property
    def correlation(self) -> ByLevel:
        return ByLevel(tuple(each.covariance() for each in self._models), *self.matrices[1:])

    def has_correlation_of(self, other: Any) -> bool:
        return super().has_correlation_of(other) and np.array_equal(self.domain.valid, other.domain.valid)  # type: ignore[arg-type]

    def draw(self, streams: Sequence[np.random.Generator]) -> np.ndarray:
        _, times, levels = self.matrices
        if levels is None:
            u = np.stack([each.draw(list(streams)) for each in self._models], 1)
        else:
            noise = np.array([stream.standard_normal(self.shape[2:]) for stream in streams])
            u = self.correlation.root(along(symmetric_root(levels), noise, -3))
        return (u if times is None else along(symmetric_root(times), u, -4))[None]
