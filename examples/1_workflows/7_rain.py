"""
Radar and rain gauges
=====================

A radar sees where it rains, but misjudges how much. Gauges measure the amount at a few places. xdamp knows
rain by its name, and analyses its square root, so the result is never negative and dry areas can stay dry.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.colors import PowerNorm

import xdamp

km = np.arange(1.0, 200, 2)
flat = xr.DataArray(np.zeros((100, 100)), {"y": ("y", km, {"units": "km"}), "x": ("x", km, {"units": "km"})})
showers = flat.damp.sample_prior(xdamp.Matern(25, 1.3, anisotropy=2, angle=60), seed=3)
truth = (showers.clip(min=0) ** 2).rename("rain").assign_attrs(units="mm")

# The radar tends to read low, by a factor that drifts across the image.
radar = truth * 0.6 * np.exp(flat.damp.sample_prior(xdamp.Matern(80, 0.5), seed=1))
radar = radar.rename("rain").assign_attrs(units="mm")

rng = np.random.default_rng(0)
gauges = pd.DataFrame(rng.uniform(1, 199, (300, 2)), columns=["x", "y"])
gauges["rain"] = (truth.damp.observe(gauges).values * rng.lognormal(0, 0.1, 300)).round(1)

post = radar.damp.posterior(gauges)
merged = post.mean
print(f"The analysis is the posterior {merged.attrs['xdamp_statistic']}")
print(f"Its least value is {merged.min():.2f} mm")

# %%
# The analysis is the median, which is the best single map. For a total over a catchment, use the mean that
# ``predict`` returns, because the median of a skewed quantity is too low on average.
mean = post.predict(radar).rain
for name, field in {"truth": truth, "radar": radar, "median": merged, "mean": mean}.items():
    print(f"Area average of the {name}: {field.damp.mean():.2f} mm")

fig, axes = plt.subplots(1, 3, figsize=(11.5, 3.9), layout="compressed")
style = {"norm": PowerNorm(0.5, 0, 12), "cmap": "Blues", "add_colorbar": False}
truth.damp.plot(ax=axes[0], obs=gauges, title="Truth, and the gauges", **style)
radar.damp.plot(ax=axes[1], title=f"Radar: RMSE {radar.damp.rmse(truth):.2f} mm", **style)
merged.damp.plot(ax=axes[2], title=f"Merged: RMSE {merged.damp.rmse(truth):.2f} mm", **style)
fig.colorbar(axes[0].images[0], ax=axes, extend="max", label="Rain [mm]")
for ax in axes:
    ax.label_outer()
plt.show()
