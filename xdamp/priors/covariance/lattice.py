"""The covariance within blocks that lie on an even lattice, where the narrowest scales follow its axes."""

from typing import Any

import numpy as np

from xdamp.priors.covariance import heat
from xdamp.priors.covariance.pairs import Blocks, Pairs, diffusion_tensor
from xdamp.priors.covariance.points import Kernel, Loading

#: Cells whose sides, as a share of the typical cell, differ by less than this share one lattice.
_ALIKE = 0.06
#: The most lattices, times lags, that are computed. Blocks on rarer ones go by distance alone.
_PATCHES = 100
_CHUNK = 32_768


class LatticePairs(Pairs):
    """Closer to the solver's covariance than `Pairs` is, for points a few cells apart, and slower."""

    def __init__(self, blocks: Blocks, sides: np.ndarray) -> None:
        """``sides`` are (points, 2, 3): two sides of the cell that each point lies in."""
        super().__init__(blocks)
        self._sides = (sides[blocks.middle] @ blocks.rotation)[..., :2] / blocks.axes.spacing

    def _lattices(self, kernel: Kernel, loading: Loading) -> tuple[np.ndarray, np.ndarray, Any]:
        """Each block's lattice or -1, the lattices' steps, and the matrix that reads their kernels."""

        def make() -> tuple[np.ndarray, np.ndarray, Any]:
            stretch, lags = self.stretch(loading), len(self.lags_of(kernel))
            steps = self._sides / stretch
            is_regular, index = _on_lattice(self.left.nodes.mT / stretch, self.left.weights, steps)
            kinds = np.full(len(steps), -1)
            rounded = (steps[is_regular] / _ALIKE).round()
            kinds[is_regular] = np.unique(rounded, axis=0, return_inverse=True)[1].ravel()
            common = np.argsort(-np.bincount(kinds[is_regular]), kind="stable")[: _PATCHES // lags]
            number = np.full(kinds.max() + 2, -1)
            number[common] = np.arange(len(common))
            typical = np.array([steps[kinds == each].mean(0) for each in common])
            reader = self._offset_reader(kernel, index, number[kinds], len(common)) if len(common) else None
            return number[kinds], typical, reader

        return self.remember("lattices", (kernel.is_diffusion, id(loading.stretch)), 3, make)

    def _offset_reader(self, kernel: Kernel, index: np.ndarray, kinds: np.ndarray, lattices: int) -> Any:
        from scipy.sparse import csr_array, vstack

        corners, side, parts = self.left.points.weights.shape[1], heat.PATCH, []
        a, b = self._corner_pairs(corners, corners)
        width, chunk = len(self.lags_of(kernel)) * lattices * side**2, max(_CHUNK // len(a), 1)
        for start in range(0, len(index), chunk):
            at = slice(start, start + chunk)
            u, v = (axis.take(a, 1) - axis.take(b, 1) for axis in np.moveaxis(index[at], 2, 0))
            both = self.left.weights[at].take(a, 1) * self.left.weights[at].take(b, 1)
            kind = np.broadcast_to(kinds[at, None], u.shape)
            near = (np.maximum(np.abs(u), np.abs(v)) < side // 2) & (kind >= 0) & (both > 0)
            if kernel.is_diffusion:
                kind = kind + lattices * self.lags[1][at].repeat(corners**2, 1)
            columns = ((kind[near] * side + u[near] % side) * side + v[near] % side).astype(np.int32)
            starts = np.append(0, near.reshape(-1, corners**2).sum(1).cumsum()).astype(np.int32)
            parts.append(csr_array((both[near], columns, starts), (len(starts) - 1, width)))
            parts[-1].sum_duplicates()
        return vstack(parts, "csr")

    def table_rows(self, kernel: Kernel, loading: Loading) -> np.ndarray:
        return super().table_rows(kernel, loading) + (self._lattices(kernel, loading)[0] >= 0)[:, None]

    def _horizontal(self, kernel: Kernel, loading: Loading) -> np.ndarray:
        wide, (_, steps, reader) = super()._horizontal(kernel, loading), self._lattices(kernel, loading)
        if reader is None:
            return wide
        shape = (
            steps,
            diffusion_tensor(kernel.ellipse)[:2, :2],
            kernel.lengthscale / self.axes.spacing,
            kernel.nu,
        )
        narrow = reader @ np.ravel([heat.by_offset(*shape, lag) for lag in self.lags_of(kernel)])
        return wide + self._whole(narrow)


def _on_lattice(nodes: np.ndarray, weights: np.ndarray, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Which blocks lie on an even lattice of fair cells, and their nodes' two indices on it."""
    sizes = np.linalg.svd(np.nan_to_num(steps), compute_uv=False)
    is_fair = (sizes[:, 0] < 3) & (sizes[:, 1] > 0.4)
    index = nodes[..., :2] @ np.linalg.inv(np.where(is_fair[:, None, None], steps, np.eye(2)))
    is_astray = (np.abs(index - index.round()).max(2) > 0.4) & (weights > 0)
    return is_fair & ~is_astray.any(1), index.round().astype(np.int32)
