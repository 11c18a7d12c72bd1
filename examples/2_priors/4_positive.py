"""
A positive quantity
===================

A concentration spans orders of magnitude, and a Gaussian analysis overshoots below zero beside its peaks.
``positive=True`` analyses the logarithm, so sigma is relative. The reports keep their own units.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.colors import LogNorm

import xdamp

side = np.linspace(0, 1, 128)
background = xr.DataArray(np.ones((128, 128)), coords={"y": side, "x": side}, name="chlorophyll")
prior = xdamp.Matern(0.2, sigma=1.5, positive=True)
truth = background.damp.sample_prior(prior, seed=5)

sites = pd.DataFrame(np.random.default_rng(0).random((250, 2)), columns=["x", "y"])
obs = truth.damp.observe(sites)
errors = 0.05 * obs.values

gaussian = background.damp.assimilate(obs, xdamp.Matern(0.2, sigma=float(obs.std())), obs_error=errors)
positive = background.damp.assimilate(obs, prior, obs_error=errors)
print(f"Least value: {gaussian.min():.2f} when Gaussian, and {positive.min():.2f} when positive")

# %%
# Cells below zero are red.
fig, axes = plt.subplots(1, 3, figsize=(11.5, 3.9), layout="compressed")
style = {"norm": LogNorm(0.05, 20), "cmap": "YlGnBu", "add_colorbar": False}
truth.damp.plot(ax=axes[0], obs=obs, title="Truth", **style)
gaussian.damp.plot(ax=axes[1], title=f"Gaussian: RMSE {gaussian.damp.rmse(truth):.2f}", **style)
axes[1].contourf(side, side, gaussian, levels=[-np.inf, 0], colors="crimson")
positive.damp.plot(ax=axes[2], title=f"positive=True: RMSE {positive.damp.rmse(truth):.2f}", **style)
fig.colorbar(axes[0].images[0], ax=axes, extend="both", label="Chlorophyll [mg m⁻³]")
for ax in axes:
    ax.label_outer()
plt.show()
