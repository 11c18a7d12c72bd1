"""What became of each report."""

from enum import IntEnum

import numpy as np
import pandas as pd

from xdamp.errors import ObservationWarning, warn


class Status(IntEnum):
    """Used, or the first reason found why not. Arrays of these are uint8."""

    USED = 0
    MISSING_VALUE = 1
    FILL_VALUE = 2
    BAD_POSITION = 3
    OFF_GRID = 4
    MASKED_CELL = 5
    OUTSIDE_WINDOW = 6
    NO_MATCHING_SLICE = 7
    LOW_QUALITY = 8
    MISSING_COVARIATE = 9
    BACKGROUND_CHECK = 10
    NEIGHBOUR_CHECK = 11
    THINNED = 12
    MISSING_TIME = 13
    IN_PROFILE = 14  #: Another report of its profile stands for it.

    @property
    def label(self) -> str:
        return self.name.lower().replace("_", " ")


_LIKELY_CAUSES = {
    Status.BAD_POSITION: "Positions must be in degrees, not metres, with latitude in -90..90.",
    Status.OFF_GRID: "Check that the positions are not swapped, and are in the grid's units.",
    Status.OUTSIDE_WINDOW: "Check the times and their zone, or widen window=.",
    Status.NO_MATCHING_SLICE: "Check that levels and members have the field's values and units.",
}


def mark(status: np.ndarray, where: np.ndarray, reason: Status) -> None:
    """Give a reason, in place, to the reports under a boolean mask that have none yet."""
    if where.any():
        status[where & (status == Status.USED.value)] = reason.value


def labels(status: np.ndarray) -> pd.Categorical:
    """The words for a DataFrame column: "used", or the reason why not."""
    present = np.flatnonzero(np.bincount(status, minlength=len(Status)))
    codes = np.zeros(len(Status), np.int8)
    codes[present] = np.arange(len(present))
    return pd.Categorical.from_codes(codes[status], [Status(int(code)).label for code in present])


def warn_dropped(status: np.ndarray, whole: bool = True) -> None:
    """One warning that counts the dropped reports by reason. Thinning, and profiles, give none.

    ``whole=False`` says that these are the reports of one chunk among several.
    """
    total, counts = len(status), np.bincount(status, minlength=len(Status))
    if counts[Status.USED]:
        counts[Status.USED] += counts[Status.IN_PROFILE]
        counts[Status.IN_PROFILE] = 0
    used = counts[Status.USED]
    if used and used + counts[Status.THINNED] == total:
        return
    reasons = ", ".join(f"{counts[s]:,} {s.label}" for s in Status if s != Status.USED and counts[s])
    if not whole:
        text = f"{total - used:,} of {total:,} reports were dropped in one chunk, and maybe more in others: "
        text += f"{reasons}."
    elif used:
        text = f"{total - used:,} of {total:,} reports were dropped: {reasons}."
    elif total:
        text = f"No usable report: all {total:,} were dropped ({reasons}), so the background is returned."
    else:
        text = "No usable report: the observations are empty, so the background is returned."
    causes = [cause for reason, cause in _LIKELY_CAUSES.items() if counts[reason] > 0.9 * total]
    warn(" ".join([text, *causes, "Posterior.observations has each report's status."]), ObservationWarning)
