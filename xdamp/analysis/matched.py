"""One variable's reports, matched to the field's slices."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from xdamp import observations, units
from xdamp.analysis.subjects import Settings, Subject
from xdamp.analysis.terrain import elevations
from xdamp.analysis.windows import Window
from xdamp.errors import InputError
from xdamp.grids import find_grid
from xdamp.inference.slice import SliceReports
from xdamp.io.tables import columns
from xdamp.io.tables.numbers import as_numbers, is_fill
from xdamp.observations import Matches, Reports, Status, mark
from xdamp.priors.domain import Domain, Places, Sites
from xdamp.priors.features import Feature
from xdamp.priors.prior import whole
from xdamp.priors.terms.wind import Components, grid_direction


@dataclass(frozen=True, eq=False)
class Matched:
    reports: Reports
    matches: Matches
    places: Places  #: Of all of them, with their times counted from the field's first.

    def key(self, index: Mapping[Hashable, int]) -> tuple[int, ...]:
        """Slices with one key have the same reports."""
        return tuple(index[dim] for dim in self.matches.dims)

    def serving(self, index: Mapping[Hashable, int], span: range) -> SliceReports:
        rows, values = self.matches.rows(self.key(index)), self.matches.values(self.key(index))
        if (time := self.places.time) is not None:
            inside = (time[rows] >= span.start) & (time[rows] <= span.stop - 1)
            rows, values = rows[inside], values[inside]
        places = self.places.take(rows)
        places = places if places.time is None else places._replace(time=places.time - span.start)
        error = np.zeros(len(rows)) if self.reports.error is None else self.reports.error[rows]
        return SliceReports(rows, places, values, error, self.reports.status[rows])

    def most_in_a_slice(self, field: xr.DataArray, windows: Sequence[Window]) -> int:
        dims = self.matches.dims
        indices = (
            dict(zip(dims, index, strict=True)) for index in np.ndindex(*(field.sizes[dim] for dim in dims))
        )
        return max(
            int(np.sum(self.serving(at, window.span).status == 0)) for at in indices for window in windows
        )


def match_reports(
    subject: Subject,
    settings: Settings,
    joined: tuple[Hashable | None, Hashable | None],
    covariates: int,
    detail: bool,
) -> Matched:
    """``joined`` are the dimensions of time and level that are solved jointly, or None."""
    reports, field, status = subject.reports, subject.field, subject.reports.status
    if detail:
        error = None if reports.error is None else reports.error.copy()
        own = reports.y.copy(), reports.x.copy(), reports.value.copy(), error
        reports = Reports(*own, status, reports.time, reports.table.copy())
        status = np.where(status == Status.MISSING_VALUE, 0, status).astype(np.uint8)
    matches = observations.match(
        replace(reports, status=status),
        field,
        find_grid(field),
        window=settings.window,
        joint_time=joined[0] is not None,
        joint_level=joined[1] is not None,
    )
    places = places_of(reports, subject, matches, joined, settings, covariates)
    reports = replace(reports, status=np.where(reports.status == 0, matches.status, reports.status))
    return Matched(reports, matches, places)


def places_of(
    reports: Reports,
    subject: Subject,
    matches: Matches,
    joined: tuple[Hashable | None, Hashable | None],
    settings: Settings,
    covariates: int,
    numbers_serve: bool = False,
) -> Places:
    """With ``numbers_serve``, a covariate that is one number holds where there is no column for it."""
    time, level = (
        None if dim is None else np.zeros(len(reports)) if position is None else position.astype(float)
        for dim, position in zip(joined, (matches.time_position, matches.level_position), strict=True)
    )
    elevation = None if settings.terrain is None else elevations(reports.table, subject.name)
    if settings.terrain is not None and elevation is None:
        elevation = np.full(len(reports), np.nan)
    values = _own_covariates(reports, whole(subject.prior).covariates, covariates, numbers_serve)
    return Places(reports.y, reports.x, None, time, level, elevation, values)


def _own_covariates(reports: Reports, covariates: Any, count: int, numbers_serve: bool) -> np.ndarray | None:
    """(reports, count): each report's own values, or NaN."""
    if not count:
        return None
    found = np.full((len(reports), count), np.nan)
    for own, (name, given) in zip(found.T, (covariates or {}).items(), strict=False):
        if isinstance(given, Feature):
            continue
        if (column := columns.named(reports.table.columns, name)) is not None:
            values = as_numbers(reports.table[column])
            values = np.where(is_fill(values) | np.isinf(values), np.nan, values)
            unit = given.attrs.get("units") if isinstance(given, xr.DataArray) else None
            own[:] = units.convert(values, columns.units_of(reports.table, column), unit)
        elif numbers_serve and not isinstance(given, xr.DataArray):
            own[:] = given
        elif len(reports) and not isinstance(given, xr.DataArray):
            raise InputError(
                f"The covariate {name!r} is the number {given}, so each report needs its own value, but "
                f"there is no such column among {columns.listed(reports.table.columns)}."
            )
    return found


def grid_angles(field: xr.DataArray, y: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Of the grid's own x at these places, anticlockwise from east."""
    domain = Domain(find_grid(field), 1, np.zeros(1), np.zeros(1), None, None)
    return grid_direction(Sites(domain, Places(y, x), "linear"))


def turned_to_grid(subjects: Sequence[Subject], wind: Components) -> list[Subject]:
    """With eastward and northward reports turned to the grid's axes, like the field's components."""
    found, u, v = list(subjects), subjects[wind.u].reports, subjects[wind.v].reports
    if not wind.follows_grid or subjects[wind.u].reports_follow_grid or not (len(u) or len(v)):
        return found
    if len(u) != len(v):
        raise InputError(
            "The field's wind follows the grid's axes, so each report needs both of its components."
        )
    turned = (u.value + 1j * v.value) * np.exp(-1j * grid_angles(subjects[0].field, u.y, u.x))
    for number, own, other, value in ((wind.u, u, v, turned.real), (wind.v, v, u, turned.imag)):
        status = own.status.copy()
        mark(status, other.status != 0, Status.MISSING_VALUE)
        found[number] = replace(
            found[number], reports=replace(own, value=value, status=status), reports_follow_grid=True
        )
    return found
