"""The default engine against the exact one. Each new shape is compiled, so shapes are shared."""

import gc
import logging
import warnings
from dataclasses import replace

import jax
import numpy as np
import pytest

from tests.dense import misfit
from tests.problems import globe, plane, problem, sphere
from xdamp import Exact, MessagePassing
from xdamp.engines.arrays import uncompiled
from xdamp.engines.compiling import top_level
from xdamp.engines.message_passing import coarsest, lines, multigrid, products, systems, transfer
from xdamp.engines.message_passing.plan import for_gaps, plan
from xdamp.engines.stencil import Frame, frame_of

GLOBE = globe(1)


def continents(field):
    lat, lon = np.radians(field.lat), np.radians(field.lon)
    return (
        np.sin(3 * lon + 2 * lat) * np.cos(2 * lat) + 0.3 * np.sin(17 * lon) * np.cos(13 * lat) < 0.35
    ).T.values


def check(made, most):
    matrix, rhs = made
    found = MessagePassing()._prepare(matrix)(rhs)
    assert found.converged.all() and found.iterations[0] <= most
    assert misfit(found.increment, Exact()._prepare(matrix)(rhs).increment) < 1e-3


@pytest.mark.parametrize("share", [0.001, 0.01, 0.1, 1])
def test_the_papers_plane(share):
    check(problem(plane(256), 0.15, share=share, error=1e-3, dirichlet=True), 12)


def test_wide_gaps_between_reports_get_a_w_cycle():
    steps = plan(problem(plane(1024), 0.15, share=1e-4)[0].lattice)
    weight = np.ones((1024, 1024))
    assert not any(step.twice for step in for_gaps(steps, weight))
    weight[100:150, 300:350] = 0
    assert [step.twice for step in for_gaps(steps, weight)] == [False, False, False, True, False]


def test_iterations_do_not_grow_with_the_grid():
    matrix, rhs = problem(plane(1024), 0.15, share=0.01, error=1e-3, dirichlet=True)
    found = MessagePassing()._prepare(matrix)(rhs)
    assert found.converged.all() and found.iterations[0] <= 8


@pytest.mark.parametrize(
    ("settings", "most"),
    [
        ({"lengthscale": 1274, "error": 0.26}, 8),
        ({"lengthscale": 1274, "error": 0.26, "share": 0.0002}, 10),
        ({"lengthscale": 150, "error": 0.5}, 8),
        ({"lengthscale": 8000, "error": 0.1, "share": 0.001}, 12),
        ({"lengthscale": 1274, "error": 0.1, "nu": 0.4}, 10),
        ({"lengthscale": 1274, "error": 5e-4}, 40),
        ({"lengthscale": 600, "error": 1e-5, "share": 0.3}, 40),
        ({"lengthscale": 1274, "error": 5e-4, "share": 0.003}, 40),
    ],
)
def test_the_globe(settings, most):
    check(problem(GLOBE, method="linear", **settings), most)


@pytest.mark.parametrize("share", [0.0002, 0.05])
def test_barriers(share):
    sea = continents(GLOBE).reshape(GLOBE.shape)
    check(problem(GLOBE, 1274, share=share, method="linear", sea=sea), 40)


@pytest.mark.parametrize(
    ("field", "lengthscale", "shape", "most"),
    [
        (sphere(np.linspace(30, 72, 101), np.linspace(-20, 40, 127)), 500, {}, 15),
        (sphere(np.linspace(-60, 60, 67), np.arange(149) * 360 / 149), 1500, {}, 15),
        (plane(83, 97), 0.1, {"anisotropy": 3, "angle": 35}, 30),
        (plane(3, 401), 0.1, {"dirichlet": True}, 15),
        (sphere(np.array([-45.0, 0, 45]), np.arange(3) * 120.0), 8000, {}, 5),
    ],
    ids=["region", "prime band", "anisotropic", "strip", "tiny"],
)
def test_other_lattices(field, lengthscale, shape, most):
    check(problem(field, lengthscale, method="linear", **shape), most)


def test_a_batch_equals_its_own_problems_and_hands_on_a_slow_one():
    made = [
        problem(globe(6), 3000, method="linear", error=0.3 if k else 1e-5, share=0.2, seed=k)
        for k in range(17)
    ]
    batch = replace(made[0][0], data=np.stack([matrix.data for matrix, _ in made]))
    rhs = np.concatenate([rhs for _, rhs in made])
    with warnings.catch_warnings(action="error"):
        found = MessagePassing()._prepare(batch)(rhs)
    assert found.converged.all() and found.iterations[0] < 40 and found.iterations[1:].max() <= 10
    assert max(map(misfit, found.increment, Exact()._prepare(batch)(rhs).increment)) < 1e-3


def test_a_set_up_spoiled_by_rounding_is_made_again(monkeypatch):
    monkeypatch.setattr(systems, "_FIRST_SHIFT", -1e-5)
    check(problem(GLOBE, 1274, share=0.001, method="linear"), 10)


def test_coarse_levels_do_not_inherit_the_stiffness_of_the_poles(monkeypatch):
    """The shift is made as harmful here as it is at 0.05 degrees."""
    monkeypatch.setattr(systems, "_FIRST_SHIFT", 1e-5)
    matrix, rhs = problem(globe(3), 6000, share=0.002, method="linear")
    assert MessagePassing()._prepare(matrix)(rhs).iterations > 10
    monkeypatch.setattr("xdamp.engines.message_passing.plan._STIFF", 1)
    check((replace(matrix, lattice=replace(matrix.lattice)), rhs), 10)


