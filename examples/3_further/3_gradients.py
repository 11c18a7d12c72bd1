"""
Gradients and the impact of each report
=======================================

``impact`` shares out the change in a score among the reports. ``analysis_function`` gives the analysis as a
JAX function, which can be differentiated with respect to the background, the reports and the prior.
"""

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr

import xdamp

side = np.linspace(0, 1, 48)
background = xr.DataArray(np.zeros((48, 48)), coords={"y": side, "x": side}, name="field")
prior = xdamp.Matern(0.25, sigma=1.0)
truth = background.damp.sample_prior(prior, seed=1)

obs = pd.DataFrame(np.random.default_rng(0).random((60, 2)), columns=["x", "y"])
obs["value"] = truth.damp.observe(obs, noise=0.2, seed=0).values

# %%
# A negative impact lowers the mean square error. The impacts add up to its whole change.
impact = background.damp.impact(obs, prior, truth, obs_error=0.2)
analysis = background.damp.assimilate(obs, prior, obs_error=0.2, method="exact")
change = analysis.damp.rmse(truth) ** 2 - background.damp.rmse(truth) ** 2
print(f"Sum of the impacts: {impact.sum():.4f}. Change in the mean square error: {change:.4f}")

# %%
# The slope of the error with respect to the lengthscale says which way to tune it.
analyse = xdamp.analysis_function(background, obs, prior)


def error(lengthscale):
    found = analyse(background.values, obs.value.values, 0.2, lengthscale=lengthscale)
    return ((found - truth.values) ** 2).mean()


lengthscales = np.linspace(0.14, 0.56, 7)
with jax.enable_x64(True):
    value_and_slope = jax.jit(jax.value_and_grad(error))
    values, slopes = np.array([value_and_slope(length) for length in lengthscales]).T

fig, (left, right) = plt.subplots(1, 2, figsize=(10.5, 4.2), layout="constrained")
truth.damp.plot(ax=left, cmap="Greys", alpha=0.4, title="Impacts, over the truth", add_colorbar=False)
limit = abs(impact).quantile(0.9)
dots = left.scatter(obs.x, obs.y, c=impact, s=60, cmap="RdBu_r", vmin=-limit, vmax=limit, edgecolors="k")
fig.colorbar(dots, extend="both", label="Impact")

reach = np.array([[-0.02], [0.02]])
right.plot(lengthscales + reach, values + reach * slopes, color="C1")
right.plot(lengthscales, values, "o")
right.set(xlabel="Lengthscale", ylabel="Mean square error", title="Tangents from jax.grad")
plt.show()
