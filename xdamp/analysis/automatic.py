"""The labelled side of the automatic model: what is offered to the choice, and the prior that it makes."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from math import inf
from typing import Any

import numpy as np
import xarray as xr

from xdamp.analysis import quantities, templates
from xdamp.analysis.members import open_members
from xdamp.analysis.request import Request, make_request
from xdamp.analysis.subjects import Settings, Subject, in_groups, joined_names
from xdamp.analysis.templates import Fitted, rounded
from xdamp.analysis.training import read_sample
from xdamp.analysis.windows import OVERLAP
from xdamp.engines.settings import MOST_DENSE_REPORTS, Exact, Needs
from xdamp.engines.variational import solver as variational
from xdamp.fitting import automatic
from xdamp.fitting.automatic import BY_LEVEL, BY_PLACE, Allowed, Choice
from xdamp.fitting.model import ErrorOf, Part, Role
from xdamp.fitting.moves import Sources, parts_of
from xdamp.grids import find_grid
from xdamp.inference import limits
from xdamp.io.tables.dates import as_seconds
from xdamp.observations.levels import level_column, vertical_axis
from xdamp.priors.domain import positions
from xdamp.priors.ensemble import Ensemble
from xdamp.priors.features import DETAIL, ROUGHNESS, Scaled
from xdamp.priors.matern import LapseRate, Matern, Trend
from xdamp.priors.prior import added, whole
from xdamp.priors.terms.ensemble import EnsembleTerm
from xdamp.priors.terms.matern import MaternTerm
from xdamp.priors.terms.trend import CONSTANT, LAPSE_RATE
from xdamp.priors.terms.wind import WindTerm
from xdamp.priors.wind import Wind
from xdamp.times import valid_time

#: The most cells joined in one solve, and the most latent values that the exact engine may multiply.
_MOST_JOINED, _EXACT_WORK = 6e7, 3e8
#: A window of a long series holds up to about this many times, or eight overlaps if that is more.
_LONGEST_WINDOW = 110
_RANK = {Role.MATERN: 0, Role.LAPSE: 1}


def choose_priors(subjects: Sequence[Subject], settings: Settings) -> list[Fitted]:
    """Variables that a wind or an ensemble could join are chosen for together."""
    offered = _offered(subjects, settings)
    return [
        _choose(group, settings)
        for group in in_groups(offered)
        if any(len(each.reports) for each in group) or len(group) == 1
    ]


def _offered(subjects: Sequence[Subject], settings: Settings) -> list[Subject]:
    """Each with a prior that has one term of every kind that could be chosen."""
    fields = {subject.name: subject.field for subject in subjects}
    observed = [subject.name for subject in subjects if len(subject.reports)]
    terms: dict[Hashable, list[Any]] = {name: [] for name in fields}
    takes_sums = settings.method is None or not settings.method._refusal(Needs("a sum of terms"))
    for u, v, height in (
        quantities.wind_fields({name: fields[name] for name in observed}, observed) if takes_sums else ()
    ):
        grid = find_grid(fields[u])
        has_height = height is not None and grid.on_sphere and not terms[height]
        wind = Wind(
            Matern(grid.spacing, 1.0), Matern(grid.spacing, 1.0), geostrophy=1.0 if has_height else None
        )
        for name in (u, v, *[height] * has_height):
            terms[name].append(wind)
    if settings.ensemble is not None and subjects:
        if not takes_sums:
            settings.method._refuse(Needs("an Ensemble"))  # type: ignore[union-attr]
        ensemble = Ensemble(
            open_members(settings.ensemble, list(fields)), find_grid(subjects[0].field).spacing, 1.0
        )
        for name in fields:
            is_covered = name in joined_names(
                ensemble, name, fields, observed
            ) and not quantities.is_direction(fields[name])
            terms[name] += [ensemble] * is_covered
    found = []
    for subject in subjects:
        own = terms[subject.name]
        first = Matern(
            find_grid(subject.field).spacing, 1.0, covariates={}, **_natural_link(subject, not own)
        )
        subject = replace(subject, obs_error=None) if subject.error_model else subject
        found.append(replace(subject, prior=added([first, *own] if len(subject.reports) or not own else own)))
    return found


def _natural_link(subject: Subject, may_transform: bool) -> dict[str, Any]:
    """A transform or bounds, from what the field is, unless the reports show that it is something else."""
    field, values = subject.field, subject.reports.value[subject.reports.status == 0]
    low, high = quantities.physical_range(field)
    if not len(values) or quantities.is_direction(field):
        return {}
    span = max(high - low if high < inf else 0.0, float(np.abs(values).max()))
    ends = (np.nan, np.nan) if field.chunks is not None else (float(field.min()), float(field.max()))
    if (
        np.mean((values < low - 0.02 * span) | (values > high + 0.1 * span)) > 0.02
        or ends[0] < low - 0.1 * span
        or ends[1] > high + 0.5 * span
    ):
        low, high = -inf, inf
    if may_transform and low == 0 and quantities.is_precipitation(field) and not ends[0] < -1e-4 * ends[1]:
        return {"transform": "sqrt"}
    least, most = quantities.declared_range(field)
    if least < most and np.mean((values < least) | (values > most)) <= 0.02:
        low, high = max(low, least), min(high, most)
    return {} if (low, high) == (-inf, inf) or low >= high else {"bounds": (low, high)}


def _allowed(group: Sequence[Subject], settings: Settings) -> tuple[Allowed, set[str]]:
    """What the engine and the machine can solve, and which axes could be joined."""
    field, grid, engine = group[0].field, find_grid(group[0].field), settings.method
    observed = [each for each in group if len(each.reports)] or group
    when, axis = valid_time(field), vertical_axis(field, grid)
    steps = (
        np.zeros(0)
        if when is None or when.squeeze().ndim != 1 or {*when.dims} & {*grid.dims}
        else np.diff(as_seconds(when.values).ravel())
    )
    sizes = {}
    if (
        len(steps)
        and ((steps > 0).all() or (steps < 0).all())
        and all(each.reports.time is not None for each in observed)
    ):
        sizes["timescale"] = len(steps) + 1
    is_ordered = axis is not None and len(set(np.sign(np.diff(axis.distance)))) == 1
    if (
        axis is not None
        and is_ordered
        and all(level_column(each.reports.table, axis, each.name) is not None for each in observed)
    ):
        sizes["vertical"] = axis.distance.size

    room, mesh = limits.memory_limit() / 2, grid.mesh(0)
    is_zonal = mesh.periodic and mesh.area.shape[1] == 1
    terms = max(
        [
            1,
            *(
                k
                for k in (2, 3)
                if variational.memory([mesh.shape] * (k + 1) * len(group), is_zonal) < room / 2
            ),
        ]
    )
    cells, count = grid.size * len(group), sum(len(each.reports) for each in group)
    most = min(_MOST_JOINED, room / 200) / cells
    if isinstance(engine, Exact):
        most = min(most, _EXACT_WORK / (cells * max(count, 1))) if count <= MOST_DENSE_REPORTS else 0
        terms = terms if most >= 1 else 1
    elif engine is not None and engine._refusal(Needs("a sum of terms")):
        terms = 1
    if terms == 1:
        return Allowed(1, False, isinstance(engine, Exact)), set()
    if sizes.get("vertical", 1) > most:
        del sizes["vertical"]
    most, longest = most / sizes.get("vertical", 1), inf
    if sizes.get("timescale", 1) > most >= _LONGEST_WINDOW:
        longest = float(np.median(np.abs(steps)) * most / 8 / OVERLAP)
    elif sizes.get("timescale", 0) > most:
        del sizes["timescale"]
    return Allowed(terms, most >= 8 * sizes.get("timescale", 1), True, longest), set(sizes)


def _choose(group: Sequence[Subject], settings: Settings) -> Fitted:
    (allowed, joins), trials = _allowed(group, settings), []
    while True:
        request = _request(group, settings, joins)
        is_dry = [whole(each.prior).transform == "sqrt" for each in group]
        features = [[*ROUGHNESS, *["background"] * dry] for dry in is_dry]
        covariates = [*DETAIL, "background", *["terrain"] * (request.plan.terrain is not None)]
        sample, status = read_sample(request, features, covariates)
        sample = templates.with_unit_loadings(sample, request)[0]
        choice = automatic.choose(sample, _setting(request, allowed))
        if not choice.unjoined:
            break
        trials += [each for each in choice.trials if each.what.startswith("joining") and not each.is_kept][
            -len(choice.unjoined) :
        ]
        joins -= {*choice.unjoined}

    model, subjects, errors = choice.estimate.model, [], []
    shared = _joint_terms(request, choice)
    for number, subject in enumerate(group):
        own = [_matern(request, choice, part) for role in _RANK for part in parts_of(model, number, role)]
        own += [
            shared[type(term)]
            for term in subject.prior.terms
            if type(term) in shared and _covers(request, choice, term, number)
        ]
        if own:
            prior = _with_whole(own, request, choice, number)
            subjects.append(replace(subject, prior=prior, is_automatic=True))
            spread = (
                _spread(request, choice, ErrorOf(number), number)
                if (ErrorOf(number), "sigma") in model.values
                else None
            )
            errors.append(
                templates.fitted_error(request, number, model, spread, choice.shared_error.get(number, 0.0))
            )
    return Fitted(
        subjects,
        [e for e, _ in errors],
        [f for _, f in errors],
        choice.estimate,
        status,
        [*trials, *choice.trials],
    )


def _request(group: Sequence[Subject], settings: Settings, joins: set[str]) -> Request:
    stand_ins: dict[str, Any] = {
        name: value for name, value in (("timescale", "1h"), ("vertical", 1.0)) if name in joins
    }
    group = templates.rebuilt(
        group, lambda term, _: replace(term, **stand_ins) if isinstance(term, Matern) else term
    )
    request = make_request(group, replace(settings, method=None), solve=False)
    if (dim := request.member_dim) is None:
        return request
    # It is the members' mean whose error their spread describes.
    layers = [layer.mean([dim]) if dim in layer.dims else layer for layer in request.layers]
    subjects = [replace(each, field=each.field.isel({dim: [0]})) for each in request.subjects]
    return replace(request, layers=layers, subjects=subjects)


def _setting(request: Request, allowed: Allowed) -> automatic.Setting:
    terms, mesh = request.plan.terms, request.plan.grid.mesh(0)
    sources = Sources({term.fields["variable"]: k for k, term in enumerate(terms) if term.kind is MaternTerm})
    if wind := [k for k, term in enumerate(terms) if term.kind is WindTerm]:
        components = terms[wind[0]].fields["components"]
        sources = sources._replace(
            wind=(wind[0], wind[1]), components=(components.u, components.v, components.height)
        )
    for number, term in enumerate(terms):
        sources = sources._replace(ensemble=(number, term.kernel)) if term.kind is EnsembleTerm else sources
    axis = vertical_axis(request.field, request.plan.grid)
    return automatic.Setting(
        sources,
        [str(each.name) for each in request.subjects],
        [
            None if each.reports.error is None else each.obs_error is None or isinstance(each.obs_error, str)
            for each in request.subjects
        ],
        templates.length_range(request.plan.grid),
        templates.outlier_threshold(request.settings),
        allowed,
        (mesh.shape, mesh.periodic),
        1 if axis is None else axis.distance.size,
        _some_cells(request),
        must_be_wind=bool(wind) and components.follows_grid,
        must_have_ensemble=request.member_dim is not None,
    )


def _some_cells(request: Request) -> np.ndarray:
    grid, background = request.plan.grid, request.layers[request.plan.variables[0].background]
    area = np.nan_to_num(grid.cell_area()).ravel()
    cells = np.random.default_rng(0).choice(grid.size, 3_000, p=area / area.sum())
    index = np.unravel_index(cells, grid.shape)
    place = positions(grid, *(axis[index] for axis in grid.positions()))
    is_valid = np.isfinite(place).all(1)
    if background.chunks is None and {*grid.dims} <= {*background.dims}:
        first = background.isel({dim: 0 for dim in background.dims if dim not in grid.dims}).transpose(
            *grid.dims
        )
        is_valid &= ~np.isnan(first.values[index]) | first.isnull().all().item()
    return place[is_valid] if is_valid.any() else np.zeros((1, 3))


def _spread(request: Request, choice: Choice, owner: Hashable, variable: int) -> Any:
    """A number, a map, or either of them times powers of the background's features."""
    own, field, grid = choice.estimate.model.of(owner), request.subjects[variable].field, request.plan.grid
    base: Any = rounded(np.exp(own["sigma"]))
    if by_place := next((name for name in own if name.startswith(BY_PLACE)), None):
        values = grid.from_mesh(grid.mesh(0), np.exp(own[by_place] * choice.learned[variable, by_place]))
        coords = {
            k: c.variable
            for k, c in field.coords.items()
            if {*c.dims} <= {*grid.dims} and (c.dims or _is_mapping(c))
        }
        base = xr.DataArray(base * values.astype(np.float32), coords, grid.dims)
    if BY_LEVEL in own:
        axis = vertical_axis(field, grid)
        assert axis is not None
        by_level = np.exp(own[BY_LEVEL] * choice.learned[variable, BY_LEVEL]).astype(np.float32)
        base = xr.DataArray(by_level, {axis.coord.name: axis.coord.variable}, [axis.dim]) * base
    if by_place:
        base.attrs = {
            key: value
            for key, value in (field.encoding | field.attrs).items()
            if key in _GRID_ATTRS or (str(key).startswith("GRIB_") and "nit" not in str(key))
        }
    factors = [
        factor._replace(power=rounded(own[name]))
        for (whose, name), factor in choice.factors.items()
        if whose == variable and name in own
    ]
    return Scaled(base, tuple(factors)) if factors else base


