"""Open the files that a command names, and take the slices that it asks for."""

from collections.abc import Hashable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import click
import numpy as np
import xarray as xr

from xdamp.analysis.terrain import is_height_name
from xdamp.errors import InputError
from xdamp.grids import find_grid
from xdamp.io.fields import open_field
from xdamp.io.fields.netcdf import open_netcdf, open_zarr
from xdamp.times import as_timedelta, holds_dates

#: A series with more cells than this is worked through in blocks of about this many.
BLOCK_CELLS = 4_000_000


@dataclass(frozen=True)
class Input:
    field: xr.DataArray
    #: The same slices of the whole file, for its bounds and attributes. Empty unless NetCDF or Zarr.
    dataset: xr.Dataset


def open_input(
    path: str,
    variable: str | None,
    sel: Mapping[str, str] | None = None,
    isel: Mapping[str, int | slice] | None = None,
    *,
    grid: str | None = None,
) -> Input:
    """The field in memory, or in dask blocks if it is a long series."""
    dataset, field = _whole_file(path), _open(path, variable, grid, "--variable", None)
    steps: list[dict[Hashable, Any]] = [_checked(field, isel or {})]
    field = field.isel(steps[0])
    for name, label in (sel or {}).items():
        steps.append(_labelled(field, name, label))
        field = field.isel(steps[-1])
    for step in steps:
        dataset = dataset.isel(step, missing_dims="ignore")
    return Input(in_blocks(field, path), dataset)


def open_beside(
    path: str, variable: str | None, grid: str | None, flag: str = "--variable", usual: Hashable = None
) -> xr.DataArray:
    """A field that goes with another. It may have positions of its own, or else share the other's `grid`."""
    try:
        field = _open(path, variable, None, flag, usual)
        find_grid(field)
        return field
    except InputError:
        if grid is None:
            raise
    return _open(path, variable, grid, flag, usual)


def open_terrain(path: str | None, variable: str | None, grid: str | None) -> xr.DataArray | None:
    """From a file of several fields, the one that is named like a height."""
    if path is None:
        if variable is not None:
            raise click.UsageError("--terrain-variable needs --terrain.")
        return None
    heights = list(filter(is_height_name, _whole_file(path).data_vars))
    return open_beside(path, variable, grid, "--terrain-variable", heights[0] if len(heights) == 1 else None)


def _open(path: str, variable: str | None, grid: str | None, flag: str, usual: Hashable) -> xr.DataArray:
    if variable is None and usual is not None:
        with suppress(InputError):
            return open_field(path, str(usual), grid=grid)
    with choosing(flag):
        return open_field(path, variable or _main_variable(_whole_file(path)), grid=grid)


@contextmanager
def choosing(flag: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(str(error).replace("Choose a variable from", f"Choose {flag} from")) from error


def _whole_file(path: str) -> xr.Dataset:
    source = Path(path).expanduser().absolute()
    try:
        return open_zarr(source) if source.is_dir() else open_netcdf(source)
    except Exception:  # Another format, or a fault that open_field will name.
        return xr.Dataset()


def _main_variable(dataset: xr.Dataset) -> str | None:
    """In a file that xdamp wrote, the analysis rather than its error map."""
    ours = {name: field for name, field in dataset.data_vars.items() if "xdamp_version" in field.attrs}
    main = [str(name) for name, field in ours.items() if "ancillary_variables" in field.attrs]
    return main[0] if len(main) == 1 else None


def _checked(field: xr.DataArray, isel: Mapping[str, int | slice]) -> dict[Hashable, Any]:
    for dim, index in isel.items():
        if dim not in field.dims:
            raise InputError(f"--isel names '{dim}', but the field's dimensions are {dict(field.sizes)}.")
        size = field.sizes[dim]
        if not (range(size)[index] if isinstance(index, slice) else -size <= index < size):
            raise InputError(f"--isel selects nothing along '{dim}', whose indices run from 0 to {size - 1}.")
    return dict(isel.items())  # type: ignore[arg-type]


def _labelled(field: xr.DataArray, name: str, label: str) -> dict[Hashable, Any]:
    """The indexer for a label. A date matches all that begin with it, so a month selects its days."""
    usable = [str(key) for key, coord in field.coords.items() if coord.ndim <= 1]
    if name not in usable:
        raise InputError(
            f"--sel names '{name}', but the coordinates to select by are {usable}. "
            f"--isel takes a position along any of {dict(field.sizes)}."
        )
    coord = field.coords[name]
    values, kind = coord.values.ravel(), coord.dtype.kind
    shown = as_text(values)
    if holds_dates(values):
        start = label.replace(" ", "T").removesuffix("Z")
        found = [text.startswith(start) and not text[len(start) :][:1].isdigit() for text in shown]
    elif kind == "m":
        found = list(values == as_timedelta("0h" if label == "0" else label, f"--sel {name}"))
    elif kind in "fiu":
        try:
            found = list(np.isclose(values, float(label), rtol=1e-6 * (kind == "f"), atol=0))
        except ValueError:
            found = []
    else:
        found = [text == label for text in shown]
    if not len(at := np.flatnonzero(found)):
        few = shown if len(shown) < 7 else [*shown[:3], "...", shown[-1]]
        raise InputError(f"'{name}' has no label '{label}'. It has {', '.join(few)}.")
    return {dim: at[0] if len(at) == 1 else at for dim in coord.dims}


def as_text(labels: np.ndarray) -> list[str]:
    """Labels as one word each, in the form that --sel takes."""
    if labels.dtype.kind == "M":
        return np.datetime_as_string(labels, "s").tolist()
    if labels.dtype.kind == "m":
        return [f"{hours:g}h" for hours in labels / np.timedelta64(1, "h")]
    if holds_dates(labels):
        return [date.isoformat(timespec="seconds") for date in labels]
    return [label.decode(errors="replace") if isinstance(label, bytes) else str(label) for label in labels]


def in_blocks(field: xr.DataArray, path: str) -> xr.DataArray:
    grid = find_grid(field)
    room, chunks = max(BLOCK_CELLS // grid.size, 1), {}
    if field.size > room * grid.size:
        for dim in reversed([dim for dim in field.dims if dim not in grid.dims]):
            chunks[dim] = min(room, field.sizes[dim])
            room //= chunks[dim]
        return field.copy(data=field.variable.chunk(chunks).data)
    try:
        return field.load()
    except MemoryError:
        raise
    except Exception as error:  # Each format's library has its own errors, with no common base.
        raise InputError(
            f"Cannot read '{path}' ({error}). It may be truncated or damaged: fetch or write it again."
        ) from error
