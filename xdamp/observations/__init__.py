"""Observations: reading them, putting them in the field's terms, matching them to slices, screening them."""

from xdamp.io.tables.writing import table_suffix, write_table
from xdamp.observations.checks import check_plausible, warn_if_vector_near_pole
from xdamp.observations.collect import collect, collect_places, observed_names
from xdamp.observations.forms import load
from xdamp.observations.matching import Matches, match
from xdamp.observations.positions import warn_if_swapped
from xdamp.observations.quality import QualityControl, Screened, as_quality_control, screen
from xdamp.observations.reading import read_observations
from xdamp.observations.reports import Reports
from xdamp.observations.status import Status, labels, mark, warn_dropped

__all__ = [
    "Matches",
    "QualityControl",
    "Reports",
    "Screened",
    "Status",
    "as_quality_control",
    "check_plausible",
    "collect",
    "collect_places",
    "labels",
    "load",
    "mark",
    "match",
    "observed_names",
    "read_observations",
    "screen",
    "table_suffix",
    "warn_dropped",
    "warn_if_swapped",
    "warn_if_vector_near_pole",
    "write_table",
]
