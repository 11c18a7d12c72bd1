"""
Rough, smooth and stretched priors
==================================

A draw shows what a prior expects the background's errors to look like. The increment from a few reports shows
how it spreads what they say. ``nu`` sets the smoothness, ``anisotropy`` and ``angle`` stretch the
correlation, and the lengthscale may be a map.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr

import xdamp

side = np.linspace(0, 1, 128)
background = xr.DataArray(np.zeros((128, 128)), coords={"y": side, "x": side}, name="field")
obs = pd.DataFrame({"x": [0.2, 0.75], "y": [0.3, 0.65], "value": [2.5, -2.5], "error": 0.1})

priors = {
    "Rough: nu=0.5": xdamp.Matern(0.12, 1.0, nu=0.5),
    "Default: nu=1": xdamp.Matern(0.12, 1.0),
    "Smooth: nu=3": xdamp.Matern(0.12, 1.0, nu=3),
    "anisotropy=4, angle=30": xdamp.Matern(0.12, 1.0, anisotropy=4, angle=30),
    "Lengthscale grows with x": xdamp.Matern(background + 0.025 * 12**background.x, 1.0),
}

fig, axes = plt.subplots(2, 5, figsize=(12, 4.9), layout="compressed")
style = {"vmin": -3, "vmax": 3, "add_colorbar": False}
for (top, bottom), (name, prior) in zip(axes.T, priors.items(), strict=True):
    background.damp.sample_prior(prior, seed=0).damp.plot(ax=top, title=name, **style)
    background.damp.assimilate(obs, prior, method="exact").damp.plot(ax=bottom, obs=obs, **style)
plt.setp(axes, xticks=[], yticks=[], xlabel="", ylabel="")
axes[0, 0].set_ylabel("A draw", size="large")
axes[1, 0].set_ylabel("Increment from two reports", size="large")
plt.show()
