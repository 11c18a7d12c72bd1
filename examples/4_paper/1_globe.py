"""
A global analysis from satellite tracks
=======================================

The truth is a synthetic sea surface temperature, and the background knows only how it falls towards the
poles. One hour of tracks from the built-in orbits finds most of the warm and cold patches. The dots on the
equator are geostationary satellites.
"""

import cartopy
import matplotlib.pyplot as plt
import numpy as np
import xarray as xr

import xdamp

# The sea is the blue part of the Natural Earth picture that comes with cartopy.
folder = cartopy.config["repo_data_dir"] / "raster/natural_earth"
picture = plt.imread(folder / "50-natural-earth-1-downsampled.png")[::2, ::2]
coords = {"lat": np.arange(89.75, -90, -1), "lon": np.arange(-179.75, 180, 1)}
sea = xr.DataArray(picture[..., 2] > picture[..., 0] + 0.15, coords)

warmth = np.cos(np.radians(sea.lat)) ** 2
background = (29 * warmth - 1).where(sea).rename("sst").assign_attrs(units="degC")
anomalies = xdamp.Matern("1800 km", 1.9, anisotropy=2) + xdamp.Matern("300 km", 0.4)
truth = background.damp.sample_prior(anomalies, seed=0).clip(min=-1.8)

tracks = xdamp.satellite_tracks("2012-08-01", "1h")
seen = truth.damp.track_mask(tracks)
obs = truth.damp.observe(seen, noise=0.1, seed=0)

analysis = background.damp.assimilate(obs, xdamp.Matern("0.2 rad", sigma=1.9))
print(f"RMSE: {background.damp.rmse(truth):.2f} K before, {analysis.damp.rmse(truth):.2f} K after")

analysis.damp.plot(
    obs=tracks,
    cmap="RdYlBu_r",
    figsize=(9, 4.2),
    title="Analysis from one hour of satellite tracks",
    cbar_kwargs={"label": "Sea surface temperature [°C]", "location": "right", "shrink": 0.8},
)
plt.show()
