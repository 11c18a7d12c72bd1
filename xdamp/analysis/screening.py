"""Put a slice's reports through quality control, or at least look for plain mistakes."""

import numpy as np

from xdamp.analysis.case import Case
from xdamp.analysis.instrument import measure
from xdamp.errors import InputError
from xdamp.grids import EARTH_RADIUS, sphere
from xdamp.observations import check_plausible, screen
from xdamp.priors import spectrum

#: In sigmas.
_REACH = 3.0


def screen_case(case: Case) -> np.ndarray:
    """Update the case's status, values and errors, and return the gross errors that remain in use."""
    options, at = case.options, np.flatnonzero(case.used)
    if not len(at):
        return at
    seen, slope = (part[at] for part in measure(case, case.guess))
    if not (np.isfinite(seen) & np.isfinite(slope)).all():
        raise InputError(
            "The operator, or its derivative, is not finite at the background's values, which run from "
            f"{case.guess[at].min():g} to {case.guess[at].max():g} at the reports. Check its units."
        )
    value, error, sigma = case.value[at], case.error[at], case.sigma[at]
    if options.is_linear:
        gross = check_plausible(value, seen, np.hypot(sigma, error), options.units)
        innovation = value - seen
    elif options.operator is None:
        value = np.maximum(value, error)
        innovation, error = np.log(value / seen), error / value
        gross = check_plausible(innovation, 0 * seen, np.hypot(sigma, error), None)
    else:
        # A curved operator can reach further than its tangent says, which must not count against a report.
        for side in (-_REACH, _REACH):
            moved = measure(case, case.guess + side * case.sigma)[0][at] - seen
            chord = np.divide(
                moved, side * sigma, out=np.zeros(len(at)), where=np.isfinite(moved) & (sigma > 0)
            )
            slope = np.where((np.abs(chord) > np.abs(slope)) & (moved * (value - seen) > 0), chord, slope)
        gross = check_plausible(value, seen, np.hypot(sigma * slope, error), None)
        slope = np.where(slope == 0, 1e-100, slope)
        innovation, error = (value - seen) / slope, error / np.abs(slope)
    if options.qc is None:
        return at[gross]

    explained = 0.0 if case.trend is None else _robust_fit(case.trend.at_reports[at], innovation)
    model, grid, y, x = case.model, options.grid, case.reports.y[at], case.reports.x[at]
    points = EARTH_RADIUS * sphere.unit_vectors(y, x).T if grid.on_sphere else np.column_stack([y, x])
    cell = grid.locate(y, x, "nearest").cells[:, 0]
    # Reports check each other only within a time, and the prior's short axis gives the safe correlation.
    time = case.reports.nearest_time[at]
    reach = model.lengthscale / options.prior.anisotropy**0.5
    innovation = innovation - explained
    case.value, case.error = case.value.copy(), case.error.copy()
    case.tested = np.zeros(len(case.value), bool)
    for rows in (np.flatnonzero(time == each) for each in np.unique(time)):
        found = screen(
            options.qc,
            points=points[rows],
            innovation=innovation[rows],
            error=error[rows],
            sigma=sigma[rows],
            correlation=lambda distance: spectrum.correlation(distance / reach, options.prior.nu),
            cell=cell[rows],
            length_unit=grid.length_unit,
        )
        case.status[at[rows]], case.tested[at[rows]] = found.status, found.tested
        case.error[at[rows]] *= found.error / error[rows]
        if options.is_linear:
            case.value[at[rows]] += found.innovation - innovation[rows]
    unchecked = options.qc.background is None and options.qc.neighbours is None
    return at[gross & case.used[at] & unchecked]


def _robust_fit(design: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The covariates' part of the values, by least absolute deviations so that bad reports do not count."""
    weight = np.ones(len(values))
    for _ in range(8):
        fitted = design @ np.linalg.lstsq(design * weight[:, None], values * weight)[0]
        miss = np.abs(values - fitted)
        weight = np.maximum(miss, 0.5 * np.median(miss) + 1e-100) ** -0.5
    return fitted
