"""The paper's global experiment, a climatology corrected along satellite tracks, on two real fields.

The paper's truth, a Met Office forecast, is not public. Here it is an ERA5 field put on a grid of the
same size, and the background is the ITU-R P.1510 climatology for that month.
"""

import argparse
import sys
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from paper_common import FOOTNOTE, analyse, flag, print_table

import xdamp

#: The paper's RMSE in K for the background, 3D-Var and message passing.
PAPER = {"background": 2.78, "published 3D-Var": 2.33, "published message passing": 1.23}
NOISE = 0.1


def put_on(field: xr.DataArray, rows: int, columns: int) -> xr.DataArray:
    """A global field, interpolated linearly to the centres of a regular grid's cells."""
    lat, lon = ((np.arange(n) + 0.5) * span / n - span / 2 for n, span in ((rows, 180), (columns, 360)))
    field = field.reset_coords(drop=True).sel(lon=field.lon < 180)
    closed = xr.concat([field, field.isel(lon=[0]).assign_coords(lon=[180.0])], "lon")
    return closed.interp(lat=lat).interp(lon=lon).astype(float)


def clipped(field: xr.DataArray, rows: int, columns: int) -> xr.DataArray:
    """The middle of a global grid, as the paper keeps 1500 x 2500 of its model's 1920 x 2560 cells."""
    south, west = round(rows * 0.14), round(columns * 0.012)
    return put_on(field, rows + 2 * south, columns + 2 * west)[south : south + rows, west : west + columns]


def temperature(data: Path, tracks: pd.DataFrame, shape: list[int], swath: str, published: bool) -> bool:
    place = partial(clipped if published else put_on, rows=shape[0], columns=shape[1])
    truth = place(xdamp.open_field(data / "era5_t2m_global_025_20170101T12.nc", "t2m"))
    climate = xdamp.open_field(data / "itu_p1510_t2m_monthly_clim_075.nc", "t2m")
    background = place(climate.sel(month=1))
    seen = truth.damp.track_mask(tracks, swath=swath)
    obs = truth.damp.observe(seen, noise=NOISE, seed=0)
    prior = xdamp.Matern("0.2 rad", sigma=1.9, **({"boundary": "dirichlet"} if published else {}))
    rougher = replace(prior, nu=0.5)
    engines = {"default": (prior, "message-passing"), "default, nu = 0.5": (rougher, "message-passing")}
    if published:
        engines["published 3D-Var"] = prior, xdamp.ThreeDVar.published()
        # At the paper's damping of 0.6, the messages slowly diverge.
        damped = xdamp.MessagePassing.published(coarsest=shape[1] // 4, damping=0.5)
        engines["published message passing"] = prior, damped
    before = float(background.damp.rmse(truth))
    ratios, rows = {}, [["background", f"{before:.2f}", "1", "", "", f"{PAPER['background']}", "1"]]
    for name, settings in engines.items():
        run = analyse(background, obs, *settings)
        ratios[name] = float(run.analysis.damp.rmse(truth)) / before
        ours = [f"{ratios[name] * before:.2f}{flag(run)}", f"{ratios[name]:.3f}", str(run.iterations)]
        paper = [str(PAPER[name]), f"{PAPER[name] / PAPER['background']:.2f}"] if name in PAPER else ["", ""]
        rows.append([name, *ours, f"{run.seconds:.1f}", *paper])
    print_table(
        f"ERA5 2 m temperature on {shape[1]} x {shape[0]} cells, {float(seen.mean()):.1%} of them observed",
        ["", "RMSE (K)", "over background", "iterations", "seconds", "paper: RMSE", "paper: over background"],
        rows,
    )
    print(FOOTNOTE)
    smooth, rough = ratios["default"], ratios["default, nu = 0.5"]
    print(
        f"The default engine leaves {smooth:.3f} of the background's RMSE with the paper's prior, "
        f"and {rough:.3f} with nu = 0.5. The paper's best is 0.44.\n"
    )
    return smooth <= 0.44


def sea_surface(data: Path, tracks: pd.DataFrame) -> bool:
    series = xdamp.open_field(data / "ersstv5_sst_global_2deg_monthly_2010-2020.nc", "sst")
    seen = series.damp.track_mask(tracks)
    rows, wins = [], 0
    for month, truth in enumerate(series.sel(time="2019"), start=1):
        prior = series.damp.climatology_prior(truth.time, years=(2010, 2018))
        run = analyse(truth, truth.damp.observe(seen, noise=NOISE, seed=month), prior, "message-passing")
        # Cells off the tracks show what the prior adds to the reports themselves.
        errors = [
            float(f.damp.rmse(t)) for t in (truth, truth.where(~seen)) for f in (prior.mean, run.analysis)
        ]
        rows.append([f"2019-{month:02}", *(f"{error:.3f}" for error in errors)])
        wins += errors[1] < errors[0]
    share = float(seen.where(series[0].notnull()).mean())
    print_table(
        f"ERSST v5 against its climatology of 2010 to 2018, with {share:.1%} of the sea observed: RMSE in K",
        ["month", "climatology", "analysis", "climatology, off the tracks", "analysis, off the tracks"],
        rows,
    )
    print(f"The analysis beats the climatology in {wins} of {len(rows)} months.")
    return wins == len(rows) == 12


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=Path(__file__).resolve().parents[2] / "shared" / "data")
    parser.add_argument("--shape", type=int, nargs=2, default=[1500, 2500], metavar=("ROWS", "COLUMNS"))
    parser.add_argument("--swath", default="21 km", help="the default covers about 8%% of the default grid")
    parser.add_argument(
        "--published",
        action="store_true",
        help="also run the published engines, on the paper's clipped domain",
    )
    parser.add_argument("--only", choices=["temperature", "sst"])
    options = parser.parse_args()
    if not options.data.is_dir():
        print(f"Skipped: the folder of real files, {options.data}, is absent. Name it with --data.")
        return 0

    # The elements date from April 2022, so that is when the tracks are flown.
    start, tle = "2022-04-16T03", options.data / "tle_weather_202204.txt"
    passed = True
    if options.only != "sst":
        tracks = xdamp.satellite_tracks(start, "3h", tle=tle)
        passed &= temperature(options.data, tracks, options.shape, options.swath, options.published)
    if options.only != "temperature":
        # Three hours would see most cells of a 2 degree grid.
        passed &= sea_surface(options.data, xdamp.satellite_tracks(start, "30min", tle=tle))
    return int(not passed)


if __name__ == "__main__":
    sys.exit(main())
