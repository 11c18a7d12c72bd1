"""
Predictions at points
=====================

``predict`` gives the analysis at places of your choice, with standard deviations and quantiles. Here the
places lie along a line that crosses a gap in the network, where the interval widens.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr

import xdamp

km = np.linspace(0, 500, 101)
coords = {"y": ("y", km, {"units": "km"}), "x": ("x", km, {"units": "km"})}
forecast = xr.DataArray(np.full((101, 101), 12.0), coords, name="t2m", attrs={"units": "degC"})
truth = forecast.damp.sample_prior(xdamp.Matern(120, sigma=2.0), seed=2)

stations = pd.DataFrame(np.random.default_rng(0).uniform(0, 500, (400, 2)), columns=["x", "y"])
stations = stations[np.hypot(stations.x - 300, stations.y - 250) > 100]
stations["t2m"] = truth.damp.observe(stations, noise=0.5, seed=0).values

post = forecast.damp.posterior(stations)
line = pd.DataFrame({"x": km, "y": 250.0})
predicted = post.predict(line, quantiles=[0.05, 0.95])
print(predicted[["t2m", "t2m_field_std", "t2m_std"]].to_dataframe().iloc[::20].round(2))

# %%
# ``t2m_field_std`` is the uncertainty of the field itself. ``t2m_std`` and the quantiles are those of a new
# report, so they include its error too.
fig, (left, right) = plt.subplots(1, 2, figsize=(11.5, 4), layout="constrained", width_ratios=[1, 1.5])
post.mean.damp.plot(ax=left, obs=stations, cmap="RdYlBu_r", title="Analysis")
left.plot(line.x, line.y, "k--")

low, high = predicted.t2m_quantile.transpose("quantile", "point")
reach = 1.645 * predicted.t2m_field_std
right.fill_between(km, low, high, color="C0", alpha=0.2, lw=0, label="90% of new reports")
right.fill_between(
    km, predicted.t2m - reach, predicted.t2m + reach, color="C0", alpha=0.3, lw=0, label="90% for the field"
)
right.plot(km, predicted.t2m, color="C0", label="Prediction")
right.plot(km, truth.sel(y=250), "k", lw=1, label="Truth")
right.set(xlabel="x [km]", ylabel="Temperature [°C]", title="Along the dashed line")
right.legend()
plt.show()
