"""How much each predicted report counts when models are compared: more if its gap is like the real ones."""

import numpy as np

from xdamp.engines.variational.neighbours import APART, TARGETS, filled
from xdamp.fitting.sample import Sample

#: The most that a report counts for, so that the few with the widest gaps cannot decide alone.
_HEAVIEST = 4.0


def _slices(sample: Sample) -> np.ndarray:
    points = sample.points
    keys = np.column_stack([points.group, points.time.round(), points.level.round()])
    return np.unique(keys, axis=0, return_inverse=True)[1].ravel()


def _octave(distance: np.ndarray, sample: Sample) -> np.ndarray:
    return np.log2(np.clip(distance / sample.axes.spacing, 1, 2**20)).round().astype(int)


def gap_weights(sample: Sample, members: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """For each of the sample's reports that the blocks predict. ``cells`` are (n, 3) places to be analysed.

    A real gap is the distance from a cell to the nearest report at one time and level, and a report's gap is
    that to the nearest one that it is predicted from. Half of the weight is even, and half matches the two.
    """
    from scipy.spatial import KDTree

    position, own = sample.points.position, _slices(sample)
    wanted = np.random.default_rng(0).integers(own.max() + 1, size=len(cells))
    tree = KDTree(np.column_stack([position, APART * own]), balanced_tree=False)
    real = tree.query(np.column_stack([cells, APART * wanted]))[0]
    # No model can do much for a cell beyond the network.
    real = real[real <= np.linalg.norm(position.std(0))]

    rows, size = filled(members), members.shape[1]
    targets = rows[:, -TARGETS:]
    apart = np.linalg.norm(position[targets][:, :, None] - position[rows][:, None], axis=3)
    is_given = np.tri(size, k=-1, dtype=bool)[-TARGETS:] & (members >= 0)[:, None]
    apart = np.where(is_given & (own[targets][:, :, None] == own[rows][:, None]), apart, np.inf).min(2)
    is_predicted, weights = members[:, -TARGETS:] >= 0, np.ones(sample.size)
    if len(real):
        octave = _octave(np.minimum(apart[is_predicted], real.max()), sample)
        ours, theirs = (
            np.bincount(each, minlength=21) / len(each) for each in (octave, _octave(real, sample))
        )
        matched = np.minimum(theirs[octave] / ours[octave], 2 * _HEAVIEST)
        weights[targets[is_predicted]] = (1 + matched / (matched.mean() or 1)) / 2
    return weights
