"""A text table's cells as numbers, with a decimal point or comma and with or without thousands marks."""

import re
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from xdamp.errors import InputError, ObservationWarning, warn
from xdamp.io.tables.numbers import as_text

_OTHER = {".": ",", ",": "."}
_SPACES = "[ '\u2019\xa0\u202f\u2009]"


@dataclass(frozen=True, eq=False)
class Cells:
    """A table's text in one Series, column after column, so that many columns cost no more than one."""

    text: pd.Series
    width: int

    @property
    def height(self) -> int:
        return len(self.text) // max(self.width, 1)

    def shaped(self, flags: pd.Series) -> np.ndarray:
        """A test of every cell, as a (columns, rows) array. A missing cell fails."""
        return flags.to_numpy(bool, na_value=False).reshape(self.width, self.height)

    def matching(self, pattern: str) -> np.ndarray:
        return self.shaped(self.text.str.fullmatch(pattern))

    def all_match(self, pattern: str) -> np.ndarray:
        """Whether each column matches wherever it has a cell. Its first rows spare most of the work."""
        found = np.ones(self.width, bool)
        for rows in (np.arange(self.height) < 100, True):
            part = self.select(found, rows)
            found[found] = (part.matching(pattern) | part.shaped(part.text.isna())).all(1)
        return found

    def containing(self, text: str) -> np.ndarray:
        return self.shaped(self.text.str.contains(text, regex=False))

    def column(self, place: int) -> pd.Series:
        return pd.Series(self.text.array[place * self.height : (place + 1) * self.height], copy=False)

    def row(self, place: int) -> list[str]:
        return self.text.iloc[place % self.height :: self.height].tolist()

    def select(self, columns: Any = True, rows: Any = True) -> "Cells":
        """The columns and rows under these masks."""
        columns, rows = np.broadcast_to(columns, self.width), np.broadcast_to(rows, self.height)
        if columns.all() and rows.all():
            return self
        kept = self.text.array[np.outer(columns, rows).ravel()]
        return Cells(pd.Series(kept, copy=False), int(columns.sum()))


def _number(decimal: str) -> str:
    point, group = re.escape(decimal), f"(?:{re.escape(_OTHER[decimal])}|{_SPACES})"
    whole = rf"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:{group}[0-9]{{3}})+)"
    return rf"[-+]?(?:(?:{whole}(?:{point}[0-9]*)?|{point}[0-9]+)(?:[eE][-+]?[0-9]+)?|[iI]nf(?:inity)?)"


def typed(
    given: Cells, names: Sequence[Hashable], is_position: np.ndarray, separator: str, decimal: str | None
) -> pd.DataFrame:
    """Each column as numbers if all of it is numbers, and otherwise as the text that it was."""
    if decimal not in (None, ".", ","):
        raise InputError(f"decimal={decimal!r} must be '.' or ','.")
    cells = Cells(as_text(given.text), given.width)
    if decimal == "," or (decimal is None and cells.containing(",").any()):
        missing, fits = (
            cells.shaped(cells.text.isna()),
            {mark: cells.matching(_number(mark)) for mark in ".,"},
        )
        uses_comma = np.ones(cells.width, bool)
        if decimal is None:
            uses_comma = _uses_comma(cells, names, fits, missing, is_position, separator)
        is_numeric = (np.where(uses_comma[:, None], fits[","], fits["."]) | missing).all(1)
        # Numbers among text are respelled, so that the cell that is not one gets the blame later.
        respelled = fits[","] & (uses_comma & (2 * fits[","].sum(1) > cells.height))[:, None]
    else:
        uses_comma, is_numeric = np.zeros(cells.width, bool), cells.all_match(_number("."))
        respelled = np.zeros((cells.width, cells.height), bool)
    # Identifiers such as 03772 keep their zeros, and long ones their digits.
    numeric = cells.select(is_numeric)
    is_digits = numeric.text.str.isdecimal().to_numpy(bool, copy=True, na_value=False)
    is_digits[is_digits] = numeric.text[is_digits].str.fullmatch("0[0-9]+|[0-9]{19,}").to_numpy(bool)
    is_numeric[is_numeric] = ~is_digits.reshape(numeric.width, cells.height).any(1)
    del numeric

    result: dict[int, Any] = {}
    for mark, where in ((".", ~uses_comma), (",", uses_comma)):
        if (where & is_numeric).any():
            numbers = _numbers(cells.select(where & is_numeric), mark)
            result |= zip(np.flatnonzero(where & is_numeric), numbers, strict=True)
    if not is_numeric.all():
        text = given.select(~is_numeric).text
        if (where := respelled[~is_numeric].ravel()).any():
            text = text.mask(where, _plain(cells.select(~is_numeric).text, ","))
        rest = Cells(text.mask(text == ""), int((~is_numeric).sum()))
        result |= {place: rest.column(k) for k, place in enumerate(np.flatnonzero(~is_numeric).tolist())}
    for place in np.flatnonzero(is_position & ~is_numeric).tolist():
        angles = cells.column(place)
        result[place] = angles.str.replace(",", ".") if uses_comma[place] else angles
    return pd.DataFrame({name: result[place] for place, name in enumerate(names)}, copy=False)


