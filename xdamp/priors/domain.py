"""The cells that are analysed together, and points among them."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import prod
from typing import Any, NamedTuple

import numpy as np

from xdamp.caching import cached_property, recent
from xdamp.engines.interpolation import Interpolation
from xdamp.grids import EARTH_RADIUS, Grid, Location, Mesh, sphere
from xdamp.grids.resampled import Resampled
from xdamp.priors.covariance.points import Axes, Points

#: Heights at which a term that depends on the terrain has a field, closer together in the lowlands.
_HEIGHTS = np.linspace(0, 1, 8) ** 2


@dataclass(frozen=True, eq=False)
class Domain:
    """Arrays on it are (variables, times, levels, *grid), and any axis may have length one to broadcast."""

    grid: Grid
    variables: int
    times: np.ndarray  #: In seconds.
    levels: np.ndarray  #: In metres, or ln p.
    valid: np.ndarray | None  #: (levels, *grid): the cells that have a value at some time, if not all do.
    terrain: np.ndarray | None  #: (1, 1, *grid), in metres.

    @property
    def shape(self) -> tuple[int, ...]:
        return self.variables, len(self.times), len(self.levels), *self.grid.shape

    @cached_property
    def sea(self) -> np.ndarray | None:
        """The cells that are valid on some level, if not all are."""
        return None if self.valid is None else np.asarray(self.valid.any(0))

    @property
    def has_shelves(self) -> bool:
        """Whether the coast changes from one level to another."""
        return self.valid is not None and any(
            level.any() and (level != self.sea).any() for level in self.valid
        )

    @cached_property
    def heights(self) -> np.ndarray:
        if self.terrain is None:
            return np.zeros(1)
        low = max(float(np.nanmin(self.terrain)), 0.0)
        return low + max(float(np.nanmax(self.terrain)) - low, 100.0) * _HEIGHTS

    def height_position(self, elevation: np.ndarray) -> np.ndarray:
        return np.interp(np.nan_to_num(elevation), self.heights, np.arange(len(self.heights)))

    @cached_property
    def axes(self) -> Axes:
        return Axes(self.grid.spacing, self.grid.on_sphere, self.times, self.levels, self.heights)

    def places(self, cells: np.ndarray) -> "Places":
        """The centres of cells, given as flat indices."""
        variable, time, level, *index = np.unravel_index(cells, self.shape)
        y, x = (np.asarray(axis[tuple(index)], float) for axis in self.grid.positions())
        return Places(y, x, variable, time.astype(float), level.astype(float))


class Places(NamedTuple):
    """Where reports or predictions are. None stands for the first variable, time or level."""

    y: np.ndarray
    x: np.ndarray
    variable: np.ndarray | None = None
    time: np.ndarray | None = None  #: A fractional index, like ``level``.
    level: np.ndarray | None = None
    elevation: np.ndarray | None = None  #: In metres, or NaN for the terrain's.
    covariates: np.ndarray | None = None  #: (n, covariates): its own values, or NaN for the field's.

    def take(self, rows: Any) -> "Places":
        return Places(*(None if part is None else part[rows] for part in self))  # type: ignore[arg-type]


def joined_places(parts: Sequence[Places]) -> Places:
    columns: Any = (None if each[0] is None else np.concatenate(each) for each in zip(*parts, strict=True))
    return Places(*columns)


def positions(grid: Grid, y: np.ndarray, x: np.ndarray) -> np.ndarray:
    """(..., 3) from the Earth's centre, or (x, y, 0) on a plane."""
    y, x = np.asarray(y, float), np.asarray(x, float)
    if grid.on_sphere:
        return EARTH_RADIUS * np.moveaxis(sphere.unit_vectors(y, x), 0, -1)
    return np.stack([x, y, np.zeros_like(x)], -1)


