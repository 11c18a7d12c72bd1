"""
Convergence against the re-weighting
====================================

Plain Gaussian message passing, which is c = 1, diverges on this prior. Re-weighting with a large or a
negative c makes it converge. These runs use one level, and stop after a set number of sweeps.
"""

import warnings

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr

import xdamp

side = np.linspace(0, 1, 128)
background = xr.DataArray(np.zeros((128, 128)), coords={"y": side, "x": side}, name="field")
prior = xdamp.Matern(0.15, sigma=1.1, boundary="dirichlet")
truth = background.damp.sample_prior(prior, seed=0)
seen = np.pad(np.random.default_rng(0).random((126, 126)) < 0.05, 1)
obs = truth.damp.observe(seen, noise=1e-3, seed=0)

warnings.simplefilter("ignore", xdamp.ConvergenceWarning)  # The runs are cut short on purpose.


def rmse(method):
    analysis = background.damp.assimilate(obs, prior, method=method, interpolation="nearest")
    return float(analysis.damp.rmse(truth))


sweeps = [10, 30, 100, 300, 1000, 3000]
fig, ax = plt.subplots(figsize=(7.5, 4.5), layout="constrained")
for c in [-10, -2, -1, 1, 5, 10, 20]:
    runs = [xdamp.MessagePassing.published(c=c, max_iterations=n, tolerance=0, coarsest=None) for n in sweeps]
    try:
        ax.semilogx(sweeps, [rmse(run) for run in runs], "o-", markersize=4, label=f"c = {c}")
    except xdamp.ConvergenceError:
        ax.plot([], [], "x", color="0.4", label=f"c = {c} diverges")
ax.axhline(rmse("exact"), color="k", linewidth=1, label="Exact mean")
ax.set(xlabel="Sweeps", ylabel="RMSE")
ax.legend()
plt.show()
