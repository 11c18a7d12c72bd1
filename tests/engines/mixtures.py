"""Seeded reports whose errors differ by many orders of magnitude."""

from typing import NamedTuple

import numpy as np

from xdamp.engines.equations import Coupling, Lattice, NormalEquations, Precision
from xdamp.engines.interpolation import Interpolation
from xdamp.grids import Grid, Mesh, find_grid
from xdamp.priors.dynamics import decay
from xdamp.priors.precision import Discretisation, matern_precision


class GriddedPrior(NamedTuple):
    grid: Grid
    mesh: Mesh
    lattice: Lattice
    precision: Precision

    def reads(self, count, rng, on_nodes=0.0):
        """Reports at random places, of which a share are moved to the nearest node."""
        y, x = (rng.uniform(along.min(), along.max(), count) for along in self.grid.positions())
        at, moved = self.grid.locate_on(self.mesh, y, x), rng.random((count, 1)) < on_nodes
        weights = np.where(moved, np.eye(4)[at.weights.argmax(1)], at.weights)
        free = np.broadcast_to(self.precision.free, self.mesh.shape).ravel()
        return Interpolation(self.mesh.shape, at.cells, weights * free[at.cells])


def prior_on(field, lengthscale, dirichlet=False):
    grid = find_grid(field)
    shape = Discretisation(grid.mesh(0 if dirichlet else lengthscale), dirichlet=dirichlet)
    precision = matern_precision(shape, lengthscale, 1, grid.spacing, grid.on_sphere)
    return GriddedPrior(grid, shape.mesh, shape.lattice, precision)


def mixture(prior, seed):
    """Errors from 1e-6 to 10 sigma: spread evenly in their logarithm, or a few precise among many loose."""
    rng = np.random.default_rng(seed)
    count = int(10 ** rng.uniform(1, 3))
    errors = 10 ** rng.uniform(-6, 1, count)
    if seed % 2:
        errors[3:] = 10 ** rng.uniform(-1, 1, count - 3)
    return prior, prior.reads(count, rng, on_nodes=seed % 3 / 3), errors, rng.normal(size=count)


def one_precise_report(prior, error):
    """The hardest case for a stopping rule: so few modes are locked that they are met last."""
    rng = np.random.default_rng(1)
    return prior, prior.reads(60, rng), np.append(error, np.ones(59)), rng.normal(size=60)


def equations(prior, reads, errors, values):
    matrix = NormalEquations(prior.lattice, prior.precision, reads.gram(errors**-2))
    return matrix, reads.transpose(values / errors**2)[None]


def between_times(prior, error):
    """The equations for three times, with every report between two of them and only the first precise."""
    rng = np.random.default_rng(0)
    reads, later, size = prior.reads(20, rng), rng.random((20, 1)), np.prod(prior.mesh.shape)
    cells = reads.cells + size * rng.integers(0, 2, (20, 1))
    weights = np.hstack([reads.weights * (1 - later), reads.weights * later])
    reads = Interpolation((3, *prior.mesh.shape), np.hstack([cells, cells + size]), weights)
    precision = np.append(error, np.ones(19)) ** -2
    powers, beside = decay(np.full(2, 0.5), prior.precision.powers)
    own, linked = reads.gram_in_time(precision)
    matrix = NormalEquations(
        prior.lattice, prior.precision._replace(powers=powers), own, Coupling(beside, linked)
    )
    return matrix, reads.transpose(precision * rng.normal(size=20))[None]
