"""Where each parameter starts and how far it may go, from the size of the innovations and of the network."""

from math import inf

import numpy as np

from xdamp.fitting.model import ELLIPSE, ErrorOf, Key, Model, Role
from xdamp.fitting.sample import Sample
from xdamp.fitting.search import Range
from xdamp.priors.terms.trend import CONSTANT, LAPSE_RATE

#: Smoothness is continuous up to here, and whole beyond.
ROUGH = 0.97


def scatter(sample: Sample, variable: int, columns: tuple[tuple[int, str], ...]) -> float:
    """The root mean square of a variable's innovations that a trend leaves."""
    own, names = sample.variable == variable, [name for whose, name in columns if whose == variable]
    if not own.any():
        return 0.0
    values = np.column_stack(
        [sample.value[own], *(sample.covariates[name][own] for name in names if name != CONSTANT)]
    )
    if CONSTANT in names:
        group = np.unique(sample.points.group[own] + 1j * sample.level[own].round(), return_inverse=True)[1]
        for column in values.T:
            column -= np.bincount(group, column)[group] / np.bincount(group)[group]
    left = values[:, 0] - values[:, 1:] @ np.linalg.lstsq(values[:, 1:], values[:, 0])[0]
    return float(np.sqrt(np.mean(left**2)))


def _typical_step(knots: np.ndarray) -> float:
    return float(np.median(np.abs(np.diff(knots)))) if len(knots) > 1 else 1.0


class Ranges:
    def __init__(
        self,
        sample: Sample,
        scatters: list[float],
        lengths: tuple[float, float],
        longest_timescale: float = inf,
    ) -> None:
        """``lengths`` are the shortest and longest lengthscale that the grid can carry."""
        self._sample, self.scatters, (shortest, longest) = sample, scatters, lengths
        width = np.linalg.norm(sample.points.position.std(0)) if sample.size else 0.0
        length = np.clip(
            width / 3 if width > shortest / 100 else longest / 20, min(4 * shortest, longest), longest
        )
        time, level = _typical_step(sample.axes.times), _typical_step(sample.axes.levels)
        finest = float(np.abs(np.diff(sample.axes.levels)).min(initial=level))
        self._fixed = {
            "lengthscale": (shortest, length, longest),
            "nu": (0.1, 0.6, ROUGH),
            "timescale": (time / 10, min(2 * time, longest_timescale), min(1e3 * time, longest_timescale)),
            "vertical": (finest / 5, 3 * level, 1e3 * level),
            "height": (100.0, 1000.0, 3e4),
            "geostrophy": (0.05, 0.8, 1.0),
            **dict.fromkeys(ELLIPSE, (0.1, 1.0, 10.0)),
        }

    def __call__(self, model: Model, key: Key) -> Range:
        (owner, name), sample = key, self._sample
        if name in sample.features:
            return Range(-1.0, 0.0, 2.0)
        if name in self._fixed:
            return Range(*np.log(self._fixed[name]).tolist())
        if part := next((part for part in model.parts if part.owner == owner), None):
            own = sample.variable == part.variable
            size, shares = self.scatters[part.variable], (1e-3, 0.9, 1e2)
            if part.role is Role.LAPSE:
                size /= max(3 * _rms(sample.covariates[LAPSE_RATE][own]), 100.0)
            elif part.role is Role.ENSEMBLE:
                amplitude = sample.loadings[part.source].amplitude[own]
                size /= _rms(amplitude) * amplitude.shape[1] ** 0.5 or size
        else:
            assert isinstance(owner, ErrorOf)
            own = sample.variable == owner.variable
            unit = sample.error if name == "factor" else sample.error_shape
            size = self.scatters[owner.variable] / (np.median(unit[own]) if own.any() else 1.0)
            shares = (1e-3, 0.4, 1e1)
        return Range(*np.log(size * np.array(shares)).tolist())


def _rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(values**2))) if values.size else 0.0
