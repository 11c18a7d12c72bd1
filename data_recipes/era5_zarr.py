"""Fetch ERA5 from a Zarr store: ARCO-ERA5, WeatherBench 2, or a copy of either."""

import datetime
from pathlib import Path

import click
import pandas as pd
import xarray as xr

from data_recipes.pieces import missing, plan, reporting, save, season_options
from xdamp.errors import InputError

_STORES = {
    "arco": "gs://gcp-public-data-arco-era5/ar/full_37-1h-0p25deg-chunk-1.zarr-v3",
    "weatherbench2": "gs://weatherbench2/datasets/era5/"
    "1959-2023_01_10-wb13-6h-1440x721_with_derived_variables.zarr",
}


@click.command(context_settings={"show_default": True})
@click.argument("folder", type=click.Path(file_okay=False, path_type=Path))
@season_options
@click.option("--variable", default="2m_temperature", help="As the store names it.")
@click.option("--store", default="arco", help="arco, weatherbench2, or a store's path or address.")
def main(
    folder: Path, time: datetime.datetime, years: tuple[int, int], window: int, variable: str, store: str
) -> None:
    """Fetch into FOLDER the ERA5 fields that a climatology needs. Run it again to resume."""
    with reporting():
        todo = missing(folder, f"{Path(store).stem}_{variable}", plan(time, years, window))
        if not todo:
            return
        series = _open(_STORES.get(store, store), variable)
        have = series.indexes["time"]
        if len(absent := pd.DatetimeIndex([t for run in todo.values() for t in run]).difference(have)):
            raise InputError(
                f"{store} lacks {len(absent)} of the times, such as {absent[0]}. It runs from {have.min()} "
                f"to {have.max()} in {len(have)} steps. Choose other years or another hour."
            )
        for path, times in todo.items():
            save(series.sel(time=times.values), times, path)


def _open(address: str, variable: str) -> xr.DataArray:
    options = {"token": "anon"} if address.startswith("gs://") else None
    try:
        # Without dask, whose graph for a million time steps would take minutes to build.
        store = xr.open_zarr(address, chunks=None, storage_options=options)
    except ImportError as error:
        raise InputError(f"Cannot open {address}: {error}. For gs://, pip install gcsfs.") from error
    if variable not in store.data_vars or "time" not in store[variable].dims:
        choices = [name for name, field in store.data_vars.items() if "time" in field.dims]
        raise InputError(f"{address} has no series named {variable!r}. Choose from {choices}.")
    # ARCO's time axis runs far past its data, and reads as NaN there.
    period = slice(store.attrs.get("valid_time_start"), store.attrs.get("valid_time_stop"))
    return store[variable].sel(time=period)


if __name__ == "__main__":
    main()
