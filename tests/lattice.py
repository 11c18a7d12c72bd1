"""The lattice model written out as dense matrices, from its definition.

Only the places of the margin's nodes come from xdamp. Fields have increasing coordinates, and end in y and x.
"""

from functools import reduce
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy.linalg import cho_factor, cho_solve

from xdamp.grids import find_grid

RADIUS = 6371.0
START = pd.Timestamp("2020-01-01")
_AXES = {
    "globe": {"lat": np.linspace(-90, 90, 19), "lon": np.arange(0.0, 360, 20)},
    "region": {"lat": np.arange(40.0, 50), "lon": np.arange(-6.0, 6)},
    "plane": {"y": np.arange(10.0), "x": np.arange(12.0)},
}
#: About the size of a cell in each.
CELL = {"globe": 1600.0, "region": 100.0, "plane": 1.0}


def blank(kind, hours=None, name="f", **leading):
    """Zeros on a small grid, after a time axis at these hours and any other axes."""
    times = {} if hours is None else {"time": START + pd.to_timedelta(hours, "h")}
    coords = times | leading | _AXES[kind]
    return xr.DataArray(np.zeros([len(c) for c in coords.values()]), coords, tuple(coords), name=name)


def wavy(field, seed):
    """A smooth pattern of about unit size, along all of the field's dimensions."""
    rng = np.random.default_rng(seed)
    axes = np.meshgrid(*(np.linspace(0, 1, size) for size in field.shape), indexing="ij")
    values = sum(
        np.sin(np.tensordot(rng.uniform(-5, 5, field.ndim), axes, 1) + phase)
        for phase in rng.uniform(0, 6, 2)
    )
    return field.copy(data=values).drop_attrs(deep=False)


def scattered(field, count, seed=0):
    """Places anywhere between the field's coordinates."""
    rng, found = np.random.default_rng(seed), {}
    for dim in field.dims:
        low, high = field[dim].values.min(), field[dim].values.max()
        high = 360 if dim == "lon" and high - low > 330 else high
        found[dim] = low + (high - low) * rng.random(count)
    table = pd.DataFrame(found)
    return table.assign(time=table.time.dt.round("min")) if "time" in table else table


class Nodes(NamedTuple):
    """A lattice with its margin, and the correlation between all of its nodes."""

    y: np.ndarray
    x: np.ndarray
    core: np.ndarray  #: The field's own cells among the nodes.
    matrix: np.ndarray
    root: np.ndarray  #: For nu = 1: the same field as a function of white noise at the nodes.


def _edges(nodes):
    whole = np.r_[2 * nodes[0] - nodes[1], nodes, 2 * nodes[-1] - nodes[-2]]
    return (whole[1:] + whole[:-1]) / 2


def nodes(field, length, nu=1, sea=None, dirichlet=False):
    """Finite volumes for (kappa² - Laplacian)^(nu + 1), with a Robin edge and each pole as one node."""
    on_sphere, lengths = "lat" in field.dims, np.asarray(length, float)
    mesh = find_grid(field).mesh(0 if dirichlet else np.quantile(lengths, 0.9))
    pads = [(part.start, size - part.stop) for part, size in zip(mesh.core, mesh.shape, strict=True)]
    y, x = (np.radians(mesh.y), np.radians(mesh.x)) if on_sphere else (mesh.y, mesh.x)
    y_edges, width = _edges(y), np.diff(_edges(x))
    scale, at_node, at_face = 1.0, np.ones(len(y)), np.ones(len(y) + 1)
    band = height = np.diff(y_edges)
    if on_sphere:
        y_edges = np.clip(y_edges, -np.pi / 2, np.pi / 2)
        scale, at_node, at_face = RADIUS, np.cos(y), np.cos(y_edges)
        band, height = np.diff(np.sin(y_edges)), np.diff(y_edges)

    def padded(values):
        return np.pad(np.broadcast_to(values, field.shape[-2:]), pads, mode="edge")

    kappa, wet = np.sqrt(2 * nu) / padded(lengths), padded(True if sea is None else sea).copy()
    rim, number = np.zeros(mesh.shape), np.arange(wet.size).reshape(mesh.shape)
    rim[[0, -1]] = scale * at_face[[0, -1], None] * width
    rim[:, [0, -1]] += scale * height[:, None] * (not mesh.periodic)
    for row in (0, -1):
        if mesh.poles[row]:
            number[row] = number[row, 0]
    mass = np.bincount(number.ravel(), (kappa**2 * scale**2 * np.outer(band, width)).ravel(), wet.size)
    stiffness = np.diag(
        mass + np.bincount(number.ravel(), (0.7 * kappa * rim).ravel(), wet.size) * (not dirichlet)
    )

    def join(a, b, conductance):
        if wet[a] and wet[b] and number[a] != number[b]:
            stiffness[np.ix_(*[[number[a], number[b]]] * 2)] += conductance * np.array([[1, -1], [-1, 1]])

    for j, i in np.ndindex(mesh.shape):
        if j + 1 < len(y):
            join((j, i), (j + 1, i), at_face[j + 1] * width[i] / (y[j + 1] - y[j]))
        if i + 1 < len(x) or mesh.periodic:
            gap = x[i + 1] - x[i] if i + 1 < len(x) else x[0] + 2 * np.pi - x[i]
            join((j, i), (j, (i + 1) % len(x)), height[j] / at_node[j] / gap)
    if dirichlet:
        wet[[0, -1]] = wet[:, [0, -1]] = False
    free = np.unique(number[wet])
    inverse = np.linalg.inv(stiffness[np.ix_(free, free)])
    matrix = np.zeros_like(stiffness)
    matrix[np.ix_(free, free)] = np.linalg.matrix_power(inverse * mass[free], nu) @ inverse
    variance = 1 / (4 * np.pi * nu)
    if on_sphere and not dirichlet:
        n, size = np.arange(200_000.0), (np.median(kappa) * RADIUS) ** 2
        variance = np.sum((2 * n + 1) / (1 + n * (n + 1) / size) ** (nu + 1)) / (4 * np.pi * size)
    spread = np.sqrt(np.full(wet.size, variance) if sea is None else np.maximum(np.diag(matrix), 1e-300))
    matrix = (matrix / spread / spread[:, None])[np.ix_(number.ravel(), number.ravel())]
    root = np.zeros_like(stiffness)
    root[np.ix_(free, free)] = inverse * np.sqrt(mass[free]) / spread[free, None]
    return Nodes(mesh.y, mesh.x, np.arange(wet.size).reshape(mesh.shape)[mesh.core].ravel(), matrix, root)


