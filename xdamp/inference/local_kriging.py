"""The posterior variance at any places, each from a few of the reports round it.

Places share a set of reports in small tiles: the nearest ones, and clusters that stand for the far ones. The
accuracy is measured: a few places are done again with more reports, and their weights are scored under the
lattice's own covariance.
"""

from collections.abc import Callable
from functools import partial
from math import ceil, inf, prod
from typing import Any, NamedTuple

import numpy as np

from xdamp.engines.interpolation import Interpolation
from xdamp.engines.problem import Problem
from xdamp.engines.threads import in_threads
from xdamp.engines.variational.neighbours import compact_order, filled
from xdamp.engines.variational.preconditioner import cholesky, inverse_factor, with_errors
from xdamp.engines.variational.solver import design_of
from xdamp.inference.clusters import Clusters
from xdamp.inference.slice import Slice
from xdamp.priors.covariance.total import PointCovariance
from xdamp.priors.domain import Places, Sites
from xdamp.priors.terms.base import point_covariance

#: Reports for each tile: the count is doubled until the standard deviation is this good.
_FEWEST, _MOST, _GOAL = 48, 384, 0.014
#: Runs of places that are checked with more reports, their length, and the places checked on the lattice.
_PROBES, _RUN, _LATTICE_PROBES = 48, 4, 6
#: Times and levels are scaled against distance as they are among this share of the reports.
_SPARSE = 0.25
#: Places that are located at a time, and pairs of nodes in one piece of work.
_PLACES, _PAIRS = 600_000, 4_000_000
#: Pairs of nodes that take a moment, and latent values that are probed at a time.
_WORK, _PROBED = 2e7, 4_000_000
#: The most pairs of nodes that a check of the probes may take.
_DEAREST_TRIAL = 1e8
#: A tile has at most so many places, and they are nearest to this share of as many reports as it is given.
_LARGEST, _INSIDE = 256, 0.2
#: Cells whose sizes differ by less than this share have one table of the covariance.
_ALIKE = 0.1


class Variance(NamedTuple):
    variance: np.ndarray
    relative_error: float  #: The RMS relative error of its square root.


class TooRough(Exception):
    """The local estimate would be too far from the exact variance."""


class _Targets(NamedTuple):
    covariance: PointCovariance
    design: np.ndarray
    coordinates: np.ndarray
    nearest: np.ndarray  #: Each one's nearest report.
    sites: Sites


class _Kriged(NamedTuple):
    variance: np.ndarray  #: (tiles, places), without the trend's part, like the next.
    trend: np.ndarray
    whitening: np.ndarray  #: (tiles, reports, reports). Its transpose turns ``white`` into the weights.
    white: np.ndarray  #: (tiles, reports, places)


