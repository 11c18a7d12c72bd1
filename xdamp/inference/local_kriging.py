"""The posterior variance at any places, each from a few of the reports round it.

Places share a set of reports in small tiles: the nearest ones, and clusters that stand for the far ones. The
accuracy is measured: a few places are done again with more reports, and their weights are scored under the
lattice's own covariance.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from math import ceil, inf
from typing import Any, NamedTuple

import numpy as np

from xdamp.engines.problem import Problem
from xdamp.engines.threads import in_threads
from xdamp.engines.triangles import solve_lower
from xdamp.engines.variational.neighbours import filled
from xdamp.engines.variational.preconditioner import cholesky, inverse_factor, with_errors
from xdamp.engines.variational.solver import design_of
from xdamp.inference.clusters import Clusters
from xdamp.inference.lattice_check import LatticeCheck
from xdamp.inference.slice import Slice
from xdamp.inference.tiles import Tiling
from xdamp.priors.covariance.total import PointCovariance
from xdamp.priors.domain import Places, Sites
from xdamp.priors.terms.base import point_covariance

#: Clusters for each tile: the count is doubled until the standard deviation is this good.
_FEWEST, _MOST, _GOAL = 56, 448, 0.016
#: Times and levels are scaled against distance as they are among this share of the reports.
_SPARSE = 0.25
#: Places that are located at a time, and pairs of nodes in one piece of work.
_PLACES, _PAIRS = 600_000, 4_000_000
#: Pairs of nodes that take a moment, and the most that a check of the probes may take.
_WORK, _DEAREST_TRIAL = 2e7, 1e8
#: With the fewest clusters, reports are one spot if the field varies among them by so many error variances.
_DETAIL = 3.0
#: A share of a report's error variance that is too little to matter.
_HIDDEN = 0.03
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
    sites: Sites


class _Sources(NamedTuple):
    covariance: PointCovariance
    design: np.ndarray


class _Kriged(NamedTuple):
    variance: np.ndarray  #: (tiles, places), without the trend's part, like the next.
    trend: np.ndarray
    root: np.ndarray  #: (tiles, reports, reports). Its transpose times the weights is ``white``.
    white: np.ndarray  #: (tiles, reports, places)


class LocalKriging:
    def __init__(self, part: Slice, problem: Problem, has_factors: bool) -> None:
        """``has_factors`` says that the analysis has factorised the terms' precisions already."""
        self._has_factors = has_factors
        self._part, self._problem, self._count = part, problem, len(problem)
        self._reports = _without_corners(problem.covariance, problem.error)  # type: ignore[arg-type]
        self._spread = np.zeros((0, 0))
        if len(problem.trend.ridge):
            self._spread = design_of(problem.trend, inverse_factor(problem)).covariance
        sample = np.random.default_rng(0).permutation(self._count)[: ceil(_SPARSE * self._count)]
        self._place = self._reports.coordinates_for(sample)
        points = self._place(self._reports.points)
        variable = part.sites.variable[part.used]
        self._clusters = Clusters(self._reports, points, problem.trend.design, problem.error, variable)
        self._spots: dict[int, Any] = {}

    def variance(
        self, weight: np.ndarray, places: Callable[[np.ndarray], Places], worst: float = inf
    ) -> Variance:
        """At places that can all be analysed, which are asked for by their numbers.

        Each has a ``weight`` in the relative error. If that would be over ``worst``, this raises `TooRough`.
        """
        count = len(weight)
        found, shortfalls, neighbours, mismatch = np.empty(count), [], 0, 0.0
        pieces = np.array_split(np.arange(count), -(-count // _PLACES))
        for rows in pieces:
            targets = self._located(places(rows))
            group = targets.covariance.points.group if self._reports.has_groups else None
            tiling = Tiling(targets.coordinates, group)
            probes = tiling.probes(weight[rows])
            if not neighbours:
                mismatch = self._mismatch(targets, probes[:, 0], 2 * _FEWEST)
                if _stated_error([0.0], mismatch) > worst:
                    raise TooRough
                # More clusters cost less than the exact variance, which is used past ``worst``.
                is_fair = partial(_is_within, 0.9 * worst, mismatch)
                neighbours, better, shortfall = self._enough(targets, tiling, probes, len(pieces), is_fair)
                if _stated_error([shortfall], mismatch) > worst:
                    raise TooRough
            else:
                better = self._better(targets, probes, neighbours)
            tilings = self._tiles(tiling, tiling.largest(neighbours), neighbours)
            found[rows] = own = self._in_place(targets, tilings, neighbours)
            shortfalls.append(_shortfall(own[probes], better, neighbours))
        return Variance(found, _stated_error(shortfalls, mismatch))

    def in_tiles(self, places: Places, size: int) -> np.ndarray:
        """(tiles, size) variances, where each run of ``size`` places shares its reports."""
        tiles = np.arange(len(places.y)).reshape(-1, size)
        return self._in_place(self._located(places), [tiles], _FEWEST)[tiles]

    def _located(self, places: Places) -> _Targets:
        sites = Sites(self._part.domain, places, self._part.sites.interpolation)
        covariance = point_covariance(self._part.terms, sites)
        coordinates = self._place(covariance.points)
        return _Targets(covariance, self._part.trend.design(sites), coordinates, sites)

    def _tiles(self, tiling: Tiling, largest: np.ndarray, count: int) -> list[np.ndarray]:
        from scipy.spatial import KDTree

        if count not in self._spots:
            spots = self._clusters.spots(_DETAIL * (_FEWEST / count) ** 2 if count < self._count else inf)
            self._spots[count] = KDTree(spots, balanced_tree=False, compact_nodes=False)
        return tiling.halved(largest, self._spots[count], count)

    def _spacing(self, targets: _Targets, tiles: np.ndarray) -> np.ndarray:
        """The RMS side of each tile's cells, which decides what the lattice adds to the variance."""
        typical, sides = self._reports.axes.spacing, targets.sites.take(tiles[:, 0]).cell_sides()
        ratio = np.nan_to_num(np.square(sides).sum(2).mean(1) ** 0.5 / typical, nan=1.0)
        return typical * np.exp(_ALIKE * np.round(np.log(np.clip(ratio, 0.3, 3)) / _ALIKE))

    def _krige(
        self,
        targets: _Targets,
        sources: _Sources,
        spacing: float,
        near: np.ndarray,
        error: np.ndarray,
        tiles: np.ndarray,
    ) -> _Kriged:
        reports, places = (each.with_spacing(spacing) for each in (sources.covariance, targets.covariance))
        rows = filled(near)
        among, across = reports.among_and_across(rows, places, tiles)
        root, design = cholesky(with_errors(among, error, near)), sources.design[rows]
        if (near < 0).any():
            across, design = (part * (near >= 0)[..., None] for part in (across, design))
        white = solve_lower(root, np.concatenate([across, design], 2) if design.size else across)
        white, design = np.split(white, [tiles.shape[1]], 2)
        own, left = (
            places.variance(tiles.ravel()).reshape(tiles.shape),
            targets.design[tiles] - white.mT @ design,
        )
        variance = np.maximum(own - np.einsum("bkm,bkm->bm", white, white), 1e-12 * own)
        return _Kriged(variance, ((left @ self._spread) * left).sum(2), root, white)

    def _pairs(self, targets: _Targets, size: int, count: int) -> int:
        """The work on one tile, in pairs of nodes. A pair of points costs about four more."""
        ours, theirs = (each.points.weights.shape[1] for each in (self._reports, targets.covariance))
        count = min(count, self._count)
        return count * (count * (ours**2 + 4) // 2 + size * (ours * theirs + 4))

    def _in_place(self, targets: _Targets, tilings: list[np.ndarray], count: int) -> np.ndarray:
        """The variance at each target that is in a tile."""
        found, pieces, clusters = np.empty(len(targets.sites)), [], self._clusters
        sources = _Sources(clusters.covariance, clusters.design)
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
            parts = *clusters.seen_from(targets.coordinates.take(own, 0), count), own
            for k in range(0, len(own), step):
                kriged = self._krige(targets, sources, spacing, *(part[k : k + step] for part in parts))
                found[own[k : k + step]] = kriged.variance + kriged.trend

        in_threads(fill, pieces)
        return found

    def _better(self, targets: _Targets, probes: np.ndarray, count: int) -> np.ndarray:
        """The probes' variances, from enough more clusters to show the error of ``count``."""
        return self._in_place(targets, [probes], _more(count))[probes]

    def _enough(
        self,
        targets: _Targets,
        tiling: Tiling,
        probes: np.ndarray,
        pieces: int,
        is_fair: Callable[[float], bool],
    ) -> tuple[int, np.ndarray, float]:
        """How many clusters a tile needs or can afford; the probes' variances from more; and the gap."""
        count, is_probe = _FEWEST, np.isin(np.arange(len(targets.sites)), probes)
        better = self._better(targets, probes, count)
        while count < self._count:
            runs = tiling.largest(count)
            tried = runs[is_probe[runs].any(1)]
            tilings = self._tiles(tiling, tried, count)
            probed = self._in_place(targets, [tiles[is_probe[tiles].any(1)] for tiles in tilings], count)
            error = _shortfall(probed[probes], better, count)
            work = sum(len(tiles) * self._pairs(targets, tiles.shape[1], count) for tiles in tilings)
            # More clusters are dear, so a long job settles for a little less.
            goal = _GOAL * max(work * pieces * len(runs) / len(tried) / _WORK, 1) ** 0.125
            goal *= 0.7 if count == _FEWEST else 1  # The first doubling adds little to the whole cost.
            if (error <= goal and is_fair(error)) or count >= _MOST:
                return count, better, error
            if _more(2 * count) > _more(count):
                if len(probes) * self._pairs(targets, 1, _more(2 * count)) > _DEAREST_TRIAL:
                    return count, better, error
                better = self._better(targets, probes, 2 * count)
            count *= 2
        return count, better, 0.0

    def _mismatch(self, targets: _Targets, probes: np.ndarray, count: int) -> float:
        """The relative error that comes from the covariance between points not being the lattice's own."""
        check = LatticeCheck(self._part, self._problem, targets.sites.take(probes), self._has_factors)
        tiles = probes[check.kept, None]
        seen, error = self._clusters.seen_from(targets.coordinates[tiles], count)
        # The lattice has no row for a cluster, so one of its members stands in for it.
        near, spacing = np.where(seen < 0, -1, self._clusters.member[seen]), self._spacing(targets, tiles)
        sources = _Sources(self._reports, self._problem.trend.design)
        weights, (variance, trend) = np.empty(near.shape), np.empty((2, len(tiles)))
        for each in np.unique(spacing):
            at = spacing == each
            found = self._krige(targets, sources, each, near[at], error[at], tiles[at])
            weights[at] = solve_lower(found.root.mT[:, ::-1, ::-1], found.white[:, ::-1])[:, ::-1, 0]
            variance[at], trend[at] = found.variance[:, 0], found.trend[:, 0]
        true = np.square(weights * error).sum(1) + check.variance(filled(near), weights)
        return relative_error(variance + trend, true + trend)


def _without_corners(reports: PointCovariance, error: np.ndarray) -> PointCovariance:
    """Each report as one node of its own, if its error hides how the field varies within a cell."""
    points = reports.points
    if points.weights.shape[1] == 1 or np.mean(reports.variogram(np.array(0.5)) / error**2) > _HIDDEN:
        return reports
    return replace(
        reports, points=points._replace(nodes=points.position[:, None], weights=np.ones((len(error), 1)))
    )


def _more(count: int) -> int:
    """A count that shows the error of this one. The first two share it, so that it is tried once."""
    return max(5 * _FEWEST, 2 * count)


def _shortfall(variance: np.ndarray, better: np.ndarray, count: int) -> float:
    """The error falls about as the count rises, so ``better`` has a share of it too."""
    return relative_error(variance, better) / (1 - count / _more(count))


def _is_within(worst: float, mismatch: float, shortfall: float) -> bool:
    """Or as near to it as more clusters can bring the stated error."""
    return _stated_error([shortfall], mismatch) <= worst or shortfall < mismatch


def _stated_error(shortfalls: list[float], mismatch: float) -> float:
    # So few probes can miss the worst places, and the margin allows for that.
    return float(1.15 * np.hypot(np.sqrt(np.mean(np.square(shortfalls))), 2 * mismatch) + 0.003)


def relative_error(variance: np.ndarray, better: np.ndarray) -> float:
    """Of the standard deviation, as a root mean square."""
    known = better > 0
    return (
        float(np.sqrt(np.mean((np.sqrt(variance[known] / better[known]) - 1) ** 2))) if known.any() else 0.0
    )
