"""What sums, the automatic model, levels and ensembles cost. Each row runs in a fresh process.

    python benchmarks/terms.py [TABLE ...]

Times are once compiled, and each is beside a one-term analysis in the same process.
"""

import argparse
import json
import subprocess
import sys
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import cases
import dask.array
import numpy as np
import pandas as pd
import xarray as xr
from cases import globe, peak_bytes, seconds
from features import scattered
from paper_common import print_table

import xdamp
from xdamp import Matern

THREE_SCALES = Matern("2000 km", 1.5) + Matern("400 km", 1.5) + Matern("60 km", 1.0)


def warm(work: Callable[[], Any], repeats: int = 3) -> float:
    work()
    return seconds(work, repeats)


def suite_job(name: str) -> tuple[xr.DataArray, pd.DataFrame, dict[str, Any]]:
    """A real job's background, the reports of its first fold, and its options."""
    sys.path.insert(0, str(cases.DATA.parent / "suite"))
    del sys.modules["cases"]
    job = getattr(__import__("cases"), name)()
    return job.background, job.reports[job.fold != 0], job.options


def beside(work: Callable[[], xdamp.Posterior], one_term: Callable[[], Any], copies: int = 1) -> list[str]:
    """``work`` against ``copies`` of a one-term analysis, which runs after the peak has been read."""
    found = work().diagnostics
    assert found.converged.all()
    iterations, taken, peak = int(found.iterations.max()), seconds(lambda: work().mean), peak_bytes()
    return [f"{taken:.1f}", f"{taken / warm(one_term) / copies:.1f}", str(iterations), f"{peak / 1e9:.2f}"]


def sums(reports: str) -> list[str]:
    field, obs = (
        suite_job(reports)[:2] if reports == "tracks" else (globe(721, 1440), scattered(int(reports)))
    )
    error = {"obs_error": 0.1} if reports == "tracks" else {}
    return beside(
        partial(field.damp.posterior, obs, THREE_SCALES, **error),
        partial(field.damp.assimilate, obs, cases.EARTH_PRIOR, **error),
    )


def automatic(job: str) -> list[str]:
    era5 = cases.era5()
    unit = warm(partial(era5.background.damp.assimilate, era5.network(0), era5.prior), 5)
    field, obs, options = suite_job(job) if job.isalpha() else (globe(361, 720), scattered(int(job)), {})
    fit = warm(partial(field.damp.fit, obs, "auto", **options), 1)
    both = warm(partial(field.damp.assimilate, obs, **options), 1)
    return [f"{fit:.1f}", f"{both:.1f}", f"{both / unit:.1f}"]


def levels(count: str) -> list[str]:
    """A 1 degree ocean with two continents and a sloping floor, and 5,000 whole profiles."""
    depth = xr.DataArray(np.geomspace(50, 2050, int(count)) - 45, dims="depth", attrs={"units": "m"})
    field = globe(180, 360).expand_dims(depth=depth.values).assign_coords(depth=depth)
    floor = 4000 * (np.cos(np.radians(2 * field.lon)) + 0.6) * (abs(field.lat) < 75)
    field = field.where(field.depth < floor)
    casts = scattered(12_000).drop(columns="error")
    at = {name: xr.DataArray(casts[name].values) for name in ("lat", "lon")}
    casts = casts[floor.sel(at, method="nearest").values > 2500][:5000]
    obs = casts.merge(pd.DataFrame({"depth": depth.values}), how="cross")
    obs["value"] = obs.value * np.cos(obs.depth / 400) + 0.2 * np.random.default_rng(0).normal(size=len(obs))
    return beside(
        partial(field.damp.posterior, obs, Matern("400 km", 1.5, vertical="200 m"), obs_error=0.2),
        partial(field[0].drop_vars("depth").damp.assimilate, casts, Matern("400 km", 1.5), obs_error=0.2),
        len(depth),
    )


def members(count: str) -> list[str]:
    """Smooth random members at 0.5 degrees, held lazily, and 20,000 reports."""
    from scipy.ndimage import gaussian_filter

    field, obs = globe(361, 720), scattered(20_000)
    noise = np.random.default_rng(0).standard_normal((int(count), *field.shape), "f4")
    noise = gaussian_filter(noise, (0, 6, 6), mode=("nearest", "nearest", "wrap"))
    lazy = dask.array.from_array(1.5 * noise / noise.std(), (1, -1, -1))
    ensemble = xdamp.Ensemble(field.expand_dims(member=len(noise)).copy(data=lazy), "1500 km", 1.0)
    return beside(
        partial(field.damp.posterior, obs, ensemble),
        partial(field.damp.assimilate, obs, Matern("400 km", 1.5)),
        len(noise),
    )


COSTS = ("seconds", "times one term's", "iterations", "peak GB")
TABLES: dict[str, tuple[Callable[[str], list[str]], tuple[str, ...], tuple[str, ...]]] = {
    "sums": (sums, ("reports", *COSTS), ("tracks", "100000", "1000000")),
    "automatic": (
        automatic,
        ("reports", "fit, seconds", "fit and analysis, seconds", "warm ERA5 analyses"),
        ("stations", "tracks", "30000", "300000"),
    ),
    "levels": (levels, ("levels", *COSTS), ("20", "40")),
    "members": (members, ("members", *COSTS), ("25", "50")),
}


def row(table: str, case: str) -> list[str]:
    done = subprocess.run([sys.executable, __file__, "--child", table, case], capture_output=True, text=True)
    if done.returncode:
        return [case, f"failed: {(done.stderr.strip().splitlines() or ['killed'])[-1]}"]
    return [case, *json.loads(done.stdout.splitlines()[-1])]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("tables", nargs="*", default=list(TABLES), help=", ".join(TABLES))
    parser.add_argument("--child", nargs=2, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.child:
        warnings.simplefilter("ignore")
        return print(json.dumps(TABLES[options.child[0]][0](options.child[1])))
    for name in options.tables:
        _, columns, rows = TABLES[name]
        print_table(name, columns, (row(name, case) for case in rows))


if __name__ == "__main__":
    main()
