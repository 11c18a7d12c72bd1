"""What every grid offers, and the part shared by those made of rows and columns."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from xdamp.caching import Recent, cached_property
from xdamp.errors import InputError
from xdamp.grids.axis import Axis, Bracket
from xdamp.grids.location import Location, bilinear, ending_in
from xdamp.grids.mesh import Mesh
from xdamp.grids.projection import Projection

if TYPE_CHECKING:
    import pyproj

#: Points located at a time, so that the intermediate arrays stay in the processor's cache.
_BLOCK = 8192


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Grid(ABC):
    """A field's horizontal geometry.

    A grid-shaped array has ``dims`` in this order and the caller's own order along each. A position is
    (y, x): true latitude and longitude in degrees on the sphere, coordinates on a plane.
    """

    dims: tuple[str, ...]
    shape: tuple[int, ...]
    length_unit: str | None = "km"
    projection: Projection | None = None
    on_sphere: ClassVar[bool] = True

    def __repr__(self) -> str:
        return f"{type(self).__name__}({dict(zip(self.dims, self.shape, strict=True))})"

    def __getstate__(self) -> dict[str, Any]:
        # Caches are larger than the grid itself, and would travel with every dask task.
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @property
    def size(self) -> int:
        return int(np.prod(self.shape))

    @property
    def crs(self) -> "pyproj.CRS | None":
        return None if self.projection is None else self.projection.crs

    @property
    @abstractmethod
    def spacing(self) -> float:
        """A typical cell size, in ``length_unit``."""

    @property
    @abstractmethod
    def extent(self) -> float:
        """The diameter, in ``length_unit``."""

    @abstractmethod
    def positions(self) -> tuple[np.ndarray, np.ndarray]:
        """Grid-shaped (y, x), not to be written to. NaN where the file gives a cell no position."""

    @abstractmethod
    def cell_area(self) -> np.ndarray:
        """Grid-shaped, in ``length_unit`` squared. A repeated seam is counted once in the sum."""

    def from_native(self, y: Any, x: Any) -> tuple[np.ndarray, np.ndarray]:
        """Positions for a projected or rotated grid's own coordinates, in the units of its axes."""
        if self.projection is None:
            raise InputError(
                f"Positions were given as x and y, but the grid on {self.dims} has no grid mapping to place "
                "them with. Give latitudes and longitudes."
            )
        return self.projection.to_true(np.asarray(y, float), np.asarray(x, float))

    def locate(self, y: Any, x: Any, method: str = "linear") -> Location:
        """Interpolation from grid-shaped arrays to the positions, which are flattened."""
        return _in_blocks(self._locate, y, x, _is_nearest(method))

    def locate_on(self, mesh: Mesh, y: Any, x: Any, method: str = "linear") -> Location:
        """The same from the mesh, with cells (j, i), (j, i + 1), (j + 1, i), (j + 1, i + 1)."""
        return _in_blocks(partial(self._locate_on, mesh), y, x, _is_nearest(method))

    def mesh(self, margin: float) -> Mesh:
        """The lattice to solve on, with each open edge moved out by at least ``margin`` (``length_unit``)."""
        margin = float(margin)
        if not 0 <= margin < np.inf:
            raise InputError(f"The margin is {margin}, but must be a finite distance of zero or more.")
        return self._meshes.get(margin, lambda: self._build_mesh(margin))

    def to_mesh(self, mesh: Mesh, values: np.ndarray) -> np.ndarray:
        """(..., *shape) to (..., *mesh.shape), filling from the nearest edge. May be a view."""
        core = self._to_core(ending_in(self.shape, values))
        pads = [(part.start, size - part.stop) for part, size in zip(mesh.core, mesh.shape, strict=True)]
        return np.pad(core, [(0, 0)] * (core.ndim - 2) + pads, mode="edge") if np.any(pads) else core

    def from_mesh(self, mesh: Mesh, values: np.ndarray) -> np.ndarray:
        """(..., *mesh.shape) to (..., *shape). May be a view."""
        return self._from_core(ending_in(mesh.shape, values)[..., mesh.core[0], mesh.core[1]])

    @abstractmethod
    def matches(self, other: "Grid") -> bool:
        """Whether both have the same cells, whatever their order, labels and precision."""

    @abstractmethod
    def to_canonical(self, values: np.ndarray) -> np.ndarray:
        """Grid-shaped values in an order that all matching grids share."""

    @abstractmethod
    def from_canonical(self, values: np.ndarray) -> np.ndarray:
        """The way back."""

    @cached_property
    def _meshes(self) -> Recent:
        return Recent(5e8)

    def _to_core(self, values: np.ndarray) -> np.ndarray:
        return self.to_canonical(values)

    def _from_core(self, values: np.ndarray) -> np.ndarray:
        return self.from_canonical(values)

    @abstractmethod
    def _build_mesh(self, margin: float) -> Mesh: ...

    @abstractmethod
    def _locate(self, y: np.ndarray, x: np.ndarray, nearest: bool) -> Location: ...

    @abstractmethod
    def _locate_on(self, mesh: Mesh, y: np.ndarray, x: np.ndarray, nearest: bool) -> Location: ...


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Lattice(Grid):
    """A grid of rows and columns."""

    rows: Axis
    columns: Axis

    def to_canonical(self, values: np.ndarray) -> np.ndarray:
        return self.columns.to_nodes(self.rows.to_nodes(values, -2), -1)

    def from_canonical(self, values: np.ndarray) -> np.ndarray:
        return self.columns.from_nodes(self.rows.from_nodes(values, -2), -1)

    def to_axes(self, y: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Positions in the parameters of ``rows`` and ``columns``; NaN if they have none."""
        return y, x

    def _locate(self, y: np.ndarray, x: np.ndarray, nearest: bool) -> Location:
        y, x = self.to_axes(y, x)
        return self._on_grid(self.rows.bracket(y), self.columns.bracket(x), nearest)

    def _locate_on(self, mesh: Mesh, y: np.ndarray, x: np.ndarray, nearest: bool) -> Location:
        y, x = self.to_axes(y, x)
        return self._on_mesh(mesh, self.rows.bracket(y), self.columns.bracket(x), nearest)

    def _on_grid(self, j: Bracket, i: Bracket, nearest: bool) -> Location:
        return _square(self.shape, j, i, self.rows.order * self.shape[1], self.columns.order, nearest)

    def _on_mesh(self, mesh: Mesh, j: Bracket, i: Bracket, nearest: bool, below: int = 0) -> Location:
        """``below`` counts the rows of ``j`` that come before the mesh's core."""
        rows = np.arange(mesh.core[0].start - below, mesh.shape[0]) * mesh.shape[1]
        return _square(mesh.shape, j, i, rows, np.arange(mesh.core[1].start, mesh.shape[1]), nearest)


def _square(
    shape: tuple[int, ...], j: Bracket, i: Bracket, rows: np.ndarray, columns: np.ndarray, nearest: bool
) -> Location:
    """The corners of each point's square, given the flat offset of every row and column."""
    inside = j.inside & i.inside
    if nearest:
        return Location.of(shape, inside, [rows[j.nearest] + columns[i.nearest]], [np.ones(len(inside))])
    south, north, west, east = rows[j.lower], rows[j.upper], columns[i.lower], columns[i.upper]
    cells = [south + west, south + east, north + west, north + east]
    return Location.of(shape, inside, cells, bilinear(j.fraction, i.fraction, i.fraction))


def _in_blocks(
    locate: Callable[[np.ndarray, np.ndarray, bool], Location], y: Any, x: Any, nearest: bool
) -> Location:
    y, x = (part.ravel() for part in np.broadcast_arrays(np.asarray(y, float), np.asarray(x, float)))
    size = (len(y), 1 if nearest else 4)
    inside, cells, weights = np.empty(len(y), bool), np.empty(size, np.intp), np.empty(size)
    for start in range(0, max(len(y), 1), _BLOCK):
        at = slice(start, start + _BLOCK)
        block = locate(y[at], x[at], nearest)
        inside[at], cells[at], weights[at] = block.inside, block.cells, block.weights
    return Location(block.shape, inside, cells, weights)


def _is_nearest(method: str) -> bool:
    if method not in ("linear", "nearest"):
        raise InputError(f"The interpolation is {method!r}, but must be 'linear' or 'nearest'.")
    return method == "nearest"
