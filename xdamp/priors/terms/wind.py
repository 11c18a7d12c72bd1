"""The wind of a streamfunction or of a velocity potential, and the height in geostrophic balance with it.

See Daley (1991), Atmospheric Data Analysis, chapter 5.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from xdamp.caching import cached_property, recent
from xdamp.engines.interpolation import Interpolation
from xdamp.grids import Mesh
from xdamp.grids.sphere import KM_PER_DEGREE
from xdamp.priors.covariance.points import Kernel, Loading
from xdamp.priors.domain import Sites, read_from
from xdamp.priors.terms.base import LatticeTerm

_TWICE_OMEGA = 2 * 7.292e-5
#: Balance fades within about this many degrees of the equator.
_TROPICS = 15.0


class Components(NamedTuple):
    """Which of the domain's variables a wind is made of."""

    u: int
    v: int
    follows_grid: bool  #: They lie along the grid's own x and y, and not east and north.
    height: int | None = None
    #: The height variable's change for a Coriolis parameter of 1/s, in its own units for each unit of
    #: streamfunction, which is the wind's unit times a kilometre.
    balance: float = 0.0


def streamfunction_kernel(wind: Kernel) -> Kernel:
    """One step smoother, with the same kappa. Its sigma is then the wind's times the wind's lengthscale."""
    return wind._replace(lengthscale=wind.lengthscale * ((wind.nu + 1) / wind.nu) ** 0.5, nu=wind.nu + 1)


def coriolis(lat: np.ndarray) -> np.ndarray:
    """The Coriolis parameter, faded towards the equator."""
    return -_TWICE_OMEGA * np.sin(np.radians(lat)) * np.expm1(-((np.asarray(lat, float) / _TROPICS) ** 2))


def unbalanced(lat: np.ndarray, geostrophy: float) -> np.ndarray:
    """What height has beside its balanced part, in the same units. It is most of it in the tropics."""
    whole = np.maximum(np.abs(coriolis(lat)), coriolis(np.array(25.0)))
    return np.sqrt(whole**2 - (geostrophy * coriolis(lat)) ** 2)


@recent(2e8)
def gradient(mesh: Mesh) -> tuple[np.ndarray, np.ndarray]:
    """Centred differences: (nodes, 4) neighbours, and (2, nodes, 4) weights for east and north."""
    node = np.arange(mesh.shape[0] * mesh.shape[1]).reshape(mesh.shape)
    skew = np.maximum(np.abs(np.sin(mesh.y_angle - mesh.x_angle)), 0.1)
    cells, inverse = [], []
    for axis, at, edges, conductance, wraps in (
        (1, mesh.x, mesh.x_edges, mesh.x_conductance, mesh.periodic),
        (0, mesh.y, mesh.y_edges, mesh.y_conductance, False),
    ):
        index, shape = np.arange(len(at)), (-1, 1) if axis == 0 else (1, -1)
        ends = [(index + k) % len(at) if wraps else np.clip(index + k, 0, len(at) - 1) for k in (1, -1)]
        ahead, behind = (at[ends[0]] - at) % np.ptp(edges), (at - at[ends[1]]) % np.ptp(edges)
        # A face's conductance times its gap is its length over the scale along this axis.
        face = np.broadcast_to(conductance, mesh.shape) * ahead.reshape(shape)
        faces = ((ahead > 0) * 1.0 + (behind > 0)).reshape(shape)
        mean = (face + face.take(ends[1], axis) * (behind > 0).reshape(shape)) / faces
        scale = np.sqrt(mesh.area / skew / np.diff(edges).reshape(shape) / mean)
        cells += [node.take(end, axis) for end in ends]
        inverse.append(1 / (scale * (ahead + behind).reshape(shape)))

    for row, pole in zip((0, -1), mesh.poles, strict=True):
        if pole:
            inverse[0][row] = 0

    x, y, zero = mesh.x_angle, mesh.y_angle, np.zeros(mesh.shape)
    along_x, along_y = (each / np.sin(y - x) for each in inverse)
    weights = [
        [along_x * np.sin(y), -along_x * np.sin(y), -along_y * np.sin(x), along_y * np.sin(x)],
        [-along_x * np.cos(y), along_x * np.cos(y), along_y * np.cos(x), -along_y * np.cos(x)],
    ]
    stacked = np.array([np.stack([zero + w for w in each], -1) for each in weights])
    near = np.stack(cells, -1)
    for row, beside, pole, outward in zip((0, -1), (1, -2), mesh.poles, (1, -1), strict=True):
        if pole and mesh.periodic:
            ring, along_y, along_x = _across_pole(mesh.x)
            near[row], step = node[beside, ring], KM_PER_DEGREE * abs(mesh.y[beside] - mesh.y[row])
            turn = np.exp(1j * np.broadcast_to(mesh.x_angle, mesh.shape)[row, :, None])
            vector = turn * (along_x + 1j * outward * along_y) / step
            stacked[:, row] = vector.real, vector.imag
    return near.reshape(-1, 4), stacked.reshape(2, -1, 4)


