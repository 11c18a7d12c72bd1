"""CSV and its kin, as spreadsheets and people save them."""

import codecs
import csv
import io
import itertools
import re
from collections.abc import Iterator
from dataclasses import dataclass

import pandas as pd

from xdamp.errors import InputError, ObservationWarning, warn
from xdamp.io.tables import columns
from xdamp.io.tables.cells import typed
from xdamp.io.tables.numbers import MISSING

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_SEPARATORS = ",;\t| "
_TITLE_LINES = 500
_TOTAL = re.compile(r"(?i)((grand |sub)?totals?|sum|summe|gesamt|mean|average|mittelwert):?")
_LINE = re.compile(r"[^\r\n]*(?:\r\n?|\n|$)")
_POSITION = re.compile("['=\"]*[NSEWnsew]?\\s*[-+\u2212]?[.,]?\\d")


@dataclass(frozen=True)
class Dialect:
    """What the caller has said about a text file."""

    encoding: str | None = None
    decimal: str | None = None
    positions: tuple[str | None, str | None] = (None, None)  #: The names of the y and x columns.


@dataclass(frozen=True)
class _Header:
    cells: list[str]
    separator: str
    positions: tuple[int, int]
    lines: int  #: Up to and including itself.
    end: int  #: Characters likewise.


def read_delimited(data: bytes, dialect: Dialect) -> pd.DataFrame:
    """A row for each line of data, with numbers where a whole column holds them and text elsewhere."""
    text = _decode(data, dialect.encoding)
    header = _find_header(text, dialect)
    body = text[header.end :]
    del text
    table = _regular_rows(body, header)
    if table is None:
        table = _irregular_rows(body, header)
    del body
    for place in table.columns:
        table[place] = table[place].str.strip()

    # Rows that hold no report: blank ones, comments, footnotes, and the header again where files were joined.
    y, x = (table[place] for place in header.positions)
    odd = table[~y.str.match(r"-?\d") | ~x.str.match(r"-?\d")]
    skip = (odd == "").all(axis=1) | (odd[0].str.match("#(?!N/A)") & (odd.iloc[:, -1] == ""))
    skip |= (odd.iloc[:, 1:] == "").all(axis=1) & ~odd[0].str.match(_POSITION.pattern)
    skip |= odd[header.positions[0]].str.lstrip("\ufeff") == header.cells[header.positions[0]]
    table = table.drop(index=odd.index[skip]) if skip.any() else table
    declared = {}
    if len(table) and _is_units(table.iloc[0].tolist(), header.positions):
        declared = {
            i: unit for i, cell in enumerate(table.iloc[0]) if (unit := cell.strip("[]() ").removeprefix("-"))
        }
        table = table.iloc[1:]
    table = _without_totals(table)

    kept = [i for i, name in enumerate(header.cells) if name or (table[i] != "").any()]
    names = {i: header.cells[i] or f"Unnamed: {i}" for i in kept}
    if len(set(names.values())) < len(names):
        twice = [name for name in dict.fromkeys(header.cells) if name and header.cells.count(name) > 1]
        raise InputError(f"The header has {columns.listed(twice)} more than once. Rename one.")
    table = table[kept].rename(columns=names).reset_index(drop=True)
    table = typed(table, [names[i] for i in header.positions], header.separator, dialect.decimal)
    if declared:
        table.attrs["units"] = {names[i]: unit for i, unit in declared.items() if i in names}
    return table


def _without_totals(table: pd.DataFrame) -> pd.DataFrame:
    """A spreadsheet's closing sums or means would pass for a report."""
    while len(table) > 1 and any(found := [cell for cell in table.iloc[-1] if _TOTAL.fullmatch(cell)]):
        # A column such as "statistic" says "mean" in other rows too.
        if (table.iloc[:-1] == found[0]).any(axis=None):
            break
        warn(f"The last row is labelled {found[0]!r}, so it is not read as a report.", ObservationWarning)
        table = table.iloc[:-1]
    return table


def _decode(data: bytes, encoding: str | None) -> str:
    if encoding is None:
        encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    if encoding is None and data[:200].count(0) > len(data[:200]) / 4:
        encoding = "utf-16-le" if data[1:200:2].count(0) > data[:200:2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding or "utf-8")
    except LookupError:
        raise InputError(f"encoding={encoding!r} is not an encoding. Give one such as 'cp1250'.") from None
    except UnicodeDecodeError as error:
        if encoding is not None:
            raise InputError(f"It is not {encoding} text ({error}). Pass its encoding=.") from None
        text = _legacy(data)
    if "\0" in text:
        raise InputError("It is not a text table, Parquet, NetCDF or Zarr, or it is damaged.")
    return text.lstrip("\ufeff").rstrip("\x1a")


def _legacy(data: bytes) -> str:
    """Numbers and separators are the same in every code page, so only names depend on this guess."""
    text = data.decode("utf-8", "replace")
    if len(text) - len(text.encode("ascii", "ignore")) > 2 * text.count("\ufffd"):
        warn("The file has damaged UTF-8 characters, read as '\ufffd'.", ObservationWarning)
        return text
    text = data.decode("cp1252", "replace")
    # Western European words seldom have three accented letters running, or a symbol inside them.
    odd = re.search(
        r"\w*(?:[^\0-\x7f]{3}|\ufffd|[A-Za-z][\xa1-\xaf\xb1-\xb3\xb9\xbc-\xbf][a-z])\w*", text[:1_000_000]
    )
    if odd and "\0" not in text:
        warn(
            f"The file is not UTF-8, and read as Windows-1252 it has text such as {odd[0]!r}. Numbers are "
            "not affected. For the right names, pass encoding= to read_observations.",
            ObservationWarning,
        )
    return text


