"""Correct an IFS forecast of 2 m temperature with European stations, and score it on withheld ones.

    python benchmarks/stations.py FORECAST.grib STATIONS.csv

The five folds are the row number modulo 5, once rows without a temperature are dropped.
"""

import argparse
import itertools
from collections.abc import Iterator

import numpy as np
import pandas as pd
import xarray as xr
from paper_common import print_table

import xdamp


def gridpp_misses(stations: pd.DataFrame, guess: np.ndarray, elevation: bool) -> np.ndarray:
    """Optimal interpolation at the stations, with the best of a grid of settings, chosen on these folds."""
    import gridpp

    height = stations.elevation.fillna(0).values * elevation
    value, results = stations.t2m.values, []

    def points(rows: np.ndarray) -> "gridpp.Points":
        return gridpp.Points(stations.lat.values[rows], stations.lon.values[rows], height[rows])

    heights = (200, 500, 1000) if elevation else (0,)
    for reach, ratio, rise in itertools.product((75e3, 150e3, 300e3), (0.5, 1, 2, 4), heights):
        miss, structure = np.empty(len(value)), gridpp.BarnesStructure(reach, rise)
        for fold in range(5):
            out = stations.fold.values == fold
            given = points(~out), value[~out], np.full((~out).sum(), ratio), guess[~out]
            miss[out] = (
                gridpp.optimal_interpolation(points(out), guess[out], *given, structure, 50) - value[out]
            )
        results.append(miss)
    return min(results, key=np.linalg.norm)


def rows(forecast: xr.DataArray, stations: pd.DataFrame) -> Iterator[list[str]]:
    def row(name: str, miss: np.ndarray) -> list[str]:
        miss = miss[np.isfinite(miss)]
        return [name, f"{len(miss):,}", f"{np.sqrt(np.mean(miss**2)):.3f}", f"{np.abs(miss).mean():.3f}"]

    # There is no map of elevation, so the analysis is at sea level and each station brings its own.
    with_elevation = xdamp.Matern("280 km", 1.6, covariates={"elevation": 0})
    runs = {
        "xdamp: 280 km, sigma 1.6, error 2.0": {"prior": xdamp.Matern("280 km", 1.6), "obs_error": 2.0},
        "xdamp: fitted in each fold": {},
        "xdamp: with elevation, fitted in each fold": {"prior": with_elevation, "refit": True},
    }
    guess = None
    for name, arguments in runs.items():
        scores = forecast.damp.cross_validate(stations, folds="fold", **arguments)
        if guess is None:
            guess = scores.background.values
            yield row("the forecast", guess - scores.value.values)
        yield row(name, (scores.prediction - scores.value).values)
    try:
        yield row("gridpp: best of 12 settings", gridpp_misses(stations, guess, False))
        yield row("gridpp: with elevation, best of 36 settings", gridpp_misses(stations, guess, True))
    except ImportError:
        yield ["gridpp is not installed", "", "", ""]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("forecast")
    parser.add_argument("stations")
    arguments = parser.parse_args()
    stations = pd.read_csv(arguments.stations).dropna(subset="t2m").reset_index(drop=True)
    stations["fold"] = stations.index % 5
    forecast = xdamp.open_field(arguments.forecast).load()
    print_table(
        "Misses at withheld stations, in K", ["method", "stations", "RMSE", "MAE"], rows(forecast, stations)
    )


if __name__ == "__main__":
    main()
