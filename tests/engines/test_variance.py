import tracemalloc
from dataclasses import replace

import numpy as np
import pytest

from tests.engines.by_definition import ORDINARY, STIFF, dense_covariance, kriged, scrambled
from tests.problems import globe, plane, problem
from xdamp.engines.direct import variance as module
from xdamp.engines.direct.frontal import dissection, factor
from xdamp.engines.direct.variance import STEPS, affordable, memory, variance
from xdamp.engines.equations import Coupling, NormalEquations
from xdamp.errors import ConvergenceError
from xdamp.priors import dynamics


def assert_matches_dense(p):
    ticks = []
    found = variance(p, ticks.append)
    assert found.variance.shape == (*p.data.shape[:-3], *p.lattice.shape)
    np.testing.assert_allclose(found.variance.ravel(), dense_covariance(p).diagonal(), rtol=1e-8)
    assert found.relative_error < 1e-3
    assert sum(ticks) == STEPS


@pytest.mark.parametrize("name", ORDINARY)
def test_matches_a_dense_inverse(name):
    assert_matches_dense(ORDINARY[name]()[0])


def test_prior_variance_under_barriers():
    p = ORDINARY["barriers"]()[0]
    assert_matches_dense(replace(p, data=0 * p.data[:1]))


@pytest.mark.parametrize("tile", [40, 10**6])
def test_any_shape_topology_and_degree(tile, monkeypatch):
    monkeypatch.setattr(dissection, "_TILE", tile)
    for seed in range(64):
        assert_matches_dense(scrambled(seed))


@pytest.mark.parametrize("through_time", [False, True])
@pytest.mark.parametrize("times", [1, 4])
def test_coupled_times(times, through_time, monkeypatch):
    monkeypatch.setattr(module, "_goes_through_time", lambda *_: through_time)
    for seed in range(16):
        assert_matches_dense(scrambled(seed, times, 8))


@pytest.mark.parametrize("through_time", [False, True])
@pytest.mark.parametrize(("nu", "lengthscale", "step"), [(1, 3e3, 0.5), (1, 3e3, 1e-4), (3, 2e5, 0.5)])
def test_a_stationary_series_keeps_the_variance_of_one_time(nu, lengthscale, step, through_time, monkeypatch):
    p = problem(globe(30), lengthscale, nu=nu)[0]
    p = replace(p, data=0 * p.data[:1])
    expected = variance(p).variance
    own, beside = dynamics.decay(np.full(2, step), p.prior.powers)
    data = np.stack([p.data] * 3)
    series = NormalEquations(p.lattice, p.prior._replace(powers=own), data, Coupling(beside, data[1:]))
    monkeypatch.setattr(module, "_goes_through_time", lambda *_: through_time)
    found = variance(series)
    np.testing.assert_allclose(found.variance, np.stack([expected] * 3), rtol=min(found.relative_error, 1e-6))


@pytest.mark.parametrize("name", STIFF)
def test_keeps_its_digits_and_knows_how_many(name):
    p, _, _, nodes, expected = STIFF[name]()
    found = variance(p)
    error = np.abs(found.variance.ravel()[nodes] / expected - 1).max()
    assert error < (1e-3 if name == "precise between nodes" else 1e-6)
    assert error < found.relative_error
    assert (found.variance > 0).all()


def test_one_degree_globe_matches_kriging_within_its_memory_estimate():
    p, _, _, nodes, expected = kriged(problem(globe(1), 1000)[0], 0.1, 4)
    tracemalloc.start()
    found = variance(p).variance
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    np.testing.assert_allclose(found.ravel()[nodes], expected, rtol=1e-6)
    assert np.ptp(found[0]) == np.ptp(found[-1]) == 0
    assert 0.4 < peak / memory(p.lattice.shape, p.degree) < 1.3


def test_compressing_and_recomputing_change_nothing(monkeypatch):
    p = problem(plane(100), 0.1, method="linear", anisotropy=2, angle=20)[0]
    monkeypatch.setattr(factor, "_LONG", 10**9)
    plain = variance(p)
    monkeypatch.setattr(factor, "_LONG", 100)
    monkeypatch.setattr(dissection, "_TILE", 2000)
    monkeypatch.setattr(module, "_KEPT", 5e6)
    assert any(pivot.basis is not None for pivot in factor.Factor(p).factorise().pivots.values())
    np.testing.assert_allclose(variance(p).variance, plain.variance, rtol=plain.relative_error)


def test_refuses_what_double_precision_cannot_hold():
    with pytest.raises(ConvergenceError, match="obs_error"):
        variance(kriged(problem(globe(10), 1500)[0], 1e-10, 4)[0])


def test_refuses_a_batch():
    p = problem(plane(6), 0.3)[0]
    with pytest.raises(ValueError, match="one problem"):
        variance(replace(p, data=p.data[None]))


def test_what_is_affordable():
    assert all(affordable(shape, 2) for shape in [(721, 1440), (4, 91, 180), (200, 25, 25)])
    assert not affordable((24, 181, 360), 2)


def test_a_compressed_block_that_is_mostly_land_keeps_an_orthonormal_basis():
    block = np.zeros((300, 300))
    block[:40] = np.random.default_rng(0).normal(size=(40, 300))
    basis = factor._column_space(block, 1e-10)
    np.testing.assert_allclose(basis.T @ basis, np.eye(basis.shape[1]), atol=1e-12)
    np.testing.assert_allclose(basis @ basis.T @ block, block, atol=1e-12)
