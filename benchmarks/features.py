"""What batches, error maps, space-time, gradients and many reports cost, as ratios within one run."""

import argparse
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

import cases
import numpy as np
import pandas as pd
import xarray as xr
from cases import EARTH_PRIOR, globe, peak_bytes, seconds

import xdamp


def scattered(count: int, times: pd.DatetimeIndex | None = None, seed: int = 0) -> pd.DataFrame:
    """Reports of a few moving waves, even over the sphere, ``count`` at each time."""
    rng, steps = np.random.default_rng(seed), 1 if times is None else len(times)
    lat, lon = np.arcsin(rng.uniform(-1, 1, count * steps)), rng.uniform(-np.pi, np.pi, count * steps)
    step = np.repeat(np.arange(steps), count)
    value = 3 * np.cos(lat) * np.sin(5 * lon + step / 4) * np.cos(7 * lat) + 0.5 * rng.normal(size=len(lat))
    table = pd.DataFrame({"lat": np.degrees(lat), "lon": np.degrees(lon), "value": value, "error": 0.5})
    return table if times is None else table.assign(time=times[step])


def hours(count: int, step: int = 6) -> pd.DatetimeIndex:
    return pd.date_range("2020-01-01", periods=count, freq=f"{step}h")


def analysis(
    field: xr.DataArray, obs: pd.DataFrame, prior: xdamp.Matern = EARTH_PRIOR, repeats: int = 3
) -> float:
    """Seconds, once compiled."""
    field.damp.assimilate(obs, prior)
    return seconds(partial(field.damp.assimilate, obs, prior), repeats)


def first_call() -> Iterator[str]:
    field, obs = globe(181, 360), scattered(3000)
    first = seconds(partial(field.damp.assimilate, obs, EARTH_PRIOR))
    later = analysis(field, obs)
    yield f"1 degree: the first call takes {first:.1f} s, and later ones {later:.3f} s"


def batch() -> Iterator[str]:
    times = hours(1000)
    field, moving = globe(64, 128).expand_dims(time=times), scattered(400, times)
    fixed = moving.assign(**{name: np.tile(moving[name][:400], 1000) for name in ("lat", "lon")})
    one = analysis(field[0], moving[:400], repeats=9)
    for name, obs in (("a new network each", moving), ("one network", fixed)):
        taken = analysis(field, obs, repeats=1)
        yield f"1,000 slices of 64x128, {name}: {taken:.1f} s, {taken / one / 1000:.2f} of single calls"


def error_map() -> Iterator[str]:
    """Each of five networks is analysed and mapped in turn, after one that loads the code."""
    case, times = cases.era5(), []
    for obs in map(case.network, reversed(range(6))):
        one = seconds(partial(case.background.damp.assimilate, obs, case.prior))
        found = case.background.damp.posterior(obs, case.prior)
        times.append((one, seconds(found.std)))
    (one, taken), peak = np.median(times[1:], 0), peak_bytes()
    exact = seconds(partial(found.std, exact=True))
    miss = float(((found.std() / found.std(exact=True) - 1) ** 2).mean() ** 0.5)
    yield f"std() at 0.25 degrees: {taken:.1f} s, {taken / one:.1f} analyses, {peak / 1e9:.2f} GB"
    yield f"  A process's first: {times[0][1]:.1f} s. The slowest: {np.max(times[1:], 0)[1]:.1f} s"
    yield f"  It is {miss:.1%} from the exact map, and states {found.std().xdamp_relative_error:.1%}"
    yield f"  The exact map: {exact:.1f} s, {exact / one:.0f} analyses, {peak_bytes() / 1e9:.1f} GB"
    yield f"sample(4) there: {seconds(partial(found.sample, 4)) / 4 / one:.1f} analyses a draw"


def _map_cost(found: xdamp.Posterior) -> str:
    taken = seconds(found.std)
    return f"{taken:.0f} s, {peak_bytes() / 1e9:.2f} GB, stated error {found.std().xdamp_relative_error:.1%}"


def largest_error_map() -> Iterator[str]:
    case = cases.era5(3600, 7200, 0.08)
    yield f"std() at 3600x7200: {_map_cost(case.background.damp.posterior(case.network(0), case.prior))}"


def error_map_in_time() -> Iterator[str]:
    for count in (8, 16, 32):
        field, obs = globe(128, 344).expand_dims(time=hours(count)), scattered(1500, hours(count))
        found = field.damp.posterior(obs, replace(EARTH_PRIOR, timescale="1d"))
        yield f"std() of {count} joint times of 128x344: {_map_cost(found)}"


def space_time() -> Iterator[str]:
    for step in (6, 3, 1):
        field, obs = globe(181, 360).expand_dims(time=hours(24, step)), scattered(3000, hours(24, step))
        ratio = analysis(field, obs, replace(EARTH_PRIOR, timescale="12h"), 1) / analysis(field, obs)
        yield f"24 times at 1 degree, {step} h apart, timescale 12 h: {ratio:.1f} times the separate analyses"


