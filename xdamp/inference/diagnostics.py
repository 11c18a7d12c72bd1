"""The figures that say how a slice's solve went, and whether the prior and the errors fit the reports."""

import numpy as np

from xdamp.inference.estimate import Estimate
from xdamp.inference.slice import Slice

#: Name, type and meaning, in the order of `figures`.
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


def figures(part: Slice, estimate: Estimate, moved: np.ndarray) -> list[list[float]]:
    """For each variable. ``moved`` is the increment at the reports.

    The ratios are those of Desroziers et al. (2005, Q. J. R. Meteorol. Soc. 131, 3385).
    """
    used = part.used
    seen, slope = (each[used] for each in part.measure(part.guess + moved))
    moved = (moved - part.design @ estimate.coefficients)[used]
    left, owner, found = part.value[used] - seen, part.sites.variable[used], []
    with np.errstate(all="ignore"):
        # What is left in the state's units, and so the innovation of the linear problem that was solved last.
        innovation = left / slope + moved
        for variable in range(len(part.variables)):
            own = owner == variable
            ending = [estimate.iterations, estimate.residual, estimate.converged, own.sum()]
            if not own.any():
                found.append([*ending, 0, 0, np.nan, np.nan, np.nan])
                continue
            if estimate.weights is None:
                model, (u,) = part.terms[0].sparse, estimate.latent  # type: ignore[attr-defined]
                prior_cost = np.vdot(u, model.precision_product(u.reshape(model.shape)))
            else:
                prior_cost = estimate.weights[own] @ moved[own]
            report_cost = np.sum((left / part.error[used])[own] ** 2)
            error_ratio = np.sqrt(np.mean(((innovation - moved) * innovation / estimate.error**2)[own]))
            sigma_ratio = np.sqrt(moved[own] @ innovation[own] / np.sum(part.sigma[used][own] ** 2))
            costs = prior_cost / 2, report_cost / 2, (prior_cost + report_cost) / own.sum()
            found.append([*ending, *costs, error_ratio, sigma_ratio])
    return found
