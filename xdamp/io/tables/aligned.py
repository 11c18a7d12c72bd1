"""Tables whose columns are set apart by spaces, where a cell may have a space in it too."""

import csv
import io
import itertools
import re
from dataclasses import replace

import numpy as np

from xdamp.errors import InputError
from xdamp.io.tables.header import POSITION, Header, split_lines
from xdamp.io.tables.numbers import MISSING

#: The space between a date and its clock, and any before AM, PM or UTC.
_DATE_AND_CLOCK = re.compile(r"\d[-/.]\d+ \d\d?:\d\d[\d:.]*(?: [AP]M\b)?(?: (?:UTC|GMT)\b)?")
_UNIT = re.compile(r"\[.*\]|\(.*\)")
#: Stands in for a space inside a cell. The text has none of its own.
_JOINER = "\0"


def with_commas(header: Header, body: str) -> tuple[Header, str]:
    """The same table with commas between its cells, line for line."""
    lines = [line if _is_row(line) else "" for line in re.split(r"\r\n?|\n", body)]
    header = _with_units_joined(header)
    rows = _split(lines)
    if not _fits(rows, len(header.cells)):
        joined = [_DATE_AND_CLOCK.sub(lambda found: found[0].replace(" ", _JOINER), line) for line in lines]
        rows = _split(joined)
        if not _fits(rows, len(header.cells)):
            header, rows = _by_alignment(header, joined) or _refuse(header, rows)
    text = io.StringIO()
    csv.writer(text).writerows(rows)
    return replace(header, separator=","), text.getvalue().replace(_JOINER, " ")


def _is_row(line: str) -> bool:
    """Not a comment, a rule of dashes, or a word by itself."""
    words = line.split(None, 1)
    if not words or words[0].startswith("#") or re.fullmatch(r"[-=_+\s]+", line):
        return False
    return len(words) > 1 or bool(re.match(POSITION, words[0]))


def _split(lines: list[str]) -> list[list[str]]:
    try:
        return list(split_lines(lines, " "))
    except csv.Error as error:
        raise InputError(f"A line does not fit the table: {error}. Correct that line.") from None


def _fits(rows: list[list[str]], width: int) -> bool:
    return all(len(cells) in (0, width) for cells in rows)


def _with_units_joined(header: Header) -> Header:
    """With a name such as "t2m [K]" as one cell."""
    cells: list[str] = []
    places = []
    for cell in header.cells:
        if cells and _UNIT.fullmatch(cell):
            cells[-1] += f" {cell}"
        else:
            cells.append(cell)
        places.append(len(cells) - 1)
    return replace(header, cells=cells, positions=tuple(places[place] for place in header.positions))


def _by_alignment(header: Header, lines: list[str]) -> tuple[Header, list[list[str]]] | None:
    """Cut at the places that are blank in every line, if that leaves one name above each column."""
    title, lines = header.text.expandtabs(), [line.expandtabs() for line in lines]
    inked = np.zeros(max(map(len, [title, *lines])) + 2, bool)
    for line in filter(None, [title, *lines]):
        inked[1 : len(line) + 1] |= np.frombuffer(line.encode("utf-32-le"), np.uint32) != ord(" ")
    spans = np.flatnonzero(np.diff(inked)).reshape(-1, 2).tolist()
    if len(spans) * len(lines) > 10 * sum(map(len, lines)) + 1000:
        return None
    spans = _with_words_joined(spans, title, lines)
    names = [title[start:end].strip() for start, end in spans]
    # A printed DataFrame has no name above its index.
    extra = int(names[:1] == [""])
    if names[extra:] != header.cells:
        return None
    rows = [[line[start:end] for start, end in spans] if line else [] for line in lines]
    return replace(header, cells=names, positions=tuple(place + extra for place in header.positions)), rows


def _with_words_joined(spans: list[list[int]], title: str, lines: list[str]) -> list[list[int]]:
    """Neighbouring spans of words are one column, if only one of them has a name."""

    def is_words(span: list[int]) -> bool:
        cells = (line[span[0] : span[1]].strip() for line in lines)
        return any(cell[:1].isalpha() and cell.lower() not in MISSING for cell in cells)

    joined = []
    for are_words, group in itertools.groupby(spans, is_words):
        run = list(group)
        is_one = are_words and sum(bool(title[start:end].strip()) for start, end in run) == 1
        joined += [[run[0][0], run[-1][1]]] if is_one else run
    return joined


def _refuse(header: Header, rows: list[list[str]]) -> tuple[Header, list[list[str]]]:
    number = next(n for n, cells in enumerate(rows) if len(cells) not in (0, len(header.cells)))
    raise InputError(
        f"Line {header.lines + number + 1} does not fit the table: it has {len(rows[number])} cells and the "
        f"header has {len(header.cells)}. The columns are set apart by spaces, so put quotes around a cell "
        "that has a space in it and write NaN in an empty one, or save the table with commas."
    )
