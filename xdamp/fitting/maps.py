"""Where the innovations are larger or smaller than a model expects: by place, and by level."""

import numpy as np

from xdamp.fitting.sample import Sample

#: A blur's estimate counts for as much as the next coarser one's when it has this many reports.
_SHRINK = 12.0
#: A squared miss counts for at most this, so that one storm or one bad report does not make a spot.
_LARGEST = 16.0
_FINEST = 2


def local_spread(
    cell: np.ndarray,
    residual: np.ndarray,
    shape: tuple[int, int],
    periodic: bool,
    at: np.ndarray,
    own: np.ndarray,
) -> dict[int, tuple[np.ndarray, np.ndarray]]:
    """The log of the residuals' local RMS, on the mesh and in the cells ``at``, for each blur's width.

    Blurs of ever smaller width each correct the last, as far as they hold enough reports. The value in a cell
    ``at`` leaves out the residual numbered ``own``, if that is not -1, since that report is to be scored by
    it.
    """
    from scipy.ndimage import uniform_filter

    squares = np.minimum(residual**2, _LARGEST)
    squares /= squares.mean()
    sums = np.array(
        [np.bincount(cell, weights, shape[0] * shape[1]).reshape(shape) for weights in (squares, None)], float
    )
    left_out = np.append(squares, 0)[own], (own >= 0) * 1.0
    whole, found, by_width = np.ones(shape), np.ones(len(at)), {}
    for half in 2 ** np.arange(int(np.log2(max(max(shape) / 8, _FINEST))), int(np.log2(_FINEST)) - 1, -1):
        width, blurred = 2 * half + 1, sums
        for _ in range(2):
            blurred = uniform_filter(
                blurred, width, mode=("constant", "wrap" if periodic else "constant"), axes=(1, 2)
            )
        total, count = np.maximum(blurred * width**2, 0)  # The blur is then one at its centre.
        whole = (total + _SHRINK * whole) / (count + _SHRINK)
        total, count = (
            np.maximum(part.ravel()[at] - out, 0) for part, out in zip((total, count), left_out, strict=True)
        )
        found = (total + _SHRINK * found) / (count + _SHRINK)
        by_width[int(half)] = np.log(np.maximum(whole, 1e-3)) / 2, np.log(np.maximum(found, 1e-3)) / 2
    return by_width


def level_spread(sample: Sample, variable: int, levels: int) -> np.ndarray:
    """Each level's log standard deviation, about their mean. A level with few reports leans on others."""
    own = sample.variable == variable
    level, value = sample.level[own].round().astype(int), sample.value[own]
    count = np.bincount(level, minlength=levels)
    departure = value - (np.bincount(level, value, levels) / np.maximum(count, 1))[level]
    variance = np.bincount(level, departure**2, levels) / np.maximum(count - 1, 1)
    if not len(seen := np.flatnonzero((count >= 10) & (variance > 0))):
        return np.zeros(levels)
    logs = np.interp(np.arange(levels), seen, np.log(variance[seen]) / 2)
    return logs - logs[level].mean()
