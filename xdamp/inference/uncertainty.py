"""The posterior variance of one slice, on its domain or at places, by the best affordable method."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from math import inf, prod

import numpy as np

from xdamp.engines.direct import dense, reported
from xdamp.engines.direct import variance as sparse
from xdamp.engines.equations import Tick
from xdamp.engines.problem import Problem
from xdamp.engines.settings import MOST_DENSE_REPORTS, Exact
from xdamp.engines.threads import one_blas_thread
from xdamp.engines.variational.solver import balanced_inverse
from xdamp.errors import ConvergenceError, ConvergenceWarning, InputError, warn
from xdamp.inference import limits, state_space
from xdamp.inference.analysis import Analysis
from xdamp.inference.coarse_map import CoarseMap, can_be_coarse
from xdamp.inference.linear import Method, Workspace
from xdamp.inference.local_kriging import LocalKriging, TooRough, Variance
from xdamp.inference.slice import Slice
from xdamp.priors.domain import Places, Sites, cells_are_nodes
from xdamp.priors.terms.base import point_covariance

#: Latent values that the dense method may multiply: by default, and where it is needed or asked for.
_CHEAP, _AFFORDABLE = 1e8, 4e9
#: Grids on which an exact variance is quick.
_SMALL_GRID = 300_000
#: A local estimate with a larger error gives way to an exact one if it can, and past the second is warned of.
_FAIR, _POOR = 0.03, 0.1
#: The first is raised to this where the exact map would take more than so many bytes.
_FAIR_IF_DEAR, _DEAR = 0.05, 1.5e9
_PLACES, _PROBES = 2_000, 200


def variance_map(analysis: Analysis, workspace: Workspace, exact: bool, tick: Tick | None = None) -> Variance:
    """On the domain."""
    part, problem = analysis.slice, analysis.problem(workspace)
    wanted = ~np.isnan([variable.state for variable in part.variables])
    cells = np.flatnonzero(wanted)
    if not len(cells):
        return Variance(np.zeros(part.domain.shape), 0.0)

    def on_domain(found: Variance) -> Variance:
        whole = np.zeros(part.domain.shape)
        whole.ravel()[cells] = found.variance
        return found._replace(variance=whole)

    def places(rows: np.ndarray) -> Places:
        return _centres(part, cells[rows])

    def local(worst: float) -> Variance:
        if len(problem) and can_be_coarse(part, len(cells)):
            kriging = LocalKriging(part, problem, analysis.method.solves_for_weights)
            return CoarseMap(part, kriging, problem.error, wanted, partial(_centres, part)).variance(worst)
        return on_domain(_local(analysis, problem, len(cells), places, worst))

    def from_nodes() -> Variance:
        found = _sparse_map(analysis, workspace, problem, tick)
        if cells_are_nodes(part.domain.grid):
            return found
        # A cell between nodes gets their mean variance, which is more than the variance of their mean.
        rows = np.random.default_rng(0).choice(len(cells), min(_PROBES, len(cells)), replace=False)
        true = variance_at(analysis, workspace, places(rows))
        ratio = np.sqrt(found.variance.ravel()[cells[rows]] / np.maximum(true.variance, 1e-300))[
            true.variance > 0
        ]
        return found._replace(
            relative_error=float(np.linalg.norm(ratio - 1)) / len(rows) ** 0.5 + true.relative_error
        )

    ways: list[tuple[bool, Callable[[], Variance]]] = []
    fair = _FAIR
    if analysis.method.needs.dense_because is None and (is_cheap := _sparse_is_cheap(problem)) is not None:
        ways.append((is_cheap, from_nodes))
        fair = _FAIR_IF_DEAR if _sparse_memory(problem) > _DEAR else _FAIR
    # A grid whose cells are not nodes needs the covariances between nodes, and so does the wind.
    has_prior_map = cells_are_nodes(part.domain.grid) and all(term.has_variance_map for term in part.terms)
    work = reported.work(part.terms, len(problem) + (len(problem) if has_prior_map else len(cells)))
    if _affords_dense(problem, work):
        dense_way = (part, problem, workspace, analysis.method)
        if has_prior_map:
            is_cheap = work <= _CHEAP and part.domain.grid.size <= _SMALL_GRID
            ways.append((is_cheap, partial(_dense_map, *dense_way)))
        else:
            ways.append((work <= _CHEAP, lambda: on_domain(_dense_at(*dense_way, _centres(part, cells)))))
    if exact and not cells_are_nodes(part.domain.grid):
        ways = ways[-1:]
    return _best(analysis, ways, local, exact, fair)


def variance_at(analysis: Analysis, workspace: Workspace, places: Places) -> Variance:
    """At places that can all be analysed."""
    part, problem, ways = analysis.slice, analysis.problem(workspace), []
    work = reported.work(part.terms, len(problem) + len(places.y))
    if work > _CHEAP and len(problem) <= MOST_DENSE_REPORTS and len(places.y) <= _PLACES:
        sites = Sites(part.domain, places, part.sites.interpolation)
        lefts = problem.operators, [term.operator(sites) for term in part.terms]
        work = sum(reported.covariance_work(part.terms, left, problem.operators) for left in lefts)
    if _affords_dense(problem, work):
        ways.append((work <= _CHEAP, lambda: _dense_at(part, problem, workspace, analysis.method, places)))
    return _best(analysis, ways, partial(_local, analysis, problem, len(places.y), places.take), False, _FAIR)


@one_blas_thread()
def _best(
    analysis: Analysis,
    ways: list[tuple[bool, Callable[[], Variance]]],
    local: Callable[[float], Variance],
    exact: bool,
    fair: float,
) -> Variance:
    """``ways`` are the exact methods that can be afforded, and whether each is cheap."""
    ways = sorted(ways, key=lambda way: not way[0])

    def exactly() -> Variance:
        for _, way in ways[:-1]:
            with suppress(ConvergenceError):  # Very precise reports can be too much for a sparse factor.
                return way()
        return ways[-1][1]()

    is_wanted = exact or isinstance(analysis.method.engine, Exact)
    if ways and (ways[0][0] or is_wanted or not all(term.is_stationary for term in analysis.slice.terms)):
        return exactly()
    if exact:
        raise InputError(
            "The exact error map of this analysis would take too long, or too much memory. Leave out "
            "exact=True for an estimate that states its accuracy, or use a coarser grid or a region."
        )
    try:
        found = local(fair if ways else inf)
    except TooRough:
        return exactly()
    if found.relative_error > fair and ways:
        return exactly()
    if found.relative_error > _POOR:
        warn(
            f"The standard deviations are local estimates, and good to only about {found.relative_error:.0%} "
            "under this prior. The spread of sample(n) has no such bias.",
            ConvergenceWarning,
        )
    return found


def _centres(part: Slice, cells: np.ndarray) -> Places:
    """Of cells of the domain, with their values of the covariates that are single numbers."""
    places, own = part.domain.places(cells), part.sites.places.covariates
    if own is None:
        return places
    values = np.full((len(cells), own.shape[1]), np.nan)
    for number, variable in enumerate(part.variables):
        for covariate in variable.covariates:
            if covariate.column is not None and covariate.field.size == 1:
                values[places.variable == number, covariate.column] = covariate.field.item()
    return places._replace(covariates=values)


def _affords_dense(problem: Problem, work: float) -> bool:
    return len(problem) <= MOST_DENSE_REPORTS and work <= _AFFORDABLE


def _sparse_memory(problem: Problem) -> int:
    model = state_space.model_of(problem)
    return sparse.memory(model.shape, model.precision.powers.shape[-1] - 1)


def _sparse_is_cheap(problem: Problem) -> bool | None:
    """None if it cannot be afforded at all."""
    model = state_space.model_of(problem)
    degree = model.precision.powers.shape[-1] - 1
    if _sparse_memory(problem) > 0.7 * limits.memory_limit():
        return None
    if model.beside is None:
        return model.grid.size <= _SMALL_GRID
    return prod(model.shape) <= _SMALL_GRID / 100 if sparse.affordable(model.shape, degree) else None


def _sparse_map(analysis: Analysis, workspace: Workspace, problem: Problem, tick: Tick | None) -> Variance:
    """One term's, by selected inversion of its normal equations."""
    total = np.zeros(analysis.slice.domain.shape)
    variance, error = sparse.variance(state_space.equations_of(problem), tick)
    analysis.slice.terms[0].add_variance(total, np.maximum(variance, 0)[..., None, :, :])
    return Variance(sum((pattern**2 for pattern in analysis.trend_patterns(workspace)), total), error)


