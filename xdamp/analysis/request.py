"""The analysis of variables that are solved together, checked and arranged but not yet run."""

from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from math import inf, prod
from typing import Any

import numpy as np
import xarray as xr

from xdamp import observations
from xdamp.analysis.jobs import Job
from xdamp.analysis.matched import Matched, match_reports, turned_to_grid
from xdamp.analysis.members import MEMBER, member_dim
from xdamp.analysis.plan import Plan
from xdamp.analysis.planning import Planner
from xdamp.analysis.subjects import Settings, Subject
from xdamp.analysis.terrain import elevations
from xdamp.analysis.windows import ONE_TIME, Window, diffusion_steps, windows
from xdamp.caching import cached_property
from xdamp.engines.settings import Exact, choose_engine, is_small
from xdamp.engines.variational import solver as variational
from xdamp.errors import InputError, ObservationWarning, warn
from xdamp.grids import Grid, find_grid
from xdamp.grids.latlon import LatLonGrid
from xdamp.inference import limits
from xdamp.inference.linear import Method
from xdamp.inference.slice import SliceReports
from xdamp.io.tables.dates import as_seconds
from xdamp.observations import Status, mark
from xdamp.observations.timing import check_one_series
from xdamp.priors.domain import cells_are_nodes, joined_places
from xdamp.priors.terms.wind import WindTerm
from xdamp.times import holds_dates, valid_time

Block = tuple[range, ...]


@dataclass(frozen=True, eq=False)
class Request:
    subjects: Sequence[Subject]
    settings: Settings
    plan: Plan
    layers: list[xr.Variable]
    members: list[list[xr.Variable | None]]
    matched: Sequence[Matched]  #: Each variable's reports, with all that is known without reading the field.
    time_dim: Hashable | None  #: If it is solved jointly, like the next.
    level_dim: Hashable | None
    member_dim: Hashable | None  #: If the background is itself the prior's ensemble.
    times: np.ndarray  #: In seconds; a single zero if they are not joined.
    windows: list[Window]
    sources: list[tuple[Any, Any]]  #: What each of the plan's terms came from.

    @property
    def field(self) -> xr.DataArray:
        """The first variable, whose dimensions the others share."""
        return self.subjects[0].field

    @cached_property
    def batch_dims(self) -> tuple[Hashable, ...]:
        """The dimensions whose slices are analysed apart."""
        return tuple(dim for dim in self.field.dims if dim not in self.solved_dims)

    @property
    def solved_dims(self) -> tuple[Hashable, ...]:
        return tuple(dim for dim in (self.time_dim, self.level_dim) if dim is not None) + self.plan.grid.dims

    @property
    def is_lazy(self) -> bool:
        return any(layer.chunks is not None for layer in (self.field.variable, *self.layers))

    def jobs(self, pieces: Iterable[tuple[Block, Window]]) -> Iterator[Job]:
        """The work for blocks of slices. Each carries only its own reports, and jobs share what is alike."""
        made: dict[Hashable, SliceReports] = {}
        dims, sizes = self.batch_dims, [self.field.sizes[dim] for dim in self.batch_dims]
        for block, window in pieces:
            shape, reports, numbers, indices = tuple(map(len, block)), [], [], []
            for offset in np.ndindex(shape):
                index = {dim: along[k] for dim, along, k in zip(dims, block, offset, strict=True)}
                key = window.span, *(each.key(index) for each in self.matched)
                if key not in made:
                    made[key] = self._reports(index, window)
                reports.append(made[key])
                numbers.append(int(np.ravel_multi_index(tuple(index.values()), sizes)) if sizes else 0)
                indices.append(index)
            span = slice(window.span.start, window.span.stop)
            members = [
                [m if m is None else m.isel({self.time_dim: span}, "ignore") for m in each]
                for each in self.members
            ]
            axes = self.time_dim, self.level_dim, *self.plan.grid.dims
            ensemble = (
                None if self.member_dim is None else (self.member_dim, self.field.sizes[self.member_dim])
            )
            yield Job(
                self.plan, shape, indices, numbers, reports, window, self.times[span], axes, members, ensemble
            )

    def _reports(self, index: dict[Hashable, int], window: Window) -> SliceReports:
        parts = [each.serving(index, window.span) for each in self.matched]
        if len(parts) == 1:
            return parts[0]
        starts = np.cumsum([0, *(len(each.reports) for each in self.matched)])
        rows = np.concatenate([part.rows + start for part, start in zip(parts, starts, strict=False)])
        places = joined_places([part.places for part in parts])
        places = places._replace(
            variable=np.repeat(np.arange(len(parts)), [len(part.rows) for part in parts])
        )
        return SliceReports(
            rows, places, *(np.concatenate(each) for each in list(zip(*parts, strict=True))[2:])
        )


