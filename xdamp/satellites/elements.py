"""Read orbital elements: two-line sets, with or without a name line before each, or OMM."""

import codecs
import os
import re
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from xdamp.errors import InputError
from xdamp.satellites.omm import is_omm, read_omm
from xdamp.satellites.orbits import ElementOrbit

_START = re.compile(r"[12]\s+[A-Z]?\d{1,5}[A-Z]?\s")
# SGP4 reads by column and checks nothing, and the checksum ignores spaces, letters and points.
_ANGLE, _POWER = r"[ \d]{3}\.\d{4}", r"[ +-][ \d]{5}[ +-]\d"
_LAYOUT = {
    "1": re.compile(
        rf"1 [ \w]{{5}}[ A-Z] .{{8}} \d\d[ \d]{{3}}\.\d{{8}} [ +0-]\.\d{{8}} {_POWER} {_POWER} [ \d]{{6}}\d"
    ),
    "2": re.compile(
        rf"2 [ \w]{{5}} {_ANGLE} {_ANGLE} [ \d]{{7}} {_ANGLE} {_ANGLE} [ \d]\d\.\d{{8}}[ \d]{{5}}\d"
    ),
}


def read_elements(tle: str | os.PathLike[str]) -> list[ElementOrbit]:
    """The satellites in a file or a text, in order. One with no name line is named by its number."""
    text, source = _text(tle)
    names: dict[int, str] = {}
    records: dict[int, list[Any]] = {}
    for name, number, record in (read_omm if is_omm(text) else _read_two_lines)(text, source):
        records.setdefault(number, []).append(record)
        names[number] = name or names.get(number, str(number))
    if not records:
        raise InputError(
            f"{source} holds no two-line elements; it starts {text.strip()[:60]!r}. Give pairs of lines that "
            "start with '1 ' and '2 ', as in CelesTrak's FORMAT=TLE, or OMM, as in its FORMAT=CSV."
        )
    uses = Counter(names.values())  # Debris shares names, and a track must be one object's.
    return [
        ElementOrbit(name if uses[name] == 1 else f"{name} ({number})", number, tuple(records[number]))
        for number, name in names.items()
    ]


def _read_two_lines(text: str, source: str) -> Iterator[tuple[str, int, Any]]:
    from sgp4.api import Satrec

    for name, first, second in _sets(text, source):
        record = Satrec.twoline2rv(first, second)
        if not record.no_kozai > 0:
            raise InputError(f"{source}: satellite {record.satnum} has no mean motion. Remove its lines.")
        yield name, record.satnum, record


def _text(tle: str | os.PathLike[str]) -> tuple[str, str]:
    if isinstance(tle, str) and (len(tle.splitlines()) > 1 or _START.match(tle) or is_omm(tle)):
        return tle, "tle"
    if not isinstance(tle, str | os.PathLike):
        raise InputError(f"tle is a {type(tle).__name__}. Give the path of a TLE file, or its text.")
    try:
        raw = Path(tle).expanduser().read_bytes()
    except (OSError, ValueError, RuntimeError) as error:
        raise InputError(
            f"tle={os.fspath(tle)!r:.200} cannot be read ({getattr(error, 'strerror', error)}). "
            "Give the path of a TLE file, or its text."
        ) from error
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return raw.decode("utf-16", "replace"), os.fspath(tle)
    try:
        return raw.decode(), os.fspath(tle)
    except UnicodeDecodeError:  # The elements are ASCII, so the code page matters only to names.
        return raw.decode("cp1252", "replace"), os.fspath(tle)


def _sets(text: str, source: str) -> Iterator[tuple[str, str, str]]:
    """Each (name, line 1, line 2), checked."""
    name, first, place = "", "", ""
    for number, raw in enumerate(text.splitlines(), 1):
        line = raw.replace("\ufeff", "").replace("\xa0", " ").strip()
        if not line or line.startswith("#"):
            continue
        is_element = bool(_START.match(line))
        if first and not (is_element and line[0] == "2"):
            break
        place = f"{source}, line {number}"
        if not is_element and len(re.findall(r"\d[.,]\d{4}", line)) < 2:
            name = line.removeprefix("0 ").strip()
            continue
        _check(line, place)
        if line[0] == "1":
            first = line
            continue
        if first[2:7] != line[2:7]:
            raise InputError(
                f"{place}: line 2 of satellite {line[2:7]} does not follow its line 1. Restore it."
            )
        yield name, first, line
        name = first = ""
    if first:
        raise InputError(f"{place}: line 1 of satellite {first[2:7]} has no line 2 after it. Restore it.")


def _check(line: str, place: str) -> None:
    from sgp4.io import compute_checksum

    if not line.isascii() or line[0] not in _LAYOUT or not _LAYOUT[line[0]].fullmatch(line):
        raise InputError(
            f"{place}: {line[:80]!r} ({len(line)} characters) is not in the fixed 69-column TLE layout. "
            "Fetch the elements again, and keep their spacing."
        )
    if (checksum := compute_checksum(line)) != int(line[68]):
        raise InputError(
            f"{place}: the checksum is {line[68]} but the digits give {checksum}, so the line is damaged. "
            "Fetch the elements again."
        )
