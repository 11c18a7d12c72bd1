"""The problems that the speed benchmarks share, and how they are timed."""

import os
import resource
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from paper_common import NOISE, PRIOR

import xdamp
from xdamp.grids import regrid

DATA = Path(os.environ.get("XDAMP_DATA", Path(__file__).resolve().parents[2] / "shared" / "data"))
EARTH_PRIOR = xdamp.Matern("0.2 rad", 1.9)


class Case(NamedTuple):
    background: xr.DataArray
    truth: xr.DataArray
    prior: xdamp.Matern
    network: Callable[[int], xr.DataArray]  #: Other reports for each number.


def globe(rows: int, columns: int) -> xr.DataArray:
    """Zeros, with rows at the poles if their count is odd."""
    lat = np.linspace(-90, 90, rows) if rows % 2 else (np.arange(rows) + 0.5) * 180 / rows - 90
    coords = {"lat": lat, "lon": np.arange(columns) * 360 / columns - 180}
    return xr.DataArray(np.zeros((rows, columns), "f4"), coords, name="t2m", attrs={"units": "K"})


def orbit_lines(field: xr.DataArray, share: float, seed: int) -> xr.DataArray:
    """The cells under evenly spaced passes of an orbit inclined at 98.7 degrees."""
    (rows, columns), tilt = field.shape, np.radians(98.7)
    angle = np.linspace(0, 2 * np.pi, 8 * columns, endpoint=False)
    lat = np.degrees(np.arcsin(np.sin(tilt) * np.sin(angle)))
    lon = np.degrees(np.arctan2(np.cos(tilt) * np.sin(angle), np.cos(angle)) - angle / 14.2)
    row, column = np.unique(
        [np.abs(field.lat.values).argmin() + np.rint(lat * rows / 180), lon * columns // 360], axis=1
    )
    seen, rng = np.zeros(field.shape, bool), np.random.default_rng(seed)
    passes = round(-np.log1p(-share) * seen.size / len(row)) + seed % 2
    for start in (np.arange(passes) + rng.random()) * columns / passes:
        seen[row.astype(int), (column + start).astype(int) % columns] = True
    return field.copy(data=seen)


def plane(size: int = 1024) -> Case:
    """The truth is the same rough field each time, drawn with an FFT so that no engine is compiled for it."""
    side, rng = np.linspace(0, 1, size), np.random.default_rng(0)
    background = xr.DataArray(np.zeros((size, size)), {"y": side, "x": side}, name="field")
    from scipy.fft import dstn

    line = 2 - 2 * np.cos(np.pi * np.arange(1, size - 1) / (size - 1))
    mass = 2 / 0.15**2 / (size - 1) ** 2
    waves = 1.1 * np.sqrt(4 * np.pi * mass) * rng.normal(size=(size - 2,) * 2) / (mass + line + line[:, None])
    truth = background.copy(data=np.pad(dstn(waves, 1, norm="ortho"), 1))

    def network(seed: int) -> xr.DataArray:
        seen = np.random.default_rng(seed).random((size - 2,) * 2) < 0.05
        return truth.damp.observe(np.pad(seen, 1), noise=NOISE, seed=seed)

    return Case(background, truth, PRIOR, network)


def era5(rows: int = 721, columns: int = 1440, share: float = 0.07) -> Case:
    """ERA5 against a January climatology, interpolated if the grid is not ERA5's own."""
    grid = globe(rows, columns)
    truth = xdamp.open_field(DATA / "era5_t2m_global_025_20170101T12.nc", "t2m").reset_coords(drop=True)
    climate = xdamp.open_field(DATA / "itu_p1510_t2m_monthly_clim_075.nc", "t2m").sel(month=1, drop=True)
    truth, background = (regrid(field.load().astype("f4"), grid) for field in (truth, climate))
    return Case(
        background,
        truth,
        EARTH_PRIOR,
        lambda seed: truth.damp.observe(orbit_lines(grid, share, seed), noise=0.5, seed=seed),
    )


def seconds(work: Callable[[], Any], repeats: int = 1) -> float:
    """The median over the repeats."""
    taken = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        taken.append(time.perf_counter() - start)
    return float(np.median(taken))


def peak_bytes() -> float:
    """Of this whole process so far, on Linux."""
    return 1024.0 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def distance(ours: Any, exact: Any, background: Any) -> float:
    """The RMS distance from the exact mean, over its RMS increment."""
    ours, exact, background = (np.asarray(field, float) for field in (ours, exact, background))
    return float(np.linalg.norm(ours - exact) / np.linalg.norm(exact - background))