def _uses_comma(
    cells: Cells,
    names: Sequence[Hashable],
    fits: dict[str, np.ndarray],
    missing: np.ndarray,
    is_position: np.ndarray,
    separator: str,
) -> np.ndarray:
    """Whether each column has decimal commas: as its own numbers prove, or else as the file's others do."""
    has = {mark: cells.containing(mark) for mark in ".,"}
    proved = {mark: (fits[mark] & ~fits[_OTHER[mark]]).any(1) for mark in ".,"}
    is_numeric = (fits["."] | fits[","] | missing).all(1)
    # Text that merely has numbers among it settles nothing, and must not stop the file from being read.
    is_mixed_text = proved["."] & proved[","] & ~is_numeric
    # Degrees never run into thousands.
    is_open_position = is_position & ~proved["."] & ~proved[","]
    proved = {mark: (proved[mark] & ~is_mixed_text) | (is_open_position & has[mark].any(1)) for mark in ".,"}

    def example(mark: str, place: int) -> str:
        return repr(cells.column(place).iloc[has[mark][place].argmax()])

    for place in np.flatnonzero(proved["."] & proved[","]).tolist():
        raise InputError(
            f"Column {names[place]!r} has both {example('.', place)} and {example(',', place)}. "
            "Use one decimal mark throughout."
        )
    usual = "," if not proved["."].any() and (proved[","].any() or separator == ";") else "."
    is_open = ~proved["."] & ~proved[","]
    for place in np.flatnonzero(is_open & is_numeric & has[_OTHER[usual]].any(1))[:3].tolist():
        warn(
            f"Column {names[place]!r} has {example(_OTHER[usual], place)}, where {_OTHER[usual]!r} was taken "
            "to mark thousands. If it is a decimal mark, use one mark throughout the file; if not, "
            f"pass decimal={usual!r} to read_observations.",
            ObservationWarning,
        )
    return np.where(is_open, usual == ",", proved[","])


def _numbers(cells: Cells, mark: str) -> list[np.ndarray]:
    """Each column as int64 if it is all whole numbers, and otherwise as float64."""
    plain = Cells(_plain(cells.text, mark), cells.width)
    is_whole = plain.all_match("-?[0-9]{1,18}") & ~plain.shaped(plain.text.isna()).any(1) & bool(cells.height)
    converted = {}
    for kind, where in (("int64", is_whole), ("float64", ~is_whole)):
        numbers = plain.select(where).text.astype("string[pyarrow]").astype(f"{kind}[pyarrow]")
        values = numbers.to_numpy(kind, copy=True, na_value=0 if kind == "int64" else np.nan)
        converted[kind] = iter(values.reshape(where.sum(), cells.height))
    return [next(converted["int64" if whole else "float64"]) for whole in is_whole]


def _plain(cells: pd.Series, mark: str) -> pd.Series:
    extra = f"^\\+|{re.escape(_OTHER[mark])}|{_SPACES}"
    cells = cells.str.replace(extra, "", regex=True) if cells.str.contains(extra).any() else cells
    return cells.str.replace(",", ".") if mark == "," else cells
