"""
Wind and height together
========================

Large-scale wind has little divergence, and away from the equator it blows along the height contours. A
``Wind`` prior knows both facts. One report of a westerly wind therefore turns the flow on either side of it,
and puts a low to its north and a high to its south.
"""

import cartopy.crs as ccrs
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr

import xdamp

zeros = xr.DataArray(np.zeros((41, 61)), {"lat": np.arange(30.0, 71), "lon": np.arange(-40.0, 51, 1.5)})
background = xr.Dataset(
    {
        "u": zeros.assign_attrs(units="m s-1", standard_name="eastward_wind"),
        "v": zeros.assign_attrs(units="m s-1", standard_name="northward_wind"),
        "gh": zeros.assign_attrs(units="m", standard_name="geopotential_height"),
    }
)
prior = xdamp.Wind(xdamp.Matern("700 km", 6.0), xdamp.Matern("500 km", 1.0), geostrophy=0.95)

sonde = pd.DataFrame({"lat": [50.0], "lon": [5.0], "u": [10.0], "v": [0.0]})
single = background.damp.assimilate(sonde, prior, obs_error=1.0)

# %%
# Now 120 sondes report the wind, and none reports the height. The height is recovered from the balance alone.
truth = background.damp.sample_prior(prior, seed=0)
rng = np.random.default_rng(0)
sites = pd.DataFrame({"lat": rng.uniform(31, 69, 120), "lon": rng.uniform(-38, 48, 120)})
sondes = truth[["u", "v"]].damp.observe(sites, noise=1.0, seed=0)
analysis = background.damp.assimilate(sondes, prior)
for name in background:
    before, after = (fields[name].damp.rmse(truth[name]) for fields in (background, analysis))
    print(f"RMSE of {name}: {before:.1f} before, {after:.1f} after")

panels = {"From one report": (single, sonde), "Truth": (truth, None), "From 120 winds": (analysis, sites)}
projection = ccrs.Mercator()
fig, axes = plt.subplots(1, 3, figsize=(13, 3.6), layout="compressed", subplot_kw={"projection": projection})
for ax, (title, (fields, marks)) in zip(axes, panels.items(), strict=True):
    fields.gh.damp.plot(ax=ax, obs=marks, vmin=-120, vmax=120, title=title, add_colorbar=False)
    some = fields.isel(lat=slice(2, None, 3), lon=slice(0, None, 3))
    # Mercator's axes point east and north, so the components need no turning.
    x, y, _ = projection.transform_points(ccrs.PlateCarree(), *np.meshgrid(some.lon, some.lat)).T
    ax.quiver(x.T, y.T, some.u, some.v, scale=120 if marks is sonde else 220, width=0.004)
fig.colorbar(ax.images[0], ax=axes, extend="both", label="Height anomaly [m]")
plt.show()
