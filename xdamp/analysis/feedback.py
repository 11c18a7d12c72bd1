"""What became of each report, gathered over the slices that it served, and the warnings that follow."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from xdamp.analysis.plan import Plan
from xdamp.errors import ConvergenceWarning, ObservationWarning, warn
from xdamp.inference.analysis import Analysis
from xdamp.inference.estimate import Estimate
from xdamp.inference.gauss_newton import count_stranded
from xdamp.inference.slice import Slice
from xdamp.io.tables import columns
from xdamp.observations import Reports, Status, labels
from xdamp.priors.link import Positive

_NO_SLICE = 255
#: Below this error over sigma, reports between nodes slow the iteration down.
_TIGHT = 0.01
_OVERSHOOT = 5


class Feedback(NamedTuple):
    """A row may come more than once."""

    rows: np.ndarray
    status: np.ndarray
    #: (5, rows) over the slices: the count of values, background, analysis, error and neighbour checks.
    sums: np.ndarray | None

    def take(self, rows: np.ndarray) -> "Feedback":
        return Feedback(self.rows[rows], self.status[rows], None if self.sums is None else self.sums[:, rows])


class Recorder:
    """One job's feedback, and what it must warn of."""

    def __init__(self, plan: Plan, kept: slice) -> None:
        self._plan, self._kept = plan, kept
        self._groups: dict[int, Feedback] = {}
        self._gross: dict[int, tuple[float, float]] = {}
        self._short: list[tuple[int, float, bool]] = []
        self._impossible: dict[int, float] = {}
        self._blank: list[np.ndarray] = []  #: The rows of the reports of each slice that is all NaN.
        self._undetermined = self._stranded = 0
        self._overshoot = 0.0

    def enter(self, analysis: Analysis, estimate: Estimate, mean: np.ndarray) -> np.ndarray | None:
        """Record a slice, and return its increment at the reports if that was needed."""
        part, moved = analysis.slice, None
        if len(analysis.gross):
            background = part.in_field_units(part.guess)
            self._gross |= {
                int(part.reports.rows[k]): (part.reports.value[k], background[k]) for k in analysis.gross
            }
        if not estimate.converged:
            is_between = part.sites.locate().weights.max(1) < 1
            is_tight = (is_between & part.used & (part.error < _TIGHT * part.sigma)).any()
            self._short.append((estimate.iterations, estimate.residual, bool(is_tight)))
        if part.used.any() and part.trend.is_flat.any():
            design = part.design[part.used][:, part.trend.is_flat]
            self._undetermined += bool(np.linalg.eigvalsh(design.T @ design)[0] < 1e-10 * len(design))
        self._note_range(part, mean)
        self._note_blank(part)
        if self._plan.detail or not part.is_linear:
            moved = part.read(estimate.latent, estimate.coefficients)
        if moved is not None and part.variables[0].operator is not None:
            self._stranded += count_stranded(part, moved)
        feedback = Feedback(
            part.reports.rows,
            part.status,
            _sums(part, moved) if moved is not None and self._plan.detail else None,
        )
        if part.reports.places.time is not None:  # Those in an overlap belong to another window.
            time = part.reports.nearest_time
            feedback = feedback.take((time >= self._kept.start) & (time < self._kept.stop))
        if (earlier := self._groups.get(id(part.reports))) is not None:
            sums = None if feedback.sums is None else feedback.sums + earlier.sums
            feedback = Feedback(feedback.rows, np.minimum(feedback.status, earlier.status), sums)
        self._groups[id(part.reports)] = feedback
        return moved

    def _note_blank(self, part: Slice) -> None:
        is_near, time = part.used | (part.status == Status.MASKED_CELL), part.reports.nearest_time
        for number, variable in enumerate(part.variables if part.domain.valid is not None else ()):
            own = is_near & (part.sites.variable == number)
            for each in range(self._kept.start, self._kept.stop):
                if np.isnan(variable.state[each]).all():
                    self._blank.append(part.reports.rows[own & (time == each)])

    def _note_range(self, part: Slice, means: np.ndarray) -> None:
        for number, (plan, variable, mean) in enumerate(
            zip(self._plan.variables, part.variables, means, strict=True)
        ):
            if not part.used.any() or np.isnan(mean).all():
                continue
            if isinstance(plan.link, Positive) and plan.operator is None:
                # It multiplies, so a report over a dry cell can blow up the wet cell beside it.
                given = max(np.exp(np.nanmax(variable.state)), part.value[part.used].max())
                self._overshoot = max(self._overshoot, np.nanmax(mean) / given)
            if plan.link.is_identity:
                for sign, limit in zip((-1, 1), plan.physical_range, strict=True):
                    furthest = np.nanmax(sign * mean) if np.isfinite(limit) else -np.inf
                    if furthest > sign * limit and furthest > np.nanmax(sign * variable.state):
                        self._impossible[number] = sign * float(furthest)

    def close(self) -> Feedback:
        for number, value in self._impossible.items():
            name, (low, high) = self._plan.variables[number].name, self._plan.variables[number].physical_range
            warn(
                f"The analysis of {name!r} reaches {value:.4g}, which that quantity cannot. Give the prior "
                f"bounds=({low:g}, {None if np.isinf(high) else f'{high:g}'}), or leave the prior out."
            )
        found = join(list(self._groups.values()))
        # Reports that no other slice used are warned of as dropped.
        if blank := sum(np.isin(rows, found.rows[found.status == 0]).any() for rows in self._blank):
            warn(
                f"The background is all NaN in {blank:,} slice(s) that have reports, so the analysis "
                "is NaN there. Fill those slices, or give the prior a mean=.",
                ObservationWarning,
            )
        if self._gross:
            row, (value, background) = max(self._gross.items(), key=lambda item: abs(item[1][0] - item[1][1]))
            warn(
                f"{len(self._gross):,} report(s) look like gross errors and were used all the same, such as "
                f"{value:.5g} (row {row}) against a background of {background:.5g}. "
                "Pass qc=True to reject them.",
                ObservationWarning,
            )
        if self._short:
            self._warn_short()
        if self._undetermined:
            names = [each.name for variable in self._plan.variables for each in variable.covariates[1:]]
            warn(
                f"In {self._undetermined:,} slice(s) the reports cannot tell the effects of the covariates "
                f"{names} from each other and from a constant: they are "
                "too few, or a covariate is the same at all of them or repeats another. Drop a covariate.",
                ConvergenceWarning,
            )
        if self._overshoot > _OVERSHOOT:
            warn(
                f"The analysis reaches {self._overshoot:,.0f} times the largest report or background value. "
                "A positive prior scales the background, so a report where that is near zero inflates the "
                "cells around it. Smooth the background, raise it with .clip(min=...), or give a mean=."
            )
        if self._stranded:
            warn(
                f"The analysis is far from {self._stranded:,} report(s) and stopped where the operator is "
                "flat, so it may be a false minimum. Check that the operator can produce the observed "
                "values, and start from a background where it has a slope.",
                ConvergenceWarning,
            )
        return found

    def _warn_short(self) -> None:
        iterations, residual, tight = (max(part) for part in zip(*self._short, strict=True))
        engine = self._plan.method.engine
        if not engine._is_exact:
            fix = (
                "A published engine stops at its limit, or when progress is slow, however far it is from the "
                "exact mean. The default method reaches it."
            )
        elif any(v.operator or isinstance(v.link, Positive) for v in self._plan.variables) and (
            engine._name == "exact" or not tight
        ):
            fix = "Check that the operator is smooth and can give the reports' values, or use larger errors."
        elif tight:
            fix = (
                "The likely cause is linear interpolation with errors far below sigma. Use "
                'interpolation="nearest", a larger obs_error that allows for the grid, or method="exact".'
            )
        else:
            fix = 'Raise max_iterations in the method\'s settings, or use method="exact".'
        warn(
            f"The {engine._name} engine did not converge in {len(self._short):,} slice(s): after "
            f"{iterations:,} iterations the residual was {residual:.2g}. {fix}",
            ConvergenceWarning,
        )