_GRID_ATTRS = ("grid_mapping", "mesh", "location")


def _is_mapping(coord: xr.DataArray) -> bool:
    return bool({"grid_mapping_name", "crs_wkt", "spatial_ref"} & set(coord.attrs))


def _matern(request: Request, choice: Choice, part: Part) -> Matern:
    model = choice.estimate.model
    kernel, names = model.kernel(part), {*model.of(part.owner), *model.of(part.ellipse_owner)}
    kind = LapseRate if part.role is Role.LAPSE else Matern
    sigma = _spread(request, choice, part.owner, part.variable)
    return kind(rounded(kernel.lengthscale), sigma, **templates.shape_settings(kernel, names))


def _joint_terms(request: Request, choice: Choice) -> dict[type, Any]:
    model, found = choice.estimate.model, dict[type, Any]()
    if parts_of(model, None, Role.ROTATIONAL):
        parts = (
            added(_matern(request, choice, part) for part in parts_of(model, None, role))
            for role in (Role.ROTATIONAL, Role.DIVERGENT)
        )
        found[Wind] = Wind(*parts, geostrophy=rounded(np.exp(model.values["wind", "geostrophy"])) or None)
    for part in parts_of(model, None, Role.ENSEMBLE):
        weight = rounded(np.exp(2 * model.values[part.owner, "sigma"]))
        found[Ensemble] = replace(
            request.sources[part.source][0],
            localisation=rounded(model.kernel(part).lengthscale),
            weight=weight,
        )
    return found


def _covers(request: Request, choice: Choice, term: Any, variable: int) -> bool:
    """Whether a joint term that was chosen includes this variable, which without geostrophy height is not."""
    if not isinstance(term, Wind) or np.isfinite(choice.estimate.model.values["wind", "geostrophy"]):
        return True
    components = next(each.fields["components"] for each in request.plan.terms if each.kind is WindTerm)
    return variable != components.height


def _with_whole(terms: list[Any], request: Request, choice: Choice, variable: int) -> Any:
    """The sum, with the settings of the whole on its first term."""
    names = [name for whose, name in choice.estimate.model.columns if whose == variable]
    covariates = {
        name: choice.covariates[variable, name] for name in names if name not in (CONSTANT, LAPSE_RATE)
    }
    offered = whole(request.subjects[variable].prior)
    settings: dict[str, Any] = {
        "covariates": covariates if CONSTANT in names else None,
        "transform": offered.transform,
        "bounds": offered.bounds,
    }
    if isinstance(terms[0], Matern):
        return added([replace(terms[0], **settings), *terms[1:]])
    # A wind is shared with the other component, so this variable's own trend is stated beside it.
    return added(terms if settings["covariates"] is None else [*terms, Trend(settings["covariates"])])
