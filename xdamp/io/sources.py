"""Open files of observations, whatever their format. The content decides, not the suffix."""

import glob
import lzma
import os
import re
import warnings
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from xdamp.errors import InputError
from xdamp.io import features, ioda, packed
from xdamp.io.bufr import read_bufr
from xdamp.io.fields import open_field
from xdamp.io.fields.netcdf import netcdf_groups, open_netcdf, open_zarr
from xdamp.io.groups import ungrouped
from xdamp.io.limits import check_count, check_memory
from xdamp.io.several import Several, Source
from xdamp.io.tables.delimited import Dialect, read_delimited
from xdamp.io.tables.excel import is_excel, read_excel
from xdamp.io.tables.header import NoPositionsError
from xdamp.io.writing import is_zarr

#: Bytes that are enough to tell a format, after a bulletin's heading if there is one.
_HEAD = 4096
#: Formats that are not read, by their first bytes: what each is, and the way forward.
_UNREAD = {
    rb"\x0e\x03\x13\x01": ("HDF4", "Convert it to NetCDF first, as with h4tonccf"),
    rb"\xff\xffODA": ("ODB-2", "Read it with pyodc, and pass the DataFrame"),
    rb"MATLAB \d\.\d MAT": ("a MATLAB file", "Read it with scipy.io.loadmat, and pass a DataFrame"),
    rb"RD[XAB]\d\n|X\n\0\0\0": ("R data", "Save it from R as CSV or Parquet"),
    rb"\x93NUMPY": ("a NumPy array, which names no columns", "Load it, and pass a DataFrame"),
    rb"\x80[\x02-\x05]": (
        "a Python pickle, which can run code",
        "If you trust it, load it and pass the result",
    ),
    rb"%PDF-": ("a PDF", "Export its table as CSV"),
    rb"\x28\xb5\x2f\xfd|7z\xbc\xaf|Rar!\x1a|\x1f\x9d": ("a zstd, 7z, RAR or .Z archive", "Unpack it first"),
    rb".{257}ustar[\0 ]": ("a tar archive", "Unpack it first"),
    rb"(?i)\s*<(!doctype )?html": ("a web page, as a failed download often leaves", "Fetch the data again"),
    rb"\s*<(\?xml|kml|gpx)": ("XML", "Read it with pandas.read_xml or geopandas, and pass the result"),
    rb"\s*((METAR|SPECI) [A-Z]{4} \d{6}Z|(AAXX|TTAA) \d{5})": (
        "coded METAR, SYNOP or TEMP text, which has no positions",
        "Use the BUFR form of these reports, or decode them to a table",
    ),
}


def is_paths(obs: Any) -> bool:
    """Whether this is a path, or a list of them."""
    each = obs if isinstance(obs, list | tuple) and obs else [obs]
    return all(isinstance(path, str | os.PathLike) for path in each)


def open_source(path: Any, dialect: Dialect | None = None) -> Source | Several:
    """A table as a DataFrame with the file's own columns, and anything else as a Dataset in memory.

    `path` may also be a list of paths, or a pattern such as ``synop_*.bufr``.
    """
    if not is_paths(path):
        raise InputError(
            f"path is a {type(path).__name__}, and must be the name of a file, or a list of names."
        )
    given = path if isinstance(path, list | tuple) else [path]
    # A file that is named twice must not count twice.
    files = {os.path.realpath(file): file for each in given for file in _matching(os.path.expanduser(each))}
    found = [(part, file) for file in files.values() for part in _read(file, dialect or Dialect())]
    return found[0][0] if len(found) == 1 else Several(*zip(*found, strict=True))


def _matching(pattern: str) -> list[str]:
    if os.path.lexists(pattern) or not re.search(r"[*?[]", pattern):
        return [pattern]
    if not (found := sorted(glob.glob(pattern, recursive=True))):
        raise InputError(f"There is no file that matches '{pattern}'.")
    return found


