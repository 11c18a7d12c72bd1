"""CSV and its kin, as spreadsheets and people save them."""

import csv
import io
import re
from collections import Counter
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from xdamp.errors import InputError, ObservationWarning, warn
from xdamp.io.tables import columns
from xdamp.io.tables.aligned import with_commas
from xdamp.io.tables.cells import Cells, typed
from xdamp.io.tables.decoding import decode
from xdamp.io.tables.header import (
    LONGEST_LINE,
    POSITION,
    Header,
    NoPositionsError,
    find_header,
    find_unplaced_header,
    split_lines,
)
from xdamp.io.tables.numbers import MISSING

_TOTAL = re.compile(r"(?i)((grand |sub)?totals?|sum|summe|gesamt|mean|average|mittelwert):?")


@dataclass(frozen=True)
class Dialect:
    """What the caller has said about a text file."""

    encoding: str | None = None
    decimal: str | None = None
    positions: tuple[str | None, str | None] = (None, None)  #: The names of the y and x columns.
    needs_positions: bool = True  #: False for a table whose positions may be in a list of stations.


def read_delimited(data: bytes, dialect: Dialect) -> pd.DataFrame:
    """A row for each line of data, with numbers where a whole column holds them and text elsewhere."""
    _check_line_lengths(data)
    text = decode(data, dialect.encoding)
    try:
        header = find_header(text, dialect.positions)
    except NoPositionsError:
        if dialect.needs_positions:
            raise
        header = find_unplaced_header(text)
    body = text[header.end :]
    del text
    if header.separator == " ":
        header, body = with_commas(header, body)
    header = _without_padding(header, body)
    cells = _regular_rows(body, header) or _irregular_rows(body, header)
    del body
    cells = _reports_only(Cells(cells.text.str.strip(), cells.width), header)
    declared = {}
    if cells.height and _is_units(cells.row(0), header):
        declared = dict(enumerate(cell.strip("[]() ").removeprefix("-") for cell in cells.row(0)))
        cells = cells.select(rows=np.arange(cells.height) > 0)
    cells = _without_totals(cells)

    kept = np.array([bool(name) for name in header.cells]) | cells.shaped(cells.text != "").any(1)
    names = {i: header.cells[i] or f"Unnamed: {i}" for i in np.flatnonzero(kept).tolist()}
    if twice := [name for name, count in Counter(names.values()).items() if count > 1]:
        raise InputError(f"The header has {columns.listed(twice)} more than once. Rename one.")
    is_position = np.isin(list(names), header.positions)
    table = typed(cells.select(kept), list(names.values()), is_position, header.separator, dialect.decimal)
    if any(declared.values()):
        table.attrs["units"] = {names[i]: unit for i, unit in declared.items() if unit and i in names}
    return table


def _check_line_lengths(data: bytes) -> None:
    for start in range(0, len(data) - LONGEST_LINE, LONGEST_LINE):
        if all(data.find(mark, start, start + LONGEST_LINE) < 0 for mark in (b"\n", b"\r")):
            raise InputError(
                f"It has a line of more than {LONGEST_LINE:,} bytes, so it is not a text table. If it is "
                "meant to be one, write each report on a line of its own."
            )


def _without_padding(header: Header, body: str) -> Header:
    """Without the extra tabs that line a header's names up with their columns, and are no columns."""
    named = [cell for cell in header.cells if cell]
    if header.separator != "\t" or "" not in header.cells[1:]:
        return header
    lines = [line for line in body[:LONGEST_LINE].splitlines()[:100] if line.strip() and line[0] != "#"]
    if not lines or any(line.count("\t") + 1 != len(named) for line in lines):
        return header
    positions = tuple(sum(map(bool, header.cells[:place])) for place in header.positions)
    return replace(header, cells=named, positions=positions)


def _reports_only(cells: Cells, header: Header) -> Cells:
    """Without blank rows, comments, footnotes, and the header again where files were joined."""
    is_odd = np.full(cells.height, not header.positions)
    for place in header.positions:
        is_odd |= ~cells.column(place).str.match(r"-?\d").to_numpy(bool)
    odd = cells.select(rows=is_odd)
    blank, first = odd.shaped(odd.text == ""), odd.column(0)
    skip = blank[1:].all(0) & ~first.str.match(POSITION).to_numpy(bool)
    skip |= (first.str.startswith("#") & ~first.str.startswith("#N/A")).to_numpy(bool) & blank[-1]
    named = header.positions[0] if header.positions else 0
    if header.cells[named]:
        skip |= (odd.column(named).str.lstrip("\ufeff") == header.cells[named]).to_numpy(bool)
    is_odd[is_odd] = skip
    return cells.select(rows=~is_odd)


