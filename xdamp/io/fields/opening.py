"""Open one gridded field from a file, whatever its format."""

import bz2
import gzip
import json
import shutil
import tempfile
import zipfile
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from xdamp.errors import InputError
from xdamp.io.fields.expver import tidy
from xdamp.io.fields.grib import list_grib
from xdamp.io.fields.netcdf import netcdf_groups, open_netcdf, open_zarr
from xdamp.io.writing import PathLike, is_zarr

Catalogue = dict[str, Callable[[], xr.DataArray]]

_SIGNATURES = {b"CDF": "NetCDF", b"\x89HDF": "NetCDF", b"PK": "zip", b"\x1f\x8b": "gzip"}
_ARCHIVES = ("zip", "gzip", "bzip2")
_RANGES = ("valid_range", "valid_min", "valid_max")


def open_field(path: PathLike, variable: str | None = None, *, chunks: Any = None) -> xr.DataArray:
    """Open one gridded field, with its grid mapping, positions and valid time as coordinates.

    Parameters
    ----------
    path
        NetCDF, GRIB or Zarr, or a zip, gzip or bzip2 archive of them. The content decides, not the suffix.
    variable
        Needed when the file holds several fields; the error lists them. A GRIB variable on several
        kinds of level is named as in ``"t:isobaricInhPa"``, and one in a NetCDF group as in ``"Grid/rain"``.
    chunks
        dask chunks, such as ``{"time": 1}``. Either way, values are read when they are first needed,
        except from an archive, which is read at once.
    """
    if not isinstance(path, str) and not hasattr(path, "__fspath__"):
        raise InputError(f"path is a {type(path).__name__}, and must be the name of a file.")
    source = Path(path).expanduser().absolute()
    if not source.exists():
        raise InputError(f"There is no file '{path}'.")
    with _reading(path):
        kind = _format(source)
        if kind is None:
            raise InputError(f"'{path}' is {_describe(source)}. A field must be NetCDF, GRIB or Zarr.")
        if kind in _ARCHIVES:
            with tempfile.TemporaryDirectory(prefix="xdamp-") as folder:
                _unpack(source, kind, Path(folder))
                field = _choose(_list_folder(Path(folder)), variable, path).load()
        else:
            field = _choose(_list(source, kind), variable, path)
    if field.size == 0:
        raise InputError(f"{field.name} in '{path}' holds no values: its sizes are {dict(field.sizes)}.")
    if chunks is not None:
        try:
            field = field.chunk(chunks)
        except (ValueError, TypeError) as error:
            raise InputError(
                f"chunks={chunks!r} does not fit the sizes {dict(field.sizes)}: {error}"
            ) from None
    return _saveable(tidy(field))


@contextmanager
def _reading(path: PathLike) -> Iterator[None]:
    try:
        yield
    except (InputError, MemoryError, ImportError, Warning):
        raise
    except PermissionError as error:
        raise InputError(f"Cannot read '{path}': {error.strerror}.") from error
    except Exception as error:  # each format's library has its own errors, with no common base
        cause = getattr(error, "strerror", None) or str(error) or type(error).__name__
        raise InputError(
            f"Cannot read '{path}' ({cause}). It may be truncated or damaged: fetch or write it again."
        ) from error


def _format(path: Path) -> str | None:
    if path.is_dir():
        return "Zarr" if is_zarr(path) else None
    with path.open("rb") as file:
        head = file.read(4096)
    for signature, kind in _SIGNATURES.items():
        if head.startswith(signature) and not head[:8].decode("latin-1").isprintable():
            return kind
    if head[:3] == b"BZh" and head[4:10] == b"1AY&SY":
        return "bzip2"
    # A bulletin's header may come before the first message. The eighth byte of that is the edition.
    start = head.find(b"GRIB")
    return "GRIB" if start >= 0 and head[start + 7 : start + 8] in (b"\x01", b"\x02") else None


def _describe(path: Path) -> str:
    if path.is_dir():
        return "a folder with no Zarr group in it"
    with path.open("rb") as file:
        head = file.read(40)
    return f"in another format (it starts {head.decode('latin-1')!a})" if head else "empty"


def _unpack(path: Path, kind: str, folder: Path) -> None:
    if kind == "zip":
        with zipfile.ZipFile(path) as archive:
            size = sum(member.file_size for member in archive.infolist())
            if size > shutil.disk_usage(folder).free:
                raise InputError(f"'{path}' unpacks to {size / 1e9:.1f} GB, more than TMPDIR has free.")
            archive.extractall(folder)
    else:
        with (
            gzip.open(path) if kind == "gzip" else bz2.open(path) as packed,
            (folder / "data").open("wb") as out,
        ):
            shutil.copyfileobj(packed, out)


