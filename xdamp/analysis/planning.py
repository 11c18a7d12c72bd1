"""From the priors as users state them to a plan, and to the layers that it refers to."""

from collections.abc import Hashable, Sequence
from math import inf
from typing import Any

import numpy as np
import xarray as xr

from xdamp.analysis import layers, quantities
from xdamp.analysis.members import placed_members
from xdamp.analysis.plan import CovariatePlan, SpreadPlan, TermPlan, VariablePlan
from xdamp.analysis.subjects import Settings, Subject
from xdamp.analysis.terrain import is_height_name
from xdamp.engines.settings import Needs
from xdamp.errors import InputError, warn
from xdamp.grids import Grid
from xdamp.io.tables import columns
from xdamp.lengths import split_length, to_length
from xdamp.observations.levels import vertical_axes, vertical_axis
from xdamp.priors import link, spectrum
from xdamp.priors.covariance.points import Kernel, ellipse_of
from xdamp.priors.ensemble import Ensemble
from xdamp.priors.features import NEEDS_TERRAIN, Feature, Scaled
from xdamp.priors.matern import LapseRate, Matern
from xdamp.priors.model import Shape
from xdamp.priors.prior import Whole, whole
from xdamp.priors.terms.ensemble import EnsembleTerm
from xdamp.priors.terms.matern import LapseTerm, MaternTerm
from xdamp.priors.terms.trend import CONSTANT, LAPSE_RATE
from xdamp.priors.terms.wind import Components, WindTerm
from xdamp.priors.wind import Wind
from xdamp.times import as_timedelta