def _read(path: str, dialect: Dialect) -> list[Source]:
    try:
        return _open(Path(path), dialect)
    except NoPositionsError as error:
        raise InputError(f"Cannot read '{path}' without positions, or a list of stations=. {error}") from None
    except InputError as error:
        raise InputError(f"Cannot read '{path}'. {error}") from None
    except FileNotFoundError:
        raise InputError(f"There is no file '{path}'.") from None
    except PermissionError as error:
        raise InputError(f"Cannot read '{path}': {error.strerror}.") from None
    except (
        OSError,
        EOFError,
        ValueError,
        RuntimeError,
        zipfile.BadZipFile,
        zlib.error,
        lzma.LZMAError,
    ) as error:
        raise InputError(
            f"Cannot read '{path}' ({error}). It may be truncated or damaged: fetch or write it again."
        ) from error


def _open(path: Path, dialect: Dialect, was_packed: bool = False) -> list[Source]:
    if path.is_dir():
        if is_zarr(path):
            return [*_in_memory({"": open_zarr(path)}).values()]
        if any(path.rglob("*.parquet")):
            return [features.read_parquet(path)]
        raise InputError(
            f"It is a folder. Give the name of one file, or a pattern such as '{path / '*.csv'}'."
        )
    with path.open("rb") as file:
        head = file.read(_HEAD)
    for signature, reader in _READERS.items():
        if re.match(signature, head, re.DOTALL):
            return list(reader(path))
    for signature, (kind, advice) in _UNREAD.items():
        if re.match(signature, head, re.DOTALL):
            raise InputError(f"It is {kind}. {advice}.")
    if is_excel(path):
        return [read_excel(path, dialect)]
    if packed.is_packed(head):
        if was_packed:
            raise InputError("It is an archive inside an archive. Unpack it first.")
        with packed.unpacked(path, head) as inner:
            return _open(inner, dialect, was_packed=True)
    packed.check_text_size(path.stat().st_size)
    if features.is_json(head):
        return [features.read_json(path.read_bytes(), dialect.encoding)]
    return [read_delimited(path.read_bytes(), dialect)]


def _netcdf(path: Path) -> list[xr.Dataset]:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "this date/calendar/year zero")  # of SeaDataNet's Julian days
        root = open_netcdf(path)
        groups = _in_memory({"": root} | {group: open_netcdf(path, group) for group in netcdf_groups(path)})
    return from_groups(groups)


def from_groups(groups: dict[str, xr.Dataset]) -> list[xr.Dataset]:
    """Flat Datasets, given each group by its path. The root's is ""."""
    if len(groups) == 1 and not ioda.is_ioda(ioda.as_groups(groups[""])):
        return [groups[""]]
    groups = ioda.as_groups(groups[""]) if len(groups) == 1 else groups
    return [ioda.read_ioda(groups)] if ioda.is_ioda(groups) else ungrouped(groups)


def _in_memory(groups: dict[str, xr.Dataset]) -> dict[str, xr.Dataset]:
    try:
        # The table that is made from them takes as much again, and more.
        check_memory(4 * sum(ds.nbytes for ds in groups.values()))
        return {group: ds.load() for group, ds in groups.items()}
    finally:
        for ds in groups.values():
            ds.close()


def _parquet(path: Path) -> list[pd.DataFrame]:
    import pyarrow.parquet

    declared = pyarrow.parquet.read_metadata(path)
    check_count(declared.num_rows)
    check_memory(24 * declared.num_rows * declared.num_columns)
    return [features.read_parquet(path)]


def _raster(path: Path) -> list[xr.Dataset]:
    field = open_field(path)
    return [*_in_memory({"": field.to_dataset(name=field.name or "value")}).values()]


_READERS: dict[bytes, Callable[[Path], list[Any]]] = {
    rb"CDF[\x01\x02\x05]|\x89HDF": _netcdf,
    rb"PAR1": _parquet,
    rb"ARROW1\0": lambda path: [pd.read_feather(path)],
    rb"GRIB...[\x01\x02]|II[*+]\0|MM\0[*+]": _raster,
    rb"(?!PK\x03\x04|\x1f\x8b|.{257}ustar).{0,512}BUFR...[\x02-\x04]": read_bufr,
    rb"\0\0\x27\x0a": lambda path: [features.read_with_geopandas(path, "a shapefile")],
    rb"SQLite format 3\0.{52}GP": lambda path: [features.read_with_geopandas(path, "a GeoPackage")],
}
