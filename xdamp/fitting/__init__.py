"""Learn a prior from the reports, and score one on reports that it has not seen.

``fit`` reads a `sample` of innovations and cuts it into small `blocks`. Their `likelihood`, under the
solver's own `kernel`, is raised by a `search`; `estimation` decides where that starts and what it leaves out.
"""

from xdamp.fitting.fit import Fit, fit, fit_for_analysis
from xdamp.fitting.validation import cross_validate

__all__ = ["Fit", "cross_validate", "fit", "fit_for_analysis"]