def space_time_memory() -> Iterator[str]:
    peaks = []
    for count in (12, 24, 48):
        field, obs = globe(181, 360).expand_dims(time=hours(count)), scattered(3000, hours(count))
        field.damp.assimilate(obs, replace(EARTH_PRIOR, timescale="12h"))
        peaks.append(f"{peak_bytes() / 1e9:.2f}")
    yield f"12, 24 and 48 joint times at 1 degree: peaks of {', '.join(peaks)} GB"


def gradient() -> Iterator[str]:
    import jax

    field, obs = globe(361, 720).astype(float), scattered(18_000)
    function = xdamp.analysis_function(field, obs, EARTH_PRIOR)
    given = {"background": field.values, "values": obs.value.values, "errors": obs.error.values}
    given |= {"lengthscale": 1274.0, "sigma": 1.9}

    def score(arguments: dict) -> jax.Array:
        return (function(**arguments) ** 2).mean()

    taken = []
    with jax.enable_x64(True):
        for compiled in (jax.jit(score), jax.jit(jax.grad(score))):
            jax.block_until_ready(compiled(given))
            taken.append(seconds(lambda f=compiled: jax.block_until_ready(f(given)), 5))
    yield (
        f"Every gradient at 0.5 degrees: {taken[1] / taken[0]:.1f} calls of the function, or "
        f"{taken[1] / analysis(field, obs):.1f} of assimilate, whose tolerance is 5,000 times looser"
    )


def reports() -> Iterator[str]:
    field = globe(181, 360)
    field.damp.assimilate(scattered(1000), EARTH_PRIOR)
    before = peak_bytes()
    for count in (1_000_000, 3_000_000, 10_000_000):
        taken = seconds(partial(field.damp.assimilate, scattered(count), EARTH_PRIOR))
        each = (peak_bytes() - before) / count
        yield f"{count:,} reports at 1 degree: {taken:.1f} s, {each:.0f} bytes a report"


def long_series() -> Iterator[str]:
    import dask.array as da

    peaks = []
    for count in (100, 800):
        grid = globe(181, 360).expand_dims(time=hours(count))
        field = grid.copy(data=da.zeros(grid.shape, chunks=(10, -1, -1)))
        with tempfile.TemporaryDirectory() as folder:
            field.damp.assimilate(scattered(300), EARTH_PRIOR).to_netcdf(Path(folder, "out.nc"))
        peaks.append(f"{peak_bytes() / 1e9:.2f} GB for {field.nbytes / 1e9:.2f} GB of output")
    yield f"A chunked series written to NetCDF: peaks of {', and '.join(peaks)}"


def sea_surface() -> Iterator[str]:
    """Each month sees other tracks. The prior is fitted to the same reports."""
    series = xdamp.open_field(cases.DATA / "ersstv5_sst_global_2deg_monthly_2010-2020.nc", "sst").load()
    truth = series.sel(time="2019")
    truth = truth - np.stack(
        [series.damp.climatology(time, years=(2010, 2018)) for time in truth.time.values]
    )
    flown = (xdamp.satellite_tracks(time, "100min", step="30s") for time in truth.time.values)
    flown = (
        tracks[tracks.satellite.isin(tracks.satellite.unique()[[k % 4, 4 + k % 3]])]
        for k, tracks in enumerate(flown)
    )
    seen = xr.concat([truth.damp.track_mask(tracks) for tracks in flown], truth.time) & truth.notnull()
    obs, zero = truth.damp.observe(seen, noise=0.1, seed=0), 0 * truth
    fitted = zero.damp.fit(obs, xdamp.Matern("1500 km", 0.5, timescale="60D")).prior
    scores = [zero, *(zero.damp.assimilate(obs, p) for p in (replace(fitted, timescale=None), fitted))]
    none, apart, joint = (float((field.damp.rmse(truth) ** 2).mean() ** 0.5) for field in scores)
    yield (
        f"ERSST anomalies of 2019, {float(seen.sum() / truth.count()):.1%} of the sea seen each month: RMSE "
        f"{none:.3f} K with no reports, {apart:.3f} K month by month and {joint:.3f} K jointly, with {fitted}"
    )


PARTS = {
    f.__name__: f
    for f in (
        first_call,
        batch,
        error_map,
        largest_error_map,
        error_map_in_time,
        space_time,
        space_time_memory,
        gradient,
        reports,
        long_series,
        sea_surface,
    )
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; each runs in a fresh process")
    names = parser.parse_args().parts or list(PARTS)
    if len(names) > 1:
        sys.exit(max(subprocess.run([sys.executable, __file__, name]).returncode for name in names))
    if names[0] in ("error_map", "sea_surface") and not cases.DATA.is_dir():
        print(f"- {names[0]}: skipped, since the real files are absent. Set XDAMP_DATA to their folder.")
    else:
        for line in PARTS[names[0]]():
            print(f"- {line}.", flush=True)
