"""A field's values as plain numbers, however it was opened."""

import xarray as xr

from xdamp.io.fields.expver import tidy
from xdamp.io.fields.grib import check_scanning
from xdamp.io.fields.missing import with_gaps
from xdamp.units import without_pint


def as_plain(field: xr.DataArray) -> xr.DataArray:
    """With NaN where a value is invalid, a pint unit as an attribute, and ERA5's versions merged."""
    if (variable := without_pint(field.variable)) is not field.variable:
        field = field.copy(deep=False, data=variable.data)
        field.attrs = variable.attrs
    check_scanning(field)
    return tidy(with_gaps(field))
