"""Fill the clouds in the MODIS land surface temperatures of Heaton et al. (2019).

    python benchmarks/heaton.py TRAINING.nc OUT.nc

OUT.nc holds ``mean`` and the predictive ``std``, which includes the observation error, for every cell.
"""

import argparse
import time

import numpy as np
import xarray as xr

import xdamp


def predict(
    seen: xr.DataArray, *, rough: bool = True, anisotropic: bool = True, trend: bool = True
) -> xr.Dataset:
    """Fit a prior to the cells that are not NaN, and predict all of them."""
    background = xr.zeros_like(seen, dtype=float)
    covariates = {f"along_{dim}": background + seen[dim] for dim in seen.dims} if trend else {}
    start = xdamp.Matern(30, 2.0, covariates=covariates)
    estimate = ["lengthscale", "sigma", "obs_error"] + ["nu"] * rough + ["anisotropy"] * anisotropic
    found = background.damp.fit(seen, start, estimate=estimate)
    posterior = background.damp.posterior(seen, found.prior, obs_error=found.obs_error, method="exact")
    std = np.hypot(posterior.std(), found.obs_error).assign_attrs(long_name="predictive standard deviation")
    return xr.Dataset({"mean": posterior.mean, "std": std}, attrs={"fit": repr(found)})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("training")
    parser.add_argument("out")
    arguments, start = parser.parse_args(), time.perf_counter()
    result = predict(xdamp.open_field(arguments.training).load())
    result.to_netcdf(arguments.out)
    print(f"{result.attrs['fit']}\nWrote {arguments.out} in {time.perf_counter() - start:.0f} s.")


if __name__ == "__main__":
    main()
