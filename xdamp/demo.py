"""An example on real data that needs no download: the month of HadISST in cartopy's wheel."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
import xarray as xr

from xdamp.cli.outputs import as_cf, save
from xdamp.errors import InputError
from xdamp.io.fields import check_output, open_field, write_whole
from xdamp.priors.matern import Matern

_SHARE_SEEN = 0.04
_NOISE = 0.2
_PRIOR = Matern("1500 km", sigma=1.5)
_CREDIT = (
    "HadISST 1.1, Met Office Hadley Centre (Rayner et al. 2003). Crown copyright; for academic research."
)


def run(say: Callable[[str], object] = print, method: str = "message-passing") -> None:
    """Write xdamp-demo.nc and xdamp-demo.png in the current folder."""
    data, image = check_output("xdamp-demo.nc"), check_output("xdamp-demo.png")
    truth = _sea_surface_temperature()
    sea = truth.notnull()
    background = truth.copy(data=truth.mean("lon").broadcast_like(truth).where(sea).values)
    seen = sea & (np.random.default_rng(0).random(truth.shape) < _SHARE_SEEN)
    obs = truth.damp.observe(seen, noise=_NOISE, seed=1)
    say(f"Truth: HadISST sea surface temperature for {truth.time.dt.strftime('%B %Y').item()}, at 1 degree")
    say("Background: its mean along each latitude")
    say(f"Observations: {obs.size:,} of {int(sea.sum()):,} sea cells, with {_NOISE} degC of noise")

    analysis = background.damp.assimilate(obs, _PRIOR, method=method)
    say(f"RMSE before: {float(background.damp.rmse(truth)):.2f} degC")
    say(f"RMSE after:  {float(analysis.damp.rmse(truth)):.2f} degC")

    fields = {
        "sst": analysis.assign_attrs(long_name="sea surface temperature"),
        "sst_background": background.assign_attrs(long_name="zonal mean of the truth"),
        "sst_truth": truth.assign_attrs(long_name="HadISST sea surface temperature"),
    }
    dataset = as_cf(fields, xr.Dataset(attrs={"references": _CREDIT}), "xdamp demo")
    write_whole(data, lambda draft: save(dataset, draft))
    write_whole(image, lambda draft: _draw(background, analysis, truth, obs, draft))
    say("Wrote xdamp-demo.nc and xdamp-demo.png")


def _sea_surface_temperature() -> xr.DataArray:
    import cartopy

    path = Path(cartopy.config["repo_data_dir"], "netcdf", "HadISST1_SST_update.nc")
    if not path.is_file():
        raise InputError(f"This cartopy lacks its sample field '{path}'. Install cartopy from PyPI.")
    field = open_field(path, "sst").isel(time=0).load()
    field.attrs = {key: field.attrs[key] for key in ("standard_name", "units")}
    field["time"].attrs, field["time"].encoding = {"standard_name": "time"}, {}
    # Land is a declared fill value. Ice is -1.8, which is a temperature, but -1000 in other editions.
    return field.where(field > -100)


def _draw(
    background: xr.DataArray, analysis: xr.DataArray, truth: xr.DataArray, obs: xr.DataArray, path: Path
) -> None:
    import cartopy.crs as ccrs
    from matplotlib.figure import Figure

    figure = Figure(figsize=(12, 6.6), layout="constrained")
    top, bottom = figure.subplots(2, 2, subplot_kw={"projection": ccrs.Robinson()})
    for k, (title, field) in enumerate({"Background": background, "Analysis": analysis}.items()):
        marks, heading = (obs, "Background, and the cells observed") if k == 0 else (None, title)
        field.damp.plot(ax=top[k], obs=marks, vmin=-2, vmax=32, title=heading, add_colorbar=False)
        heading = f"{title} error: RMSE {float(field.damp.rmse(truth)):.2f} °C"
        field.damp.plot_error(truth, ax=bottom[k], vmin=-6, vmax=6, title=heading, add_colorbar=False)
    figure.colorbar(top[0].images[0], ax=top, shrink=0.85, label="Sea surface temperature [°C]")
    figure.colorbar(
        bottom[0].images[0], ax=bottom, shrink=0.85, extend="both", label="Field minus truth [°C]"
    )
    figure.savefig(path, dpi=130)
