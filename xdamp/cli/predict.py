"""``xdamp predict``."""

from pathlib import Path
from typing import Any

import click
import pandas as pd
import xarray as xr

from xdamp import observations
from xdamp.cli import options
from xdamp.cli.case import input_files, open_case
from xdamp.cli.console import command_line
from xdamp.cli.inputs import open_beside
from xdamp.cli.outputs import as_cf, check_format, is_geotiff, save
from xdamp.cli.prior import stated
from xdamp.cli.running import say_written, solved, summarise_reports
from xdamp.errors import InputError, warn
from xdamp.grids import find_grid
from xdamp.io.fields import check_output, write_whole
from xdamp.observations import table_suffix, write_table


@click.command(short_help="Predict at points or on another grid.")
@options.background_and_obs
@click.option(
    "--at", metavar="FILE", required=True, help="A table of places, or a field on the grid that is wanted."
)
@click.option(
    "-o", "--output", metavar="OUT", required=True, help="A table (.csv, .tsv, .parquet), .nc, .zarr or .tif."
)
@click.option(
    "--quantiles",
    metavar="P,Q,...",
    callback=options.probabilities,
    help="Also these, such as 0.05,0.5,0.95.",
)
@options.background
@options.prior
@options.observations
@options.method
def predict(background: str, obs: tuple[str, ...], output: str, quantiles: Any, **given: Any) -> None:
    """Merge OBS into BACKGROUND, and predict at other places, with standard deviations.

    With --terrain, each place has its own elevation, and a finer terrain as --at downscales the analysis.

    \b
    Example:
      xdamp predict forecast.nc stations.csv --at towns.csv -o towns-t2m.csv \\
          --quantiles 0.05,0.95
    """
    if not (is_table := _is_table(output)):
        check_format(output)
    check_output(output, inputs=input_files((background, *obs), given))
    start = stated(given)
    where = _open_places(given["at"])
    if is_geotiff(output):
        if isinstance(where, pd.DataFrame):
            raise InputError(f"'{output}' would be a GeoTIFF, but --at has points. End its name in .csv.")
        check_format(output, where if isinstance(where, xr.DataArray) else None)
    case = open_case(background, obs, given)
    if isinstance(where, pd.DataFrame):
        field = next(iter(case.fields.values()))
        observations.collect_places(where, field, find_grid(field))  # to refuse a bad table before the fit
    with solved(case, start, output) as (posterior, model):
        found = posterior.predict(where, quantiles=quantiles)
        if "point" not in found.dims and all(each.isnull().all() for each in found.data_vars.values()):
            warn(f"No cell of '{given['at']}' lies on the background's grid and times, so all are missing.")
        if is_table:
            write_table(_as_table(found, where), output, inputs=case.inputs)
        else:
            groups = {
                str(name): {key: found[key] for key in _keys(str(name)) if key in found}
                for name in case.fields
            }
            source = xr.Dataset(attrs=case.source.attrs)
            dataset = as_cf({name: own for name, own in groups.items() if own}, source, command_line())
            write_whole(output, lambda draft: save(dataset, draft), inputs=case.inputs)
        model.save()
        summarise_reports(case, posterior)
    say_written(output, model.path)


def _keys(name: str) -> list[str]:
    return [name, f"{name}_std", f"{name}_field_std", f"{name}_quantile"]


def _is_table(path: str) -> bool:
    try:
        return bool(table_suffix(path))
    except InputError:
        return False


def _open_places(path: str) -> Any:
    """One gridded field if the file is one, and otherwise whatever it holds."""
    if Path(path).expanduser().exists():
        try:
            field = open_beside(path, None, None)
            find_grid(field)
            return field
        except InputError:
            pass
    return observations.load(path)


def _as_table(found: xr.Dataset, where: Any) -> pd.DataFrame:
    """A row for each place and slice, with the places' own columns and a column for each quantile."""
    for name in [name for name in found.data_vars if "quantile" in found[name].dims]:
        for level in found["quantile"].values:
            found[f"{name}_{level:g}"] = found[name].sel(quantile=level, drop=True)
    found = found.drop_dims("quantile", errors="ignore")
    scalars = [name for name, coord in found.coords.items() if not coord.ndim]
    table = found.drop_vars(scalars).to_dataframe().reset_index()
    if not isinstance(where, pd.DataFrame):
        return table
    own = where.loc[table.pop("point")].reset_index(drop=True)
    own = own.rename(columns={name: f"input_{name}" for name in found.data_vars})
    return pd.concat([own, table.drop(columns=list(own), errors="ignore")], axis=1)
