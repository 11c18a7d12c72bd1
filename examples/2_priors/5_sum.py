"""
A sum of scales
===============

Real fields vary on more than one scale. A short lengthscale follows the detail along the tracks, but says
little between them. A long one bridges the gaps, but spreads the detail across them. Priors add, and their
sum does both jobs.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr

import xdamp

km = np.linspace(0, 2000, 160)
coords = {"y": ("y", km, {"units": "km"}), "x": ("x", km, {"units": "km"})}
background = xr.DataArray(np.zeros((160, 160)), coords, name="sla", attrs={"units": "cm"})

broad, eddies = xdamp.Matern("700 km", sigma=8, nu=2), xdamp.Matern("50 km", sigma=4)
truth = background.damp.sample_prior(broad + eddies, seed=1)

y, start, slope = np.meshgrid(np.arange(0, 2000, 15.0), np.arange(-750, 3000, 500), [-0.4, 0.4])
tracks = pd.DataFrame({"x": (start + slope * y).ravel(), "y": y.ravel()}).query("0 <= x <= 2000")
obs = truth.damp.observe(tracks, noise=1.0, seed=0)

priors = {"Short scale alone": eddies, "Long scale alone": xdamp.Matern("700 km", 8), "Sum": broad + eddies}
fig, axes = plt.subplots(1, 4, figsize=(12.5, 3.3), layout="compressed")
style = {"vmin": -25, "vmax": 25, "add_colorbar": False}
truth.damp.plot(ax=axes[0], obs=obs, title="Truth, and the tracks", **style)
for ax, (name, prior) in zip(axes[1:], priors.items(), strict=True):
    analysis = background.damp.assimilate(obs, prior)
    analysis.damp.plot(ax=ax, title=f"{name}: RMSE {analysis.damp.rmse(truth):.1f} cm", **style)
plt.setp(axes, xticks=[], yticks=[], xlabel="", ylabel="")
fig.colorbar(ax.images[0], ax=axes, extend="both", label="Sea level anomaly [cm]")
plt.show()

# %%
# Numbers that you leave out are fitted, so two empty terms ask for two scales.
print(background.damp.fit(obs, xdamp.Matern(nu=2) + xdamp.Matern()).prior)