def test_the_set_up_is_freed_without_the_garbage_collector():
    matrix, rhs = problem(GLOBE, 1274, method="linear")
    MessagePassing()._prepare(matrix)(rhs)
    gc.collect()
    gc.disable()
    try:
        before = len(jax.live_arrays())
        MessagePassing()._prepare(matrix)(rhs)
        assert len(jax.live_arrays()) == before
    finally:
        gc.enable()


def test_another_count_of_reports_compiles_nothing(caplog):
    matrix, rhs = problem(GLOBE, 1274, method="linear")
    MessagePassing()._prepare(matrix)(rhs)
    matrix, rhs = problem(GLOBE, 900, share=0.01, method="linear", seed=1)
    with caplog.at_level(logging.WARNING), jax.log_compiles():
        MessagePassing()._prepare(matrix)(rhs)
        assert "Compiling" not in caplog.text
        jax.jit(lambda a: a + 1)(1.0)
        assert "Compiling" in caplog.text
    assert not jax.config.jax_enable_x64


@pytest.mark.parametrize("periodic", [False, True])
def test_line_messages_equal_a_dense_solve(periodic):
    rng, n = np.random.default_rng(0), 11
    near, far, shift = rng.uniform(-1, 1, (3, n, 1))
    matrix = 5 * np.eye(n)
    for reach, weights in ((1, near), (2, far)):
        for i in range(n if periodic else n - reach):
            matrix[i, (i + reach) % n] = matrix[(i + reach) % n, i] = weights[i, 0]

    def solve(shift):
        return lines.solve_lines(lines.prepare_lines(5 + 0 * shift, near, far, periodic), shift)

    with jax.enable_x64(True):
        np.testing.assert_allclose(jax.jit(solve)(shift), np.linalg.solve(matrix, shift), atol=1e-13)


def test_products_that_write_over_their_last_results_change_nothing(monkeypatch):
    matrix, rhs = problem(GLOBE, 1274, method="linear")
    plain, given, into = MessagePassing()._prepare(matrix)(rhs), [], products._product_into
    monkeypatch.setattr(products, "_FEWEST_BYTES", 8 * GLOBE.size // 5)
    monkeypatch.setattr(products, "_product_into", lambda *args: given.extend(args[0]) or into(*args))
    found = MessagePassing()._prepare(matrix)(rhs)
    assert found.iterations == plain.iterations and misfit(found.increment, plain.increment) < 1e-6
    assert given and all(spare.is_deleted() for spare in given)


@pytest.mark.parametrize("invert", [coarsest._by_panels, coarsest._by_library])
def test_a_block_of_the_coarsest_level_is_inverted(invert):
    root = np.tril(np.random.default_rng(0).normal(size=(37, 37)), -1) + 4 * np.eye(37)
    with jax.enable_x64(True):
        np.testing.assert_allclose(jax.jit(invert)(root @ root.T), np.linalg.inv(root), atol=1e-12)


def test_the_cycle_is_symmetric_and_its_coarse_matrix_is_galerkins():
    matrix, _ = problem(GLOBE, 1274, method="linear")
    steps, frame, rng = plan(matrix.lattice), frame_of(matrix.lattice), np.random.default_rng(0)
    with jax.enable_x64(True), top_level():
        hierarchy = multigrid.set_up(matrix.prior, matrix.data, steps, frame)
        a, b = rng.normal(size=(2, *GLOBE.shape))
        there, back = (np.vdot(u, multigrid.cycle(hierarchy, v, steps, frame)) for u, v in ((a, b), (b, a)))
        assert there == pytest.approx(back, rel=1e-8)

        (fine, _, scale), coarse, flat = hierarchy.levels[0], hierarchy.levels[1].matrix, Frame(True)

        @jax.jit
        def both(u):
            spread = scale * transfer.prolong(u, GLOBE.shape, steps[0].y, steps[0].x, flat)
            return transfer.restrict(
                scale * fine.apply(spread, flat), steps[0].y, steps[0].x, flat
            ), coarse.apply(u, flat)

        assert misfit(*both(rng.normal(size=(91, 180)))) < 1e-12


@pytest.mark.parametrize(
    "field",
    [sphere(np.linspace(-90, 90, 67), np.arange(149) * 360 / 149), plane(83, 97), plane(4, 401)],
    ids=["odd seam", "plane", "strip"],
)
def test_every_coarse_matrix_is_galerkins(field):
    matrix, _ = problem(
        field, 3000 if "lat" in field.dims else 0.1, method="linear", dirichlet="x" in field.dims
    )
    steps, flat = plan(matrix.lattice, 0, 1e4), Frame(matrix.lattice.periodic)
    with uncompiled():
        levels = multigrid.set_up(matrix.prior, matrix.data, steps, flat).levels
        assert len(levels) > 2
        for step, (fine, smoother, scale), below in zip(steps, levels, levels[1:], strict=False):
            u, scale = (
                np.random.default_rng(0).normal(size=below.smoother.point.shape),
                1 if scale is None else scale,
            )
            spread = scale * transfer.prolong(u, smoother.point.shape, step.y, step.x, flat)
            expected = transfer.restrict(scale * fine.apply(spread, flat), step.y, step.x, flat)
            assert misfit(below.matrix.apply(u, flat), expected) < 1e-10
