"""Read the background and the prior's maps at the reports, for a bounded number of slices and reports."""

from collections.abc import Hashable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import xarray as xr

from xdamp.analysis.case import logarithm
from xdamp.analysis.request import Request
from xdamp.errors import InputError
from xdamp.fitting.innovations import Innovations
from xdamp.grids import EARTH_RADIUS, Grid, sphere
from xdamp.io.tables.dates import as_seconds
from xdamp.observations import Status, check_plausible, mark, screen
from xdamp.times import valid_time

_MOST_REPORTS = 200_000
#: Slices are read until they hold this many reports, or this many cells, but never fewer than these.
_ENOUGH_REPORTS, _MOST_CELLS, _FEWEST_SLICES, _MOST_SLICES = 50_000, 200_000_000, 24, 2_000
_CELLS_AT_ONCE = 8_000_000
#: Consecutive times that are taken together from a long series.
_RUN = 12


class _Part(NamedTuple):
    """The reports of one slice, or those from one time up to the next."""

    group: int
    rows: np.ndarray
    reads: list[dict[Hashable, int]]


def read_sample(request: Request, has_errors: bool) -> tuple[Innovations, np.ndarray]:
    """The innovations, and each report's status as far as it was found."""
    reports, grid = request.reports, request.options.grid
    status, parts = reports.status.copy(), _parts(request)
    slices = _read(request, [index for part in parts for index in part.reads])
    seconds = np.zeros(1)
    if request.time_dim is not None and (when := valid_time(request.field)) is not None:
        seconds = as_seconds(when.values.ravel())
    found, usable = [], np.zeros(len(reports), bool)
    for part in parts:
        data, reason = _innovations(request, part, [next(slices) for _ in part.reads], seconds - seconds[0])
        status[part.rows], usable[part.rows[reason == 0]] = reason, True
        found.append((data.take(reason == 0), part.rows[reason == 0]))
    status[usable] = Status.USED
    data = Innovations(*map(np.concatenate, zip(*(each for each, _ in found), strict=True)))
    rows = np.concatenate([each for _, each in found])

    value, guess = reports.value[rows], data.value
    if request.prior.positive:
        # As in the analysis, a value that cannot be told from zero counts as its own error.
        floor = data.error if has_errors else 0.05 * np.abs(value).sum() / max(len(value), 1) or 1.0
        value = np.maximum(value, floor)
        data = data._replace(value=np.log(value) - guess, error=data.error / value)
    else:
        check_plausible(value, guess, np.inf, request.options.units)
        data = data._replace(value=value - guess)
    if (data.weights.max(1) > 0.999).all():
        corner = np.arange(len(rows)), data.weights.argmax(1)
        data = data._replace(nodes=data.nodes[corner][:, None], weights=np.ones((len(rows), 1)))
    data = data._replace(group=np.unique(data.group, return_inverse=True)[1])
    return data.distinct(grid.spacing), status


