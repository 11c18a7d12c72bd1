"""Make a Dataset follow the CF conventions, whatever its fields were read from."""

import re
from collections.abc import Hashable

import numpy as np
import xarray as xr

from xdamp.grids import names
from xdamp.grids.bounds import BOUNDS, bounds_of
from xdamp.times import holds_dates, valid_time

#: Attributes that name other variables, and are false without them.
_POINTERS = ("ancillary_variables", "cell_measures", "formula_terms", "bounds", "climatology", "mesh")
#: The standard name and the units of each kind of horizontal coordinate.
_AXES = {
    names.LATITUDE: ("latitude", "degrees_north"),
    names.LONGITUDE: ("longitude", "degrees_east"),
    names.ROTATED_LATITUDE: ("grid_latitude", "degrees"),
    names.ROTATED_LONGITUDE: ("grid_longitude", "degrees"),
    names.Y: ("projection_y_coordinate", None),
    names.X: ("projection_x_coordinate", None),
}


def conforming(dataset: xr.Dataset, source: xr.Dataset) -> xr.Dataset:
    """`dataset` itself, changed in place. Cell bounds come from `source`, or else from the coordinates."""
    is_projected = any(names.is_mapping(variable) for variable in dataset.variables.values())
    fields, when = list(dataset.data_vars), valid_time(dataset)
    for name in list(dataset.coords):
        variable = dataset.variables[name]
        _name_axis(name, variable, is_projected)
        if when is not None and name == when.name and holds_dates(variable):
            variable.attrs.setdefault("standard_name", "time")
        variable.encoding["_FillValue"] = None
        _add_bounds(dataset, name, source)
    bounds = names.bounds_names(dataset.variables)
    for name, variable in dataset.variables.items():
        _drop_false_attributes(variable, dataset)
        if name not in bounds and not {"standard_name", "long_name"} & set(variable.attrs):
            variable.attrs["long_name"] = str(name)
    for name in fields:
        field = dataset.variables[name]
        _point_to_mapping(field, dataset)
        if "temperature" in (standard := field.attrs.get("standard_name", "")):
            meaning = "difference" if standard.endswith("standard_error") else "unknown"
            field.attrs.setdefault("units_metadata", f"temperature: {meaning}")
    return dataset


def _name_axis(name: Hashable, variable: xr.Variable, is_projected: bool) -> None:
    rule = next((rule for rule in _AXES if names.strength(rule, name, variable)), None)
    if rule is None:
        return
    (standard, units), given = _AXES[rule], names.text(variable, "units").lower()
    if units and (not given or given.startswith("deg")):
        variable.attrs |= {"standard_name": standard, "units": units}
    elif units is None and is_projected and given and not given.startswith(("deg", "grad")):
        variable.attrs.setdefault("standard_name", standard)


def _add_bounds(dataset: xr.Dataset, name: Hashable, source: xr.Dataset) -> None:
    coord = dataset.variables[name]
    pointer = "climatology" if "climatology" in coord.attrs else "bounds"
    label = str(coord.attrs.get(pointer, f"{name}_bounds"))
    found = source.variables.get(label)
    if found is not None and found.shape[:-1] == coord.shape and found.dims[:-1] == coord.dims:
        values, corner = found.values, found.dims[-1]
    elif (kept := bounds_of(coord)) is not None:
        values, corner = kept, "bounds" if kept.shape[-1] == 2 else "vertices"
    else:
        return
    coord.encoding.pop(BOUNDS, None)
    if holds_dates(coord) and "units" not in coord.encoding:  # Bounds must be in their coordinate's units.
        coord.encoding |= {"units": "seconds since 1970-01-01", "dtype": np.float64}
    stored = {key: coord.encoding[key] for key in ("units", "calendar", "dtype") if key in coord.encoding}
    dataset[label] = xr.Variable(
        (*coord.dims, corner), values, encoding=stored | {"_FillValue": None, "coordinates": None}
    )
    dataset.variables[name].attrs[pointer] = label


def _drop_false_attributes(variable: xr.Variable, dataset: xr.Dataset) -> None:
    attrs = variable.attrs
    for pointer in _POINTERS:
        named = [word for word in str(attrs.get(pointer, "")).split() if not word.endswith(":")]
        if not set(named) <= set(dataset.variables):
            del attrs[pointer]
    attrs.pop("actual_range", None)
    if attrs.get("axis") == "T" and "units" not in attrs and not holds_dates(variable):
        del attrs["axis"]
    # The table of standard names is not at hand, but some producers fill the attribute with other words.
    standard = str(attrs.get("standard_name", "a"))
    if standard.startswith("unknown") or not re.fullmatch(r"[a-z]\w*( standard_error)?", standard):
        del attrs["standard_name"]


def _point_to_mapping(field: xr.Variable, dataset: xr.Dataset) -> None:
    """From the encoding, xarray writes the grid mapping without listing it among the coordinates."""
    present = [name for name, variable in dataset.variables.items() if names.is_mapping(variable)]
    wanted = [name for name in names.mapping_names(field) if name in present] or present
    field.attrs.pop("grid_mapping", None)
    field.encoding.pop("grid_mapping", None)
    if wanted:
        field.encoding["grid_mapping"] = wanted[0]
