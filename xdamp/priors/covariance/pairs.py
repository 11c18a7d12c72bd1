"""A term's covariance between the points of many small blocks, as the solver's lattice has it.

A point is a weighted sum of nodes, so a pair of points is a weighted sum of entries in a table of the kernel.
Those weights form a sparse matrix, which serves every lengthscale and smoothness.
"""

from collections.abc import Callable, Hashable
from functools import lru_cache
from math import inf
from typing import Any

import numpy as np

from xdamp.caching import cached_property
from xdamp.grids import EARTH_RADIUS
from xdamp.priors.covariance import heat
from xdamp.priors.covariance.points import Axes, Kernel, Loading, Points, in_height, in_time

#: A table is indexed by the leading bits of 1 + distance² as a float, which spaces its knots almost
#: logarithmically at the cost of a shift. This leaves 256 knots in each octave.
_SHIFT, _ONE = 44, 1023 << 8
#: Pairs of nodes worked on at a time, so that they stay in the processor's cache.
_CHUNK = 65_536


class Blocks:
    """(blocks, members) of a set of points, in cells east, north and up from the middle of each block."""

    def __init__(self, points: Points, axes: Axes, rows: np.ndarray, frame: "Blocks | None" = None) -> None:
        """Blocks that are paired with others take those others' ``frame``."""
        self.points, self.axes, self.rows = points, axes, rows
        self._frame = frame

    @cached_property
    def middle(self) -> np.ndarray:
        position = self.points.position.take(self.rows.T, 0)
        position -= position.mean(0)
        nearest = np.einsum("mba,mba->bm", position, position).argmin(1)
        return self.rows[np.arange(len(self.rows)), nearest]

    @cached_property
    def centre(self) -> np.ndarray:
        if self._frame is not None:
            return self._frame.centre
        return self.points.nodes[self.middle, self.points.weights[self.middle].argmax(1)]

    @cached_property
    def rotation(self) -> np.ndarray:
        if self._frame is not None:
            return self._frame.rotation
        return _east_north_up(self.centre) if self.axes.on_sphere else np.eye(3)[None]

    def local(self, position: np.ndarray) -> np.ndarray:
        """As (blocks, 3, places), in which order NumPy is several times quicker."""
        away = np.subtract(position.reshape(len(self.rows), -1, 3).mT, self.centre[..., None], order="C")
        return (self.rotation.mT / self.axes.spacing) @ away

    @cached_property
    def nodes(self) -> np.ndarray:
        """(blocks, 3, members times corners)"""
        return self.local(self.points.nodes.take(self.rows, 0))

    @cached_property
    def weights(self) -> np.ndarray:
        return self.points.weights.take(self.rows, 0).reshape(len(self.rows), -1)


def _east_north_up(centre: np.ndarray) -> np.ndarray:
    up, lon = centre / np.linalg.norm(centre, axis=1)[:, None], np.arctan2(centre[:, 1], centre[:, 0])
    east = np.column_stack([-np.sin(lon), np.cos(lon), 0 * lon])
    return np.stack([east, np.cross(up, east), up], -1)


def _knots(size: int) -> np.ndarray:
    return ((np.arange(size + 1) + _ONE) << _SHIFT).view(float) - 1


@lru_cache(maxsize=64)
def _table(function: Callable[..., np.ndarray], size: int, *shape: Any) -> tuple[np.ndarray, np.ndarray]:
    """(rows, size) values at the knots, and their steps to the next."""
    values = function(_knots(size), *shape)
    return np.ascontiguousarray(values[:, :-1]), np.diff(values)


