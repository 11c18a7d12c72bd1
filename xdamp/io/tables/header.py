"""The line of a text table that names its columns, and the mark that separates them."""

import csv
import itertools
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from xdamp.errors import InputError
from xdamp.io.tables import columns

#: Enough for a column for each of the world's weather stations, or for each day of a century.
MAX_COLUMNS = 40_000
#: In characters. The header must start within as many.
LONGEST_LINE = 2_000_000
#: The start of a cell that holds a position.
POSITION = "['=\"]*[NSEWnsew]?\\s*[-+\u2212]?[.,]?\\d"
_SEPARATORS = ",;\t| "
_TITLE_LINES = 500
_LINE = re.compile(r"[^\r\n]*(?:\r\n?|\n|$)")


class NoPositionsError(InputError):
    """No line of a table names the columns of positions."""


@dataclass(frozen=True)
class Header:
    cells: list[str]
    separator: str
    positions: tuple[int, ...]  #: The places of the y and x columns; none if the table has no positions.
    lines: int  #: Up to and including itself.
    end: int  #: Characters likewise.
    text: str

    def holds_report(self, cells: list[str]) -> bool:
        if not self.positions:
            return any(re.match(POSITION, cell) for cell in cells if cell != "1")
        return len(cells) > max(self.positions) and all(re.match(POSITION, cells[i]) for i in self.positions)


def split_lines(lines: Iterable[str], separator: str) -> Iterator[list[str]]:
    if separator == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def _cells(line: str, separator: str) -> list[str]:
    try:
        return [cell.strip() for cell in next(split_lines([line], separator), [])]
    except csv.Error:
        return []


def _first_lines(text: str) -> list[re.Match[str]]:
    lines = itertools.islice(_LINE.finditer(text), _TITLE_LINES)
    found = [line for line in itertools.takewhile(lambda line: line.start() < LONGEST_LINE, lines) if line[0]]
    if not any(line[0].strip() for line in found):
        raise InputError("It is empty.")
    return found


def _header_at(text: str, lines: list[re.Match[str]], number: int, separator: str) -> Header:
    """The header that starts on this line, counted from 1. A cell may run over several lines in quotes."""
    start, ends = lines[number - 1].start(), range(number, min(number + 20, len(lines)) + 1)
    last = next((n for n in ends if text.count('"', start, lines[n - 1].end()) % 2 == 0), number)
    whole = re.sub(r"[\r\n]+", " ", text[start : lines[last - 1].end()])
    whole = re.sub(r"^\s*[#%]+", lambda found: " " * len(found[0]), whole)
    return Header(_cells(whole.lstrip(" "), separator), separator, (), last, lines[last - 1].end(), whole)


def _positions(cells: list[str], given: tuple[str | None, str | None]) -> tuple[int, ...]:
    places = {columns.key(cell): i for i, cell in reversed(list(enumerate(cells))) if cell}
    for roles in (("lat", "lon"), ("y", "x")):
        found = []
        for role, name in zip(roles, given, strict=True):
            spellings = columns.spellings(role) if name is None else {columns.key(name)}
            found += sorted(places[key] for key in spellings if key in places)[:1]
        if len(found) == 2:
            return tuple(found)
    return ()


def find_header(text: str, given: tuple[str | None, str | None]) -> Header:
    """The line that names the positions. A title may name them too, so the last before the data wins."""
    best, lines = None, _first_lines(text)
    for number, line in enumerate(lines, 1):
        if best is not None and best.holds_report(_cells(line[0], best.separator)):
            break
        if given == (None, None) and not re.search(r'[^\W\d_]|"', line[0]):
            continue
        for separator in _SEPARATORS:
            if separator == " " and best is not None and best.separator != " ":
                continue
            header = _header_at(text, lines, number, separator)
            if positions := _positions(_within_limit(header).cells, given):
                best = Header(header.cells, separator, positions, header.lines, header.end, header.text)
                break
    if best is not None:
        return best
    first = next(line[0].strip() for line in lines if line[0].strip())
    wanted = " and ".join(repr(name or usual) for name, usual in zip(given, ("lat", "lon"), strict=True))
    raise NoPositionsError(
        f"No line names the position columns, {wanted} (or 'x' and 'y'); the file starts {first[:200]!r}. "
        "Add a header, or name the columns with lat= and lon= in read_observations."
    )


def find_unplaced_header(text: str) -> Header:
    """For a table with no positions: the first line that is about as full as the table is wide."""
    lines = _first_lines(text)
    # Commas come late, because they may be decimal marks.
    for separator in "\t;|, ":
        rows = [_cells(line[0], separator) for line in lines]
        counts = Counter(len(cells) for cells in rows if len(cells) > 1)
        if 2 * counts.total() <= sum(map(bool, rows)):
            continue
        usual = max(counts, key=lambda count: (counts[count], count))
        filled = [sum(map(bool, cells)) if len(cells) >= usual - 1 else 0 for cells in rows]
        # The corner above a column of times is often blank.
        full = [n for n, count in enumerate(filled, 1) if count >= max(max(filled) - 1, 1)]
        several = [n for n in full if filled[n - 1] > 1 or not rows[n - 1][0]]
        if several:
            return _within_limit(_header_at(text, lines, several[0], separator))
    raise InputError("It has no line of column names. Separate its columns with commas, under a header.")


def _within_limit(header: Header) -> Header:
    if len(header.cells) > MAX_COLUMNS:
        raise InputError(
            f"Line {header.lines} has {len(header.cells):,} cells, over the limit of {MAX_COLUMNS:,} "
            "columns. Write a row for each report, or split the table."
        )
    return header
