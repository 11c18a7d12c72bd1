"""What the recipes share: their options, and an ERA5 request cut into files that are fetched one by one."""

import datetime
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import groupby
from pathlib import Path
from typing import Any

import click
import numpy as np
import pandas as pd
import xarray as xr

from xdamp.errors import InputError
from xdamp.io.fields import write_whole


def season_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """The defaults are the paper's climatology."""
    options = [
        click.option(
            "--time",
            type=click.DateTime(["%Y-%m-%dT%H"]),
            default="2020-01-01T06",
            help="The date and UTC hour that the climatology is for.",
        ),
        click.option("--years", type=(int, int), default=(2000, 2019), help="The first and last year."),
        click.option("--window", type=click.IntRange(0, 183), default=0, help="Days on either side."),
    ]
    for option in reversed(options):
        command = option(command)
    return command


@contextmanager
def reporting() -> Iterator[None]:
    """Bad input and failed transfers end in a message, not a traceback."""
    try:
        yield
    except (InputError, OSError) as error:
        raise click.ClickException(str(error)) from error


def plan(time: datetime.datetime, years: tuple[int, int], window: int) -> list[pd.DatetimeIndex]:
    """The times that ``climatology`` will read, in runs of days within one month."""
    if not 1940 <= years[0] <= years[1] <= 2200:
        raise InputError(f"--years {years[0]} {years[1]} must be in order, and ERA5 starts in 1940.")
    anchors = [pd.Timestamp(time) + pd.DateOffset(year=year) for year in range(years[0] - 1, years[1] + 2)]
    days = {anchor + pd.Timedelta(days=shift) for anchor in anchors for shift in range(-window, window + 1)}
    wanted = sorted(day for day in days if years[0] <= day.year <= years[1])
    runs = groupby(enumerate(wanted), lambda item: (item[1].year, item[1].month, item[1].day - item[0]))
    return [pd.DatetimeIndex([day for _, day in run]) for _, run in runs]


def missing(folder: Path, prefix: str, runs: list[pd.DatetimeIndex]) -> dict[Path, pd.DatetimeIndex]:
    """The files still to fetch. A name says all that the file holds, and only whole files get one."""
    folder.mkdir(parents=True, exist_ok=True)
    named = {folder / f"{prefix}_{run[0]:%Y%m%d}-{run[-1]:%d}T{run[0]:%H}.nc": run for run in runs}
    todo = {path: run for path, run in named.items() if not path.exists()}
    click.echo(f"{len(named) - len(todo)} of {len(named)} files are already in {folder}.")
    return todo


def save(field: xr.DataArray, times: pd.DatetimeIndex, path: Path) -> None:
    """Write a field on (time, ...), if it holds exactly these times and has values at each."""
    if "valid_time" in field.dims:
        field = field.drop_vars("time", errors="ignore").rename(valid_time="time")
    if "time" not in field.dims or not np.array_equal(field["time"].values, times.values):
        raise InputError(f"The answer for {path.name} does not hold the times asked for. Nothing is saved.")
    field = field.reset_coords(drop=True).drop_encoding().load()
    if not field.notnull().any([dim for dim in field.dims if dim != "time"]).all():
        raise InputError(f"The source has no values for some times of {path.name}. Nothing is saved.")
    write_whole(path, lambda draft: field.to_netcdf(draft, encoding={field.name: {"zlib": True}}))
    click.echo(f"Wrote {path}")