def _parts(request: Request) -> list[_Part]:
    """Slices spread evenly over those that have reports, and all their reports or a share of them."""
    matches, dims, time_dim = request.matches, request.batch_dims, request.time_dim
    axes, parts = [dims.index(dim) for dim in matches.dims], []
    for group, index in enumerate(np.ndindex(*(request.field.sizes[dim] for dim in dims))):
        rows, where = matches.rows(tuple(index[axis] for axis in axes)), dict(zip(dims, index, strict=True))
        if not len(rows):
            continue
        if time_dim is None or matches.time_position is None:
            parts.append(_Part(group, rows, [where]))
            continue
        rows = rows[np.argsort(matches.time_position[rows], kind="stable")]
        times, starts = np.unique(matches.time_position[rows].astype(int), return_index=True)
        for time, own in zip(times, np.split(rows, starts[1:]), strict=True):
            sides = range(1 + bool((matches.time_position[own] > time).any()))
            parts.append(_Part(group, own, [where | {time_dim: int(time) + side} for side in sides]))
    if not parts:
        return [_Part(0, np.zeros(0, int), [])]

    each = sum(len(part.rows) for part in parts) / len(parts)
    most = np.clip(
        min(_ENOUGH_REPORTS / each, _MOST_CELLS / request.options.grid.size), _FEWEST_SLICES, _MOST_SLICES
    )
    if len(parts) > most:
        run = 1 if time_dim is None else _RUN
        starts = np.linspace(0, len(parts) - run, int(most) // run).astype(int)
        parts = [parts[k] for k in np.unique(starts[:, None] + np.arange(run))]
    parts = [part._replace(rows=_thinned(request, part.rows)) for part in parts]
    if (share := _MOST_REPORTS / sum(len(part.rows) for part in parts)) < 1:
        parts = [part._replace(rows=part.rows[_lots(request, part.rows) < share]) for part in parts]
    return parts


def _thinned(request: Request, rows: np.ndarray) -> np.ndarray:
    """The reports that thinning keeps. A super-observation weighs as one report, so one stands in for it."""
    qc, reports, grid = request.options.qc, request.reports, request.options.grid
    if qc is None or (qc.thin or qc.superob) is None:
        return rows
    assert reports.error is not None
    y, x = reports.y[rows], reports.x[rows]
    found = screen(
        replace(qc, background=None, neighbours=None, thin=qc.thin or qc.superob, superob=None),
        points=_points(grid, y, x) if grid.on_sphere else np.column_stack([y, x]),
        innovation=reports.value[rows],
        error=reports.error[rows],
        sigma=np.ones(len(rows)),
        correlation=np.zeros_like,
        cell=grid.locate(y, x, "nearest").cells[:, 0],
        length_unit=grid.length_unit,
    )
    return rows[found.status == 0]


def _lots(request: Request, rows: np.ndarray) -> np.ndarray:
    """A number in [0, 1) from each report's place and value, and so not from its row."""
    reports, mixed = request.reports, np.zeros(len(rows), np.uint64)
    x = reports.x[rows] % 360 if request.options.grid.on_sphere else reports.x[rows]
    for column in (reports.y[rows], x, reports.value[rows]):
        mixed = (mixed ^ column.astype(np.float32).view(np.uint32)) * np.uint64(0x9E3779B97F4A7C15)
        mixed ^= mixed >> np.uint64(29)
    return mixed * np.uint64(0xBF58476D1CE4E5B9) / 2.0**64


def _read(request: Request, indices: list[dict[Hashable, int]]) -> Iterator[list[np.ndarray]]:
    """Each slice's layers, as numbers or grid-shaped. Lazy ones are computed a few slices at a time."""
    grid, layers = request.options.grid, request.layers
    fixed = {k: layer.compute() for k, layer in enumerate(layers) if set(layer.dims) <= set(grid.dims)}

    def shaped(layer: xr.Variable) -> np.ndarray:
        if not layer.ndim:
            return layer.values
        return layer.set_dims(dict(zip(grid.dims, grid.shape, strict=True))).transpose(*grid.dims).values

    at_once = max(_CELLS_AT_ONCE // grid.size, 1)
    for start in range(0, len(indices), at_once):
        batch = [
            [fixed.get(k, layer).isel(index, missing_dims="ignore") for k, layer in enumerate(layers)]
            for index in indices[start : start + at_once]
        ]
        if request.is_lazy:
            import dask

            (batch,) = dask.compute(batch)
        yield from ([shaped(layer) for layer in own] for own in batch)


def _points(grid: Grid, y: np.ndarray, x: np.ndarray) -> np.ndarray:
    y, x = np.asarray(y, float), np.asarray(x, float)
    if grid.on_sphere:
        return EARTH_RADIUS * np.moveaxis(sphere.unit_vectors(y, x), 0, -1)
    return np.stack([x, y, np.zeros_like(x)], -1)


def _nodes(grid: Grid, cells: np.ndarray) -> np.ndarray:
    return _points(grid, *(axis[np.unravel_index(cells, grid.shape)] for axis in grid.positions()))


def _innovations(
    request: Request, part: _Part, slices: list[list[np.ndarray]], seconds: np.ndarray
) -> tuple[Innovations, np.ndarray]:
    """With the background in place of the value, and each row's status."""
    reports, grid, rows = request.reports, request.options.grid, part.rows
    assert reports.error is not None
    position = request.matches.time_position
    step = np.zeros(len(rows)) if position is None else position[rows]
    at = grid.locate(reports.y[rows], reports.x[rows], request.options.interpolation)
    seen, weights = np.zeros((len(request.layers), len(rows))), at.weights
    for (background, *maps), share in zip(slices, (1 - step % 1, step % 1), strict=False):
        if np.isinf(background).any():
            raise InputError("The background holds infinite values. Make them NaN, to leave those cells out.")
        state = logarithm(background) if request.prior.positive else background
        for total, layer in zip(seen, (state, *maps), strict=True):
            total += np.where(share > 0, share * (at.sample(layer) if layer.ndim else layer), 0)
    if slices and slices[0][0].ndim:
        weights = weights * ~np.isnan(slices[0][0].reshape(-1)[at.cells])
    guess, lengthscale, sigma, *fields = seen
    covariates = request.covariates[rows]
    for own, field, given in zip(covariates.T, fields, request.layers[3:], strict=True):
        if given.size > 1:  # A single number says nothing about a report that lacks its own.
            np.copyto(own, field, where=np.isnan(own))

    status = np.zeros(len(rows), np.uint8)
    mark(status, ~at.inside, Status.OFF_GRID)
    mark(status, np.isnan(guess) | ~weights.any(1), Status.MASKED_CELL)
    mark(status, ~np.isfinite(covariates).all(1), Status.MISSING_COVARIATE)
    point = _points(grid, reports.y[rows], reports.x[rows])
    nodes = cell = _nodes(grid, at.cells)
    if request.options.interpolation == "nearest":
        cell = _nodes(grid, grid.locate(reports.y[rows], reports.x[rows]).cells)
    sides = np.stack([cell[:, 1::2] - cell[:, ::2], cell[:, 2:] - cell[:, :2]], 1).mean(2)
    nodes = np.where(np.isfinite(nodes) & (weights > 0)[..., None], nodes, point[:, None])
    weights = weights / np.maximum(weights.sum(1, keepdims=True), 1e-300)
    before = step.astype(int)
    times = seconds[np.column_stack([before, np.minimum(before + 1, len(seconds) - 1)])]
    group, error = np.full(len(rows), part.group), reports.error[rows]
    found = guess, group, point, nodes, weights, sides, error, sigma, lengthscale, covariates, step, times
    return Innovations(*found), status
