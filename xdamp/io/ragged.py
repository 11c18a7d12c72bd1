"""CF's ragged arrays (section 9.3), and positions that are stored apart from their values."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import xarray as xr

from xdamp.errors import InputError
from xdamp.grids import names
from xdamp.io.limits import check_count
from xdamp.io.tables import columns

_GLOBAL_POSITIONS = {
    "lat": (names.LATITUDE, "lat latitude station_lat station_latitude site_latitude"),
    "lon": (names.LONGITUDE, "lon longitude station_lon station_longitude site_longitude"),
}


class _Link(NamedTuple):
    """A variable that says which station, cast or track each sample belongs to."""

    name: Hashable
    instances: Hashable  #: The dimension of the stations, casts or tracks.
    samples: Hashable
    is_count: bool  #: It counts each instance's samples, or else it indexes each sample's instance.


def beside_values(ds: xr.Dataset, name: Hashable) -> xr.Dataset:
    """With everything that describes the variable `name` on that variable's own dimensions."""
    return _with_global_position(_with_stray_axes(_unragged(ds, name), name), name)


def link_names(ds: xr.Dataset) -> set[Hashable]:
    return {link.name for link in _links(ds)}


def sample_dims(ds: xr.Dataset) -> set[Hashable]:
    """The dimensions of single samples. Profiles that belong to stations are not such."""
    return {link.samples for link in _links(ds)} - {link.instances for link in _links(ds)}


def _links(ds: xr.Dataset) -> list[_Link]:
    found = []
    for name, variable in ds.variables.items():
        if variable.ndim != 1:
            continue
        samples, instances = (str(variable.attrs.get(k)) for k in ("sample_dimension", "instance_dimension"))
        if samples in ds.dims:
            found.append(_Link(name, variable.dims[0], samples, True))
        elif instances in ds.dims:
            found.append(_Link(name, instances, variable.dims[0], False))
        elif columns.key(name) == "rowsize" and "obs" in ds.dims:  # the Global Drifter Program
            found.append(_Link(name, variable.dims[0], "obs", True))
    return [link for link in found if link.instances != link.samples]


def _unragged(ds: xr.Dataset, name: Hashable) -> xr.Dataset:
    links = _links(ds)
    own = next((link for link in links if link.samples in ds[name].dims), None)
    if own is None:
        return ds
    if own.is_count:
        counts = _counts(ds, own)
        owner = np.repeat(np.arange(len(counts)), counts)
        used: np.ndarray | slice = slice(len(owner))
        if ds[name].dtype.kind == "f" and ds[name].isel({own.samples: slice(len(owner), None)}).count():
            raise _miscounted(ds, own, len(owner))
    else:
        index = ds[own.name].values
        used = np.flatnonzero((index >= 0) & (index < ds.sizes[own.instances]))
        owner = index[used].astype(int)
    ds = ds.isel({own.samples: used})
    for other in links:
        if (
            own.is_count
            and other.is_count
            and other.instances == own.instances
            and other.samples != own.samples
        ):
            ds = _with_sibling(ds, own, other, owner)
    ds = ds.drop_vars([own.name]).isel({own.instances: xr.Variable(own.samples, owner)})
    return _unragged(ds, name)


def _counts(ds: xr.Dataset, link: _Link) -> np.ndarray:
    counts = np.nan_to_num(ds[link.name].values.astype(float)).clip(0)
    if counts.sum() > ds.sizes[link.samples]:
        raise _miscounted(ds, link, counts.sum())
    check_count(int(counts.sum()))
    return counts.astype(np.int64)


def _miscounted(ds: xr.Dataset, link: _Link, total: float) -> InputError:
    return InputError(
        f"{link.name!r} counts {total:,.0f} samples, but {link.samples!r} has {ds.sizes[link.samples]:,}, so "
        "the values cannot be given their positions. Pass the ragged array whole, or select from the table "
        "that read_observations returns."
    )


def _with_sibling(ds: xr.Dataset, own: _Link, other: _Link, owner: np.ndarray) -> xr.Dataset:
    """The World Ocean Database gives each variable a dimension of its own, and omits the casts without it."""
    ours, theirs = _counts(ds, own), _counts(ds, other)
    shared = (ours == theirs)[owner]
    index = np.arange(len(owner)) + (np.cumsum(theirs) - theirs - (np.cumsum(ours) - ours))[owner]
    moved = {
        name: variable.isel({other.samples: xr.Variable(own.samples, np.where(shared, index, 0))})
        for name, variable in ds.variables.items()
        if variable.dims == (other.samples,) and name != other.samples and shared.any()
    }
    if not shared.all():
        moved = {name: variable.where(xr.Variable(own.samples, shared)) for name, variable in moved.items()}
    return ds.drop_dims([other.samples]).drop_vars([other.name]).assign(moved)


def _with_stray_axes(ds: xr.Dataset, name: Hashable) -> xr.Dataset:
    """OceanSITES puts positions on dimensions of their own, with one element or one for each time."""
    own = ds[name].dims
    placed = any(names.is_position(k, v) and set(v.dims) <= set(own) for k, v in ds.variables.items())
    moved = {}
    for key, variable in ds.variables.items():
        if not variable.ndim or set(variable.dims) & set(own):
            continue
        is_position = names.is_position(key, variable) or columns.key(key) == "positionqc"
        if is_position and placed:
            continue
        if variable.size == 1 and (is_position or key in ds.dims):
            moved[key] = variable.to_base_variable().squeeze()
        elif is_position and own and variable.shape == ds[name].shape[:1] and _is_time(own[0]):
            moved[key] = xr.Variable(own[0], variable.values, variable.attrs)
    if not moved:
        return ds
    stray = {dim for key in moved for dim in ds[key].dims}
    single = {dim: 0 for dim in stray if ds.sizes[dim] == 1}
    return (
        ds.drop_vars(moved)
        .isel(single, missing_dims="ignore")
        .drop_dims(stray - set(single), errors="ignore")
        .assign_coords(moved)
    )


def _is_time(dim: Hashable) -> bool:
    return columns.key(dim) in columns.spellings("time")


def _with_global_position(ds: xr.Dataset, name: Hashable) -> xr.Dataset:
    """A file from one station may give its position only in attributes."""
    if any(names.is_axis(key, variable) for key, variable in ds.variables.items()):
        return ds
    attrs, found = {columns.key(key): item for key, item in (ds.attrs | ds[name].attrs).items()}, {}
    for role, (rule, spellings) in _GLOBAL_POSITIONS.items():
        given = [attrs[key] for key in sorted(columns.keys(spellings)) if key in attrs]
        extent = [attrs.get(f"geospatial{role}{end}") for end in ("min", "max")]
        try:
            (degrees,) = {float(np.asarray(item).squeeze()) for item in given or extent}
        except (TypeError, ValueError):
            return ds
        found[role] = xr.Variable((), degrees, {"standard_name": rule.standard_names})
    return ds.assign_coords(found)
