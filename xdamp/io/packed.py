"""Compressed files of reports. Each is measured before it is unpacked."""

import bz2
import gzip
import lzma
import shutil
import tempfile
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from xdamp.errors import InputError
from xdamp.io.limits import check_count, check_memory

_ZIP = b"PK\x03\x04"
_OPENERS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"\xfd7zXZ": lzma.open} | {
    b"BZh%d1AY" % level: bz2.open for level in range(1, 10)
}
_BLOCK = 2**22
#: A file may unpack to this many bytes, or to this many times its own size if that is more.
_HARMLESS, _TIGHTEST = 10**9, 200
#: Bytes of memory that a text table takes while it is read, for each byte and each line of the file.
_PER_BYTE, _PER_LINE = 6, 100


def is_packed(head: bytes) -> bool:
    return head.startswith((_ZIP, *_OPENERS))


def check_text_size(size: int, lines: int = 0) -> None:
    check_count(lines)
    check_memory(_PER_BYTE * size + _PER_LINE * lines)


@contextmanager
def unpacked(path: Path, head: bytes) -> Iterator[Path]:
    """A temporary file with the content of a gzip, bzip2 or xz file, or of a zip archive of one file."""
    with tempfile.TemporaryDirectory(prefix="xdamp-") as folder:
        # The size that a file states may be false, so a first pass that keeps nothing measures it.
        with _opened(path, head) as content:
            _measure(content, path.stat().st_size, shutil.disk_usage(folder).free)
        with _opened(path, head) as content, (inner := Path(folder, "observations")).open("wb") as copy:
            shutil.copyfileobj(content, copy, _BLOCK)
        yield inner


def _measure(content: IO[bytes], packed: int, free: int) -> None:
    size, lines, is_text = 0, 0, True
    while block := content.read(_BLOCK):
        if not size:
            if not block[:4096].strip(b"\0"):
                raise InputError("It unpacks to bytes that are all zero, which is no format of reports.")
            is_text = b"\0\0" not in block[:4096]
        size, lines = size + len(block), lines + is_text * block.count(b"\n")
        check_text_size(size, lines)
        if size > max(_HARMLESS, _TIGHTEST * packed):
            raise InputError(
                f"It unpacks to over {_TIGHTEST} times its own size, as no real reports do. If that is "
                "right, unpack it yourself and give the result."
            )
        if size > free:
            raise InputError(
                f"It unpacks to more than the {free / 1e9:,.1f} GB that are free in {tempfile.gettempdir()}. "
                "Unpack it elsewhere, or set TMPDIR to a larger disk."
            )


@contextmanager
def _opened(path: Path, head: bytes) -> Iterator[IO[bytes]]:
    if not head.startswith(_ZIP):
        opener = next(opener for signature, opener in _OPENERS.items() if head.startswith(signature))
        with opener(path) as content:
            yield content
        return
    with zipfile.ZipFile(path) as archive:
        members = [m for m in archive.infolist() if not m.is_dir() and not m.filename.startswith("__MACOSX")]
        if len(members) != 1:
            raise InputError(
                f"It is an archive of {len(members)} files. Unpack it, and give one of them, a list of them "
                "or a pattern such as 'folder/*.csv'."
            )
        check_text_size(members[0].file_size)
        with archive.open(members[0]) as content:
            yield content
