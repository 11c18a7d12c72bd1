"""
The multigrid levels
====================

The published message passing starts on a coarse grid, and each level's result starts the next.

.. note::
   The public interface returns only the finest level. To show the others, this example imports
   ``recorded``, which is internal and may change in any release.
"""

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr

import xdamp
from xdamp.engines.published.history import recorded

side = np.linspace(0, 1, 128)
background = xr.DataArray(np.zeros((128, 128)), coords={"y": side, "x": side}, name="field")
prior = xdamp.Matern(0.15, sigma=1.1, boundary="dirichlet")
truth = background.damp.sample_prior(prior, seed=0)
seen = np.pad(np.random.default_rng(0).random((126, 126)) < 0.05, 1)
obs = truth.damp.observe(seen, noise=1e-3, seed=0)

method = recorded(xdamp.MessagePassing.published())
background.damp.assimilate(obs, prior, method=method, interpolation="nearest")

fig, axes = plt.subplots(1, len(method.levels) + 1, figsize=(12, 3.3), layout="compressed")
style = {"vmin": -3, "vmax": 3, "cmap": "RdBu_r", "origin": "lower"}
for ax, level in zip(axes, method.levels, strict=False):
    ax.imshow(prior.sigma * level.mean, **style)  # A level's mean is in sigmas.
    ax.set_title(f"{len(level.mean)}², after {level.sweeps} sweeps")
image = axes[-1].imshow(truth, **style)
axes[-1].set_title("Truth")
fig.colorbar(image, ax=axes, extend="both")
plt.setp(axes, xticks=[], yticks=[])
plt.show()
