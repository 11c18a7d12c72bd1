"""Whatever the mixture of report errors, a field that is said to have converged is the exact one."""

from dataclasses import replace
from functools import partial

import jax
import numpy as np
import pytest

from tests.dense import misfit
from tests.engines.mixtures import between_times, equations, mixture, one_precise_report, prior_on
from tests.problems import globe, plane, sphere
from xdamp import Exact, MessagePassing
from xdamp.engines.compiling import quick_options
from xdamp.engines.message_passing import implicit, rounding, systems
from xdamp.engines.message_passing.rounding import suits_single
from xdamp.engines.settings import UncompiledMessagePassing

TOLERANCE = MessagePassing().tolerance
GRIDS = {
    "plane": (plane(82), 0.15, True),
    "globe": (globe(3), 2000, False),
    "region": (sphere(np.linspace(30, 72, 101), np.linspace(-20, 40, 127)), 500, False),
}


def solve(matrix, rhs):
    """What the default engine finds, and how far that is from the exact engine's answer."""
    found, exact = (engine._prepare(matrix)(rhs) for engine in (MessagePassing(), Exact()))
    return found, np.array([*map(misfit, found.increment, exact.increment)])


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("grid", GRIDS)
def test_mixed_errors(grid, seed):
    found, miss = solve(*equations(*mixture(prior_on(*GRIDS[grid]), seed)))
    assert found.converged and found.iterations <= 25 and miss < TOLERANCE


@pytest.mark.parametrize("error", [1e-4, 1e-5, 1e-6])
def test_without_patches_the_iteration_goes_on_until_it_is_right(monkeypatch, error):
    monkeypatch.setattr(systems, "patch_nodes", lambda problem: None)
    found, miss = solve(*equations(*one_precise_report(prior_on(*GRIDS["plane"]), error)))
    assert found.converged and miss < TOLERANCE


def test_precise_reports_between_nodes_keep_a_large_grid_in_double_precision():
    matrix, rhs = equations(*mixture(prior_on(globe(0.75), 80), 27))
    found = UncompiledMessagePassing()._prepare(matrix)(rhs)
    assert found.converged and found.iterations <= 8
    assert misfit(found.increment, Exact()._prepare(matrix)(rhs).increment) < TOLERANCE


def test_single_precision_in_the_cycle_costs_no_digits_of_the_answer():
    prior, rng = prior_on(globe(0.75), 1200), np.random.default_rng(0)
    matrix, rhs = equations(prior, prior.reads(3000, rng), np.full(3000, 0.2), rng.normal(size=3000))
    found = UncompiledMessagePassing(tolerance=1e-10)._prepare(matrix)(rhs)
    assert suits_single(matrix) and found.converged and found.iterations <= 22
    assert misfit(found.increment, Exact()._prepare(matrix)(rhs).increment) < 1e-9


@pytest.mark.parametrize("grid", GRIDS)
def test_coarse_levels_in_single_precision_cost_no_iterations(monkeypatch, grid):
    """The globe's polar rows and the region's margins must stay in double precision for that."""
    field, *rest = GRIDS[grid]
    prior, rng = prior_on(globe(1) if grid == "globe" else field, *rest), np.random.default_rng(0)
    matrix, rhs = equations(prior, prior.reads(60, rng), np.full(60, 0.2), rng.normal(size=60))
    double = UncompiledMessagePassing()._prepare(matrix)(rhs)
    monkeypatch.setattr(rounding, "FEWEST_NODES", 0)
    single = UncompiledMessagePassing()._prepare(matrix)(rhs)
    assert suits_single(matrix) and single.converged and single.iterations <= double.iterations + 1
    assert 0 < misfit(single.increment, double.increment) < TOLERANCE


def test_a_breakdown_in_single_precision_is_solved_again_in_double(monkeypatch):
    matrix, rhs = equations(*mixture(prior_on(globe(0.75), 80), 27))
    monkeypatch.setattr(rounding, "suits_single", lambda problem: True)
    found = UncompiledMessagePassing()._prepare(matrix)(rhs)
    assert found.converged and misfit(found.increment, Exact()._prepare(matrix)(rhs).increment) < TOLERANCE


def test_dense_reports_do_not_count_as_locking():
    prior = prior_on(plane(82), 0.02, True)
    reads = prior.reads(60_000, np.random.default_rng(0))
    found, miss = solve(*equations(prior, reads, np.full(60_000, 0.2), np.cos(np.arange(60_000))))
    assert found.iterations <= 6 and miss < TOLERANCE


def test_mixed_errors_in_a_batch():
    prior = prior_on(globe(6), 3000)
    made = [equations(*mixture(prior, seed)) for seed in range(8)]
    made += [equations(*one_precise_report(prior, error)) for error in np.geomspace(1e-6, 0.1, 8)]
    batch = replace(made[0][0], data=np.stack([matrix.data for matrix, _ in made]))
    found, miss = solve(batch, np.concatenate([rhs for _, rhs in made]))
    assert found.converged.all() and miss.max() < TOLERANCE


@pytest.mark.parametrize("error", [0.3, 1e-2, 1e-4, 1e-5, 1e-6])
def test_a_precise_report_between_two_times(error):
    found, miss = solve(*between_times(prior_on(plane(12), 0.3, True), error))
    assert found.converged and miss < TOLERANCE


def test_the_differentiable_solve():
    prior = prior_on(*GRIDS["plane"])
    reads = one_precise_report(prior, 1)[1]

    @partial(jax.jit, compiler_options=quick_options())
    def increment(errors, values):
        return implicit.solve(
            prior.lattice, prior.precision, reads.cells, reads.weights, errors**-2, values, TOLERANCE, 300
        )

    for error in (1e-4, 1e-5, 1e-6):
        reports = one_precise_report(prior, error)
        matrix, rhs = equations(*reports)
        with jax.enable_x64(True):
            found = np.asarray(increment(*reports[2:]))
        assert misfit(found, Exact()._prepare(matrix)(rhs).increment[0]) < TOLERANCE
