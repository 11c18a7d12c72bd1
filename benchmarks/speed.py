"""xdamp beside CHOLMOD, pyamg and gridpp: time, peak memory and error. Each runs in a fresh process.

xdamp's time is the whole `assimilate` call on a new network, the median of five. Its first call is timed in
two new processes: one with an empty cache of compiled code, and one after it. The peers are handed the
assembled matrix for nothing, and pyamg is stopped the moment it is within 1e-3 of the exact mean.
JAX uses a GPU if it has one.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import cases
import numpy as np
from cases import Case, distance, peak_bytes, seconds
from paper_common import print_table

import xdamp
from xdamp.engines.direct.sparse import System
from xdamp.engines.equations import NormalEquations, Solution, Solver

CASES: dict[str, Callable[[], Case]] = {
    "plane 1024²": cases.plane,
    "ERA5 721x1440": cases.era5,
    "2500x1500": partial(cases.era5, 1500, 2500, 0.08),
    "3600x7200": partial(cases.era5, 3600, 7200, 0.08),
}
PEERS = ("Exact", "CHOLMOD", "pyamg", "gridpp")
PYAMG_LIMIT = 200
COLUMNS = (
    "solver",
    "seconds",
    "times xdamp's",
    "times a new process's",
    "peak GB (bytes a cell)",
    "iterations",
    "error",
    "RMSE",
)


@dataclass(frozen=True)
class Peer(xdamp.Exact):
    """A ``method=`` that hands the assembled matrix and right-hand side to another library."""

    solve: Callable[[Any, np.ndarray, Callable[[np.ndarray], np.ndarray]], np.ndarray]

    def _prepare(self, problem: NormalEquations) -> Solver:
        system = System(problem)

        def to_field(u: np.ndarray) -> np.ndarray:
            return system.to_fields(u[:, None])

        def solver(rhs: np.ndarray, tick: Any = None) -> Solution:
            u = self.solve(system.assemble(), system.to_unknowns(rhs)[:, 0], to_field)
            return Solution(to_field(u), np.zeros(1, int), np.zeros(1), np.ones(1, bool))

        return solver


def analysis_by(method: Any, case: Case, obs: Any) -> Any:
    return case.background.astype(float).damp.assimilate(obs, case.prior, method=method)


def run_cold(case: Case, folder: Path) -> dict[str, Any]:
    return {"seconds": seconds(partial(case.background.damp.assimilate, case.network(0), case.prior))}


def run_xdamp(case: Case, folder: Path) -> dict[str, Any]:
    repeats = 5 if case.background.size < 1e7 else 1
    networks = [case.network(seed) for seed in range(repeats + 1)]
    first, *later = (seconds(partial(case.background.damp.assimilate, obs, case.prior)) for obs in networks)
    found = {"seconds": np.median(later), "first": first, "peak": peak_bytes()}
    posterior = case.background.damp.posterior(networks[0], case.prior)
    assert posterior.diagnostics.converged
    return found | {"analysis": posterior.mean, "iterations": int(posterior.diagnostics.iterations)}


def run_exact(case: Case, folder: Path) -> dict[str, Any]:
    obs, start = case.network(0), time.perf_counter()
    analysis = analysis_by("exact", case, obs)
    found = {"seconds": time.perf_counter() - start, "analysis": analysis}
    np.save(folder / "exact.npy", analysis)
    return found


def run_cholmod(case: Case, folder: Path) -> dict[str, Any]:
    from scipy.sparse import csc_matrix
    from sksparse.cholmod import cholesky

    found = {}

    def solve(matrix: Any, rhs: np.ndarray, _: Any) -> np.ndarray:
        matrix, start = csc_matrix(matrix), time.perf_counter()
        u = cholesky(matrix)(rhs)
        found["seconds"] = time.perf_counter() - start
        return u

    analysis = analysis_by(Peer(solve), case, case.network(0))
    return found | {"analysis": analysis}


def run_pyamg(case: Case, folder: Path) -> dict[str, Any]:
    import pyamg
    from scipy.sparse import csr_matrix

    # Both cases have one node for each cell, and a sigma that is one number.
    exact = (np.load(folder / "exact.npy") - case.background.values) / case.prior.sigma
    found: dict[str, Any] = {"iterations": 0}

    def solve(matrix: Any, rhs: np.ndarray, to_field: Callable) -> np.ndarray:
        matrix, start = csr_matrix(matrix), time.perf_counter()

        def check(u: np.ndarray) -> None:
            nonlocal start
            paused = time.perf_counter()
            found.update(seconds=paused - start, iterations=found["iterations"] + 1)
            if distance(to_field(u)[0], exact, 0) < 1e-3:
                raise StopIteration(u)
            start += time.perf_counter() - paused

        try:
            u = pyamg.smoothed_aggregation_solver(matrix).solve(
                rhs, tol=1e-30, maxiter=PYAMG_LIMIT, accel="cg", callback=check
            )
        except StopIteration as stop:
            return stop.value
        found["iterations"] = f"{PYAMG_LIMIT}, not converged"
        return u

    analysis = analysis_by(Peer(solve), case, case.network(0))
    return found | {"analysis": analysis}


def run_gridpp(case: Case, folder: Path) -> dict[str, Any]:
    """Local optimal interpolation from 20 reports, with a Gaussian kernel six cells wide: another model."""
    import gridpp

    field, obs = case.background, case.network(0)
    on_sphere = "lat" in field.dims
    kind, unit = (gridpp.Geodetic, 1) if on_sphere else (gridpp.Cartesian, 1e6)
    y, x = (unit * part for part in np.meshgrid(*(field[dim] for dim in field.dims), indexing="ij"))
    reach = 6 * (y[1, 0] - y[0, 0]) * (111e3 if on_sphere else 1)
    # Its single precision needs some noise.
    ratio = np.maximum((obs.error.values / case.prior.sigma) ** 2, 1e-3) * np.ones(obs.size)
    gridpp.set_omp_threads(2)
    start = time.perf_counter()
    grid = gridpp.Grid(y, x, 0 * y, 0 * y, kind)
    points = gridpp.Points(*(unit * obs[dim].values for dim in field.dims), 0 * ratio, 0 * ratio, kind)
    guess = gridpp.nearest(grid, points, field.values)
    analysis = gridpp.optimal_interpolation(
        grid, field.values, points, obs.values, ratio, guess, gridpp.BarnesStructure(reach), 20
    )
    return {"seconds": time.perf_counter() - start, "analysis": analysis}


def child(name: str, solver: str, folder: Path) -> None:
    case = CASES[name]()
    found = globals()[f"run_{solver.lower()}"](case, folder)
    found.setdefault("peak", peak_bytes())
    if (analysis := found.pop("analysis", None)) is not None:
        if (folder / "exact.npy").exists():
            found["error"] = distance(analysis, np.load(folder / "exact.npy"), case.background)
        found["rmse"] = float(case.truth.copy(data=np.asarray(analysis)).damp.rmse(case.truth))
        found |= {"before": float(case.background.damp.rmse(case.truth)), "cells": case.truth.size}
        found["share"] = case.network(0).size / case.truth.size
    print(json.dumps(found))


def measure(name: str, solver: str, folder: str) -> dict[str, Any]:
    command = [sys.executable, __file__, "--child", name, solver, folder]
    done = subprocess.run(command, capture_output=True, text=True, env=os.environ | {"XDAMP_CACHE": folder})
    if done.returncode:
        return {"failed": (done.stderr.strip().splitlines() or ["killed"])[-1]}
    return json.loads(done.stdout.splitlines()[-1])


def row(label: str, found: dict[str, Any], ours: dict[str, Any]) -> list[str]:
    if "failed" in found:
        return [label, f"failed: {found['failed']}", *[""] * 6]
    taken = found["seconds"]
    ratios = [f"{taken / ours[call]:.1f}" if call in ours else "" for call in ("seconds", "first")]
    if "rmse" not in found:
        return [label, f"{taken:.2f}", *[""] * 6]
    return [
        label,
        f"{taken:.2f}",
        *(["", ""] if found is ours else ratios),
        f"{found['peak'] / 1e9:.2f} ({found['peak'] / found['cells']:,.0f})",
        str(found.get("iterations", "")),
        f"{found['error']:.0e}" if found.get("error") else "",
        f"{found['rmse']:.4g}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--cases", type=int, nargs="+", default=[0, 1, 2], help=f"indices among {list(CASES)}"
    )
    parser.add_argument("--peers", nargs="*", default=PEERS, choices=PEERS, help="run on the first two cases")
    parser.add_argument("--child", nargs=3, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.child:
        return child(*options.child[:2], Path(options.child[2]))
    import jax

    print(f"JAX runs on {jax.default_backend()}.\n")
    for index in options.cases:
        name = list(CASES)[index]
        if index and not cases.DATA.is_dir():
            print(f"{name}: skipped, since the real files are absent. Set XDAMP_DATA to their folder.\n")
            continue
        peers = dict.fromkeys(["Exact", *options.peers]) if index < 2 and options.peers else {}
        with tempfile.TemporaryDirectory() as folder:
            found = {solver: measure(name, solver, folder) for solver in (*peers, "cold", "xdamp")}
        ours, cold = found.pop("xdamp"), found.pop("cold")
        calls = {"xdamp": ours}
        if "failed" not in ours:
            name += f": {ours['share']:.1%} observed, background RMSE {ours['before']:.3f}"
            name += f", {1e9 * ours['seconds'] / ours['cells']:.0f} ns a cell"
            calls["xdamp, a new process's first call"] = {"seconds": ours["first"]}
            calls["xdamp, the first call on a machine"] = cold
        print_table(name, COLUMNS, [row(label, each, ours) for label, each in (calls | found).items()])


if __name__ == "__main__":
    main()
