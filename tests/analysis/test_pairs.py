"""Every pair of features, with each engine: the dense answer, a refusal at the call, or a warning."""

from functools import cache
from itertools import combinations

import dask
import numpy as np
import pytest

import xdamp
from tests import lattice
from tests.lattice import blank, miss, relative_miss, scattered, wavy

FEATURES = (
    "sum",
    "time",
    "barrier",
    "covariates",
    "sigma map",
    "lengthscale map",
    "operator",
    "qc",
    "errors",
)
PAIRS = list(combinations(FEATURES, 2))
COUNT = 60


def instrument(value):
    return value + 0.05 * value**3


@cache
def case(features, seed=0):
    """A field, reports drawn from the prior, the call's arguments, and the dense answer."""
    rng = np.random.default_rng([seed, *map(FEATURES.index, features)])
    field, flat = wavy(blank("plane", [0, 6] if "time" in features else None), 0), blank("plane")
    sea = ~((flat.x == 5) & (flat.y < 7)).transpose().values if "barrier" in features else None
    field = field if sea is None else field.where(sea)
    sigma = 1.2 * np.exp(0.4 * wavy(flat, 1)) if "sigma map" in features else 1.2
    length = 3 * np.exp(0.3 * wavy(flat, 2)) if "lengthscale map" in features else 3.0
    covariates = {"wave": wavy(flat, 3)} if "covariates" in features else None
    times = [lattice.in_time(field, 12)] if "time" in features else []
    timescale = "12h" if times else None
    prior = xdamp.Matern(length, sigma, barrier=sea is not None, covariates=covariates, timescale=timescale)
    covariance = lattice.separable(field, sigma, *times, lattice.horizontal(field, length, sea=sea))
    if "sum" in features:
        prior += xdamp.Matern(1.5, 0.5, timescale=timescale)
        covariance += lattice.separable(field, 0.5, *times, lattice.horizontal(field, 1.5, sea=sea))
    trend = None
    if covariates:
        trend = np.column_stack([np.ones(field.size), np.resize(covariates["wave"].values, field.size)])

    obs = scattered(field, COUNT, rng)
    read, background = lattice.reading(field, obs), np.nan_to_num(field.values.ravel())
    truth = background + lattice.draw(covariance, rng) + (0 if trend is None else trend @ [1.0, -0.7])
    error = 10 ** rng.uniform(-6, 1, COUNT) if "errors" in features else np.full(COUNT, 0.3)
    see = instrument if "operator" in features else np.asarray
    value = see(read @ truth) + error * rng.normal(size=COUNT)
    is_good = np.arange(COUNT) != (error.argmin() if "qc" in features else -1)
    obs = obs.assign(f=value + 200 * ~is_good, error=error)

    read, value, error, state = read[is_good], value[is_good], error[is_good], truth
    for _ in range(25 if "operator" in features else 1):
        at = read @ state
        slope = 1 + 0.15 * at**2 * ("operator" in features)
        innovation = at - read @ background + (value - see(at)) / slope
        dense = lattice.solve(covariance, read, innovation, error / slope, trend)
        state = background + dense.increment
    given = {
        "prior": prior,
        "qc": "qc" in features,
        "operator": instrument if "operator" in features else None,
    }
    return field, obs, given, is_good, dense


def refuse(*_, **__):
    raise AssertionError("computed at the call")


@pytest.mark.filterwarnings("error", "ignore:1 of 60 reports")
@pytest.mark.parametrize("method", ["3dvar", "exact", "message-passing"])
@pytest.mark.parametrize("features", PAIRS, ids=" + ".join)
def test_a_pair_equals_the_dense_solve(features, method):
    field, obs, given, is_good, dense = case(features)
    if method == "message-passing" and "sum" in features:
        for each in (field, field.chunk()):
            with dask.config.set(scheduler=refuse), pytest.raises(xdamp.InputError, match=r'sum.*"3dvar"'):
                each.damp.posterior(obs, method=method, **given)
        return
    if method == "message-passing" and features == ("time", "errors"):
        with pytest.warns(xdamp.ConvergenceWarning, match="errors far below sigma"):
            assert not field.damp.posterior(obs, method=method, **given).diagnostics.converged
        return
    found = field.damp.posterior(obs, method=method, **given)
    assert np.array_equal(found.observations.status == "used", is_good)
    assert found.diagnostics.converged
    assert miss(found.increment, dense.increment) < 1e-3
    assert relative_miss(found.std(), dense.std()) < 1e-3
