"""The examples in public docstrings run, and the docstrings are whole."""

import doctest
import inspect
import re

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xdamp
from xdamp.accessor import Accessor

METHODS = {f"damp.{name}": each for name, each in vars(Accessor).items() if not name.startswith("_")}
PUBLIC = {name: getattr(xdamp, name) for name in xdamp.__all__ if name != "__version__"} | METHODS


@pytest.mark.parametrize("name", [name for name, each in PUBLIC.items() if ">>>" in each.__doc__])
def test_the_example_runs(name):
    names = {"np": np, "pd": pd, "xr": xr, "xdamp": xdamp} | PUBLIC
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(PUBLIC[name]), names, name, None, 0)
    assert doctest.DocTestRunner().run(example).failed == 0


@pytest.mark.parametrize(
    "name",
    [
        *METHODS,
        "analysis_function",
        "load_fit",
        "make_grid",
        "open_field",
        "read_observations",
        "satellite_tracks",
    ],
)
def test_each_parameter_and_the_result_are_described(name):
    text = inspect.getdoc(PUBLIC[name])
    typed = re.findall(r"^([\w, *]+) : \S", text, re.M) + re.findall(r"^(\*\*\w+)$", text, re.M)
    described = {word for line in typed for word in re.findall(r"\w+", line)}
    assert described == set(inspect.signature(PUBLIC[name]).parameters) - {"self"}
    assert "\nReturns\n-------\n" in text
