"""Small array-level problems, for testing engines without the labelled layer."""

import numpy as np
import xarray as xr

from xdamp.engines.equations import NormalEquations
from xdamp.engines.interpolation import Interpolation
from xdamp.grids import find_grid
from xdamp.priors.precision import Discretisation, matern_precision


def plane(ny, nx=None):
    nx = nx or ny
    coords = {"y": np.arange(ny) / (nx - 1), "x": np.linspace(0, 1, nx)}
    return xr.DataArray(np.zeros((ny, nx)), coords, name="field")


def sphere(lat, lon):
    return xr.DataArray(np.zeros((len(lat), len(lon))), {"lat": lat, "lon": lon}, name="field")


def globe(step):
    return sphere(np.linspace(-90, 90, round(180 / step) + 1), np.arange(0, 360, step, dtype=float))


def problem(field, lengthscale, *, share=0.05, error=0.1, nu=1, method="nearest", seed=0, **shape):
    """A problem with reports at random places and its right-hand side. ``error`` is in sigmas."""
    grid, rng = find_grid(field), np.random.default_rng(seed)
    mesh = grid.mesh(0 if shape.get("dirichlet") else lengthscale)
    if "sea" in shape:
        shape["sea"] = grid.to_mesh(mesh, shape["sea"])
    discretisation = Discretisation(mesh, **shape)
    prior = matern_precision(discretisation, lengthscale, nu, grid.spacing, grid.on_sphere)
    count = max(int(share * grid.size), 2)
    y, x = (rng.uniform(along.min(), along.max(), count) for along in grid.positions())
    at = grid.locate_on(mesh, y, x, method)
    free = np.broadcast_to(prior.free, mesh.shape).ravel()
    observer = Interpolation(mesh.shape, at.cells, at.weights * free[at.cells])
    scale = (111.2 if grid.on_sphere else 1) / lengthscale
    waves = rng.standard_normal((2, 30)) * scale * np.geomspace(0.3, 10, 30)
    values = np.cos(np.outer(y, waves[0]) + np.outer(x, waves[1])) @ np.geomspace(0.5, 0.02, 30)
    values += error * rng.standard_normal(count)
    weight = np.full(count, error**-2)
    return NormalEquations(discretisation.lattice, prior, observer.gram(weight)), observer.transpose(
        weight * values
    )[None]
