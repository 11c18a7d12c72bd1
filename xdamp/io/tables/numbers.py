"""Columns as float64, however they were typed."""

import re

import numpy as np
import pandas as pd

from xdamp.errors import InputError

#: In lower case. What people and programs write where there is no value.
MISSING = frozenset(
    {
        "",
        "-",
        "--",
        "---",
        "\u2013",
        "\u2014",
        ".",
        "?",
        "m",
        "mm",
        "na",
        "n/a",
        "n.a.",
        "#n/a",
        "#na",
        "<na>",
    }
    | {"nan", "-nan", "nat", "nd", "null", "\\n", "none", "missing", "/", "//", "///", "////", "/////"}
    | {"#div/0!", "#value!", "#ref!", "#num!", "#name?", "#null!", "#nv"}
)
_FILLS = (-999, -999.9, -999.99, -999.999, -9999, -9999.9, -9999.99, -99999, -999999, -9.99e8, 1e20, -1e20)
_INTEGER_FILLS = (-32767, -32768, -2147483647)
_WIDE = {code + 0xFEE0: code for code in range(0x21, 0x7F)}
_ANGLE = (
    r"(?i)^(?P<before>[NSEW])?\s*(?P<sign>[-+])?(?P<degrees>\d{1,3}(?:\.\d*)?)\s*(?:[°º˚]|d(?:eg)?)?"
    r"(?:(?:[-:]|(?<=[°º˚dg\s]))\s*(?P<minutes>[0-5]?\d(?:\.\d*)?)\s*['\u2032\u2019]?"
    r"(?:(?:[-:]|(?<=['\u2032\u2019\s]))\s*(?P<seconds>[0-5]?\d(?:\.\d*)?)\s*(?:[\"\u2033\u201d]|'')?)?)?"
    r"\s*(?P<after>[NSEW])?$"
)
#: Degrees, minutes and perhaps seconds run together before the hemisphere, as in 5030N and 0051500E.
_PACKED_ANGLE = r"^(\d{2,3}?)(\d\d(?:\.\d+)?)((?:\d\d(?:\.\d+)?)?) ?([NSEW])$"
_TRACE = ("t", "tr", "trace")
_PRECIPITATION = re.compile(
    r"(?i).*(rain|prec|prcp|pcp|ppt|snow|snwd|\bmm\b)|(tp|pr|rr|p\d\d[im]|value)(?![a-z])"
)


def rows_named(column: pd.Series | pd.DataFrame, where: np.ndarray) -> str:
    """The first few rows under a mask, by their labels."""
    rows = np.flatnonzero(where)
    shown = ", ".join(map(str, column.index[rows[:5]]))
    return f"row{'s' * (len(rows) > 1)} {shown}" + f" and {len(rows) - 5:,} more" * (len(rows) > 5)


def as_text(column: pd.Series) -> pd.Series:
    """Trimmed text, with NA for every spelling of a missing value."""
    text = column.astype("string").str.strip().str.replace("\u2212", "-")
    return text.mask(text.str.lower().isin(MISSING))


def as_numbers(column: pd.Series, hemispheres: str = "", *, may_be_rain: bool = False) -> np.ndarray:
    """Float64, NaN where missing. With `hemispheres` ("NS" or "EW"), text such as 51°30'N is read too.

    In a column of rain or snow, T for a trace is read as zero.
    """
    if column.dtype.kind in "fiub":
        return column.to_numpy(dtype=np.float64, na_value=np.nan)
    if column.dtype.kind in "Mmc":
        raise InputError(f"Column {column.name!r} holds {column.dtype}, but must hold real numbers.")
    text = as_text(column)
    numbers = pd.to_numeric(text, errors="coerce").to_numpy(dtype=np.float64, na_value=np.nan, copy=True)
    given = text.notna().to_numpy()
    if hemispheres and (unread := given & np.isnan(numbers)).any():
        numbers[unread] = _angles(text[unread], hemispheres)
    if (unread := given & np.isnan(numbers)).any():  # full-width digits
        plain = pd.to_numeric(text[unread].map(lambda cell: cell.translate(_WIDE)), errors="coerce")
        numbers[unread] = plain.to_numpy(dtype=np.float64, na_value=np.nan)
    if (unread := given & np.isnan(numbers)).any() and (
        may_be_rain or _PRECIPITATION.match(str(column.name))
    ):
        numbers[unread] = np.where(text[unread].str.lower().isin(_TRACE), 0.0, np.nan)
    if (unread := given & np.isnan(numbers)).any():
        first = text[unread].iloc[0]
        fix = (
            "If it means a trace of rain, write 0."
            if first.lower() in _TRACE
            else "Correct it, or leave the cell empty."
        )
        raise InputError(
            f"Column {column.name!r} holds {first!r:.100}, which is not a number "
            f"({rows_named(column, unread)}). {fix}"
        )
    return numbers


def _angles(text: pd.Series, hemispheres: str) -> np.ndarray:
    # Runs of blanks and very long cells would make the pattern slow.
    text = text.str.replace(r"\s+", " ", regex=True).str.slice(0, 100).str.translate(_WIDE)
    text = text.str.replace(re.compile(_PACKED_ANGLE), r"\1 \2 \3\4", regex=True)
    parts = text.str.extract(_ANGLE).fillna({"before": "", "after": "", "sign": ""})
    degrees, minutes, seconds = (
        pd.to_numeric(parts[name], errors="coerce").to_numpy(dtype=float, na_value=np.nan)
        for name in ("degrees", "minutes", "seconds")
    )
    size = degrees + np.nan_to_num(minutes) / 60 + np.nan_to_num(seconds) / 3600
    # Only the last part can have a fraction.
    size[((degrees % 1 > 0) & ~np.isnan(minutes)) | ((minutes % 1 > 0) & ~np.isnan(seconds))] = np.nan
    side = (parts["before"] + parts["sign"] + parts["after"]).str.upper()
    signs = {"": 1.0, "+": 1.0, "-": -1.0, hemispheres[0]: 1.0, hemispheres[1]: -1.0}
    return size * side.map(signs).to_numpy(dtype=float, na_value=np.nan)


def is_fill(values: np.ndarray) -> np.ndarray:
    """Where a value is one of the usual stand-ins for none, in single or double precision."""
    fill = (values <= -999) | (values > 9e19)
    if fill.any():
        odd = values[fill]
        usual = np.abs(odd) >= 9e29
        for stand_in in (*_FILLS, *_INTEGER_FILLS):
            usual |= np.abs(odd - stand_in) <= 1e-7 * abs(stand_in)
        fill[fill] = usual & np.isfinite(odd)
    return fill
