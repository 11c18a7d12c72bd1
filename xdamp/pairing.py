"""Pair another field with a given one: the same variable, the same slices and the same cells."""

from collections.abc import Callable, Hashable, Iterable
from typing import Any

import numpy as np
import xarray as xr

from xdamp.errors import InputError, warn
from xdamp.grids import Grid, attach_grid, find_grid, gridded_names, regrid
from xdamp.io.fields.values import as_plain
from xdamp.times import holds_dates, valid_time

SEASONAL = ("month", "dayofyear", "hour")


def choose(obj: Any, name: Hashable | None, role: str) -> xr.DataArray:
    """A DataArray itself, or a Dataset's field of that name, or its only one. ERA5 versions are merged."""
    if isinstance(obj, xr.Dataset):
        found = [name] if name in obj.data_vars else gridded_names(obj)
        if len(found) != 1:
            wanted = "" if name is None else f", and none is named {name!r}"
            raise InputError(f"The {role} has the gridded variables {found}{wanted}. Select one.")
        obj = attach_grid(obj, found[0])
    if not isinstance(obj, xr.DataArray):
        raise InputError(f"The {role} is a {type(obj).__name__}, and must be an xarray DataArray or Dataset.")
    if obj.dtype.kind not in "fiub":
        raise InputError(f"The {role} holds values of type {obj.dtype}, and must hold real numbers.")
    return as_plain(obj)


def narrow(other: xr.DataArray, field: xr.DataArray, role: str) -> xr.DataArray:
    """The slices that the field's dates and scalar coordinates point to."""
    when = valid_time(field)
    for dim in [dim for dim in other.dims if dim not in field.dims]:
        if other.sizes[dim] == 1:
            other = other.squeeze(dim)
        if dim not in other.indexes:
            continue
        if when is not None and (dim in SEASONAL or holds_dates(other[dim])):
            wanted = getattr(when.dt, str(dim)) if dim in SEASONAL else when
        elif dim in field.coords and field.coords[dim].ndim == 0:
            wanted = field.coords[dim]
        else:
            continue
        other = other.isel({dim: _find(wanted, other[dim], role)}, drop=True)
    return other


def match_batches(other: xr.DataArray, field: xr.DataArray, grid: Grid, role: str) -> xr.DataArray:
    """Every slice of the field gets its own partner. xarray would keep the labels they share, in silence."""
    ours, theirs = valid_time(field), valid_time(other)
    if ours is not None and theirs is not None and ours.ndim and theirs.ndim:
        if theirs.ndim == 1:
            (dim,) = theirs.dims
            index = _find(ours, theirs, role)
            labels = [name for name, coord in other.coords.items() if coord.dims == (dim,)]
            other = other.drop_vars(labels)
            if index.dims != (dim,) or not np.array_equal(index, np.arange(other.sizes[dim])):
                other = other.isel({dim: index})
        elif not set(theirs.dims) <= set(field.dims):
            raise InputError(f"The {role}'s valid times vary along {theirs.dims}. Select one series of them.")
    for dim in [dim for dim in other.dims if dim in field.dims and dim not in grid.dims]:
        if dim in other.indexes and dim in field.indexes:
            if not other.indexes[dim].equals(field.indexes[dim]):
                other = other.isel({dim: _find(field[dim], other[dim], role)})
        elif other.sizes[dim] != field.sizes[dim]:
            raise InputError(
                f"The field has {field.sizes[dim]} slices along {dim!r} and the {role} {other.sizes[dim]}, "
                "with no labels to pair them by. Select the same ones in both."
            )
    return other


def _find(wanted: xr.DataArray, labels: xr.DataArray, role: str) -> xr.Variable:
    """Where each wanted label is among `labels`."""
    if holds_dates(wanted) and holds_dates(labels):
        calendars = [c.dt.calendar for c in (wanted, labels)]
        if len(set(calendars)) > 1 and not set(calendars) <= {"standard", "proleptic_gregorian"}:
            raise InputError(
                f"The field's calendar is {calendars[0]} and the {role}'s {calendars[1]}. "
                "Bring them to one with convert_calendar."
            )
    ours, theirs = _keys(wanted), _keys(labels)
    if ours == theirs:
        return xr.Variable(wanted.dims, np.arange(wanted.size).reshape(wanted.shape))
    places = {key: place for place, key in enumerate(theirs)}
    if missing := [key for key in ours if key not in places]:
        raise InputError(
            f"The {role} lacks {len(missing)} of the field's {len(ours)} values of {labels.name!r} "
            f"({_few(missing)}); it has {_few(theirs)}. Select the ones that both have, or give both the "
            "same labels to pair them in order."
        )
    if len(places) < len(theirs):
        raise InputError(f"The {role} repeats values of {labels.name!r}. Remove them with drop_duplicates.")
    return xr.Variable(wanted.dims, np.reshape([places[key] for key in ours], wanted.shape))


def _keys(labels: xr.DataArray) -> list[Any]:
    """Labels that compare equal whatever precision they were stored in."""
    values = labels.values.ravel()
    if values.dtype.kind == "M":
        return np.datetime_as_string((values + np.timedelta64(500, "ms")).astype("M8[s]")).tolist()
    if holds_dates(values):
        return [date.isoformat(timespec="seconds") for date in values]
    if values.dtype.kind == "f":
        return [value if value.is_integer() else float(str(np.float32(value))) for value in values.tolist()]
    return list(values) if values.dtype.kind == "m" else values.tolist()


def _few(labels: Iterable[Any]) -> str:
    shown = [str(label) for label in labels]
    return ", ".join(shown if len(shown) < 4 else [*shown[:2], "...", shown[-1]])


def _warn_if_partial(reached: np.ndarray, grid: Grid, role: str) -> None:
    if (share := np.average(reached, weights=grid.cell_area())) < 0.95:
        warn(f"The {role}'s grid covers {share:.1%} of the field's area, and the rest is left out.")


def match_cells(
    other: xr.DataArray,
    field: xr.DataArray,
    grid: Grid,
    role: str,
    check: Callable[[np.ndarray, Grid, str], None] = _warn_if_partial,
) -> xr.DataArray:
    """``other`` on the field's cells. If it had another grid, ``check`` is told which cells that reaches."""

    def placed(obj: xr.DataArray) -> bool:
        return any(set(coord.dims) & set(grid.dims) for coord in obj.coords.values())

    shared = [dim for dim in grid.dims if dim in other.dims]
    if not shared and set(other.dims) <= set(field.dims):  # the same everywhere
        return other
    if len(shared) == len(grid.dims) and not (placed(other) and placed(field)):
        if any(other.sizes[dim] != field.sizes[dim] for dim in shared):
            raise InputError(
                f"The field has sizes {dict(field.sizes)} and the {role} {dict(other.sizes)}. "
                "Both need coordinates for one to be interpolated to the other."
            )
        return other
    try:
        theirs = find_grid(other)
    except InputError as error:
        raise InputError(f"The {role} is not a gridded field. {error}") from None
    if theirs is grid:
        return other
    if not theirs.matches(grid):
        first = other.isel({dim: 0 for dim in other.dims if dim not in theirs.dims})
        reached = regrid(first.copy(data=np.ones(first.shape, "f4")), field).notnull().transpose(*grid.dims)
        if not reached.any():
            raise InputError(
                f"The {role}'s grid does not overlap the field's. Check the coordinates of both."
            )
        check(reached.values, grid, role)
    return regrid(other, field)
