"""The term of low rank: a constant, covariates and a lapse rate, for each variable and level."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from xdamp.errors import InputError
from xdamp.priors.domain import Domain, Sites

CONSTANT, LAPSE_RATE = "constant", "lapse_rate"
#: The prior spread of a covariate's effect, in innovations: flat, but never singular.
_LOOSE = 1000.0
#: The lapse rate's prior lets this many metres move the field as much as a typical innovation. So a few
#: reports near the grid's own surface cannot make it wild.
_METRES = 150.0


class Covariate(NamedTuple):
    name: str
    field: np.ndarray  #: Broadcasts to (times, levels, *grid).
    column: int | None = None  #: Among the places' own values.

    def at(self, sites: Sites) -> np.ndarray:
        if self.name == LAPSE_RATE:
            return sites.above
        values = sites.sample(self.field)
        if self.column is None or sites.places.covariates is None:
            return values
        own = sites.places.covariates[:, self.column]
        # A single number is where the result is wanted, and says nothing about a report that lacks its own.
        return own if self.field.size == 1 else np.where(np.isnan(own), values, own)


def check_covers(covariate: Covariate, background: np.ndarray) -> None:
    if (gaps := ~np.isfinite(covariate.field) & ~np.isnan(background)).any():
        raise InputError(
            f"The covariate {covariate.name!r} has no value in {gaps.sum():,} cells where the background has "
            "one. Give a field that covers the grid, or fill it with .fillna()."
        )


def level_basis(level: np.ndarray | None, levels: np.ndarray) -> np.ndarray:
    """(levels, columns): each level with reports has its own column, and the rest are interpolated."""
    if level is None or not len(level):
        return np.ones((len(levels), 1))
    seen = levels[np.unique(np.rint(level).astype(int))]
    return np.column_stack([np.interp(levels, np.sort(seen), unit) for unit in np.eye(len(seen))])


def at_levels(basis: np.ndarray, level: np.ndarray | None, count: int) -> np.ndarray:
    position = np.zeros(count) if level is None else level
    return np.column_stack([np.interp(position, np.arange(len(basis)), column) for column in basis.T])


def prior_spread(names: Sequence[str], scale: np.ndarray, size: float) -> np.ndarray:
    """Of the coefficients of scaled covariates, for innovations of this size."""
    metres = np.divide(1, scale, out=np.ones_like(scale), where=scale > 0)
    return size * np.where(np.array(names) == LAPSE_RATE, metres / _METRES, _LOOSE)


def standardise(names: Sequence[str], values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each column's centre and scale. One that cannot be told from the constant gets a scale of zero."""
    if not len(values):
        return np.zeros(len(names)), np.ones(len(names))
    centre = np.where(np.isin(names, (CONSTANT, LAPSE_RATE)), 0.0, values.mean(0))
    spread = np.sqrt(np.mean((values - centre) ** 2, 0))
    return centre, np.divide(1, spread, out=np.zeros_like(spread), where=spread > 1e-9 * np.abs(centre))


@dataclass(frozen=True, eq=False)
class _Regression:
    """One variable's columns: each covariate, centred and scaled, times each function of the level."""

    covariates: Sequence[Covariate]
    centre: np.ndarray
    scale: np.ndarray
    basis: np.ndarray

    @property
    def size(self) -> int:
        return len(self.covariates) * self.basis.shape[1]

    def by_level(self, coefficients: np.ndarray) -> np.ndarray:
        """(levels, covariates), for the covariates centred but in their own units."""
        return self.basis @ coefficients.reshape(self.basis.shape[1], -1) * self.scale


class TrendTerm:
    def __init__(self, domain: Domain, covariates: Sequence[Sequence[Covariate]], sites: Sites) -> None:
        """``covariates`` are for each variable. They are centred and scaled at the ``sites``."""
        self._domain, self._parts = domain, []
        for variable, own in enumerate(covariates):
            seen = sites if domain.variables == 1 or not own else sites.take(sites.variable == variable)
            centre, scale = standardise([each.name for each in own], values_at(own, seen))
            self._parts.append(_Regression(own, centre, scale, level_basis(seen.places.level, domain.levels)))
        self._starts = np.cumsum([0, *(part.size for part in self._parts)])
        self.size = int(self._starts[-1])

    def _split(self, coefficients: np.ndarray) -> list[np.ndarray]:
        return np.split(coefficients, self._starts[1:-1])

    def design(self, sites: Sites) -> np.ndarray:
        """(sites, columns)"""
        found = np.zeros((len(sites), self.size))
        for variable, (part, start) in enumerate(zip(self._parts, self._starts, strict=False)):
            if part.size:
                values = (values_at(part.covariates, sites) - part.centre) * part.scale
                values[sites.variable != variable] = 0
                columns = at_levels(part.basis, sites.places.level, len(sites))[:, :, None] * values[:, None]
                found[:, start : start + part.size] = columns.reshape(len(sites), part.size)
        return found

    def ridge(self, sizes: Sequence[float]) -> np.ndarray:
        """The coefficients' prior precisions, given the size of each variable's innovations."""
        spreads = [
            np.tile(
                prior_spread([each.name for each in part.covariates], part.scale, size), part.basis.shape[1]
            )
            for part, size in zip(self._parts, sizes, strict=True)
        ]
        return np.concatenate(spreads) ** -2.0

    @property
    def is_flat(self) -> np.ndarray:
        """Which coefficients the reports alone must decide."""
        names = [
            [c.name != LAPSE_RATE for c in part.covariates] * part.basis.shape[1] for part in self._parts
        ]
        return np.concatenate(names).astype(bool)

    def add_to(self, total: np.ndarray, coefficients: np.ndarray) -> None:
        shape = (-1,) + (1,) * len(self._domain.grid.shape)
        for field, part, own in zip(total, self._parts, self._split(coefficients), strict=True):
            if part.size:
                for covariate, centre, slope in zip(
                    part.covariates, part.centre, part.by_level(own).T, strict=True
                ):
                    field += slope.reshape(shape) * (covariate.field - centre)

    def in_units(self, coefficients: np.ndarray) -> list[np.ndarray]:
        """For each variable, the (levels, covariates) multiples of the covariates as they were given."""
        found = []
        for part, own in zip(self._parts, self._split(coefficients), strict=True):
            slopes = part.by_level(own) if part.size else np.zeros((len(part.basis), 0))
            if part.size and part.covariates[0].name == CONSTANT:
                slopes[:, 0] -= slopes @ part.centre
            found.append(slopes)
        return found


def values_at(covariates: Sequence[Covariate], sites: Sites) -> np.ndarray:
    return np.column_stack([np.zeros((len(sites), 0)), *(covariate.at(sites) for covariate in covariates)])
