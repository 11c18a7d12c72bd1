"""Put a slice's reports through quality control, or at least look for plain mistakes."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from xdamp.errors import InputError
from xdamp.inference.slice import Slice
from xdamp.observations import (
    QualityControl,
    Reports,
    Screened,
    Status,
    check_plausible,
    screen,
    warn_if_swapped,
)
from xdamp.priors.covariance.total import PointCovariance
from xdamp.priors.domain import Sites, positions
from xdamp.priors.terms.trend import TrendTerm

#: In sigmas.
_REACH = 3.0
#: Where a line between two reports is searched for land.
_ALONG = np.linspace(0, 1, 26)[1:-1, None]


def screen_slice(part: Slice, qc: QualityControl | None) -> np.ndarray:
    """Update the slice's status, values and errors, and return the gross errors that remain in use."""
    at = np.flatnonzero(part.used)
    if not len(at):
        return at
    gross, innovation, error = _linearised(part, at)
    if qc is None:
        return at[gross]

    sites = part.sites.take(at)
    trend = TrendTerm(part.domain, [variable.covariates for variable in part.variables], sites)
    if trend.size:
        innovation = innovation - _robust_fit(
            trend.design(sites), innovation, np.hypot(part.sigma[at], error)
        )
    prior = (
        None if qc.neighbours is None else _Neighbourhood(part.covariance(), sites, part.terms[0].has_barrier)
    )
    found = screen_sites(qc, sites, innovation, error, part.sigma[at], prior)
    part.value, part.error, part.tested = (
        part.value.copy(),
        part.error.copy(),
        np.zeros(len(part.value), bool),
    )
    part.status[at], part.tested[at] = found.status, found.tested
    part.error[at] *= found.error / error
    if part.is_linear:
        part.value[at] += found.innovation - innovation
    return at[gross & part.used[at] & (qc.background is None and qc.neighbours is None)]


def screen_sites(
    qc: QualityControl,
    sites: Sites,
    innovation: np.ndarray,
    error: np.ndarray,
    sigma: np.ndarray,
    prior: "_Neighbourhood | None",
) -> Screened:
    grid, places, layer = sites.domain.grid, sites.places, sites.variable.astype(int)
    for position, length in zip((places.time, places.level), sites.domain.shape[1:3], strict=True):
        layer = layer * length + (0 if position is None else np.ceil(position - 0.5).astype(int))
    return screen(
        qc,
        points=positions(grid, places.y, places.x)
        if grid.on_sphere
        else np.column_stack([places.y, places.x]),
        innovation=innovation,
        error=error,
        sigma=sigma,
        prior=prior,
        cell=grid.locate(places.y, places.x, "nearest").cells[:, 0],
        layer=layer,
        length_unit=grid.length_unit,
    )


def check_units(part: Slice, at: np.ndarray, spread: np.ndarray) -> np.ndarray:
    """Look for a mistake that most reports share, and say which are gross errors by this ``spread``."""
    gross, background = np.zeros(len(at), bool), part.in_field_units(part.guess)[at]
    for number, variable in enumerate(part.variables):
        own = part.sites.variable[at] == number
        if own.any():
            value = background[own] + variable.link.difference(part.reports.value[at][own], background[own])
            is_plain = variable.link.is_identity
            value = part.reports.value[at][own] if is_plain else value
            gross[own] = check_plausible(
                value, background[own], spread[own] if is_plain else np.inf, variable.units
            )
            if not is_plain and variable.is_linear:
                departure = (part.value - part.guess)[at][own]
                gross[own] = check_plausible(departure, 0 * departure, spread[own], None)
    return gross


def check_not_swapped(part: Slice) -> None:
    """Reports with their two coordinates exchanged can still lie on the grid."""
    reports, variable = part.reports, part.variables[0]
    if variable.operator is None and len(part.domain.levels) == 1:
        status = np.where(part.sites.variable == 0, reports.status, Status.NO_MATCHING_SLICE)
        own = Reports(reports.places.y, reports.places.x, reports.value, None, status, None, pd.DataFrame())
        state = variable.state[len(variable.state) // 2, 0]
        warn_if_swapped(own, lambda y, x: variable.link.field(part.domain.grid.locate(y, x).sample(state)))


def _linearised(part: Slice, at: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Which reports are gross errors, and their innovations and errors in the state's units."""
    seen, slope = (each[at] for each in part.measure(part.guess))
    if not (np.isfinite(seen) & np.isfinite(slope)).all():
        raise InputError(
            "The operator, or its derivative, is not finite at the background's values, which run from "
            f"{part.guess[at].min():g} to {part.guess[at].max():g} at the reports. Check its units."
        )
    value, error, sigma = part.value[at], part.error[at], part.sigma[at]
    if part.is_linear:
        return check_units(part, at, np.hypot(sigma, error)), value - seen, error
    if part.variables[0].operator is None:
        check_units(part, at, sigma)
        value = np.maximum(value, error)
        innovation, error = np.log(value / seen), error / value
        return check_plausible(innovation, 0 * seen, np.hypot(sigma, error), None), innovation, error
    # A curved operator can reach further than its tangent says, which must not count against a report.
    for side in (-_REACH, _REACH):
        moved = part.seen(part.guess + side * part.sigma)[at] - seen
        chord = np.divide(moved, side * sigma, out=np.zeros(len(at)), where=np.isfinite(moved) & (sigma > 0))
        slope = np.where((np.abs(chord) > np.abs(slope)) & (moved * (value - seen) > 0), chord, slope)
    gross = check_plausible(value, seen, np.hypot(sigma * slope, error), None)
    slope = np.where(slope == 0, 1e-100, slope)
    return gross, (value - seen) / slope, error / np.abs(slope)


class _Neighbourhood(NamedTuple):
    covariance: PointCovariance
    sites: Sites
    has_barrier: bool

    @property
    def coordinates(self) -> np.ndarray:
        return self.covariance.coordinates

    def among(self, rows: np.ndarray) -> np.ndarray:
        return self.covariance.among(rows)

    def is_hidden(self, rows: np.ndarray, near: np.ndarray) -> np.ndarray | bool:
        domain, position = self.sites.domain, self.covariance.points.position
        if not self.has_barrier or domain.sea is None:
            return False
        x, y, z = np.moveaxis(
            (1 - _ALONG) * position[rows, None, None] + _ALONG * position[near, None], -1, 0
        )
        if domain.grid.on_sphere:
            y, x = np.degrees(np.arctan2(z, np.hypot(x, y))), np.degrees(np.arctan2(y, x))
        passed = domain.grid.locate(y, x, "nearest")
        return (passed.inside & ~domain.sea.ravel()[passed.cells[:, 0]]).reshape(x.shape).any(2)


def _robust_fit(design: np.ndarray, values: np.ndarray, spread: np.ndarray) -> np.ndarray:
    """The trend's part of the values, by least absolute deviations so that bad reports do not count."""
    weight = 1 / spread
    for _ in range(8):
        fitted = design @ np.linalg.lstsq(design * weight[:, None], values * weight)[0]
        miss = np.abs(values - fitted) / spread
        weight = np.maximum(miss, 0.5 * np.median(miss) + 1e-100) ** -0.5 / spread
    return fitted
