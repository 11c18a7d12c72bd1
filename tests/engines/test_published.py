"""The paper's message passing, against a plain version of its appendix and against the exact engine."""

from dataclasses import replace

import jax
import numpy as np
import pytest

from tests.problems import globe, plane, problem, sphere
from xdamp.engines.direct import exact
from xdamp.engines.direct.sparse import System
from xdamp.engines.equations import Coupling
from xdamp.engines.published.history import recorded
from xdamp.engines.published.levels import hierarchy
from xdamp.engines.published.sweeps import SweepState, sweep
from xdamp.engines.settings import MessagePassing, ThreeDVar
from xdamp.errors import ConvergenceError, InputError

published = MessagePassing.published


def square(**options):
    """One shape for most tests, so that they share a compiled sweep."""
    return problem(plane(23, 29), 0.15, **{"dirichlet": True, "share": 0.1, "error": 1e-3} | options)


def distance(solution, case):
    wanted = exact.prepare(case[0])(case[1]).increment
    return np.linalg.norm(solution.increment - wanted) / np.linalg.norm(wanted)


def solve(case, **settings):
    return published(**settings)._prepare(case[0])(case[1])


def appendix(matrix, h, c, damping, sweeps):
    """The means, and the size of each sweep's change in b. Entry (i, j) is the message from i to j."""
    own = matrix.diagonal()
    g = (matrix - np.diag(own)) / c
    a, b, changes = np.zeros_like(g), np.zeros_like(g), []
    for _ in range(100):
        alpha = (own + c * a.sum(0))[:, None] - a.T
        a = -(g**2) / alpha
    for _ in range(sweeps + 1):
        mean = (h + c * b.sum(0)) / (own + c * a.sum(0))
        change = damping * (-g * ((h + c * b.sum(0))[:, None] - b.T) / alpha - b)
        b = b + change
        changes.append(np.abs(change).sum())
    return mean, changes


@pytest.mark.parametrize(("c", "damping"), [(10, 0.6), (-2, 0.7)])
def test_sweeps_follow_the_appendix(c, damping):
    matrix, rhs = problem(plane(9, 11), 0.3, dirichlet=True, share=0.2)
    system = System(matrix)
    mean, changes = appendix(system.assemble().toarray(), system.to_unknowns(rhs)[:, 0], c, damping, 17)
    found = solve((matrix, rhs), c=c, damping=damping, max_iterations=17)
    np.testing.assert_allclose(found.increment, system.to_fields(mean[:, None]), atol=1e-11)
    assert found.residual[0] == pytest.approx(changes[-1] / changes[1])
    assert found.iterations[0] == 17 and not found.converged[0]


@pytest.mark.parametrize(
    "case",
    [
        pytest.param(square, id="dirichlet"),
        pytest.param(lambda: square(nu=0.5), id="rough"),
        pytest.param(lambda: square(method="linear", error=0.05), id="linear"),
        pytest.param(
            lambda: problem(plane(11, 13), 0.2, share=0.2, anisotropy=2, angle=30), id="open-anisotropic"
        ),
        pytest.param(lambda: problem(globe(15), 2000, share=0.3, method="linear"), id="globe"),
    ],
)
def test_the_fixed_point_is_the_exact_mean(case):
    case = case()
    found = solve(case, tolerance=1e-9, max_iterations=50_000)
    assert found.converged[0] and distance(found, case) < 1e-5
    assert isinstance(found.increment, np.ndarray) and not jax.config.jax_enable_x64


@pytest.mark.parametrize("seed", range(3))
def test_a_stall_on_very_precise_reports_between_nodes_is_not_convergence(seed):
    case = problem(globe(15), 2000, share=0.1, method="linear", error=1e-3, seed=seed)
    found = solve(case)
    assert found.residual[0] < 1e-3 and 0.15 < distance(found, case) < 1 and not found.converged[0]


def test_each_pole_is_one_value():
    case = problem(globe(15), 2000, share=0.3, method="linear")
    poles = solve(case, max_iterations=20).increment[0, [0, -1]]
    assert (poles != 0).all() and (np.ptp(poles, axis=1) == 0).all()


def test_levels_save_sweeps_and_are_recorded():
    case = problem(plane(47, 53), 0.15, dirichlet=True, error=1e-3)
    engine, ticks = recorded(published(coarsest=27)), []
    found = engine._prepare(case[0])(case[1], ticks.append)
    assert [check.mean.shape for check in engine.levels] == [(25, 28), (47, 53)]
    assert sum(ticks) == sum(check.sweeps for check in engine.levels)
    np.testing.assert_array_equal(engine.history[-1].mean, found.increment[0])
    assert found.converged[0] and found.iterations[0] <= 700 and distance(found, case) < 0.03
    alone = solve(case, coarsest=None, max_iterations=int(found.iterations[0]))
    assert distance(alone, case) > 2 * distance(found, case)


