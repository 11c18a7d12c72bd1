"""The surface through a lattice of points on the sphere: its metric, and the inverse of its interpolant."""

from typing import Any

import numpy as np

from xdamp.caching import cached_property
from xdamp.errors import InputError
from xdamp.grids import sphere
from xdamp.grids.sphere import cross, dot, norm
from xdamp.grids.volumes import Metric

#: Degenerate cells are given at least this share of the typical size, and this sine between their sides.
_SMALLEST, _FLATTEST = 1e-3, 0.1
_NEWTON_STEPS = 12


class Surface:
    """Built from canonical (3, ny, nx) unit vectors, NaN where unknown. Parameters are the indices."""

    def __init__(self, points: np.ndarray, periodic: bool, poles: tuple[bool, bool]) -> None:
        self.periodic, self.poles = periodic, poles
        self.known = np.isfinite(points[0])
        (along_y, y_scale), (along_x, x_scale) = _tangents(points, 1, False), _tangents(points, 2, periodic)
        sound = np.isfinite(x_scale + y_scale) & (x_scale > 0) & (y_scale > 0)
        for end, pole in zip((0, -1), poles, strict=True):
            sound[end] &= not pole
        if not sound.any():
            raise InputError(
                "No cell of the 2-D latitudes and longitudes has distinct neighbours in both directions, so "
                "they do not form a grid. Check that they were read in full, and not as fill values."
            )
        if not sound.all():
            from scipy.ndimage import distance_transform_edt

            j, i = distance_transform_edt(~sound, return_distances=False, return_indices=True)
            along_y, along_x, y_scale, x_scale = (a[..., j, i] for a in (along_y, along_x, y_scale, x_scale))
            rows, columns = np.indices(sound.shape)
            guess = points[:, j, i] + (rows - j) * along_y + (columns - i) * along_x
            points = np.where(self.known, points, guess / norm(guess))
        self.points = np.ascontiguousarray(points)
        x_angle, y_angle = sphere.direction(points, along_x), sphere.direction(points, along_y)
        x_scale, y_scale = (np.maximum(s, _SMALLEST * np.median(s)) for s in (x_scale, y_scale))
        skew = (y_angle - x_angle + np.pi) % (2 * np.pi) - np.pi
        least = np.arcsin(_FLATTEST)
        skew = np.copysign(np.clip(np.abs(skew), least, np.pi - least), skew)
        density = x_scale * y_scale * np.abs(np.sin(skew))
        for end, pole in zip((0, -1), poles, strict=True):
            if pole:  # These hold the next row's values, and the cap reaches half way to it.
                density[end] /= 4
                x_scale[end] *= _SMALLEST
                skew[end] = np.copysign(np.pi / 2, skew[end])
        self.metric = Metric(x_scale, y_scale, density, x_angle, x_angle + skew)

    @cached_property
    def _tree(self) -> Any:
        from scipy.spatial import KDTree

        return KDTree(self.points[:, self.known].T, balanced_tree=False, compact_nodes=False)

    @cached_property
    def _nodes(self) -> tuple[np.ndarray, np.ndarray, float]:
        """For each point of the tree its flat index and its cell's diagonal, and the longest of those."""
        size = np.hypot(self.metric.x_scale, self.metric.y_scale)[self.known] / sphere.EARTH_RADIUS
        return np.flatnonzero(self.known), size, float(size.max())

    def indices(self, lat: np.ndarray, lon: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Fractional (j, i) of positions, continued a little past the edges; NaN further off."""
        nodes, size, largest = self._nodes
        at = np.flatnonzero(sphere.possible(lat, lon))
        targets = sphere.unit_vectors(lat[at], lon[at])
        distance, found = self._tree.query(targets.T, distance_upper_bound=1.5 * largest)
        near = np.isfinite(distance)
        at, targets, distance, found = at[near], targets[:, near], distance[near], found[near]
        guess = np.array(np.divmod(nodes[found], self.known.shape[1]), float)
        start, on_node = guess.copy(), distance < 1e-12
        last = self.known.shape[0] - 1
        for row, ring, pole in zip((0, last), (1, last - 1), self.poles, strict=True):
            if pole:  # All its nodes are equally near, so the next row tells the column.
                polar = guess[0] == row
                on_node |= polar & (distance < 1e-4 * size[found])
                start[:, polar] = np.broadcast_arrays(ring, self.nearest_column(ring, targets[:, polar]))
        place = self._refine(start, targets)
        # Among degenerate cells there may be no solution, and the nearest node is the honest answer.
        stuck = np.isnan(place[0]) & (distance <= size[found] / 2)
        result = np.full((2, len(lat)), np.nan)
        result[:, at] = np.where(stuck | on_node, guess, place)
        return result[0], result[1]

    def nearest_column(self, row: int, targets: np.ndarray) -> np.ndarray:
        return (targets.T @ self.points[:, row]).argmax(axis=1)

    def _refine(self, place: np.ndarray, targets: np.ndarray) -> np.ndarray:
        """Newton's method for where the bilinear surface meets each ray, stepping from cell to cell."""
        ny, nx = self.known.shape
        flat, known = self.points.reshape(3, -1), self.known.ravel()
        result, active = np.full_like(place, np.nan), np.arange(place.shape[1])
        for _ in range(_NEWTON_STEPS):
            j = np.clip(np.floor(place[0]), 0, ny - 2).astype(np.intp)
            i = (np.floor(place[1]) if self.periodic else np.clip(np.floor(place[1]), 0, nx - 2)).astype(
                np.intp
            )
            v, u = place[0] - j, place[1] - i
            cells = [(j + up) * nx + (i + right) % nx for up in (0, 1) for right in (0, 1)]
            a, b, c, d = (flat.take(cell, axis=1) for cell in cells)
            twist = a - b - c + d
            along_x, along_y = b - a + v * twist, c - a + u * twist
            miss = a + u * (b - a) + v * along_y - targets
            normals = cross(along_x, targets), cross(along_y, targets)
            with np.errstate(divide="ignore", invalid="ignore"):
                step = -np.stack(
                    [dot(miss, n) / dot(t, n) for n, t in zip(normals, (along_y, along_x), strict=True)]
                )
            # A flat cell, as on a pole, gives no direction: move into the grid and try again.
            inward = np.stack([np.where(place[0] < ny / 2, 0.3, -0.3), np.zeros_like(u)])
            step = np.clip(np.where(np.isfinite(step).all(axis=0), step, inward), -1, 1)
            place += step
            done = np.abs(step).max(axis=0) < 1e-5
            anchored = done & np.any([known[cell] for cell in cells], axis=0)
            result[:, active[anchored]] = place[:, anchored]
            active, place, targets = active[~done], place[:, ~done], targets[:, ~done]
            if not len(active):
                break
        return result


def _tangents(points: np.ndarray, axis: int, periodic: bool) -> tuple[np.ndarray, np.ndarray]:
    """The mean of the steps on either side of each node, as a vector and as a length in km."""
    ahead = np.roll(points, -1, axis) - points
    if not periodic:
        np.moveaxis(ahead, axis, 0)[-1] = np.nan
    ahead = np.concatenate([ahead, sphere.arc(norm(ahead))[None]])
    behind = np.roll(ahead, 1, axis)
    mean = np.where(np.isnan(ahead), behind, np.where(np.isnan(behind), ahead, (ahead + behind) / 2))
    return mean[:3], mean[3]
