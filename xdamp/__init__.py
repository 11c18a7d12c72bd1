"""Merge observations into gridded fields. Importing this registers ``.damp`` on xarray objects."""

from xdamp._version import __version__
from xdamp.errors import ConvergenceError, ConvergenceWarning, InputError, ObservationWarning

__all__ = ["ConvergenceError", "ConvergenceWarning", "InputError", "ObservationWarning", "__version__"]
