"""The Delaunay triangulation of points on the sphere, and the triangle that holds a place."""

import numpy as np

from xdamp.grids.sphere import cross, dot, norm

_MOST_STEPS = 64


class Triangulation:
    """Built from (3, n) unit vectors. Of points that coincide, only one is a vertex."""

    def __init__(self, points: np.ndarray) -> None:
        from scipy.spatial import ConvexHull, Delaunay

        centre = points.sum(axis=1) / max(norm(points.sum(axis=1)), 1e-300)
        if (centre @ points).min() > 0:
            # The stereographic projection keeps circles, and so Delaunay's triangles, with more digits.
            east = cross(np.eye(3)[np.abs(centre).argmin()], centre)
            flat = np.stack([east, cross(centre, east)]) @ points / (1 + centre @ points)
            found = Delaunay(flat.T)
        else:
            found = ConvexHull(points.T)  # On a sphere its facets are the Delaunay triangles (Brown 1979).
        self.points = points
        self.corners = found.simplices  #: (m, 3) indices of points, anticlockwise.
        self.neighbours = found.neighbors  #: (m, 3) the triangle that faces each corner, or -1.
        a, b, c = (points[:, corner] for corner in self.corners.T)
        clockwise = dot(a, cross(b - a, c - a)) < 0
        for table in (self.corners, self.neighbours):
            table[clockwise] = table[clockwise, ::-1]

    def walk(self, start: np.ndarray, targets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The triangle that holds each of the (3, k) targets, or -1, and its (k, 3) barycentric weights.

        From a `start` nearby, each step crosses a side that the target lies beyond. This visibility walk
        always ends in a Delaunay triangulation (Devillers, Pion and Teillaud 2002).
        """
        found, weights = np.full(len(start), -1), np.zeros((len(start), 3))
        active, current = np.arange(len(start)), start
        for _ in range(_MOST_STEPS):
            at = targets[:, active]
            a, b, c = (self.points[:, corner] - at for corner in self.corners[current].T)
            shares = np.stack([dot(at, cross(p, q)) for p, q in ((b, c), (c, a), (a, b))], axis=1)
            total = shares.sum(axis=1)
            holds = (total > 0) & (shares.min(axis=1) >= -1e-9 * total)
            found[active[holds]], weights[active[holds]] = current[holds], shares[holds] / total[holds, None]
            current = self.neighbours[current, shares.argmin(axis=1)]
            going = ~holds & (current >= 0)
            active, current = active[going], current[going]
            if not len(active):
                break
        return found, weights
