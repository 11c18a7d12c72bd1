"""Open one gridded field from a file, whatever its format."""

import json
import tempfile
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from xdamp.errors import InputError
from xdamp.grids import attach_grid, find_grid, gridded_names, meshfiles, names
from xdamp.grids.bounds import BOUNDS
from xdamp.io.fields.archives import unpack
from xdamp.io.fields.expver import tidy
from xdamp.io.fields.formats import ARCHIVES, describe, format_of
from xdamp.io.fields.geotiff import open_geotiff
from xdamp.io.fields.grib import ENSEMBLE, list_grib
from xdamp.io.fields.gridfile import on_grid
from xdamp.io.fields.missing import with_gaps
from xdamp.io.fields.netcdf import check_chunks, netcdf_groups, open_netcdf, open_zarr
from xdamp.io.fields.sizes import check_memory
from xdamp.io.writing import NO_ROOM, PathLike

Catalogue = dict[str, Callable[[], xr.DataArray]]
#: Each with its format.
Files = list[tuple[Path, str]]

_RANGES = ("valid_range", "valid_min", "valid_max")


def open_field(
    path: PathLike, variable: str | None = None, *, chunks: Any = None, grid: PathLike | None = None
) -> xr.DataArray:
    """Open one gridded field, with its grid mapping, positions and valid time as coordinates.

    Parameters
    ----------
    path : str or path-like
        NetCDF, GRIB, Zarr or GeoTIFF, or a zip, gzip or bzip2 archive of them. The content decides the
        format, whatever the suffix.
    variable : str, optional
        Needed when the file holds several fields, which the error then lists. A GRIB variable on several
        kinds of level is named as in ``"t:isobaricInhPa"``, and one in a NetCDF group as in ``"Grid/rain"``.
        A GeoTIFF whose bands have no names takes this one.
    chunks : dict, optional
        dask chunks, such as ``{"time": 1}``. With or without them, values are read when they are first
        needed, except from an archive, which is read at once.
    grid : str or path-like, optional
        The file that holds the cells' positions, if `path` does not: an ICON grid file, a UGRID mesh, an
        MPAS static file, or any file with latitudes and longitudes of the field's shape.

    Returns
    -------
    xarray.DataArray
        The field, unpacked, with NaN where the file marks a value as missing or invalid.

    Raises
    ------
    InputError
        If the file is missing, damaged or in another format, or needs a `variable` or a `grid`.
    """
    with _contents(path, "path") as (files, is_temporary):
        field = _choose(
            _list_files(files, variable, placed=grid is None, at_once=is_temporary), variable, path
        )
        if is_temporary:
            field = field.load()
        elif files[0][1] == "Zarr":
            with suppress(InputError):  # A faulty grid is reported when it is used.
                check_chunks(files[0][0], field, find_grid(field).dims)
    if grid is not None:
        with _contents(grid, "grid") as (files, _):
            field = on_grid(field, _grid_file(files), f"'{grid}'")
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
def _contents(path: PathLike, argument: str) -> Iterator[tuple[Files, bool]]:
    """The file, or else an archive's members and True, since those last only as long as the context."""
    if not isinstance(path, str) and not hasattr(path, "__fspath__"):
        raise InputError(f"{argument} is a {type(path).__name__}, and must be the name of a file.")
    source = Path(path).expanduser().absolute()
    if not source.exists():
        raise InputError(f"There is no file '{path}'.")
    with _reading(path):
        kind = format_of(source)
        if kind is None:
            raise InputError(f"'{path}' is {_describe(source)}.")
        if kind not in ARCHIVES:
            yield [(source, kind)], False
            return
        with tempfile.TemporaryDirectory(prefix="xdamp-") as folder:
            yield list(unpack(source, kind, Path(folder))), True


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


