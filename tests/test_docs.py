"""The manual's code runs and prints what it says, and the API page is whole."""

import ast
import inspect
import re
import shlex
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner

import xdamp
from xdamp.cli import main

ROOT = Path(__file__).parents[1]
#: A Python block, and the output that may follow it.
BLOCK = re.compile(r"^```python\n(.*?)^```\n(?:\n```text\n(.*?)^```)?", re.M | re.S)
#: A quoted file name that is not being written.
INPUT = re.compile(
    r"""(?<!to_netcdf\()(?<!to_zarr\()(?<!to_csv\()["'][\w./*-]+\.(?:nc|grib2?|csv|zarr)["']"""
)


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Run blocks in one namespace, in an empty folder, and return that namespace."""

    def run(blocks):
        names = {}
        for code, shown in blocks:
            exec(code, names)
            printed = capsys.readouterr().out
            assert not shown or printed == shown
        return names

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(plt, "show", lambda: [plt.figure(n).canvas.draw() for n in plt.get_fignums()[-1:]])
    plt.switch_backend("agg")
    yield run
    plt.close("all")


def test_the_tutorial_runs_as_written(run):
    text = (ROOT / "docs/tutorial.md").read_text("utf-8")
    with pytest.warns(xdamp.ObservationWarning, match="3 of 500") as caught:
        names = run(BLOCK.findall(text))
    assert [str(w.message) for w in caught if issubclass(w.category, UserWarning)][1:] == []

    errors = [float(names[name].damp.rmse(names["truth"])) for name in ("automatic", "analysis")]
    assert errors[0] < 1.05 * errors[1]

    fit = names["fit"]
    assert (fit.prior.sigma, fit.obs_error) == pytest.approx((2, 0.5), rel=0.25)

    (command,) = re.findall(r"^xdamp (assimilate .*)", text, re.M)
    result = CliRunner().invoke(main, shlex.split(command))
    assert result.exit_code == 0, result.output
    saved, from_shell = xr.load_dataset("analysis.nc"), xr.load_dataset("from-shell.nc")
    np.testing.assert_allclose(saved.t2m, names["analysis"], atol=1e-3)
    for name in ("t2m", "t2m_std"):
        np.testing.assert_allclose(from_shell[name], saved[name], atol=1e-3)


def test_the_readme_runs_where_it_needs_no_files(run):
    blocks = BLOCK.findall((ROOT / "README.md").read_text("utf-8"))
    for code, _ in blocks:
        compile(code, "README.md", "exec")
    alone = [block for block in blocks if not INPUT.search(block[0])]
    if not alone:
        pytest.skip("The README has no Python block that runs without files.")
    assert any(isinstance(value, xr.DataArray) for value in run(alone).values())


def test_the_api_page_has_every_public_name_and_no_other():
    listed = re.findall(
        r"^\.\. (?:auto\w+|py:data):: ([\w.]+)", (ROOT / "docs/api.md").read_text("utf-8"), re.M
    )
    methods = [f"field.damp.{name}" for name in dir(xr.DataArray().damp) if not name.startswith("_")]
    assert sorted(listed) == sorted([*methods, *(f"xdamp.{name}" for name in xdamp.__all__)])


def test_every_page_is_in_the_contents():
    trees = re.findall(r"^```{toctree}\n(.*?)^```", (ROOT / "docs/index.md").read_text("utf-8"), re.M | re.S)
    listed = re.findall(r"^[\w-]+$", "\n".join(trees), re.M)
    assert sorted([*listed, "index"]) == sorted(page.stem for page in (ROOT / "docs").glob("*.md"))


def _calls(code):
    """Each call of one of xdamp's functions or of a ``.damp`` method, with what it calls."""
    owners = {"xdamp": xdamp, "damp": xr.DataArray().damp}
    for node in ast.walk(ast.parse(code)):
        if isinstance(node, ast.Call) and isinstance(node.func, ast.Attribute):
            owner = owners.get(ast.unparse(node.func.value).rpartition(".")[2])
            if owner is not None:
                yield node, getattr(owner, node.func.attr)


def test_the_calls_in_the_manual_fit_their_signatures():
    """Most blocks need the reader's own files, and so cannot be run here."""
    pages = [page.read_text("utf-8") for page in (ROOT / "docs").glob("*.md")]
    calls = [call for page in pages for code, _ in BLOCK.findall(page) for call in _calls(code)]
    assert len(calls) > 100
    for node, function in calls:
        try:
            inspect.signature(function).bind(*node.args, **{k.arg: k for k in node.keywords if k.arg})
        except TypeError as error:
            pytest.fail(f"{ast.unparse(node)}: {error}")
