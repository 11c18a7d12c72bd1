"""Excel and OpenDocument workbooks. A sheet is read by the same rules as a text table."""

import csv
import io
import os
import re
import zipfile
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from xdamp.errors import InputError, ObservationWarning, warn
from xdamp.io.tables import columns, wide
from xdamp.io.tables.date_numbers import EXCEL, seems_serial
from xdamp.io.tables.dates import dated_columns, find_parts
from xdamp.io.tables.delimited import Dialect, read_delimited
from xdamp.io.tables.header import NoPositionsError

#: From the first cell of a sheet to its last, empty ones included: calamine allocates them all.
MAX_CELLS = 20_000_000
#: Bytes of a workbook once it is unpacked.
MAX_UNPACKED = 2_000_000_000
_OLD_FORMAT = b"\xd0\xcf\x11\xe0"
_FILLED_CELL = re.compile(rb'<(?:\w+:)?c\s[^<>]*?\br="([A-Z]{1,3})(\d{1,9})"[^<>]*(?<!/)>')


def is_excel(path: str | os.PathLike[str]) -> bool:
    """Whether a file is a workbook (.xlsx, .xlsm, .xlsb, .xls or .ods), by its content."""
    with open(path, "rb") as file:
        head = file.read(4)
    if head != b"PK\x03\x04":
        return head == _OLD_FORMAT
    try:
        with zipfile.ZipFile(path) as archive:
            return bool({"xl/workbook.xml", "xl/workbook.bin", "content.xml"} & set(archive.namelist()))
    except zipfile.BadZipFile:
        return False


def read_excel(
    path: str | os.PathLike[str], dialect: Dialect | None = None, *, sheet: str | None = None
) -> pd.DataFrame:
    """Read the table of reports in a workbook.

    Parameters
    ----------
    path
        The workbook.
    dialect
        What the caller knows about the table, as for a text file.
    sheet
        The name of the one sheet to read. By default, the visible sheets that have positions are read
        and joined. If they only list stations, they give the positions for the values on the other sheets.

    Returns
    -------
    DataFrame
        The sheet's own columns, without its titles and notes. Dates are ISO text.
    """
    dialect = replace(dialect or Dialect(), encoding="utf-8")
    sheets = _as_text(Path(path), sheet)
    if not sheets:
        raise InputError("It is empty.")
    placed, unplaced, lacking = {}, {}, None
    for name, text in sheets.items():
        try:
            placed[name] = _table(name, text, replace(dialect, needs_positions=True))
        except NoPositionsError as error:
            lacking = lacking or error
            if (table := _unplaced_table(name, text, dialect)) is not None:
                unplaced[name] = table
    if not placed and (dialect.needs_positions or not unplaced):
        raise NoPositionsError(f"It has the sheets {columns.listed(sheets)}. {lacking}")
    if len(placed) == 1 and _lists_stations(stations := next(iter(placed.values()))):
        values = {name: table for name, table in unplaced.items() if wide.names_stations(table, stations)}
        if values:
            return _joined({name: wide.to_long(table, stations) for name, table in values.items()})
    reports = {name: table for name, table in placed.items() if not _lists_stations(table)}
    dated = {name: table for name, table in unplaced.items() if _has_times(table) or wide.time_headers(table)}
    return _joined(reports or placed or dated or unplaced)


def _as_text(path: Path, sheet: str | None) -> dict[str, bytes]:
    """Each sheet that has anything on it, as CSV."""
    try:
        import python_calamine as calamine
    except ImportError:
        raise InputError(
            "It is a spreadsheet workbook, which needs the 'excel' extra: pip install 'xdamp[excel]'. "
            "Or save the sheet as CSV."
        ) from None
    _check_size(path)
    try:
        # Given a path, calamine would go by its suffix.
        with path.open("rb") as file, calamine.CalamineWorkbook.from_filelike(file) as book:
            if sheet is not None and sheet not in book.sheet_names:
                raise InputError(
                    f"It has no sheet {sheet!r}. Choose from {columns.listed(book.sheet_names)}."
                )
            shown = [s.name for s in book.sheets_metadata if s.visible == calamine.SheetVisibleEnum.Visible]
            names = shown if sheet is None else [sheet]
            found = {name: _csv(book.get_sheet_by_name(name).to_python()) for name in names}
    except calamine.CalamineError as error:
        raise InputError(
            f"It looks like a workbook, but cannot be opened ({error}). It may be damaged or have a "
            "password. Save it again, or save the sheet as CSV."
        ) from None
    return {name: text for name, text in found.items() if text.strip(b',"\r\n ')}


