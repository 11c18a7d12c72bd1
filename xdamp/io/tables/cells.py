"""A text table's cells as numbers, with a decimal point or comma and with or without thousands marks."""

import re
from collections.abc import Hashable

import numpy as np
import pandas as pd

from xdamp.errors import InputError, ObservationWarning, warn
from xdamp.io.tables.numbers import as_text

_OTHER = {".": ",", ",": "."}
_PLAIN = r"-?\d+\.?\d*"
_SPACES = "[ '\u2019\xa0\u202f\u2009]"


def _number(decimal: str) -> str:
    point, group = re.escape(decimal), f"(?:{re.escape(_OTHER[decimal])}|{_SPACES})"
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:{group}\d{{3}})+)"
    return rf"[-+]?(?:(?:{whole}(?:{point}\d*)?|{point}\d+)(?:[eE][-+]?\d+)?|[iI]nf(?:inity)?)"


def typed(
    table: pd.DataFrame, positions: list[Hashable], separator: str, decimal: str | None
) -> pd.DataFrame:
    """Each column as numbers if all of it is numbers, and otherwise as the text that it was."""
    if decimal not in (None, ".", ","):
        raise InputError(f"decimal={decimal!r} must be '.' or ','.")
    text = {name: as_text(table[name]) for name in table.columns}
    has_commas = any(cells.str.contains(",", regex=False).any() for cells in text.values())
    marks = {name: {decimal or "."} for name in text}
    if has_commas and decimal is None:
        marks = {name: _decimal_marks(cells.dropna(), name in positions) for name, cells in text.items()}
    shown = set().union(*marks.values())
    usual = shown.pop() if len(shown) == 1 else "," if separator == ";" and not shown else "."

    result = {}
    for name, cells in text.items():
        if len(marks[name]) > 1:
            one, other = (cells[cells.str.contains(mark, regex=False, na=False)].iloc[0] for mark in ".,")
            raise InputError(
                f"Column {name!r} has both {one!r} and {other!r}. Use one decimal mark throughout."
            )
        mark = next(iter(marks[name]), usual)
        numbers = _numbers(cells, mark)
        if numbers is None and name in positions:
            result[name] = cells.str.replace(",", ".") if mark == "," else cells
        elif numbers is None:
            result[name] = _text(table[name], cells, mark)
        else:
            result[name] = numbers
            if not marks[name] and (grouped := cells.str.contains(_OTHER[mark], regex=False, na=False)).any():
                warn(
                    f"Column {name!r} has {cells[grouped].iloc[0]!r}, where {_OTHER[mark]!r} was taken "
                    "to mark thousands. If it is a decimal mark, use one mark throughout the file; if not, "
                    f"pass decimal={mark!r} to read_observations.",
                    ObservationWarning,
                )
    return pd.DataFrame(result, index=table.index, copy=False)


def _decimal_marks(cells: pd.Series, is_position: bool) -> set[str]:
    """The decimal marks that a column's numbers prove. Degrees never run into thousands."""
    point, comma = (cells.str.fullmatch(_number(mark)) for mark in ".,")
    found = {mark for mark, only in ((".", point & ~comma), (",", comma & ~point)) if only.any()}
    if is_position and not found:
        return {mark for mark in ".," if cells.str.contains(mark, regex=False).any()}
    # Text that merely has numbers among it settles nothing, and must not stop the file from being read.
    return found if len(found) == 1 or (point | comma).all() else set()


def _numbers(cells: pd.Series, mark: str) -> np.ndarray | None:
    if not cells.head(100).str.fullmatch(_number(mark)).all() or _has_identifiers(cells):
        return None
    if mark != "." or not cells.str.fullmatch(_PLAIN).all():
        if not cells.str.fullmatch(_number(mark)).all():
            return None
        cells = _plain(cells, mark)
    whole = len(cells) and not cells.hasnans and cells.head(100).str.fullmatch(r"-?\d+").all()
    kind = "int64" if whole and cells.str.fullmatch(r"-?\d{1,18}").all() else "float64"
    converted = cells.astype("string[pyarrow]").astype(f"{kind}[pyarrow]")
    return converted.to_numpy(kind, copy=True) if kind == "int64" else converted.to_numpy(kind, True, np.nan)


def _has_identifiers(cells: pd.Series) -> bool:
    """Identifiers such as 03772 keep their zeros, and long ones their digits."""
    return bool(cells[cells.str.isdecimal().fillna(False)].str.fullmatch(r"0\d+|\d{19,}").any())


def _plain(cells: pd.Series, mark: str) -> pd.Series:
    extra = f"^\\+|{re.escape(_OTHER[mark])}|{_SPACES}"
    cells = cells.str.replace(extra, "", regex=True) if cells.str.contains(extra).any() else cells
    return cells.str.replace(",", ".") if mark == "," else cells


def _text(original: pd.Series, cells: pd.Series, mark: str) -> pd.Series:
    """As typed. Numbers among it are respelled, so that the cell that is not one gets the blame later."""
    if mark == "," and (numeric := cells.str.fullmatch(_number(mark), na=False)).mean() > 0.5:
        original = original.mask(numeric, _plain(cells, mark))
    return original.mask(original == "")
