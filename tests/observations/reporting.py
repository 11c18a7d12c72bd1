"""Small fields, and the reports that are collected for them."""

import numpy as np
import xarray as xr

from xdamp.grids import find_grid
from xdamp.observations import collect


def flat_field(name="t2m", value=280.0, **attrs):
    coords = {"lat": np.arange(40.0, 61), "lon": np.arange(0.0, 25)}
    return xr.DataArray(np.full((21, 25), value), coords, name=name, attrs=attrs)


def gather(obs, field, **options):
    return collect(obs, field, find_grid(field), **{"obs_error": 1.0} | options)


def used(obs, field, **options):
    reports = gather(obs, field, **options)
    return reports.take(reports.status == 0)
