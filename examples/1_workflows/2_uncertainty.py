"""
Error maps and posterior draws
==============================

``posterior`` gives the analysis with its uncertainty. The error is small beside a report, and rises to the
prior's sigma far from any. Draws agree with each other only where the field was observed.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr

import xdamp

side = np.linspace(0, 1, 128)
background = xr.DataArray(np.zeros((128, 128)), coords={"y": side, "x": side}, name="field")
prior = xdamp.Matern(0.2, sigma=1.0)
truth = background.damp.sample_prior(prior, seed=1)

rng = np.random.default_rng(0)
sites = pd.DataFrame({"x": rng.uniform(0, 0.6, 150), "y": rng.uniform(0, 1, 150)})
obs = truth.damp.observe(sites, noise=0.1, seed=0)

post = background.damp.posterior(obs, prior)
std = post.std()
draws = post.sample(3, seed=0)
print(f"The 95% interval holds the truth over {post.mean.damp.coverage(truth, std):.0%} of the area")

# %%
# The reports all lie in the left part of the square.
fig, (top, bottom) = plt.subplots(2, 3, figsize=(10.5, 6.4), layout="compressed", sharex=True, sharey=True)
style = {"vmin": -3, "vmax": 3, "add_colorbar": False}
truth.damp.plot(ax=top[0], title="Truth", **style)
post.mean.damp.plot(ax=top[1], obs=obs, title="Analysis", **style)
std.damp.plot(
    ax=top[2], vmin=0, vmax=1, cmap="magma", title="Error", cbar_kwargs={"label": "Standard deviation"}
)
for k, ax in enumerate(bottom):
    draws.isel(sample=k).damp.plot(ax=ax, title=f"Draw {k + 1}", **style)
fig.colorbar(ax.images[0], ax=ax, extend="both", label="Field")
for ax in [*top, *bottom]:
    ax.label_outer()
plt.show()
