"""Open one gridded field from a file, whatever its format."""

import json
import tempfile
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from xdamp.errors import InputError
from xdamp.grids import attach_grid, find_grid, gridded_names
from xdamp.grids.bounds import BOUNDS
from xdamp.io.fields.archives import unpack
from xdamp.io.fields.expver import tidy
from xdamp.io.fields.formats import ARCHIVES, describe, format_of
from xdamp.io.fields.grib import ENSEMBLE, list_grib
from xdamp.io.fields.missing import with_gaps
from xdamp.io.fields.netcdf import check_chunks, netcdf_groups, open_netcdf, open_zarr
from xdamp.io.fields.sizes import check_memory
from xdamp.io.writing import NO_ROOM, PathLike

Catalogue = dict[str, Callable[[], xr.DataArray]]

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
        kind = format_of(source)
        if kind is None:
            raise InputError(f"'{path}' is {_describe(source)}.")
        if kind in ARCHIVES:
            with tempfile.TemporaryDirectory(prefix="xdamp-") as folder:
                members = unpack(source, kind, Path(folder))
                field = _choose(_list_members(members, variable), variable, path).load()
        else:
            field = _choose(_list(source, kind, variable), variable, path)
        if kind == "Zarr":
            with suppress(InputError):  # A faulty grid is reported when it is used.
                check_chunks(source, field, find_grid(field).dims)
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
        if getattr(error, "errno", None) in NO_ROOM:
            raise InputError(
                f"Cannot unpack '{path}': {cause}. Set TMPDIR to a folder with more room."
            ) from error
        raise InputError(
            f"Cannot read '{path}' ({cause}). It may be truncated or damaged: fetch or write it again."
        ) from error


def _describe(path: Path) -> str:
    if path.is_dir():
        return "a folder with no Zarr group in it"
    with path.open("rb") as file:
        return describe(file.read(512))


def _list(path: Path, kind: str, variable: str | None) -> Catalogue:
    if kind == "GRIB":
        together = not set(ENSEMBLE) & set(str(variable).lower().split(":")[1:])
        return {label: partial(_only_field, opener) for label, opener in list_grib(path, together).items()}
    dataset = open_zarr(path) if kind == "Zarr" else open_netcdf(path)
    found = _list_dataset(dataset)
    if not found and kind == "NetCDF":
        for group in netcdf_groups(path):
            found |= {f"{group}/{k}": v for k, v in _list_dataset(open_netcdf(path, group)).items()}
    return found


def _list_dataset(dataset: xr.Dataset) -> Catalogue:
    try:
        names = gridded_names(dataset)
    except InputError:  # One variable's faulty grid must not bar the others; it is reported when used.
        names = [name for name, field in dataset.data_vars.items() if field.ndim > 1]
    return {str(name): partial(_field, dataset, name) for name in names}


def _field(dataset: xr.Dataset, name: Any) -> xr.DataArray:
    return with_gaps(attach_grid(dataset, name))


def _only_field(opener: Callable[[], xr.Dataset]) -> xr.DataArray:
    dataset = opener()
    (name,) = dataset.data_vars
    return _field(dataset, name)


def _list_members(members: Iterable[tuple[Path, str]], variable: str | None) -> Catalogue:
    """The fields of an unpacked archive. One that is spread over several members is joined."""
    pieces = defaultdict(list)
    for member, kind in members:
        for name, opener in _list(member, kind, variable).items():
            pieces[name].append(opener)
    return {name: partial(_join, openers) for name, openers in pieces.items()}


def _join(openers: list[Callable[[], xr.DataArray]]) -> xr.DataArray:
    fields = [opener() for opener in openers]
    size = sum(field.nbytes for field in fields)
    check_memory(f"{fields[0].name} is read from its archive at once, and", size, "Unpack it first.")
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
    field = joined[name]
    for key, coord in field.coords.items():  # Each member knows the bounds of its own times only.
        parts = [
            part[key].encoding[BOUNDS]
            for part in fields
            if key in part.coords and BOUNDS in part[key].encoding
        ]
        if len(parts) == len(fields) and coord.shape != fields[0][key].shape:
            centres = np.concatenate([values.ravel() for values, _ in parts])
            coord.encoding[BOUNDS] = centres, np.concatenate([b.reshape(v.size, -1) for v, b in parts])
    return field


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
        keep = ["grid_mapping", BOUNDS]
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
