"""
Profiles in three dimensions
============================

Most of these ocean profiles stop at 300 m. If each level is analysed by itself, the deeper levels learn
nothing from them. ``vertical=`` joins the levels, so that what is seen near the surface also corrects the
water below.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr

import xdamp

depth = np.array([0.0, 50, 100, 150, 200, 250, 300, 350, 400, 500, 600, 800])
coords = {
    "depth": ("depth", depth, {"units": "m", "positive": "down"}),
    "lat": np.arange(30, 40.1, 0.5),
    "lon": np.arange(-60, -34.9, 0.5),
}
thermocline = 5 + 15 * np.exp(-depth / 350)[:, None, None] * np.ones((21, 51))
climatology = xr.DataArray(thermocline, coords, name="temp", attrs={"units": "degC"})

prior = xdamp.Matern("350 km", sigma=1.0, vertical="400 m")
truth = climatology.damp.sample_prior(prior, seed=2)

# %%
# The reports are a table with a row for each depth of each profile. One profile in 25 reaches 800 m.
rng = np.random.default_rng(0)
casts = pd.DataFrame({"lat": rng.uniform(30, 40, 150), "lon": rng.uniform(-60, -35, 150)})
casts["deepest"] = np.where(casts.index % 25, 300, 800)
profiles = casts.merge(pd.DataFrame({"depth": np.arange(0, 801, 20.0)}), how="cross")
profiles = profiles.query("depth <= deepest").drop(columns="deepest")
places = {name: ("report", column) for name, column in profiles.items()}
profiles["temp"] = truth.interp(xr.Dataset(places)).values + rng.normal(0, 0.1, len(profiles))

apart = climatology.damp.assimilate(profiles, xdamp.Matern("350 km", 1.0), obs_error=0.1, method="exact")
joined = climatology.damp.assimilate(profiles, prior, obs_error=0.1)
fields = {"Truth": truth, "Each level by itself": apart, "With vertical='400 m'": joined}
for name, field in list(fields.items())[1:]:
    print(f"{name}: RMSE {field.damp.rmse(truth).sel(depth=400):.2f} K at 400 m")

# %%
# The sections run along 35°N. The colours are the departure from the climatology, the contours are
# temperatures, and the grey lines are the profiles within half a degree.
near = casts[abs(casts.lat - 35) < 0.5]
fig, axes = plt.subplots(3, 1, figsize=(8.5, 7), layout="constrained", sharex=True)
for ax, (name, field) in zip(axes, fields.items(), strict=True):
    section, anomaly = field.sel(lat=35), (field - climatology).sel(lat=35)
    colours = ax.contourf(field.lon, depth, anomaly, np.linspace(-2.5, 2.5, 21), cmap="RdBu_r", extend="both")
    ax.clabel(ax.contour(field.lon, depth, section, np.arange(6, 22, 3), colors="k", linewidths=0.6))
    ax.vlines(near.lon, 0, near.deepest, color="0.4", linewidth=1)
    ax.set(title=name, ylabel="Depth [m]", ylim=(800, 0))
ax.set_xlabel("Longitude")
fig.colorbar(colours, ax=axes, shrink=0.6, label="Departure from the climatology [K]")
plt.show()