def _dense_solver(
    problem: Problem, workspace: Workspace, method: Method
) -> tuple[dense.Solver, np.ndarray, np.ndarray]:
    """With the whitened design, and a root of the coefficients' covariance."""
    is_set_up = isinstance(method.engine, Exact) and method.solves_for_weights
    solver = workspace.solver(problem, method) if is_set_up else dense.Solver(problem)
    design = solver.whiten(problem.trend.design)
    values, vectors = np.linalg.eigh(balanced_inverse(design.T @ design + np.diag(problem.trend.ridge)))
    return solver, design, vectors * np.sqrt(np.maximum(values, 0))


def _dense_map(part: Slice, problem: Problem, workspace: Workspace, method: Method) -> Variance:
    """The prior's variance, less what each whitened report explains."""
    total, none = np.zeros(part.domain.shape), np.zeros(part.trend.size)
    for term in part.terms:
        term.add_variance(total, term.node_variance)
    if not len(problem):
        return Variance(total, 0.0)
    solver, design, root = _dense_solver(problem, workspace, method)
    columns = solver.whiten(np.hstack([np.eye(len(problem)), -design @ root]), transpose=True).T
    parts = [
        (term.correlation, term.shape, h.matrix)
        for term, h in zip(part.terms, problem.operators, strict=True)
    ]
    for rows in reported.batches(max(prod(term.shape) for term in part.terms), len(columns)):
        fields = [
            correlation.apply((columns[rows] @ h).reshape(-1, *shape)) for correlation, shape, h in parts
        ]
        for number, latent in enumerate(zip(*fields, strict=True), rows.start - len(problem)):
            if number < 0:
                total -= part.increment(latent, none) ** 2
            else:
                total += part.increment(latent, root[:, number]) ** 2
    return Variance(np.maximum(total, 0), 0.0)


