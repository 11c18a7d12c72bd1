"""Which cells lie under a track, or within its swath.

Positions are (3, n) unit vectors on the Earth and (2, n) coordinates on a plane. Lengths are the straight
distances between those.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from xdamp.errors import ObservationWarning, warn
from xdamp.grids import EARTH_RADIUS, Grid, sphere
from xdamp.grids.latlon import LatLonGrid
from xdamp.satellites.track_points import has_times, position_names

_BLOCK = 500_000
_HALVINGS = 12
#: Samples this many of their usual steps apart in time have a gap between them.
_GAP = 2.5
#: The chord of 60 degrees. Over more, a great circle says little about where an orbit went.
_LONGEST = 1.0
#: A swath is drawn as discs, whose scalloped edge falls short by this share of a cell at most.
_SCALLOP = 0.02


def seen_cells(grid: Grid, table: pd.DataFrame, swath: float) -> np.ndarray:
    """Grid-shaped: the cells crossed, and those with centres within half of ``swath`` (``length_unit``)."""
    unit = EARTH_RADIUS if grid.on_sphere else 1.0
    cell, radius = grid.spacing / unit, swath / 2 / unit
    start, end = _segments(grid, table)
    y, x = grid.positions()
    anchor = np.unravel_index(np.isfinite(y).argmax(), grid.shape)
    away = np.linalg.norm(start - _embed(grid, y[anchor], x[anchor])[:, None], axis=0)
    near = away <= 1.5 * grid.extent / unit + 2 * cell + radius + np.linalg.norm(end - start, axis=0)
    start, end = start[:, near], end[:, near]

    seen = np.zeros(grid.size, bool)
    for points, joined in _spaced(grid, start, end, cell):
        _mark_crossed(seen, grid, points, joined)
    seen = grid.from_canonical(grid.to_canonical(seen.reshape(grid.shape)))  # fills a repeated seam
    if radius:
        stride = max(np.sqrt(8 * radius * _SCALLOP * cell), 4 * _SCALLOP * cell)
        paint = _discs_by_row if type(grid) is LatLonGrid else _discs_by_tree
        for points, _ in _spaced(grid, start, end, stride):
            moved = np.append(True, np.diff(points).any(axis=0))  # one segment ends where the next starts
            seen = seen | paint(grid, points[:, moved], radius)
    if grid.on_sphere:
        for pole in (y == 90, y == -90):
            seen = seen | (pole & seen[pole].any())
    return seen


def _embed(grid: Grid, y: np.ndarray, x: np.ndarray) -> np.ndarray:
    return sphere.unit_vectors(y, x) if grid.on_sphere else np.stack([y, x])


def _position(grid: Grid, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    if not grid.on_sphere:
        return points[0], points[1]
    lat, lon = np.arctan2(points[2], np.hypot(points[0], points[1])), np.arctan2(points[1], points[0])
    return np.degrees(lat), np.degrees(lon)


def _segments(grid: Grid, table: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """From each sample to the next on its track, or to itself if there is none."""
    named, timed = "satellite" in table, has_times(table)
    track = pd.factorize(table["satellite"])[0] if named else np.zeros(len(table), int)
    clock = np.arange(float(len(table)))
    if timed:
        origin = table["time"].min()
        clock = pd.to_timedelta(table["time"] - origin).dt.total_seconds().to_numpy()
    order = np.lexsort((clock, track))
    points = _embed(grid, *(table[key].to_numpy()[order] for key in position_names(grid)))
    track, step = track[order], np.diff(clock[order])
    joined = (track[1:] == track[:-1]) & np.isfinite(points[0, 1:] + points[0, :-1])
    if timed:
        usual = pd.Series(np.where(joined & (step > 0), step, np.nan)).groupby(track[1:]).transform("median")
        joined &= (step > 0) & (step <= _GAP * usual.to_numpy())
    if not named and (not timed or (step == 0).any()):  # stations, or several platforms at once
        joined[:] = False
    if grid.on_sphere and (far := joined & (sphere.norm(np.diff(points)) > _LONGEST)).any():
        warn(
            f"{far.sum()} track samples are over 60 degrees from the next, and are not joined to it. "
            "Make the tracks with a shorter step.",
            ObservationWarning,
        )
        joined &= ~far
    known = np.flatnonzero(np.isfinite(points[0]))
    return points[:, known], points[:, known + np.append(joined, False)[known]]


def _spaced(
    grid: Grid, start: np.ndarray, end: np.ndarray, stride: float
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Blocks of points along the segments, ends included, and whether each leads on to the next."""
    parts = np.ceil(np.linalg.norm(end - start, axis=0) / stride).astype(np.intp)
    cuts = np.flatnonzero(np.diff(np.cumsum(parts + 1) // _BLOCK)) + 1
    for rows in np.split(np.arange(len(parts)), cuts) if len(parts) else []:
        counts = parts[rows] + 1
        owner = np.repeat(rows, counts)
        rank = np.arange(len(owner)) - np.repeat(np.cumsum(counts) - counts, counts)
        share = rank / np.maximum(parts[owner], 1)
        points = start.take(owner, 1) * (1 - share) + end.take(owner, 1) * share
        yield points / sphere.norm(points) if grid.on_sphere else points, rank < parts[owner]


def _mark_crossed(seen: np.ndarray, grid: Grid, points: np.ndarray, joined: np.ndarray) -> None:
    """Halve each step until its ends are in cells that share a side, however narrow cells get near a pole."""

    def mark(points: np.ndarray) -> np.ndarray:
        found = grid.locate(*_position(grid, points), "nearest")
        seen[found.cells[found.inside, 0]] = True
        return np.where(found.inside, found.cells[:, 0], -2 * grid.size)

    cells, first = mark(points), np.flatnonzero(joined)
    a, b, in_a, in_b = points[:, first], points[:, first + 1], cells[first], cells[first + 1]
    for _ in range(_HALVINGS):
        apart = ~np.isin(np.abs(in_a - in_b), (0, 1, grid.shape[-1]))
        if not apart.any():
            break
        a, b, in_a, in_b = a[:, apart], b[:, apart], in_a[apart], in_b[apart]
        middle = (a + b) / 2
        in_middle = mark(middle)
        a, b = np.hstack([a, middle]), np.hstack([middle, b])
        in_a, in_b = np.append(in_a, in_middle), np.append(in_middle, in_b)


def _discs_by_tree(grid: Grid, points: np.ndarray, radius: float) -> np.ndarray:
    from scipy.spatial import KDTree

    centres = _embed(grid, *(part.ravel() for part in grid.positions())).T
    known = np.isfinite(centres).all(axis=1)
    reach = 2 * np.sin(min(radius, np.pi) / 2) if grid.on_sphere else radius
    seen = np.zeros(grid.size, bool)
    distance, _ = KDTree(points.T).query(centres[known], distance_upper_bound=reach * (1 + 1e-9))
    seen[known] = np.isfinite(distance)
    return seen.reshape(grid.shape)


def _discs_by_row(grid: Grid, points: np.ndarray, radius: float) -> np.ndarray:
    """A disc meets a row of latitude in one run of cells, so only the ends of the runs need counting."""
    assert isinstance(grid, LatLonGrid)
    rows, columns = np.radians(grid.rows.nodes), np.radians(grid.columns.nodes)
    lat, lon = np.radians(_position(grid, points))
    lowest, beyond = np.searchsorted(rows, lat - radius), np.searchsorted(rows, lat + radius, side="right")
    width = len(columns) + 1
    changes = np.zeros(len(rows) * width, np.int32)
    for offset in range((beyond - lowest).max()):
        at = np.flatnonzero(lowest + offset < beyond)
        row = lowest[at] + offset
        room = np.sin(min(radius, np.pi) / 2) ** 2 - np.sin((rows[row] - lat[at]) / 2) ** 2
        half = 2 * np.arcsin(np.sqrt(np.clip(room / (np.cos(rows[row]) * np.cos(lat[at])), 0, 1)))
        west = columns[0] + (lon[at] - half - columns[0]) % (2 * np.pi)
        east = west + 2 * half + 1e-12
        wraps = east >= columns[0] + 2 * np.pi
        row = np.append(row, row[wraps]) * width
        west, east = (np.append(edge, edge[wraps] - 2 * np.pi) for edge in (west, east))
        np.add.at(changes, row + np.searchsorted(columns, west), np.int32(1))
        np.add.at(changes, row + np.searchsorted(columns, east, side="right"), np.int32(-1))
    return grid.from_canonical(changes.reshape(-1, width).cumsum(axis=1, dtype=np.int32)[:, :-1] > 0)
