"""The prior's covariance between the reports of each block, as the solver has it. Arrays only.

A report is a weighted sum of nodes, so a pair is a weighted sum of entries in a table of the kernel.
Those weights form a sparse matrix, which serves every lengthscale and smoothness.
"""

from typing import Any

import numpy as np

from xdamp.fitting import kernel
from xdamp.fitting.innovations import Innovations
from xdamp.fitting.parameters import Parameters, Setting

_TABLE = 4096
#: Pairs of nodes worked on at a time, so that they stay in the processor's cache.
_CHUNK = 32_768
#: Cells whose sides, as a share of the typical cell, differ by less than this share one lattice.
_ALIKE = 0.06
#: The most lattices, times lags, that are computed. Blocks on rarer ones go by distance alone.
_PATCHES = 100


class Pairs:
    """Results are (blocks, pairs), for the pairs ``i`` >= ``j``."""

    def __init__(self, data: Innovations, rows: np.ndarray, setting: Setting) -> None:
        self._setting, self._weights = setting, np.moveaxis(data.weights[rows], 2, 0)
        self.i, self.j = np.tril_indices(rows.shape[1])
        self._times, self._late = data.times[rows], data.step[rows] % 1
        self._nodes, steps = _local(data, rows, setting)
        self._wide: tuple[Any, Any, np.ndarray] | None = None
        self._narrow, self._lag, self._lags = None, np.zeros((len(rows), 1), int), np.zeros(1)
        if setting.dynamics == "diffusion":
            time = np.where(self._late > 0.5, self._times[..., 1], self._times[..., 0])
            apart = np.abs(time[:, self.i] - time[:, self.j])
            # Each distinct lag needs a table, so lags within 2% share one.
            _, first, lag = np.unique((50 * np.log1p(apart)).round(), return_index=True, return_inverse=True)
            self._lag, self._lags = lag.reshape(apart.shape), apart.ravel()[first]
        regular, index = _on_lattice(self._nodes, self._weights, steps)
        kinds = np.full(len(rows), -1)
        kinds[regular] = np.unique((steps[regular] / _ALIKE).round(), axis=0, return_inverse=True)[1].ravel()
        common = np.argsort(-np.bincount(kinds[regular]), kind="stable")[: _PATCHES // len(self._lags)]
        self._table = 2 * self._lag + np.isin(kinds, common)[:, None]
        if len(common):
            self._steps = np.array([steps[kinds == each].mean(0) for each in common])
            number = np.full(kinds.max() + 2, -1)
            number[common] = np.arange(len(common))
            self._narrow = self._offset_reader(index, number[kinds])

    def _chunks(self) -> list[slice]:
        size = max(_CHUNK // (len(self._weights) ** 2 * len(self.i)), 1)
        return [slice(start, start + size) for start in range(0, len(self._nodes), size)]

    def _sides(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(corners, blocks, members) to two arrays that broadcast to (corners, corners, blocks, pairs)."""
        return values.take(self.i, -1)[:, None], values.take(self.j, -1)

    def _offset_reader(self, index: np.ndarray, kinds: np.ndarray) -> Any:
        from scipy.sparse import csr_array, vstack

        index, side, parts = np.moveaxis(index, (3, 2), (0, 1)), kernel.PATCH, []
        for at in self._chunks():
            a, b = (np.subtract(*self._sides(axis[:, at])).transpose(2, 3, 0, 1) for axis in index)
            both = np.multiply(*self._sides(self._weights[:, at])).transpose(2, 3, 0, 1)
            kind = np.broadcast_to(kinds[at, None, None, None], a.shape)
            near = (np.maximum(np.abs(a), np.abs(b)) < side // 2) & (kind >= 0) & (both > 0)
            kind = kind + len(self._steps) * self._lag[at, :, None, None]
            columns = ((kind[near] * side + a[near] % side) * side + b[near] % side).astype(np.int32)
            starts = np.append(0, near.sum((2, 3)).cumsum()).astype(np.int32)
            parts.append(
                csr_array(
                    (both[near], columns, starts),
                    (len(starts) - 1, len(self._lags) * len(self._steps) * side**2),
                )
            )
            parts[-1].sum_duplicates()
        return vstack(parts, "csr")

    def _distance_reader(self, shrink: np.ndarray) -> tuple[Any, np.ndarray]:
        """The matrix, and the squared distances that its table must hold."""
        from scipy.sparse import csr_array

        nodes = np.moveaxis(self._nodes @ shrink, (3, 2), (0, 1))
        top, corners = np.log1p(4 * (nodes**2).sum(0).max()) + 1e-3, len(self._weights)
        shares = np.empty((len(self._nodes), len(self.i), 2, corners, corners))
        columns = np.empty(shares.shape, np.int32)
        for at in self._chunks():
            place = sum(np.subtract(*self._sides(axis[:, at])) ** 2 for axis in nodes)
            place = np.log1p(place) * ((_TABLE - 1) / top)
            below, both = place.astype(np.int32), np.multiply(*self._sides(self._weights[:, at]))
            upper = both * (place - below)
            below += (_TABLE * self._table[at]).astype(np.int32)
            for side, share in enumerate((both - upper, upper)):
                shares[at, :, side] = share.transpose(2, 3, 0, 1)
                columns[at, :, side] = (below + side).transpose(2, 3, 0, 1)
        starts = np.arange(0, shares.size + 1, 2 * corners**2, dtype=np.int32)
        shape = len(starts) - 1, 2 * _TABLE * len(self._lags)
        return csr_array((shares.ravel(), columns.ravel(), starts), shape), np.expm1(
            np.linspace(0, top, _TABLE)
        )

    def _in_time(self, timescale: float) -> np.ndarray:
        i, j, late = self.i, self.j, self._late
        sides = list(zip(np.moveaxis(self._times, 2, 0) / timescale, (1 - late, late), strict=True))
        sides = sides if late.any() else sides[:1]
        parts = [u[:, i] * v[:, j] * np.exp(-np.abs(a[:, i] - b[:, j])) for a, u in sides for b, v in sides]
        return np.sum(parts, 0)

    def covariance(self, p: Parameters) -> np.ndarray:
        """For a sigma of one."""
        values, vectors = np.linalg.eigh(np.array([[p.plus, p.cross, 0], [p.cross, -p.plus, 0], [0, 0, 0]]))
        if self._wide is None or self._wide[0] != (p.plus, p.cross):
            self._wide = None  # Free it before making another.
            self._wide = (p.plus, p.cross), *self._distance_reader(vectors * np.exp(-values / 2))
        _, reader, distance2 = self._wide
        dynamics, length = self._setting.dynamics, np.exp(p.lengthscale) / self._setting.spacing
        lags = self._lags / np.exp(p.timescale) if dynamics == "diffusion" else [None]
        pairs = reader @ np.ravel([kernel.by_distance(distance2, length, p.smoothness, lag) for lag in lags])
        if self._narrow is not None:
            tensor = ((vectors * np.exp(values)) @ vectors.T)[:2, :2]
            pairs += self._narrow @ np.ravel(
                [kernel.by_offset(self._steps, tensor, length, p.smoothness, lag) for lag in lags]
            )
        pairs = pairs.reshape(len(self._nodes), -1)
        if dynamics == "decay":
            pairs *= self._in_time(np.exp(p.timescale))
        # The tables are accurate to a small share of the kernel's range in the block.
        pairs[:, self.i == self.j] += 1e-5 * np.ptp(pairs, axis=1, keepdims=True) + 1e-12
        return pairs


def _local(data: Innovations, rows: np.ndarray, setting: Setting) -> tuple[np.ndarray, np.ndarray]:
    """Each block's (members, corners, 3) nodes, and a cell's (2, 2) sides, in cells east, north and up."""
    middle = np.linalg.norm(data.point[rows] - data.point[rows].mean(1, keepdims=True), axis=2).argmin(1)
    middle = rows[np.arange(len(rows)), middle]
    centre = data.nodes[middle, data.weights[middle].argmax(1)]
    nodes, steps = data.nodes[rows] - centre[:, None, None], data.sides[middle]
    if setting.on_sphere:
        up, lon = centre / np.linalg.norm(centre, axis=1)[:, None], np.arctan2(centre[:, 1], centre[:, 0])
        east = np.column_stack([-np.sin(lon), np.cos(lon), 0 * lon])
        frame = np.stack([east, np.cross(up, east), up], -1)
        nodes, steps = nodes @ frame[:, None], steps @ frame
    # A lengthscale map is taken as constant over a block.
    unit = setting.spacing * np.exp(np.log(data.lengthscale[rows]).mean(1))[:, None, None]
    return nodes / unit[..., None], steps[..., :2] / unit


def _on_lattice(nodes: np.ndarray, weights: np.ndarray, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Which blocks lie on an even lattice of fair cells, and their nodes' two indices on it."""
    sizes = np.linalg.svd(np.nan_to_num(steps), compute_uv=False)
    fair = (sizes[:, 0] < 3) & (sizes[:, 1] > 0.4)
    index = nodes[..., :2] @ np.linalg.inv(np.where(fair[:, None, None], steps, np.eye(2)))[:, None]
    astray = (np.abs(index - index.round()).max(3) > 0.4) & (np.moveaxis(weights, 0, 2) > 0)
    return fair & ~astray.any((1, 2)), index.round().astype(np.int32)