class Planner:
    """It gathers the layers, variables and terms of subjects that are analysed together."""

    def __init__(
        self, subjects: Sequence[Subject], grid: Grid, settings: Settings, has_elevations: bool
    ) -> None:
        self._subjects, self._grid, self._field = subjects, grid, subjects[0].field
        self._wholes = [whole(subject.prior) for subject in subjects]
        self.layers: list[xr.Variable] = []
        self.members: list[list[xr.Variable | None]] = []  #: For each ensemble term, and each variable.
        self.member_dim: Hashable | None = None  #: If the background is itself the ensemble.
        self.levels = vertical_axis(self._field, grid)
        self.has_barrier = any(each.barrier for each in self._wholes)
        self.terrain = None
        if settings.terrain is not None:
            self.terrain = self._add(layers.placed(settings.terrain, self._field, grid, "terrain"))
        self._has_lapse_rate = self.terrain is not None and has_elevations
        self.variables = tuple(map(self._variable, range(len(subjects))))
        self.terms: list[TermPlan] = []
        #: The `Matern` or `Ensemble` that each term came from, and the `Wind` that holds it, if any.
        self.sources: list[tuple[Any, Wind | None]] = []
        done: set[int] = set()
        for number, subject in enumerate(subjects):
            for term in subject.prior.terms:
                if isinstance(term, Matern):
                    self._matern(term, number)
                elif isinstance(term, Ensemble | Wind) and id(term) not in done:
                    done.add(id(term))
                    sharing = [
                        k for k, each in enumerate(subjects) if any(term is t for t in each.prior.terms)
                    ]
                    add: Any = self._wind if isinstance(term, Wind) else self._ensemble
                    add(term, sharing)

    def _add(self, layer: xr.Variable) -> int:
        self.layers.append(layer)
        return len(self.layers) - 1

    def _spread(self, given: Any, number: int, role: str, in_field_units: bool = True) -> SpreadPlan:
        base, factors = (given.base, given.factors) if isinstance(given, Scaled) else (given, ())
        settings, field = self._wholes[number], self._subjects[number].field
        in_field_units &= not settings.positive and settings.transform is None
        return SpreadPlan(
            self._add(layers.spread_layer(base, field, self._grid, role, in_field_units)), number, factors
        )

    def _variable(self, number: int) -> VariablePlan:
        subject, settings = self._subjects[number], self._wholes[number]
        field, model = subject.field, subject.error_model
        background = layers.background_layer(field, self._grid, settings)
        covariates = [] if settings.covariates is None else [CovariatePlan(CONSTANT, 1.0)]
        for column, (name, given) in enumerate((settings.covariates or {}).items()):
            if isinstance(given, Feature):
                covariates.append(CovariatePlan(name, given))
                continue
            layer = layers.placed(given, field, self._grid, f"covariate {name!r}")
            covariates.append(CovariatePlan(name, self._add(layer), column))
            _warn_if_lapse_counts_twice(name, layer, background, subject)
        if self._has_lapse_rate and len(subject.reports):
            covariates.append(CovariatePlan(LAPSE_RATE, 0.0))
        error = (
            None if model is None or model.added is None else self._spread(model.added, number, "error map")
        )
        unit = field.attrs.get("units") if subject.operator is None else None
        return VariablePlan(
            field.name,
            self._add(background),
            link_of(subject, settings),
            tuple(covariates),
            error,
            unit,
            len(subject.reports),
            subject.operator,
            quantities.physical_range(field),
            0.0 if model is None else model.shared,
        )

    def _vertical(self, term: Matern) -> dict[str, Any]:
        """The kernel's scale between levels, or between heights of the ground."""
        if term.vertical is None:
            return {}
        number, unit = split_length(term.vertical, "vertical")
        if self.levels is None and self.terrain is not None:
            return {"height": to_length(term.vertical, "m", False, "vertical")}
        if self.levels is None and not vertical_axes(self._field, self._grid):
            raise InputError(
                "The prior has vertical=, but the field has no levels and no terrain= was given. Give the "
                "field a depth, height or pressure coordinate, or pass the terrain."
            )
        if self.levels is None:
            return {}
        if unit is not None and self.levels.is_pressure:
            raise InputError(
                f"vertical={term.vertical!r} is a length, but on pressure levels it is a number in ln p, "
                "such as 0.3."
            )
        if (
            unit is not None
            and not self.levels.has_length_units
            and self.levels.kind.name not in ("DEPTH", "HEIGHT")
        ):
            raise InputError(
                f"vertical={term.vertical!r} is a length, but {self.levels.dim!r} has no units. Give a bare "
                "number."
            )
        return {"vertical": number if unit is None else to_length(term.vertical, "m", False, "vertical")}

    def _plan(self, kind: Any, term: Matern, number: int, fields: dict[str, Any], **more: Any) -> TermPlan:
        seconds = 0.0 if term.timescale is None else as_timedelta(term.timescale, "timescale").total_seconds()
        ellipse, is_diffusion = ellipse_of(term.anisotropy, term.angle), term.dynamics == "diffusion"
        kernel = Kernel(np.nan, term.nu, ellipse, seconds, is_diffusion=is_diffusion)._replace(
            **self._vertical(term)
        )
        if is_diffusion and (term.vertical is not None or self.has_barrier):
            raise InputError("dynamics='diffusion' takes neither vertical= nor a barrier. Use 'decay'.")
        if kernel.height < inf and kind is WindTerm:
            raise InputError("Wind takes vertical= only on a field with levels.")
        return TermPlan(
            kind,
            kernel,
            Shape(term.nu, term.anisotropy, term.angle, self._wholes[number].boundary == "dirichlet"),
            self._add(layers.length_layer(term.lengthscale, self._field, self._grid)),
            self._spread(term.sigma, number, "sigma map", kind is not LapseTerm),
            fields,
            **more,
        )

    def _matern(self, term: Matern, number: int) -> None:
        kind = LapseTerm if isinstance(term, LapseRate) else MaternTerm
        if kind is LapseTerm and self.terrain is None:
            raise InputError(NEEDS_TERRAIN)
        self.terms.append(self._plan(kind, term, number, {"variable": number}))
        self.sources.append((term, None))

    def _ensemble(self, term: Ensemble, sharing: list[int]) -> None:
        members: list[xr.Variable | None] = [None] * len(self._subjects)
        for number in sharing:
            if self._wholes[number].transform or self._wholes[number].positive:
                raise InputError(
                    "An Ensemble cannot be used with transform= or positive=True. Use bounds= instead."
                )
            if isinstance(self.variables[number].link, link.Angle):
                raise InputError(
                    "An Ensemble cannot be used for a direction. Analyse the two components instead."
                )
            members[number], dim = placed_members(term.members, self._subjects[number].field, self._grid)
            self.member_dim = dim or self.member_dim
        self.members.append(members)
        has_levels = self.levels is not None and any(
            each is not None and self.levels.dim in each.dims for each in members
        )
        length = self._add(layers.length_layer(term.localisation, self._field, self._grid, "localisation"))
        lattice = Shape(dirichlet=self._wholes[sharing[0]].boundary == "dirichlet")
        kernel = Kernel(np.nan, vertical=inf if has_levels else 0.0)
        self.terms.append(TermPlan(EnsembleTerm, kernel, lattice, length, None, {"weight": term.weight}))
        self.sources.append((term, None))

    def _wind(self, term: Wind, sharing: list[int]) -> None:
        fields = {self._subjects[k].name: self._subjects[k].field for k in sharing}
        number = {self._subjects[k].name: k for k in sharing}
        if not (found := quantities.wind_fields(fields, list(fields))) or len(fields) > 3:
            raise InputError(
                f"A Wind must be the prior of one pair of wind components, but it is that of {list(fields)}."
            )
        u, v, height = found[0]
        if term.geostrophy is not None and (height is None or not self._grid.on_sphere):
            raise InputError(
                "geostrophy= needs a grid on the Earth, and a Dataset with a geopotential, a geopotential "
                "height or a sea-level pressure that has units and the wind's dimensions."
            )
        if self.has_barrier or any(
            type(self.variables[k].link) not in (link.Link, link.Bounded) for k in sharing
        ):
            raise InputError("A Wind cannot be used with a barrier, transform= or positive=True.")
        components = Components(number[u], number[v], quantities.follows_grid(fields[u]))
        if height is not None:
            components = components._replace(
                height=number[height], balance=quantities.balance(fields[height], fields[u])
            )
        for part in term._materns:
            is_rotational = any(part is each for each in term.rotational.terms)
            geostrophy = (term.geostrophy or 0.0) * is_rotational
            own = {"components": components, "is_rotational": is_rotational, "geostrophy": geostrophy}
            self.terms.append(self._plan(WindTerm, part, number[u], own))
            self.sources.append((part, term))
            # Without a term of its own, height would be certain wherever balance fades.
            is_alone = height is not None and not any(
                isinstance(t, Matern | Ensemble) for t in self._subjects[number[height]].prior.terms
            )
            if is_rotational and is_alone:
                own = {"variable": components.height}
                self.terms.append(
                    self._plan(MaternTerm, part, number[u], own, remainder_of=(components, geostrophy))
                )
                self.sources.append((part, term))

    def needs(self, time_dim: Hashable | None, level_dim: Hashable | None) -> Needs:
        first = self.terms[0]
        follows_time = first.sigma is not None and (
            first.sigma.factors or time_dim in self.layers[first.sigma.layer].dims
        )
        obstacles = {
            "a Wind": any(term.kind is WindTerm for term in self.terms),
            "an Ensemble": bool(self.members),
            "a sum of terms": len(self.terms) > 1,
            "vertical=": level_dim is not None or first.kernel.height < inf,
            "a lapse rate that varies": first.kind is LapseTerm,
            "a sigma that changes between the times that it joins": time_dim is not None and follows_time,
        }
        return Needs(
            next((name for name, is_there in obstacles.items() if is_there), None),
            spectrum.degree_of(first.kernel.nu),
            time_dim is not None,
            first.kernel.is_diffusion,
            self.has_barrier,
        )


