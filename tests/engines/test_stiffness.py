"""The solvers of K, against SciPy's on the assembled matrix."""

import jax
import numpy as np
import pytest
from scipy.sparse.linalg import spsolve

from tests.problems import globe, plane, problem, sphere
from xdamp.engines.direct.sparse import System
from xdamp.engines.variational import arrays
from xdamp.engines.variational.stiffness import stiffness_solver

LAND = np.random.default_rng(0).random((19, 36)) > 0.3
CASES = {
    "globe": (globe(10), 3000, {}, "Fourier"),
    "tilted globe": (globe(10), 3000, {"anisotropy": 3, "angle": 30}, "Fourier"),
    "band": (sphere(np.arange(-30, 31, 5), np.arange(0, 360, 8)), 900, {"dirichlet": True}, "Fourier"),
    "globe with land": (globe(10), 3000, {"sea": LAND, "anisotropy": 2, "angle": 60}, "Dissection"),
    "cap": (sphere(np.arange(60, 91, 2), np.arange(0, 90, 3)), 900, {}, "Dissection"),
    "region": (sphere(np.arange(30, 53), np.arange(41)), 400, {"anisotropy": 3, "angle": 30}, "Dissection"),
    **{
        f"plane {n}": (plane(n, 2 * n + 1), 0.3, {"dirichlet": n > 3}, "Dissection")
        for n in (2, 5, 6, 12, 25)
    },
}


@pytest.mark.parametrize("case", CASES)
def test_each_solver_inverts_the_matrix(case):
    field, lengthscale, shape, kind = CASES[case]
    equations, _ = problem(field, lengthscale, **shape)
    system, solver = System(equations), stiffness_solver(equations.lattice, equations.prior, 0.7)
    rhs = np.random.default_rng(1).normal(size=(3, *equations.lattice.shape))
    matrix = system.stiffness.copy()
    matrix.setdiag(matrix.diagonal() + 0.7 * system.mass)
    expected = system.to_fields(spsolve(matrix.tocsc(), system.to_unknowns(rhs)))
    assert type(solver).__name__ == kind
    np.testing.assert_allclose(solver.solve(rhs), expected, atol=1e-10)
    if "globe" in case:
        with jax.enable_x64(True):
            found = jax.jit(type(solver).solve)(solver, rhs)
        np.testing.assert_allclose(found, expected, atol=1e-10)


@pytest.mark.parametrize("reverse", [False, True])
def test_the_parallel_scan_equals_the_loop(reverse):
    gain, source = np.random.default_rng(0).uniform(-1, 1, (2, 13, 4))
    with jax.enable_x64(True):
        found = jax.jit(arrays.parallel_recurrence, static_argnums=2)(gain, source, reverse)
    np.testing.assert_allclose(found, arrays.recurrence(gain, source, reverse))
