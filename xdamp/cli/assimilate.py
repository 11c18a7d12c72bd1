"""``xdamp assimilate``."""

import os
import warnings
from pathlib import Path
from typing import Any

import click
import numpy as np
import pandas as pd

from xdamp.cli import options
from xdamp.cli.console import command_line
from xdamp.cli.inputs import open_input, open_observations
from xdamp.cli.outputs import as_cf, block_by_block, check_format, save
from xdamp.cli.prior import complete, stated
from xdamp.errors import ConvergenceWarning, InputError, ObservationWarning
from xdamp.io.fields import check_output, write_whole
from xdamp.observations import Status, table_suffix, warn_dropped, write_table

#: The library's count of dropped reports, which it gives for each block. One summary replaces them.
_DROPPED = r"[\d,]+ of [\d,]+ reports were dropped|No usable report"


def _number_or_name(ctx: click.Context, param: click.Parameter, text: str | None) -> float | str | None:
    try:
        return None if text is None else float(text)
    except ValueError:
        return text


@click.command(short_help="Merge observations into a background field.")
@click.argument("background")
@click.argument("obs")
@click.option("-o", "--output", metavar="OUT", required=True, help="The analysis: NetCDF, or Zarr if .zarr.")
@click.option("--std", is_flag=True, help="Also write the error map, as the variable NAME_std.")
@click.option("--reports", metavar="TABLE", help="Write each report's fate: .csv, .tsv or .parquet.")
@options.variable
@options.sel
@options.isel
@click.option(
    "--lengthscale",
    metavar="LENGTH",
    help="Of the background's errors: 300km, 5deg or 0.2rad. Default: fitted.",
)
@click.option("--sigma", type=float, help="Their standard deviation, in the field's units. Default: fitted.")
@click.option("--nu", type=float, default=1, help="Their smoothness: in (0, 1], or 2 or 3. Default: 1.")
@click.option(
    "--timescale", metavar="DURATION", help="Their correlation time, such as 12h, to join the times."
)
@click.option("--barrier", is_flag=True, help="Stop correlation at NaN cells, such as land.")
@click.option("--positive", is_flag=True, help="Keep the field positive. Sigma is then relative: 0.3 is 30%.")
@click.option(
    "--obs-error",
    metavar="NUMBER|COLUMN",
    callback=_number_or_name,
    help="A report's standard deviation in the field's units, or a column of them. "
    "Default: the file's own errors, or else fitted.",
)
@click.option(
    "--obs-variable", metavar="NAME", help="The column of values. Default: the field's name, or 'value'."
)
@click.option("--obs-units", metavar="UNITS", help="The values' units, such as degC, if the file has none.")
@options.read
@click.option(
    "--window", metavar="DURATION", help="How far from a valid time a report may be. Default: half the step."
)
@click.option(
    "--qc", is_flag=True, help="Reject reports that the background and their neighbours contradict."
)
@click.option(
    "--interpolation",
    type=click.Choice(["linear", "nearest"]),
    default="linear",
    help="From the grid to the reports. Default: linear.",
)
@click.option(
    "--method",
    type=click.Choice(["message-passing", "3dvar", "exact"]),
    default="message-passing",
    help="The engine. Default: message-passing. On a small grid, exact starts sooner.",
)
def assimilate(background: str, obs: str, output: str, reports: str | None, std: bool, **given: Any) -> None:
    """Merge the observations in OBS into the field in BACKGROUND.

    BACKGROUND is NetCDF, GRIB or Zarr. OBS is a table (CSV, TSV or Parquet) of lat, lon and values, or
    NetCDF points, tracks or swaths. Whichever of --lengthscale, --sigma and --obs-error you leave out is
    fitted to the observations, and printed.

    \b
    Examples:
      xdamp assimilate forecast.grib stations.csv -o analysis.nc --qc --std
      xdamp assimilate sst.nc buoys.csv -o analysis.nc --sel time=2019-08 \\
          --lengthscale 500km --sigma 0.8 --obs-error 0.3 --barrier
    """
    inputs = (background, obs)
    _check_outputs(output, reports, inputs)
    start = stated(given)
    source = open_input(background, given["variable"], given["sel"], given["isel"])
    field, error = source.field, given["obs_error"]
    read = given["read"]
    if isinstance(error, str) and (read or given["obs_variable"] or given["obs_units"]):
        read, error = {**read, "error": error}, None  # The reader renames that column.
    table = open_observations(obs, field, given["obs_variable"], given["obs_units"], **read)
    settings = {"interpolation": given["interpolation"], "qc": given["qc"] or None, "window": given["window"]}

    with warnings.catch_warnings(), block_by_block(str(field.name)):
        warnings.filterwarnings("ignore", _DROPPED, ObservationWarning)
        prior, error, fitted = complete(field, table, start, error, given, settings)
        if fitted:
            typed = " ".join(f"--{name.replace('_', '-')} {value}" for name, value in fitted.items())
            click.echo(f"Fitted: {typed}" + ("" if prior.covariates is None else " and a constant bias"))

        warnings.simplefilter("error", ConvergenceWarning)
        posterior = field.damp.posterior(table, prior, obs_error=error, method=given["method"], **settings)
        name = str(field.name)
        fields = {name: posterior.mean} | ({f"{name}_std": posterior.std()} if std else {})
        if fitted:
            fields[name] = fields[name].assign_attrs(xdamp_fitted="yes")
        dataset = as_cf(fields, source.dataset, command_line())

        def write(draft: Path) -> None:
            # The table goes out before the analysis is put in place, so a failure of either leaves neither.
            save(dataset, draft)
            if reports is not None:
                write_table(posterior.observations, reports, inputs=inputs)

        write_whole(output, write, inputs=inputs)
        fates = posterior.observations
    _summarise(fates, field.attrs.get("units"))
    click.echo("Wrote " + " and ".join(click.format_filename(path) for path in (output, reports) if path))


def _check_outputs(output: str, reports: str | None, inputs: tuple[str, str]) -> None:
    check_format(output)
    target = check_output(output, inputs=inputs)
    if reports is not None:
        table_suffix(reports)
        if Path(os.path.realpath(Path(reports).expanduser())).is_relative_to(target):
            raise InputError(
                f"The table '{reports}' would be lost to the analysis '{output}'. Put it elsewhere."
            )
        check_output(reports, inputs=inputs)


def _summarise(fates: pd.DataFrame, unit: str | None) -> None:
    counts = fates["status"].value_counts().to_dict()
    used = counts.pop(Status.USED.label, 0)
    reasons = ", ".join(f"{count:,} {reason}" for reason, count in counts.items())
    click.echo(f"Reports: {used:,} of {len(fates):,} used" + (f"; dropped: {reasons}" if counts else ""))
    if used:
        kept = fates.loc[fates["status"] == Status.USED.label, ["value", "background", "analysis"]]
        before, after = (np.sqrt(np.mean((kept["value"] - kept[key]) ** 2)) for key in kept.columns[1:])
        unit = f" {unit}" if unit else ""
        click.echo(f"RMS misfit to those used: background {before:.3g}{unit}, analysis {after:.3g}{unit}")
    # A swath is mostly gaps by nature. Any other loss on this scale is likely to be a mistake.
    expected = sum(counts.get(reason.label, 0) for reason in (Status.MISSING_VALUE, Status.LOW_QUALITY))
    if used <= 0.1 * (len(fates) - expected):
        codes = {status.label: status.value for status in Status}
        warn_dropped(fates["status"].map(codes).to_numpy(np.uint8))
