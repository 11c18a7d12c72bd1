"""What a file's producer says about its own values: errors, biases and quality flags."""

import re
from collections.abc import Hashable

import numpy as np
import pandas as pd
import xarray as xr

from xdamp import units
from xdamp.io.tables import columns
from xdamp.io.tables.numbers import as_numbers, is_fill

#: GHRSST's "acceptable"; 5 is best.
MIN_QUALITY = 4
GHRSST = "sea_surface_temperature"
_BAD = re.compile(r"(?<!not_)(?<![a-z])(bad|fail(ed)?|invalid|rejected|erroneous|missing|no_data)(?![a-z])")


def _ancillary(source: object, table: pd.DataFrame, name: Hashable) -> dict[Hashable, xr.Variable]:
    if not isinstance(source, xr.Dataset):
        return {}
    linked = str(source[name].attrs.get("ancillary_variables", "")).replace(",", " ").split()
    own = {columns.key(name) + suffix for suffix in ("qc", "flag", "qcflag", "qualityflag")}
    return {
        other: variable
        for other, variable in source.variables.items()
        if other in table.columns and (other in linked or columns.key(other) in own)
    }


def error_column(source: object, table: pd.DataFrame, name: Hashable) -> Hashable | None:
    """The column that holds the standard deviation of the column `name`."""
    for other, variable in _ancillary(source, table, name).items():
        if str(variable.attrs.get("standard_name")).endswith(" standard_error"):
            return other
    # In a table from read_observations, `error` goes with `value` and not with the file's other columns.
    foreign = name != "value" and "value" in table.columns and "variable" in table.attrs
    found = columns.error_of([c for c in table.columns if not (foreign and c == "error")], name)
    if found is None and name == GHRSST and "sses_standard_deviation" in table.columns:
        return "sses_standard_deviation"
    return found


def errors(
    table: pd.DataFrame, column: Hashable, name: Hashable, declared: str | None, target: str | None
) -> np.ndarray:
    """A column of errors in `target` units. Unless it has its own, it is in those `declared` for `name`."""
    own, error = columns.units_of(table, column), as_numbers(table[column])
    if units.same(own, "percent") and not any(units.same(declared or target, u) for u in ("percent", "1")):
        error, own = error / 100 * np.abs(as_numbers(table[name])), None  # relative to the value
    source = own if units.is_known(own) else declared
    # Scaling would disguise a fill value as a very large error.
    error = np.where(is_fill(error), np.nan, error)
    return units.convert(error, source, target if units.is_known(target) else declared, difference=True)


def is_measurement(attrs: dict) -> bool:
    """False for the flags, identifiers and bookkeeping variables of a CF file."""
    return not {"flag_meanings", "cf_role", "sample_dimension", "instance_dimension"} & attrs.keys()


def unbiased(table: pd.DataFrame, name: Hashable) -> np.ndarray:
    """The column's values, less the bias that a GHRSST file gives for each pixel."""
    values = as_numbers(table[name])
    if name == GHRSST and "sses_bias" in table.columns:
        return values - np.nan_to_num(as_numbers(table["sses_bias"]))
    return values


def low_quality(source: object, table: pd.DataFrame, name: Hashable, least: int = MIN_QUALITY) -> np.ndarray:
    """Rows under the `least` GHRSST quality level, or with a CF flag that means bad. 0 passes all."""
    low = np.zeros(len(table), bool)
    if least <= 0:
        return low
    if name == GHRSST and "quality_level" in table.columns:
        low |= ~(as_numbers(table["quality_level"]) >= least)
    if name == GHRSST and "sses_standard_deviation" in table.columns:
        usable = as_numbers(table["sses_standard_deviation"]) > 0
        low |= ~usable & usable.any()
    for other, variable in _ancillary(source, table, name).items():
        if other != "quality_level" and "flag_meanings" in variable.attrs:
            low |= _flagged(table[other], variable.attrs)
    return low


def _flagged(column: pd.Series, attrs: dict) -> np.ndarray:
    meanings = str(attrs["flag_meanings"]).lower().split()
    masks, codes = (_codes(attrs.get(key, ())) for key in ("flag_masks", "flag_values"))
    flags = np.nan_to_num(as_numbers(column), nan=0 if masks else -1).astype(np.int64)
    bad = np.zeros(len(flags), bool)
    for i, meaning in enumerate(meanings[: max(len(masks), len(codes))]):
        if _BAD.search(meaning):
            bits = flags & masks[i] if i < len(masks) else flags
            bad |= bits == codes[i] if i < len(codes) else bits != 0
    return bad


def _codes(attribute: object) -> list[int]:
    if isinstance(attribute, str):
        return [int(code) for code in re.findall(r"-?\d+", attribute)]
    return [int(code) for code in np.atleast_1d(np.asarray(attribute))]
