"""
A prior from a climatology
==========================

With no forecast, past years make the prior: ``climatology_prior`` takes its mean, its map of sigma and its
lengthscale from a series. Here the series is 30 synthetic Januaries, which vary most in the north.
"""

import cartopy.crs as ccrs
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr

import xdamp

coords = {"lat": np.arange(89, -90, -2.0), "lon": np.arange(-179, 180, 2.0)}
grid = xr.DataArray(np.zeros((90, 180)), coords, name="t2m", attrs={"units": "K"})
latitude = np.radians(grid.lat) + grid
climate = xdamp.Matern(
    "1500 km",
    sigma=0.7 + 3 * np.exp(-(((latitude - 1.0) / 0.45) ** 2)),
    mean=255 + 45 * np.cos(latitude + 0.1) ** 2,
)
series = grid.damp.sample_prior(climate, 31, seed=0).rename(sample="time")
series["time"] = pd.date_range("1990-01-01", periods=31, freq="YS")

prior = series.damp.climatology_prior("2020-01-01", years=(1990, 2019))
print(prior)

# %%
# January 2020 is not in the climatology. Observe it along 90 minutes of tracks. The prior has a mean, so the
# calling field lends only its grid.
truth = series.sel(time="2020-01-01")
tracks = xdamp.satellite_tracks("2020-01-01", "90min", satellites="sun-synchronous", step="30s")
obs = truth.damp.observe(tracks, noise=0.3, seed=0)
analysis = grid.damp.assimilate(obs, prior)

fig, axes = plt.subplots(
    2, 2, figsize=(11, 5.4), layout="compressed", subplot_kw={"projection": ccrs.Robinson()}
)
bar = {"cbar_kwargs": {"label": "K", "location": "right"}}
prior.mean.damp.plot(ax=axes[0, 0], cmap="RdYlBu_r", title="The prior's mean", **bar)
prior.sigma.damp.plot(ax=axes[0, 1], cmap="magma_r", vmin=0, title="The prior's sigma", **bar)
title = f"Climatology minus truth: RMSE {prior.mean.damp.rmse(truth):.2f} K"
prior.mean.damp.plot_error(truth, ax=axes[1, 0], vmin=-6, vmax=6, title=title, **bar)
title = f"Analysis minus truth: RMSE {analysis.damp.rmse(truth):.2f} K"
analysis.damp.plot_error(truth, ax=axes[1, 1], obs=tracks, vmin=-6, vmax=6, title=title, **bar)
plt.show()
