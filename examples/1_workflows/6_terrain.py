"""
Stations in the mountains, and downscaling
==========================================

A model's mountains are smoother than the real ones, so a station in a valley is warmer than the forecast even
when the forecast is right. With ``terrain=``, xdamp fits a lapse rate to each station's height above the
model's surface. The analysis stays on the model's terrain, and ``predict`` carries it to a finer one.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr

import xdamp

# %%
# The real terrain has 2 km cells, and the model's has 12 km cells. The true lapse rate is -6.5 K per km.
km = np.arange(1.0, 240, 2)
flat = xr.DataArray(np.zeros((120, 120)), {"y": ("y", km, {"units": "km"}), "x": ("x", km, {"units": "km"})})
hills = 800 * abs(flat.damp.sample_prior(xdamp.Matern(20, 1.0, nu=2), seed=4))
fine_terrain = hills.rename("orography").assign_attrs(units="m")
model_terrain = fine_terrain.coarsen(x=6, y=6).mean()

weather = flat.damp.sample_prior(xdamp.Matern(100, 1.5), seed=1)
truth = (15 + weather - 0.0065 * fine_terrain).rename("t2m").assign_attrs(units="degC")
forecast = (15 - 0.0065 * model_terrain).rename("t2m").assign_attrs(units="degC")

stations = pd.DataFrame(np.random.default_rng(0).uniform(2, 238, (150, 2)), columns=["x", "y"])
stations["elevation"] = fine_terrain.damp.observe(stations).values
stations["t2m"] = truth.damp.observe(stations[["x", "y"]], noise=0.3, seed=0).values

# %%
# The stations need an ``elevation`` column, in metres.
post = forecast.damp.posterior(stations, terrain=model_terrain)
lapse_rate = post.diagnostics.coefficient.sel(covariate="lapse_rate")
print(f"Fitted lapse rate: {1000 * lapse_rate:.1f} K per km")

downscaled = post.predict(fine_terrain).t2m

fig, axes = plt.subplots(1, 3, figsize=(11.5, 3.9), layout="compressed", sharex=True, sharey=True)
style = {"vmin": 0, "vmax": 18, "cmap": "RdYlBu_r", "add_colorbar": False}
post.mean.damp.plot(ax=axes[0], obs=stations, title="Analysis on the model's terrain", **style)
downscaled.damp.plot(ax=axes[1], title=f"Downscaled: RMSE {downscaled.damp.rmse(truth):.2f} K", **style)
truth.damp.plot(ax=axes[2], title="Truth", **style)
fig.colorbar(axes[0].images[0], ax=axes, extend="both", label="Temperature [°C]")
for ax in axes:
    ax.label_outer()
plt.show()
