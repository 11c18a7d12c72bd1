"""The work on a block of slices: arrays in, arrays out. A job is what one dask task carries."""

from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from math import prod
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xdamp.analysis.feedback import Recorder
from xdamp.analysis.members import Anomalies
from xdamp.analysis.plan import Plan
from xdamp.analysis.progress import Progress
from xdamp.analysis.windows import Window
from xdamp.engines.equations import LANES, SMALL
from xdamp.inference import diagnostics
from xdamp.inference.analysis import Analysis, solve_all
from xdamp.inference.draws import draws, normals
from xdamp.inference.linear import Workspace
from xdamp.inference.screening import check_not_swapped, screen_slice
from xdamp.inference.slice import Slice, SliceReports, Variable
from xdamp.priors.domain import Places, Sites
from xdamp.priors.features import Features


class Context(NamedTuple):
    workspace: Workspace
    progress: Progress


class Predicted(NamedTuple):
    """At some places in one slice, in the state's units. NaN where a place cannot be analysed."""

    background: np.ndarray
    mean: np.ndarray
    std: np.ndarray
    error: np.ndarray  #: What the error model adds to a report's own.
    relative_error: float


@dataclass(frozen=True, eq=False)
class Job:
    """Layers lead with the block's axes, which may have length one to broadcast, and so do the results.

    A result's next axis is that of the variables.
    """

    plan: Plan
    shape: tuple[int, ...]
    indices: list[dict[Hashable, int]]  #: Of each slice in the whole field.
    numbers: list[int]  #: The same as one number, which seeds its draws.
    reports: list[SliceReports]
    window: Window
    times: np.ndarray
    #: The dimensions of a slice's times, levels and grid, where it has them.
    axes: tuple[Hashable | None, ...]
    members: list[list[xr.Variable | None]]
    ensemble: tuple[Hashable, int] | None  #: The dimension and count of members, if the background is they.

    def slices(self, layers: Sequence[np.ndarray]) -> Iterator[tuple[Slice, list[Features]]]:
        part, held = None, dict[Any, Anomalies]()
        missing = [axis for axis, dim in enumerate(self.axes) if dim is None]
        for offset, index, reports in zip(np.ndindex(self.shape), self.indices, self.reports, strict=True):
            own = [layer[tuple(i % n for i, n in zip(offset, layer.shape, strict=False))] for layer in layers]
            # Slices that have the same members share their anomalies.
            keys = [
                (k, *(index.get(dim) for m in each if m is not None for dim in m.dims))
                for k, each in enumerate(self.members)
            ]
            held = {key: held.get(key) or self._anomalies(k, index) for k, key in enumerate(keys)}
            arrays = [np.expand_dims(layer, missing) for layer in own]
            part, features = self.plan.build(arrays, self.times, reports, list(held.values()), part)
            yield part, features

    def _anomalies(self, term: int, index: dict[Hashable, int]) -> Anomalies:
        return Anomalies([m if m is None else m.isel(index, "ignore") for m in self.members[term]], self.axes)

    def analyses(self, layers: Sequence[np.ndarray]) -> Iterator[Analysis]:
        """Screened, and not yet solved."""
        for index, (part, _) in zip(self.indices, self.slices(layers), strict=True):
            if index is self.indices[0]:
                check_not_swapped(part)
            gross = screen_slice(part, self.plan.qc)
            if self.ensemble is not None:
                # Each member gets perturbed reports (Burgers et al. 1998, MWR 126, 1719).
                dim, count = self.ensemble
                noise = np.array([normals((member,), part.reports.rows) for member in range(count)])
                part.value = part.value + part.error * (noise[index[dim]] - noise.mean(0))
            yield Analysis(part, self.plan.method, gross)

    def _empty(self, *extra: int) -> np.ndarray:
        slice_shape = (
            len(self.plan.variables),
            len(self.window.core),
            len(self.plan.levels),
            *self.plan.grid.shape,
        )
        return np.empty((prod(self.shape), *extra, *slice_shape), self.plan.dtype)

    def _shaped(self, flat: np.ndarray) -> np.ndarray:
        """With the block's axes, and without those of time and level unless they are joined."""
        missing = tuple(axis - len(self.axes) for axis, dim in enumerate(self.axes) if dim is None)
        return flat.reshape(self.shape + flat.shape[1:]).squeeze(missing)

    def _solved(self, analyses: Iterable[Analysis], context: Context) -> Iterator[Analysis]:
        """Small slices are solved side by side."""
        plan, count, waiting = self.plan, len(self.indices), iter(analyses)
        is_small = plan.grid.size <= SMALL and self.axes[0] is None and not plan.method.solves_for_weights
        for rows in np.array_split(np.arange(count), -(-count // (LANES if is_small else 1))):
            batch = list(islice(waiting, len(rows)))
            solve_all(batch, context.workspace, context.progress.tick)
            yield from batch
            context.progress.slices(len(rows))

    def analyse(self, analyses: Iterable[Analysis], context: Context) -> dict[str, Any]:
        """``mean`` and ``feedback``, and with detail ``increment`` and ``figures``."""
        plan, kept, figures = self.plan, self.window.kept, []
        mean, increment = self._empty(), self._empty() if plan.detail else None
        recorder = Recorder(plan, kept)
        for row, analysis in enumerate(self._solved(analyses, context)):
            part, estimate = analysis.slice, analysis.solved(context.workspace)
            change = part.increment(estimate.latent, estimate.coefficients)[:, kept]
            for number, (link, state, *_) in enumerate(part.variables):
                before = state[kept]
                if link.is_identity:
                    np.add(before, change[number], out=mean[row, number], casting="same_kind")
                else:
                    mean[row, number] = after = link.field(before + change[number])
                    change[number] = link.difference(after, link.unbounded(before))
                if increment is not None:
                    increment[row, number] = np.where(np.isnan(before), np.nan, change[number])
            moved = recorder.enter(analysis, estimate, mean[row])
            if moved is not None and plan.detail:
                figures.append(
                    self._figures(part, diagnostics.figures(part, estimate, moved), estimate.coefficients)
                )
        found = {"mean": self._shaped(mean), "feedback": recorder.close()}
        if increment is None:
            return found
        return found | {
            "increment": self._shaped(increment),
            "figures": np.reshape(figures, (*self.shape, -1)),
        }

    def _figures(self, part: Slice, figures: list[list[float]], coefficients: np.ndarray) -> np.ndarray:
        """Each variable's, followed by its (levels, covariates) coefficients."""
        slopes = part.trend.in_units(coefficients)
        return np.concatenate([np.append(own, each) for own, each in zip(figures, slopes, strict=True)])

    def _mean_state(self, analysis: Analysis, context: Context) -> list[np.ndarray]:
        part, estimate = analysis.slice, analysis.solved(context.workspace, context.progress.tick)
        change = part.increment(estimate.latent, estimate.coefficients)
        return [
            (variable.state + own)[self.window.kept]
            for variable, own in zip(part.variables, change, strict=True)
        ]

    def std(self, analyses: Iterable[Analysis], context: Context, exact: bool) -> dict[str, Any]:
        """``std``, and its relative ``error``."""
        from xdamp.inference import uncertainty  # It loads SciPy, which the command's help must not wait for.

        std, errors, last = self._empty(), [], None
        for row, analysis in enumerate(analyses):
            part = analysis.slice
            if last is None or not _has_map_of(analysis, last, context.workspace):
                variance, error = uncertainty.variance_map(
                    analysis, context.workspace, exact, context.progress.tick
                )
            last, is_plain = analysis, all(variable.link.is_identity for variable in part.variables)
            states = (
                [v.state[self.window.kept] for v in part.variables]
                if is_plain
                else self._mean_state(analysis, context)
            )
            for number, (variable, state) in enumerate(zip(part.variables, states, strict=True)):
                spread = np.where(np.isnan(state), np.nan, np.sqrt(variance[number, self.window.kept]))
                std[row, number] = variable.link.moments(state, spread)[1]
            # How far a linearised map is from the true one is not known.
            errors.append(error if part.is_linear else np.nan)
            context.progress.slices(1)
        return {"std": self._shaped(std), "error": np.max(errors)}

    def draw(self, analyses: Iterable[Analysis], context: Context, count: int, seed: int) -> dict[str, Any]:
        """``draws``, along an axis before that of the variables."""
        found = self._empty(count)
        for row, analysis in enumerate(analyses):
            states, own = self._mean_state(analysis, context), (seed, self.numbers[row])
            for number, draw in enumerate(draws(analysis, context.workspace, count, own, self.window.span)):
                for k, (variable, state) in enumerate(zip(analysis.slice.variables, states, strict=True)):
                    found[row, number, k] = variable.link.field(state + draw[k, self.window.kept])
                context.progress.tick(1)
            context.progress.slices(1)
        return {"draws": self._shaped(found)}

    def predict(self, analyses: Iterable[Analysis], context: Context, wanted: list[Places]) -> dict[str, Any]:
        """``predicted``: for each slice, at the places that are wanted of it."""
        found = []
        for analysis, places in zip(analyses, wanted, strict=True):
            found.append(_predicted(analysis, places, context) if len(places.y) else None)
            context.progress.slices(1)
        return {"predicted": found}


def _predicted(analysis: Analysis, places: Places, context: Context) -> Predicted:
    from xdamp.inference import uncertainty

    part, estimate = analysis.slice, analysis.solved(context.workspace, context.progress.tick)
    sites, status = Sites(part.domain, places, part.sites.interpolation), np.zeros(len(places.y), np.uint8)
    background = part.background_at(sites, status)
    (mean, std, error), known, relative_error = (
        np.full((3, len(sites)), np.nan),
        np.flatnonzero(status == 0),
        0.0,
    )
    # An ensemble's operator has an entry for each member, so many places are read a few at a time.
    for rows in np.array_split(known, len(known) // 50_000 + 1) if len(known) else ():
        some = sites.take(rows)
        fields = (term.operator(some).apply(u) for term, u in zip(part.terms, estimate.latent, strict=True))
        mean[rows] = sum(fields, background[rows] + part.trend.design(some) @ estimate.coefficients)
        error[rows] = part.error_at(some, np.zeros(len(rows)), np.zeros(len(rows)))
    if len(known):
        variance, relative_error = uncertainty.variance_at(analysis, context.workspace, places.take(known))
        std[known] = np.sqrt(variance)
    return Predicted(background, mean, std, error, relative_error if part.is_linear else np.nan)


def _has_map_of(analysis: Analysis, other: Analysis, workspace: Workspace) -> bool:
    """Whether two slices have one error map: a fixed network, with the same masks, under the same prior."""
    ours, theirs = analysis.slice, other.slice
    return (
        all(term.has_size_of(each) for term, each in zip(ours.terms, theirs.terms, strict=True))
        and all(ours.trend.is_flat)  # A lapse rate's prior follows each slice's innovations.
        and all(map(_are_alike, ours.variables, theirs.variables))
        and analysis.problem(workspace).shares_matrix(other.problem(workspace))
        and np.array_equal(ours.design, theirs.design, equal_nan=True)
    )


def _are_alike(ours: Variable, theirs: Variable) -> bool:
    pairs = [(a.field, b.field) for a, b in zip(ours.covariates, theirs.covariates, strict=True)]
    pairs.append((np.isnan(ours.state), np.isnan(theirs.state)))
    return all(np.array_equal(a, b, equal_nan=True) for a, b in pairs)
