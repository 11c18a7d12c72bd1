"""An ensemble's members, put on the caller's grid and read a few at a time."""

import os
import re
from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import numpy as np
import xarray as xr

from xdamp import units
from xdamp.caching import cached_property
from xdamp.errors import InputError
from xdamp.grids import Grid, find_grid
from xdamp.io.fields import open_field
from xdamp.pairing import choose, match_batches, match_cells, narrow
from xdamp.times import holds_dates

MEMBER = "xdamp_member"
_ROLE = "ensemble"
_MEMBER_NAME = re.compile(r"number|realization|ens(emble)?(_?member)?|members?(_?id)?|sample", re.I)
#: Bytes of members that are held, and that are read at a time if they are more.
_HELD, _AT_ONCE = 1_000_000_000, 200_000_000
#: Members whose spread is under this share of the posterior's have no pattern to scale.
_FAINT = 1e-3


def open_members(members: Any, names: Sequence[Hashable]) -> Any:
    """A path's fields of these names, or its only field, left unread."""
    if not isinstance(members, str | os.PathLike):
        return members
    found = {}
    for name in names if len(names) > 1 else ():
        try:
            found[name] = open_field(members, str(name))
        except InputError:
            continue
    if len(found) > 1:
        return xr.Dataset(found)
    try:
        return open_field(members)
    except InputError:
        return next(iter(found.values())) if found else open_field(members, str(names[0]))


def member_dim(field: xr.DataArray) -> Hashable | None:
    """The dimension along which a field is an ensemble, going by its name."""
    for dim in field.dims:
        is_named = _MEMBER_NAME.fullmatch(str(dim)) or field[dim].attrs.get("standard_name") == "realization"
        if is_named and field.sizes[dim] > 1:
            return dim
    return None


def _extra_dim(members: xr.DataArray, field: xr.DataArray, grid: Grid) -> Hashable:
    try:
        horizontal = {*find_grid(members).dims}
    except InputError:
        horizontal = {*grid.dims}
    others = [dim for dim in members.dims if dim not in horizontal and members.sizes[dim] > 1]
    named, extra = member_dim(members), [dim for dim in others if dim not in field.dims]
    # The field's own date or level picks one of the members', unless nothing else is left to be the members.
    free = [dim for dim in extra if dim not in field.coords]
    unlike = [dim for dim in others if dim in field.dims and not members[dim].equals(field[dim])]
    past = [dim for dim in unlike if holds_dates(members[dim])]
    for candidates in ([] if named is None else [named], free, extra, past, others):
        if len(candidates) == 1:
            return candidates[0]
    raise InputError(
        "The ensemble must have two or more members along one dimension that the field lacks, but it has "
        f"sizes {dict(members.sizes)} and the field {dict(field.sizes)}. Select, or stack its dimensions "
        "into one."
    )


def placed_members(members: Any, field: xr.DataArray, grid: Grid) -> tuple[xr.Variable, Hashable | None]:
    """Along ``MEMBER`` and some of the field's dimensions; and the field's own member dimension, if any."""
    members = choose(members, field.name, _ROLE)
    dim, unit = _extra_dim(members, field, grid), members.attrs.get("units")
    is_field = dim in field.dims and members[dim].variable.equals(field[dim].variable)
    labels = [name for name, coord in members.coords.items() if dim in coord.dims]
    members = members.drop_vars(labels).rename({dim: MEMBER})
    members = match_batches(narrow(members, field, _ROLE), field, grid, _ROLE)
    members = match_cells(members, field, grid, _ROLE)
    if extra := [each for each in members.dims if each not in (*field.dims, MEMBER)]:
        raise InputError(
            f"The ensemble varies along {extra} too, which the field does not. Select one slice of it."
        )
    return units.convert(
        members.variable, unit, field.attrs.get("units"), difference=True
    ), dim if is_field else None


class Anomalies:
    """One slice's, for `EnsembleTerm`. A variable that the ensemble lacks is None."""

    def __init__(self, members: Sequence[xr.Variable | None], dims: Sequence[Hashable | None]) -> None:
        """``dims`` are the domain's times, levels and grid, with None for an axis that is not a dimension."""
        self._members, self._dims = members, dims
        self._first = next(each for each in members if each is not None)

    def __len__(self) -> int:
        return self._first.sizes[MEMBER]

    def _blocks(self) -> Iterator[np.ndarray]:
        """(some members, variables, times, levels, *grid)"""
        step = max(_AT_ONCE * len(self) // self._bytes, 1)
        for start in range(0, len(self), step):
            parts = [
                None if each is None else self._read(each, slice(start, start + step))
                for each in self._members
            ]
            known = next(part for part in parts if part is not None)
            yield np.stack(np.broadcast_arrays(*(0 * known if part is None else part for part in parts)), 1)

    def _read(self, members: xr.Variable, rows: slice) -> np.ndarray:
        # Synchronous, since this may itself be running in one of dask's tasks.
        block = members.isel({MEMBER: rows}).compute(scheduler="synchronous")
        order = [dim for dim in (MEMBER, *self._dims) if dim in block.dims]
        values = block.transpose(*order).values.astype(float)
        if np.isinf(values).any():
            raise InputError("The ensemble holds infinite values. Make them NaN, to leave them out.")
        return values.reshape([block.sizes.get(dim, 1) for dim in (MEMBER, *self._dims)])

    @property
    def _bytes(self) -> int:
        return 8 * self._first.size * len(self._members)

    @cached_property
    def _moments(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean, and what turns a departure from it into an anomaly. A member may lack some cells."""
        total, count = np.zeros(()), np.zeros(())
        for block in self._blocks():
            total, count = total + np.nansum(block, 0), count + (~np.isnan(block)).sum(0)
        return total / np.maximum(count, 1), np.maximum(count - 1, 1) ** -0.5

    def _anomalies(self) -> Iterator[np.ndarray]:
        mean, scale = self._moments
        for block in self._blocks():
            yield from (block - mean) * scale

    @cached_property
    def _held(self) -> list[np.ndarray]:
        return list(self._anomalies())

    def __iter__(self) -> Iterator[np.ndarray]:
        return iter(self._held) if self._bytes <= _HELD else self._anomalies()


def with_spread(members: Any, std: Any, axis: int) -> Any:
    """Analysed members, with their departures from their mean scaled to this standard deviation.

    Members that also gave the gain keep too little spread, and they have none of the prior's other terms.
    """
    mean, spread = members.mean(axis, float, keepdims=True), members.std(axis, float, ddof=1, keepdims=True)
    std = np.sqrt(np.square(std).mean(axis, keepdims=True))  # One for all, or their mean would move.
    is_varied = spread > _FAINT * std  # Or the scaling would blow up the members' rounding errors.
    scaled = mean + (members - mean) * std / np.where(is_varied, spread, 1.0)
    return np.where(is_varied, scaled, members).astype(members.dtype)
