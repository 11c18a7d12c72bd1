"""
Fit a prior and cross-validate it
=================================

``fit`` estimates the lengthscale, sigma and the observation error from the reports. ``cross_validate`` scores
a prior on reports that it withholds. Neither needs the truth.
"""

from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr

import xdamp

side = np.linspace(0, 1, 64)
background = xr.DataArray(np.zeros((64, 64)), coords={"y": side, "x": side}, name="field")
truth = background.damp.sample_prior(xdamp.Matern(0.15, sigma=2.0), seed=0)

sites = pd.DataFrame(np.random.default_rng(0).random((800, 2)), columns=["x", "y"])
obs = truth.damp.observe(sites, noise=0.5, seed=1).drop_vars("error")  # The fit is not told the noise.

fit = background.damp.fit(obs)
print("Drawn with lengthscale=0.15, sigma=2 and obs_error=0.5")
print(fit)

# %%
# Score the fitted prior, and the same prior with other lengthscales. Each fold is a small solve, for which
# the direct engine is the quickest.
lengthscales = fit.prior.lengthscale * np.array([0.25, 0.5, 1, 2, 4, 8])
scores = [
    background.damp.cross_validate(
        obs, replace(fit.prior, lengthscale=length), obs_error=fit.obs_error, method="exact"
    )
    for length in lengthscales
]

fig, (left, right) = plt.subplots(1, 2, figsize=(9.5, 4), layout="constrained")
left.semilogx(lengthscales, [score.rmse for score in scores], "o-")
left.axvline(fit.prior.lengthscale, color="C1", label="Fitted")
left.axvline(0.15, color="k", linestyle=":", label="True")
left.set(xlabel="Lengthscale", ylabel="RMSE on withheld reports", title="Five-fold cross-validation")
left.legend()
right.scatter(scores[2].value, scores[2].prediction, s=8, alpha=0.6, linewidths=0)
right.axline((0, 0), slope=1, color="k", linewidth=0.8)
right.set(xlabel="Withheld report", ylabel="Prediction", title="With the fitted prior")
plt.show()