def _list(path: Path, kind: str) -> Catalogue:
    if kind == "GRIB":
        return {label: partial(_only_field, opener) for label, opener in list_grib(path).items()}
    dataset = open_zarr(path) if kind == "Zarr" else open_netcdf(path)
    found = _list_dataset(dataset)
    if not found and kind == "NetCDF":
        for group in netcdf_groups(path):
            found |= {f"{group}/{k}": v for k, v in _list_dataset(open_netcdf(path, group)).items()}
    return found


def _list_dataset(dataset: xr.Dataset) -> Catalogue:
    from xdamp.grids import attach_grid, gridded_names

    try:
        names = gridded_names(dataset)
    except InputError:  # One variable's faulty grid must not bar the others; it is reported when used.
        names = [name for name, field in dataset.data_vars.items() if field.ndim > 1]
    return {str(name): partial(attach_grid, dataset, name) for name in names}


def _only_field(opener: Callable[[], xr.Dataset]) -> xr.DataArray:
    from xdamp.grids import attach_grid

    dataset = opener()
    (name,) = dataset.data_vars
    return attach_grid(dataset, name)


def _list_folder(folder: Path) -> Catalogue:
    """The fields of an unpacked archive. One that is spread over several members is joined."""
    pieces = defaultdict(list)
    for member, kind in _members(folder):
        for name, opener in _list(member, kind).items():
            pieces[name].append(opener)
    return {name: partial(_join, openers) for name, openers in pieces.items()}


def _members(path: Path) -> Iterator[tuple[Path, str]]:
    kind = _format(path)
    if kind is None and path.is_dir():
        for child in sorted(path.iterdir()):
            yield from _members(child)
    elif kind is not None and kind not in _ARCHIVES:
        yield path, kind


def _join(openers: list[Callable[[], xr.DataArray]]) -> xr.DataArray:
    fields = [opener() for opener in openers]
    if len(fields) == 1:
        return fields[0]
    name = fields[0].name
    try:
        joined = xr.combine_by_coords(
            [tidy(field).to_dataset() for field in fields],
            coords="different",
            compat="equals",
            join="exact",
            combine_attrs="drop_conflicts",
        )
        if len({field.attrs.get("units") for field in fields}) > 1:
            raise ValueError("their units differ")
    except ValueError as error:
        raise InputError(
            f"The archive holds {name} in {len(fields)} files that do not join into one field ({error}). "
            "Unpack it and open one of them."
        ) from None
    return joined[name]


def _choose(catalogue: Catalogue, variable: str | None, path: PathLike) -> xr.DataArray:
    if not catalogue:
        raise InputError(
            f"'{path}' holds no gridded field. If it holds points, tracks or swaths, use read_observations."
        )
    if variable is None:
        matches = list(catalogue)
    elif variable in catalogue:
        matches = [variable]
    else:
        wanted = str(variable).lower()
        matches = [label for label in catalogue if f"/{wanted}:" in f"/{label.lower()}:"]
    if len(matches) == 1:
        return catalogue[matches[0]]()
    problem = "holds several fields" if matches else f"has no gridded field named {variable!r}"
    raise InputError(f"'{path}' {problem}. Choose a variable from: {', '.join(matches or catalogue)}.")


def _saveable(field: xr.DataArray) -> xr.DataArray:
    """Forget how the source was stored: packing clips new values, and formats refuse foreign settings."""
    field = field.copy(deep=False)
    for variable in (field.variable, *(field[name].variable for name in field.coords)):
        keep = ["grid_mapping", "xdamp_bounds"]
        if variable.dtype.kind in "MO":
            keep += ["units", "calendar"] + ["dtype"] * (variable.encoding.get("dtype") == np.float64)
        # These are in packed numbers, and other readers would mask the unpacked values by them.
        stale = _RANGES if {"scale_factor", "add_offset"} & set(variable.encoding) else ()
        variable.encoding = {key: variable.encoding[key] for key in keep if key in variable.encoding}
        variable.attrs = {key: _attribute(value) for key, value in variable.attrs.items() if key not in stale}
    return field


def _attribute(value: Any) -> Any:
    """Zarr allows any JSON in an attribute, and NetCDF only text and flat lists of numbers."""
    flat = isinstance(value, list) and (
        all(type(item) in (int, float) for item in value) or all(isinstance(item, str) for item in value)
    )
    return json.dumps(value) if isinstance(value, Mapping | bool | list | None) and not flat else value
