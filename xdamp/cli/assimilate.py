"""The commands that write a gridded analysis: ``assimilate``, ``grid`` and ``fill``."""

from functools import partial
from typing import Any

import click
import numpy as np
import pandas as pd
import xarray as xr

from xdamp.analysis.blank import make_grid
from xdamp.analysis.gaps import find_gaps, trusting_known_cells
from xdamp.analysis.posterior import Posterior
from xdamp.analysis.subjects import Settings
from xdamp.cli import options
from xdamp.cli.case import Case, input_files, make_case, open_case, open_ensemble
from xdamp.cli.inputs import in_blocks, open_beside, open_input
from xdamp.cli.prior import stated
from xdamp.cli.reports import for_each, read_table
from xdamp.cli.running import check_outputs, summarise_reports, write_analysis
from xdamp.errors import warn
from xdamp.fitting.fit import Fit
from xdamp.io.several import Several
from xdamp.priors.prior import whole


@click.command(short_help="Merge observations into a background field.")
@options.background_and_obs
@options.analysis_output
@options.reports
@options.background
@options.prior
@options.observations
@options.method
def assimilate(
    background: str, obs: tuple[str, ...], output: str, reports: str | None, std: bool, **given: Any
) -> None:
    """Merge the observations in OBS into the field in BACKGROUND.

    BACKGROUND is NetCDF, GRIB, Zarr or GeoTIFF. OBS is one file or several: tables of lat, lon and values,
    BUFR, or NetCDF points, tracks or swaths. With no option about the prior, xdamp chooses the whole model.
    Otherwise it fits whichever of --lengthscale, --sigma and --obs-error you leave out. The line that
    begins 'Fitted:' has the options that repeat the run.

    \b
    Examples:
      xdamp assimilate forecast.grib synop.bufr -o analysis.nc --qc --std
      xdamp assimilate sst.nc buoys.csv -o analysis.nc --sel time=2019-08 \\
          --lengthscale 500km --sigma 0.8 --obs-error 0.3 --barrier
    """
    check_outputs(output, reports, input_files((background, *obs), given))
    start = stated(given)
    write_analysis(open_case(background, obs, given), start, output, std, reports)


@click.command(short_help="Map observations that have no background.")
@click.argument("obs", nargs=-1, required=True)
@options.analysis_output
@options.reports
@options.variables
@click.option(
    "--resolution", metavar="LENGTH", help="A cell's size: 25km or 0.25deg. Default: from the reports."
)
@click.option("--step", metavar="DURATION", help="Make a map for each 6h, 1D or month. Default: one map.")
@click.option(
    "--levels",
    metavar="A,B,...",
    callback=options.numbers,
    help="Make a map for each of these depths, pressures or heights, in the reports' units.",
)
@options.prior
@options.observations
@options.method
def grid(obs: tuple[str, ...], output: str, reports: str | None, std: bool, **given: Any) -> None:
    """Analyse the observations in OBS on a regular grid that covers them.

    The field's mean is estimated from the observations, as in ordinary kriging.

    \b
    Examples:
      xdamp grid gauges.csv -o rain.tif --resolution 5km --std
      xdamp grid argo_*.nc -o ocean.nc --variable TEMP --levels 10,100,500
    """
    check_outputs(output, reports, input_files(obs, given))
    start = stated(given, needs_constant=True)
    names = given["variable"] or given["obs_variable"][-1:] or (None,)
    given["obs_variable"] = given["obs_variable"] or given["variable"]
    choices = zip(*(for_each(len(names), given, key) for key in ("obs_variable", "obs_units")), strict=True)
    tables = [read_table(obs, None, variable, units, None, given) for variable, units in choices]
    covered = tables[0] if len(tables) == 1 else Several(tuple(tables), (obs[0],) * len(tables))
    blank = make_grid(covered, given["resolution"], step=given["step"], levels=given["levels"])
    fields = []
    for name, table in zip(names, tables, strict=True):
        field = blank.copy().rename(name or blank.name)
        field.attrs = {key: table.attrs[key] for key in ("units",) if key in table.attrs}
        field += _first_guess(field.name, table["value"], start)
        fields.append(in_blocks(field, output))
    case = make_case(fields, obs, given, obs, xr.Dataset())
    write_analysis(
        case, start, output, std, reports, summary=partial(summarise_reports, has_background=False)
    )


def _first_guess(name: Any, values: pd.Series, start: Any) -> float:
    """Zero, unless the prior takes a logarithm. It warns if a saved fit would not find the field's mean."""
    prior = start.prior if isinstance(start, Fit) else start
    prior = prior.get(name) if isinstance(prior, dict) else prior
    if prior is None:
        return 0.0
    settings = whole(prior)
    if settings.positive or settings.transform == "log":
        return float(np.nan_to_num(values[values > 0].median(), nan=1))
    if settings.covariates is None and settings.mean is None and abs(values.median()) > values.std():
        warn(
            f"The reports are near {values.median():.3g}, but the saved fit estimates no mean, so the map "
            "returns to zero away from them. It may have been fitted with a background. Leave --prior out."
        )
    return 0.0


@click.command(short_help="Fill a field's gaps from its other cells.")
@click.argument("field")
@options.analysis_output
@click.option(
    "--mask", metavar="FILE", help="1 where values belong, such as the sea, and 0 or missing elsewhere."
)
@click.option("--mask-variable", metavar="NAME", help="The mask's field, if its file holds several.")
@options.variable
@options.slices
@options.prior
@click.option("--obs-error", type=float, help="The noise in a known cell. Default: fitted.")
@options.method
def fill(field: str, output: str, std: bool, **given: Any) -> None:
    """Fill the missing cells of FIELD from its other cells, which stay as they are.

    \b
    Example:
      xdamp fill cloudy.nc -o filled.nc --mask sea.nc --std
    """
    inputs = input_files([field], given)
    check_outputs(output, None, inputs)
    start = stated(given, needs_constant=True)
    source = open_input(field, given["variable"], given["sel"], given["isel"], grid=given["grid"])
    mask = None
    if given["mask"] is not None:
        mask = open_beside(given["mask"], given["mask_variable"], given["grid"], "--mask-variable", "mask")
    elif given["mask_variable"] is not None:
        raise click.UsageError("--mask-variable needs --mask.")
    gaps = find_gaps(source.field, mask)
    settings = Settings.of(given["method"], "nearest", ensemble=open_ensemble([source.field], given))
    case = Case(gaps.background, gaps.known, given["obs_error"], settings, inputs, source.dataset)

    def summary(case: Case, posterior: Posterior) -> None:
        click.echo(f"Cells: {int(gaps.known.count()):,} known, and {gaps.missing:,} to fill")

    with trusting_known_cells():
        write_analysis(case, start, output, std, finish=gaps.filled, summary=summary)
