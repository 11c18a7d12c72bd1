"""Open a file of observations, whatever its format. The content decides, not the suffix."""

import bz2
import gzip
import lzma
import os
import tempfile
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xdamp.errors import InputError
from xdamp.grids import names
from xdamp.io.fields import open_field
from xdamp.io.fields.netcdf import open_netcdf, open_zarr
from xdamp.io.tables.delimited import Dialect, read_delimited
from xdamp.io.writing import is_zarr

_NETCDF = (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")
_PACKED: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh91AY": bz2.open, b"\xfd7zXZ": lzma.open}
_WORKBOOK = "a spreadsheet workbook. Save the sheet as CSV, or read it with pandas.read_excel"
_UNREAD = {
    b"\xd0\xcf\x11\xe0": _WORKBOOK,
    b"BUFR": "BUFR. Decode it to a table first, for example with pdbufr",
    b"\x0e\x03\x13\x01": "HDF4. Convert it to NetCDF first",
}


def open_source(path: Any, dialect: Dialect | None = None) -> pd.DataFrame | xr.Dataset:
    """A table as a DataFrame with the file's own columns, and anything else as a Dataset in memory."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path is a {type(path).__name__}, and must be the name of a file.")
    try:
        return _open(Path(path).expanduser(), dialect or Dialect())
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


def _open(path: Path, dialect: Dialect, packed: bool = False) -> pd.DataFrame | xr.Dataset:
    if path.is_dir():
        if is_zarr(path):
            return _in_memory(open_zarr(path))
        if any(path.rglob("*.parquet")):
            return pd.read_parquet(path)
        raise InputError("It is a folder. Give the name of one file.")
    with path.open("rb") as file:
        head = file.read(8)
        if head.startswith(_NETCDF):
            return _in_memory(open_netcdf(path))
        if head.startswith(b"PAR1"):
            return pd.read_parquet(path)
        if head.startswith(b"GRIB") and head[7:] in (b"\x01", b"\x02"):
            return open_field(path).load().to_dataset()
        for signature, kind in _UNREAD.items():
            if head.startswith(signature) and not head.decode("latin-1").isprintable():
                raise InputError(f"It is {kind}.")
        if packed or not head.startswith((b"PK\x03\x04", *_PACKED)):
            return read_delimited(head + file.read(), dialect)
    with tempfile.TemporaryDirectory(prefix="xdamp-") as folder:
        inner = Path(folder) / "observations"
        inner.write_bytes(_unpack(path, head))
        return _open(inner, dialect, packed=True)


def _unpack(path: Path, head: bytes) -> bytes:
    for signature, opener in _PACKED.items():
        if head.startswith(signature):
            with opener(path) as file:
                return file.read()
    with zipfile.ZipFile(path) as archive:
        members = [m for m in archive.namelist() if not m.endswith("/") and not m.startswith("__MACOSX")]
        if {"[Content_Types].xml", "content.xml"} & set(members):
            raise InputError(f"It is {_WORKBOOK}.")
        if len(members) != 1:
            raise InputError(f"It is an archive of {len(members)} files. Unpack it, and give one of them.")
        return archive.read(members[0])


def _in_memory(opened: xr.Dataset) -> xr.Dataset:
    """Loaded, with NaN for the values outside their declared valid range."""
    with opened:
        ds = opened.load()
    for name, variable in dict(ds.data_vars.variables).items():
        if variable.dtype.kind != "f" or names.is_position(name, variable):
            continue
        limits = (variable.attrs.get("valid_min"), variable.attrs.get("valid_max"))
        if np.size(variable.attrs.get("valid_range", ())) == 2:
            limits = tuple(variable.attrs["valid_range"])
        low, high = (_unpacked_limit(limit, variable.encoding) for limit in limits)
        if (low < np.inf or high < np.inf) and not low > high:
            slack = abs(variable.encoding.get("scale_factor", 0)) / 2
            outside = (variable.values < low - slack) | (variable.values > high + slack)
            ds[name] = variable.copy(data=np.where(outside, np.nan, variable.values))
    return ds


def _unpacked_limit(limit: Any, encoding: dict) -> float:
    """NaN for none. An integer limit is in the stored units, so is stale unless those are integers."""
    kind = np.asarray(limit).dtype.kind if np.size(limit) == 1 else ""
    if kind == "f":
        return float(np.squeeze(limit))
    if (
        kind in ("i", "u")
        and np.dtype(encoding.get("dtype", float)).kind in "iu"
        and "_Unsigned" not in encoding
    ):
        return float(
            np.squeeze(limit) * float(encoding.get("scale_factor", 1)) + encoding.get("add_offset", 0)
        )
    return np.nan