class LocalKriging:
    def __init__(self, part: Slice, problem: Problem) -> None:
        from scipy.spatial import KDTree

        self._part, self._problem, self._count = part, problem, len(problem)
        self._reports: PointCovariance = problem.covariance  # type: ignore[assignment]
        self._spread = np.zeros((0, 0))
        if len(problem.trend.ridge):
            self._spread = design_of(problem.trend, inverse_factor(problem)).covariance
        sample = np.random.default_rng(0).permutation(self._count)[: ceil(_SPARSE * self._count)]
        self._place = self._reports.coordinates_for(sample)
        points = self._place(self._reports.points)
        self._clusters = Clusters(points, problem.error, part.sites.variable[part.used])
        self._tree = KDTree(points, balanced_tree=False)

    def variance(self, count: int, places: Callable[[np.ndarray], Places], worst: float = inf) -> Variance:
        """At ``count`` places that can all be analysed, which are asked for by their numbers.

        It raises `TooRough` early if the relative error would be over ``worst``.
        """
        found, shortfalls, neighbours, mismatch = np.empty(count), [], 0, 0.0
        pieces = np.array_split(np.arange(count), -(-count // _PLACES))
        for rows in pieces:
            targets = self._located(places(rows))
            order = compact_order(targets.coordinates)
            probes = _probes(order)
            if not neighbours:
                neighbours, better, shortfall = self._enough(targets, order, probes, len(pieces))
                mismatch = self._mismatch(targets, probes[:, 0], min(2 * neighbours, _MOST // 2))
                if _stated_error([shortfall], mismatch) > worst:
                    raise TooRough
            else:
                better = self._better(targets, probes, neighbours)
            found[rows] = own = self._in_place(targets, self._tiles(targets, order, neighbours), neighbours)
            shortfalls.append(relative_error(own[probes], better))
        return Variance(found, _stated_error(shortfalls, mismatch))

    def in_tiles(self, places: Places, size: int) -> np.ndarray:
        """(tiles, size) variances, where each run of ``size`` places shares its reports."""
        tiles = np.arange(len(places.y)).reshape(-1, size)
        return self._in_place(self._located(places), [tiles], 2 * _FEWEST)[tiles]

    def _located(self, places: Places) -> _Targets:
        sites = Sites(self._part.domain, places, self._part.sites.interpolation)
        covariance = point_covariance(self._part.terms, sites)
        coordinates = self._place(covariance.points)
        nearest = self._tree.query(coordinates, eps=0.5, workers=-1)[1]
        return _Targets(covariance, self._part.trend.design(sites), coordinates, nearest, sites)

    def _tiles(self, targets: _Targets, order: np.ndarray, count: int) -> list[np.ndarray]:
        """(tiles, places) of each size: runs of ``order``, halved until each lies among few reports."""
        found, size = [], min(_LARGEST, 2 ** (len(order) - 1).bit_length())
        tiles = np.pad(order, (0, -len(order) % size), mode="edge").reshape(-1, size)
        while len(tiles):
            inside = 1 + np.count_nonzero(np.diff(np.sort(targets.nearest[tiles])), 1)
            is_small = (inside <= _INSIDE * count) | (count >= self._count)
            if self._reports.has_groups:
                is_small &= np.ptp(targets.covariance.points.group[tiles], axis=1) == 0
            found.append(tiles[is_small])
            tiles = tiles[~is_small].reshape(-1, max(tiles.shape[1] // 2, 1))
        return found

    def _neighbours(self, targets: _Targets, tiles: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        """(tiles, count) reports, and the error of the cluster that each stands for."""
        if count < self._count:
            return self._clusters.seen_from(targets.coordinates[tiles], count)
        near = np.tile(np.arange(self._count), (len(tiles), 1))
        return near, self._problem.error[near]

    def _spacing(self, targets: _Targets, tiles: np.ndarray) -> np.ndarray:
        """The RMS side of each tile's cells, which decides what the lattice adds to the variance."""
        typical, sides = self._reports.axes.spacing, targets.sites.take(tiles[:, 0]).cell_sides()
        ratio = np.nan_to_num(np.square(sides).sum(2).mean(1) ** 0.5 / typical, nan=1.0)
        return typical * np.exp(_ALIKE * np.round(np.log(np.clip(ratio, 0.3, 3)) / _ALIKE))

    def _krige(
        self, targets: _Targets, spacing: float, near: np.ndarray, error: np.ndarray, tiles: np.ndarray
    ) -> _Kriged:
        reports, places = (each.with_spacing(spacing) for each in (self._reports, targets.covariance))
        rows = filled(near)
        whitening = _lower_inverse(cholesky(with_errors(reports.among(rows), error, near)))
        whitening *= (near >= 0)[:, None]
        white = whitening @ reports.across(rows, places, tiles)
        own = places.variance(tiles.ravel()).reshape(tiles.shape)
        left = targets.design[tiles] - white.mT @ (whitening @ self._problem.trend.design[rows])
        variance = np.maximum(own - np.einsum("bkm,bkm->bm", white, white), 1e-12 * own)
        return _Kriged(variance, ((left @ self._spread) * left).sum(2), whitening, white)

    def _pairs(self, targets: _Targets, size: int, count: int) -> int:
        """The work on one tile, in pairs of nodes. A pair of points costs about four more."""
        ours, theirs = (each.points.weights.shape[1] for each in (self._reports, targets.covariance))
        count = min(count, self._count)
        return count * (count * (ours**2 + 4) // 2 + size * (ours * theirs + 4))

    def _in_place(self, targets: _Targets, tilings: list[np.ndarray], count: int) -> np.ndarray:
        """The variance at each target that is in a tile."""
        found, pieces = np.empty(len(targets.nearest)), []
        for tiles in filter(len, tilings):
            step, spacing = (
                max(_PAIRS // self._pairs(targets, tiles.shape[1], count), 1),
                self._spacing(targets, tiles),
            )
            for each in np.unique(spacing):
                alike = tiles[spacing == each]
                pieces += [(own, each, step) for own in np.array_split(alike, -(-len(alike) // (16 * step)))]

        def fill(piece: tuple[np.ndarray, float, int]) -> None:
            own, spacing, step = piece
            parts = *self._neighbours(targets, own, count), own
            for k in range(0, len(own), step):
                kriged = self._krige(targets, spacing, *(part[k : k + step] for part in parts))
                found[own[k : k + step]] = kriged.variance + kriged.trend

        in_threads(fill, pieces)
        return found

    def _better(self, targets: _Targets, probes: np.ndarray, count: int) -> np.ndarray:
        """The probes' variances, from enough more reports to show the error of ``count``."""
        return self._in_place(targets, [probes], min(4 * count, max(2 * count, 6 * _FEWEST)))[probes]

    def _enough(
        self, targets: _Targets, order: np.ndarray, probes: np.ndarray, pieces: int
    ) -> tuple[int, np.ndarray, float]:
        """How many reports a tile needs or can afford; the probes' variances from more; and the gap."""
        count, is_probe = _FEWEST, np.isin(np.arange(len(order)), probes)
        while True:
            better = self._better(targets, probes, count)
            if count >= self._count:
                return count, better, 0.0
            tilings = self._tiles(targets, order, count)
            probed = self._in_place(targets, [tiles[is_probe[tiles].any(1)] for tiles in tilings], count)
            error = relative_error(probed[probes], better)
            work = pieces * sum(len(tiles) * self._pairs(targets, tiles.shape[1], count) for tiles in tilings)
            is_last = count >= _MOST or len(probes) * self._pairs(targets, 1, 4 * count) > _DEAREST_TRIAL
            # Each doubling costs several times as much, so a long job settles for a little less.
            if error <= _GOAL * max(work / _WORK, 1) ** 0.125 or is_last:
                return count, better, error
            count *= 2

    def _mismatch(self, targets: _Targets, probes: np.ndarray, count: int) -> float:
        """The relative error that comes from the covariance between points not being the lattice's own."""
        affordable = max(_LATTICE_PROBES, _PROBED // sum(prod(term.shape) for term in self._part.terms))
        rows = probes[:affordable] if all(term.is_stationary for term in self._part.terms) else probes
        tiles, sites = rows[:, None], targets.sites.take(rows)
        (near, error), spacing = self._neighbours(targets, tiles, count), self._spacing(targets, tiles)
        weights, (variance, trend) = np.empty(near.shape), np.empty((2, len(rows)))
        for each in np.unique(spacing):
            at = spacing == each
            found = self._krige(targets, each, near[at], error[at], tiles[at])
            weights[at] = (found.whitening.mT @ found.white)[..., 0]
            variance[at], trend[at] = found.variance[:, 0], found.trend[:, 0]
        true = np.square(weights * error).sum(1)
        for term, operator in zip(self._part.terms, self._problem.operators, strict=True):
            miss = partial(
                _miss_variance, term.correlation, term.operator(sites), operator, filled(near), weights
            )
            step = int(np.clip(_PROBED // prod(term.shape), 1, len(rows) / 2 + 0.5))
            true += np.concatenate(
                in_threads(miss, np.array_split(np.arange(len(rows)), -(-len(rows) // step)))
            )
        return relative_error(variance + trend, true + trend)


def _probes(order: np.ndarray) -> np.ndarray:
    """(probes, places): short runs, spread evenly through places that are in a compact order."""
    length = _RUN if len(order) > _RUN**2 * _PROBES else 1
    runs = np.array_split(np.arange(len(order) // length), min(_PROBES, len(order)))
    rng = np.random.default_rng(0)
    return order[length * rng.permutation([rng.choice(each) for each in runs])[:, None] + np.arange(length)]


def _lower_inverse(factor: np.ndarray) -> np.ndarray:
    """Of a stack of lower triangles, in place and by halves. SciPy's own would stop the other threads."""
    if (size := factor.shape[1]) <= 12:
        factor[:] = np.linalg.inv(factor)
        return factor
    half = size // 2
    first, second = _lower_inverse(factor[:, :half, :half]), _lower_inverse(factor[:, half:, half:])
    factor[:, half:, :half] = -second @ (factor[:, half:, :half] @ first)
    return factor


def _stated_error(shortfalls: list[float], mismatch: float) -> float:
    # So few probes can miss the worst places, and the margin allows for that.
    return float(1.3 * np.hypot(np.sqrt(np.mean(np.square(shortfalls))), 2 * mismatch) + 0.003)


def _miss_variance(
    correlation: Any,
    sites: Interpolation,
    reports: Interpolation,
    near: np.ndarray,
    weights: np.ndarray,
    rows: np.ndarray,
) -> np.ndarray:
    """One term's part in the error of some sites' predictions from these reports with these weights."""
    misses = np.array(
        [sites.take([k]).transpose(np.ones(1)) - reports.take(near[k]).transpose(weights[k]) for k in rows]
    )
    return (misses * correlation.apply(misses)).reshape(len(rows), -1).sum(1)


def relative_error(variance: np.ndarray, better: np.ndarray) -> float:
    """Of the standard deviation, as a root mean square."""
    known = better > 0
    return (
        float(np.sqrt(np.mean((np.sqrt(variance[known] / better[known]) - 1) ** 2))) if known.any() else 0.0
    )