def _list_files(files: Files, variable: str | None, placed: bool, at_once: bool) -> Catalogue:
    """A field that is spread over several files is joined. Unless `placed`, fields need have no positions."""
    pieces = defaultdict(list)
    for path, kind in files:
        for name, opener in _list(path, kind, variable, placed).items():
            pieces[name].append(opener)
    return {name: partial(_join, openers) if at_once else openers[0] for name, openers in pieces.items()}


def _list(path: Path, kind: str, variable: str | None, placed: bool) -> Catalogue:
    take = partial(_field, path, placed)
    if kind == "GRIB":
        together = not set(ENSEMBLE) & set(str(variable).lower().split(":")[1:])
        return {label: partial(_only_field, take, get) for label, get in list_grib(path, together).items()}
    if kind == "GeoTIFF":
        dataset = open_geotiff(path, variable)
        return {str(name): partial(take, dataset, name) for name in dataset.data_vars}
    dataset = open_zarr(path) if kind == "Zarr" else open_netcdf(path)
    found = {str(name): partial(take, dataset, name) for name in _field_names(dataset, placed)}
    for group in netcdf_groups(path) if not found and kind == "NetCDF" else ():
        dataset = open_netcdf(path, group)
        found |= {f"{group}/{name}": partial(take, dataset, name) for name in _field_names(dataset, placed)}
    return dict(found)


def _field_names(dataset: xr.Dataset, placed: bool) -> list[Hashable]:
    if placed:
        with suppress(InputError):  # A faulty grid is reported when it is used.
            return gridded_names(dataset)
    skipped = names.bounds_names(dataset.variables)
    return [
        name
        for name, variable in dataset.data_vars.variables.items()
        if variable.dtype.kind in "fiub"
        and not (name in skipped or names.is_position(name, variable))
        and (variable.ndim > 1 or (variable.ndim and not placed) or meshfiles.wanted_file(variable, {}))
    ]


def _field(path: Path, placed: bool, dataset: xr.Dataset, name: Hashable) -> xr.DataArray:
    field = with_gaps(attach_grid(dataset, name))
    has_positions = any(names.is_axis(key, coord) for key, coord in field.coords.variables.items())
    if placed and not has_positions and (wanted := meshfiles.wanted_file(field.variable, dataset.attrs)):
        raise meshfiles.lacks_positions(f"{field.name} in '{path.name}'", wanted)
    if not placed and "uuidOfHGrid" in dataset.attrs:
        field.attrs["uuidOfHGrid"] = dataset.attrs["uuidOfHGrid"]
    return field


def _only_field(take: Callable[..., xr.DataArray], opener: Callable[[], xr.Dataset]) -> xr.DataArray:
    dataset = opener()
    return take(dataset, *dataset.data_vars)


def _grid_file(files: Files) -> xr.Dataset:
    """All its variables. DWD gives ICON's positions as the GRIB fields tlat and tlon, too."""
    parts = []
    for path, kind in files:
        if kind == "GRIB":
            fields = [field for get in list_grib(path).values() for field in get().data_vars.values()]
            parts += [field.reset_coords().assign_attrs(field.attrs) for field in fields]
        elif kind != "GeoTIFF":
            parts.append(open_zarr(path) if kind == "Zarr" else open_netcdf(path))
    variables = {name: variable for part in parts for name, variable in part.variables.items()}
    return xr.Dataset(variables, attrs=parts[0].attrs if parts else {})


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
            f"'{path}' holds no gridded field. If it holds points, tracks or swaths, use read_observations. "
            "If a field and its positions are in two files, use open_field(field_file, grid=mesh_file)."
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
        if variable.attrs.get("standard_name") in ("unknown", ""):  # as the Climate Data Store writes it
            del variable.attrs["standard_name"]
    return field


def _attribute(value: Any) -> Any:
    """Zarr allows any JSON in an attribute, and NetCDF only text and flat lists of numbers."""
    flat = isinstance(value, list) and (
        all(type(item) in (int, float) for item in value) or all(isinstance(item, str) for item in value)
    )
    return json.dumps(value) if isinstance(value, Mapping | bool | list | None) and not flat else value
