"""Argo profiles, and other ocean files that store an adjusted value beside each raw one."""

import numpy as np
import xarray as xr

from xdamp.io.flag_meanings import as_codes


def with_adjusted_values(ds: xr.Dataset) -> xr.Dataset:
    """With TEMP, PSAL and the like, and their flags, adjusted in each profile that has been adjusted.

    A value that the adjustment leaves out is missing, and is never replaced by the raw one. The stated
    TEMP_ADJUSTED_ERROR is the sensor's alone, far below a profile's departure from any grid, so it does
    not become the reports' error.
    """
    for name in [str(name) for name in ds.variables if f"{name}_ADJUSTED" in ds.data_vars]:
        raw, adjusted = ds.variables[name], ds.variables[f"{name}_ADJUSTED"]
        if raw.dims != adjusted.dims or name in ds.dims:
            continue
        is_adjusted = _is_adjusted(ds, name)
        merged = {name: _either(is_adjusted, adjusted, raw)}
        if {f"{name}_QC", f"{name}_ADJUSTED_QC"} <= set(ds.variables):
            flags = (_coded(ds.variables[f"{name}{part}_QC"]) for part in ("_ADJUSTED", ""))
            merged[f"{name}_QC"] = _either(is_adjusted, *flags)
        # Only one variable may answer to the standard name.
        merged[f"{name}_ADJUSTED"] = adjusted.copy(deep=False)
        merged[f"{name}_ADJUSTED"].attrs.pop("standard_name", None)
        ds = ds.assign(merged)
    # PRES now has a pressure for every profile, where PRES_ADJUSTED lacks those in real-time mode.
    return ds.drop_vars(["PRES_ADJUSTED", "PRES_ADJUSTED_QC"], errors="ignore") if "PRES" in ds else ds


def _is_adjusted(ds: xr.Dataset, name: str) -> xr.Variable:
    present = ds.variables[f"{name}_ADJUSTED"].notnull()
    if f"{name}_ADJUSTED_QC" in ds.variables:
        # A profile that was found bad throughout has flags of 4 and no adjusted values.
        flags = _coded(ds.variables[f"{name}_ADJUSTED_QC"])
        present = present | (flags == "3") | (flags == "4")
    if present.ndim > 1:
        present = present.any(present.dims[-1])
    mode = ds.variables.get(f"{name}_DATA_MODE", ds.variables.get("DATA_MODE"))
    if mode is not None and mode.dims == present.dims:
        present = present & (_coded(mode) != "R")
    return present


def _coded(flags: xr.Variable) -> xr.Variable:
    return xr.Variable(flags.dims, as_codes(flags.values).astype(str), flags.attrs)


def _either(is_adjusted: xr.Variable, adjusted: xr.Variable, raw: xr.Variable) -> xr.Variable:
    chosen = is_adjusted.set_dims(dict(raw.sizes)).values
    return xr.Variable(raw.dims, np.where(chosen, adjusted.values, raw.values), raw.attrs)
