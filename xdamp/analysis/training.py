"""Read a request's slices for a fit: a bounded number of them, and of their reports."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from math import prod

import numpy as np

from xdamp.analysis.blocks import layers_of
from xdamp.analysis.jobs import Job
from xdamp.analysis.request import Block, Request
from xdamp.analysis.windows import Window
from xdamp.fitting.sample import Sample, joined
from xdamp.inference.screening import check_units, screen_sites
from xdamp.inference.slice import Slice, SliceReports
from xdamp.observations import Status
from xdamp.observations.levels import vertical_axis
from xdamp.priors.features import Feature, Features

_MOST_REPORTS = 200_000
#: Slices are read until they hold this many reports, or this many cells, but never fewer than these.
_ENOUGH_REPORTS, _MOST_CELLS, _FEWEST_SLICES, _MOST_SLICES = 50_000, 200_000_000, 24, 2_000
_CELLS_AT_ONCE = 8_000_000
#: A long series is read in runs of consecutive times, of at most this many cells.
_LONGEST_RUN, _CELLS_IN_RUN = 48, 50_000_000


def read_sample(
    request: Request, features: Sequence[Sequence[str]] = (), covariates: Sequence[str] = ()
) -> tuple[Sample, np.ndarray]:
    """The sample, and each report's status as far as it was found.

    ``features`` name those of the background to read for each variable, and ``covariates`` more to try.
    """
    status = np.concatenate([each.reports.status for each in request.matched])
    jobs, is_usable, found = list(request.jobs(_pieces(request))), np.zeros(len(status), bool), []
    if (share := _MOST_REPORTS / max(sum(len(job.reports[0].rows) for job in jobs), 1)) < 1:
        jobs = [
            replace(job, reports=[_some(job.reports[0], share, request.plan.grid.on_sphere)]) for job in jobs
        ]
    axis = vertical_axis(request.field, request.plan.grid)
    for group, (job, layers) in enumerate(zip(jobs, _read(request, jobs), strict=True)):
        ((part, own_features),) = job.slices(layers)
        status[part.reports.rows], is_usable[part.reports.rows[part.used]] = part.status, True
        sample = _sample(request, part, own_features, features, covariates)
        points = sample.points._replace(
            group=np.full(sample.size, group), time=sample.points.time + job.window.span.start
        )
        level = points.level + (0 if axis is None else job.indices[0].get(axis.dim, 0))
        found.append(sample._replace(points=points, level=level))
    status[is_usable] = Status.USED
    sample = joined(found)
    points = sample.points._replace(group=np.unique(sample.points.group, return_inverse=True)[1])
    return sample._replace(points=points, axes=sample.axes._replace(times=request.times)).distinct(), status


def _pieces(request: Request) -> list[tuple[Block, Window]]:
    """Slices spread evenly over those that have reports."""
    dims, times = request.batch_dims, len(request.times)
    cells = request.plan.grid.size * len(request.plan.levels) * len(request.subjects)
    run = min(times, int(np.clip(_CELLS_IN_RUN // cells, 3, _LONGEST_RUN)))
    starts = [0] if run == times else [*range(0, times - run, run), times - run]
    pieces, counts = [], []
    for index in np.ndindex(*(request.field.sizes[dim] for dim in dims)):
        where, in_run = dict(zip(dims, index, strict=True)), np.zeros(len(starts), int)
        for each in request.matched:
            rows = each.matches.rows(each.key(where))
            time = np.zeros(len(rows)) if each.places.time is None else each.places.time[rows]
            in_run += np.bincount(np.searchsorted(starts, time, "right") - 1, minlength=len(starts))
        for start, count in zip(starts, in_run, strict=True):
            if count:
                span = range(start, start + run)
                pieces.append((tuple(range(k, k + 1) for k in index), Window(span, span)))
                counts.append(count)
    if not pieces:
        return [((range(1),) * len(dims), Window(range(run), range(run)))]
    most = min(_ENOUGH_REPORTS / np.mean(counts), _MOST_CELLS / (cells * run))
    most = int(np.clip(most, -(-_FEWEST_SLICES // run), -(-_MOST_SLICES // run)))
    return [
        pieces[k]
        for k in np.unique(np.linspace(0, len(pieces) - 1, min(most, len(pieces))).round().astype(int))
    ]


def _some(reports: SliceReports, share: float, on_sphere: bool) -> SliceReports:
    """Drawn by each report's place and value, and so not by its row."""
    mixed = np.zeros(len(reports.rows), np.uint64)
    x = reports.places.x % 360 if on_sphere else reports.places.x
    for column in (reports.places.y, x, reports.value):
        mixed = (mixed ^ column.astype(np.float32).view(np.uint32)) * np.uint64(0x9E3779B97F4A7C15)
        mixed ^= mixed >> np.uint64(29)
    rows = mixed * np.uint64(0xBF58476D1CE4E5B9) / 2.0**64 < share
    return SliceReports(reports.rows[rows], reports.places.take(rows), *(part[rows] for part in reports[2:]))