def _dense_at(
    part: Slice, problem: Problem, workspace: Workspace, method: Method, places: Places
) -> Variance:
    found, solved = [], _dense_solver(problem, workspace, method) if len(problem) else None
    for start in range(0, len(places.y), _PLACES):
        sites = Sites(part.domain, places.take(slice(start, start + _PLACES)), part.sites.interpolation)
        across, own = reported.covariance(
            part.terms, [term.operator(sites) for term in part.terms], problem.operators
        )
        if solved is not None:
            solver, design, root = solved
            white = solver.whiten(across.T)
            own += np.square((part.trend.design(sites) - white.T @ design) @ root).sum(1) - np.square(
                white
            ).sum(0)
        found.append(np.maximum(own, 0))
    return Variance(np.concatenate(found), 0.0)


def _local(
    analysis: Analysis, problem: Problem, count: int, places: Callable[[np.ndarray], Places], worst: float
) -> Variance:
    part = analysis.slice
    if len(problem):
        return LocalKriging(part, problem, analysis.method.solves_for_weights).variance(
            np.ones(count), places, worst
        )
    found = []
    for rows in np.array_split(np.arange(count), -(-count // 100_000)):
        sites = Sites(part.domain, places(rows), part.sites.interpolation)
        found.append(point_covariance(part.terms, sites).variance(np.arange(len(rows))))
    # The lattice's variance is this close to the kernel's, away from a boundary that is not open.
    return Variance(np.concatenate(found), 0.03 if all(term.is_stationary for term in part.terms) else _POOR)
