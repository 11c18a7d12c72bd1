"""An analysis from a mesh's members with SciPy, and the dense Gaussian process that it should match."""

import numpy as np
import scipy.sparse as sparse
from scipy.sparse.linalg import splu
from scipy.special import k1

from tests.grids.samples import great_circle, vectors

NOISE = 0.3


def mesh_increment(grid, lengthscale, y, x, innovations):
    mesh, kappa = grid.mesh(lengthscale), np.sqrt(2) / lengthscale
    node = np.arange(np.prod(mesh.shape)).reshape(mesh.shape)
    for end, pole in zip((0, -1), mesh.poles, strict=True):
        if pole:
            node[end] = node[end, 0]
    node = np.unique(node, return_inverse=True)[1].reshape(mesh.shape)
    size = node.max() + 1

    def flat(member):
        return np.broadcast_to(member, mesh.shape).ravel()

    area, rim = (np.bincount(node.ravel(), flat(member)) for member in (mesh.area, mesh.rim))
    pick = sparse.identity(size, format="csr")
    stiffness = sparse.diags(kappa**2 * area + 0.7 * kappa * rim)
    for axis, conductance in enumerate((mesh.y_conductance, mesh.x_conductance)):
        difference = pick[np.roll(node, -1, axis).ravel()] - pick[node.ravel()]
        stiffness += difference.T @ sparse.diags(flat(conductance)) @ difference

    # The inverse of Q = K A^-1 K / (4 pi kappa^2), applied through the factors of K.
    at = grid.locate_on(mesh, y, x)
    assert at.inside.all()
    spread = np.zeros((size, len(y)))
    np.add.at(spread, (node.ravel()[at.cells], np.arange(len(y))[:, None]), at.weights)
    solve = splu(stiffness.tocsc(), permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0).solve
    covariance = 4 * np.pi * kappa**2 * solve(area[:, None] * solve(spread))
    weights = np.linalg.solve(spread.T @ covariance + NOISE**2 * np.eye(len(y)), innovations)
    return grid.from_mesh(mesh, (covariance @ weights)[node])


def dense_increment(cells, lengthscale, y, x, innovations, on_sphere=True):
    def covariance(to_y, to_x):
        if on_sphere:
            distance = great_circle(vectors(to_y, to_x)[..., None, :], vectors(y, x))
        else:
            distance = np.hypot(to_y[..., None] - y, to_x[..., None] - x)
        scaled = np.maximum(np.sqrt(2) * distance / lengthscale, 1e-12)
        return scaled * k1(scaled)

    return covariance(*cells) @ np.linalg.solve(covariance(y, x) + NOISE**2 * np.eye(len(y)), innovations)


def misfit(grid, lengthscale, y, x, seed=0):
    """The largest difference between the two, over the largest increment."""
    innovations = np.random.default_rng(seed).normal(size=len(y))
    dense = dense_increment(grid.positions(), lengthscale, y, x, innovations, grid.on_sphere)
    ours = mesh_increment(grid, lengthscale, y, x, innovations)
    return np.nanmax(np.abs(ours - dense)) / np.nanmax(np.abs(dense))
