"""What a file's producer says about its own values: errors, biases and quality flags."""

import re
from collections.abc import Hashable

import numpy as np
import pandas as pd
import xarray as xr

from xdamp import units
from xdamp.errors import ObservationWarning, warn
from xdamp.grids import names
from xdamp.io import flag_meanings
from xdamp.io.tables import columns
from xdamp.io.tables.numbers import as_numbers, is_fill

#: GHRSST's "acceptable"; 5 is best.
MIN_QUALITY = 4
GHRSST = "sea_surface_temperature"
#: In the attrs of a table from read_observations, whose flags have been dealt with as the caller asked.
APPLIED = "flags_applied"
#: What a flag's name adds to the name of the variable that it judges, as `columns.key` gives it.
_FLAG = re.compile(
    r"(seadatanet|wod(profile)?|qartod[a-z]*?)?"
    r"(qc|qa|qf|q?flags?|(qc|qa|quality|status)(flags?|code|agg|control|indicator)|quality)"
)
_COORDINATES = "position location pos juld time date pres pressure depth deph z"
#: Sentinel-5P's manuals advise against pixels with a lower `qa_value`.
_LEAST_QA_VALUE = 0.5


def _linked(source: object, name: Hashable) -> list[str]:
    if not isinstance(source, xr.Dataset) or name not in source.variables:
        return []
    stated = (names.text(source.variables[name], key) for key in ("ancillary_variables", "quality_flag"))
    return " ".join(stated).replace(",", " ").split()


def _attrs(source: object, name: Hashable) -> dict:
    return source.variables[name].attrs if isinstance(source, xr.Dataset) and name in source.variables else {}


def error_column(source: object, table: pd.DataFrame, name: Hashable) -> Hashable | None:
    """The column that holds the standard deviation of the column `name`."""
    for other in _linked(source, name):
        if other in table.columns and str(_attrs(source, other).get("standard_name")).endswith(
            " standard_error"
        ):
            return other
    # In a table from read_observations, `error` goes with `value` and not with the file's other columns.
    foreign = name != "value" and "value" in table.columns and "variable" in table.attrs
    found = columns.error_of([c for c in table.columns if not (foreign and c == "error")], name)
    if found is None and name == GHRSST and "sses_standard_deviation" in table.columns:
        return "sses_standard_deviation"
    return found


def errors(
    table: pd.DataFrame,
    column: Hashable,
    name: Hashable,
    declared: str | None,
    target: str | None,
    quantity: str,
) -> np.ndarray:
    """A column of errors in `target` units. Unless it has its own, it is in those `declared` for `name`."""
    own, error = columns.units_of(table, column), as_numbers(table[column])
    if units.same(own, "percent") and not any(units.same(declared or target, u) for u in ("percent", "1")):
        error, own = error / 100 * np.abs(as_numbers(table[name])), None  # relative to the value
    source = own if units.is_known(own) else declared
    # Scaling would disguise a fill value as a very large error.
    error = np.where(is_fill(error), np.nan, error)
    target = target if units.is_known(target) else declared
    return units.convert(error, source, target, difference=True, quantity=quantity)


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
    """Rows whose value, position, time or level is flagged as bad, or under the `least` GHRSST level.

    A `least` of 0 passes all.
    """
    low = np.zeros(len(table), bool)
    if least <= 0 or table.attrs.get(APPLIED):
        return low
    is_ghrsst = "quality_level" in table.columns and bool(columns.synonyms([name], GHRSST))
    if is_ghrsst:
        low |= ~(as_numbers(table["quality_level"]) >= least)
    if name == GHRSST and "sses_standard_deviation" in table.columns:
        usable = as_numbers(table["sses_standard_deviation"]) > 0
        low |= ~usable & usable.any()
    if "qa_value" in table.columns and isinstance(source, xr.Dataset):
        low |= as_numbers(table["qa_value"]) < _LEAST_QA_VALUE
    for column, is_named in _flag_columns(source, table, name).items():
        if not (is_ghrsst and column == "quality_level"):
            low |= _judged(source, table, column, is_named)
    return low