def make_request(
    subjects: Sequence[Subject], settings: Settings, *, detail: bool = False, solve: bool = True
) -> Request:
    """``detail`` also evaluates the reports that have a place but no value, and copies what could be changed.

    Without ``solve`` the request is only read, and need not fit in memory.
    """
    field, grid = subjects[0].field, find_grid(subjects[0].field)
    _check_alike(subjects, grid)
    has_elevations = settings.terrain is not None and any(
        elevations(each.reports.table, each.name) is not None for each in subjects
    )
    if settings.terrain is not None and not has_elevations and any(len(each.reports) for each in subjects):
        warn(
            "The reports have no 'elevation' column, so each is taken to lie on the terrain, and no lapse "
            "rate is found. Add each report's height above sea level, in metres.",
            ObservationWarning,
        )
    planner = Planner(subjects, grid, settings, has_elevations)
    time_dim, times, spans = _times(field, grid, planner)
    level_dim, levels = None, np.zeros(1)
    if planner.levels is not None and any(term.kernel.vertical for term in planner.terms):
        level_dim, levels = planner.levels.dim, planner.levels.distance
    for term in planner.terms:
        if joined := {time_dim, level_dim} & set(planner.layers[term.lengthscale].dims):
            raise InputError(f"The lengthscale must not vary along {joined.pop()!r}, which the prior joins.")
    if len(subjects) > 1 and any(
        each.operator or not each.link.transforms_reports for each in planner.variables
    ):
        raise InputError(
            "An operator, or positive=True, cannot be used with a prior that joins several variables."
        )

    for term in planner.terms:
        if term.kind is WindTerm:
            subjects = turned_to_grid(subjects, term.fields["components"])
            break
    else:
        for subject in subjects:
            observations.warn_if_vector_near_pole(subject.field, subject.reports)
    columns = max(len(each.covariates) for each in planner.variables)
    matched = [match_reports(each, settings, (time_dim, level_dim), columns, detail) for each in subjects]
    needs = planner.needs(time_dim, level_dim)._replace(is_small=is_small(grid.size, field.size // grid.size))
    if isinstance(settings.method, Exact) and needs.dense_because:
        needs = needs._replace(reports=sum(each.most_in_a_slice(field, spans) for each in matched))
    method = Method(choose_engine(settings.method, needs), needs)
    dtype = np.result_type(
        *(each.field.dtype if each.field.dtype.kind == "f" else float for each in subjects)
    )
    terms = tuple(planner.terms)
    plan = Plan(
        grid, planner.variables, terms, planner.terrain, planner.has_barrier, levels, method,
        settings.interpolation, settings.qc, dtype, detail,
    )  # fmt: skip
    # A series whose own times are the members is no ensemble of one state.
    is_ensemble = planner.member_dim is not None and not holds_dates(field[planner.member_dim])
    request = Request(
        subjects, settings, plan, planner.layers, planner.members, matched, time_dim, level_dim,
        planner.member_dim if is_ensemble else None, times, spans, planner.sources,
    )  # fmt: skip
    if solve:
        _check_memory(request)
    if request.is_lazy:
        for each in matched:
            mark(
                each.reports.status,
                ~grid.locate(each.reports.y, each.reports.x, "nearest").inside,
                Status.OFF_GRID,
            )
    return _owning(request) if detail else request


def warn_if_spread_shrinks(request: Request) -> None:
    dim = member_dim(request.field)
    if dim is None or dim == request.member_dim or request.field.sizes[dim] < 3:
        return
    if all(dim in each.matches.dims or not (each.reports.status == 0).any() for each in request.matched):
        return
    background = request.layers[request.plan.variables[0].background]
    if dim in background.dims and (
        background.chunks is not None or not background[{dim: 0}].equals(background[{dim: 1}])
    ):
        warn(
            f"Every member along {dim!r} is drawn towards the same reports, so the analysed members' spread "
            "is smaller than the analysis error. To give them the posterior's spread, pass the members as "
            "ensemble= too."
        )


def _owning(request: Request) -> Request:
    """So that changing the inputs afterwards changes nothing."""
    own = [layer.copy(deep=layer.chunks is None) for layer in request.layers]
    members = [[m if m is None else m.copy(deep=m.chunks is None) for m in each] for each in request.members]
    subjects = [
        replace(each, reports=matched.reports, field=_labels_of(each.field))
        for each, matched in zip(request.subjects, request.matched, strict=True)
    ]
    return replace(request, layers=own, members=members, subjects=subjects)


def _labels_of(field: xr.DataArray) -> xr.DataArray:
    """A field's labels and chunks, without its values."""
    if field.chunks is not None:
        return field.copy(deep=False)
    return field.copy(deep=True, data=np.broadcast_to(np.zeros((), field.dtype), field.shape))


def _check_alike(subjects: Sequence[Subject], grid: Grid) -> None:
    first = subjects[0].field
    if empty := [dim for dim, size in first.sizes.items() if not size]:
        raise InputError(f"The field is empty along {empty}. Check the selection that made it.")
    for other in subjects[1:]:
        if set(other.field.dims) != set(first.dims) or not find_grid(other.field).matches(grid):
            raise InputError(
                f"The prior joins {first.name!r}, on {first.dims}, and {other.name!r}, on "
                f"{other.field.dims}. They need the same grid and dimensions."
            )


def _times(
    field: xr.DataArray, grid: Grid, planner: Planner
) -> tuple[Hashable | None, np.ndarray, list[Window]]:
    timed = [term for term in planner.terms if term.kernel.timescale]
    when = valid_time(field) if timed else None
    if timed and when is None:
        raise InputError("The prior has a timescale, but the field has no dates. Give it a time coordinate.")
    if when is None or when.size == 1:
        return None, np.zeros(1), [ONE_TIME]
    when = when.squeeze()
    seconds = as_seconds(when.values)
    check_one_series(seconds, when)
    slowest = np.full(len(seconds) - 1, inf)
    for term in timed:
        steps = np.abs(np.diff(seconds)) / term.kernel.timescale
        if term.kernel.is_diffusion:
            mesh, length = grid.mesh(0), float(planner.layers[term.lengthscale].max().values)
            coupling = np.max((mesh.x_conductance + mesh.y_conductance) / mesh.area) * term.lattice.anisotropy
            steps = diffusion_steps(steps, 1 + 2 * coupling * length**2)
        slowest = np.minimum(slowest, steps)
    return when.dims[0], seconds - seconds[0], windows(slowest)


def _goes_round(grid: Grid) -> bool:
    """A huge grid must be judged without building its mesh."""
    return (
        isinstance(grid, LatLonGrid) and grid.columns.periodic
        if cells_are_nodes(grid)
        else grid.mesh(0).periodic
    )


def _check_memory(request: Request) -> None:
    plan, (engine, needs) = request.plan, request.plan.method
    grid, fix = plan.grid, "Use a coarser grid or a region"
    times = max(len(window.span) for window in request.windows)
    mesh = grid.shape if cells_are_nodes(grid) else grid.mesh(0).shape
    shape = mesh if request.time_dim is None else (times, *mesh)
    if plan.method.solves_for_weights:
        counts = (next(m for m in each if m is not None).sizes[MEMBER] for each in request.members)
        modes = [
            next(counts) if term.sigma is None else 8 if term.kernel.height < inf else 1
            for term in plan.terms
        ]
        levels = [1 if term.kernel.vertical == inf else len(plan.levels) for term in plan.terms]
        is_zonal = not plan.has_barrier and _goes_round(grid)
        needed = variational.memory(
            [(m, times, z, *mesh) for m, z in zip(modes, levels, strict=True)], is_zonal
        )
    else:
        needed = engine._memory(shape, needs.degree)
        fix += ", or the default method" if isinstance(engine, Exact) else ""
    fix += "" if request.time_dim is None else ", or a shorter timescale"
    results = (
        0 if request.field.chunks else 2 * len(request.subjects) * request.field.size * plan.dtype.itemsize
    )
    if results > limits.memory_limit() / 4:
        fix = "Chunk the field along its other dimensions with .chunk(), and write the result to a file"
    limits.require_memory(
        needed + results, f"An analysis of {prod(shape) * len(plan.levels):,} cells", fix + "."
    )
