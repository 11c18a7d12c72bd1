"""What the covariance between points depends on: where they are, and each term's kernel and loadings."""

from math import inf
from typing import Any, NamedTuple

import numpy as np


class Axes(NamedTuple):
    spacing: float  #: A typical cell's size, in the grid's unit.
    on_sphere: bool
    times: np.ndarray  #: In seconds.
    levels: np.ndarray
    heights: np.ndarray


class Points(NamedTuple):
    position: np.ndarray  #: (n, 3) from the Earth's centre, or (x, y, 0) on a plane.
    nodes: np.ndarray  #: (n, corners, 3): the nodes that each point is interpolated from.
    weights: np.ndarray  #: (n, corners)
    group: np.ndarray  #: Points in different groups are independent.
    time: np.ndarray  #: A fractional index along the axis, like the next two.
    level: np.ndarray
    height: np.ndarray

    def take(self, rows: Any) -> "Points":
        return Points(*(part[rows] for part in self))

    def with_corners(self, count: int) -> "Points":
        """With nodes of no weight added, so that they can be joined to points that have more."""
        more = (0, count - self.weights.shape[1])
        nodes = np.pad(self.nodes, [(0, 0), more, (0, 0)], mode="edge") if more[1] else self.nodes
        return self._replace(nodes=nodes, weights=np.pad(self.weights, [(0, 0), more]))


class Kernel(NamedTuple):
    """A term's correlation. A scale of zero means independence along that axis, and of infinity no change."""

    lengthscale: float  #: In the grid's unit.
    nu: float = 1
    #: log(anisotropy) times the cosine and the sine of twice the angle, which is smooth through isotropy.
    ellipse: tuple[float, float] = (0.0, 0.0)
    timescale: float = 0.0
    vertical: float = 0.0
    height: float = inf
    is_diffusion: bool = False
    #: Its ellipse is being fitted, so isotropy must not be a special case.
    may_stretch: bool = False


class Loading(NamedTuple):
    """How each point takes up a term's latent field."""

    amplitude: np.ndarray  #: (n, modes): a point's value is these times the modes' values, summed.
    gradient: np.ndarray | None = None  #: (n, 3): it also has the field's derivative along this vector.
    stretch: np.ndarray | None = None  #: (n,) the local lengthscale over the kernel's.

    def take(self, rows: Any) -> "Loading":
        return Loading(*(None if part is None else part[rows] for part in self))  # type: ignore[arg-type]

    def variance(self, kernel: Kernel) -> np.ndarray:
        """At each point, as the continuous field has it."""
        total = np.einsum("nm,nm->n", self.amplitude, self.amplitude)
        if self.gradient is None:
            return total
        return total + np.square(self.gradient).sum(1) * kernel.nu / (kernel.nu - 1) / kernel.lengthscale**2


def ellipse_of(anisotropy: float, angle: float) -> tuple[float, float]:
    turn, stretch = np.radians(2 * angle), np.log(anisotropy)
    return float(stretch * np.cos(turn)), float(stretch * np.sin(turn))


def in_time(times: np.ndarray, timescale: float) -> np.ndarray:
    """The correlation matrix exp(-dt / timescale)."""
    return np.exp(-_lags(times, timescale))


def in_height(levels: np.ndarray, length: float) -> np.ndarray:
    """Matérn's correlation matrix for nu = 3/2, since profiles are smooth."""
    lag = np.sqrt(3) * _lags(levels, length)
    return (1 + lag) * np.exp(-lag)


def _lags(knots: np.ndarray, scale: float) -> np.ndarray:
    return np.abs(knots[:, None] - knots) / scale if scale else 1e3 * (1 - np.eye(len(knots)))
