"""
Land as a barrier
=================

A buoy in the Pacific, just south of Panama, says little about the Caribbean. By default, correlation passes
over the background's NaN cells. With ``barrier=True`` it has to go round them.
"""

import cartopy
import cartopy.crs as ccrs
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr

import xdamp

# %%
# The sea is the blue part of cartopy's half-degree picture of the Earth. The mask must resolve the barrier.
# Some masks at one degree have sea cells right across the isthmus.
folder = cartopy.config["repo_data_dir"] / "raster/natural_earth"
picture = plt.imread(folder / "50-natural-earth-1-downsampled.png")
coords = {"lat": np.arange(89.75, -90, -0.5), "lon": np.arange(-179.75, 180, 0.5)}
sea = xr.DataArray(picture[..., 2] > picture[..., 1], coords).sel(lat=slice(19, -1), lon=slice(-94, -68))
background = xr.where(sea, 27.0, np.nan).rename("sst").assign_attrs(units="degC")

buoy = pd.DataFrame({"lat": [6.5], "lon": [-80.0], "sst": [28.0], "error": [0.1]})

fig, axes = plt.subplots(
    1, 2, figsize=(10.5, 3.9), layout="compressed", subplot_kw={"projection": ccrs.PlateCarree()}
)
for ax, barrier in zip(axes, [False, True], strict=True):
    prior = xdamp.Matern("600 km", sigma=1.0, barrier=barrier)
    increment = background.damp.posterior(buoy, prior, method="exact").increment
    increment.damp.plot(
        ax=ax, obs=buoy, vmin=0, vmax=1, cmap="YlOrRd", title=f"barrier={barrier}", add_colorbar=False
    )
    print(f"barrier={barrier}: {increment.sel(lat=10.25, lon=-80.25):.2f} K in the Caribbean")
fig.colorbar(ax.images[0], ax=axes, label="Increment [K]")
plt.show()
