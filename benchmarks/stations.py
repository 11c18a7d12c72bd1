"""Correct an IFS forecast of 2 m temperature with European stations, and score it on withheld ones.

    python benchmarks/stations.py FORECAST.grib STATIONS.csv TERRAIN.nc

The terrain is the height in metres of each of the forecast's cells, in the forecast's order. The five folds
are the row number modulo 5, once rows without a temperature or an elevation are dropped.
"""

import argparse
import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from paper_common import print_table

import xdamp

_FOLDS = 5
#: The nearest stations that gridpp uses for each prediction.
_NEIGHBOURS = 50


class Settings(NamedTuple):
    """Of gridpp's optimal interpolation."""

    structure: str
    reach: float  #: The horizontal scale, in km.
    ratio: float  #: The stations' error variance over the forecast's.
    rise: float = 0  #: The vertical scale in metres, or zero for none.
    lapse_rate: float = 0  #: In K for each km.

    def __str__(self) -> str:
        height = f", {self.rise:g} m, {self.lapse_rate:g} K/km" if self.rise else ""
        return f"{self.structure}, {self.reach:g} km, variance ratio {self.ratio:g}{height}"


def candidates(with_terrain: bool) -> list[Settings]:
    choices = [("Barnes", "Soar", "Powerlaw"), (40, 75, 150, 300), (0.25, 0.5, 1, 2, 4)]
    if with_terrain:
        choices[2:] = (0.25, 0.5, 1), (250, 500, 1000, 2000), (-4, -5, -6.5)
    return list(itertools.starmap(Settings, itertools.product(*choices)))


def gridpp_misses(stations: pd.DataFrame, settings: Settings) -> np.ndarray:
    """The forecast is moved to each station's height by the lapse rate, and then corrected there."""
    import gridpp

    above = (stations.elevation - stations.terrain).values
    guess, value = stations.forecast.values + settings.lapse_rate * above / 1e3, stations.t2m.values
    structure = getattr(gridpp, f"{settings.structure}Structure")(1e3 * settings.reach, settings.rise)

    def points(rows: np.ndarray) -> "gridpp.Points":
        return gridpp.Points(*(stations[name].values[rows] for name in ("lat", "lon", "elevation")))

    found = np.empty(len(value))
    for fold in range(_FOLDS):
        out = stations.fold.values == fold
        given = points(~out), value[~out], np.full((~out).sum(), float(settings.ratio)), guess[~out]
        found[out] = gridpp.optimal_interpolation(points(out), guess[out], *given, structure, _NEIGHBOURS)
    return found - value


def row(name: str, miss: np.ndarray) -> list[str]:
    miss = miss[np.isfinite(miss)]
    return [name, f"{len(miss):,}", f"{np.sqrt(np.mean(miss**2)):.3f}", f"{np.abs(miss).mean():.3f}"]


def xdamp_rows(forecast: xr.DataArray, stations: pd.DataFrame, terrain: xr.DataArray) -> Iterator[list[str]]:
    runs = {
        "xdamp: 280 km, sigma 1.6, error 2.0": {"prior": xdamp.Matern("280 km", 1.6), "obs_error": 2.0},
        "xdamp: no prior": {},
        "xdamp: no prior, with the terrain": {"terrain": terrain},
    }
    for name, arguments in runs.items():
        scores = forecast.damp.cross_validate(stations, folds="fold", **arguments)
        yield row(name, (scores.prediction - scores.value).values)


def gridpp_rows(stations: pd.DataFrame) -> Iterator[list[str]]:
    """The settings are chosen on the very folds that score them, which favours gridpp."""
    for with_terrain in (False, True):
        try:
            misses = {settings: gridpp_misses(stations, settings) for settings in candidates(with_terrain)}
        except ImportError:
            yield ["gridpp is not installed", "", "", ""]
            return
        best = min(misses, key=lambda settings: np.linalg.norm(misses[settings]))
        name = "gridpp with the terrain" if with_terrain else "gridpp"
        yield row(f"{name}: best of {len(misses)} settings ({best})", misses[best])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    for name in ("forecast", "stations", "terrain"):
        parser.add_argument(name)
    parser.add_argument("--only", choices=["xdamp", "gridpp"], help="run one of the two")
    arguments = parser.parse_args()

    forecast, heights = xdamp.open_field(arguments.forecast).load(), xr.load_dataarray(arguments.terrain)
    terrain = xr.DataArray(heights.values, forecast.coords, forecast.dims, "orography", {"units": "m"})
    stations = pd.read_csv(arguments.stations).dropna(subset=["t2m", "elevation"]).reset_index(drop=True)
    stations = stations[["lat", "lon", "elevation", "t2m"]].assign(fold=stations.index % _FOLDS)
    places = stations[["lat", "lon"]]
    sampled = stations.assign(
        forecast=forecast.damp.observe(places).values, terrain=terrain.damp.observe(places).values
    )

    rows = [row("the forecast", (sampled.forecast - sampled.t2m).values)]
    if arguments.only != "gridpp":
        rows += xdamp_rows(forecast, stations, terrain)
    if arguments.only != "xdamp":
        rows += gridpp_rows(sampled)
    print_table("Misses at withheld stations, in K", ["method", "stations", "RMSE", "MAE"], rows)


if __name__ == "__main__":
    main()
