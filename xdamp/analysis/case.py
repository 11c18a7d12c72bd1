"""One slice's analysis as arrays: its reports located on the background and on the mesh."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from xdamp.engines.interpolation import Interpolation
from xdamp.engines.settings import Engine
from xdamp.errors import InputError
from xdamp.grids import Grid, Location
from xdamp.observations import QualityControl, Status, mark
from xdamp.priors.matern import Matern
from xdamp.priors.model import Model, build_model

#: With ``positive``, a background below this share of its mean is raised to it.
_FLOOR = 1e-3


@dataclass(frozen=True, eq=False)
class Options:
    """What all of a field's slices share."""

    grid: Grid
    prior: Matern  #: Its settings only. The maps come as layers.
    covariates: tuple[str, ...] | None
    engine: Engine
    interpolation: str
    qc: QualityControl | None
    operator: Callable[[Any], Any] | None
    count: int  #: Of all the input's reports.
    units: str | None  #: Of the reports' values, if they are the field's.
    dtype: np.dtype
    detail: bool  #: Diagnostics and the reports' table are wanted.

    @property
    def is_linear(self) -> bool:
        return self.operator is None and not self.prior.positive


@dataclass(frozen=True, eq=False)
class Sightings:
    """The reports that serve a slice."""

    rows: np.ndarray  #: Their places in the input.
    y: np.ndarray
    x: np.ndarray
    value: np.ndarray
    error: np.ndarray
    status: np.ndarray
    covariates: np.ndarray
    position: np.ndarray | None  #: Fractional index among the times that are solved jointly.

    def shares_places(self, other: "Sightings") -> bool:
        return np.array_equal(self.y, other.y) and np.array_equal(self.x, other.x)

    @property
    def nearest_time(self) -> np.ndarray:
        """Ties go to the earlier. Rounding to even would differ from one window to the next."""
        return np.zeros(len(self.rows)) if self.position is None else np.ceil(self.position - 0.5)


class Trend(NamedTuple):
    """The covariates, centred and scaled, after a constant."""

    at_reports: np.ndarray  #: (reports, terms)
    fields: list[np.ndarray]  #: Each broadcasts to the slice.
    to_units: np.ndarray  #: Turns the terms' coefficients into those of the covariates as given.

    def field(self, coefficients: np.ndarray) -> Any:
        return sum(c * term for c, term in zip(coefficients, self.fields, strict=True))


@dataclass(eq=False)
class Case:
    """The state is the field, or its logarithm if the prior is positive. Screening updates this in place."""

    options: Options
    model: Model
    reports: Sightings
    state: np.ndarray  #: The background's.
    guess: np.ndarray  #: That at the reports.
    places: tuple[Location, Location]  #: On the grid and on the mesh.
    observer: Interpolation  #: Reads the increment at the reports from the model's u.
    trend: Trend | None
    status: np.ndarray
    value: np.ndarray  #: As assimilated, like ``error``.
    error: np.ndarray
    tested: np.ndarray | None = None

    @property
    def used(self) -> np.ndarray:
        return self.status == 0

    @property
    def sigma(self) -> np.ndarray:
        """The prior's spread at the reports."""
        return self.observer.weights.sum(1)


def make_case(
    options: Options,
    reports: Sightings,
    layers: list[np.ndarray],
    steps: np.ndarray | None,
    last: Case | None,
) -> Case:
    """Layers broadcast to the slice: the grid, after the times if there are ``steps`` between them.

    The ``last`` case lends its places, if it had the same network.
    """
    grid, (background, lengthscale, sigma, *covariates) = options.grid, layers
    times = () if steps is None else (len(steps) + 1,)
    state = np.broadcast_to(background, times + grid.shape)
    valid = None
    if not np.isfinite(state.sum(dtype=float)):
        if np.isinf(state).any():
            raise InputError("The background holds infinite values. Make them NaN, to leave those cells out.")
        valid = ~np.isnan(state).all(0) if times else ~np.isnan(state)
        if not valid.any():  # A slice that is missing may be missing from the maps too.
            lengthscale, sigma = np.nan_to_num(lengthscale, nan=grid.spacing), np.nan_to_num(sigma, nan=1.0)
    if options.prior.positive:
        state = logarithm(state)
    if times:
        lengthscale, sigma = lengthscale[0], sigma[0]
    model = build_model(
        options.prior, grid, lengthscale, sigma, valid if options.prior.barrier else None, steps
    )

    where = reports.y, reports.x, options.interpolation
    if last and last.model.mesh is model.mesh and reports.shares_places(last.reports):
        places = last.places
    else:
        places = grid.locate(*where), grid.locate_on(model.mesh, *where)
    location, observer = places[0], mesh_observer(model, places[1], valid)
    if reports.position is not None:
        location = Location(state.shape, location.inside, *_in_time(location, reports.position, len(state)))
        observer = Interpolation(model.shape, *_in_time(observer, reports.position, len(state)))
    guess, status = location.sample(state), reports.status.copy()
    mark(status, ~location.inside, Status.OFF_GRID)
    mark(status, np.isnan(guess), Status.MASKED_CELL)
    trend = (
        None if options.covariates is None else _trend(options, reports, covariates, state, location, status)
    )
    return Case(
        options, model, reports, state, guess, places, observer, trend, status, reports.value, reports.error
    )