def _check_size(path: Path) -> None:
    if not zipfile.is_zipfile(path):
        return
    with zipfile.ZipFile(path) as archive:
        if (size := sum(member.file_size for member in archive.infolist())) > MAX_UNPACKED:
            raise InputError(
                f"It unpacks to {size / 1e9:,.1f} GB, over the limit of {MAX_UNPACKED / 1e9:g} GB for a "
                "workbook. Save the sheet as CSV."
            )
        for name in archive.namelist():
            if re.fullmatch(r"xl/.*\.xml", name):
                with archive.open(name) as file:
                    _check_extent(file)


def _check_extent(sheet: Any) -> None:
    letters, last_row, tail = {b"A"}, 0, b""
    while block := sheet.read(2**22):
        found, tail = _FILLED_CELL.findall(tail + block), block[-200:]
        letters |= {column for column, _ in found}
        last_row = max([last_row, *(int(row) for _, row in found)])
    last = max(letters, key=lambda column: (len(column), column)).decode()
    width = sum(26**place * (ord(letter) - ord("@")) for place, letter in enumerate(reversed(last)))
    if width * last_row > MAX_CELLS:
        raise InputError(
            f"A sheet reaches to column {last} and row {last_row:,}, over the limit of {MAX_CELLS:,} cells. "
            "Delete any stray cells outside the table, or save it as CSV."
        )


def _csv(rows: list[list[Any]]) -> bytes:
    text = io.StringIO()
    csv.writer(text).writerows([_cell(value) for value in row] for row in rows)
    return text.getvalue().encode(errors="replace")


def _cell(value: Any) -> str:
    if isinstance(value, float):
        text = repr(value).removesuffix(".0")
        # Beside text with decimal commas, 101.325 would be open to a reading in thousands.
        return text + "0" if text[-4:-3] == "." and "e" not in text else text
    return str(value).replace("\r", " ").replace("\n", " ")


def _table(name: str, text: bytes, dialect: Dialect) -> pd.DataFrame:
    try:
        table = read_delimited(text, dialect)
    except NoPositionsError:
        raise
    except InputError as error:
        raise InputError(f"In the sheet {name!r}: {error}") from None
    # In a workbook, dates that have lost their format can have only one origin.
    for column in table.columns:
        is_time = columns.key(column) in columns.spellings("time") - {"mjd", "juld"}
        is_bare = is_time and table[column].dtype.kind in "fi" and columns.units_of(table, column) is None
        if is_bare and seems_serial(table[column].to_numpy(float)) and not _is_clock(table, column):
            table.attrs["units"] = table.attrs.get("units", {}) | {column: EXCEL}
    return table


def _is_clock(table: pd.DataFrame, column: str) -> bool:
    """Beside a date, 63000 is half past six."""
    date = columns.spelled(table.columns, columns.DATE, "the date")
    return date not in (None, column) and not (table[column] % 1 > 0).any()


def _unplaced_table(name: str, text: bytes, dialect: Dialect) -> pd.DataFrame | None:
    """None for a sheet of notes."""
    try:
        table = _table(name, text, replace(dialect, needs_positions=False))
    except InputError:
        return None
    return table if table.select_dtypes("number").notna().any(axis=None) else None


def _has_times(table: pd.DataFrame) -> bool:
    named = {columns.key(name) for name in table.columns} & columns.spellings("time")
    return bool(named or "year" in find_parts(table) or dated_columns(table))


def _lists_stations(table: pd.DataFrame) -> bool:
    """Whether a table says where the stations are, and gives no numbers that they measured."""
    return not any(table[name].dtype.kind in "fi" for name in columns.measured(table.columns))


def _joined(tables: dict[str, pd.DataFrame]) -> pd.DataFrame:
    first, *others = tables.values()
    if not others:
        return first
    if any(set(table.columns) != set(first.columns) or table.attrs != first.attrs for table in others):
        raise InputError(
            f"The sheets {columns.listed(tables)} all hold reports, but in different columns or units. Hide "
            "or delete the sheets that you do not want, or save one as CSV."
        )
    if not _has_times(first):
        warn(
            f"The sheets {columns.listed(tables)} were joined, and nothing says when their reports were "
            "made. If they are for different times or variables, add a column that says so, or hide all but "
            "one.",
            ObservationWarning,
        )
    joined = pd.concat(tables.values(), ignore_index=True)
    joined.attrs = first.attrs
    return joined
