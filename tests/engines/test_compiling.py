"""When an analysis waits for the compiler, and that it gets the same answer when it does not."""

import subprocess
import sys
from collections import Counter

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xdamp
from tests.dense import misfit
from tests.engines.mixtures import equations, one_precise_report, prior_on
from tests.problems import globe, plane, problem
from xdamp.engines import compiling
from xdamp.engines.message_passing import iterative
from xdamp.engines.message_passing.plan import plan
from xdamp.engines.settings import UncompiledMessagePassing
from xdamp.grids import find_grid
from xdamp.priors.model import Shape, build_model

SMALL_RUN = """
import sys, numpy as np, pandas as pd, xarray as xr, xdamp
field = xr.DataArray(np.zeros((91, 180)), {"lat": np.linspace(-90, 90, 91), "lon": np.arange(180) * 2.0})
reports = pd.DataFrame({"lat": [10.3, 50.1], "lon": [20.2, 200.9], "value": [1.0, -1.0]})
found = field.damp.posterior(reports, xdamp.Matern("900 km", 1), obs_error=0.3)
assert found.mean.xdamp_method == "message-passing" and found.diagnostics.converged
found.std(), found.sample(2)
assert "jax" not in sys.modules
"""


def test_a_small_analysis_does_not_load_jax():
    done = subprocess.run([sys.executable, "-c", SMALL_RUN], capture_output=True, text=True, timeout=200)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize(
    "make",
    [
        lambda: problem(globe(2), 1000, share=0.05, method="linear"),
        lambda: problem(plane(90), 0.2, share=0.05),
        lambda: equations(*one_precise_report(prior_on(plane(90), 0.3), 1e-5)),
    ],
    ids=["globe", "plane", "patches"],
)
def test_numpy_takes_the_same_steps_as_jax(make):
    matrix, rhs = make()
    before = rhs.copy()
    eager, compiled = (
        kind()._prepare(matrix)(rhs) for kind in (UncompiledMessagePassing, xdamp.MessagePassing)
    )
    assert eager.iterations == compiled.iterations > 1 and eager.converged
    assert misfit(eager.increment, compiled.increment) < 1e-7
    np.testing.assert_array_equal(rhs, before)


def test_a_long_loop_of_small_problems_turns_to_compiled_code(monkeypatch):
    monkeypatch.setattr(iterative, "_uncompiled_nodes", Counter())
    matrix, _ = problem(globe(1), 1000, share=0.001)
    solvers = [UncompiledMessagePassing()._prepare(matrix) for _ in range(40)]
    assert [type(each) is iterative._Solver for each in solvers[::13]] == [False, False, True, True]


def region(**axes):
    return xr.DataArray(np.zeros([len(axis) for axis in axes.values()]), axes)


EUROPE = region(lat=np.linspace(35, 65, 301), lon=np.linspace(-10, 40, 501))


def lambert():
    y, x = np.meshgrid(np.linspace(-1, 1, 330), np.linspace(-1, 1, 340), indexing="ij")
    positions = {"lat": (("y", "x"), 45 + 8 * y - x**2), "lon": (("y", "x"), 10 + 12 * x * (1 + 0.1 * y))}
    return xr.DataArray(np.zeros(y.shape), positions, ("y", "x"))


@pytest.mark.parametrize("field", [EUROPE, lambert(), region(y=5.0 * np.arange(400), x=5.0 * np.arange(300))])
def test_all_lengthscales_give_a_large_region_the_same_shapes(field):
    def shapes(lengthscale):
        lattice = build_model(Shape(), find_grid(field), np.array([lengthscale])).discretisation.lattice
        return lattice.shape, *((step.strips, step.stiff, step.prefers_rows.shape) for step in plan(lattice))

    assert len({shapes(lengthscale) for lengthscale in (12.0, 30.0, 100.0, 250.0, 600.0, 1000.0)}) == 1


def test_another_lengthscale_compiles_nothing(monkeypatch):
    reports = pd.DataFrame({"lat": [50.03], "lon": [39.94], "value": [1.0]})

    def at_the_report(lengthscale):
        found = EUROPE.damp.assimilate(reports, xdamp.Matern(lengthscale, 1), obs_error=1)
        return float(found.interp(lat=50.03, lon=39.94))

    first = at_the_report("100 km")
    monkeypatch.setattr(compiling.Compiled, "begin", None)
    # The report's error equals sigma, so half of it is taken, even at the edge.
    assert [first, at_the_report("700 km")] == pytest.approx([0.5, 0.5], abs=0.02)
