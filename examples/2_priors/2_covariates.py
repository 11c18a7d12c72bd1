"""
A map as a covariate
====================

A city is warmer than its surroundings, on scales much finer than a network of stations. Given the built-up
share of each cell as a covariate, the analysis estimates its effect, and draws the towns between the
stations.

A covariate should be something that the background does not already hold. A forecast already has its own
mountains, so give heights as ``terrain=`` instead, as in :doc:`../1_workflows/6_terrain`.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr

import xdamp

km = np.linspace(0, 200, 128)
flat = xr.DataArray(np.zeros((128, 128)), {"y": ("y", km, {"units": "km"}), "x": ("x", km, {"units": "km"})})
built_up = (0.7 * flat.damp.sample_prior(xdamp.Matern(15, 1.0, nu=2), seed=4)).clip(0, 1)

background = (flat + 15).rename("temperature").assign_attrs(units="degC")
truth = background.damp.sample_prior(xdamp.Matern(80, 1.0), seed=0) + 4 * built_up
sites = pd.DataFrame(np.random.default_rng(0).uniform(0, 200, (80, 2)), columns=["x", "y"])
obs = truth.damp.observe(sites, noise=0.2, seed=0)

plain = background.damp.assimilate(obs, xdamp.Matern(25, 1.6, mean=float(obs.mean())))
post = background.damp.posterior(obs, xdamp.Matern(80, 1.0, covariates={"built_up": built_up}))
print(post.diagnostics.coefficient.to_series().round(2))

# %%
# In truth, a cell that is wholly built up is 4 K warmer.
fig, axes = plt.subplots(1, 3, figsize=(11.5, 3.9), layout="compressed")
style = {"vmin": 12, "vmax": 21, "cmap": "RdYlBu_r", "add_colorbar": False}
truth.damp.plot(ax=axes[0], title="Truth", **style)
plain.damp.plot(ax=axes[1], obs=obs, title=f"Stations alone: RMSE {plain.damp.rmse(truth):.2f} K", **style)
post.mean.damp.plot(ax=axes[2], title=f"With the map: RMSE {post.mean.damp.rmse(truth):.2f} K", **style)
fig.colorbar(axes[0].images[0], ax=axes, extend="both", label="Temperature [°C]")
for ax in axes:
    ax.label_outer()
plt.show()
