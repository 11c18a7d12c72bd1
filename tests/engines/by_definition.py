"""Slow, plain versions of a problem's matrices, and Gaussian processes built from them."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from tests.problems import globe, plane, problem, sphere
from xdamp.engines.equations import DATA_OFFSETS, Coupling, Lattice, NormalEquations, Precision
from xdamp.engines.interpolation import Interpolation


def basis(p):
    """Columns that span the fields the problem allows."""
    ny, nx = p.lattice.shape
    label = np.arange(ny * nx).reshape(ny, nx)
    for row, tied in zip((0, -1), p.lattice.poles, strict=True):
        if tied:
            label[row] = label[row, 0]
    free = np.flatnonzero(np.broadcast_to(p.prior.free, (ny, nx)))
    names, column = np.unique(label.ravel()[free], return_inverse=True)
    return sp.csr_array((np.ones(len(free)), (free, column)), shape=(ny * nx, len(names)))


def _shift(shape, offset, values):
    j, i = np.indices(shape).reshape(2, -1)
    to = (j + offset[0]) % shape[0] * shape[1] + (i + offset[1]) % shape[1]
    return sp.csr_array((np.broadcast_to(values, shape).ravel(), (np.arange(len(j)), to)), (len(j), len(j)))


def mass_and_stiffness(p):
    shape, span = p.lattice.shape, basis(p)
    stiffness = _shift(shape, (0, 0), p.prior.excess)
    for d, w in p.prior.edges.items():
        stiffness = stiffness + _shift(shape, (0, 0), w) - _shift(shape, d, w)
    return span.T @ _shift(shape, (0, 0), p.prior.mass) @ span, span.T @ stiffness @ span


def dense(p):
    """Q + O on the columns of ``basis``."""
    mass, stiffness = (a.toarray() for a in mass_and_stiffness(p))
    step, span = stiffness / mass.diagonal()[:, None], basis(p)
    terms = [mass @ np.linalg.matrix_power(step, k) for k in range(p.degree + 1)]

    def block(powers, planes):
        half = sum(_shift(p.lattice.shape, d, a) for d, a in zip(DATA_OFFSETS, planes, strict=False))
        data = half + half.T - sp.diags_array(planes[0].ravel())
        return np.tensordot(powers, terms, 1) + (span.T @ data @ span).toarray()

    if p.coupling is None:
        return block(p.prior.powers, p.data)
    blocks = [[0 * mass for _ in p.data] for _ in p.data]
    for t, planes in enumerate(p.data):
        blocks[t][t] = block(p.prior.powers[t], planes)
        if t:
            blocks[t - 1][t] = blocks[t][t - 1] = block(p.coupling.powers[t - 1], p.coupling.data[t - 1])
    return np.block(blocks)


def dense_covariance(p):
    """(Q + O)⁻¹ between all nodes."""
    span = sp.block_diag([basis(p)] * (1 if p.coupling is None else len(p.data)), "csr")
    return span @ np.linalg.inv(dense(p)) @ span.T


def kriged(p, error, corners=1, count=30):
    """For whole nu: a problem with new reports, its right-hand side, mean, and variance at some nodes.

    The reference works with covariances, so it loses no digits to the precision's condition number.
    """
    rng, (ny, nx), span = np.random.default_rng(1), p.lattice.shape, basis(p)
    mass, stiffness = mass_and_stiffness(p)
    solve = splu(stiffness.tocsc(), "MMD_AT_PLUS_A").solve

    def covariance_with(rows):
        columns = solve((rows @ span).T.toarray())
        for _ in range(p.degree - 1):
            columns = solve(mass @ columns)
        return span @ columns / p.prior.powers[-1]

    first = rng.integers(1, ny - 2, count) * nx + rng.integers(0, nx - 1, count)
    cells, weights = first[:, None] + [0, 1, nx, nx + 1][:corners], rng.dirichlet(np.ones(corners), count)
    reads = sp.csr_array((weights.ravel(), cells.ravel(), np.arange(count + 1) * corners), (count, ny * nx))
    seen = covariance_with(reads)
    among = reads @ seen + error**2 * np.eye(count)
    values = np.linalg.cholesky(among) @ rng.standard_normal(count)
    nodes = np.setdiff1d(np.r_[0, nx, 2 * nx, ny * nx - 1, rng.integers(0, ny * nx, 12)], cells)
    prior = covariance_with(sp.eye_array(ny * nx, format="csr")[nodes])[nodes].diagonal()
    variance = prior - np.einsum("nk,kn->n", seen[nodes], np.linalg.solve(among, seen[nodes].T))
    observer, precision = Interpolation((ny, nx), cells, weights), np.full(count, error**-2)
    mean = (seen @ np.linalg.solve(among, values)).reshape(ny, nx)
    posed = replace(p, data=observer.gram(precision))
    return posed, observer.transpose(precision * values)[None], mean, nodes, variance


def scrambled(seed, times=0, largest=14):
    """A problem of random shape, topology, degree and coefficients."""
    rng = np.random.default_rng(seed)
    ny, nx = shape = int(rng.integers(3, largest)), int(rng.choice([1, 2, 3, 4, *range(5, largest, 2)]))
    periodic, poles, degree = bool(seed % 2), tuple((rng.random(2) < 0.4).tolist()), 1 + seed // 2 % 4
    j, i = np.indices(shape)
    free = rng.random(shape) > rng.choice([0, 0.3])
    free[1, 0] = True

    def inside(d):
        return (j + d[0] < ny) & (periodic | (i + d[1] >= 0) & (i + d[1] < nx))

    edges = {d: rng.random(shape) * inside(d) for d in DATA_OFFSETS[1:]}
    edges |= {(-d[0], -d[1]): np.roll(w, d, (0, 1)) for d, w in edges.items()}
    mass, powers = rng.uniform(0.3, 1, shape), rng.uniform(0.1, 1, degree + 1)

    def planes():
        found = np.stack([rng.uniform(-1, 1, shape) * inside(d) for d in DATA_OFFSETS])
        found[0] += 9
        return found

    data, coupling = planes(), None
    if times:
        data = np.stack([planes() for _ in range(times)])
        joins = -0.4 * powers * rng.random((times - 1, degree + 1))
        coupling, powers = Coupling(joins, 0.01 * data[1:]), powers * rng.uniform(1, 2, (times, degree + 1))
    lattice = Lattice(shape, periodic, poles, False, np.arange(ny + 1), np.arange(nx + 1), np.ones((1, 1)))
    return NormalEquations(
        lattice, Precision(mass, mass + rng.random(shape), edges, free, powers), data, coupling
    )


def _coast(shape):
    j, i = np.indices(shape)
    return (i != shape[1] // 2) & (np.hypot(j - 6, i - 5) > 2.5)


def _fine_poles():
    """Polar cells as narrow, for their height, as those of a 0.25 degree globe."""
    return sphere(np.linspace(-90, 90, 11), np.arange(0, 360, 0.25))


#: Problems as the analysis poses them, small enough for ``dense``.
ORDINARY = {
    "pinned plane": lambda: problem(plane(21, 26), 0.2, dirichlet=True, error=1e-3),
    "rough, anisotropic": lambda: problem(plane(14), 0.2, nu=0.4, anisotropy=3, angle=30, method="linear"),
    "barriers": lambda: problem(plane(16), 0.2, sea=_coast((16, 16)), method="linear"),
    "globe": lambda: problem(globe(10), 1500, method="linear"),
    "globe, nu=2": lambda: problem(globe(12), 2500, nu=2),
    "globe, nu=3": lambda: problem(globe(15), 3000, nu=3, anisotropy=2, angle=60),
}

#: Those whose assembled matrix loses most or all of its digits, as ``kriged`` returns them.
STIFF = {
    "fine poles": lambda: kriged(problem(_fine_poles(), 5000)[0], 0.1),
    "fine poles, nu=3": lambda: kriged(problem(_fine_poles(), 5000, nu=3)[0], 0.1, 4),
    "long lengthscale, nu=3": lambda: kriged(problem(plane(30), 20, nu=3)[0], 0.01),
    "precise at nodes": lambda: kriged(problem(globe(5), 1000, nu=2)[0], 1e-6),
    "precise between nodes": lambda: kriged(problem(globe(5), 1000)[0], 1e-6, 4),
}