def _reader(lines: Iterator[str] | list[str], separator: str) -> Iterator[list[str]]:
    if separator == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def _cells(line: str, separator: str) -> list[str]:
    try:
        return [cell.strip() for cell in next(_reader([line], separator), [])]
    except csv.Error:
        return []


def _positions(cells: list[str], dialect: Dialect) -> tuple[int, int] | None:
    for roles in (("lat", "lon"), ("y", "x")):
        found = []
        for role, given in zip(roles, dialect.positions, strict=True):
            spellings = columns.spellings(role) if given is None else {columns.key(given)}
            found.append(
                next((i for i, cell in enumerate(cells) if cell and columns.key(cell) in spellings), None)
            )
        if found[0] is not None and found[1] is not None:
            return found[0], found[1]
    return None


def _find_header(text: str, dialect: Dialect) -> _Header:
    """The line that names the positions. A title may name them too, so the last before the data wins."""
    best = None
    lines = [found for found in itertools.islice(_LINE.finditer(text), _TITLE_LINES) if found[0]]
    for number, line in enumerate(lines, 1):
        if best is not None and _holds_report(_cells(line[0], best.separator), best.positions):
            break
        for separator in _SEPARATORS:
            # A header cell may be wrapped over several lines inside its quotes.
            last = next(
                (
                    n
                    for n in range(number, min(number + 20, len(lines)) + 1)
                    if _closed(text, line, lines[n - 1])
                ),
                number,
            )
            whole = re.sub(r"[\r\n]+", " ", text[line.start() : lines[last - 1].end()])
            cells = _cells(re.sub(r"^\s*[#%]+ *", "", whole), separator)
            if (positions := _positions(cells, dialect)) and (
                separator != " " or best is None or best.separator == " "
            ):
                best = _Header(cells, separator, positions, last, lines[last - 1].end())
                break
    if best is not None:
        return best
    shown = [line[0].strip() for line in lines if line[0].strip()]
    if not shown:
        raise InputError("It is empty.")
    wanted = " and ".join(
        repr(given or usual) for given, usual in zip(dialect.positions, ("lat", "lon"), strict=True)
    )
    raise InputError(
        f"No line names the position columns, {wanted} (or 'x' and 'y'); the file starts {shown[0][:200]!r}. "
        "Add a header, or name the columns with lat= and lon= in read_observations."
    )


def _closed(text: str, first: re.Match[str], last: re.Match[str]) -> bool:
    return text.count('"', first.start(), last.end()) % 2 == 0


def _holds_report(cells: list[str], positions: tuple[int, int]) -> bool:
    return len(cells) > max(positions) and all(_POSITION.match(cells[i]) for i in positions)


def _is_units(cells: list[str], positions: tuple[int, int]) -> bool:
    """Whether a first row gives units, as ERDDAP's does."""
    if any(re.fullmatch(r"[-+]?[\d.,]+", cell) for cell in cells if cell != "1"):
        return False
    return not _holds_report(cells, positions) and any(c == "-" or c.lower() not in MISSING for c in cells)


def _regular_rows(body: str, header: _Header) -> pd.DataFrame | None:
    """Quickly, as text; None unless every line has the header's number of cells."""
    import pyarrow as pa
    from pyarrow import csv as arrow

    if header.separator == " " or f'{header.separator} "' in body or body.count('"') % 2:
        return None
    names = [str(i) for i in range(len(header.cells))]
    try:
        table = arrow.read_csv(
            pa.BufferReader(body.encode()),
            arrow.ReadOptions(column_names=names),
            arrow.ParseOptions(delimiter=header.separator, newlines_in_values='"' in body),
            arrow.ConvertOptions(column_types=dict.fromkeys(names, pa.large_string())),
        )
    except pa.ArrowInvalid:
        return None
    return pd.DataFrame({i: pd.arrays.ArrowStringArray(column) for i, column in enumerate(table.columns)})


def _irregular_rows(body: str, header: _Header) -> pd.DataFrame:
    width, rows, short = len(header.cells), [], []
    named = max(i for i, cell in enumerate(header.cells) if cell) + 1
    reader = _reader(io.StringIO(body, newline=""), header.separator)
    line = header.lines + 1
    try:
        for cells in reader:
            filled = [cell.strip() for cell in cells if cell.strip()]
            is_note = len(cells) == 1 and not _POSITION.match(cells[0].strip())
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
                    if header.separator == " ":
                        raise csv.Error(f"it has {len(cells)} cells and the header has {width}")
                rows.append(cells[:width] + [""] * (width - len(cells)))
            start, line = line, header.lines + reader.line_num + 1  # type: ignore[attr-defined]
    except csv.Error as error:
        raise InputError(f"Line {line} does not fit the table: {error}. Correct that line.") from None
    if short == [start if rows else None] and not body.endswith(("\n", "\r")):
        raise InputError(f"It ends in the middle of line {short[0]}. Fetch it again, or complete that line.")
    if short:
        warn(
            f"{len(short):,} lines, the first being line {short[0]}, have fewer cells than the header. Their "
            "last columns are taken as empty: check that no cell is missing further left.",
            ObservationWarning,
        )
    return pd.DataFrame(rows, columns=range(width), dtype="string[pyarrow]")
