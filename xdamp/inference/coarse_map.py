"""A large error map from every few rows and columns of it, by cubic interpolation of the variance.

The variance is smooth, once the prior's own is divided out, except at a precise report. Cells near those,
and near a gap in the field, are found one by one. Trials at a few cells choose the stride.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from xdamp.inference.local_kriging import LocalKriging, Variance, relative_error
from xdamp.inference.slice import Slice
from xdamp.priors.domain import Places, Sites
from xdamp.priors.terms.base import point_covariance

_FEWEST_CELLS = 50_000
_STRIDES = (2, 3, 4, 6, 8, 12, 16)
#: The RMS relative error that interpolation may add to the standard deviation.
_TOLERANCE = 0.007
#: So few cells can miss the worst, and the stated error allows for that.
_TRIALS, _MARGIN = 96, 1.5
#: A report makes a dip too sharp to interpolate if the field varies, over one stride, by this share of the
#: report's error variance.
_SHARP = 1.0


class _Axis(NamedTuple):
    knots: np.ndarray
    first: np.ndarray  #: The first of the four knots that each cell reads.
    weights: np.ndarray  #: (cells, 4)

    @classmethod
    def of(cls, length: int, stride: int) -> "_Axis":
        knots = np.linspace(0, length - 1, -(-(length - 1) // stride) + 1).round().astype(int)
        cell = np.arange(length)
        first = np.clip(knots.searchsorted(cell, "right") - 2, 0, len(knots) - 4)
        at = knots[first[:, None] + np.arange(4)]
        lagrange = [
            np.prod([(cell - at[:, b]) / (at[:, a] - at[:, b]) for b in range(4) if b != a], 0)
            for a in range(4)
        ]
        return cls(knots, first, np.transpose(lagrange))

    @property
    def matrix(self) -> Any:
        from scipy.sparse import csr_array

        columns = self.first[:, None] + np.arange(4)
        return csr_array((self.weights.ravel(), columns.ravel(), 4 * np.arange(len(columns) + 1)))


def can_be_coarse(part: Slice, cells: int) -> bool:
    """Terrain, a covariate or a coast can mark a few cells, which the trials might miss."""
    has_maps = any(each.field.size > 1 for variable in part.variables for each in variable.covariates)
    is_smooth = (
        part.domain.terrain is None and not has_maps and all(term.is_stationary for term in part.terms)
    )
    return is_smooth and len(part.domain.grid.shape) == 2 and cells > _FEWEST_CELLS


class CoarseMap:
    """For a grid of rows and columns. ``places`` takes flat indices on the domain."""

    def __init__(
        self,
        part: Slice,
        kriging: LocalKriging,
        error: np.ndarray,
        wanted: np.ndarray,
        places: Callable[[np.ndarray], Places],
    ) -> None:
        self._part, self._kriging, self._error, self._places = part, kriging, error, places
        self._wanted = wanted.reshape(-1, *part.domain.grid.shape)
        prior = np.ones(part.domain.shape)
        if all(term.has_variance_map for term in part.terms):
            prior[:] = 1e-300
            for term in part.terms:
                term.add_variance(prior, np.ones(term.model.mesh.shape))
        self._prior = prior.reshape(self._wanted.shape)

    def variance(self, worst: float) -> Variance:
        """On the domain. See `LocalKriging.variance`."""
        axes, alone, added = self._best_stride()
        at_knots = np.zeros_like(alone)
        if axes:
            at_knots[:, axes[0].knots[:, None], axes[1].knots] = True
        cells = np.flatnonzero((alone | at_knots) & self._wanted)
        # A knot stands for the cells round it.
        weight = np.where(alone.ravel()[cells], 1, alone[0].size / at_knots[0].sum() if axes else 1)
        found = self._kriging.variance(weight, lambda rows: self._places(cells[rows]), worst)
        whole = np.zeros(alone.shape)
        whole.ravel()[cells] = found.variance
        if axes:
            (rows, columns), knots = (axis.matrix for axis in axes), np.ix_(axes[0].knots, axes[1].knots)
            for layer, prior, wanted in zip(whole, self._prior, self._wanted, strict=True):
                share = rows @ (np.nan_to_num(layer[knots] / prior[knots]) @ columns.T)
                np.multiply(np.maximum(share, 1e-12, out=share), prior, out=layer, where=wanted)
            whole.ravel()[cells] = found.variance
        return Variance(
            whole.reshape(self._part.domain.shape), float(np.hypot(found.relative_error, _MARGIN * added))
        )

    def _best_stride(self) -> tuple[list[_Axis], np.ndarray, float]:
        """Its axes, the cells that are found one by one, and the error that it adds to the others."""
        shape, cells = self._wanted.shape, np.flatnonzero(self._wanted)
        trials = np.unravel_index(np.random.default_rng(0).choice(cells, _TRIALS), shape)
        best: tuple[list[_Axis], np.ndarray, float] = [], self._wanted, 0.0
        least: float = len(cells)
        for stride in (each for each in _STRIDES if 3 * each < min(shape[1:])):
            axes = [_Axis.of(length, stride) for length in shape[1:]]
            alone = self._alone(axes, stride, trials)
            work = np.count_nonzero(alone) + len(cells) / stride**2
            if work >= least or alone[trials].mean() > 0.9:
                break
            added = self._trial_error(axes, *(index[~alone[trials]] for index in trials))
            if added > _TOLERANCE:
                break
            best, least = (axes, alone, added), work
        return best

    def _alone(self, axes: list[_Axis], stride: int, trials: tuple[np.ndarray, ...]) -> np.ndarray:
        """The cells that lie within about a stride of a sharp dip, or that would read a missing knot."""
        from scipy.ndimage import maximum_filter

        (rows, columns), part = axes, self._part
        is_sharp = _SHARP * self._error**2 < self._variogram(stride, trials) * part.sigma[part.used] ** 2
        j, i = np.divmod(part.sites.locate().cells[part.used, 0][is_sharp], len(columns.first))
        dips = np.zeros((len(rows.knots), len(columns.knots)), bool)
        between = [axis.knots.searchsorted(np.arange(len(axis.first)), "right") - 1 for axis in axes]
        dips[between[0][j], between[1][i]] = True
        alone = maximum_filter(dips, 3, mode="wrap")[between[0]][:, between[1]]
        if not self._wanted.all():
            missing = ~self._wanted[:, rows.knots][:, :, columns.knots]
            reads = maximum_filter(missing, (1, 4, 4), origin=(0, -2, -2))
            alone = alone | reads[:, rows.first][:, :, columns.first]
        return alone & self._wanted

    def _variogram(self, stride: int, trials: tuple[np.ndarray, ...]) -> float:
        """One minus the prior's correlation over a stride, along rows or columns, whichever is more."""
        (layer, j, i), (_, ny, nx) = trials, self._wanted.shape
        ends = [(j, i), (np.where(j + stride < ny, j + stride, j - stride), i)]
        ends.append((j, np.where(i + stride < nx, i + stride, i - stride)))
        cells = np.transpose([np.ravel_multi_index((layer, *end), self._wanted.shape) for end in ends])
        cells = cells[(self._wanted.ravel()[cells] & (self._prior.ravel()[cells] > 1e-300)).all(1)]
        if not len(cells):
            return 1.0
        sites = Sites(self._part.domain, self._places(cells.ravel()), self._part.sites.interpolation)
        among = point_covariance(self._part.terms, sites).among(np.arange(cells.size).reshape(-1, 3))
        own = np.einsum("bii->bi", among)
        return float(1 - np.median(among[:, 0] / np.sqrt(own[:, :1] * own + 1e-300), 0).min())

    def _trial_error(self, axes: list[_Axis], layer: np.ndarray, j: np.ndarray, i: np.ndarray) -> float:
        """Each trial cell and the 16 knots round it share their reports, so only interpolation parts them."""
        (rows, columns), four = axes, np.arange(4)
        y, x = rows.knots[rows.first[j, None] + four], columns.knots[columns.first[i, None] + four]
        y, x = np.column_stack([j, y.repeat(4, 1)]), np.column_stack([i, np.tile(x, 4)])
        cells = np.ravel_multi_index((layer[:, None], y, x), self._wanted.shape)
        share = self._kriging.in_tiles(self._places(cells.ravel()), 17) / self._prior.ravel()[cells]
        read = np.einsum("na,nab,nb->n", rows.weights[j], share[:, 1:].reshape(-1, 4, 4), columns.weights[i])
        return relative_error(np.maximum(read, 0), share[:, 0])
