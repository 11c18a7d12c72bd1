"""Open NetCDF files and Zarr stores."""

import math
import os
import re
import warnings
from itertools import islice, product
from pathlib import Path
from typing import BinaryIO

import numpy as np
import xarray as xr

from xdamp.errors import warn
from xdamp.io.fields.sizes import check_coordinates

# Bytes per value, by the classic format's type code.
_WIDTH = {1: 1, 2: 1, 3: 2, 4: 4, 5: 4, 6: 8, 7: 1, 8: 2, 9: 4, 10: 8, 11: 8}
#: Chunks along time, level and so on that are looked for in a Zarr store.
_MOST_SLICES = 20_000


def open_netcdf(path: Path, group: str | None = None) -> xr.Dataset:
    """The decoded dataset, with its values still on disk."""
    from netCDF4 import default_fillvals

    with path.open("rb") as file:
        if file.read(3) == b"CDF" and (needed := _ClassicHeader(file).end_of_data()) > path.stat().st_size:
            raise EOFError(f"it has {path.stat().st_size} of the {needed} bytes that its header declares")
    store = _store(path, group)
    check_coordinates(store.get_variables(), lambda name: path.stat().st_size)
    raw = xr.open_dataset(store, decode_cf=False)
    # Cells that were never written hold the library's own fill value, which no attribute declares.
    for field in raw.data_vars.values():
        if (
            field.dtype.kind == "f"
            and field.ndim > 1
            and not {"_FillValue", "missing_value"} & set(field.attrs)
        ):
            field.attrs["_FillValue"] = field.dtype.type(default_fillvals["f8"])
    return _decode(raw)


def _store(path: Path, group: str | None = None) -> xr.backends.NetCDF4DataStore:
    """All readers of a file share one handle.

    If a file with a string variable, such as ERA5's ``expver``, is open twice and one handle is closed, HDF5
    reads freed memory at the next opening.
    """
    from netCDF4 import Dataset
    from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK

    state = path.stat()
    version = f"xdamp-{state.st_ino}-{state.st_size}-{state.st_ctime_ns}"
    manager = xr.backends.CachingFileManager(  # type: ignore[type-var]
        Dataset, os.path.realpath(path), mode="r", lock=NETCDF4_PYTHON_LOCK, manager_id=version
    )
    return xr.backends.NetCDF4DataStore(manager, group, "r")


def netcdf_groups(path: Path) -> list[str]:
    """The names of the groups below the root."""
    groups = xr.open_groups(path, engine="netcdf4", decode_cf=False)
    for dataset in groups.values():
        dataset.close()
    return [name.lstrip("/") for name in groups if name != "/"]


def open_zarr(path: Path) -> xr.Dataset:
    """The decoded dataset, with its values still on disk."""
    store = xr.backends.ZarrStore.open_group(str(path), mode="r", consolidated=False)
    check_coordinates(
        store.get_variables(), lambda name: sum(part.stat().st_size for part in (path / str(name)).rglob("*"))
    )
    return _decode(xr.open_dataset(store, decode_cf=False))


def check_chunks(path: Path, field: xr.DataArray, horizontal: tuple[str, ...]) -> None:
    """Warn of whole slices that a Zarr store has no chunk for, since Zarr reads a fill value in silence."""
    import zarr

    array = zarr.open_array(path / str(field.name), mode="r")
    if np.any(array.fill_value == 0):  # Zarr leaves out chunks that are all zero, such as a dry day's rain.
        return
    counts = [
        -(-size // chunk) for size, chunk in zip(array.shape, array.shards or array.chunks, strict=True)
    ]
    across = [
        range(count) if dim in horizontal else None for dim, count in zip(field.dims, counts, strict=True)
    ]
    along = [[0] if cells else range(count) for cells, count in zip(across, counts, strict=True)]
    for index in islice(product(*along), _MOST_SLICES):
        chunks = product(*(cells or [at] for cells, at in zip(across, index, strict=True)))
        if not any(
            (path / str(field.name) / array.metadata.encode_chunk_key(key)).exists() for key in chunks
        ):
            where = zip(field.dims, index, array.shards or array.chunks, strict=True)
            first = {dim: at * chunk for dim, at, chunk in where if dim not in horizontal}
            warn(
                f"'{path.name}' has no chunk for whole slices of {field.name}, the first at {first}, "
                "so they are read as missing. If they should hold values, the store is incomplete: fetch or "
                "write it again."
            )
            return


def _decode(raw: xr.Dataset) -> xr.Dataset:
    # CF puts the year first, so "since 1-1-1" is not the ambiguity that xarray warns of.
    for variable in raw.variables.values():
        if isinstance(units := variable.attrs.get("units"), str):
            variable.attrs["units"] = re.sub(r"(?<= since )1(?=-0?1-0?1\b)", "0001", units)
    try:
        with warnings.catch_warnings():
            # Some releases of xarray announce a change to the decoding of durations.
            warnings.filterwarnings("ignore", "In a future version, xarray will not decode", FutureWarning)
            return xr.decode_cf(raw)
    except (ValueError, OverflowError):
        dataset = xr.decode_cf(raw, decode_times=False)
    units = {v.attrs["units"] for v in raw.variables.values() if " since " in str(v.attrs.get("units"))}
    warn(
        f"Times in {sorted(units)} cannot be read as dates, so they stay numbers and match no report's time."
    )
    return dataset


class _ClassicHeader:
    """Finds where a NetCDF-3 file should end. The library reads zeros past the end of a truncated one."""

    def __init__(self, file: BinaryIO) -> None:
        self.file = file
        version = self._number(1)
        self.count_width = 8 if version == 5 else 4
        self.offset_width = 4 if version == 1 else 8

    def end_of_data(self) -> int:
        records = self._count()
        if records == 256**self.count_width - 1:  # written as a stream, so the count is not stated
            records = 0
        lengths = []
        for _ in self._items():
            self._skip(self._count())
            lengths.append(self._count())
        self._skip_attributes()
        ends, per_record = [0], []
        for _ in self._items():
            self._skip(self._count())
            shape = [lengths[self._count()] for _ in range(self._count())]
            self._skip_attributes()
            size = _WIDTH[self._number(4)] * math.prod(length for length in shape if length)
            self._count()
            end = self._number(self.offset_width) + size
            if shape[:1] == [0]:
                per_record.append((end, size))
            else:
                ends.append(end)
        if records and per_record:
            padded = sum(size + -size % 4 for _, size in per_record)
            stride = padded if len(per_record) > 1 else per_record[0][1]
            ends.append(max(per_record)[0] + (records - 1) * stride)
        return max(ends)

    def _number(self, width: int) -> int:
        data = self.file.read(width)
        if len(data) < width:
            raise EOFError("it ends inside its header")
        return int.from_bytes(data, "big")

    def _count(self) -> int:
        return self._number(self.count_width)

    def _items(self) -> range:
        self._number(4)
        return range(self._count())

    def _skip(self, size: int) -> None:
        self.file.seek(size + -size % 4, os.SEEK_CUR)

    def _skip_attributes(self) -> None:
        for _ in self._items():
            self._skip(self._count())
            self._skip(_WIDTH[self._number(4)] * self._count())
