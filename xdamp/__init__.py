"""Merge observations into gridded fields. Importing this registers ``.damp`` on xarray objects.

The names below and the accessor's methods are the whole public interface. Submodules are internal.
"""

from xdamp import accessor as _accessor  # noqa: F401
from xdamp._version import __version__
from xdamp.analysis.blank import make_grid
from xdamp.analysis.gradients import analysis_function
from xdamp.analysis.posterior import Posterior
from xdamp.engines.settings import Exact, MessagePassing, ThreeDVar
from xdamp.errors import ConvergenceError, ConvergenceWarning, InputError, ObservationWarning
from xdamp.fitting.fit import Fit
from xdamp.fitting.storage import load_fit
from xdamp.io.fields import open_field
from xdamp.observations.quality import QualityControl
from xdamp.observations.reading import read_observations
from xdamp.priors.ensemble import Ensemble
from xdamp.priors.matern import Matern
from xdamp.priors.wind import Wind
from xdamp.satellites.tracks import satellite_tracks

__all__ = [
    "ConvergenceError",
    "ConvergenceWarning",
    "Ensemble",
    "Exact",
    "Fit",
    "InputError",
    "Matern",
    "MessagePassing",
    "ObservationWarning",
    "Posterior",
    "QualityControl",
    "ThreeDVar",
    "Wind",
    "__version__",
    "analysis_function",
    "load_fit",
    "make_grid",
    "open_field",
    "read_observations",
    "satellite_tracks",
]