def _without_totals(cells: Cells) -> Cells:
    """A spreadsheet's closing sums or means would pass for a report."""
    while cells.height > 1 and any(found := [cell for cell in cells.row(-1) if _TOTAL.fullmatch(cell)]):
        # A column such as "statistic" says "mean" in other rows too.
        if cells.shaped(cells.text == found[0])[:, :-1].any():
            break
        warn(f"The last row is labelled {found[0]!r}, so it is not read as a report.", ObservationWarning)
        cells = cells.select(rows=np.arange(cells.height) < cells.height - 1)
    return cells


def _is_units(cells: list[str], header: Header) -> bool:
    """Whether a first row gives units, as ERDDAP's does."""
    if any(re.fullmatch(r"[-+]?[\d.,]+", cell) for cell in cells if cell != "1"):
        return False
    said = cells if header.positions else cells[1:]
    return not header.holds_report(cells) and any(c == "-" or c.lower() not in MISSING for c in said)


def _regular_rows(body: str, header: Header) -> Cells | None:
    """Quickly, as text; None unless every line has the header's number of cells."""
    import pyarrow as pa
    from pyarrow import csv as arrow

    if f'{header.separator} "' in body or body.count('"') % 2:
        return None
    names = [str(i) for i in range(len(header.cells))]
    try:
        table = arrow.read_csv(
            pa.BufferReader(body.encode()),
            arrow.ReadOptions(column_names=names, block_size=4 * LONGEST_LINE),
            arrow.ParseOptions(delimiter=header.separator, newlines_in_values='"' in body),
            arrow.ConvertOptions(column_types=dict.fromkeys(names, pa.large_string())),
        )
    except pa.ArrowInvalid:
        return None
    text = pa.chunked_array([chunk for column in table.columns for chunk in column.chunks], pa.large_string())
    return Cells(pd.Series(pd.arrays.ArrowStringArray(text.combine_chunks()), copy=False), len(names))


def _irregular_rows(body: str, header: Header) -> Cells:
    rows: list[list[str]] = []
    width, short = len(header.cells), []
    named = max((i for i, cell in enumerate(header.cells) if cell), default=0) + 1
    reader = split_lines(io.StringIO(body, newline=""), header.separator)
    start = line = header.lines + 1
    try:
        for cells in reader:
            filled = [cell.strip() for cell in cells if cell.strip()]
            is_note = len(cells) == 1 and not re.match(POSITION, cells[0].strip())
            is_comment = bool(filled) and filled[0].startswith("#") and len(cells) != width
            if any(cell.count(header.separator) >= width - 1 and "\n" in cell for cell in cells):
                raise csv.Error("a quotation mark is not closed")
            if filled and not is_note and not is_comment:
                if any(cell.strip() for cell in cells[width:]):
                    raise csv.Error(
                        f"it has {len(cells)} cells and the header has {width}, so a decimal comma or a "
                        "separator in a name may lack quotes"
                    )
                if len(cells) < named:
                    short.append(line)
                # Filling out many short lines would take far more memory than the file does.
                if len(rows) * width > 10 * len(body) + 1000:
                    raise csv.Error(f"it has {len(cells)} cells and the header has {width}")
                rows.append(cells[:width] + [""] * (width - len(cells)))
                start = line
            line = header.lines + reader.line_num + 1  # type: ignore[attr-defined]
    except csv.Error as error:
        raise InputError(f"Line {line} does not fit the table: {error}. Correct that line.") from None
    if short == [start] and not body.endswith(("\n", "\r")):
        raise InputError(f"It ends in the middle of line {short[0]}. Fetch it again, or complete that line.")
    if short:
        warn(
            f"{len(short):,} lines, the first being line {short[0]}, have fewer cells than the header. Their "
            "last columns are taken as empty: check that no cell is missing further left.",
            ObservationWarning,
        )
    text = [cell for column in zip(*rows, strict=True) for cell in column]
    return Cells(pd.Series(text, dtype="string[pyarrow]"), width)
