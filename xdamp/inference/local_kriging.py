"""The posterior variance at any places, each from a few of the reports round it.

Places share a set of reports in small tiles, and each set holds the nearest ones and some from sparser
samples, which stand for the far ones. The accuracy is measured: a few places are done again with more
reports, and their weights are scored under the lattice's own covariance.
"""

from collections.abc import Callable
from functools import partial
from math import prod
from typing import Any, NamedTuple

import numpy as np

from xdamp.engines.interpolation import Interpolation
from xdamp.engines.problem import Problem
from xdamp.engines.threads import in_threads
from xdamp.engines.variational.neighbours import compact_order, filled, first_distinct, shared_nearest
from xdamp.engines.variational.preconditioner import cholesky, inverse_factor, with_errors
from xdamp.engines.variational.solver import design_of
from xdamp.inference.slice import Slice
from xdamp.priors.covariance.total import PointCovariance
from xdamp.priors.domain import Places, Sites
from xdamp.priors.terms.base import point_covariance

#: Reports for each tile: the count is doubled until the standard deviation is this good.
_FEWEST, _MOST, _GOAL = 48, 384, 0.012
#: Places that are checked with more reports, and how many of those against the lattice.
_PROBES, _LATTICE_PROBES = 40, 6
#: Samples of the reports, and the shares of a tile's that may come from each. Tracks need the sparser ones.
_THINNINGS, _SHARES = (1, 4, 16, 64), [(0.64, 0.14, 0.12, 0.1), (0.25, 0.3, 0.3, 0.15)]
#: Places that are located at a time, and pairs of nodes in one piece of work.
_PLACES, _PAIRS = 1_100_000, 1_000_000
#: Pairs of nodes past which a poorer estimate is accepted, and latent values that are probed at a time.
_WORK, _PROBED = 6e8, 4_000_000


#: A tile's places are nearest to a group of this many times fewer reports than it is given.
_GROUPS = 6


class Variance(NamedTuple):
    variance: np.ndarray
    relative_error: float  #: The RMS relative error of its square root.


class _Targets(NamedTuple):
    covariance: PointCovariance
    design: np.ndarray
    coordinates: np.ndarray
    #: The place of each one's nearest report, in an order that keeps neighbours together.
    nearest: np.ndarray


class _Kriged(NamedTuple):
    variance: np.ndarray  #: (tiles, places), without the trend's part, like the next.
    trend: np.ndarray
    weights: np.ndarray  #: (tiles, reports, places)