def logarithm(background: np.ndarray) -> np.ndarray:
    known = background[~np.isnan(background)].astype(float)
    floor = _FLOOR * known.mean() if len(known) else 1.0
    if floor <= 0 or known.min(initial=0) < -10 * floor:
        raise InputError(
            f"The prior is positive, but the background runs from {known.min():g} to {known.max():g}. "
            "Give a positive background, or a positive mean= in the prior."
        )
    return np.log(np.where(background <= 0, floor, background), dtype=float)


def mesh_observer(model: Model, at: Location, valid: np.ndarray | None) -> Interpolation:
    weights, shape = at.weights, model.mesh.shape
    if valid is not None and len(weights):
        # A coastal report reads the valid cells only, as its background does.
        sea = np.asarray(model.grid.to_mesh(model.mesh, valid.astype(np.float32))).reshape(-1)[at.cells] > 0.5
        kept = weights * sea
        if model.discretisation.sea is not None and kept.shape[1] == 4:
            for a, b in ((0, 3), (1, 2)):  # Two seas that touch at a corner must not be joined.
                apart = np.flatnonzero(sea[:, a] & sea[:, b] & (sea.sum(1) == 2))
                kept[apart, np.where(kept[apart, a] < kept[apart, b], a, b)] = 0
        share = kept.sum(1, keepdims=True)
        weights = np.divide(kept, share, out=weights.copy(), where=share > 0)
    for factor in (model.scale, model.precision.free):
        if np.size(factor) > 1:
            factor = np.broadcast_to(factor, shape).reshape(-1)[at.cells]
        weights = weights * factor
    return Interpolation(shape, at.cells, weights).simplified()


def _in_time(at: Location | Interpolation, position: np.ndarray, times: int) -> tuple[np.ndarray, np.ndarray]:
    """The cells and weights at the time before each position, and then at the time after."""
    before = np.minimum(position.astype(int), times - 2)[:, None]
    after, size = position[:, None] - before, int(np.prod(at.shape))
    cells = at.cells + before * size
    return np.hstack([cells, cells + size]), np.hstack([(1 - after) * at.weights, after * at.weights])


def _trend(
    options: Options,
    reports: Sightings,
    covariates: list[np.ndarray],
    state: np.ndarray,
    location: Location,
    status: np.ndarray,
) -> Trend:
    values = reports.covariates.copy()
    for name, own, field in zip(options.covariates or (), values.T, covariates, strict=True):
        if (gaps := ~np.isfinite(field) & ~np.isnan(state)).any():
            raise InputError(
                f"The covariate {name!r} has no value in {gaps.sum():,} cells where the background has one. "
                "Give a field that covers the grid, or fill it with .fillna()."
            )
        # A single number is where the result is wanted, and says nothing about a report that lacks its own.
        if field.size > 1:
            np.copyto(own, location.sample(np.broadcast_to(field, state.shape)), where=np.isnan(own))
    mark(status, np.isnan(values).any(1), Status.MISSING_COVARIATE)
    seen = values[status == 0] if (status == 0).any() else np.zeros((1, len(covariates)))
    centre, spread = seen.mean(0), seen.std(0)
    # One that is the same at every report cannot be told from the constant, and is left out.
    scale = np.divide(1, spread, out=np.zeros_like(spread), where=spread > 1e-9 * np.abs(centre))
    fields = [(field - c) * s for field, c, s in zip(covariates, centre, scale, strict=True)]
    to_units = np.diag([1, *scale])
    to_units[0, 1:] = -centre * scale
    return Trend(
        np.column_stack([np.ones(len(values)), (values - centre) * scale]), [np.ones(()), *fields], to_units
    )
