"""
A series with dask
==================

A chunked background gives a lazy analysis. Each report goes to the nearest time, and each chunk is solved
when it is needed, so the series need not fit in memory.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr

import xdamp

times = pd.date_range("2020-01-01", periods=12, freq="h")
coords = {"time": times, "lat": np.arange(89, -90, -2.0), "lon": np.arange(-179, 180, 2.0)}
forecast = xr.DataArray(np.full((12, 90, 180), 280.0), coords, name="t2m", attrs={"units": "K"})
prior = xdamp.Matern("2000 km", sigma=2.0)
truth = forecast.damp.sample_prior(prior, seed=0)

# %%
# The sun-synchronous satellites fall silent for three hours, which leaves only the tropics observed.
polar = xdamp.satellite_tracks(times[0], "11h", satellites="sun-synchronous", step="1min")
tropical = xdamp.satellite_tracks(times[0], "11h", satellites="low-inclination", step="1min")
outage = polar.time.between("2020-01-01 04:30", "2020-01-01 07:30")
obs = truth.damp.observe(pd.concat([polar[~outage], tropical]), noise=0.3, seed=0)

analysis = forecast.chunk(time=1).damp.assimilate(obs, prior)
print(analysis.data)

# %%
# Scores are lazy too. ``compute``, ``to_netcdf`` or ``to_zarr`` starts the work.
rmse = analysis.damp.rmse(truth).compute()

fig, ax = plt.subplots(figsize=(7.5, 3.8), layout="constrained")
ax.plot(times.hour, forecast.damp.rmse(truth), "o-", label="Forecast")
ax.plot(times.hour, rmse, "o-", label="Analysis")
ax.axvspan(4.5, 7.5, color="0.9", label="Outage")
ax.set(xlabel="Hour", ylabel="RMSE [K]", ylim=(0, None))
ax.legend(loc="lower right", ncols=3)
plt.show()
