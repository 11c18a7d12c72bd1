"""An ensemble's localised covariance: each member's anomaly times a smooth field of its own.

This is the extended control variable of Lorenc (2003, Q. J. R. Meteorol. Soc. 129, 3183).
"""

from collections.abc import Iterator
from dataclasses import dataclass
from math import prod
from typing import Protocol

import numpy as np

from xdamp.engines.interpolation import Interpolation
from xdamp.priors.covariance.points import Loading
from xdamp.priors.domain import Sites, between, cells_are_nodes, read_from
from xdamp.priors.terms.base import LatticeTerm


class Anomalies(Protocol):
    """Each member's departure from their mean, over the root of their count less one, on the domain.

    They are read one at a time, and may be too many to hold.
    """

    def __len__(self) -> int: ...

    def __iter__(self) -> Iterator[np.ndarray]: ...


@dataclass(frozen=True, eq=False, kw_only=True)
class EnsembleTerm(LatticeTerm):
    anomalies: Anomalies
    weight: float

    @property
    def modes(self) -> int:
        return len(self.anomalies)

    def has_size_of(self, other: "EnsembleTerm") -> bool:
        return self.anomalies is other.anomalies

    def operator(self, sites: Sites) -> Interpolation:
        own = self.reading(sites)
        at = between(own, sites.places.variable, self.domain.variables)

        def seen(member: np.ndarray) -> np.ndarray:
            if cells_are_nodes(self.domain.grid):
                return read_from(self._on_mesh(member), at)
            return sites.sample(member)[:, None]  # A trip to the lattice and back would blur it.

        weights = [at.weights * np.nan_to_num(seen(member)) for member in self.anomalies]
        cells, plane = own.cells, prod(own.shape[-2:])
        if self.shape[2] < own.shape[1]:  # One field serves all the levels.
            cells = cells // (plane * own.shape[1]) * plane + cells % plane
        cells = np.hstack([cells + mode * prod(self.shape[1:]) for mode in range(self.modes)])
        return Interpolation(self.shape, cells, self.weight**0.5 * np.hstack(weights))

    def loading(self, sites: Sites) -> Loading:
        values = np.column_stack([sites.sample(member) for member in self.anomalies])
        return Loading(self.weight**0.5 * np.nan_to_num(values))

    def add_to(self, total: np.ndarray, latent: np.ndarray) -> None:
        for member, field in zip(self.anomalies, latent, strict=True):
            total += np.nan_to_num(member) * self._from_mesh(self.weight**0.5 * self.scale * field)

    def add_variance(self, total: np.ndarray, latent: np.ndarray) -> None:
        taper = self.weight * self._from_mesh(self.scale**2 * latent)
        for member in self.anomalies:
            total += np.nan_to_num(member) ** 2 * taper
