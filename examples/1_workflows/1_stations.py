"""
Stations and quality control
============================

A forecast on a Lambert conformal grid is corrected by 300 stations, of which six are 8 K wrong. Each bad
report leaves a false spot in the analysis, unless ``qc=True`` removes it first.
"""

import cartopy.crs as ccrs
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr

import xdamp

# %%
# The grid has 20 km cells, and a CF grid mapping that places it over Europe.
lambert = ccrs.LambertConformal(10, 50, standard_parallels=(45, 55))
metres = 20e3 * (np.arange(128) - 63.5)
forecast = xr.DataArray(
    np.full((128, 128), 285.0),
    coords={"y": ("y", metres, {"units": "m"}), "x": ("x", metres, {"units": "m"})},
    name="t2m",
    attrs={"units": "K", "grid_mapping": "crs"},
).assign_coords(crs=((), 0, lambert.to_cf()))

prior = xdamp.Matern("500 km", sigma=1.5)
truth = forecast.damp.sample_prior(prior, seed=3)

# %%
# The stations are a table of latitudes, longitudes and values.
rng = np.random.default_rng(0)
sites = pd.DataFrame({"lat": rng.uniform(40, 59, 300), "lon": rng.uniform(-3, 23, 300)})
stations = truth.damp.observe(sites, noise=0.3, seed=0).to_dataframe()[["lat", "lon", "t2m"]]
stations.loc[:5, "t2m"] += [8, -8, 8, -8, 8, -8]

checked = forecast.damp.posterior(stations, prior, obs_error=0.3, qc=True)
reports = checked.observations
print(reports.loc[reports.status != "used", ["lat", "lon", "value", "analysis", "status"]].round(1))

# %%
# Without the checks, the analysis uses every report. Crosses mark those that the checks rejected.
unchecked = forecast.damp.posterior(stations, prior, obs_error=0.3)

fig, axes = plt.subplots(1, 2, figsize=(10, 4.6), layout="constrained", subplot_kw={"projection": lambert})
for ax, name, post in zip(axes, ["All reports", "With qc=True"], [unchecked, checked], strict=True):
    title = f"{name}: RMSE {post.mean.damp.rmse(truth):.2f} K"
    post.increment.damp.plot(ax=ax, obs=post.observations, vmin=-6, vmax=6, title=title, add_colorbar=False)
fig.colorbar(ax.images[0], ax=axes, extend="both", label="Analysis minus forecast [K]")
plt.show()
