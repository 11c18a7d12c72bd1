"""A file's bytes as text, in whatever encoding it was saved."""

import codecs
import re

from xdamp.errors import InputError, ObservationWarning, warn

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def decode(data: bytes, encoding: str | None) -> str:
    """The encoding is found from the bytes unless it is given."""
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
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(
            f"It is not a text table, Parquet, NetCDF or Zarr, or it is damaged: line {line} has a NUL "
            "character."
        )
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
