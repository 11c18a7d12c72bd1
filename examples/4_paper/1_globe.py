"""
A global analysis from satellite tracks
=======================================

The truth is the sea surface temperature of August 2012, and the background is its mean along each latitude.
One hour of tracks from the built-in orbits restores most of the contrast between east and west.
The dots on the equator are geostationary satellites.
"""

import cartopy
import matplotlib.pyplot as plt

import xdamp

sst = xdamp.open_field(cartopy.config["repo_data_dir"] / "netcdf/HadISST1_SST_update.nc", "sst")
truth = sst.isel(time=0)
background = truth.mean("lon").broadcast_like(truth).where(truth.notnull())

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
