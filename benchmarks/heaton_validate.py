"""Compare priors on the Heaton et al. (2019) training cells, by hiding cloud-shaped parts of them.

    python benchmarks/heaton_validate.py TRAINING.nc [MODEL ...]

The competition's own test cells are withheld, so these scores are not the competition's. The hidden cells are
those under a mirror image of the real clouds, so the gaps have the real ones' shapes and sizes, or are larger
where the two meet.
"""

import argparse
import warnings

import numpy as np
import xarray as xr
from heaton import predict
from paper_common import print_table

import xdamp

MODELS = {
    "plain": {"rough": False, "anisotropic": False, "trend": False},
    "trend": {"rough": False, "anisotropic": False, "trend": True},
    "trend+nu": {"rough": True, "anisotropic": False, "trend": True},
    "trend+anisotropy": {"rough": False, "anisotropic": True, "trend": True},
    "trend+nu+anisotropy": {"rough": True, "anisotropic": True, "trend": True},
}
MIRRORS = {"north-south": (0,), "east-west": (1,)}


def automatic(seen: xr.DataArray) -> xr.Dataset:
    """With no settings at all."""
    found = xr.zeros_like(seen).damp.posterior(seen).predict(seen)
    return xr.Dataset({"mean": found[seen.name], "std": found[f"{seen.name}_std"]})


def row(seen: xr.DataArray, model: str, mirror: str) -> list[str]:
    hidden = seen.copy(data=np.flip(seen.isnull().values, MIRRORS[mirror]))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", xdamp.ConvergenceWarning)
        training = seen.where(~hidden)
        found = automatic(training) if model == "automatic" else predict(training, **MODELS[model])
    truth, mean, std = seen.where(hidden), found["mean"].damp, found["std"]
    scores = mean.rmse(truth), mean.mae(truth), mean.crps(truth, std)
    coverage = f"{float(mean.coverage(truth, std)):.1%}"
    return [model, mirror, f"{int(truth.count()):,}", *(f"{float(s):.2f}" for s in scores), coverage]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    names = [*MODELS, "automatic"]
    parser.add_argument("training")
    parser.add_argument("models", nargs="*", default=names, help=", ".join(names))
    arguments = parser.parse_args()
    seen = xdamp.open_field(arguments.training).load()
    print_table(
        "Scores on hidden training cells, in degrees Celsius",
        ["model", "clouds mirrored", "cells", "RMSE", "MAE", "CRPS", "95% coverage"],
        (row(seen, model, mirror) for model in arguments.models for mirror in MIRRORS),
    )


if __name__ == "__main__":
    main()
