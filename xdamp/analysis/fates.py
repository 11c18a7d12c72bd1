"""What became of each report, gathered over the slices that it served, and the warnings that follow."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from xdamp.analysis.case import Case, Options
from xdamp.analysis.instrument import measure
from xdamp.analysis.linear import Estimate
from xdamp.analysis.nonlinear import count_stranded, increment_at_reports
from xdamp.errors import ConvergenceWarning, ObservationWarning, warn
from xdamp.io.tables import columns
from xdamp.observations import Reports, Status, labels

_NO_SLICE = 255
#: Below this error over sigma, reports between nodes slow the iteration down.
_TIGHT = 0.01
_OVERSHOOT = 5


class Fates(NamedTuple):
    """A row may come more than once."""

    rows: np.ndarray
    status: np.ndarray
    #: (4, rows) over the slices: how many gave values, their background and analysis, and neighbour checks.
    sums: np.ndarray | None


class Ledger:
    """One job's record."""

    def __init__(self, options: Options, kept: slice) -> None:
        self._options, self._kept = options, kept
        self._groups: dict[int, Fates] = {}
        self._gross: dict[int, tuple[float, float]] = {}
        self._short: list[tuple[int, float, bool]] = []
        self._undetermined = self._stranded = 0
        self._overshoot = 0.0

    def note_gross(self, case: Case, at: np.ndarray) -> None:
        if len(at):
            background = measure(case, case.guess)[0]
            self._gross |= {int(case.reports.rows[k]): (case.value[k], background[k]) for k in at}

    def note_peak(self, case: Case, mean: np.ndarray) -> None:
        """A positive analysis multiplies, so a report over a dry cell can blow up the wet cell beside it."""
        if self._options.operator is None and case.used.any():
            given = max(np.exp(np.nanmax(case.state)), case.value[case.used].max())
            self._overshoot = max(self._overshoot, np.fmax.reduce(mean, None) / given)

    def enter(self, group: int, case: Case, estimate: Estimate) -> None:
        if not estimate.converged:
            between = (case.observer.weights != 0).sum(1) > 1
            tight = (between & case.used & (case.error < _TIGHT * case.sigma)).any()
            self._short.append((estimate.iterations, estimate.residual, bool(tight)))
        if (design := estimate.system.design) is not None:
            self._undetermined += bool(np.linalg.eigvalsh(design.T @ design)[0] < 1e-10 * len(design))
        if self._options.operator is not None:
            self._stranded += count_stranded(case, estimate)
        fates = Fates(case.reports.rows, case.status, None)
        if self._options.detail:
            moved = increment_at_reports(case, estimate.u, estimate.coefficients)
            before, after = (measure(case, state)[0] for state in (case.guess, case.guess + moved))
            tested = np.zeros(len(moved)) if case.tested is None else case.tested
            fates = fates._replace(
                sums=np.where(np.isnan(before), 0.0, [0 * before + 1, before, after, tested])
            )
        if case.reports.position is not None:  # Those in an overlap belong to another window.
            own = np.isin(case.reports.nearest_time, range(self._kept.start, self._kept.stop))
            fates = Fates(*(None if part is None else part[..., own] for part in fates))  # type: ignore[arg-type]
        if (earlier := self._groups.get(group)) is not None:
            sums = None if fates.sums is None else fates.sums + earlier.sums
            fates = Fates(fates.rows, np.minimum(fates.status, earlier.status), sums)
        self._groups[group] = fates

    def close(self) -> Fates:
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
            warn(
                f"In {self._undetermined:,} slice(s) the reports cannot tell the effects of the covariates "
                f"{list(self._options.covariates or ())} from each other and from a constant: they are "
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
        return join(list(self._groups.values()))

    def _warn_short(self) -> None:
        iterations, residual, tight = (max(part) for part in zip(*self._short, strict=True))
        engine = self._options.engine
        if not engine._is_exact:
            fix = (
                "A published engine stops at its limit, or when progress is slow, however far it is from the "
                "exact mean. The default method reaches it."
            )
        elif not self._options.is_linear and (engine._name == "exact" or not tight):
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


def join(parts: list[Fates]) -> Fates:
    if len(parts) == 1:
        return parts[0]
    rows, status, sums = zip(*parts, strict=True)
    return Fates(np.concatenate(rows), np.concatenate(status), None if sums[0] is None else np.hstack(sums))


def final_status(reports: Reports, fates: Fates) -> np.ndarray:
    """A report counts as used if any slice used it."""
    status = np.full(len(reports), _NO_SLICE, np.uint8)
    np.minimum.at(status, fates.rows, fates.status)
    status[status == _NO_SLICE] = Status.NO_MATCHING_SLICE
    return np.where(reports.status == 0, status, reports.status)


def table(reports: Reports, fates: Fates, options: Options, name: Hashable) -> pd.DataFrame:
    """The input's own columns, and each report's fate."""
    assert fates.sums is not None
    count, before, after, tested = (np.bincount(fates.rows, part, len(reports)) for part in fates.sums)
    count, status = np.where(count > 0, count, np.nan), final_status(reports, fates)
    place = dict(
        zip(("lat", "lon") if options.grid.on_sphere else ("y", "x"), (reports.y, reports.x), strict=True)
    )
    found: dict[str, Any] = {key: values for key, values in place.items() if key not in reports.table} | {
        "value": reports.value,
        "error": reports.error,
        "background": before / count,
        "analysis": after / count,
        "status": np.asarray(labels(status), object),
    }
    if options.qc is not None and options.qc.neighbours is not None:
        outcome = (tested > 0).astype(int)
        # One that fails both checks has the first as its status.
        outcome[(tested > 0) & np.isin(status, (Status.BACKGROUND_CHECK, Status.NEIGHBOUR_CHECK))] = 2
        found["neighbours"] = np.array(["untested", "passed", "failed"], object)[outcome]
    return _beside(reports.table, found, name, options.units)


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
