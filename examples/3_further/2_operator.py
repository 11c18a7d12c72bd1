"""
A nonlinear instrument
======================

A radiometer sees the emitted flux, which goes as the fourth power of temperature. ``operator`` is a JAX
function from the field's value at each report to what the instrument reads. The reports and their errors are
then in the instrument's units.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr

import xdamp

side = np.linspace(0, 1, 128)
background = xr.DataArray(
    np.full((128, 128), 260.0), coords={"y": side, "x": side}, name="temperature", attrs={"units": "K"}
)
prior = xdamp.Matern(0.2, sigma=15.0)
truth = background.damp.sample_prior(prior, seed=1)


def flux(temperature):
    return 5.670e-8 * temperature**4


rng = np.random.default_rng(0)
obs = pd.DataFrame(rng.random((400, 2)), columns=["x", "y"])
obs["value"] = flux(truth.damp.observe(obs).values) + rng.normal(0, 5, 400)

post = background.damp.posterior(obs, prior, obs_error=5.0, operator=flux)
print(f"RMSE: {background.damp.rmse(truth):.1f} K before, {post.mean.damp.rmse(truth):.1f} K after")

# %%
# The analysis is a temperature. The table of reports is in the instrument's units.
fig, axes = plt.subplots(1, 3, figsize=(12, 3.7), layout="constrained")
style = {"vmin": 220, "vmax": 300, "cmap": "inferno"}
truth.damp.plot(ax=axes[0], title="Truth", add_colorbar=False, **style)
post.mean.damp.plot(ax=axes[1], obs=obs, title="Analysis", **style)

reports = post.observations
axes[2].scatter(reports.value, reports.background, s=8, color="0.6", label="Background")
axes[2].scatter(reports.value, reports.analysis, s=8, label="Analysis")
axes[2].set(xlabel="Observed flux [W m⁻²]", ylabel="Modelled flux [W m⁻²]", title="At the reports")
axes[2].legend()
plt.show()
