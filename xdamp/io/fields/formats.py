"""Tell a file's format from its first bytes."""

import re
from pathlib import Path

from xdamp.io.writing import is_zarr

ARCHIVES = ("zip", "gzip", "bzip2")
#: How far into a file its first GRIB message is looked for. Bulletins and archives put headers before it.
HEAD = 2**20

_SIGNATURES = {
    "NetCDF": rb"CDF[\x01\x02\x05]|\x89HDF",
    "GeoTIFF": rb"II[*+]\x00|MM\x00[*+]",
    "zip": rb"PK(\x03\x04|\x05\x06)",
    "gzip": rb"\x1f\x8b",
    "bzip2": rb"BZh.1AY&SY",
}
_UNREAD = {
    rb"\x0e\x03\x13\x01": "HDF4. Convert it to NetCDF first, as with h4tonccf or gdal_translate",
    rb"BUFR...[\x02-\x04]": "BUFR, which holds reports. Give it as the observations",
    rb"PAR1": "a Parquet table. Give it as the observations",
    rb"(?i)\s*ncols\s": "an Esri ASCII grid. Convert it to GeoTIFF first, as with gdal_translate",
    rb"\xfd7zXZ|\x28\xb5\x2f\xfd|7z\xbc\xaf|(?s:.{257})ustar": "an xz, zstd, 7z or tar file. Unpack it first",
}


def format_of(path: Path) -> str | None:
    """None if it is not one that holds fields."""
    if path.is_dir():
        return "Zarr" if is_zarr(path) else None
    with path.open("rb") as file:
        return format_from(file.read(HEAD))


def format_from(head: bytes) -> str | None:
    for kind, signature in _SIGNATURES.items():
        if re.match(signature, head):
            return kind
    # The eighth byte of a GRIB message is its edition.
    return "GRIB" if re.search(rb"(?s)GRIB...[\x01\x02]", head) else None


def describe(head: bytes) -> str:
    """What a file that holds no field is, to follow "it is"."""
    known = next((words for signature, words in _UNREAD.items() if re.match(signature, head)), None)
    found = known or (f"in another format (it starts {head[:40].decode('latin-1')!a})" if head else "empty")
    return f"{found}. A field must be NetCDF, GRIB, Zarr or GeoTIFF"
