import subprocess
import sys
from dataclasses import replace
from functools import cache
from importlib.util import find_spec

import numpy as np
import pytest

from tests.engines.by_definition import ORDINARY, STIFF, dense_covariance, kriged, scrambled
from tests.problems import globe, plane, problem
from xdamp.engines.direct import exact
from xdamp.engines.direct.sparse import System
from xdamp.errors import ConvergenceError

needs_cholmod = pytest.mark.skipif(find_spec("sksparse") is None, reason="scikit-sparse is absent")
either = pytest.mark.parametrize("cholmod", [False, pytest.param(True, marks=needs_cholmod)])


def distance(found, expected):
    return np.abs(found.ravel() - expected.ravel()).max() / np.abs(expected).max()


@cache
def stiff(name):
    return STIFF[name]()


@either
@pytest.mark.parametrize("name", ORDINARY)
def test_matches_a_dense_solve(name, cholmod):
    p, rhs = ORDINARY[name]()
    solution = exact.prepare(p, cholmod)(rhs)
    assert solution.increment.shape == rhs.shape
    assert distance(solution.increment, dense_covariance(p) @ rhs.ravel()) < 1e-8
    assert solution.converged.all() and solution.residual < 1e-10 and solution.iterations <= 2


@either
@pytest.mark.parametrize("times", [0, 1, 3, 6])
def test_any_shape_topology_and_degree(times, cholmod):
    for seed in range(16 if times else 64):
        p = scrambled(seed, times, 8 if times else 14)
        rhs = np.random.default_rng(seed).standard_normal((2, *p.data.shape[:-3], *p.lattice.shape))
        found = exact.prepare(p, cholmod)(rhs).increment
        assert found.shape == rhs.shape
        assert distance(found, rhs.reshape(2, -1) @ dense_covariance(p)) < 1e-8, seed


@pytest.mark.parametrize("times", [0, 3])
def test_assembled_and_factored_forms_agree(times):
    # Refinement would hide a fault in the assembled matrix.
    for seed in range(16):
        system = System(scrambled(seed, times))
        u = np.random.default_rng(seed).standard_normal((system.times * system.size, 2))
        assert distance(system.assemble() @ u, system.apply(u)) < 1e-12
        assert sorted(system.ordering()) == list(range(len(u)))


@either
@pytest.mark.parametrize("name", STIFF)
def test_keeps_its_digits(name, cholmod):
    p, rhs, mean, *_ = stiff(name)
    # Weights of 1e12 between nodes are already rounded by 1e-4 in the problem's own planes.
    tolerance = 1e-3 if name == "precise between nodes" else 1e-6
    assert distance(exact.prepare(p, cholmod)(rhs).increment, mean) < tolerance


@either
def test_refuses_what_double_precision_cannot_hold(cholmod):
    p, rhs, *_ = kriged(problem(globe(10), 1500)[0], 1e-10, 4)
    with pytest.raises(ConvergenceError, match="obs_error"):
        exact.prepare(p, cholmod)(rhs)


def test_refuses_a_right_hand_side_that_is_not_finite():
    p, rhs = problem(plane(8), 0.3)
    with pytest.raises(ConvergenceError, match="finite"):
        exact.prepare(p)(rhs * np.nan)


@either
def test_many_right_hand_sides_share_a_factor(cholmod, monkeypatch):
    monkeypatch.setattr(exact, "_BLOCK", 500)
    p, rhs = problem(globe(15), 2000)
    solver, ticks, scales = exact.prepare(p, cholmod), [], np.array([1, 0, -3, 1e-30, 1e30])
    many = rhs * scales[:, None, None]
    solution, one = solver(many, ticks.append), solver(rhs).increment
    np.testing.assert_allclose(solution.increment, one * scales[:, None, None], rtol=1e-7)
    np.testing.assert_array_equal(many, rhs * scales[:, None, None])
    assert solution.residual.shape == solution.iterations.shape == solution.converged.shape == (5,)
    assert len(ticks) > 1


def test_independent_problems_take_one_right_hand_side_each():
    problems, sides = zip(*(problem(plane(10), 0.3, seed=seed) for seed in range(3)), strict=True)
    batch = replace(problems[0], data=np.stack([p.data for p in problems]))
    found = exact.prepare(batch)(np.concatenate(sides)).increment
    for u, p, rhs in zip(found, problems, sides, strict=True):
        assert distance(u, dense_covariance(p) @ rhs.ravel()) < 1e-9


def test_no_free_node_gives_no_increment():
    p, rhs = problem(plane(6), 0.3)
    p = replace(p, prior=p.prior._replace(free=np.zeros((1, 1), bool)))
    assert not exact.prepare(p)(rhs + 1).increment.any()


@needs_cholmod
def test_the_ordering_fills_little_more_than_metis():
    from scipy.sparse import csc_matrix
    from sksparse.cholmod import cholesky

    system = System(problem(globe(3), 1000, method="linear", share=1)[0])
    matrix, order = csc_matrix(system.assemble()), system.ordering()
    ours = cholesky(matrix[order][:, order], ordering_method="natural").L().nnz
    assert ours < 1.1 * cholesky(matrix, ordering_method="metis").L().nnz


def test_needs_no_jax():
    code = "import sys; from xdamp.engines.direct import exact, variance; sys.exit('jax' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
