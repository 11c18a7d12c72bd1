"""Unpack an archive of fields, once it is known what it holds and that this fits."""

import bz2
import gzip
import shutil
import zipfile
from collections.abc import Iterator
from pathlib import Path

from xdamp.errors import InputError
from xdamp.io.fields.formats import ARCHIVES, HEAD, describe, format_from, format_of

#: An archive may unpack to this many bytes, or to this many times its own size if that is more.
_ALLOWED, _RATIO = 10**9, 200


def unpack(path: Path, kind: str, folder: Path) -> Iterator[tuple[Path, str]]:
    """Unpack into `folder`, and give each member that holds fields with its format."""
    if kind == "zip":
        with zipfile.ZipFile(path) as archive:
            # zipfile gives no more of a member than its declared size.
            _check_size(path, sum(member.file_size for member in archive.infolist()), folder)
            archive.extractall(folder)
        return _members(folder)
    with gzip.open(path) if kind == "gzip" else bz2.open(path) as packed:
        head = packed.read(HEAD)
        if (inner := format_from(head)) is None or inner in ARCHIVES:
            found = describe(head) if inner is None else "another archive. Unpack it first"
            raise InputError(f"What '{path.name}' holds is {found}.")
        # These formats declare no size that can be trusted, so it is counted before anything is written.
        size = len(head)
        while block := packed.read(2**24):
            size += len(block)
            _check_size(path, size, folder)
        packed.seek(0)
        with (folder / path.stem).open("wb") as out:
            shutil.copyfileobj(packed, out)
    return _members(folder)


def _check_size(path: Path, size: int, folder: Path) -> None:
    if size > max(_ALLOWED, _RATIO * path.stat().st_size):
        raise InputError(
            f"'{path.name}' unpacks to {size / 1e9:,.1f} GB or more, which is over {_RATIO} times its own "
            "size. If that is right, unpack it yourself and open the result."
        )
    if size > 0.9 * shutil.disk_usage(folder).free:
        raise InputError(
            f"'{path.name}' unpacks to {size / 1e9:,.1f} GB or more, which would fill '{folder.parent}'. "
            "Set TMPDIR to a folder with more room."
        )


def _members(path: Path) -> Iterator[tuple[Path, str]]:
    kind = format_of(path)
    if kind is None and path.is_dir():
        for child in sorted(path.iterdir()):
            yield from _members(child)
    elif kind is not None and kind not in ARCHIVES:
        yield path, kind
