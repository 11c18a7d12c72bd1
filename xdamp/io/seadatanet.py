"""SeaDataNet files, which count time in chronological Julian days."""

import numpy as np
import pandas as pd
import xarray as xr

#: The chronological Julian day of 1 January 1970.
_EPOCH = 2440588


def with_civil_dates(ds: xr.Dataset) -> xr.Dataset:
    """With Julian days as dates of today's calendar. Decoded as CF has them, they are 13 days early."""
    for name, variable in dict(ds.variables).items():
        stated = variable.encoding | variable.attrs
        if not str(stated.get("units")).startswith("days since -4713") or variable.dtype.kind == "M":
            continue
        days = variable.values
        if days.dtype == object:
            days = np.vectorize(_julian_day, otypes=[float])(days)
        days = np.where(days > _EPOCH - 100_000, days - _EPOCH, np.nan)  # a decoded fill value is far earlier
        dates = pd.to_datetime(np.round(days.ravel() * 86400), unit="s").to_numpy().reshape(days.shape)
        attrs = {key: item for key, item in variable.attrs.items() if key not in ("units", "calendar")}
        ds = ds.assign({name: xr.Variable(variable.dims, dates, attrs)})
    return ds


def _julian_day(date: object) -> float:
    # cftime's fractional days begin at noon, and chronological ones at midnight.
    return float(date.toordinal(fractional=True)) + 0.5 if hasattr(date, "toordinal") else np.nan
