"""The spread of one slice's posterior, and draws from it, in units of the state."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from xdamp.analysis import limits
from xdamp.analysis.case import Case
from xdamp.analysis.linear import Estimate, System, Workspace
from xdamp.engines.equations import LANES, NormalEquations, Solver, Tick
from xdamp.engines.settings import Engine, Exact, MessagePassing
from xdamp.errors import ConvergenceWarning, warn

#: The right-hand sides that are solved together hold at most this many cells.
_GROUP = 4_000_000
#: A Monte Carlo standard deviation stops at this RMS relative error, or at this many draws.
_ACCURACY, _MOST_DRAWS = 0.04, 160


def _solve(solver: Solver, rhs: np.ndarray) -> np.ndarray:
    found = solver(rhs)
    if not found.converged.all():
        warn('A draw from the posterior did not converge. Use method="exact".', ConvergenceWarning)
    return found.increment


def _engine(case: Case) -> Engine:
    """The one that set the analysis up, unless it stops short of the exact answer."""
    engine = case.options.engine
    if not engine._is_exact:
        return Exact() if case.options.prior.nu > 1 else MessagePassing()
    return engine if case.options.is_linear and case.trend is None else engine._tightened()


def _normals(key: int, rows: np.ndarray) -> np.ndarray:
    """A normal deviate that depends only on the key and the row (SplitMix64), so windows agree on it."""
    from scipy.special import ndtri

    bits = np.uint64(key) + (rows.astype(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
        bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(factor)
    return ndtri(((bits >> np.uint64(12)) + 0.5) / 2.0**52)


def _streams(seed: tuple[int, ...], times: range) -> list[np.random.Generator]:
    return [np.random.default_rng([*seed, 1, time]) for time in times]


def _noise(case: Case, system: System, seed: tuple[int, ...], times: range) -> np.ndarray:
    """A right-hand side whose covariance is the matrix itself."""
    key = int(np.random.SeedSequence([*seed, 2]).generate_state(1, np.uint64)[0])
    shaken = np.sqrt(system.weight) * _normals(key, case.reports.rows[case.used])
    return system.model.noise(_streams(seed, times)) + system.observer.transpose(shaken)


def _groups(count: int, cells: int) -> list[np.ndarray]:
    return np.array_split(np.arange(count), -(-count // min(LANES, max(1, _GROUP // cells))))


def _trend_fields(case: Case, estimate: Estimate) -> list[np.ndarray]:
    """Independent patterns of unit variance that the coefficients' uncertainty adds."""
    if case.trend is None or estimate.response is None:
        return []
    values, vectors = np.linalg.eigh(estimate.response.covariance)
    return [
        case.trend.field(mix) - case.model.to_grid(np.tensordot(mix, estimate.response.fields, 1))
        for mix in (vectors * np.sqrt(np.maximum(values, 0))).T
    ]


def draws(
    case: Case, estimate: Estimate, workspace: Workspace, count: int, seed: tuple[int, ...], times: range
) -> Iterator[np.ndarray]:
    """Exact departures from the posterior mean."""
    system, model, engine = estimate.system, case.model, _engine(case)
    patterns, powers = _trend_fields(case, estimate), model.precision.powers
    # A smooth prior alone is a nu = 1 solve away from simpler noise, which every engine can do.
    smooth = not len(system.weight) and powers.shape[-1] > 3
    if smooth and model.beside is None:
        plain = replace(model, precision=model.precision._replace(powers=np.eye(3)[2]))
        solver = MessagePassing()._prepare(plain.problem(system.observer, system.weight))
        forcing = np.eye(3)[5 - len(powers)] / powers[-1]
    else:
        solver, forcing = workspace.solver(system, Exact() if smooth else engine), None

    def noise(own: tuple[int, ...]) -> np.ndarray:
        if forcing is None:
            return _noise(case, system, own, times)
        return model.discretisation.noise(model.precision, forcing, *_streams(own, times))

    for group in _groups(count, int(np.prod(model.shape))):
        for number, u in zip(
            group, _solve(solver, np.stack([noise((*seed, k)) for k in group])), strict=True
        ):
            weights = np.random.default_rng([*seed, number, 3]).standard_normal(len(patterns))
            yield model.to_grid(u) + sum(w * pattern for w, pattern in zip(weights, patterns, strict=True))


def variance_map(
    case: Case, estimate: Estimate, workspace: Workspace, tick: Tick | None
) -> tuple[np.ndarray, float]:
    """The variance in each cell, and the RMS relative error of its square root."""
    from xdamp.engines.direct import variance as exact

    system, model = estimate.system, case.model
    degree = model.precision.powers.shape[-1] - 1
    whole = model.beside is None or exact.affordable(model.shape, degree)
    needed = exact.memory(model.shape if whole else model.mesh.shape, degree)
    if not whole:  # A solver for the whole, and one for each time.
        needed += int(2 * _engine(case)._memory(model.shape, degree))
    limits.require_memory(needed, "The error map", "Use the spread of sample(n), a coarser grid or a region.")
    problem = model.problem(system.observer, system.weight)
    if whole:
        variance, error = exact.variance(problem, tick)
    else:
        variance, error = _in_time(case, system, problem, workspace, tick)
    variance = case.options.grid.from_mesh(model.mesh, model.scale**2 * variance)
    return np.maximum(variance, 0) + sum(pattern**2 for pattern in _trend_fields(case, estimate)), error


def _in_time(
    case: Case, system: System, problem: NormalEquations, workspace: Workspace, tick: Tick | None
) -> tuple[np.ndarray, float]:
    """Each time's exact variance given the others, plus the sampled variance of its mean given them."""
    from xdamp.engines.direct import variance as exact

    engine, times = _engine(case), range(len(problem.data))
    alone = [
        NormalEquations(
            problem.lattice, problem.prior._replace(powers=problem.prior.powers[t]), problem.data[t]
        )
        for t in times
    ]
    given = np.stack([exact.variance(each, tick).variance for each in alone])
    joint, solvers = workspace.solver(system, engine), [engine._prepare(each) for each in alone]
    squares = np.zeros_like(given)
    for count in range(1, _MOST_DRAWS + 1):
        noise = _noise(case, system, (count,), times)
        (u,) = _solve(joint, noise[None])
        squares += (u - np.concatenate([_solve(solvers[t], noise[t, None]) for t in times])) ** 2
        variance = given + squares / count
        error = float(np.sqrt(np.mean((1 - given[given > 0] / variance[given > 0]) ** 2) / (2 * count)))
        if tick is not None:
            tick(1)
        if error <= _ACCURACY and count >= 16:
            break
    return variance, error
