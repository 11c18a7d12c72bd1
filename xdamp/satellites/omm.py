"""Read Orbit Mean-Elements Messages (CCSDS 502.0), as CSV, JSON, XML or lines of KEY = value.

Two-line elements have room for five digits, so newer satellites are published only in this form.
"""

import csv
import json
import math
import re
from collections.abc import Iterator
from datetime import UTC, datetime, timedelta
from html import unescape
from typing import Any

from xdamp.errors import InputError

_SGP4_ORIGIN = datetime(1949, 12, 31, tzinfo=UTC)
_MINUTES_IN_DAY = 1440
#: Each element's least and greatest value. Angles are in degrees, and the motion in turns a day.
_RANGES = {
    "MEAN_MOTION": (1e-3, 20),
    "ECCENTRICITY": (0, 0.9999999),
    "INCLINATION": (0, 180),
    "RA_OF_ASC_NODE": (-360, 360),
    "ARG_OF_PERICENTER": (-360, 360),
    "MEAN_ANOMALY": (-360, 360),
    "BSTAR": (-100, 100),
    "NORAD_CAT_ID": (0, 999_999_999),
}
_THEORIES = {"MEAN_ELEMENT_THEORY": ("SGP4", "SGP/SGP4"), "REF_FRAME": ("TEME",), "TIME_SYSTEM": ("UTC",)}


def is_omm(text: str) -> bool:
    return "MEAN_MOTION" in text[:10_000].upper()


def read_omm(text: str, source: str) -> Iterator[tuple[str, int, Any]]:
    """Each message's name, catalogue number and ``sgp4`` record."""
    try:
        messages = _messages(text.lstrip("\ufeff \t\r\n"))
    except (ValueError, RecursionError, csv.Error) as error:
        raise InputError(f"{source} is damaged or cut short ({error}). Fetch the elements again.") from None
    for count, message in enumerate(messages, 1):
        fields = {
            str(key).strip().upper(): str(value).strip()
            for key, value in message.items()
            if value is not None
        }
        name, place = fields.get("OBJECT_NAME", ""), f"{source}, element set {count}"
        for key, known in _THEORIES.items():
            if fields.get(key) and fields[key].upper() not in known:
                raise InputError(
                    f"{place}: {key} is {fields[key]!r:.40}, and only {known[0]} elements are read."
                )
        numbers = {key: _number(fields, key, place) for key in _RANGES}
        yield name, int(numbers["NORAD_CAT_ID"]), _record(numbers, _epoch(fields.get("EPOCH", ""), place))


def _messages(text: str) -> list[dict[str, Any]]:
    if text.startswith(("[", "{")):
        found = json.loads(text)
        found = found if isinstance(found, list) else [found]
        if not all(isinstance(message, dict) for message in found):
            raise ValueError("it is not a list of element sets")
        return found
    # The XML is flat pairs of a keyword and a value, so it needs no parser, nor a parser's entities.
    if text.startswith("<"):
        if not re.search(r"</(\w+:)?(ndm|omm)>", text[-200:]):
            raise ValueError("its last tag is missing")
        pairs = re.findall(r"<(?:\w+:)?([A-Z_]+)(?: [^<>]*)?>([^<]*)</", text)
        return _grouped([(key, unescape(value)) for key, value in pairs])
    if pairs := re.findall(r"^[ \t]*([A-Z_]+)[ \t]*=(.*)", text, re.MULTILINE):
        return _grouped(
            [(key, value if key == "OBJECT_NAME" else value.partition("[")[0]) for key, value in pairs]
        )
    lines = [line for line in text.splitlines() if line.strip(",; \t")]
    start = next((n for n, line in enumerate(lines) if is_omm(line)), 0)
    separator = max(",;\t", key=lines[start].count)
    header, *rows = csv.reader(lines[start:], delimiter=separator, skipinitialspace=True)
    if any(len(row) != len(header) for row in rows):
        raise ValueError("a row has more or fewer cells than the header")
    return [dict(zip(header, row, strict=True)) for row in rows]


def _grouped(pairs: list[tuple[str, str]]) -> list[dict[str, Any]]:
    """A keyword that comes again starts the next message."""
    messages: list[dict[str, Any]] = [{}]
    for key, value in pairs:
        if key in (*_RANGES, *_THEORIES, "OBJECT_NAME", "EPOCH"):
            if key in messages[-1]:
                messages.append({})
            messages[-1][key] = value
    return messages


def _number(fields: dict[str, str], key: str, place: str) -> float:
    low, high = _RANGES[key]
    try:
        number = float(fields.get(key, "").replace(",", "."))
    except ValueError:
        number = math.nan
    if not low <= number <= high:
        raise InputError(
            f"{place}: {key} is {fields.get(key, 'missing')!r:.40}, but must be a number from {low:g} to "
            f"{high:g}. Fetch the elements again."
        )
    return number


def _epoch(text: str, place: str) -> datetime:
    try:
        if found := re.fullmatch(r"(\d{4})-(\d{3})(T.*)", text):  # by day of the year
            epoch = datetime.fromisoformat(f"{found[1]}-01-01{found[3]}") + timedelta(int(found[2]) - 1)
        else:
            epoch = datetime.fromisoformat(text)
    except (ValueError, OverflowError):
        raise InputError(
            f"{place}: EPOCH is {text!r:.40}, but must be a time such as 2026-01-31T06:00:00. "
            "Fetch the elements again, and do not save them from a spreadsheet."
        ) from None
    return epoch if epoch.tzinfo else epoch.replace(tzinfo=UTC)


def _record(numbers: dict[str, float], epoch: datetime) -> Any:
    from sgp4.api import WGS72, Satrec

    perigee, inclination, anomaly, node = (
        math.radians(numbers[key])
        for key in ("ARG_OF_PERICENTER", "INCLINATION", "MEAN_ANOMALY", "RA_OF_ASC_NODE")
    )
    days, motion = (epoch - _SGP4_ORIGIN) / timedelta(1), numbers["MEAN_MOTION"] * math.tau / _MINUTES_IN_DAY
    record = Satrec()
    # SGP4 uses neither the mean motion's derivatives nor the number, which it could not hold from 340000 on.
    drag, eccentricity = numbers["BSTAR"], numbers["ECCENTRICITY"]
    record.sgp4init(
        WGS72, "i", 0, days, drag, 0.0, 0.0, eccentricity, perigee, inclination, anomaly, motion, node
    )
    return record
