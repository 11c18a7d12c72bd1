"""xdamp beside CHOLMOD, pyamg and gridpp: time, peak memory and error. Each runs in a fresh process.

xdamp's time is the whole `assimilate` call on a new network, the median of five. The peers are handed the
assembled matrix for nothing, and pyamg is stopped the moment it is within 1e-3 of the exact mean.
JAX uses a GPU if it has one.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import cases
import numpy as np
from cases import Case, distance, peak_bytes, seconds
from paper_common import print_table

from xdamp.analysis.case import make_case
from xdamp.analysis.linear import make_system
from xdamp.analysis.request import make_request
from xdamp.engines.direct.sparse import System

CASES: dict[str, Callable[[], Case]] = {
    "plane 1024²": cases.plane,
    "ERA5 721x1440": cases.era5,
    "2500x1500": partial(cases.era5, 1500, 2500, 0.08),
    "3600x7200": partial(cases.era5, 3600, 7200, 0.08),
}
PEERS = ("Exact", "CHOLMOD", "pyamg", "gridpp")
PYAMG_LIMIT = 200


def assembled(case: Case) -> tuple[Any, np.ndarray, Callable[[np.ndarray], np.ndarray]]:
    """The posterior precision, its right-hand side, and the way from a solution to the analysis."""
    request = make_request(case.background, case.network(0), case.prior)
    (reports,) = request.job((), request.windows[0]).reports
    one = make_case(request.options, reports, [layer.values for layer in request.layers], None, None)
    linear = make_system(one, one.value - one.guess, one.error)
    system = System(one.model.problem(linear.observer, linear.weight))
    rhs = system.to_unknowns(linear.pull(linear.innovation)[None])[:, 0]
    return system.assemble(), rhs, lambda u: one.state + one.model.to_grid(system.to_fields(u[:, None])[0])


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
    analysis = case.background.astype(float).damp.assimilate(obs, case.prior, method="exact")
    found = {"seconds": time.perf_counter() - start, "analysis": analysis}
    np.save(folder / "exact.npy", analysis)
    return found


def run_cholmod(case: Case, folder: Path) -> dict[str, Any]:
    from scipy.sparse import csc_matrix
    from sksparse.cholmod import cholesky

    matrix, rhs, finish = assembled(case)
    matrix, start = csc_matrix(matrix), time.perf_counter()
    u = cholesky(matrix)(rhs)
    return {"seconds": time.perf_counter() - start, "analysis": finish(u)}


def run_pyamg(case: Case, folder: Path) -> dict[str, Any]:
    import pyamg
    from scipy.sparse import csr_matrix

    (matrix, rhs, finish), exact = assembled(case), np.load(folder / "exact.npy")
    found: dict[str, Any] = {"iterations": 0}
    matrix, start = csr_matrix(matrix), time.perf_counter()

    def check(u: np.ndarray) -> None:
        nonlocal start
        paused = time.perf_counter()
        found.update(seconds=paused - start, analysis=finish(u), iterations=found["iterations"] + 1)
        if distance(found["analysis"], exact, case.background) < 1e-3:
            raise StopIteration
        start += time.perf_counter() - paused

    try:
        pyamg.smoothed_aggregation_solver(matrix).solve(
            rhs, tol=1e-30, maxiter=PYAMG_LIMIT, accel="cg", callback=check
        )
    except StopIteration:
        return found
    return found | {"iterations": f"{PYAMG_LIMIT}, not converged"}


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


def run_unit(case: Case, folder: Path) -> dict[str, Any]:
    matrix, rhs, _ = assembled(case)
    return {"seconds": seconds(partial(matrix.tocsr().dot, rhs), 41)}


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
    done = subprocess.run(
        [sys.executable, __file__, "--child", name, solver, folder], capture_output=True, text=True
    )
    if done.returncode:
        return {"failed": (done.stderr.strip().splitlines() or ["killed"])[-1]}
    return json.loads(done.stdout.splitlines()[-1])


def rows(solver: str, found: dict[str, Any], unit: float) -> list[list[str]]:
    if "failed" in found:
        return [[solver, f"failed: {found['failed']}", *[""] * 5]]
    taken, peak = found["seconds"], found["peak"]
    cost = [f"{taken:.2f}", f"{taken / unit:,.0f}", f"{peak / 1e9:.2f} ({peak / found['cells']:,.0f})"]
    quality = [
        str(found.get("iterations", "")),
        f"{found['error']:.0e}" if found.get("error") else "",
        f"{found['rmse']:.4g}",
    ]
    first = (
        [["xdamp, first call", f"{found['first']:.1f}", f"{found['first'] / unit:,.0f}", *[""] * 4]]
        if "first" in found
        else []
    )
    return [[solver, *cost, *quality], *first]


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

    unit = measure(next(iter(CASES)), "unit", "")["seconds"]
    print(f"JAX runs on {jax.default_backend()}. One product takes {1e3 * unit:.1f} ms.\n")
    for index in options.cases:
        name = list(CASES)[index]
        if index and not cases.DATA.is_dir():
            print(f"{name}: skipped, since the real files are absent. Set XDAMP_DATA to their folder.\n")
            continue
        peers = dict.fromkeys(["Exact", *options.peers]) if index < 2 and options.peers else {}
        with tempfile.TemporaryDirectory() as folder:
            found = {solver: measure(name, solver, folder) for solver in (*peers, "xdamp")}
        ours = found.pop("xdamp")
        about = (
            ""
            if "failed" in ours
            else f": {ours['share']:.1%} observed, background RMSE {ours['before']:.3f}"
        )
        print_table(
            name + about,
            ["solver", "seconds", "products", "peak GB (bytes a cell)", "iterations", "error", "RMSE"],
            [row for solver, each in {"xdamp": ours, **found}.items() for row in rows(solver, each, unit)],
        )


if __name__ == "__main__":
    main()
