"""
Covariances from an ensemble
============================

The forecast has a front in the wrong place. Its ensemble knows that the error lies along the front, and is
small elsewhere. With the members as a term of the prior, a few stations move the whole front, where a Matérn
prior makes round spots.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr

import xdamp

km = np.linspace(0, 1000, 80)
flat = xr.DataArray(np.zeros((80, 80)), {"y": ("y", km, {"units": "km"}), "x": ("x", km, {"units": "km"})})

# Each of 41 fields has the front moved by its own smooth distance. One is the truth, and 40 are the ensemble.
shift = flat.damp.sample_prior(xdamp.Matern("900 km", 45.0, nu=2), 41, seed=5)
front = 500 + 150 * np.sin(flat.x / 160)
fields = (10 + 5 * np.tanh((front + shift - flat.y) / 70)).transpose("sample", "y", "x")
fields = fields.rename("t2m").assign_attrs(units="degC")
truth, members = fields.isel(sample=0, drop=True), fields.isel(sample=slice(1, None))
forecast = members.mean("sample", keep_attrs=True)

stations = pd.DataFrame(np.random.default_rng(0).uniform(0, 1000, (50, 2)), columns=["x", "y"])
obs = truth.damp.observe(stations, noise=0.2, seed=0)

# %%
# The localisation tapers the members' covariance with distance, which removes the chance correlations of a
# small ensemble. A weak Matérn term allows for errors that no member has. To have all of these numbers
# fitted, give no prior, and pass ``ensemble=members``.
priors = {
    "Matérn": xdamp.Matern("200 km", 1.0),
    "Ensemble": xdamp.Ensemble(members, localisation="800 km", weight=1.0) + xdamp.Matern("200 km", 0.1),
}

fig, axes = plt.subplots(1, 3, figsize=(11.5, 3.9), layout="compressed")
style = {"vmin": -3, "vmax": 3, "add_colorbar": False}
title = f"Truth minus forecast: RMS {forecast.damp.rmse(truth):.2f} K"
(truth - forecast).damp.plot(ax=axes[0], title=title, **style)
for ax, (name, prior) in zip(axes[1:], priors.items(), strict=True):
    post = forecast.damp.posterior(obs, prior)
    title = f"{name} increment: RMSE {post.mean.damp.rmse(truth):.2f} K"
    post.increment.damp.plot(ax=ax, obs=obs, title=title, **style)
fig.colorbar(ax.images[0], ax=axes, extend="both", label="Temperature [K]")
for ax in axes:
    ax.label_outer()
plt.show()