def _across_pole(lon: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Four columns round a pole, and each column's weights on them: along its meridian, and to its east.

    One plane is fitted through the four, so that the wind at the pole is one vector.
    """
    turns = np.exp(1j * np.radians(lon))
    ring = (turns / turns[0] / 1j ** np.arange(4)[:, None]).real.round(9).argmax(1)
    plane = np.linalg.pinv(np.column_stack([turns[ring].real, turns[ring].imag, np.ones(4)]))
    slope = (plane[0] + 1j * plane[1]) / turns[:, None]
    return ring, slope.real, slope.imag


@dataclass(frozen=True, eq=False, kw_only=True)
class WindTerm(LatticeTerm):
    """Its kernel is the streamfunction's, or the potential's."""

    components: Components
    sigma: np.ndarray  #: Of that field, broadcasting to (times, levels, *grid).
    is_rotational: bool
    geostrophy: float = 0.0

    @property
    def has_variance_map(self) -> bool:
        return False

    def has_size_of(self, other: "WindTerm") -> bool:
        return np.array_equal(self.sigma, other.sigma)

    def _turn(self, variable: np.ndarray | int) -> np.ndarray:
        """The direction of a component's derivative, anticlockwise from the first component's."""
        return np.pi / 2 * ((np.asarray(variable) == self.components.v) - 1.0 * self.is_rotational)

    def _first_direction(self, mesh: Mesh) -> np.ndarray:
        return mesh.x_angle if self.components.follows_grid else np.zeros((1, 1))

    def _is_wind(self, sites: Sites) -> np.ndarray:
        return (sites.variable == self.components.u) | (sites.variable == self.components.v)

    def _balanced(self, lat: np.ndarray) -> np.ndarray:
        return self.geostrophy * self.components.balance * np.nan_to_num(coriolis(lat))

    @cached_property
    def _height_factor(self) -> np.ndarray:
        return self._on_mesh(self._balanced(self.domain.grid.positions()[0]))

    def operator(self, sites: Sites) -> Interpolation:
        mesh = self.model.mesh
        at, (near, (east, north)) = sites.on_mesh(mesh), gradient(mesh)
        node = at.cells % len(near)
        angle = (self._turn(sites.variable)[:, None] + read_from(self._first_direction(mesh), at))[..., None]
        weights = (np.cos(angle) * east[node] + np.sin(angle) * north[node]) * self._is_wind(sites)[
            :, None, None
        ]
        cells = (at.cells - node)[..., None] + near[node]
        if self.geostrophy:
            height = read_from(self._height_factor, at) * (sites.variable == self.components.height)[:, None]
            cells, weights = np.dstack([cells, at.cells]), np.dstack([weights, height])
        shape = len(sites), cells.shape[1] * cells.shape[2]
        found = Interpolation(
            self.shape, cells.reshape(shape), (weights * at.weights[..., None]).reshape(shape)
        )
        factor = read_from(self._on_mesh(self.sigma) * self.model.precision.free, found)
        return Interpolation(self.shape, found.cells, found.weights * factor)

    def loading(self, sites: Sites) -> Loading:
        grid, angle = self.domain.grid, self._turn(sites.variable)
        if self.components.follows_grid:
            angle = angle + grid_direction(sites)
        east, north = np.eye(3)[:2]
        if grid.on_sphere:
            lat, lon = np.radians(sites.places.y), np.radians(sites.places.x)
            east = np.column_stack([-np.sin(lon), np.cos(lon), 0 * lon])
            north = np.column_stack([-np.sin(lat) * np.cos(lon), -np.sin(lat) * np.sin(lon), np.cos(lat)])
        sigma = np.nan_to_num(sites.sample(self.sigma))[:, None]
        along = (np.cos(angle)[:, None] * east + np.sin(angle)[:, None] * north) * self._is_wind(sites)[
            :, None
        ]
        height = self._balanced(sites.places.y) * (sites.variable == self.components.height)
        return Loading(sigma * height[:, None], sigma * along)

    def add_to(self, total: np.ndarray, latent: np.ndarray) -> None:
        mesh = self.model.mesh
        field, (near, weights) = self._on_mesh(self.sigma) * latent[0], gradient(mesh)
        flat = field.reshape(*field.shape[:2], -1)
        east, north = np.einsum("tlnk,dnk->dtln", flat[..., near], weights).reshape(2, *field.shape)
        for variable in (self.components.u, self.components.v):
            angle = self._turn(variable) + self._first_direction(mesh)
            total[variable] += self._from_mesh(np.cos(angle) * east + np.sin(angle) * north)
        if self.geostrophy:
            total[self.components.height] += self._from_mesh(self._height_factor * field)


def grid_direction(sites: Sites) -> np.ndarray:
    """Of the grid's own x at each site, anticlockwise from east."""
    mesh = sites.domain.grid.mesh(0)
    at = sites.locate(mesh)
    turns = np.broadcast_to(np.exp(1j * mesh.x_angle), mesh.shape).ravel()
    return np.angle((turns[at.cells] * at.weights).sum(1))