def _read(request: Request, jobs: list[Job]) -> Iterator[list[np.ndarray]]:
    """Each job's layers. Lazy ones are computed a few slices at a time."""
    varying = {*request.batch_dims, request.time_dim}
    request = replace(
        request, layers=[each if varying & {*each.dims} else each.compute() for each in request.layers]
    )
    at_once = max(
        _CELLS_AT_ONCE // (prod(map(len, (jobs[0].times, request.plan.levels))) * request.plan.grid.size), 1
    )
    for start in range(0, len(jobs), at_once):
        some = jobs[start : start + at_once]
        blocks = (tuple(range(k, k + 1) for k in job.indices[0].values()) for job in some)
        batch = [layers_of(request, block, job.window.span) for block, job in zip(blocks, some, strict=True)]
        if request.is_lazy:
            import dask

            (batch,) = dask.compute(batch)
        yield from ([np.asarray(layer) for layer in own] for own in batch)


def _sample(
    request: Request,
    part: Slice,
    features: list[Features],
    names: Sequence[Sequence[str]],
    more: Sequence[str],
) -> Sample:
    at = np.flatnonzero(part.used)
    at = at[~check_units(part, at, np.full(len(at), np.inf))]
    value, error, shape = (part.value - part.guess)[at], part.error[at], np.ones(len(at))
    if not part.is_linear:
        # As in the analysis, a value that cannot be told from zero counts as its own error.
        seen = part.value[at]
        seen = np.maximum(seen, error if error.any() else 0.05 * np.abs(seen).sum() / max(len(at), 1) or 1.0)
        value, error, shape = np.log(seen) - part.guess[at], error / seen, 1 / seen
    sites, qc = part.sites.take(at), request.plan.qc
    if qc is not None and (qc.thin or qc.superob) is not None:
        # A super-observation weighs as one report, so one stands in for it.
        thinning = replace(qc, background=None, neighbours=None, thin=qc.thin or qc.superob, superob=None)
        kept = screen_sites(thinning, sites, value, np.where(error > 0, error, 1.0), shape, None).status == 0
        sites, value, error, shape = sites.take(kept), value[kept], error[kept], shape[kept]

    covariates: dict[str, np.ndarray] = {}
    logs = {name: np.zeros(len(sites)) for own in names for name in own}
    for number, (variable, own) in enumerate(zip(part.variables, features, strict=True)):
        is_own = sites.variable == number
        found = {each.name: each.at(sites) for each in variable.covariates}
        found |= {name: sites.sample(own(Feature(name))) for name in more}
        for name, values in found.items():
            np.copyto(covariates.setdefault(name, np.zeros(len(sites))), values, where=is_own)
        for name in names[number] if names else ():
            np.copyto(logs[name], np.nan_to_num(sites.sample(own(Feature(name)))), where=is_own)
    return Sample(
        value,
        sites.variable,
        error,
        shape,
        sites.points.level,
        sites.nearest_nodes(),
        np.zeros((len(sites), 0, 3)) if names else sites.cell_sides(),
        sites.points,
        tuple(term.loading(sites) for term in part.terms),
        covariates,
        logs,
        part.domain.axes,
    )
