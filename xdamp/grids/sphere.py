"""Vectors on the spherical Earth. The three components lie along the first axis."""

import numpy as np

EARTH_RADIUS = 6371.0  # km
KM_PER_DEGREE = EARTH_RADIUS * np.pi / 180
#: A full circle within this many row spacings of a pole covers it.
POLAR_GAP = 1.499


def unit_vectors(lat: np.ndarray, lon: np.ndarray) -> np.ndarray:
    """(3, ...) from degrees."""
    lat, lon = np.radians(lat), np.radians(lon)
    across = np.cos(lat)
    return np.stack(np.broadcast_arrays(across * np.cos(lon), across * np.sin(lon), np.sin(lat)))


def degrees(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The latitudes and longitudes that (3, ...) vectors point to."""
    x, y, z = points
    return np.degrees(np.arctan2(z, np.hypot(x, y))), np.degrees(np.arctan2(y, x))


def dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


def cross(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.stack([a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]])


def norm(a: np.ndarray) -> np.ndarray:
    return np.sqrt(dot(a, a))


def arc(chord: np.ndarray) -> np.ndarray:
    """Great-circle km for a chord of the unit sphere."""
    return 2 * EARTH_RADIUS * np.arcsin(np.minimum(chord / 2, 1))


def triangle_area(a: np.ndarray, b: np.ndarray, c: np.ndarray) -> np.ndarray:
    """km2, negative if the corners run clockwise (Van Oosterom and Strackee 1983)."""
    return 2 * EARTH_RADIUS**2 * np.arctan2(dot(a, cross(b - a, c - a)), 1 + dot(a, b + c) + dot(b, c))


def direction(points: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Where ``vectors`` head at ``points``, in radians anticlockwise from east."""
    lon = np.arctan2(points[1], points[0])
    east = np.stack([-np.sin(lon), np.cos(lon), np.zeros_like(lon)])
    return np.arctan2(dot(vectors, cross(points, east)), dot(vectors, east))


def diameter(points: np.ndarray) -> float:
    """The greatest distance in km among a few hundred (3, n) points."""
    return float(arc(norm(points[:, :, None] - points[:, None, :]).max()))


def wrap(degrees: np.ndarray) -> np.ndarray:
    """Into [-180, 180)."""
    return (degrees + 180) % 360 - 180


def possible(lat: np.ndarray, lon: np.ndarray) -> np.ndarray:
    """False for NaN and for fill values such as -999, which would otherwise wrap onto the globe."""
    return (np.abs(lat) <= 90 + 1e-4) & (np.abs(lon) <= 720)
