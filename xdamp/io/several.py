"""Observations that come in several parts: a list of files, or the separate records of one file."""

import os
from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from xdamp import units
from xdamp.errors import InputError, ObservationWarning, warn
from xdamp.io.tables import columns

Source: TypeAlias = pd.DataFrame | xr.Dataset


@dataclass(frozen=True, eq=False)
class Several:
    """Each part keeps its own names, units, flags and layout until its reports have been taken from it."""

    parts: tuple[Source, ...]
    files: tuple[str, ...]  #: Where each part came from.

    def warn_of_unused(self, is_used: Sequence[bool], name: Hashable) -> None:
        """Warn of the files in which no part holds the variable `name`."""
        used = {file for file, found in zip(self.files, is_used, strict=True) if found}
        if unused := [os.path.basename(file) for file in dict.fromkeys(self.files) if file not in used]:
            warn(
                f"{len(unused):,} file(s) have no values of {name!r}, and are left out: "
                f"{columns.listed(unused, 5)}.",
                ObservationWarning,
            )


@contextmanager
def naming(file: str) -> Iterator[None]:
    """Say in an error which of several files it is about."""
    try:
        yield
    except InputError as error:
        raise InputError(f"In '{file}': {error}") from None


def parts_of(source: Source | Several) -> tuple[Source, ...]:
    return source.parts if isinstance(source, Several) else (source,)


def stack_times(times: Sequence[np.ndarray | None], sizes: Sequence[int]) -> np.ndarray | None:
    """One after another. The reports of a part without times get missing ones."""
    known = [each for each in times if each is not None]
    if not known:
        return None
    missing = np.array(None) if known[0].dtype == object else np.array("NaT", known[0].dtype)
    return np.concatenate(
        [np.full(n, missing) if t is None else t for t, n in zip(times, sizes, strict=True)]
    )


def stack_tables(tables: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """One under another. A column takes the spelling and the units that it has where it first appears."""
    spelled: dict[str, Hashable] = {}
    declared: dict[Hashable, str] = {}
    alike = []
    for table in tables:
        own, earlier = {}, dict(spelled)
        for column in table.columns:
            name = earlier.get(columns.key(column), column)
            name = column if name in table.columns or name in own else name
            spelled.setdefault(columns.key(column), name)
            own[name] = table[column]
            unit = columns.units_of(table, column)
            if (
                unit
                and units.comparable(unit, declared.setdefault(name, unit))
                and own[name].dtype.kind in "fiu"
            ):
                own[name] = units.convert(own[name], unit, declared[name])
        alike.append(pd.DataFrame(own))
    stacked = pd.concat([table for table in alike if len(table)] or alike, ignore_index=True)
    stacked.attrs = {"column_units": declared}
    return stacked
