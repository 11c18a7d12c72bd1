"""The covariance of a whole sum of terms among a set of points."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from xdamp.caching import cached_property
from xdamp.engines.variational.neighbours import APART
from xdamp.priors.covariance import heat
from xdamp.priors.covariance.pairs import Blocks, Pairs, PairsOnce
from xdamp.priors.covariance.points import Axes, Kernel, Loading, Points, in_height, in_time

#: The neighbour whose distance says how sparse a sample is.
_NEAR = 12


@dataclass(frozen=True, eq=False)
class PointCovariance:
    points: Points
    axes: Axes
    kernels: Sequence[Kernel]
    loadings: Sequence[Loading]
    has_groups: bool = False

    def with_spacing(self, spacing: float) -> "PointCovariance":
        """As it is where the cells have this size. A rough kernel is tied to the typical cell."""
        if spacing == self.axes.spacing or any(
            kernel.nu < 1 or kernel.is_diffusion for kernel in self.kernels
        ):
            return self
        return replace(self, axes=self.axes._replace(spacing=spacing))

    def _summed(self, pairs: Pairs, other: "PointCovariance") -> np.ndarray:
        parts = map(pairs.covariance, self.kernels, self.loadings, other.loadings)
        total = next(parts)
        for part in parts:
            total += part
        return total

    def among(self, rows: np.ndarray) -> np.ndarray:
        """(blocks, k) point numbers to (blocks, k, k)."""
        return self._summed(PairsOnce(Blocks(self.points, self.axes, rows)), self)

    def among_and_across(
        self, rows: np.ndarray, other: "PointCovariance", other_rows: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The same, and with (blocks, m) of another set of points, as (blocks, k, m)."""
        ours = Blocks(self.points, self.axes, rows)
        theirs = Blocks(other.points, self.axes, other_rows, ours)
        return self._summed(PairsOnce(ours), self), self._summed(PairsOnce(ours, theirs), other)

    def variance(self, rows: np.ndarray) -> np.ndarray:
        return self.among(rows[:, None]).ravel()

    @cached_property
    def coordinates(self) -> np.ndarray:
        return self.place(self.points)

    def coordinates_for(self, rows: np.ndarray) -> Callable[[Points], np.ndarray]:
        """What places points among a sparse sample of these, where the shortest scales no longer count."""
        from scipy.spatial import KDTree

        if not self._scales(0.0) or len(self.kernels) == 1 or len(rows) < 2:
            return self.place
        some = self.coordinates[rows]
        distance = KDTree(some, balanced_tree=False).query(some[:64], [min(_NEAR, len(rows))])[0]
        return partial(self.place, reach=float(np.median(np.minimum(distance, APART / 1e3))))

    def sparse_coordinates(self, rows: np.ndarray) -> np.ndarray:
        return self.coordinates_for(rows)(self.points.take(rows))

    def place(self, points: Points, reach: float = 0.0) -> np.ndarray:
        """In cells, with each other axis scaled so that equal distances lose equal correlation.

        A term counts by the variance that it shares between points ``reach`` cells apart.
        """
        scaled = [
            np.interp(getattr(points, name), np.arange(len(at)), at)
            for name, at in self._scales(reach).items()
        ]
        groups = [APART * points.group] if self.has_groups else []
        return np.column_stack([points.position / self.axes.spacing, *scaled, *groups])

    @cached_property
    def _shares(self) -> np.ndarray:
        sizes = list(map(Loading.variance, self.loadings, self.kernels))
        total = np.maximum(sum(sizes), 1e-300)
        return np.array([np.mean(size / total) for size in sizes])

    @cached_property
    def _correlations(self) -> tuple[np.ndarray, np.ndarray]:
        """Distances in cells, and each term's correlation at them."""
        lengths = [kernel.lengthscale / self.axes.spacing for kernel in self.kernels]
        distance = np.append(0, np.geomspace(0.1, 5 * max(lengths) + 1, 60))
        kept = np.array(
            [heat.by_distance(distance**2, n, k.nu)[0] for n, k in zip(lengths, self.kernels, strict=True)]
        )
        return distance, kept / kept[:, :1]

    def variogram(
        self, cells: np.ndarray, mean: Callable[[np.ndarray], np.ndarray] = np.asarray
    ) -> np.ndarray:
        """Roughly the variance that each point, or each ``mean`` of them, does not share ``cells`` away."""
        (distance, kept), sizes = self._correlations, map(Loading.variance, self.loadings, self.kernels)
        return np.sum(
            [
                mean(size) * np.interp(cells, distance, 1 - each)
                for size, each in zip(sizes, kept, strict=True)
            ],
            0,
        )

    def _scales(self, reach: float) -> dict[str, np.ndarray]:
        """For each other axis that matters, its knots' distances from the first."""
        axes, kernels = self.axes, self.kernels
        if len(axes.times) == len(axes.levels) == 1 and all(k.height == np.inf for k in kernels):
            return {}
        distance, kept = self._correlations
        shares = self._shares * [np.interp(reach, distance, each) + 1e-9 for each in kept]
        variogram = shares @ (1 - kept)
        beside = {
            "time": [np.diag(in_time(axes.times, k.timescale), 1) for k in kernels],
            "level": [np.diag(in_height(axes.levels, k.vertical), 1) for k in kernels],
            "height": [np.diag(in_height(axes.heights, k.height), 1) for k in kernels],
        }
        steps = {
            name: np.interp(shares @ (1 - np.array(each)), variogram, distance)
            for name, each in beside.items()
        }
        return {
            name: np.append(0, np.cumsum(each))
            for name, each in steps.items()
            if len(each) and any(1 - np.ravel(beside[name]))
        }