def _split(one_plus_distance2: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The knot below, and the fraction of the way to the next."""
    bits = np.maximum(one_plus_distance2, 1.0).view(np.int64)
    return (bits >> _SHIFT) - _ONE, (bits & ((1 << _SHIFT) - 1)) * 2.0**-_SHIFT


def _table_size(knot: np.ndarray) -> int:
    return (int(knot.max(initial=0)) // 1024 + 1) * 1024


def diffusion_tensor(ellipse: tuple[float, float], power: float = 1.0) -> np.ndarray:
    """Along east, north and up, to a power."""
    plus, cross = ellipse
    values, vectors = np.linalg.eigh(np.array([[plus, cross, 0], [cross, -plus, 0], [0, 0, 0]]))
    return (vectors * np.exp(power * values)) @ vectors.T


class Pairs:
    """Results are (blocks, left members, right members). With one set of blocks, half of each is computed.

    The latest pieces are kept, since a fit changes one parameter at a time.
    """

    def __init__(self, left: Blocks, right: Blocks | None = None) -> None:
        self.left, self.right, self.axes = left, right or left, left.axes
        self._kept: dict[str, dict[Hashable, Any]] = {}
        self._shape = len(left.rows), left.rows.shape[1], self.right.rows.shape[1]
        self._is_symmetric = right is None

    @cached_property
    def _members(self) -> tuple[np.ndarray, ...]:
        """Each pair's on the left, and on the right."""
        if self._is_symmetric:
            return np.tril_indices(self._shape[1])
        return tuple(index.ravel() for index in np.indices(self._shape[1:]))

    @cached_property
    def _mirror(self) -> np.ndarray:
        (i, j), mirror = self._members, np.empty(self._shape[1:], int)
        mirror[i, j] = mirror[j, i] = np.arange(len(i))
        return mirror

    def remember(self, kind: str, key: Hashable, most: int, make: Callable[[], Any]) -> Any:
        kept = self._kept.setdefault(kind, {})
        if key not in kept and len(kept) >= most:
            del kept[next(iter(kept))]
        kept[key] = kept.pop(key) if key in kept else make()
        return kept[key]

    def _whole(self, flat: np.ndarray) -> np.ndarray:
        flat = flat.reshape(self._shape[0], -1)
        return flat.take(self._mirror, 1) if self._is_symmetric else flat.reshape(self._shape)

    def covariance(self, kernel: Kernel, left: Loading, right: Loading | None = None) -> np.ndarray:
        """The loadings are those of all the points, and the result is a new array."""
        right = right or left
        ours, theirs = left.amplitude.take(self.left.rows, 0), right.amplitude.take(self.right.rows, 0)
        if left.gradient is not None:
            total = self._with_gradients(kernel, left, right)
        else:
            total = self._loaded(kernel, left, ours, theirs)
        for factor in self._other_axes(kernel):
            total *= factor
        return total

    def _loaded(self, kernel: Kernel, left: Loading, ours: np.ndarray, theirs: np.ndarray) -> np.ndarray:
        """The horizontal correlation times these amplitudes."""
        total = ours * theirs.mT if ours.shape[2] == 1 else ours @ theirs.mT
        key = kernel.lengthscale, kernel.nu, kernel.ellipse, kernel.is_diffusion and kernel.timescale
        key += kernel.may_stretch, id(left.stretch)  # type: ignore[assignment]
        total *= self.remember("horizontal", key, 8, lambda: self._horizontal(kernel, left))
        return total

    def _other_axes(self, kernel: Kernel) -> list[np.ndarray]:
        axes, found = self.axes, []
        wanted = [
            ("time", axes.times, inf if kernel.is_diffusion else kernel.timescale, in_time),
            ("level", axes.levels, kernel.vertical, in_height),
            ("height", axes.heights, kernel.height, in_height),
        ]
        for name, knots, scale, function in wanted:
            if len(knots) > 1 and scale < inf:
                found.append(self._along(name, knots, scale, function))
        return found if self._same_group is None else [*found, self._same_group]

    @cached_property
    def _same_group(self) -> np.ndarray | None:
        ours, theirs = (side.points.group[side.rows] for side in (self.left, self.right))
        is_one = (ours == ours[:, :1]).all() and (theirs == ours[:, :1]).all()
        return None if is_one else ours[:, :, None] == theirs[:, None]

    def _along(self, name: str, knots: np.ndarray, scale: float, function: Callable) -> np.ndarray:
        """The correlation along an axis on which points are interpolated between knots."""
        reader, present = self.remember(f"{name} reader", name, 1, lambda: self._knot_reader(name))
        return self.remember(
            name, scale, 6, lambda: self._whole(reader @ function(knots[present], scale).ravel())
        )

    def _knot_reader(self, name: str) -> tuple[Any, np.ndarray]:
        sides = [getattr(side.points, name)[side.rows] for side in (self.left, self.right)]
        ends = (np.floor, np.ceil) if any((side % 1).any() for side in sides) else (np.floor,)
        present = np.unique(np.concatenate([end(side).ravel() for side in sides for end in ends])).astype(int)
        knots = [np.stack([present.searchsorted(end(side)) for end in ends], 2) for side in sides]
        shares = [np.stack([1 - side % 1, side % 1][: len(ends)], 2) for side in sides]
        shape = self._shape[0], -1
        a, b = self._corner_pairs(len(ends), len(ends))
        columns = knots[0].reshape(shape).take(a, 1) * len(present) + knots[1].reshape(shape).take(b, 1)
        weights = shares[0].reshape(shape).take(a, 1) * shares[1].reshape(shape).take(b, 1)
        return _rows_of(weights, columns.astype(np.int32), len(ends) ** 2, len(present) ** 2), present

    def _corner_pairs(self, ours: int, theirs: int) -> tuple[np.ndarray, np.ndarray]:
        """Each pair's corners on the left and on the right, as indices along members times corners."""
        a, b = np.indices((ours, theirs))
        return (self._members[0][:, None, None] * ours + a).ravel(), (
            self._members[1][:, None, None] * theirs + b
        ).ravel()

    def stretch(self, loading: Loading) -> np.ndarray:
        """(blocks, 1, 1): a lengthscale map is taken as constant over a block."""
        if loading.stretch is None:
            return np.ones((self._shape[0], 1, 1))
        return np.exp(np.log(loading.stretch[self.left.rows]).mean(1))[:, None, None]

    @cached_property
    def lags(self) -> tuple[np.ndarray, np.ndarray]:
        """For diffusion: the distinct lags between the points' nearest times, and which each pair has."""
        ours, theirs = (
            self.axes.times[np.ceil(side.points.time[side.rows] - 0.5).astype(int)]
            for side in (self.left, self.right)
        )
        apart = np.abs(ours[:, self._members[0]] - theirs[:, self._members[1]])
        # Each distinct lag needs a table, so lags within 2% share one.
        _, first, number = np.unique((50 * np.log1p(apart)).round(), return_index=True, return_inverse=True)
        return apart.ravel()[first], number.reshape(apart.shape)

    def table_rows(self, kernel: Kernel, loading: Loading) -> np.ndarray | int:
        """Which table each pair reads. Each lag has two: the whole kernel, and its wide part."""
        return 2 * self.lags[1] if kernel.is_diffusion else 0

    def lags_of(self, kernel: Kernel) -> list[float | None]:
        return list(self.lags[0] / kernel.timescale) if kernel.is_diffusion else [None]

    def _horizontal(self, kernel: Kernel, loading: Loading) -> np.ndarray:
        key = kernel.ellipse, kernel.is_diffusion, id(loading.stretch)
        at, onward, size = self.remember("reader", key, 3, lambda: self._distance_reader(kernel, loading))
        values, steps = self._tables(kernel, loading, size)
        return self._whole(at @ values + onward @ steps)

    def _tables(self, kernel: Kernel, loading: Loading, size: int) -> tuple[np.ndarray, ...]:
        """The values at the knots and their steps to the next, with one table after another."""
        shape = kernel.lengthscale / self.axes.spacing, kernel.nu
        is_round = (
            self.axes.on_sphere
            and not (any(kernel.ellipse) or kernel.may_stretch)
            and loading.stretch is None
        )
        radius = EARTH_RADIUS / self.axes.spacing if is_round else None
        tables = [_table(heat.by_distance, size, *shape, lag, radius) for lag in self.lags_of(kernel)]
        return tuple(np.ravel(part) for part in zip(*tables, strict=True))

    def _factors(self, kernel: Kernel, loading: Loading) -> tuple[np.ndarray, np.ndarray]:
        """Their matrix product is 1 + |p - q|² for every pair of nodes."""
        ours, theirs = self.left.nodes, self.right.nodes
        if any(kernel.ellipse) or loading.stretch is not None:
            shrink = diffusion_tensor(kernel.ellipse, -0.5) / self.stretch(loading)
            ours, theirs = shrink @ ours, shrink @ theirs
        squares = [np.einsum("ban,ban->bn", side, side)[:, None] for side in (ours, theirs)]
        ours = np.concatenate([-2 * ours, 1 + squares[0], np.ones_like(squares[0])], 1)
        return ours.mT, np.concatenate([theirs, np.ones_like(squares[1]), squares[1]], 1)

    def _distance_reader(self, kernel: Kernel, loading: Loading) -> tuple[Any, Any, int]:
        """The matrices that read a table's values and its steps, and the size that it must have."""
        ours, theirs = self._factors(kernel, loading)
        corners = self.left.points.weights.shape[1], self.right.points.weights.shape[1]
        a, b = self._corner_pairs(*corners)
        flat, blocks, chunk = a * theirs.shape[2] + b, self._shape[0], max(_CHUNK // len(a), 1)
        weights, fractions = np.empty((2, blocks, len(a)))
        columns = np.empty((blocks, len(a)), np.int32)
        for start in range(0, blocks, chunk):
            at = slice(start, start + chunk)
            products = ours[at] @ theirs[at]
            columns[at], fraction = _split(products.reshape(len(products), -1).take(flat, 1))
            np.multiply(self.left.weights[at].take(a, 1), self.right.weights[at].take(b, 1), out=weights[at])
            np.multiply(weights[at], fraction, out=fractions[at])
        size, each = _table_size(columns), corners[0] * corners[1]
        if np.ndim(table := self.table_rows(kernel, loading)):
            columns.reshape(blocks, -1, each)[...] += (size * np.asarray(table)).astype(np.int32)[..., None]
        width = 2 * size * len(self.lags_of(kernel))
        return _rows_of(weights, columns, each, width), _rows_of(fractions, columns, each, width), size

    @cached_property
    def _offsets(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        ours, theirs = (side.local(side.points.position[side.rows]).mT for side in (self.left, self.right))
        return ours, theirs, *_split(1 + np.square(ours[:, :, None] - theirs[:, None]).sum(3))

    def _with_gradients(self, kernel: Kernel, left: Loading, right: Loading) -> np.ndarray:
        """Between values and derivatives of one isotropic field f(|p - q|²), at the points themselves."""
        p, q, knot, fraction = self._offsets
        shape = _table_size(knot), kernel.lengthscale / self.axes.spacing, kernel.nu

        def looked_up() -> np.ndarray:
            values, steps = _table(heat.with_derivatives, *shape)
            return values.take(knot, 1) + fraction * steps.take(knot, 1)

        f, first, second = self.remember("derivatives", shape, 8, looked_up)
        assert left.gradient is not None and right.gradient is not None
        a = left.gradient[self.left.rows] @ self.left.rotation / self.axes.spacing
        b = right.gradient[self.right.rows] @ self.left.rotation / self.axes.spacing
        ours, theirs = left.amplitude[self.left.rows], right.amplitude[self.right.rows].mT
        along_a, along_b = (a * p).sum(2)[..., None] - a @ q.mT, p @ b.mT - (b * q).sum(2)[:, None]
        mixed = theirs * along_a - ours * along_b - a @ b.mT
        return ours * theirs * f + 2 * first * mixed - 4 * second * along_a * along_b


class PairsOnce(Pairs):
    """For one use, which does not repay the sparse matrix unless it can leave out half of many corners."""

    def _is_direct(self, kernel: Kernel) -> bool:
        return not (kernel.is_diffusion or (self._is_symmetric and self.left.points.weights.shape[1] > 1))

    def _loaded(self, kernel: Kernel, left: Loading, ours: np.ndarray, theirs: np.ndarray) -> np.ndarray:
        is_even = ours.shape[2] == 1 and np.ptp(ours) == np.ptp(theirs) == 0
        if is_even and self._is_direct(kernel):
            return self._looked_up(kernel, left, ours.item(0) * theirs.item(0))
        return super()._loaded(kernel, left, ours, theirs)

    def _horizontal(self, kernel: Kernel, loading: Loading) -> np.ndarray:
        if self._is_direct(kernel):
            return self._looked_up(kernel, loading, 1.0)
        return super()._horizontal(kernel, loading)

    def _looked_up(self, kernel: Kernel, loading: Loading, factor: float) -> np.ndarray:
        """The correlation times a number."""
        if self._is_symmetric and self._shape[1] == 1:
            return np.full(self._shape, factor * self._tables(kernel, loading, 1)[0][0])
        left, right = (side.points.weights.shape[1] for side in (self.left, self.right))
        ours, theirs = self._factors(kernel, loading)
        # No two nodes are further apart than twice the furthest from the middle of its block.
        size = _table_size(_split(np.array([4 * max(ours[..., 3].max(), 1 + theirs[:, 4].max())]))[0])
        values, steps = (factor * part[:size] for part in self._tables(kernel, loading, size))
        knots = _knots(size)
        slope = steps / np.diff(knots)
        intercept, found = values - slope * (1 + knots[:-1]), np.empty(self._shape)
        chunk, (_, rows, columns) = max(_CHUNK // (left * right * found[0].size), 1), self._shape
        for start in range(0, len(found), chunk):
            at = slice(start, start + chunk)
            own = np.matmul(ours[at], theirs[at], out=found[at] if left == right == 1 else None)
            knot = own.view(np.int64) >> _SHIFT
            knot -= _ONE
            own *= slope.take(knot, mode="clip")
            own += intercept.take(knot, mode="clip")
            if left > 1:
                own = self.left.weights[at].reshape(-1, rows, 1, left) @ own.reshape(len(own), rows, left, -1)
            if right > 1:
                weights = self.right.weights[at].reshape(-1, columns, right)
                own = np.einsum("brck,bck->brc", own.reshape(-1, rows, columns, right), weights)
            if left * right > 1:
                found[at] = own.reshape(-1, rows, columns)
        return found


def _rows_of(weights: np.ndarray, columns: np.ndarray, each: int, width: int) -> Any:
    """A sparse matrix with ``each`` entries in every row."""
    from scipy.sparse import csr_array

    starts = np.arange(0, weights.size + 1, each, dtype=np.int32)
    return csr_array((weights.ravel(), columns.ravel(), starts), (len(starts) - 1, width))
