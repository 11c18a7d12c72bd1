"""
Errors of message passing and 3D-Var
====================================

The paper maps the absolute error of its background and of its two algorithms. ``published()`` gives each
algorithm with the paper's settings. The last panel is the default engine, which reaches the exact mean.
The prior is not this field's true distribution, so the exact mean need not have the lowest error.
"""

import warnings

import cartopy
import cartopy.crs as ccrs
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
obs = truth.damp.observe(truth.damp.track_mask(tracks), noise=0.1, seed=0)
prior = xdamp.Matern("0.2 rad", sigma=1.9)

# %%
# Both published algorithms stop short of the exact mean here. They would warn; the loop prints it instead.
warnings.simplefilter("ignore", xdamp.ConvergenceWarning)
methods = {
    "Published message passing": xdamp.MessagePassing.published(),
    "Published 3D-Var": xdamp.ThreeDVar.published(),
    "Default engine": xdamp.MessagePassing(),
}
fields = {"Background": background}
for name, method in methods.items():
    post = background.damp.posterior(obs, prior, method=method, interpolation="nearest")
    fields[name] = post.mean
    print(
        f"{name}: {int(post.diagnostics.iterations)} iterations, converged={bool(post.diagnostics.converged)}"
    )

fig, axes = plt.subplots(
    2, 2, figsize=(11, 5.6), layout="compressed", subplot_kw={"projection": ccrs.Robinson()}
)
for ax, (name, field) in zip(axes.flat, fields.items(), strict=True):
    title = f"{name}: RMSE {field.damp.rmse(truth):.2f} K"
    abs(field - truth).damp.plot(ax=ax, vmin=0, vmax=3, cmap="YlOrRd", title=title, add_colorbar=False)
fig.colorbar(ax.images[0], ax=axes, shrink=0.7, extend="max", label="Absolute error [K]")
plt.show()
