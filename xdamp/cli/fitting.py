"""``xdamp fit`` and ``xdamp validate``."""

from pathlib import Path
from typing import Any

import click
import pandas as pd
import xarray as xr

from xdamp.analysis.fit import fit as refit
from xdamp.analysis.validation import cross_validate
from xdamp.cli import options
from xdamp.cli.case import input_files, open_case
from xdamp.cli.outputs import block_by_block
from xdamp.cli.prior import fitted, is_open, stated
from xdamp.cli.running import say_written
from xdamp.errors import InputError
from xdamp.fitting.fit import Fit
from xdamp.io.fields import check_output
from xdamp.observations import table_suffix, write_table

_SCORES = ("count", "background_rmse", "rmse", "mae", "bias", "crps", "coverage")
_BY_REPORT = ("value", "background", "prediction", "prediction_std", "scored")


@click.command(short_help="Fit a prior, to inspect it or to use it again.")
@options.background_and_obs
@click.option("-o", "--output", metavar="FIT", help="Save the fit as this NetCDF file, for --prior.")
@options.background
@options.prior
@options.observations
@options.method
def fit(background: str, obs: tuple[str, ...], output: str | None, **given: Any) -> None:
    """Fit the model that 'xdamp assimilate' would use with the same options, and print it.

    With --prior, the saved model's values are estimated again from these observations.

    \b
    Example:
      xdamp fit forecast.grib synop.bufr --variable t2m -o t2m-prior.nc
    """
    if output is not None:
        if Path(output).suffix.lower() not in (".nc", ".nc4", ""):
            raise InputError(f"Cannot write '{output}': a fit is saved as NetCDF. End its name in .nc.")
        check_output(output, inputs=input_files((background, *obs), given))
    start = stated(given)
    case = open_case(background, obs, given)
    with block_by_block("fitting"):
        if isinstance(start, Fit):
            found = refit(
                case.background, case.obs, start, case.settings, obs_error=case.obs_error, estimate=None
            )
        else:
            found = fitted(case, start)
    if not any(found.count.values() if isinstance(found.count, dict) else [found.count]):
        raise InputError("No report is usable, so nothing was fitted.")
    click.echo(repr(found))
    if output is not None:
        found.save(output)
        say_written(output)


@click.command(short_help="Score the analysis on withheld observations.")
@options.background_and_obs
@click.option(
    "--folds",
    metavar="COUNT|COLUMN",
    default="5",
    help="A count of random folds, or a column whose labels are withheld in turn. Default: 5.",
)
@click.option("--seed", type=click.IntRange(0), default=0, help="For the random folds. Default: 0.")
@click.option(
    "-o", "--output", metavar="TABLE", help="Write each report's prediction: .csv, .tsv or .parquet."
)
@options.background
@options.prior
@options.observations
@options.method
def validate(
    background: str, obs: tuple[str, ...], folds: str, seed: int, output: str | None, **given: Any
) -> None:
    """Withhold each fold of OBS in turn, predict it from the rest, and print the scores.

    What the options leave out of the prior is fitted again without each fold.

    \b
    Example:
      xdamp validate forecast.grib synop.bufr --variable t2m --folds 10
    """
    inputs = input_files((background, *obs), given)
    if output is not None:
        table_suffix(output)
        check_output(output, inputs=inputs)
    start = stated(given)
    case = open_case(background, obs, given)
    with block_by_block("validating"):
        if start is not None and not isinstance(start, Fit) and start._is_complete and is_open(case, start):
            start = fitted(case, start)  # Only the reports' error is missing.
        scores = cross_validate(
            case.background,
            case.obs,
            start,
            case.settings,
            folds=int(folds) if folds.lstrip("-").isdecimal() else folds,
            seed=seed,
            obs_error=case.obs_error,
            refit=False,
        )
    if "variable" not in scores.dims:
        scores = scores.expand_dims(variable=[str(*case.fields)])
    table = scores[list(_SCORES)].to_dataframe().astype({"count": int}).reset_index()
    click.echo(table.to_string(index=False, float_format="{:.5g}".format))
    if output is not None:
        write_table(_by_report(scores), output, inputs=inputs)
        say_written(output)


def _by_report(scores: xr.Dataset) -> pd.DataFrame:
    table = scores[[*_BY_REPORT, "fold_index"]].to_dataframe(["variable", "report"]).dropna(subset="scored")
    labels = dict(enumerate(scores["fold"].values.tolist()))
    return table.assign(fold=table.pop("fold_index").map(labels)).astype({"scored": bool})
