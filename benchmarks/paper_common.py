"""The paper's synthetic problem, and what its benchmarks share."""

import time
import warnings
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

import xdamp

PRIOR = xdamp.Matern(lengthscale=0.15, sigma=1.1, boundary="dirichlet")
NOISE = 1e-3


class Run(NamedTuple):
    analysis: xr.DataArray
    iterations: int
    converged: bool
    seconds: float


def analyse(field: xr.DataArray, obs: xr.DataArray, prior: xdamp.Matern, method: Any) -> Run:
    start = time.perf_counter()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", xdamp.ConvergenceWarning)  # The tables show it instead.
        posterior = field.damp.posterior(obs, prior, method=method, interpolation="nearest", progress=False)
        analysis, diagnostics = posterior.mean, posterior.diagnostics
    return Run(
        analysis, int(diagnostics.iterations), bool(diagnostics.converged), time.perf_counter() - start
    )


def draw_truth(size: int, seed: int) -> xr.DataArray:
    """A draw from the prior on the unit square, which is zero on the outer ring."""
    side = np.linspace(0, 1, size)
    zero = xr.DataArray(np.zeros((size, size)), {"y": side, "x": side}, name="field")
    return zero.damp.sample_prior(PRIOR, seed=seed)


class Trial:
    """A truth, observed at a share of the nodes, chosen at random inside the outer ring."""

    def __init__(self, truth: xr.DataArray, share: float, seed: int = 0) -> None:
        rng, inner = np.random.default_rng([seed, truth.size]), len(truth) - 2
        seen = rng.permutation(inner**2).reshape(inner, inner) < round(share * truth.size)
        self.truth, self.obs = truth, truth.damp.observe(np.pad(seen, 1), noise=NOISE, seed=rng)

    def run(self, method: Any) -> Run:
        return analyse(xr.zeros_like(self.truth), self.obs, PRIOR, method)

    def rmse(self, run: Run) -> float:
        return float(np.sqrt(((run.analysis - self.truth)[1:-1, 1:-1] ** 2).mean()))


def flag(*runs: Run) -> str:
    return "" if all(run.converged for run in runs) else "†"


FOOTNOTE = "† Reported as not converged: at the iteration limit, or stopped far from the exact mean.\n"


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """Print Markdown, each row as soon as it is known."""
    print(f"{title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(row)} |", flush=True)
    print()