def horizontal(field, length, **settings):
    found = nodes(field, length, **settings)
    return found.matrix[np.ix_(found.core, found.core)]


def in_time(field, hours):
    """Without a timescale the times are independent."""
    lag = np.abs(field.time.values[:, None] - field.time.values) / np.timedelta64(1, "h")
    return np.exp(-lag / hours) if hours else np.eye(len(lag))


def in_vertical(levels, length):
    lag = np.sqrt(3) * np.abs(np.subtract.outer(*[np.asarray(levels, float)] * 2)) / length
    return (1 + lag) * np.exp(-lag)


def separable(field, sigma, *matrices):
    """The covariance between all of the field's cells, from a correlation for each dimension in order."""
    spread = (xr.zeros_like(field) + sigma).transpose(*field.dims).values.ravel()
    return spread[:, None] * reduce(np.kron, matrices) * spread


def hats(knots, at, period=None):
    """(places, knots) for linear interpolation."""
    knots, at = (
        np.asarray(a, "M8[s]" if np.asarray(a).dtype.kind == "M" else float).astype(float)
        for a in (knots, at)
    )
    order = np.argsort(knots)
    return np.column_stack(
        [np.interp(at, knots[order], unit[order], period=period) for unit in np.eye(len(knots))]
    )


def reading(field, places):
    """H, which leaves out the cells that are NaN. It is linear in the logarithm of a pressure."""
    weights = np.ones((len(places), 1))
    for dim in field.dims:
        scale = np.log if dim == "pressure" else np.asarray
        own = hats(
            scale(field[dim].values),
            scale(places[dim].values),
            360 if dim == "lon" and field.lon.size == 18 else None,
        )
        weights = (weights[:, :, None] * own[:, None]).reshape(len(places), -1)
    weights = weights * field.notnull().values.ravel()
    with np.errstate(invalid="ignore"):
        return weights / weights.sum(1, keepdims=True)


def draw(covariance, rng):
    return np.linalg.cholesky(covariance + 1e-9 * np.eye(len(covariance))) @ rng.normal(size=len(covariance))


class Dense(NamedTuple):
    increment: np.ndarray
    covariance: np.ndarray

    def std(self, read=None):
        variance = np.diag(self.covariance) if read is None else ((read @ self.covariance) * read).sum(1)
        return np.sqrt(np.maximum(variance, 0))


def solve(covariance, read, innovation, error, trend=None):
    """Kriging. ``trend`` is (cells, columns), whose coefficients have a flat prior."""
    across = covariance @ read.T
    factor = cho_factor(read @ across + np.diag(np.broadcast_to(error, len(read)) ** 2))
    gain = cho_solve(factor, across.T).T
    increment, covariance = gain @ np.asarray(innovation), covariance - gain @ across.T
    if trend is None:
        return Dense(increment, covariance)
    design = read @ trend
    weighted, left = cho_solve(factor, design), trend - gain @ design
    spread = np.linalg.inv(design.T @ weighted)
    return Dense(
        increment + left @ spread @ weighted.T @ np.asarray(innovation), covariance + left @ spread @ left.T
    )


def miss(ours, theirs):
    """The RMS difference over the RMS of ``theirs``, where ``ours`` is not NaN."""
    ours, theirs = np.ravel(ours), np.ravel(theirs)
    known = ~np.isnan(ours)
    assert known.mean() > 0.5
    return float(np.linalg.norm((ours - theirs)[known]) / np.linalg.norm(theirs[known]))


def relative_miss(ours, theirs):
    """The RMS of the ratio's departure from one, which is how an error map states its accuracy."""
    return float(np.sqrt(np.nanmean((np.ravel(ours) / np.ravel(theirs) - 1) ** 2)))


def assert_draws_follow(draws, mean, std):
    """Their mean and their spread are as close to these as their number allows."""
    count = draws.sizes["sample"]
    scores = (draws.values.reshape(count, -1) - np.ravel(mean)) / np.ravel(std)
    assert np.sqrt(np.nanmean(scores.mean(0) ** 2)) < 2 / np.sqrt(count)
    assert abs(np.sqrt(np.nanmean(scores**2)) - 1) < 0.4 / np.sqrt(count)
