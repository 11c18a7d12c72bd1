"""Small, compact tiles of places, which share the reports that they are kriged from."""

from typing import Any

import numpy as np

from xdamp.engines.variational.neighbours import across_longest_side, compact_order

#: Places are first put in compact runs of this length, and a tile is never longer than the second.
_RUN, _LARGEST = 64, 256
#: The most spots that may lie in or beside a tile, as a share of the clusters that it is given.
_INSIDE = 0.35
#: Places that are checked with more clusters, and how many close together make one such probe.
_PROBES, _TOGETHER = 48, 4


class Tiling:
    """Of places with (places, axes) coordinates in cells. Those of different groups are never in one tile."""

    def __init__(self, coordinates: np.ndarray, group: np.ndarray | None) -> None:
        self._by_axis, self._group = np.ascontiguousarray(coordinates.T), group
        self._order = compact_order(self._by_axis.T, _RUN)

    def largest(self, count: int) -> np.ndarray:
        """(tiles, places) for so many clusters. The work is least with about as many places as clusters."""
        size = 2 ** (min(count, _LARGEST, len(self._order)) - 1).bit_length()
        return np.pad(self._order, (0, -len(self._order) % size), mode="edge").reshape(-1, size)

    def halved(self, tiles: np.ndarray, spots: Any, count: int) -> list[np.ndarray]:
        """These tiles, halved until each lies among few of the ``spots`` in a k-d tree. One array a size."""
        most, found = _INSIDE * count, []
        while len(tiles):
            is_small = np.full(len(tiles), spots.n <= most or tiles.shape[1] <= most / 2)
            if not is_small.all():
                own = self._by_axis.take(tiles, 1)
                centre, radius = own.mean(2).T, np.sqrt(3 * own.var(2).sum(0))
                # Seen from far off, the spots that lie beside the tile are those that are about as near.
                reach = np.hypot(radius, spots.query(centre)[0])
                is_small = spots.query_ball_point(centre, reach, return_length=True) <= most
            if self._group is not None:
                is_small &= np.ptp(self._group[tiles], axis=1) == 0
            found.append(tiles[is_small])
            tiles, half = tiles[~is_small], max(tiles.shape[1] // 2, 1)
            tiles = tiles.take(across_longest_side(self._by_axis, tiles, half)).reshape(-1, half)
        return found

    def probes(self, weight: np.ndarray) -> np.ndarray:
        """(probes, places), shuffled, at even intervals of the places' ``weight``."""
        rng, order = np.random.default_rng(0), self._order
        total, count = weight[order].cumsum(), min(_PROBES, len(order))
        chosen = rng.permutation(
            total.searchsorted(total[-1] * (np.arange(count) + rng.random(count)) / count)
        )
        if len(order) <= _PROBES * _RUN:
            return order[chosen, None]
        runs = self.largest(_RUN)[chosen // _RUN]
        away = np.square(self._by_axis[:, runs] - self._by_axis[:, order[chosen], None]).sum(0)
        return np.take_along_axis(runs, away.argsort(1)[:, :_TOGETHER], 1)
