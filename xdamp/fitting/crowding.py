"""How much of their error the reports in one cell share.

What the grid cannot resolve counts as the reports' error, but close reports see the same unresolved feature.
Taken as independent, hundreds of them would force the nodes round them into a wild field.
"""

import numpy as np

from xdamp.engines.variational.neighbours import APART
from xdamp.fitting.sample import Sample
from xdamp.observations.reports import UNCROWDED

#: Fewer crowded reports say nothing, and a smaller share may come from the fitted error's own uncertainty.
_FEWEST, _LEAST_SHARE = 30, 0.3


def shared_error(every: Sample, fitted: Sample, error: np.ndarray, variable: int) -> float:
    """The share of the error variance that is not the nugget, which the closest pairs of reports measure.

    ``fitted`` is the part of ``every`` that was spread out, and ``error`` is the model's for each of its
    rows.
    """
    from scipy.spatial import KDTree

    every, is_own = every.take(every.variable == variable), fitted.variable == variable
    if every.size <= UNCROWDED:
        return 0.0
    fitted, error = fitted.take(is_own), error[is_own]
    tree = KDTree(_places(every), balanced_tree=False)
    distance, near = tree.query(_places(fitted), UNCROWDED + 1)
    is_crowded = distance[:, -1] < every.axes.spacing / 2
    if np.count_nonzero(is_crowded) < _FEWEST:
        return 0.0
    steps = np.diff(every.value[near[is_crowded, :2]])[:, 0] / error[is_crowded]
    share = 1 - float(np.mean(np.minimum(steps**2 / 2, 16)))
    return round(share, 2) if share > _LEAST_SHARE else 0.0


def _places(sample: Sample) -> np.ndarray:
    points = sample.points
    slices = np.column_stack([points.group, points.time.round(), sample.level.round()])
    return np.column_stack([points.position, APART * slices])
