"""Hold the automatic model against the true prior, on truths drawn from one Matérn.

    python benchmarks/no_harm.py [COUNT ...]

Each row is the median over seeds of the automatic model's RMSE over the true prior's, and the mean share of
new reports that its 95% intervals cover.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
import xarray as xr
from paper_common import print_table

import xdamp

#: For each count of reports: the side of the plane in cells, and how many seeds.
SIZES = {30: (48, 30), 300: (64, 12), 30_000: (256, 3)}
#: The lengthscale as a share of the side, nu, and the reports' error in sigmas.
TRUTHS = [(0.2, 1, 0.3), (0.08, 1, 0.1), (0.15, 0.5, 0.5), (0.15, 2, 0.2)]


def trial(count: int, side: int, share: float, nu: float, error: float, seed: int) -> tuple[float, float]:
    rng, axis = np.random.default_rng(seed), np.arange(float(side))
    field = xr.DataArray(np.zeros((side, side)), {"y": axis, "x": axis}, name="f")
    prior = xdamp.Matern(share * side, 1.0, nu=nu)
    truth = field.damp.posterior(
        pd.DataFrame(columns=["y", "x", "f"], dtype=float), prior, obs_error=1, method="3dvar"
    ).sample(seed=seed)
    table = pd.DataFrame(rng.uniform(0, side - 1, (count + 300, 2)), columns=["y", "x"])
    table["f"] = truth.damp.observe(table, noise=error, seed=seed).values
    reports, new = table[:count], table[count:]
    best = field.damp.assimilate(reports, prior, obs_error=error, method="3dvar")
    found = field.damp.posterior(reports, method="3dvar")
    predicted = found.predict(new[["y", "x"]])
    covered = np.abs(predicted.f.values - new.f.values) < 1.96 * predicted.f_std.values
    return float(found.mean.damp.rmse(truth) / best.damp.rmse(truth)), float(covered.mean())


def row(count: int, share: float, nu: float, error: float) -> list[str]:
    side, seeds = SIZES[count]
    ratio, covered = np.array([trial(count, side, share, nu, error, seed) for seed in range(seeds)]).T
    return [
        f"{count:,}",
        f"{share:g}",
        f"{nu:g}",
        f"{error:g}",
        f"{np.median(ratio):.3f}",
        f"{covered.mean():.1%}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("counts", nargs="*", type=int, default=list(SIZES), help=", ".join(map(str, SIZES)))
    warnings.simplefilter("ignore")
    print_table(
        "The automatic model against the true prior",
        ["reports", "lengthscale / side", "nu", "error", "RMSE ratio", "95% coverage"],
        (row(count, *truth) for count in parser.parse_args().counts for truth in TRUTHS),
    )


if __name__ == "__main__":
    main()