class LocalKriging:
    def __init__(self, part: Slice, problem: Problem) -> None:
        from scipy.spatial import KDTree

        self._part, self._problem, self._count = part, problem, len(problem)
        self._reports: PointCovariance = problem.covariance  # type: ignore[assignment]
        self._spread = np.zeros((0, 0))
        if len(problem.trend.ridge):
            self._spread = design_of(problem.trend, inverse_factor(problem)).covariance
        points, shuffled = self._reports.coordinates, np.random.default_rng(0).permutation(self._count)
        self._samples = [shuffled[: -(-self._count // thinning)] for thinning in _THINNINGS]
        self._shares = _SHARES[0]
        self._placings = [self._reports.coordinates_for(rows) for rows in self._samples]
        placed = (
            place(self._reports.points.take(rows))
            for place, rows in zip(self._placings, self._samples, strict=True)
        )
        self._trees = [KDTree(each, balanced_tree=False) for each in placed]
        order = compact_order(points[shuffled])
        self._rank, self._in_order = np.argsort(order), np.append(shuffled[order], -1)

    def variance(self, count: int, places: Callable[[np.ndarray], Places]) -> Variance:
        """At ``count`` places that can all be analysed, which are asked for by their numbers."""
        found, shortfalls, neighbours, mismatch = np.empty(count), [], 0, 0.0
        pieces = np.array_split(np.arange(count), -(-count // _PLACES))
        for rows in pieces:
            sites = Sites(self._part.domain, places(rows), self._part.sites.interpolation)
            covariance = point_covariance(self._part.terms, sites)
            coordinates = self._placings[0](covariance.points)
            nearest = self._rank[self._trees[0].query(coordinates, eps=0.5, workers=-1)[1]]
            targets = _Targets(covariance, self._part.trend.design(sites), coordinates, nearest)
            probes = np.random.default_rng(0).choice(len(rows), min(_PROBES, len(rows)), replace=False)
            if not neighbours:
                neighbours, better = self._enough(targets, probes, len(pieces))
                mismatch = self._mismatch(sites, targets, probes, neighbours)
            else:
                better = self._alone(targets, probes, 2 * neighbours)
            tiles, own = self._tiles(targets, neighbours), np.empty(len(rows) + 1)
            own[tiles] = self._each_tile(targets, tiles, neighbours)
            found[rows] = own[:-1]
            shortfalls.append(_relative_error(own[probes], better))
        # So few probes can miss the worst places, and the margin allows for that.
        return Variance(found, float(1.5 * (np.sqrt(np.mean(np.square(shortfalls))) + mismatch) + 0.003))

    def _tiles(self, targets: _Targets, neighbours: int) -> np.ndarray:
        """(tiles, places): compact runs among the places that are nearest to one small group of reports."""
        group = (
            targets.nearest // (neighbours // _GROUPS) if neighbours < self._count else 0 * targets.nearest
        )
        members = np.bincount(group)
        size = int(np.clip(2 ** np.floor(np.log2(np.median(members[group]))), 1, 4 * neighbours // 3))
        order = compact_order(targets.coordinates) if members.max() > 4 * size else np.arange(len(group))
        order = order[np.argsort(group[order], kind="stable")]
        first_tile = np.cumsum(np.append(0, -(-members // size)))
        within = np.arange(len(order)) - np.repeat(np.cumsum(members) - members, members)
        tiles = np.full(first_tile[-1] * size, -1)
        tiles[first_tile[group[order]] * size + within] = order
        return tiles.reshape(-1, size)

    def _neighbours(self, targets: _Targets, tiles: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        """(tiles, count) reports, and how many each stands for."""
        if count >= self._count:
            return np.tile(np.arange(self._count), (len(tiles), 1)), np.ones((len(tiles), self._count))
        # Up to six of each tile's places, spread over those that it has.
        share = (np.arange(min(tiles.shape[1], 6)) + 0.5) / min(tiles.shape[1], 6)
        some = np.take_along_axis(tiles, ((tiles >= 0).sum(1)[:, None] * share).astype(int), 1)
        wanted, found = [int(each * count) for each in self._shares], []
        for sample, (tree, rows, place) in enumerate(
            zip(self._trees, self._samples, self._placings, strict=True)
        ):
            own = some if sample < 2 else some[:, len(share) // 2, None]
            points = place(targets.covariance.points.take(own.ravel())).reshape(*own.shape, -1)
            found.append(
                np.append(rows, -1)[
                    shared_nearest(tree, points, 3 * wanted[sample] // 2 if sample else count)
                ]
            )
        # The few reports that are nearest to any of its places come first.
        group = count // _GROUPS
        nearest = first_distinct(self._in_order[targets.nearest[filled(tiles)]], group)
        found[0] = first_distinct(np.hstack([nearest, found[0]]), count)
        # Each sample's turn comes as often as its share says. A report is not taken twice.
        turn = np.concatenate(
            [np.arange(each.shape[1]) / most for each, most in zip(found, wanted, strict=True)]
        )
        order = np.argsort(turn, kind="stable")
        offered = np.hstack(found)[:, order]
        near = first_distinct(offered, count)
        # One from a sparse sample stands for those round it that were left out, and has their precision too.
        thinning = np.repeat(_THINNINGS, [each.shape[1] for each in found])[order]
        is_same = near[:, :, None] == offered[:, None]
        is_same &= np.arange(len(order)) <= is_same.argmax(2).max(1)[:, None, None]
        return near, np.where(is_same, thinning.astype(np.int8), _THINNINGS[-1]).min(2)

    def _krige(
        self, targets: _Targets, near: np.ndarray, stands_for: np.ndarray, tiles: np.ndarray
    ) -> _Kriged:
        from scipy.linalg.lapack import dpotrs

        reports, rows, tiles = self._reports, filled(near), filled(tiles)
        factor = cholesky(
            with_errors(
                reports.among(rows), self._problem.error[rows] / np.sqrt(stands_for, dtype=float), near
            )
        )
        across = reports.across(rows, targets.covariance, tiles) * (near >= 0)[..., None]
        weights = np.array([dpotrs(root.T, columns)[0] for root, columns in zip(factor, across, strict=True)])
        own = targets.covariance.variance(tiles.ravel()).reshape(tiles.shape)
        left = targets.design[tiles] - weights.mT @ self._problem.trend.design[rows]
        variance = np.maximum(own - np.einsum("bkm,bkm->bm", weights, across), 1e-12 * own)
        return _Kriged(variance, ((left @ self._spread) * left).sum(2), weights)

    def _pairs(self, targets: _Targets, size: int, count: int) -> int:
        """The work on one tile, in pairs of nodes. A pair of points costs about four more."""
        ours, theirs = (each.points.weights.shape[1] for each in (self._reports, targets.covariance))
        count = min(count, self._count)
        return count * (count * (ours**2 + 4) // 2 + size * (ours * theirs + 4))

    def _each_tile(self, targets: _Targets, tiles: np.ndarray, count: int) -> np.ndarray:
        """The variances, shaped like the tiles."""
        step = max(_PAIRS // self._pairs(targets, tiles.shape[1], count), 1)

        def piece(start: int) -> np.ndarray:
            own = tiles[start : start + 16 * step]
            parts = *self._neighbours(targets, own, count), own
            found = (
                self._krige(targets, *(part[k : k + step] for part in parts))
                for k in range(0, len(own), step)
            )
            return np.concatenate([each.variance + each.trend for each in found])

        return np.concatenate(in_threads(piece, range(0, len(tiles), 16 * step)))

    def _alone(self, targets: _Targets, probes: np.ndarray, count: int) -> np.ndarray:
        """With a set of reports for each place."""
        return self._each_tile(targets, probes[:, None], count)[:, 0]

    def _enough(self, targets: _Targets, probes: np.ndarray, pieces: int) -> tuple[int, np.ndarray]:
        """How many reports a tile needs, or can be afforded; and the probes' variances from twice as many."""
        count, by_shares = _FEWEST, {}
        for shares in _SHARES:
            self._shares = shares
            by_shares[shares] = self._alone(targets, probes, 2 * count)
        self._shares = min(by_shares, key=lambda shares: np.log(by_shares[shares] + 1e-300).sum())
        better = by_shares[self._shares]
        while count < min(_MOST, self._count):
            tiles, spot = self._tiles(targets, count), np.empty(len(targets.nearest) + 1, int)
            spot[tiles.ravel()] = np.arange(tiles.size)
            tile, place = np.divmod(spot[probes], tiles.shape[1])
            error = _relative_error(
                self._each_tile(targets, tiles[tile], count)[np.arange(len(tile)), place], better
            )
            work = pieces * len(tiles) * self._pairs(targets, tiles.shape[1], count)
            if error <= _GOAL or (3 * work > _WORK and error <= 2 * _GOAL) or work > _WORK:
                break
            count *= 2
            better = self._alone(targets, probes, 2 * count)
        return count, better

    def _mismatch(self, sites: Sites, targets: _Targets, probes: np.ndarray, count: int) -> float:
        """The relative error that comes from the covariance between points not being the lattice's own."""
        affordable = max(_LATTICE_PROBES, _PROBED // sum(prod(term.shape) for term in self._part.terms))
        rows = probes[:affordable] if all(term.is_stationary for term in self._part.terms) else probes
        near, stands_for = self._neighbours(targets, rows[:, None], count)
        found = self._krige(targets, near, stands_for, rows[:, None])
        near, weights, sites = filled(near), found.weights[..., 0], sites.take(rows)
        true = (np.square(weights * self._problem.error[near]) / stands_for).sum(1)
        for term, operator in zip(self._part.terms, self._problem.operators, strict=True):
            miss = partial(_miss_variance, term.correlation, term.operator(sites), operator, near, weights)
            step = int(np.clip(_PROBED // prod(term.shape), 1, len(rows) / 2 + 0.5))
            true += np.concatenate(
                in_threads(miss, np.array_split(np.arange(len(rows)), -(-len(rows) // step)))
            )
        return _relative_error((found.variance + found.trend)[:, 0], true + found.trend[:, 0])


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


def _relative_error(variance: np.ndarray, better: np.ndarray) -> float:
    """Of the standard deviation, as a root mean square."""
    known = better > 0
    return (
        float(np.sqrt(np.mean((np.sqrt(variance[known] / better[known]) - 1) ** 2))) if known.any() else 0.0
    )
