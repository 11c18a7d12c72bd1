"""The figures that say how a slice's solve went, and whether the prior and the errors fit the reports."""

import numpy as np

from xdamp.analysis.case import Case
from xdamp.analysis.instrument import measure
from xdamp.analysis.linear import Estimate
from xdamp.analysis.nonlinear import increment_at_reports

#: Name, type and meaning, in the order of `figures`. The covariates' coefficients follow them.
FIGURES = (
    ("iterations", int, "iterations of the engine"),
    ("residual", float, "what the engine compared with its tolerance"),
    ("converged", bool, "whether the engine reached its tolerance"),
    ("reports_used", int, "reports used"),
    ("background_cost", float, "background term of the cost"),
    ("observation_cost", float, "observation term of the cost"),
    ("chi_square", float, "twice the cost for each report, near 1 if consistent"),
    ("desroziers_obs_error_ratio", float, "diagnosed over assumed observation error, near 1 if consistent"),
    ("desroziers_sigma_ratio", float, "diagnosed over assumed sigma, near 1 if consistent"),
)


def figures(case: Case, estimate: Estimate) -> list[float]:
    system, used = estimate.system, case.used
    ending = [estimate.iterations, estimate.residual, estimate.converged, used.sum()]
    coefficients = []
    if case.trend is not None:
        found = np.zeros(len(case.trend.fields)) if estimate.coefficients is None else estimate.coefficients
        coefficients = list(case.trend.to_units @ found)
    if not used.any():
        return [*ending, 0, 0, np.nan, np.nan, np.nan, *coefficients]
    seen = measure(case, case.guess + increment_at_reports(case, estimate.u, estimate.coefficients))[0]
    costs = (
        np.vdot(estimate.u, case.model.times(estimate.u)),
        np.sum(((case.value - seen) / case.error)[used] ** 2),
    )

    innovation, moved, sigma = system.innovation, system.observer.apply(estimate.u), case.sigma[used]
    if system.design is not None:
        innovation = innovation - system.design @ estimate.coefficients
    with np.errstate(invalid="ignore", divide="ignore"):
        error_ratio = np.sqrt(np.mean(system.weight * (innovation - moved) * innovation))
        sigma_ratio = np.sqrt(np.sum(moved * innovation) / np.sum(sigma**2))
    return [
        *ending,
        costs[0] / 2,
        costs[1] / 2,
        sum(costs) / used.sum(),
        error_ratio,
        sigma_ratio,
        *coefficients,
    ]
