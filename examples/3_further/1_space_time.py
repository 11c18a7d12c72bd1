"""
Space and time together
=======================

A swath crosses the domain, and sees a quarter of it at each time. Analysed one by one, the times know nothing
outside their own swath. With a ``timescale`` they are solved jointly, and each borrows from the others.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr

import xdamp

side = np.linspace(0, 1, 48)
times = pd.date_range("2020-01-01", periods=4, freq="3h")
background = xr.DataArray(np.zeros((4, 48, 48)), {"time": times, "y": side, "x": side}, name="field")

prior = xdamp.Matern(0.25, sigma=1.0, timescale="48h")
truth = background.damp.sample_prior(prior, seed=2)

rng = np.random.default_rng(0)
step = rng.integers(4, size=240)
sites = pd.DataFrame({"time": times[step], "x": (step + rng.random(240)) / 4, "y": rng.random(240)})
obs = truth.damp.observe(sites, noise=0.1, seed=0)

fields = {
    "Truth": truth,
    "One by one": background.damp.assimilate(obs, xdamp.Matern(0.25, sigma=1.0), method="exact"),
    "Jointly": background.damp.assimilate(obs, prior, method="exact"),
}

fig, axes = plt.subplots(3, 4, figsize=(9.5, 7.4), layout="compressed")
for row, (name, field) in zip(axes, fields.items(), strict=True):
    for ax, time in zip(row, times, strict=True):
        marks = None if name == "Truth" else sites[sites.time == time]
        title = f"{time:%H:%M}" if name == "Truth" else f"RMSE {field.damp.rmse(truth).sel(time=time):.2f}"
        field.sel(time=time).damp.plot(ax=ax, obs=marks, vmin=-3, vmax=3, title=title, add_colorbar=False)
    plt.setp(row, xticks=[], yticks=[], xlabel="", ylabel="")
    row[0].set_ylabel(name, size="large")
plt.show()
