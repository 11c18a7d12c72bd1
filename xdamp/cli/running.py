"""Fit, solve and write: the steps that several commands share."""

import os
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import click
import xarray as xr

from xdamp.analysis.posterior import Posterior
from xdamp.cli.case import Case
from xdamp.cli.console import command_line
from xdamp.cli.outputs import as_cf, block_by_block, check_format, save
from xdamp.cli.prior import Model, complete
from xdamp.cli.reports import summarise
from xdamp.errors import ConvergenceWarning, InputError, ObservationWarning
from xdamp.grids import attach_grid
from xdamp.io.fields import check_output, write_whole
from xdamp.observations import table_suffix, write_table

#: The library's count of dropped reports, which it gives for each block. One summary replaces them.
_DROPPED = r"[\d,]+ of [\d,]+ reports were dropped|No usable report"


def check_outputs(output: str, reports: str | None, inputs: tuple[str, ...]) -> None:
    check_format(output)
    target = check_output(output, inputs=inputs)
    if reports is not None:
        table_suffix(reports)
        if Path(os.path.realpath(Path(reports).expanduser())).is_relative_to(target):
            raise InputError(
                f"The table '{reports}' would be lost to the analysis '{output}'. Put it elsewhere."
            )
        check_output(reports, inputs=inputs)


@contextmanager
def solved(case: Case, start: Any, output: str) -> Iterator[tuple[Posterior, Model]]:
    """Within this context, a solve that does not converge is an error."""
    with warnings.catch_warnings(), block_by_block(", ".join(map(str, case.fields))):
        warnings.filterwarnings("ignore", _DROPPED, ObservationWarning)
        model = complete(case, start, output)
        warnings.simplefilter("error", ConvergenceWarning)
        yield case.posterior(model.prior), model


def write_analysis(
    case: Case,
    start: Any,
    output: str,
    std: bool,
    reports: str | None = None,
    finish: Callable[[xr.DataArray], xr.DataArray] = lambda analysis: analysis,
    summary: Callable[[Case, Posterior], None] | None = None,
) -> None:
    """`finish` makes a variable's output from its analysis, and `summary` replaces the count of reports."""
    for field in case.fields.values():
        check_format(output, field)
    with solved(case, start, output) as (posterior, model):
        spreads = _by_name(posterior.std()) if std else {}
        groups = {
            name: {name: finish(mean)} | ({f"{name}_std": spreads[name]} if name in spreads else {})
            for name, mean in _by_name(posterior.mean).items()
        }
        dataset = as_cf(groups, case.source, command_line())

        def write(draft: Path) -> None:
            # The others go out before the analysis is put in place, so its failure leaves none of them.
            save(dataset, draft)
            if reports is not None:
                write_table(posterior.observations, reports, inputs=case.inputs)
            model.save()

        write_whole(output, write, inputs=case.inputs)
        (summary or summarise_reports)(case, posterior)
    say_written(output, reports, model.path)


def _by_name(fields: xr.DataArray | xr.Dataset) -> dict[str, xr.DataArray]:
    if isinstance(fields, xr.DataArray):
        return {str(fields.name): fields}
    return {str(name): attach_grid(fields, name) for name in fields.data_vars}


def summarise_reports(case: Case, posterior: Posterior, has_background: bool = True) -> None:
    fates = posterior.observations
    with warnings.catch_warnings():
        warnings.filterwarnings("default", _DROPPED, ObservationWarning)  # The summary's own is shown.
        for name in case.observed:
            if isinstance(case.background, xr.DataArray):
                summarise(fates, case.background, "", has_background)
            else:
                summarise(fates[fates["variable"] == name], case.fields[name], f" of {name}", has_background)


def say_written(*paths: str | None) -> None:
    *others, last = (click.format_filename(path) for path in paths if path)
    click.echo(f"Wrote {', '.join(others)} and {last}" if others else f"Wrote {last}")