@pytest.mark.parametrize(
    ("field", "lengthscale", "shape"),
    [
        (plane(61, 67), 0.2, {"dirichlet": True}),
        (plane(41, 64), 0.2, {"anisotropy": 2, "angle": 30}),
        (plane(5, 101), 0.2, {}),
        (globe(360 / 94), 3000, {}),
        (sphere(np.linspace(-60, 60, 42), np.arange(101) * 360 / 101), 3000, {"dirichlet": True}),
    ],
)
def test_a_coarse_level_has_the_same_prior(field, lengthscale, shape):
    matrix, _ = problem(field, lengthscale, share=0, error=1e3, **shape)
    (_, coarse), (halving,) = hierarchy(matrix, int(max(matrix.lattice.shape) / 2))
    y, x = (np.linspace(0, 2 * np.pi, n) for n in matrix.lattice.shape)
    rhs = matrix.prior.mass * (1 + np.sin(y[:, None] / 2) * np.cos(x + y[:, None]))
    fine = exact.prepare(matrix)(rhs[None]).increment[0]
    found = exact.prepare(coarse)(halving.gather(rhs)[None]).increment[0]
    cells = halving.gather(np.ones_like(fine))
    assert np.linalg.norm(cells * found - halving.gather(fine)) < 0.04 * np.linalg.norm(cells * found)


@pytest.mark.parametrize("wall", range(20, 24))
def test_no_level_carries_an_increment_across_a_barrier(wall):
    sea = np.ones((40, 43), bool)
    sea[:, wall] = False
    matrix, rhs = problem(plane(40, 43), 0.3, dirichlet=True, sea=sea)
    rhs[..., wall:] = 0
    problems, halvings = hierarchy(matrix, 6)
    coarse = rhs[0]
    for halving in halvings:
        coarse = halving.gather(coarse)
    field = exact.prepare(problems[-1])(coarse[None]).increment[0]
    for halving in reversed(halvings):
        field = halving.spread(field)
    assert len(halvings) == 3 and field[:, :wall].any() and not field[:, wall:].any()


def test_barriers_hold():
    sea = np.ones((23, 29), bool)
    sea[:, 14], sea[3:8, 4:9] = False, False
    case = square(sea=sea)
    found = solve(case, tolerance=1e-8)
    assert distance(found, case) < 1e-5 and not found.increment[0, ~sea].any()


def test_the_answer_scales_with_the_innovations():
    matrix, rhs = square()
    found = solve((matrix, np.concatenate([rhs, -1e-9 * rhs, 0 * rhs])))
    np.testing.assert_allclose(found.increment[1], -1e-9 * found.increment[0], atol=1e-20)
    assert (
        found.converged.all() and found.iterations[0] == found.iterations[1] and not found.increment[2].any()
    )


def test_a_stop_far_from_the_solution_is_not_convergence():
    case = problem(plane(23, 29), 1.0, dirichlet=True, share=0.005)
    found = solve(case, tolerance=0.03)
    assert found.residual[0] < 0.03 and distance(found, case) > 0.15 and not found.converged[0]


@pytest.mark.parametrize("settings", [{"c": 1}, {"damping": 0.8}, {"damping": 0.7, "max_iterations": 60}])
def test_divergence_raises(settings):
    with pytest.raises(ConvergenceError, match=r'diverged.*method="message-passing"'):
        solve(square(share=0.03), **settings)


def test_a_smoother_prior_is_sent_to_the_exact_engine():
    with pytest.raises(ConvergenceError, match='method="exact"'):
        solve(problem(plane(15), 0.5, nu=3, dirichlet=True), c=1)


@pytest.mark.parametrize("engine", [published(), ThreeDVar.published()])
def test_space_time_problems_are_refused(engine):
    matrix, _ = square()
    coupled = replace(
        matrix, data=np.stack([matrix.data] * 2), coupling=Coupling(np.zeros((1, 3)), matrix.data[None])
    )
    with pytest.raises(InputError, match="timescale"):
        engine._prepare(coupled)


def test_the_sweep_lowers_for_cuda():
    matrix, rhs = problem(globe(15), 2000, share=0.3, method="linear")
    (level,) = published()._prepare(matrix).levels
    with jax.enable_x64(True):
        state = SweepState.of(level.graph.messages(rhs[0]), rhs[0], 2, level.bands)
        arguments = (level.factors, state, rhs[0]), (level.numbers, 0, 50)
        lowered = jax.export.export(level.bands.compiled(sweep), platforms=["cuda"])(*arguments)
    assert lowered.platforms == ("cuda",)
