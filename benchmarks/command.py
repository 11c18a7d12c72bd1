"""Time the command from file to file, beside a gridpp script that does the same job.

    python benchmarks/command.py FORECAST.grib STATIONS.csv

Each is a new process. They take turns, and each time is the median of seven after one that is not counted.
"""

import argparse
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path
from statistics import median

from cases import seconds
from paper_common import print_table

RUNS = 7
GRIDPP = """
import sys
import gridpp, numpy as np, pandas as pd, xarray as xr

gridpp.set_omp_threads(2)
field = xr.open_dataarray(sys.argv[1], engine="cfgrib", indexpath="")
stations = pd.read_csv(sys.argv[2]).dropna(subset="t2m")
cells = gridpp.Points(field.latitude.values, (field.longitude.values + 180) % 360 - 180)
points = gridpp.Points(stations.lat.values, stations.lon.values)
guess, ratio = gridpp.nearest(cells, points, field.values), np.full(len(stations), (2 / 1.6) ** 2)
analysis = gridpp.optimal_interpolation(
    cells, field.values, points, stations.t2m.values, ratio, guess, gridpp.BarnesStructure(200_000), 50
)
field.copy(data=analysis).to_netcdf(sys.argv[3])
"""


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("files", nargs=2)
    files, runs = parser.parse_args().files, {}
    with tempfile.TemporaryDirectory() as folder:
        output = str(Path(folder) / "analysis.nc")
        ours = ["-m", "xdamp", "assimilate", *files, "-o", output]
        given = [*ours, "--lengthscale", "280km", "--sigma", "1.6", "--obs-error", "2"]
        commands = {
            "gridpp": ["-c", GRIDPP, *files, output],
            "xdamp, with a given prior": given,
            "the same with --method 3dvar": [*given, "--method", "3dvar"],
            "xdamp, with no prior": ours,
        }
        for _ in range(1 + RUNS):
            for name, command in commands.items():
                run = partial(subprocess.run, [sys.executable, *command], check=True, capture_output=True)
                runs.setdefault(name, []).append(seconds(run))
    taken = {name: median(each[1:]) for name, each in runs.items()}
    print_table(
        "From file to file",
        ["program", "seconds", "times faster than gridpp"],
        ([name, f"{each:.2f}", f"{taken['gridpp'] / each:.2f}"] for name, each in taken.items()),
    )


if __name__ == "__main__":
    main()
