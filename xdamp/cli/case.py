"""What the commands that analyse have in common: a background, its reports, and the settings."""

import glob
import os
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import click
import xarray as xr

from xdamp import observations
from xdamp.analysis.assimilate import analyse
from xdamp.analysis.posterior import Posterior
from xdamp.analysis.subjects import Settings, fields_of
from xdamp.caching import cached_property
from xdamp.cli.inputs import open_beside, open_input, open_terrain
from xdamp.cli.reports import open_reports
from xdamp.errors import InputError, warn
from xdamp.grids import find_grid

#: The options that name a file to read.
_FILES = ("prior", "terrain", "ensemble", "stations", "grid", "mask", "at")


@dataclass(frozen=True, eq=False)
class Case:
    background: Any  #: A DataArray, or a Dataset if there are several variables.
    obs: Any
    obs_error: Any
    settings: Settings
    inputs: tuple[str, ...]  #: The files that no output may replace.
    source: xr.Dataset  #: The background's file, for its bounds and attributes.

    @cached_property
    def fields(self) -> dict[Hashable, xr.DataArray]:
        return fields_of(self.background)

    @cached_property
    def observed(self) -> list[Hashable]:
        if len(self.fields) == 1:
            return list(self.fields)
        return observations.observed_names(self.obs, self.fields)

    @cached_property
    def has_errors(self) -> bool:
        """Whether an option or a column gives them."""
        for name in self.observed if self.obs_error is None else ():
            field = self.fields[name]
            try:
                observations.collect(self.obs, field, find_grid(field), sole=len(self.observed) == 1)
            except InputError as fault:
                # A column of errors with a fault in it is for the user to mend, not for a fit to replace.
                if "no 'error' column" not in str(fault):
                    raise
                return False
        return True

    def posterior(self, prior: Any) -> Posterior:
        return analyse(
            self.background,
            self.obs,
            prior,
            self.settings,
            obs_error=self.obs_error,
            operator=None,
            progress=None,
            detail=True,
        )


def input_files(paths: Sequence[str], given: dict[str, Any]) -> tuple[str, ...]:
    """With each pattern's files too."""
    named = [*paths, *(given[key] for key in _FILES if given.get(key) is not None)]
    return (*named, *(file for each in named for file in glob.glob(os.path.expanduser(each), recursive=True)))


def open_case(background: str, obs: Sequence[str], given: dict[str, Any]) -> Case:
    opened = [
        open_input(background, name, given["sel"], given["isel"], grid=given["grid"])
        for name in given["variable"] or [None]
    ]
    return make_case([each.field for each in opened], obs, given, (background, *obs), opened[0].dataset)


def make_case(
    fields: Sequence[xr.DataArray],
    obs: Sequence[str],
    given: dict[str, Any],
    paths: Sequence[str],
    source: xr.Dataset,
) -> Case:
    background = joined(fields)
    reports, error = open_reports(obs, fields, given)
    settings = Settings.of(
        given["method"],
        given["interpolation"],
        given["qc"] or None,
        given["window"],
        open_terrain(given["terrain"], given["terrain_variable"], given.get("grid")),
        open_ensemble(fields, given),
    )
    case = Case(background, reports, error, settings, input_files(paths, given), source)
    if given["ensemble"] is None and (idle := [name for name in case.fields if name not in case.observed]):
        warn(f"The observations have no values of {idle}. Name their columns with --obs-variable.")
    return case


def open_ensemble(fields: Sequence[xr.DataArray], given: dict[str, Any]) -> Any:
    if given["ensemble"] is None or given.get("grid") is None:
        return given["ensemble"]
    return joined([open_beside(given["ensemble"], None, given["grid"], usual=each.name) for each in fields])


def joined(fields: Sequence[xr.DataArray]) -> xr.DataArray | xr.Dataset:
    """Several as a Dataset. A scalar that they disagree on, such as 2 m and 10 m, is left out."""
    if len(fields) == 1:
        return fields[0]
    names = [field.name for field in fields]
    if len(set(names)) < len(names):
        raise click.UsageError(f"--variable chooses {names}, and one file cannot hold two of a name.")
    try:
        dataset = xr.merge(fields, compat="minimal", join="exact", combine_attrs="override")
    except ValueError:
        raise InputError(
            f"The variables {names} differ in their grids, times or levels. Analyse them in separate runs."
        ) from None
    return dataset.drop_attrs(deep=False)
