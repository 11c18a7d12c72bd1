"""The posterior at points or on another grid, without a whole error map."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xdamp import observations, units
from xdamp.analysis.jobs import Job
from xdamp.analysis.matched import places_of
from xdamp.analysis.members import with_spread
from xdamp.analysis.outcome import Outcome
from xdamp.analysis.targets import Targets
from xdamp.errors import InputError, ObservationWarning, warn
from xdamp.io.tables import columns
from xdamp.io.tables.numbers import as_numbers
from xdamp.observations import Matches, Reports
from xdamp.observations.levels import level_column, vertical_axis
from xdamp.priors.domain import Places, joined_places
from xdamp.priors.link import Link, Logarithm, SquareRoot
from xdamp.times import valid_time


class Prediction(NamedTuple):
    """Gaussians in the state's units, along ``dims`` and then the places."""

    dims: tuple[Hashable, ...]  #: Of the field, along which the places did not say where they are.
    background: np.ndarray
    mean: np.ndarray
    std: np.ndarray
    error: np.ndarray  #: Of a new report there.
    relative_error: float
    link: Link

    @property
    def report_std(self) -> np.ndarray:
        return np.hypot(self.std, self.error)

    def moments(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """In the field's units: the mean, and the standard deviations of a report and of the field."""
        (mean, std), (report_mean, report_std) = (
            self.link.moments(self.mean, s) for s in (self.std, self.report_std)
        )
        # Under a transform a report's error is variation within the cell, which raises the mean at a point.
        is_transformed = isinstance(self.link, SquareRoot | Logarithm) and self.link.transforms_reports
        return report_mean if is_transformed else mean, report_std, std

    def quantiles(self, levels: np.ndarray) -> np.ndarray:
        """Of a new report, along a last axis."""
        from scipy.special import ndtri

        return self.link.field(self.mean[..., None] + self.report_std[..., None] * ndtri(levels))


class _Wanted(NamedTuple):
    """One variable's places, repeated along the times and levels that they do not state."""

    dims: tuple[Hashable, ...]
    matches: Matches
    places: Places
    own_error: np.ndarray | None


def _repeated(reports: Reports, count: int) -> Reports:
    taken = reports.take(np.tile(np.arange(len(reports)), count))
    return replace(taken, table=taken.table.reset_index(drop=True))


def _wanted(outcome: Outcome, variable: int, reports: Reports) -> _Wanted:
    request, dims = outcome.request, ()
    subject, grid = request.subjects[variable], request.plan.grid
    field, axis, when = subject.field, vertical_axis(subject.field, grid), valid_time(subject.field)
    if axis is not None and level_column(reports.table, axis, field.name) is None:
        levels = np.repeat(axis.coord.values, len(reports))
        reports, dims = _repeated(reports, axis.coord.size), (axis.dim,)  # type: ignore[assignment]
        reports.table[axis.coord.name] = levels
        reports.table.attrs["column_units"] = {
            **reports.table.attrs.get("column_units", {}),
            axis.coord.name: axis.coord.attrs.get("units"),
        }
    if request.time_dim is not None and when is not None and reports.time is None:
        times = np.repeat(when.values.ravel(), len(reports))
        reports, dims = replace(_repeated(reports, when.size), time=times), (request.time_dim, *dims)  # type: ignore[assignment]
    matches = observations.match(
        reports,
        field,
        grid,
        window=request.settings.window if reports.time is not None else None,
        joint_time=request.time_dim is not None,
        joint_level=axis is not None,
    )
    count = max(len(each.covariates) for each in request.plan.variables)
    joined = request.time_dim, None if matches.level_position is None else matches.level_dim
    places = places_of(reports, subject, matches, joined, request.settings, count, numbers_serve=True)
    places = places._replace(variable=np.full(len(reports), variable))
    return _Wanted(dims, matches, places, reports.error)


def _served(
    outcome: Outcome, wanted: _Wanted, job: Job, index: dict[Hashable, int]
) -> tuple[np.ndarray, np.ndarray, Places]:
    """The places that one slice predicts, and its share of each. Unjoined levels share a place."""
    matches = wanted.matches
    rows = matches.rows(tuple(index[dim] for dim in matches.dims))
    places, share = wanted.places.take(rows), np.ones(len(rows))
    if places.time is not None:
        nearest = np.ceil(places.time - 0.5)
        share *= (nearest >= job.window.core.start) & (nearest < job.window.core.stop)
        places = places._replace(time=places.time - job.window.span.start)
    if places.level is not None and outcome.request.level_dim is None:
        share *= np.maximum(1 - np.abs(places.level - index[matches.level_dim]), 0)
        places = places._replace(level=None)
    return rows[share > 0], share[share > 0], places.take(share > 0)


def predict_reports(outcome: Outcome, reports: dict[int, Reports]) -> dict[int, Prediction]:
    """For the numbers of some of the outcome's variables. A report's own error is used if it has one."""
    request, served = outcome.request, {}
    wanted = {variable: _wanted(outcome, variable, own) for variable, own in reports.items()}

    def arguments(job: Job) -> tuple[Any, ...] | None:
        parts = served[id(job)] = [
            [_served(outcome, each, job, index) for each in wanted.values()] for index in job.indices
        ]
        places = [joined_places([each for *_, each in own]) for own in parts]
        return (places,) if any(len(each.y) for each in places) else None

    run = outcome.runner.run("predict", arguments)
    free = {
        variable: [
            dim for dim in request.batch_dims if dim not in (*each.matches.dims, each.matches.level_dim)
        ]
        for variable, each in wanted.items()
    }
    # The share that was predicted, and then the background, mean, standard deviation and error.
    sums = {
        v: np.zeros((*(request.field.sizes[dim] for dim in free[v]), 5, len(each.places.y)))
        for v, each in wanted.items()
    }
    errors = [0.0]
    for job, results in zip(run.jobs, run.collect("predicted"), strict=True):
        for index, parts, result in zip(job.indices, served[id(job)], results, strict=True):
            if result is None:
                continue
            values = np.array([result.mean * 0 + 1, *result[:4]])
            pieces = np.split(
                np.where(np.isnan(result.mean), 0, values),
                np.cumsum([len(part[0]) for part in parts])[:-1],
                1,
            )
            for variable, (rows, share, _), piece in zip(wanted, parts, pieces, strict=True):
                sums[variable][tuple(index[dim] for dim in free[variable])][:, rows] += share * piece
            errors.append(result.relative_error)

    found = {}
    for variable, each in wanted.items():
        share, *parts = np.moveaxis(sums[variable], -2, 0)
        background, mean, std, error = (part / np.where(share > 0, share, np.nan) for part in parts)
        if request.member_dim in free[variable]:
            mean = with_spread(mean, std, free[variable].index(request.member_dim))
        error = np.hypot(error, _own_error(outcome, variable, each.own_error, mean))
        dims = (*free[variable], *each.dims)
        shape = (*(request.field.sizes[dim] for dim in dims), len(reports[variable]))
        link = request.plan.variables[variable].link
        background, mean, std, error = (part.reshape(shape) for part in (background, mean, std, error))
        found[variable] = Prediction(dims, background, mean, std, error, np.max(errors), link)
    return found


def _own_error(
    outcome: Outcome, variable: int, given: np.ndarray | None, mean: np.ndarray
) -> np.ndarray | float:
    """In the state's units: the places' own errors, or else the analysed reports' typical one."""
    reports, plan = outcome.request.matched[variable].reports, outcome.request.plan.variables[variable]
    if reports.error is None or plan.operator is not None or not (reports.status == 0).any():
        return 0.0
    typical = np.sqrt(np.mean(reports.error[reports.status == 0] ** 2))
    error = typical if given is None else np.where(given > 0, given, typical)
    return plan.link.state_error(plan.link.field(mean), error)


def predict(outcomes: list[Outcome], where: Any, quantiles: Any) -> xr.Dataset:
    levels = _levels(quantiles)
    targets, found = Targets(where, outcomes[0].request), xr.Dataset()
    for outcome in outcomes:
        subjects = outcome.request.subjects
        reports = {
            number: _with_errors(targets.places(each.field), each.field)
            for number, each in enumerate(subjects)
        }
        for number, prediction in predict_reports(outcome, reports).items():
            field = subjects[number].field
            name = "analysis" if field.name is None else field.name
            mean, report_std, field_std = prediction.moments()
            parts = {
                name: (mean, "predicted mean"),
                f"{name}_std": (report_std, "standard deviation of a new report"),
            }
            parts[f"{name}_field_std"] = field_std, "analysis error (standard deviation)"
            if levels is not None:
                parts[f"{name}_quantile"] = prediction.quantiles(levels), "quantile of a new report"
            for key, (values, what) in parts.items():
                attrs = outcome.attrs(number, what)
                if str(key).endswith("_std") and key != name:
                    attrs["xdamp_relative_error"] = float(prediction.relative_error)
                found[key] = targets.labelled(values, prediction.dims, field).assign_attrs(attrs)
            if targets.is_points and (
                missed := np.isnan(mean).reshape(-1, mean.shape[-1]).all(0).sum() if mean.size else 0
            ):
                warn(
                    f"{missed:,} of {mean.shape[-1]:,} places get no prediction of {name!r}: they lie off "
                    "the grid, on masked cells or outside the field's times or levels, or they lack a "
                    "covariate.",
                    ObservationWarning,
                )
    return found if levels is None else found.assign_coords(quantile=levels)


def _with_errors(reports: Reports, field: xr.DataArray) -> Reports:
    table: pd.DataFrame = reports.table
    if (column := columns.error_of(table.columns, field.name)) is None:
        return reports
    unit = columns.units_of(table, column)
    return replace(
        reports,
        error=units.convert(as_numbers(table[column]), unit, field.attrs.get("units"), difference=True),
    )


def _levels(quantiles: Any) -> np.ndarray | None:
    if quantiles is None:
        return None
    try:
        levels = np.atleast_1d(np.asarray(quantiles, float))
    except (TypeError, ValueError):
        levels = np.zeros(1)
    if levels.ndim > 1 or not ((levels > 0) & (levels < 1)).all():
        raise InputError(
            f"quantiles={quantiles!r} must be probabilities between 0 and 1, such as [0.05, 0.5, 0.95]."
        )
    return levels
