"""Between a field and the state, which is what the Gaussian terms are added to."""

from dataclasses import dataclass
from functools import cache
from math import inf
from typing import ClassVar

import numpy as np

from xdamp.errors import InputError

#: Under a logarithm, a dry background is raised to this share of its mean.
_FLOOR = 1e-3
_QUADRATURE = 64


@dataclass(frozen=True)
class Link:
    """The state is the field itself, kept within bounds."""

    low: float = -inf
    high: float = inf
    #: What the field of the state's mean is, where that is not the posterior mean.
    statistic: ClassVar[str | None] = None
    #: The reports are turned into values of the state, and have Gaussian errors there.
    transforms_reports = True

    @property
    def is_identity(self) -> bool:
        return type(self) is Link and (self.low, self.high) == (-inf, inf)

    def state(self, background: np.ndarray) -> np.ndarray:
        return background

    def unbounded(self, state: np.ndarray) -> np.ndarray:
        return state

    def field(self, state: np.ndarray) -> np.ndarray:
        values = self.unbounded(state)
        return values if (self.low, self.high) == (-inf, inf) else np.clip(values, self.low, self.high)

    def slope(self, state: np.ndarray) -> np.ndarray:
        """The field's derivative by the state."""
        return np.ones_like(state)

    def difference(self, field: np.ndarray, other: np.ndarray) -> np.ndarray:
        return field - other

    def report(self, value: np.ndarray, guess: np.ndarray) -> np.ndarray:
        """Reports as values of the state, given the background's state there."""
        return value

    def state_error(self, value: np.ndarray, error: np.ndarray) -> np.ndarray:
        """The errors of reports with these values, in the state's units."""
        return error

    def field_error(self, value: np.ndarray, error: np.ndarray) -> np.ndarray:
        """The way back."""
        return error

    def moments(self, mean: np.ndarray, std: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The field's mean and standard deviation, where the state is Gaussian with these."""
        if self.is_identity:
            return mean, std
        centre, first, second = self.field(mean), 0.0 * mean, 0.0 * mean
        for node, weight in zip(*_normal_quadrature(), strict=True):
            apart = self.field(mean + node * std) - centre
            first, second = first + weight * apart, second + weight * apart**2
        return centre + first, np.sqrt(np.maximum(second - first**2, 0))


@cache
def _normal_quadrature() -> tuple[np.ndarray, np.ndarray]:
    """Evenly spaced nodes, which follow the kink at a bound better than Gauss's do."""
    nodes = np.linspace(-7, 7, _QUADRATURE + 1)
    weights = np.exp(-(nodes**2) / 2)
    return nodes, weights / weights.sum()


@dataclass(frozen=True)
class Bounded(Link):
    statistic = "median"


@dataclass(frozen=True)
class SquareRoot(Bounded):
    """A state below zero is a field of zero, so dry weather has a probability of its own."""

    def state(self, background: np.ndarray) -> np.ndarray:
        _require_positive(background, "transform='sqrt'", tolerance=0.01)
        return np.sqrt(np.maximum(background, 0), dtype=float)

    def unbounded(self, state: np.ndarray) -> np.ndarray:
        return np.maximum(state, 0) ** 2

    def slope(self, state: np.ndarray) -> np.ndarray:
        return 2 * np.maximum(state, 0)

    def report(self, value: np.ndarray, guess: np.ndarray) -> np.ndarray:
        return np.sqrt(np.maximum(value, 0))

    def state_error(self, value: np.ndarray, error: np.ndarray) -> np.ndarray:
        # A chord, since the tangent is vertical at zero.
        return error / (np.sqrt(np.maximum(value, 0) + error) + np.sqrt(np.maximum(value, 0)))

    def field_error(self, value: np.ndarray, error: np.ndarray) -> np.ndarray:
        return error * (2 * np.sqrt(np.maximum(value, 0)) + error)


@dataclass(frozen=True)
class Logarithm(Bounded):
    #: What a report of zero is taken as. It also stands for a background that is zero everywhere.
    least: float = 0.0

    def state(self, background: np.ndarray) -> np.ndarray:
        _require_positive(background, "The prior is positive", tolerance=10 * _FLOOR)
        known = background[~np.isnan(background)].astype(float)
        floor = (_FLOOR * known.mean() if len(known) else 1.0) or self.least
        if floor <= 0:
            raise InputError(
                "The prior is positive, but the background is zero everywhere. Give a positive background, "
                "or a positive mean= in the prior."
            )
        # Small values count as dry only below a gap, since a real field can span many powers of ten.
        small = np.append(np.unique(known[known < floor]), floor)
        gaps = np.flatnonzero((small[:-1] <= 0) | (small[1:] > 10 * small[:-1]))
        dry = small[gaps[-1]] if len(gaps) else 0.0
        return np.log(np.where(background <= max(dry, 0), floor, background), dtype=float)

    def unbounded(self, state: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            return np.exp(state)

    def slope(self, state: np.ndarray) -> np.ndarray:
        return self.unbounded(state)

    def report(self, value: np.ndarray, guess: np.ndarray) -> np.ndarray:
        return np.log(np.where(value <= 0, self.least, value))

    def state_error(self, value: np.ndarray, error: np.ndarray) -> np.ndarray:
        return error / np.maximum(value, error)

    def field_error(self, value: np.ndarray, error: np.ndarray) -> np.ndarray:
        return error * np.maximum(value, self.least)

    def moments(self, mean: np.ndarray, std: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if self.low > 0 or self.high < inf:
            return super().moments(mean, std)
        centre = np.exp(mean + std**2 / 2)
        return centre, centre * np.sqrt(np.expm1(std**2))


@dataclass(frozen=True)
class Positive(Logarithm):
    """The reports keep Gaussian errors in the field's units, so the analysis is nonlinear."""

    statistic = "mode of the logarithm"
    transforms_reports = False


@dataclass(frozen=True)
class Angle(Link):
    """Degrees round a circle."""

    statistic = "circular mean"

    def field(self, state: np.ndarray) -> np.ndarray:
        start = self.low if self.low > -inf else 0.0
        return (state - start) % 360 + start

    def difference(self, field: np.ndarray, other: np.ndarray) -> np.ndarray:
        return (field - other + 180) % 360 - 180

    def report(self, value: np.ndarray, guess: np.ndarray) -> np.ndarray:
        # The circle is cut opposite the departures' own mean, where it parts the fewest of them.
        centre = guess + np.angle(np.nansum(np.exp(1j * np.radians(value - guess))), deg=True)
        return centre + self.difference(value, centre)

    def moments(self, mean: np.ndarray, std: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.field(mean), std


def _require_positive(background: np.ndarray, reason: str, tolerance: float) -> None:
    """Packing and spectral models leave values just below zero, which pass."""
    known = background[~np.isnan(background)]
    if len(known) and known.min() < -tolerance * max(float(known.mean()), tolerance * float(known.max()), 0):
        raise InputError(
            f"{reason}, but the background runs from {known.min():g} to {known.max():g}. "
            "Give a positive background, or a positive mean= in the prior."
        )
