"""Reports brought to a field's levels, where each level is analysed by itself."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xdamp.observations.levels import VerticalAxis


class OnLevels(NamedTuple):
    """An entry for each use of a report. One report can stand for its profile on several levels."""

    report: np.ndarray
    level: np.ndarray  #: An index into the distinct levels, in ascending order of distance.
    value: np.ndarray


def profile_numbers(*shared: np.ndarray) -> np.ndarray:
    """A number for each report, the same for those that agree in all of these, such as place and time."""
    table = pd.DataFrame(dict(enumerate(shared)), copy=False)
    return table.groupby(list(table.columns), sort=False, dropna=False).ngroup().to_numpy()


def has_profiles(profile: np.ndarray, distance: np.ndarray) -> bool:
    """Whether any place and time has reports at several levels."""
    return bool((pd.Series(distance).groupby(profile).nunique() > 1).any())


def is_direction(field: xr.DataArray) -> bool:
    """Whether a field holds compass directions in degrees, between which the way may lead through north."""
    names = " ".join(
        str(name) for name in (field.name, *map(field.attrs.get, ("standard_name", "long_name")))
    )
    in_degrees = str(field.attrs.get("units", "deg")).lower().startswith(("deg", "°"))
    return in_degrees and bool(re.search(r"(?i)direction\b|^(dd|wd|wdir|wind_?dir|drct) ", names))


def to_levels(
    axis: VerticalAxis, profile: np.ndarray, distance: np.ndarray, value: np.ndarray, is_angle: bool
) -> OnLevels:
    """Each profile's value on every level that it spans, or that one of its ends is near.

    Reports that lie on a level serve it as they are. Elsewhere the value is interpolated between the
    reports on either side, and the nearer of the two stands for it. A lone report is a profile of one.
    """
    levels = np.unique(axis.distance)
    nearest = np.searchsorted((levels[:-1] + levels[1:]) / 2, distance)
    # Fractional levels are often stored in single precision on one side only.
    is_on = np.abs(distance - levels[nearest]) <= 1e-6 * np.maximum(np.abs(levels[nearest]), 1)
    distance = np.where(is_on, levels[nearest], distance)
    # A report with no value only marks a place to predict at, so it is no part of a profile.
    profile = np.where(np.isnan(value), -1 - np.arange(len(value)), profile)

    order = np.lexsort((distance, profile))
    follows = profile[order[1:]] == profile[order[:-1]]
    lower, upper = order[:-1][follows], order[1:][follows]
    first = np.searchsorted(levels, distance[lower], "right")
    counts = np.maximum(np.searchsorted(levels, distance[upper], "left") - first, 0)
    lower, upper = np.repeat(lower, counts), np.repeat(upper, counts)
    spanned = np.repeat(first - (np.cumsum(counts) - counts), counts) + np.arange(counts.sum())
    share = (levels[spanned] - distance[lower]) / (distance[upper] - distance[lower])
    change = value[upper] - value[lower]
    interpolated = value[lower] + share * ((change + 180) % 360 - 180 if is_angle else change)
    interpolated = interpolated % 360 if is_angle else interpolated

    extent = pd.Series(distance).groupby(profile)
    reached = np.clip(levels[nearest], extent.transform("min"), extent.transform("max"))
    own = np.flatnonzero((distance == reached) & axis.is_near(distance, levels[nearest]))
    return OnLevels(
        np.concatenate([own, np.where(share <= 0.5, lower, upper)]),
        np.concatenate([nearest[own], spanned]),
        np.concatenate([value[own], interpolated]),
    )
