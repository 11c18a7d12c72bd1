"""Maps that are worked out from each slice's own background, so that a fit can serve another day's."""

from dataclasses import dataclass
from math import inf
from typing import Any, NamedTuple

import numpy as np

from xdamp.errors import InputError
from xdamp.priors.domain import Domain, positions
from xdamp.priors.prior import brief, same

NEEDS_TERRAIN = "This prior was fitted with the terrain. Pass the same terrain= here."

#: The widths, in cells, of the blurs from which the background's departure is its roughness.
ROUGHNESS = {"fine roughness": 2.0, "coarse roughness": 6.0}
#: Those departures themselves, which a coarse or a noisy background gets too weak or too strong.
DETAIL = {"fine detail": 2.0, "coarse detail": 6.0}
#: The features that standard deviations may follow, and the logarithm of the most that they change one by.
FOLLOWED, _LIMIT = (*ROUGHNESS, "background"), 2.0


def levelled(logarithm: Any) -> Any:
    """It is bounded, or a report where sigma is tiny could blow up the cells where it is large."""
    return _LIMIT * np.tanh(logarithm / _LIMIT)


@dataclass(frozen=True, repr=False)
class Feature:
    """The background, its roughness, the terrain, or the position along ``axis``.

    It is held within the range that the reports saw, so that a fitted effect is never extrapolated.
    """

    name: str
    low: float = -inf
    high: float = inf
    axis: tuple[float, ...] = ()

    def __repr__(self) -> str:
        return f"<{self.name}>"


class Factor(NamedTuple):
    """A power of a feature, which levels off below ``floor`` and is one at ``typical``."""

    feature: Feature
    floor: float
    typical: float
    power: float

    def logarithm(self, values: np.ndarray) -> np.ndarray:
        """For a power of one."""
        return np.log(np.hypot(values, self.floor) / np.hypot(self.typical, self.floor))


@dataclass(frozen=True, eq=False, repr=False)
class Scaled:
    """A standard deviation: a number or a map, times factors that follow the background."""

    base: Any
    factors: tuple[Factor, ...]

    def __repr__(self) -> str:
        powers = (f"{factor.feature!r}**{factor.power:.2g}" for factor in self.factors)
        return " * ".join([brief(self.base), *powers])

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Scaled) and same(self.base, other.base) and self.factors == other.factors


class Features:
    """Those of one variable in one slice, shaped to broadcast to (times, levels, *grid)."""

    def __init__(self, domain: Domain, background: np.ndarray) -> None:
        self._domain, self._known = domain, {"background": background}

    def __call__(self, feature: Feature) -> np.ndarray:
        grid, name = self._domain.grid, feature.name
        if name == "position":
            values = (positions(grid, *grid.positions()) @ feature.axis)[None, None]
        elif name == "terrain":
            if self._domain.terrain is None:
                raise InputError(NEEDS_TERRAIN)
            values = self._domain.terrain
        else:
            if name not in self._known:
                width = (ROUGHNESS | DETAIL)[name]
                names = (each for kind in (DETAIL, ROUGHNESS) for each in kind if kind[each] == width)
                self._known |= zip(names, self._departure(width), strict=True)
            values = self._known[name]
        return np.clip(values, feature.low, feature.high)

    def scaled(self, base: np.ndarray, factors: tuple[Factor, ...]) -> np.ndarray:
        logs = [factor.power * np.nan_to_num(factor.logarithm(self(factor.feature))) for factor in factors]
        return base * np.exp(levelled(sum(logs))) if logs else base

    def _departure(self, width: float) -> tuple[np.ndarray, np.ndarray]:
        """The background's from a blur of itself, and the local root mean square of that."""
        from scipy.ndimage import gaussian_filter

        grid = self._domain.grid
        mesh = grid.mesh(0)
        values = grid.to_mesh(mesh, self._known["background"])
        known, mode = ~np.isnan(values), ("nearest", "wrap" if mesh.periodic else "nearest")

        def blurred(field: np.ndarray) -> np.ndarray:
            return gaussian_filter(field, width, mode=mode, truncate=3.0, axes=(-2, -1))

        share = 1.0 if known.all() else np.maximum(blurred(known.astype(float)), 1e-12)
        values = np.where(known, values, 0).astype(float)
        departure = known * (values - blurred(values) / share)
        roughness = np.sqrt(np.maximum(blurred(departure**2) / share, 0))
        return grid.from_mesh(mesh, departure), grid.from_mesh(mesh, roughness)