def _sums(part: Slice, moved: np.ndarray) -> np.ndarray:
    before, after = part.in_field_units(part.guess), part.in_field_units(part.guess + moved)
    error = part.error_at(part.sites, part.reports.value, part.reports.error)
    if part.is_linear:
        error = part.by_variable(
            part.sites, lambda v, rows: v.link.field_error(part.reports.value[rows], error[rows])
        )
    tested = np.zeros(len(moved)) if part.tested is None else part.tested
    return np.where(np.isnan(before), 0.0, [0 * before + 1, before, after, error, tested])


def join(parts: list[Feedback]) -> Feedback:
    if len(parts) == 1:
        return parts[0]
    rows, status, sums = zip(*parts, strict=True)
    return Feedback(
        np.concatenate(rows), np.concatenate(status), None if sums[0] is None else np.hstack(sums)
    )


def final_status(reports: Reports, feedback: Feedback) -> np.ndarray:
    """A report counts as used if any slice used it."""
    status = np.full(len(reports), _NO_SLICE, np.uint8)
    np.minimum.at(status, feedback.rows, feedback.status)
    status[status == _NO_SLICE] = Status.NO_MATCHING_SLICE
    return np.where(reports.status == 0, status, reports.status)


def table(reports: Reports, feedback: Feedback, plan: Plan, variable: int) -> pd.DataFrame:
    """The input's own columns, and what became of each report."""
    assert feedback.sums is not None
    count, before, after, error, tested = (
        np.bincount(feedback.rows, part, len(reports)) for part in feedback.sums
    )
    count, status = np.where(count > 0, count, np.nan), final_status(reports, feedback)
    place = dict(
        zip(("lat", "lon") if plan.grid.on_sphere else ("y", "x"), (reports.y, reports.x), strict=True)
    )
    found: dict[str, Any] = {key: values for key, values in place.items() if key not in reports.table} | {
        "value": reports.value,
        "error": reports.error if plan.variables[variable].error is None else error / count,
        "background": before / count,
        "analysis": after / count,
        "status": np.asarray(labels(status), object),
    }
    if plan.qc is not None and plan.qc.neighbours is not None:
        outcome = (tested > 0).astype(int)
        # One that fails both checks has the first as its status.
        outcome[(tested > 0) & np.isin(status, (Status.BACKGROUND_CHECK, Status.NEIGHBOUR_CHECK))] = 2
        found["neighbours"] = np.array(["untested", "passed", "failed"], object)[outcome]
    return _beside(reports.table, found, plan.variables[variable].name, plan.variables[variable].units)


def _beside(given: pd.DataFrame, found: dict[str, Any], name: Hashable, unit: str | None) -> pd.DataFrame:
    """The input's columns are renamed rather than lost, and every column declares its own units."""
    kept: dict[Hashable, Hashable] = {}
    for key in found.keys() & given.columns:
        column = given[key]
        numeric = column.ndim == 1 and column.dtype.kind in "fiu" and found[key].dtype.kind == "f"
        if not (numeric and np.array_equal(column.to_numpy(float), found[key], equal_nan=True)):
            kept[key] = f"input_{key}"
    values = columns.named(given.columns, name), "value"
    declared = {kept.get(key, key): columns.units_of(given, key, is_value=key in values) for key in given}
    declared |= dict.fromkeys(("value", "error", "background", "analysis"), unit) if unit else {}
    result = given.rename(columns=kept).assign(**found)
    result.attrs.pop("units", None)
    result.attrs["column_units"] = {key: each for key, each in declared.items() if each}
    return result
