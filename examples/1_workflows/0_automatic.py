"""
An analysis with no prior
=========================

If you give no prior, xdamp learns from the reports how the background is wrong. Here the forecast is too
cold, and its errors are stretched from south-west to north-east. The automatic model is told neither fact.
"""

import cartopy.crs as ccrs
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr

import xdamp

lat, lon = np.arange(38, 62, 0.25), np.arange(-10, 28, 0.25)
forecast = xr.DataArray(
    np.outer(292 - 0.6 * (lat - 38), np.ones(lon.size)),
    coords={"lat": lat, "lon": lon},
    name="t2m",
    attrs={"units": "K"},
)
errors = xdamp.Matern("250 km", sigma=1.5, anisotropy=3, angle=35)
truth = forecast.damp.sample_prior(errors, seed=0) + 2

rng = np.random.default_rng(0)
stations = pd.DataFrame({"lat": rng.uniform(38, 61.7, 700), "lon": rng.uniform(-10, 27.7, 700)})
stations["t2m"] = truth.damp.observe(stations, noise=0.3, seed=0).values

# %%
# ``forecast.damp.assimilate(stations)`` would be enough. ``fit`` with ``"auto"`` makes the same choice and
# returns it, so that you can read what was tried and what was kept.
fit = forecast.damp.fit(stations, "auto")
print(fit)

# %%
# A fit serves as the prior, and brings the reports' error with it. For comparison, the middle map has a
# guessed prior that is round and allows for no bias.
automatic = forecast.damp.assimilate(stations, fit)
guessed = forecast.damp.assimilate(stations, xdamp.Matern("250 km", 1.5), obs_error=0.3)

fields = {
    "Truth": truth,
    f"Guessed prior: RMSE {guessed.damp.rmse(truth):.2f} K": guessed,
    f"No prior given: RMSE {automatic.damp.rmse(truth):.2f} K": automatic,
}
projection = ccrs.LambertConformal(9, 50)
fig, axes = plt.subplots(1, 3, figsize=(12, 3.6), layout="compressed", subplot_kw={"projection": projection})
for ax, (title, field) in zip(axes, fields.items(), strict=True):
    (field - forecast).damp.plot(ax=ax, vmin=-6, vmax=6, title=title, add_colorbar=False)
fig.colorbar(ax.images[0], ax=axes, extend="both", label="Difference from the forecast [K]")
plt.show()
