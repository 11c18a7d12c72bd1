"""
Height as a covariate
=====================

Temperature falls with height, on scales much finer than a network of stations. Given the terrain as a
covariate, the analysis estimates the lapse rate and draws the hills between the stations.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr

import xdamp

km = np.linspace(0, 200, 128)
flat = xr.DataArray(np.zeros((128, 128)), {"y": ("y", km, {"units": "km"}), "x": ("x", km, {"units": "km"})})
height = 0.6 * abs(flat.damp.sample_prior(xdamp.Matern(25, 1.0, nu=2), seed=4))  # in km

background = (flat + 15).rename("temperature").assign_attrs(units="degC")
truth = background.damp.sample_prior(xdamp.Matern(80, 1.0), seed=0) - 6.5 * height
sites = pd.DataFrame(np.random.default_rng(0).uniform(0, 200, (80, 2)), columns=["x", "y"])
obs = truth.damp.observe(sites, noise=0.2, seed=0)

plain = background.damp.assimilate(obs, xdamp.Matern(25, 2.5, mean=float(obs.mean())))
post = background.damp.posterior(obs, xdamp.Matern(80, 1.0, covariates={"height": height}))
print(post.diagnostics.coefficient.to_series().round(2))

# %%
# The true lapse rate is -6.5 K per km.
fig, axes = plt.subplots(1, 3, figsize=(11.5, 3.9), layout="compressed")
style = {"vmin": 5, "vmax": 17, "cmap": "RdYlBu_r", "add_colorbar": False}
truth.damp.plot(ax=axes[0], title="Truth", **style)
plain.damp.plot(ax=axes[1], obs=obs, title=f"Stations alone: RMSE {plain.damp.rmse(truth):.2f} K", **style)
post.mean.damp.plot(ax=axes[2], title=f"With height: RMSE {post.mean.damp.rmse(truth):.2f} K", **style)
fig.colorbar(axes[0].images[0], ax=axes, extend="both", label="Temperature [°C]")
for ax in axes:
    ax.label_outer()
plt.show()
