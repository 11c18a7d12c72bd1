"""An example that needs no download: a made-up weather pattern, a poor forecast of it, and satellites."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from xdamp.cli.outputs import as_cf, save
from xdamp.grids import sphere
from xdamp.io.fields import check_output, write_whole
from xdamp.satellites.tracks import satellite_tracks

_NOISE = 0.3
_EDDIES = 70
#: In radians: an eddy's radius, and how far from its true place the forecast has it.
_RADIUS, _MISPLACED = 0.17, 0.04


def run(say: Callable[[str], object] = print, degrees: float = 1.0, method: str | None = None) -> None:
    """Write xdamp-demo.nc and xdamp-demo.png in the current folder."""
    data, image = check_output("xdamp-demo.nc"), check_output("xdamp-demo.png")
    truth, background = _temperature(degrees, 0), _temperature(degrees, _MISPLACED)
    step = pd.Timedelta(seconds=20 * degrees)
    tracks = satellite_tracks("2020-01-01", "3h", satellites="sun-synchronous", step=step)
    obs = truth.damp.observe(tracks, noise=_NOISE, seed=1)
    say(f"Truth: a synthetic air temperature, stirred by {_EDDIES} eddies, on a {degrees:g} degree grid")
    say("Background: a forecast that has each eddy a few hundred km from its true place")
    say(f"Observations: {obs.size:,} along satellite tracks, with {_NOISE} degC of noise")

    say("Choosing a prior, and analysing...")
    analysis = background.damp.assimilate(obs, method=method)
    say(f"RMSE before: {float(background.damp.rmse(truth)):.2f} degC")
    say(f"RMSE after:  {float(analysis.damp.rmse(truth)):.2f} degC")

    fields = {"t2m": analysis, "t2m_background": background, "t2m_truth": truth}
    dataset = as_cf({"t2m": fields}, xr.Dataset(), "xdamp demo")
    write_whole(data, lambda draft: save(dataset, draft))
    write_whole(image, lambda draft: _draw(background, analysis, truth, tracks, draft))
    say("Wrote xdamp-demo.nc and xdamp-demo.png")


def _temperature(degrees: float, misplaced: float) -> xr.DataArray:
    """Air that was warm at the equator and cold at the poles, after each eddy in turn has twisted it."""
    lat, lon = np.arange(-90 + degrees / 2, 90, degrees), np.arange(-180 + degrees / 2, 180, degrees)
    parcels = np.moveaxis(sphere.unit_vectors(*np.meshgrid(lat, lon, indexing="ij")), 0, -1)
    random = np.random.default_rng(0)
    for _ in range(_EDDIES):
        centre = _unit(_unit(random.normal(size=3)) + misplaced * random.normal(size=3))
        along = (parcels @ centre)[..., None]
        angle = random.choice([-1, 1]) * random.uniform(1, 2.5) * np.exp((along - 1) / _RADIUS**2)
        across = parcels - along * centre
        parcels = along * centre + across * np.cos(angle) + np.cross(centre, across) * np.sin(angle)
    attrs = {"long_name": "synthetic air temperature", "units": "degC"}
    return xr.DataArray(28 - 52 * parcels[..., 2] ** 2, {"lat": lat, "lon": lon}, name="t2m", attrs=attrs)


def _unit(vector: np.ndarray) -> np.ndarray:
    return vector / np.linalg.norm(vector)


def _draw(
    background: xr.DataArray, analysis: xr.DataArray, truth: xr.DataArray, tracks: pd.DataFrame, path: Path
) -> None:
    import cartopy.crs as ccrs
    from matplotlib.figure import Figure

    figure = Figure(figsize=(12, 6.2), layout="constrained")
    top, bottom = figure.subplots(2, 2, subplot_kw={"projection": ccrs.Robinson()})
    for k, (title, field) in enumerate({"Forecast": background, "Analysis": analysis}.items()):
        marks, heading = (tracks, "Forecast, and the satellites' tracks") if k == 0 else (None, title)
        scale = {"vmin": -24, "vmax": 28, "cmap": "RdYlBu_r"}
        field.damp.plot(ax=top[k], obs=marks, title=heading, add_colorbar=False, **scale)
        heading = f"{title} error: RMSE {float(field.damp.rmse(truth)):.2f} °C"
        field.damp.plot_error(truth, ax=bottom[k], vmin=-8, vmax=8, title=heading, add_colorbar=False)
    figure.colorbar(top[0].images[0], ax=top, shrink=0.85, label="Synthetic air temperature [°C]")
    figure.colorbar(
        bottom[0].images[0], ax=bottom, shrink=0.85, extend="both", label="Field minus truth [°C]"
    )
    figure.savefig(path, dpi=130)
