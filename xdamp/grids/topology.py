"""How 2-D coordinates are joined and turned. Points are (3, ny, nx) unit vectors, NaN if unknown."""

import numpy as np

from xdamp.grids.sphere import POLAR_GAP, cross, dot, norm, possible

_MAX_HALO = 6
_TURN = 0.03


def known_positions(lat: np.ndarray, lon: np.ndarray) -> np.ndarray:
    """False where a position is missing, or is a constant that fills a block, as over unused land."""
    known = possible(lat, lon)
    place = np.where(known, lat, np.nan) + 1j * np.where(known, lon, 0)
    # Repeats along both dimensions, since those along one are a row that has shrunk to a pole.
    down, across = place[1:][place[1:] == place[:-1]], place[:, 1:][place[:, 1:] == place[:, :-1]]
    return known & ~np.isin(place, np.intersect1d(down, across))


def overlap(points: np.ndarray) -> int | None:
    """How many of the last columns repeat the first ones; None if the rows do not go round."""
    if points.shape[2] < 5:
        return None
    cell = np.maximum(norm(points[..., 1] - points[..., 0]), norm(points[..., -1] - points[..., -2]))

    def within(column: int, cells: float) -> bool:
        apart = norm(points[..., column] - points[..., 0])
        usable = np.isfinite(apart) & (cell > 0)
        return bool(usable.any() and np.mean(apart[usable] < cells * cell[usable]) > 0.75)

    halos = range(1, min(_MAX_HALO, points.shape[2] - 4) + 1)
    return next((count for count in halos if within(-count, 0.05)), 0 if within(-1, 1.5) else None)


def headings(points: np.ndarray) -> np.ndarray:
    """(2, 2): how far north and east a step along each dimension goes, overall, in a regional grid."""
    centre = np.nansum(points, axis=(1, 2))
    east = np.array([-centre[1], centre[0], 0])
    if norm(east) <= 0.02 * norm(centre):  # Round a pole any fixed meridian will do.
        east = np.array([0.0, 1.0, 0.0])
    frame = np.stack([cross(centre, east) / max(norm(cross(centre, east)), 1e-300), east / norm(east)])
    # Turned by an odd angle, since grids at exactly 45 degrees are common and rounding would decide them.
    frame = np.array([[np.cos(_TURN), np.sin(_TURN)], [-np.sin(_TURN), np.cos(_TURN)]]) @ frame
    steps = np.stack([np.nansum(np.diff(points, axis=axis), axis=(1, 2)) for axis in (1, 2)], axis=1)
    return (frame @ (steps / np.maximum(norm(steps), 1e-300))).T


def ring_headings(points: np.ndarray) -> tuple[float, float]:
    """Positive if later rows lie north, and if rows run east, in a grid that goes round."""
    east = np.nansum(cross(points[..., :-1], points[..., 1:])[2])
    return float(np.nansum(np.diff(points[2], axis=0))), float(east)


def is_pole(row: np.ndarray, neighbour: np.ndarray) -> bool:
    """Whether a (3, nx) row is a single place."""
    return bool(norm(row - row[:, :1]).max() < 0.01 * norm(row - neighbour).min())


def cap_depth(row: np.ndarray, neighbour: np.ndarray) -> float:
    """How many row spacings a closed (3, nx) end row lies from a pole that it rings; 0 if it rings none."""
    centre = row.sum(axis=1, keepdims=True)
    with np.errstate(divide="ignore", invalid="ignore"):
        depths = norm(row - centre / norm(centre)) / norm(row - neighbour)
    return float(depths.mean()) if (depths < POLAR_GAP).all() else 0.0


def is_torn(points: np.ndarray) -> bool:
    """Whether most rows leap backwards somewhere, as when points were reshaped in the wrong order."""
    steps = np.diff(points[:, :: max(1, points.shape[1] // 32)], axis=2)
    before, leap, after = steps[..., :-2], steps[..., 1:-1], steps[..., 2:]
    long = norm(leap) > 4 * np.maximum(norm(before), norm(after))
    return bool((long & (dot(leap, before) < 0) & (dot(leap, after) < 0)).any(axis=1).mean() > 0.5)


def is_fold(row: np.ndarray) -> bool:
    """Whether a closed (3, nx) row runs back along itself, enclosing next to nothing."""
    row = row[:, np.isfinite(row[0])]
    following = np.roll(row, -1, axis=1)
    enclosed, length = cross(row, following).sum(axis=1) / 2, norm(following - row).sum()
    return bool(np.sqrt(dot(enclosed, enclosed)) < 0.01 * length**2)
