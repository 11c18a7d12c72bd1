"""Rectilinear x and y on a plane."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from xdamp.grids.base import Grid, Lattice
from xdamp.grids.margins import least_count, padded
from xdamp.grids.mesh import Mesh
from xdamp.grids.volumes import Line, Metric, general_mesh


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Rectilinear(Lattice):
    """A lattice whose coordinates each vary along one dimension."""

    y: np.ndarray  #: The caller's labels, in the caller's order.
    x: np.ndarray
    y_edges: np.ndarray | None = None  #: From the file's cell bounds, in canonical order.
    x_edges: np.ndarray | None = None

    def positions(self) -> tuple[np.ndarray, np.ndarray]:
        return np.broadcast_to(self.y[:, None], self.shape), np.broadcast_to(self.x, self.shape)

    def cell_area(self) -> np.ndarray:
        widths = np.diff(self.columns.edges if self.x_edges is None else self.x_edges)
        widths /= np.bincount(self.columns.back)
        return np.outer(self.row_areas()[self.rows.back], widths[self.columns.back])

    def row_areas(self) -> np.ndarray:
        """Area per unit of x, in canonical order."""
        return np.diff(self.rows.edges if self.y_edges is None else self.y_edges)

    def shares_frame(self, other: Grid) -> bool:
        """Whether the same y and x mean the same place on both."""
        return type(other) is type(self) and self.crs == other.crs

    def matches(self, other: Grid) -> bool:
        return (
            isinstance(other, Rectilinear)
            and self.shares_frame(other)
            and self.rows.matches(other.rows)
            and self.columns.matches(other.columns)
        )


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PlaneGrid(Rectilinear):
    on_sphere: ClassVar[bool] = False

    @property
    def spacing(self) -> float:
        return float(np.sqrt(self.rows.step * self.columns.step))

    @property
    def extent(self) -> float:
        return float(np.hypot(np.ptp(self.rows.nodes), np.ptp(self.columns.nodes)))

    def from_native(self, y: Any, x: Any) -> tuple[np.ndarray, np.ndarray]:
        return np.asarray(y, float), np.asarray(x, float)

    def _build_mesh(self, margin: float) -> Mesh:
        y, x = (
            Line(*padded(axis.nodes, margin, margin, least_count(self.size)))
            for axis in (self.rows, self.columns)
        )
        return general_mesh(y, x, Metric())
