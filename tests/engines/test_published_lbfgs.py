"""The paper's 3D-Var, against the exact engine."""

import subprocess
import sys

import jax
import numpy as np

from tests.problems import globe, plane, problem
from xdamp.engines.direct import exact
from xdamp.engines.published.lbfgs import minimise
from xdamp.engines.settings import ThreeDVar
from xdamp.engines.stencil import frame_of


def square(**options):
    return problem(plane(23, 29), 0.15, **{"dirichlet": True, "share": 0.1, "error": 1e-3} | options)


def solve(case, **settings):
    found = ThreeDVar.published(**settings)._prepare(case[0])(case[1])
    wanted = exact.prepare(case[0])(case[1]).increment
    return found, np.linalg.norm(found.increment - wanted) / np.linalg.norm(wanted)


def test_precise_reports_are_met_without_compiling_again(capfd):
    found, distance = solve(square())
    assert found.converged[0] and found.iterations[0] < 150 and distance < 1e-3
    assert isinstance(found.increment, np.ndarray) and not jax.config.jax_enable_x64
    compiled = minimise._cache_size()
    found, distance = solve(square(seed=1, error=1e-5), tolerance=1e-8, max_iterations=600)
    assert found.converged[0] and distance < 1e-7
    assert minimise._cache_size() == compiled and capfd.readouterr() == ("", "")


def test_the_globe_has_one_value_at_each_pole():
    found, distance = solve(problem(globe(15), 2000, share=0.3, method="linear"), tolerance=1e-6)
    assert found.converged[0] and distance < 1e-5 and not np.ptp(found.increment[0, [0, -1]], axis=1).any()


def test_the_iteration_limit_is_not_convergence():
    found, _ = solve(square(), max_iterations=5)
    assert found.iterations[0] == 5 and not found.converged[0]


def test_a_tolerance_of_zero_ends_at_the_solution(capfd):
    assert solve(square(), tolerance=0, max_iterations=5000)[1] < 1e-9
    assert capfd.readouterr() == ("", "")


def test_a_small_gradient_far_from_the_solution_is_not_convergence():
    matrix, rhs = square()
    found, distance = solve((matrix, 1e-6 * rhs))
    assert found.residual[0] < 1e-3 and distance > 0.15 and not found.converged[0]


def test_no_innovation_gives_no_increment():
    matrix, rhs = square()
    found = ThreeDVar.published()._prepare(matrix)(0 * rhs)
    assert found.converged[0] and not found.increment.any()


def test_it_lowers_for_cuda():
    matrix, rhs = square()
    with jax.enable_x64(True):
        arguments = matrix.prior, matrix.data, rhs[0], rhs[0], 1e-3, 500, frame_of(matrix.lattice)
        assert jax.export.export(minimise, platforms=["cuda"])(*arguments).platforms == ("cuda",)


def test_the_import_is_quiet():
    code = "import warnings; warnings.filterwarnings('error', 'JAXopt'); import xdamp.engines.published.lbfgs"
    subprocess.run([sys.executable, "-c", code], check=True)