def link_of(subject: Subject, settings: Whole) -> link.Link:
    low, high = settings.bounds or (None, None)
    bounds = -inf if low is None else low, inf if high is None else high
    values = subject.reports.value[subject.reports.status == 0]
    if settings.positive:
        return link.Positive(*bounds)
    if settings.transform == "sqrt":
        return link.SquareRoot(*bounds)
    if settings.transform == "log":
        positive = values[values > 0] if subject.operator is None else values[:0]
        return link.Logarithm(
            *bounds, least=float(np.quantile(positive, 0.05)) / 2 if len(positive) else 1e-30
        )
    if settings.bounds is None and subject.operator is None and quantities.is_direction(subject.field):
        return link.Angle(-180.0 if (values < 0).any() else 0.0)
    return link.Link() if settings.bounds is None else link.Bounded(*bounds)


def _warn_if_lapse_counts_twice(
    name: str, layer: xr.Variable, background: xr.Variable, subject: Subject
) -> None:
    if not (is_height_name(name) and layer.ndim and background.ndim):
        return
    has_own = columns.named(subject.reports.table.columns, name) is not None
    if has_own and (background.chunks is not None or background.max() > background.min()):
        warn(
            f"The covariate {name!r} adds a lapse rate over the whole of its map, but a forecast or a "
            "reanalysis already has one at its own surface, so high ground gets it twice. Pass the map as "
            "terrain= "
            "instead, which uses only each report's height above that surface."
        )
