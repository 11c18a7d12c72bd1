"""Read the observations as the options ask, and say what became of them."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import click
import numpy as np
import pandas as pd
import xarray as xr

from xdamp import observations
from xdamp.analysis.quantities import is_direction
from xdamp.cli.inputs import choosing
from xdamp.errors import InputError
from xdamp.io.several import Several
from xdamp.io.sources import open_source
from xdamp.io.tables.dates import calendar_of
from xdamp.io.tables.delimited import Dialect
from xdamp.io.variables import value_name
from xdamp.observations import Status, warn_dropped
from xdamp.observations.forms import as_source
from xdamp.times import valid_time


def for_each(count: int, given: dict[str, Any], option: str) -> list[Any]:
    """An option that is given once for all the variables, or once for each in their order."""
    values = list(given[option]) or [None]
    if count == 1 or (len(values) == 1 and (option != "obs_variable" or values == [None])):
        return values[-1:] * count
    if len(values) != count:
        raise click.UsageError(
            f"--{option.replace('_', '-')} is given {len(values)} time(s) for {count} variables. Give it "
            "once for each --variable, in the same order."
        )
    return values


def open_reports(
    paths: Sequence[str], fields: Sequence[xr.DataArray], given: dict[str, Any]
) -> tuple[Any, Any]:
    """``obs`` and ``obs_error``. With no option about reading, the files are left as they are."""
    variables, units, errors = (
        for_each(len(fields), given, option) for option in ("obs_variable", "obs_units", "obs_error")
    )
    # A fit's model of the errors builds on the column called error, so the reader must rename any other.
    is_fit = given["prior"] is not None or given["lengthscale"] is None or given["sigma"] is None
    is_renamed = is_fit and any(isinstance(error, str) for error in errors)
    if any(variables) or any(units) or given["read"] or given["stations"] or is_renamed:
        tables = [
            read_table(paths, field, variable, unit, error, given, len(fields) == 1)
            for field, variable, unit, error in zip(fields, variables, units, errors, strict=True)
        ]
        obs: Any = tables[0] if len(tables) == 1 else Several(tuple(tables), (paths[0],) * len(tables))
        errors = [None if isinstance(error, str) else error for error in errors]
    else:
        obs = observations.load(list(paths))
    if len(set(errors)) == 1:
        return obs, errors[0]
    return obs, {field.name: error for field, error in zip(fields, errors, strict=True)}


def read_table(
    paths: Sequence[str],
    field: xr.DataArray | None,
    variable: str | None,
    units: str | None,
    error: Any,
    given: dict[str, Any],
    sole: bool = True,
) -> pd.DataFrame:
    """The reports on `field`. With no field, the files must hold one variable, unless it is named."""
    when, read = None if field is None else valid_time(field), given["read"]
    options = read | {
        "units": units,
        "error": error if isinstance(error, str) else None,
        "calendar": "standard" if when is None else calendar_of(when.values),
        "stations": given["stations"],
    }
    table = None
    if variable is None and field is not None and given["stations"] is None:
        places = (read.get("lat") or read.get("y"), read.get("lon") or read.get("x"))
        source = open_source(list(paths), Dialect(read.get("encoding"), read.get("decimal"), places))
        variable = str(value_name(as_source(source), field, sole))
    elif variable is None and field is not None:
        if not sole:
            variable = str(field.name)
        else:
            with suppress(InputError):
                table = observations.read_observations(list(paths), str(field.name), **options)
    if table is None:
        with choosing("--variable" if field is None else "--obs-variable"):
            table = observations.read_observations(list(paths), variable, **options)
    if field is not None and not sole:
        table.attrs["variable"] = field.name
    return table


def summarise(fates: pd.DataFrame, field: xr.DataArray, label: str, has_background: bool) -> None:
    counts = fates["status"].value_counts().to_dict()
    used = counts.pop(Status.USED.label, 0)
    # A profile's reports between two levels serve through the one that stands for them.
    served = used + (counts.pop(Status.IN_PROFILE.label, 0) if used else 0)
    reasons = ", ".join(f"{count:,} {reason}" for reason, count in counts.items())
    click.echo(
        f"Reports{label}: {served:,} of {len(fates):,} used" + (f"; dropped: {reasons}" if counts else "")
    )
    if used:
        kept = fates.loc[fates["status"] == Status.USED.label, ["value", "background", "analysis"]]
        misses = [kept["value"] - kept[key] for key in kept.columns[1:]]
        misses = [(miss + 180) % 360 - 180 for miss in misses] if is_direction(field) else misses
        before, after = (np.sqrt(np.mean(miss**2)) for miss in misses)
        unit = f" {field.attrs['units']}" if field.attrs.get("units") else ""
        background = f"background {before:.3g}{unit}, " if has_background else ""
        click.echo(f"RMS misfit to those used: {background}analysis {after:.3g}{unit}")
    # A swath is mostly gaps by nature. Any other loss on this scale is likely to be a mistake.
    expected = sum(counts.get(reason.label, 0) for reason in (Status.MISSING_VALUE, Status.LOW_QUALITY))
    if served <= 0.1 * (len(fates) - expected):
        codes = {status.label: status.value for status in Status}
        warn_dropped(fates["status"].map(codes).to_numpy(np.uint8))
