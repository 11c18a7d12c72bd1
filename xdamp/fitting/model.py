"""A candidate prior and error, as numbers that a search can move."""

from collections.abc import Hashable
from dataclasses import dataclass
from enum import Enum
from typing import NamedTuple

import numpy as np

from xdamp.fitting.sample import Sample
from xdamp.priors.covariance.points import Kernel, Loading
from xdamp.priors.features import FOLLOWED, levelled
from xdamp.priors.terms.trend import LAPSE_RATE
from xdamp.priors.terms.wind import streamfunction_kernel

#: Whose parameter it is, and its name. A name among the sample's features is the power of that feature.
Key = tuple[Hashable, str]
#: Parameters are logarithms, but for the ellipse's two and the powers of features.
SCALES = ("lengthscale", "nu", "timescale", "vertical", "height")
ELLIPSE = ("plus", "cross")


class Role(Enum):
    MATERN = "Matérn"
    LAPSE = "lapse rate"
    ENSEMBLE = "ensemble"
    ROTATIONAL = "rotational"
    DIVERGENT = "divergent"
    #: The height that a rotational part leaves unbalanced. It has that part's parameters.
    REMAINDER = "remainder"

    @property
    def is_wind(self) -> bool:
        return self in (Role.ROTATIONAL, Role.DIVERGENT, Role.REMAINDER)


class Part(NamedTuple):
    """One term. What has no value in the model keeps that of ``kernel``."""

    owner: Hashable
    role: Role
    variable: int
    source: int  #: Among the sample's loadings, which are for a sigma, and a wind's lengthscale, of one.
    kernel: Kernel
    ellipse_owner: Hashable = None  #: If terms share their anisotropy.


class Model(NamedTuple):
    parts: tuple[Part, ...]
    values: dict[Key, float]
    free: frozenset[Key]
    columns: tuple[tuple[int, str], ...]  #: The trend's: a variable, and one of the sample's covariates.

    def with_values(self, values: dict[Key, float], free: bool = True) -> "Model":
        keys = self.free | set(values) if free else self.free - set(values)
        return self._replace(values=self.values | values, free=keys)

    def without(self, owners: set[Hashable]) -> "Model":
        values = {key: value for key, value in self.values.items() if key[0] not in owners}
        parts = tuple(part for part in self.parts if part.owner not in owners)
        return Model(parts, values, self.free & set(values), self.columns)

    def of(self, owner: Hashable) -> dict[str, float]:
        return {name: value for (whose, name), value in self.values.items() if whose == owner}

    def kernel(self, part: Part) -> Kernel:
        """A wind's is that of its components, as users state it."""
        own, shape = self.of(part.owner), self.of(part.ellipse_owner or part.owner)
        kernel = part.kernel._replace(**{name: float(np.exp(own[name])) for name in SCALES if name in own})  # type: ignore[arg-type]
        kernel = kernel._replace(nu=round(kernel.nu, 12))
        return (
            kernel._replace(ellipse=(shape["plus"], shape["cross"]), may_stretch=True)
            if "plus" in shape
            else kernel
        )

    def spread(self, owner: Hashable, sample: Sample) -> np.ndarray:
        """The owner's sigma at each report."""
        own = self.of(owner)
        logs = {name: power * sample.features[name] for name, power in own.items() if name in sample.features}
        followed = sum(logs.pop(name, 0.0) for name in FOLLOWED)
        return np.exp(sum(logs.values(), np.full(sample.size, own["sigma"]) + levelled(followed)))

    def term(self, part: Part, sample: Sample) -> tuple[Kernel, Loading]:
        kernel, base, size = (
            self.kernel(part),
            sample.loadings[part.source],
            self.spread(part.owner, sample)[:, None],
        )
        if part.role is Role.LAPSE:
            size = size * sample.covariates[LAPSE_RATE][:, None]
        if not part.role.is_wind:
            return kernel, base._replace(amplitude=base.amplitude * size)
        size, balance = size * kernel.lengthscale, np.exp(self.values.get(("wind", "geostrophy"), 0.0))
        gradient = None if base.gradient is None else base.gradient * size
        return streamfunction_kernel(kernel), Loading(base.amplitude * size * balance, gradient)

    def error(self, sample: Sample) -> np.ndarray:
        """Each report's own, perhaps scaled, together with a fitted one."""
        total = np.zeros(sample.size)
        for variable in np.unique(sample.variable):
            own = sample.error * np.exp(self.values.get((ErrorOf(variable), "factor"), 0.0))
            if (ErrorOf(variable), "sigma") in self.values:
                own = np.hypot(own, sample.error_shape * self.spread(ErrorOf(variable), sample))
            np.copyto(total, own, where=sample.variable == variable)
        return total

    def affects(self, key: Key, part: Part) -> bool:
        return key[0] in (part.owner, part.ellipse_owner) or (
            key[0] == "wind" and part.role is Role.ROTATIONAL
        )


@dataclass(frozen=True)
class ErrorOf:
    """The owner of a variable's error: ``"sigma"`` is added, and ``"factor"`` scales the reports' own."""

    variable: int


def is_error_size(key: Key) -> bool:
    return isinstance(key[0], ErrorOf) and key[1] in ("sigma", "factor")
