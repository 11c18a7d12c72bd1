"""The approximate likelihood against the exact one of the solver's own precision matrix."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import multivariate_normal

from tests.fitting.synthetic import plane, scattered
from xdamp import Matern
from xdamp.engines.variational.neighbours import APART, make_blocks
from xdamp.fitting import estimation
from xdamp.grids import find_grid
from xdamp.priors import spectrum
from xdamp.priors.covariance import heat as kernel
from xdamp.priors.model import Shape, build_model


@pytest.mark.parametrize("shape", [{}, {"nu": 2}, {"nu": 0.4}, {"nu": 0.4, "anisotropy": 3, "angle": 30}])
def test_it_is_the_solvers_likelihood(shape):
    field, rng, prior = plane(24), np.random.default_rng(0), Matern(2.5, 1.5, **shape)
    grid = find_grid(field)
    model = build_model(Shape(**shape), grid, np.array([2.5]))
    size = int(np.prod(model.shape))
    precision = np.array(
        [model.precision_product(unit.reshape(model.shape)).ravel() for unit in np.eye(size)]
    )
    y, x = rng.uniform(9, 14, (2, 32))
    at, observer = grid.locate_on(model.mesh, y, x), np.zeros((32, size))
    np.add.at(observer, (np.arange(32)[:, None], at.cells), 1.5 * at.weights)
    exact = multivariate_normal(cov=observer @ np.linalg.solve(precision, observer.T) + 0.05**2 * np.eye(32))
    obs = pd.DataFrame({"y": y, "x": x, "value": exact.rvs(random_state=rng)})
    fit = field.damp.fit(obs, prior, obs_error=0.05, estimate=[])
    assert fit.prior == prior
    assert fit.log_likelihood == pytest.approx(exact.logpdf(obs.value), abs=0.1)


@pytest.mark.parametrize("nu", [0.3, 0.7, 1, 2, 3])
def test_the_kernel_tends_to_the_continuum(nu):
    r = np.linspace(0, 4, 30)
    assert kernel.by_distance((3000 * r) ** 2, 3000, nu)[0] == pytest.approx(
        spectrum.correlation(r, nu), abs=3e-3
    )


def test_diffusions_kernel_is_its_spectrums_transform():
    k = 2 * np.pi * np.fft.fftfreq(128)
    t = 1 + (4 - 2 * np.cos(k)[:, None] - 2 * np.cos(k)) * 8**2 / 2
    for lag in (0, 0.3, 1):
        exact = np.fft.ifft2(np.exp(-lag * t) / t).real[0, :20] / np.mean(1 / t)
        wide = kernel.by_distance(np.arange(20.0) ** 2, 8, 1, lag)[1]
        narrow = kernel.by_offset(np.eye(2)[None], np.eye(2), 8, 1, lag)[0, 0, :20]
        assert wide + narrow == pytest.approx(exact, abs=0.002)


@pytest.mark.parametrize("count", [1, 31, 33, 100, 1234])
def test_blocks_predict_each_report_once_from_earlier_ones(count):
    rng = np.random.default_rng(count)
    group = rng.integers(0, 3, count)
    points = np.column_stack([rng.integers(0, 9, (count, 3)), APART * group])
    members = np.vstack(list(make_blocks(count, points.__getitem__, 24)))
    predicted = (members >= 0) & (np.arange(members.shape[1]) >= 24)
    assert sorted(members[predicted]) == list(range(count))
    block = np.empty(count, int)
    block[members[predicted]] = np.nonzero(predicted)[0]
    given = (members >= 0) & ~predicted
    assert (block[members[given]] < np.nonzero(given)[0]).all()
    assert all(len(set(row[row >= 0])) == (row >= 0).sum() for row in members)


def test_the_search_takes_few_steps_from_any_start(monkeypatch):
    steps, search = [], estimation.search

    def counted(*arguments):
        steps.append((found := search(*arguments)).steps)
        return found

    monkeypatch.setattr(estimation, "search", counted)
    obs = scattered(100, 1000, 0, 10, fine=1)
    priors = [plane(100).damp.fit(obs, Matern(*start)).prior for start in [(1, 1e-3), (10, 1), (5000, 300)]]
    assert max(steps) <= 8
    assert [p.lengthscale for p in priors] == pytest.approx([priors[0].lengthscale] * 3, rel=0.03)
