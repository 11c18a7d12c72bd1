"""One field's analysis, checked and arranged but not yet run."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from math import prod
from typing import Any
from weakref import WeakValueDictionary

import numpy as np
import xarray as xr

from xdamp import observations, units
from xdamp.analysis import limits
from xdamp.analysis.case import Options, Sightings
from xdamp.analysis.jobs import Job, Window, windows
from xdamp.analysis.layers import find_layers
from xdamp.engines.settings import as_engine
from xdamp.errors import InputError
from xdamp.grids import find_grid
from xdamp.io.tables import columns
from xdamp.io.tables.dates import as_seconds
from xdamp.io.tables.numbers import as_numbers, is_fill
from xdamp.observations import Matches, Reports, Status, mark
from xdamp.observations.matching import check_one_series
from xdamp.priors import spectrum
from xdamp.priors.matern import Matern
from xdamp.times import as_timedelta, valid_time


@dataclass(frozen=True, eq=False)
class Request:
    field: xr.DataArray
    prior: Matern
    options: Options
    layers: list[xr.Variable]  #: The background, the lengthscale, sigma and each covariate.
    reports: Reports  #: Their status holds all that is known without reading the field.
    matches: Matches
    covariates: np.ndarray  #: (reports, covariates): each report's own values, or NaN.
    time_dim: Hashable | None  #: The dimension that is solved jointly.
    windows: list[Window]

    @cached_property
    def batch_dims(self) -> tuple[Hashable, ...]:
        """The dimensions whose slices are analysed apart."""
        return tuple(dim for dim in self.field.dims if dim not in self.solved_dims)

    @property
    def solved_dims(self) -> tuple[Hashable, ...]:
        return (() if self.time_dim is None else (self.time_dim,)) + self.options.grid.dims

    @property
    def is_lazy(self) -> bool:
        return any(layer.chunks is not None for layer in (self.field.variable, *self.layers))

    def job(self, block: tuple[range, ...], window: Window) -> Job:
        """The work for a block of slices, which carries only their own reports."""
        shape, sizes = tuple(map(len, block)), [self.field.sizes[dim] for dim in self.batch_dims]
        indices = np.indices(shape).reshape(len(shape), prod(shape)).T + [part.start for part in block]
        indices = indices.astype(int)
        axes = [self.batch_dims.index(dim) for dim in self.matches.dims]
        groups: dict[tuple[int, ...], int] = {}
        group = [groups.setdefault(tuple(index[axes]), len(groups)) for index in indices]
        numbers = [int(np.ravel_multi_index(index, sizes)) if sizes else 0 for index in map(tuple, indices)]
        return Job(
            self.options, shape, [self._sightings(key, window) for key in groups], group, numbers, window
        )

    @cached_property
    def _made(self) -> WeakValueDictionary[Hashable, Sightings]:
        return WeakValueDictionary()

    def _sightings(self, index: tuple[int, ...], window: Window) -> Sightings:
        """Jobs that the same reports serve share one copy of them."""
        if (made := self._made.get((index, window.span))) is not None:
            return made
        rows, position, reports = self.matches.rows(index), self.matches.time_position, self.reports
        values = self.matches.values(index)
        if self.time_dim is None or position is None:
            position = None if self.time_dim is None else np.zeros(0)
        else:
            inside = (position[rows] >= window.span.start) & (position[rows] <= window.span.stop - 1)
            rows, values = rows[inside], values[inside]
            position = position[rows] - window.span.start
        assert reports.error is not None
        parts = (reports.y, reports.x, reports.value, reports.error, reports.status, self.covariates)
        own: list[Any] = [rows, *(part[rows] for part in parts), position]
        own[3] = values
        made = self._made[index, window.span] = Sightings(*own)
        return made


def make_request(
    field: xr.DataArray,
    obs: Any,
    prior: Matern,
    *,
    obs_error: Any = None,
    method: Any = "message-passing",
    interpolation: str = "linear",
    qc: Any = None,
    window: Any = None,
    operator: Any = None,
    sole: bool = True,
    detail: bool = False,
) -> Request:
    """``obs`` may be ``Reports``. ``detail`` also evaluates the reports that have a place but no value."""
    if not isinstance(prior, Matern):
        raise InputError(f"prior={prior!r} must be an xdamp.Matern, such as Matern('300 km', sigma=1.5).")
    if interpolation not in ("linear", "nearest"):
        raise InputError(f"interpolation={interpolation!r} must be 'linear' or 'nearest'.")
    if operator is not None and not callable(operator):
        raise InputError(
            f"operator={operator!r} must be a JAX function of the field's values at the reports."
        )
    if "units" not in field.attrs and (unit := getattr(prior.mean, "attrs", {}).get("units")):
        field = field.assign_attrs(units=unit)
    grid, engine, qc = find_grid(field), as_engine(method), observations.as_quality_control(qc)
    if empty := [dim for dim, size in field.sizes.items() if not size]:
        raise InputError(f"The field is empty along {empty}. Check the selection that made it.")
    time_dim, spans = _times(field, prior)
    longest = () if time_dim is None else (max(len(part.span) for part in spans),)
    dtype = field.dtype if field.dtype.kind == "f" else np.dtype(float)
    limits.check_solve(
        engine,
        longest + (grid.shape if len(grid.shape) == 2 else grid.mesh(0).shape),
        spectrum.degree_of(prior.nu),
        0 if field.chunks else 2 * field.size * dtype.itemsize,
    )
    layers = find_layers(field, grid, prior)
    if any(time_dim in layer.dims for layer in layers[1:3]):
        raise InputError(f"With a timescale, sigma and the lengthscale must not vary along {time_dim!r}.")

    reports = obs
    if not isinstance(obs, Reports):
        reports = observations.collect(
            obs, field, grid, obs_error=obs_error, convert_units=operator is None, sole=sole
        )
    observations.warn_if_vector_near_pole(field, reports)
    status = reports.status
    if detail:
        status = np.where(status == Status.MISSING_VALUE, 0, status).astype(np.uint8)
    matches = observations.match(
        replace(reports, status=status), field, grid, window=window, joint_time=time_dim is not None
    )
    reports = replace(reports, status=np.where(reports.status == 0, matches.status, reports.status))
    # Jobs get the maps as arrays, a block at a time.
    bare = replace(prior, lengthscale=1, sigma=1, mean=None, covariates=None)
    names = None if prior.covariates is None else tuple(prior.covariates)
    unit = None if operator is not None else field.attrs.get("units")
    options = Options(
        grid, bare, names, engine, interpolation, qc, operator, len(reports), unit, dtype, detail
    )
    request = Request(
        field, prior, options, layers, reports, matches, _own_covariates(reports, prior), time_dim, spans
    )
    if request.is_lazy:
        mark(reports.status, ~grid.locate(reports.y, reports.x, "nearest").inside, Status.OFF_GRID)
    return request


def _times(field: xr.DataArray, prior: Matern) -> tuple[Hashable | None, list[Window]]:
    when = None if prior.timescale is None else valid_time(field)
    if prior.timescale is not None and when is None:
        raise InputError("The prior has a timescale, but the field has no dates. Give it a time coordinate.")
    if when is None or when.size == 1:
        return None, [Window(range(1), range(1), None)]
    when = when.squeeze()
    seconds = as_seconds(when.values)
    check_one_series(seconds, when)
    steps = np.diff(seconds) / as_timedelta(prior.timescale, "timescale").total_seconds()
    return when.dims[0], windows(np.abs(steps))


def _own_covariates(reports: Reports, prior: Matern) -> np.ndarray:
    found = np.full((len(reports), len(prior.covariates or ())), np.nan)
    for own, (name, given) in zip(found.T, (prior.covariates or {}).items(), strict=True):
        if (column := columns.named(reports.table.columns, name)) is not None:
            values = as_numbers(reports.table[column])
            values = np.where(is_fill(values) | np.isinf(values), np.nan, values)
            unit = given.attrs.get("units") if isinstance(given, xr.DataArray) else None
            own[:] = units.convert(values, columns.units_of(reports.table, column), unit)
        elif len(reports) and not isinstance(given, xr.DataArray):
            raise InputError(
                f"The covariate {name!r} is the number {given}, so each report needs its own value, but "
                f"there is no such column among {columns.listed(reports.table.columns)}."
            )
    return found
