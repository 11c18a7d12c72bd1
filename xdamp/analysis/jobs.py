"""The work on a block of slices: arrays in, arrays out. A job is what one dask task carries."""

from collections.abc import Iterator
from dataclasses import dataclass
from math import prod
from typing import Any, NamedTuple

import numpy as np

from xdamp.analysis import diagnostics, uncertainty
from xdamp.analysis.case import Case, Options, Sightings, make_case
from xdamp.analysis.fates import Fates, Ledger
from xdamp.analysis.linear import Estimate, Workspace, make_system, solve
from xdamp.analysis.nonlinear import solve_nonlinear
from xdamp.analysis.progress import Progress
from xdamp.analysis.screening import screen_case
from xdamp.engines.equations import LANES, SMALL

#: Windows overlap by this many timescales, across which less than 1e-3 of the correlation is left.
_OVERLAP = 7.0
_SHORTEST_WINDOW = 48


class Window(NamedTuple):
    """The times that are solved together, and those of them that are kept."""

    span: range
    core: range
    steps: np.ndarray | None  #: Between the span's times, in timescales.

    @property
    def kept(self) -> slice:
        """Of a slice's leading axis, which is not time if there are no steps."""
        start = self.core.start - self.span.start
        return slice(None) if self.steps is None else slice(start, start + len(self.core))


def windows(steps: np.ndarray) -> list[Window]:
    times = np.append(0, np.cumsum(np.minimum(steps, 2 * _OVERLAP)))
    overlap = int(np.ceil(_OVERLAP / np.median(steps)))
    count = max(1, len(times) // max(_SHORTEST_WINDOW, 3 * overlap))
    found = []
    for core in np.array_split(np.arange(len(times)), count):
        first = max(int(np.searchsorted(times, times[core[0]] - _OVERLAP, "right")) - 1, 0)
        last = min(int(np.searchsorted(times, times[core[-1]] + _OVERLAP)), len(times) - 1)
        found.append(Window(range(first, last + 1), range(core[0], core[-1] + 1), steps[first:last]))
    return found


@dataclass(frozen=True, eq=False)
class Job:
    """Layers lead with the block's axes, which may have length one to broadcast, and so do the results."""

    options: Options
    shape: tuple[int, ...]
    reports: list[Sightings]
    group: list[int]  #: Which of ``reports`` serves each slice.
    numbers: list[int]  #: Each slice's place in the whole field, which seeds its draws.
    window: Window

    def _cases(self, layers: list[np.ndarray], ledger: Ledger | None = None) -> Iterator[Case]:
        case = None
        for group, index in zip(self.group, np.ndindex(self.shape), strict=True):
            own = [layer[tuple(i % n for i, n in zip(index, layer.shape, strict=False))] for layer in layers]
            case = make_case(self.options, self.reports[group], own, self.window.steps, case)
            gross = screen_case(case)
            if ledger is not None:
                ledger.note_gross(case, gross)
            yield case

    def _empty(self, *extra: int) -> np.ndarray:
        times = () if self.window.steps is None else (len(self.window.core),)
        return np.empty((prod(self.shape), *extra, *times, *self.options.grid.shape), self.options.dtype)

    def _shaped(self, flat: np.ndarray) -> np.ndarray:
        return flat.reshape(self.shape + flat.shape[1:])

    def analyse(self, layers: list[np.ndarray], workspace: Workspace, progress: Progress) -> dict[str, Any]:
        """``mean``, ``fates``, and with detail ``increment`` and ``figures``."""
        options, ledger = self.options, Ledger(self.options, self.window.kept)
        mean, increment = self._empty(), self._empty() if options.detail else None
        cases, figures, count = self._cases(layers, ledger), [], len(self.group)
        together = (
            LANES if options.grid.size <= SMALL and self.window.steps is None and options.is_linear else 1
        )
        for rows in np.array_split(np.arange(count), -(-count // together)):
            batch = [next(cases) for _ in rows]
            for row, case, estimate in zip(rows, batch, _estimates(batch, workspace, progress), strict=True):
                change = case.model.to_grid(estimate.u)
                if case.trend is not None and estimate.coefficients is not None:
                    change = change + case.trend.field(estimate.coefficients)
                before, change = case.state[self.window.kept], change[self.window.kept]
                if options.prior.positive:
                    before, change = np.exp(before), np.exp(before) * np.expm1(change)
                np.add(before, change, out=mean[row], casting="same_kind")
                if options.prior.positive:
                    ledger.note_peak(case, mean[row])
                if increment is not None:
                    increment[row] = np.where(np.isnan(before), np.nan, change)
                    figures.append(diagnostics.figures(case, estimate))
                ledger.enter(self.group[row], case, estimate)
            progress.slices(len(rows))
        fates: Fates = ledger.close()
        if increment is None:
            return {"mean": self._shaped(mean), "fates": fates}
        parts = {"mean": mean, "increment": increment, "figures": np.array(figures)}
        return {"fates": fates} | {name: self._shaped(part) for name, part in parts.items()}

    def std(self, layers: list[np.ndarray], workspace: Workspace, progress: Progress) -> dict[str, Any]:
        """``std`` of the state, and its relative ``error``."""
        std, errors, last = self._empty(), [], None
        for row, case in enumerate(self._cases(layers)):
            estimate = _linearised(case, workspace, progress)
            same = last is not None and case.trend is None and estimate.system.shares_matrix(last)
            if last is None or not (same and np.array_equal(case.model.scale, last.model.scale)):
                variance, error = uncertainty.variance_map(case, estimate, workspace, progress.tick)
            last = estimate.system
            std[row] = np.where(np.isnan(case.state), np.nan, np.sqrt(variance))[self.window.kept]
            errors.append(error)
            progress.slices(1)
        return {"std": self._shaped(std), "error": max(errors)}

    def draw(
        self, layers: list[np.ndarray], workspace: Workspace, progress: Progress, count: int, seed: int
    ) -> dict[str, Any]:
        """``draws``: the state's departures from its mean, along an axis after the block's."""
        draws = self._empty(count)
        for row, case in enumerate(self._cases(layers)):
            estimate, own = _linearised(case, workspace, progress), (seed, self.numbers[row])
            for number, draw in enumerate(
                uncertainty.draws(case, estimate, workspace, count, own, self.window.span)
            ):
                draws[row, number] = draw[self.window.kept]
                progress.tick(1)
            progress.slices(1)
        return {"draws": self._shaped(draws)}


def _estimates(cases: list[Case], workspace: Workspace, progress: Progress) -> list[Estimate]:
    if not cases[0].options.is_linear:
        return [solve_nonlinear(case, workspace, progress.tick) for case in cases]
    systems = [make_system(case, case.value - case.guess, case.error) for case in cases]
    return solve(systems, cases[0].options.engine, workspace, progress.tick)


def _linearised(case: Case, workspace: Workspace, progress: Progress) -> Estimate:
    """Enough of an estimate for its uncertainty, which in a plain analysis needs no solve."""
    if case.options.is_linear and case.trend is None:
        return Estimate(make_system(case, case.value, case.error), np.zeros(()))
    return _estimates([case], workspace, progress)[0]
