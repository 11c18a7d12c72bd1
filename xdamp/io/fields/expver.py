"""Merge final ERA5 with its preliminary release."""

from typing import TypeVar

import xarray as xr

from xdamp.errors import InputError
from xdamp.io.fields.missing import with_gaps

Labelled = TypeVar("Labelled", xr.DataArray, xr.Dataset)


def tidy(obj: Labelled) -> Labelled:
    """Merge an ``expver`` dimension: version 1 (ERA5) where present, else 5 (ERA5T). Lazy stays lazy."""
    if "expver" not in obj.dims:
        return obj
    if isinstance(obj, xr.Dataset):
        merged = {name: tidy(field) for name, field in obj.data_vars.items() if "expver" in field.dims}
        return obj.drop_dims("expver").assign(merged)
    labels = [(v.decode() if isinstance(v, bytes) else str(v)).strip() for v in obj["expver"].values]
    try:
        order = sorted(range(len(labels)), key=lambda i: float(labels[i]))
    except ValueError:
        if len(labels) > 1:
            raise InputError(
                f"expver holds {labels}, and only numbered ERA5 versions can be merged. "
                "Choose one with .sel(expver=...)."
            ) from None
        order = [0]
    obj = with_gaps(obj)  # Merging drops the encoding that tells which values are missing.
    field = obj.isel(expver=order[0], drop=True)
    for index in order[1:]:
        field = field.fillna(obj.isel(expver=index, drop=True))
    return field.assign_attrs(obj.attrs)