def between(at: Interpolation, position: np.ndarray | None, length: int) -> Interpolation:
    """The same reading with a new leading axis, interpolated linearly along it."""
    shape, size = (length, *at.shape), prod(at.shape)
    if position is None or length == 1:
        return Interpolation(shape, at.cells, at.weights)
    if position.dtype.kind != "f":
        return Interpolation(shape, at.cells + size * position[:, None], at.weights)
    before = np.minimum(position.astype(int), length - 2)[:, None]
    after, cells = position[:, None] - before, at.cells + before * size
    weights = np.hstack([(1 - after) * at.weights, after * at.weights])
    return Interpolation(shape, np.hstack([cells, cells + size]), weights)


def read_from(values: Any, at: Interpolation) -> Any:
    """The values at the cells that are read, for an array that broadcasts to their shape."""
    return (
        np.ravel(values)[0] if np.size(values) == 1 else np.broadcast_to(values, at.shape).ravel()[at.cells]
    )


class Sites:
    """Places, located in a domain."""

    def __init__(
        self, domain: Domain, places: Places, interpolation: str, last: "Sites | None" = None
    ) -> None:
        """The ``last`` sites lend their locations, if they were at the same places."""
        self.domain, self.places, self.interpolation = domain, places, interpolation
        self._located: dict[Mesh | None, Location] = {}
        if last is not None and all(map(np.array_equal, places[:2], last.places[:2])):
            self._located = last._located

    def __len__(self) -> int:
        return len(self.places.y)

    def take(self, rows: Any) -> "Sites":
        taken = Sites(self.domain, self.places.take(rows), self.interpolation)
        taken._located = {mesh: at.take(rows) for mesh, at in self._located.items()}
        return taken

    def locate(self, mesh: Mesh | None = None) -> Location:
        """On a mesh, or on the grid."""
        if mesh not in self._located:
            grid, where = self.domain.grid, (self.places.y, self.places.x, self.interpolation)
            self._located[mesh] = grid.locate(*where) if mesh is None else grid.locate_on(mesh, *where)
        return self._located[mesh]

    @cached_property
    def variable(self) -> np.ndarray:
        return np.zeros(len(self), np.int8) if self.places.variable is None else self.places.variable

    def nearest_nodes(self) -> np.ndarray:
        """On the grid's mesh without margins."""
        grid = self.domain.grid
        return grid.locate_on(grid.mesh(0), self.places.y, self.places.x, "nearest").cells[:, 0]

    def sample(self, values: np.ndarray) -> np.ndarray:
        """An array on the domain, with or without its variables, from its cells that are not NaN."""
        if values.size == 1:
            return np.full(len(self), float(values.item()))
        found, grid = self.locate(), self.domain.grid
        lead = (1, *values.shape[: -len(grid.shape)])[-3:]
        at = Interpolation(grid.shape, found.cells, found.weights)
        if prod(values.shape[-len(grid.shape) :]) == 1:
            at = Interpolation((1,), np.zeros((len(self), 1), int), np.ones((len(self), 1)))
        for position, length in zip(self.places[4:1:-1], lead[::-1], strict=True):
            at = between(at, position, length)
        return Location(at.shape, found.inside, at.cells, at.weights).sample(values.reshape(at.shape))

    def on_mesh(self, mesh: Mesh, has_barrier: bool = False) -> Interpolation:
        """From (times, levels, *mesh). A coastal site reads the valid cells only, as its background does."""
        domain, found = self.domain, self.locate(mesh)
        at = Interpolation(mesh.shape, found.cells, found.weights)
        is_masked = domain.valid is not None and len(self) > 0
        at = between(at if is_masked else at.simplified(), self.places.level, len(domain.levels))
        if is_masked:
            assert domain.valid is not None
            sea = read_from(domain.grid.to_mesh(mesh, domain.valid), at)
            at = Interpolation(at.shape, at.cells, _at_sea(at.weights, sea, has_barrier)).simplified()
        return between(at, self.places.time, len(domain.times))

    @cached_property
    def terrain(self) -> np.ndarray:
        terrain = self.domain.terrain
        return np.zeros(len(self)) if terrain is None else np.nan_to_num(self.sample(terrain))

    @cached_property
    def above(self) -> np.ndarray:
        """Each site's height above the grid's own surface, which is zero if it is not known."""
        elevation = self.places.elevation
        return np.zeros(len(self)) if elevation is None else np.nan_to_num(elevation - self.terrain)

    @cached_property
    def height(self) -> np.ndarray:
        """A fractional index among the domain's heights."""
        return self.domain.height_position(self.terrain + self.above)

    @cached_property
    def points(self) -> Points:
        domain, grid, places = self.domain, self.domain.grid, self.places
        mesh = _own_lattice(grid)
        at = self.locate(mesh)
        cells, weights = at.cells, at.weights
        time, level = (np.zeros(len(self)) if part is None else part for part in (places.time, places.level))
        if domain.valid is not None and len(self):
            # Beside the sea floor, the valid cells draw a site upwards as well as sideways.
            both = between(Interpolation(at.shape, cells, weights), places.level, len(domain.levels))
            valid = domain.valid if mesh is None else grid.to_mesh(mesh, domain.valid)
            kept = _at_sea(both.weights, read_from(valid, both), False)
            weights = kept.reshape(len(self), -1, cells.shape[1]).sum(1)
            level = (kept * (both.cells // prod(at.shape))).sum(1).round(9)
        if (weights.max(1, initial=0) > 0.999).all():
            cells = np.take_along_axis(cells, weights.argmax(1)[:, None], 1) if len(self) else cells[:, :1]
            weights = np.ones(cells.shape)
        position, nodes = positions(grid, places.y, places.x), self._nodes(cells)
        nodes = np.where(np.isfinite(nodes) & (weights > 0)[..., None], nodes, position[:, None])
        return Points(position, nodes, weights, np.zeros(len(self), int), time, level, self.height)

    def cell_sides(self) -> np.ndarray:
        """(n, 2, 3): two sides of the cell that each site lies in."""
        grid, where = self.domain.grid, self.places[:2]
        mesh = _own_lattice(grid)
        corners = self._nodes((grid.locate(*where) if mesh is None else grid.locate_on(mesh, *where)).cells)
        return np.stack([corners[:, 1::2] - corners[:, ::2], corners[:, 2:] - corners[:, :2]], 1).mean(2)

    def _nodes(self, cells: np.ndarray) -> np.ndarray:
        grid = self.domain.grid
        if _own_lattice(grid) is not None:
            return _node_positions(grid)[cells]
        index = np.divmod(cells, grid.shape[1])  # NumPy 2.4's unravel_index is wrong on a long column.
        return positions(grid, *(axis[index] for axis in grid.positions()))


def cells_are_nodes(grid: Grid) -> bool:
    """Otherwise the grid is solved on a lattice that stands in for it."""
    return len(grid.dims) == 2 and not isinstance(grid, Resampled)


def _own_lattice(grid: Grid) -> Mesh | None:
    return None if cells_are_nodes(grid) else grid.mesh(0)


@recent(1e8)
def _node_positions(grid: Grid) -> np.ndarray:
    found = (
        grid.to_mesh(grid.mesh(0), np.moveaxis(positions(grid, *grid.positions()), -1, 0)).reshape(3, -1).T
    )
    return found * (EARTH_RADIUS / np.linalg.norm(found, axis=1, keepdims=True) if grid.on_sphere else 1)


def _at_sea(weights: np.ndarray, sea: np.ndarray, has_barrier: bool) -> np.ndarray:
    kept = weights * sea
    if has_barrier and kept.shape[1] % 4 == 0:
        corners, is_sea = kept.reshape(-1, 4), np.broadcast_to(sea, kept.shape).reshape(-1, 4)
        for a, b in ((0, 3), (1, 2)):  # Two seas that touch at a corner must not be joined.
            apart = np.flatnonzero(is_sea[:, a] & is_sea[:, b] & (is_sea.sum(1) == 2))
            corners[apart, np.where(corners[apart, a] < corners[apart, b], a, b)] = 0
    share = kept.sum(1, keepdims=True)
    return np.divide(kept, share, out=weights.copy(), where=share > 0)
