"""How to build each slice's terms from its layers. A plan is small, since every dask task carries it."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from xdamp.errors import InputError, warn
from xdamp.grids import Grid
from xdamp.grids.resampled import Resampled
from xdamp.inference.linear import Method
from xdamp.inference.slice import Slice, SliceReports, Variable
from xdamp.observations import QualityControl
from xdamp.priors.covariance.points import Kernel
from xdamp.priors.domain import Domain, Sites
from xdamp.priors.features import Factor, Feature, Features
from xdamp.priors.link import Link
from xdamp.priors.model import Shape, filled
from xdamp.priors.terms.base import LatticeTerm
from xdamp.priors.terms.ensemble import Anomalies, EnsembleTerm
from xdamp.priors.terms.matern import MaternTerm
from xdamp.priors.terms.shelved import ShelvedTerm
from xdamp.priors.terms.trend import Covariate, check_covers
from xdamp.priors.terms.wind import WindTerm, streamfunction_kernel, unbalanced


class SpreadPlan(NamedTuple):
    """A standard deviation: a layer, times factors that follow a variable's background."""

    layer: int
    variable: int
    factors: tuple[Factor, ...] = ()


class CovariatePlan(NamedTuple):
    name: str
    source: int | Feature | float  #: A layer's number, a feature, or one value for every cell.
    column: int | None = None


class VariablePlan(NamedTuple):
    name: Hashable
    background: int
    link: Link
    covariates: tuple[CovariatePlan, ...]
    error: SpreadPlan | None
    units: str | None  #: Of the reports' values, if they are the field's.
    reports: int  #: How many it has in the input.
    operator: Callable[[Any], Any] | None
    physical_range: tuple[float, float]
    shared_error: float


class TermPlan(NamedTuple):
    kind: type[LatticeTerm]
    kernel: Kernel  #: Its lengthscale comes from the layer.
    lattice: Shape
    lengthscale: int
    sigma: SpreadPlan | None
    fields: dict[str, Any]  #: Those of its kind.
    #: For the height that a wind leaves unbalanced: the wind's components, and its geostrophy.
    remainder_of: tuple[Any, float] | None = None


@dataclass(frozen=True, eq=False)
class Plan:
    grid: Grid
    variables: tuple[VariablePlan, ...]
    terms: tuple[TermPlan, ...]
    terrain: int | None
    has_barrier: bool
    levels: np.ndarray  #: In metres or ln p; a single zero if they are not joined.
    method: Method
    interpolation: str
    qc: QualityControl | None
    dtype: np.dtype
    detail: bool  #: More than the mean is wanted.

    def build(
        self,
        layers: Sequence[np.ndarray],
        times: np.ndarray,
        reports: SliceReports,
        anomalies: Sequence[Anomalies],
        last: Slice | None = None,
    ) -> tuple[Slice, list[Features]]:
        """Layers broadcast to (times, levels, *grid). The ``last`` slice lends what it located."""
        shape = len(times), len(self.levels), *self.grid.shape
        backgrounds = [np.broadcast_to(layers[each.background], shape) for each in self.variables]
        terrain = (
            None
            if self.terrain is None
            else np.nan_to_num(np.broadcast_to(layers[self.terrain], (1, 1, *shape[2:])))
        )
        valid = _valid(backgrounds)
        if valid is None and self.has_barrier and isinstance(self.grid, Resampled):
            valid = np.ones(shape[1:], bool)  # An ocean's mesh has no cells on land.
        domain = Domain(self.grid, len(self.variables), times, self.levels, valid, terrain)
        states = [each.link.state(values) for each, values in zip(self.variables, backgrounds, strict=True)]
        features = [Features(domain, state) for state in states]
        is_missing = domain.valid is not None and not domain.valid.any()

        def checked(layer: int, name: str, stand_in: float) -> np.ndarray:
            # A slice that is missing may be missing from the maps too.
            return filled(
                np.nan_to_num(layers[layer], nan=stand_in) if is_missing else layers[layer], name, self.grid
            )

        def spread(plan: SpreadPlan) -> np.ndarray:
            return features[plan.variable].scaled(checked(plan.layer, "sigma", 1.0), plan.factors)

        variables = []
        for each, state, own in zip(self.variables, states, features, strict=True):
            covariates = [
                Covariate(c.name, self._covariate(c.source, layers, own, valid), c.column)
                for c in each.covariates
            ]
            for covariate in covariates:
                check_covers(covariate, state)
            error = None if each.error is None else spread(each.error)
            variables.append(
                Variable(
                    each.link,
                    state,
                    covariates,
                    error,
                    each.units,
                    each.reports,
                    each.operator,
                    each.shared_error,
                )
            )
        members = iter(anomalies)
        terms = [
            self._term(
                plan,
                domain,
                checked(plan.lengthscale, "lengthscale", self.grid.spacing)[0, 0],
                next(members) if plan.sigma is None else spread(plan.sigma),
            )
            for plan in self.terms
        ]
        sites = Sites(domain, reports.places, self.interpolation, None if last is None else last.sites)
        return Slice(domain, variables, terms, reports, sites), features

    def _covariate(
        self, source: int | Feature | float, layers: Sequence[np.ndarray], features: Features, valid: Any
    ) -> np.ndarray:
        if isinstance(source, float):
            return np.full((1,) * (2 + len(self.grid.shape)), source)
        values = features(source) if isinstance(source, Feature) else layers[source]
        # A coastal report reads the valid cells only, as its background does.
        return values if valid is None or values.size == 1 else np.where(valid, values, np.nan)

    def _term(self, plan: TermPlan, domain: Domain, lengths: np.ndarray, size: Any) -> LatticeTerm:
        """``size`` is the term's sigma, or its ensemble's anomalies."""
        kernel, lattice = plan.kernel._replace(lengthscale=float(np.median(lengths))), plan.lattice
        fields = {"anomalies" if plan.kind is EnsembleTerm else "sigma": size, **plan.fields}
        if plan.kind is WindTerm or plan.remainder_of is not None:
            fields["sigma"] = size * kernel.lengthscale
            kernel, lattice = streamfunction_kernel(kernel), lattice._replace(nu=lattice.nu + 1)
        if plan.kind is MaternTerm and plan.remainder_of is not None:
            components, geostrophy = plan.remainder_of
            share = unbalanced(np.nan_to_num(self.grid.positions()[0]), geostrophy)
            fields["sigma"] = fields["sigma"] * components.balance * share
        kind = plan.kind
        if kind is MaternTerm and self.has_barrier and domain.has_shelves:
            if kernel.vertical and kernel.nu not in (1, 3):
                warn(
                    f"With vertical= and nu={kernel.nu:g}, the barrier is only where every level is NaN, so "
                    "correlation crosses ridges. Use nu=1, which gives each level its own coast."
                )
            else:
                kind = ShelvedTerm
        return kind(
            domain=domain,
            kernel=kernel,
            lattice=lattice,
            lengths=None if lengths.size == 1 else lengths,
            has_barrier=self.has_barrier,
            **fields,
        )


def _valid(backgrounds: Sequence[np.ndarray]) -> np.ndarray | None:
    if all(np.isfinite(values.sum(dtype=float)) for values in backgrounds):
        return None
    if any(np.isinf(values).any() for values in backgrounds):
        raise InputError("The background holds infinite values. Make them NaN, to leave those cells out.")
    return np.any([~np.isnan(values).all(0) for values in backgrounds], 0)
