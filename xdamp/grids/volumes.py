"""Finite volumes round the nodes of a lattice, from its scale factors."""

from typing import NamedTuple

import numpy as np

from xdamp.grids.axis import edges_of, gaps_of, is_constant
from xdamp.grids.mesh import Mesh
from xdamp.grids.sphere import EARTH_RADIUS, KM_PER_DEGREE

_ONE = np.ones((1, 1))


class Line(NamedTuple):
    """One direction of a mesh."""

    nodes: np.ndarray
    core: slice
    period: float | None = None
    poles: tuple[bool, bool] = (False, False)

    @property
    def edges(self) -> np.ndarray:
        edges = edges_of(self.nodes, self.period)
        edges[[0, -1]] = np.where(self.poles, self.nodes[[0, -1]], edges[[0, -1]])
        return edges

    @property
    def inverse_gaps(self) -> np.ndarray:
        """One over the distance to the next node; zero at an open end."""
        inverse = 1 / gaps_of(self.nodes, self.period)
        return _compact(inverse) if self.period else np.append(inverse, 0)


class Metric(NamedTuple):
    """Geometry per unit of the lattice's parameters, at the nodes. Members broadcast to the mesh."""

    x_scale: np.ndarray = _ONE
    y_scale: np.ndarray = _ONE
    density: np.ndarray = _ONE  #: Area per unit of both parameters.
    x_angle: np.ndarray = 0 * _ONE
    y_angle: np.ndarray = np.pi / 2 * _ONE


def general_mesh(y: Line, x: Line, metric: Metric) -> Mesh:
    x_scale, y_scale = metric.x_scale, metric.y_scale
    return _assemble(
        y,
        x,
        y.edges,
        metric,
        x_ratio=_midway(y_scale, 1) / _midway(x_scale, 1),
        y_ratio=_midway(x_scale, 0) / _midway(y_scale, 0),
    )


def spherical_mesh(y: Line, x: Line) -> Mesh:
    """For latitudes and longitudes in degrees, with exact areas."""
    edges = np.clip(y.edges, -90, 90)
    faces = np.cos(np.radians(edges))[:, None]
    density = (band_areas(edges) / np.diff(edges))[:, None]
    x_scale = KM_PER_DEGREE * np.cos(np.radians(y.nodes))[:, None]
    # Only the rim is measured with the metric's x_scale, and it lies at the outer faces.
    at_rim = x_scale.copy()
    at_rim[[0, -1]] = KM_PER_DEGREE * faces[[0, -1]]
    metric = Metric(at_rim, KM_PER_DEGREE * _ONE, density)
    return _assemble(y, x, edges, metric, x_ratio=KM_PER_DEGREE / x_scale, y_ratio=faces[1:])


def band_areas(edges: np.ndarray) -> np.ndarray:
    """km2 per degree of longitude between latitudes, in a form that keeps its digits at the poles."""
    middle, half = np.radians(edges[1:] + edges[:-1]) / 2, np.radians(np.diff(edges)) / 2
    return 2 * EARTH_RADIUS * KM_PER_DEGREE * np.cos(middle) * np.sin(half)


def _assemble(
    y: Line, x: Line, y_edges: np.ndarray, metric: Metric, *, x_ratio: np.ndarray, y_ratio: np.ndarray
) -> Mesh:
    """The ratios are the scale along each face over the scale across it."""
    shape = (len(y.nodes), len(x.nodes))
    heights, widths = _compact(np.diff(y_edges))[:, None], _compact(np.diff(x.edges))[None, :]
    x_conductance = x_ratio * heights * x.inverse_gaps
    rim = np.zeros((shape[0], max(widths.shape[1], metric.x_scale.shape[1]) if x.period else shape[1]))
    for end, neighbour, pole in zip((0, -1), (1, -2), y.poles, strict=True):
        if pole:
            x_conductance[end] = x_conductance[neighbour] / 2
        else:
            rim[end] += metric.x_scale[end] * widths[0]
        if not x.period:
            rim[:, end] += metric.y_scale[:, end] * heights[:, 0]
    return Mesh(
        shape=shape,
        periodic=x.period is not None,
        poles=y.poles,
        core=(y.core, x.core),
        y=y.nodes,
        x=x.nodes,
        y_edges=y_edges,
        x_edges=x.edges,
        area=metric.density * heights * widths,
        x_conductance=x_conductance,
        y_conductance=y_ratio * y.inverse_gaps[:, None] * widths,
        rim=rim,
        x_angle=metric.x_angle.copy(),
        y_angle=metric.y_angle.copy(),
    )


def _midway(values: np.ndarray, axis: int) -> np.ndarray:
    """The mean with the next node. Past an open end it is meaningless, and is multiplied by zero."""
    return (values + np.roll(values, -1, axis)) / 2


def _compact(values: np.ndarray) -> np.ndarray:
    return values.mean(keepdims=True) if is_constant(values) else values
