"""``xdamp score`` and ``xdamp plot``."""

from pathlib import Path
from typing import Any

import click
import numpy as np
import pandas as pd
import xarray as xr

from xdamp import metrics
from xdamp.cli import options
from xdamp.cli.inputs import as_text, in_blocks, open_beside, open_input
from xdamp.cli.outputs import block_by_block
from xdamp.errors import InputError, warn
from xdamp.io.fields import check_output, write_whole
from xdamp.pairing import narrow
from xdamp.times import valid_time


@click.command(short_help="Print a field's area-weighted errors against a truth.")
@click.argument("field")
@click.argument("truth")
@options.variable
@options.truth_variable
@options.slices
def score(
    field: str,
    truth: str,
    variable: str | None,
    truth_variable: str | None,
    sel: Any,
    isel: Any,
    grid: str | None,
) -> None:
    """Print the area-weighted RMSE, MAE and bias of FIELD against TRUTH, a row for each slice.

    TRUTH is put on FIELD's grid, in its units and at its times. If FIELD was written with --std, the CRPS
    and the coverage of the 95% interval are printed too.

    \b
    Example:
      xdamp score analysis.nc era5.nc --sel time=2020-01
    """
    given = open_input(field, variable, sel, isel, grid=grid)
    ours = given.field
    theirs = _truth(truth, truth_variable, ours, grid)
    scores = {name: getattr(metrics, name)(ours, theirs) for name in ("rmse", "mae", "bias")}
    if (name := f"{ours.name}_std") in given.dataset:
        std = open_input(field, name, sel, isel, grid=grid).field
        scores |= {"crps": metrics.crps(ours, theirs, std), "coverage": metrics.coverage(ours, theirs, std)}
    with block_by_block("scoring"):
        found = xr.Dataset(scores).compute()
    if found["rmse"].isnull().all():
        warn("No cell has a value in both the field and the truth.")
    click.echo(_table(found).to_string(index=False, float_format="{:.5g}".format))


def _truth(path: str, variable: str | None, field: xr.DataArray, grid: str | None) -> xr.DataArray:
    truth = in_blocks(open_beside(path, variable, grid, "--truth-variable", field.name), path)
    return narrow(truth, field, "truth")


def _table(scores: xr.Dataset) -> pd.DataFrame:
    rmse, when, columns = scores["rmse"], valid_time(scores), dict[Any, Any]()
    for dim in rmse.dims:
        label = when if when is not None and when.dims == (dim,) else scores[dim]
        columns[label.name] = as_text(label.variable.set_dims(rmse.sizes).values.ravel())
    columns |= {name: np.ravel(part.transpose(*rmse.dims)) for name, part in scores.data_vars.items()}
    return pd.DataFrame(columns | ({"units": str(rmse.attrs["units"])} if "units" in rmse.attrs else {}))


@click.command(short_help="Draw a map of a field, or of its error.")
@click.argument("field")
@click.option(
    "-o",
    "--output",
    metavar="IMAGE",
    help="The image: .png, .pdf, .svg or .jpg. Default: FIELD's name with .png, in the current folder.",
)
@options.variable
@options.slices
@click.option("--truth", metavar="FILE", help="Draw FIELD minus this field.")
@options.truth_variable
@click.option("--obs", metavar="FILE", help="Mark these reports. A table from --reports shows those dropped.")
@click.option(
    "--region",
    metavar="W,E,S,N",
    callback=options.region,
    help="The area to show, such as -15,40,35,70; or 'observed' or 'all'.",
)
def plot(
    field: str,
    output: str | None,
    variable: str | None,
    sel: Any,
    isel: Any,
    truth: str | None,
    truth_variable: str | None,
    obs: str | None,
    region: Any,
    grid: str | None,
) -> None:
    """Draw one slice of FIELD as a map, and save it.

    \b
    Examples:
      xdamp plot analysis.nc --obs stations.csv
      xdamp plot analysis.nc --truth era5.nc --isel time=0 -o error.png
    """
    import matplotlib

    matplotlib.use("Agg")
    import matplotlib.pyplot as plt
    from matplotlib.backend_bases import FigureCanvasBase

    from xdamp import plot as maps

    if truth_variable is not None and truth is None:
        raise click.UsageError("--truth-variable needs --truth.")
    output = f"{Path(field).stem}.png" if output is None else output
    if Path(output).suffix[1:].lower() not in FigureCanvasBase.get_supported_filetypes():
        raise InputError(f"Cannot tell an image format from '{output}'. End it in .png, .pdf, .svg or .jpg.")
    inputs = [path for path in (field, truth, obs, grid) if path is not None]
    check_output(output, inputs=inputs)

    ours = open_input(field, variable, sel, isel, grid=grid).field
    if truth is None:
        ax = maps.plot(ours, obs=obs, region=region)
    else:
        ax = maps.plot_error(ours, _truth(truth, truth_variable, ours, grid), obs=obs, region=region)
    figure: Any = ax.figure
    try:
        write_whole(output, lambda draft: figure.savefig(draft, dpi=150), inputs=inputs)
    finally:
        plt.close(figure)
    click.echo(f"Wrote {click.format_filename(output)}")