def _flag_columns(source: object, table: pd.DataFrame, name: Hashable) -> dict[Hashable, bool]:
    """The columns that may judge the values, and whether each is named as a flag of theirs."""
    owners = [name, *_coordinates(source, table, name)]
    prefixes = {columns.key(owner) for owner in owners}
    prefixes |= columns.keys(_COORDINATES) - {columns.key(c) for c in _measured_pressures(source, table)}
    linked = {other for owner in owners for other in _linked(source, owner)}
    variables = source.variables if isinstance(source, xr.Dataset) else {}
    linked_elsewhere = {other for owner in variables for other in _linked(source, owner)} - linked
    standard = [f"{_attrs(source, name).get('standard_name')} {kind}_flag" for kind in ("status", "quality")]
    found = {}
    for column in table.columns:
        key = columns.key(column)
        if column in owners:
            continue
        if not _FLAG.search(key):
            rests = set()
        elif column in linked_elsewhere:
            rests = _without_names(key, prefixes)
        else:  # A name that is only "qc" or "flag" judges the whole report.
            rests = {key, *_without_names(key, prefixes)}
        if any(map(_FLAG.fullmatch, rests)):
            found[column] = True
        elif column in linked or _attrs(source, column).get("standard_name") in standard:
            found[column] = False
    return found


def _without_names(key: str, owners: set[str]) -> set[str]:
    """What is left of a name when each of these is taken from its start or its end."""
    return {rest for owner in owners for rest in (key.removeprefix(owner), key.removesuffix(owner))} - {key}


def _coordinates(source: object, table: pd.DataFrame, name: Hashable) -> list[Hashable]:
    """The variables that say where and when the values were measured."""
    if not isinstance(source, xr.Dataset):
        roles = columns.spellings("lat") | columns.spellings("lon") | columns.spellings("time")
        return [column for column in table.columns if columns.key(column) in roles]
    return [
        other
        for other, variable in source.variables.items()
        if other != name
        and (names.is_axis(other, variable) or names.text(variable, "axis") or variable.dtype.kind == "M")
    ]


def _measured_pressures(source: object, table: pd.DataFrame) -> list[Hashable]:
    """A station's air pressure is another measurement, whose flag says nothing about its temperature."""
    is_at_sea = any(columns.key(column) == "positionqc" for column in table.columns)
    found = [column for column in table.columns if columns.key(column) in ("pres", "pressure")]
    return [c for c in found if not (is_at_sea or units.same(columns.units_of(table, c), "dbar"))]


def _judged(source: object, table: pd.DataFrame, column: Hashable, is_named: bool) -> np.ndarray:
    """Where one column of flags means bad."""
    flags, attrs = table[column], _attrs(source, column)
    # The World Ocean Database's files of single casts state each scale once, in a variable of its own.
    scale = flag_meanings.stated_scale(_attrs(source, str(attrs.get("flag_definitions"))) | attrs)
    if scale is not None:
        return flag_meanings.flagged(flags, scale)
    if flags.dtype.kind not in "fiub" and (bad := flag_meanings.worded(flags)) is not None:
        return bad
    return _unexplained(flags) if is_named else np.zeros(len(table), bool)


def _unexplained(flags: pd.Series) -> np.ndarray:
    """Flags that do not say what they mean are read only if they look like a common scale."""
    codes, key = flag_meanings.as_codes(flags), columns.key(flags.name)
    counts = pd.Series(codes).value_counts().drop("", errors="ignore")
    present = set(counts.index)
    if key.endswith("qflag") and all(code.isalpha() and len(code) == 1 for code in present) and "" in codes:
        return codes != ""  # GHCN leaves it blank, or gives the letter of the test that failed.
    if "qc" in key and present <= set("01234589") and present & set("12") and counts.index[0] != "0":
        if present & set("34"):
            warn(
                f"The codes in {flags.name!r} are not explained, so they are read as Argo's and QARTOD's "
                "are: 3 and 4 mean bad. If they mean something else, drop that column, or read the file with "
                "min_quality=0.",
                ObservationWarning,
            )
        return np.isin(codes, ["3", "4"])
    if len(present) > 1 or present & set("34"):
        warn(
            f"{flags.name!r} seems to hold quality flags ({columns.listed(counts.index, 6)}), but does not "
            "say what they mean, so it is ignored. Remove the bad reports yourself, and drop that column.",
            ObservationWarning,
        )
    return np.zeros(len(flags), bool)
