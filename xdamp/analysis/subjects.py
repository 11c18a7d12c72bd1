"""A call's arguments, checked and sorted out by variable."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xdamp import observations
from xdamp.analysis import quantities
from xdamp.analysis.members import open_members
from xdamp.analysis.terrain import open_terrain
from xdamp.engines.settings import Engine, as_engine
from xdamp.errors import InputError
from xdamp.fitting.fit import Fit, FittedError
from xdamp.grids import attach_grid, find_grid, gridded_names
from xdamp.observations import QualityControl, Reports
from xdamp.pairing import choose
from xdamp.priors.ensemble import Ensemble
from xdamp.priors.features import NEEDS_TERRAIN
from xdamp.priors.prior import added, require_prior, whole
from xdamp.priors.wind import Wind

AUTO = "auto"


@dataclass(frozen=True, eq=False)
class Settings:
    """What all the variables share."""

    method: Engine | None = None
    interpolation: str = "linear"
    qc: QualityControl | None = None
    window: Any = None
    terrain: xr.DataArray | None = None
    ensemble: Any = None

    @classmethod
    def of(
        cls,
        method: Any = None,
        interpolation: str = "linear",
        qc: Any = None,
        window: Any = None,
        terrain: Any = None,
        ensemble: Any = None,
    ) -> "Settings":
        if interpolation not in ("linear", "nearest"):
            raise InputError(f"interpolation={interpolation!r} must be 'linear' or 'nearest'.")
        qc = observations.as_quality_control(qc)
        return cls(as_engine(method), interpolation, qc, window, open_terrain(terrain), ensemble)


@dataclass(frozen=True, eq=False)
class Subject:
    """One variable to analyse."""

    field: xr.DataArray
    reports: Reports  #: There are none if it is corrected only through another variable.
    prior: Any  #: ``AUTO``, or a prior, which may have values left to fit.
    obs_error: Any = None  #: As it was given or fitted.
    operator: Callable[[Any], Any] | None = None
    is_fitted: bool = False
    #: Its reports are wind components along the grid's axes. Otherwise they are east and north.
    reports_follow_grid: bool = False
    is_automatic: bool = False  #: Its prior was chosen, since none was given.

    @property
    def name(self) -> Hashable:
        return self.field.name

    @property
    def error_model(self) -> FittedError | None:
        return self.obs_error if isinstance(self.obs_error, FittedError) else None

    @property
    def has_errors(self) -> bool:
        return self.reports.error is not None or self.error_model is not None or not len(self.reports)

    def with_error(self, error: Any) -> "Subject":
        """With an error that a `Fit` holds."""
        reports, own = self.reports, self.reports.error
        if isinstance(error, FittedError):
            is_foreign = self.prior != AUTO and error.transform != whole(self.prior).transform
            if not (is_foreign or (error.own and own is None)):
                own = own * error.own if error.own and own is not None else None
                return replace(self, reports=replace(reports, error=own), obs_error=error)
            error = float(error)
        return replace(
            self, reports=replace(reports, error=np.broadcast_to(error, len(reports))), obs_error=error
        )


def no_reports() -> Reports:
    none = np.zeros(0)
    return Reports(none, none, none, none, none.astype(np.uint8), None, pd.DataFrame())


def fields_of(background: xr.DataArray | xr.Dataset) -> dict[Hashable, xr.DataArray]:
    if isinstance(background, xr.DataArray):
        return {background.name: choose(background, None, "background")}
    names = gridded_names(background)
    if not names:
        find_grid(background)  # to say what is missing
        raise InputError(f"None of the variables {list(background.data_vars)} holds numbers on the grid.")
    return {name: choose(attach_grid(background, name), None, "background") for name in names}


def setting_for(name: Hashable, given: Any, argument: str) -> Any:
    """An argument that may be a dict by variable name."""
    if not isinstance(given, Mapping):
        return given
    if name not in given:
        raise InputError(f"{argument} has entries for {list(given)}, but {name!r} is analysed too. Add one.")
    return given[name]


def find_subjects(
    background: xr.DataArray | xr.Dataset,
    obs: Any,
    prior: Any,
    settings: Settings,
    *,
    obs_error: Any = None,
    operator: Any = None,
    will_fit: bool = False,
) -> list[Subject]:
    """The observed variables, and then those that a prior joins to them.

    With ``will_fit``, or a prior that has values left to fit, the reports need no errors.
    """
    if obs is None:
        raise InputError("obs is None. Give a DataFrame, a DataArray, a Dataset or a path.")
    obs, fields = observations.load(obs), fields_of(background)
    observed = (
        list(fields) if isinstance(background, xr.DataArray) else observations.observed_names(obs, fields)
    )
    if isinstance(operator, Mapping) and not set(operator) <= set(fields):
        raise InputError(f"operator has entries for {list(operator)}, but the fields are {list(fields)}.")
    priors, found = assign_priors(fields, observed, prior, settings), []
    for name, own in priors.items():
        field = fields[name]
        if (
            own != AUTO
            and "units" not in field.attrs
            and (unit := getattr(whole(own).mean, "attrs", {}).get("units"))
        ):
            field = field.assign_attrs(units=unit)
        if name not in observed:
            found.append(Subject(field, no_reports(), own))
            continue
        instrument = operator.get(name) if isinstance(operator, Mapping) else operator
        if instrument is not None and not callable(instrument):
            raise InputError(
                f"operator={instrument!r} must be a JAX function of the field's values at the reports."
            )
        error, fit = setting_for(name, obs_error, "obs_error"), _fit_for(name, prior)
        if fit is not None and fit._had_terrain and settings.terrain is None:
            raise InputError(NEEDS_TERRAIN)
        stored = error if isinstance(error, FittedError) else None
        if error is None and fit is not None:
            stored = fit._error(name)
        is_open = will_fit or own == AUTO or not own._is_complete
        reports = observations.collect(
            obs,
            field,
            find_grid(field),
            obs_error=error if stored is None else None,
            need_error=stored is None and not is_open,
            convert_units=instrument is None,
            sole=len(observed) == 1,
        )
        follows_grid = reports.follows_field or str(name).startswith(("x_wind", "y_wind"))
        follows_grid |= isinstance(obs, xr.Dataset) and name in obs and quantities.follows_grid(obs[name])
        subject = Subject(field, reports, own, error, instrument, fit is not None, follows_grid)
        found.append(subject if stored is None else subject.with_error(stored))
    return found


def _fit_for(name: Hashable, prior: Any) -> Fit | None:
    given = prior.get(name) if isinstance(prior, Mapping) else prior
    return given if isinstance(given, Fit) else None


def _stated(name: Hashable, prior: Any, is_sole: bool) -> Any:
    """What ``prior=`` says of one variable."""
    while isinstance(prior, Fit | Mapping):
        if isinstance(prior, Fit) and isinstance(prior.prior, Mapping) and is_sole and len(prior.prior) == 1:
            return next(iter(prior.prior.values()))
        prior = prior.prior if isinstance(prior, Fit) else setting_for(name, prior, "prior")
    if prior is None or (isinstance(prior, str) and prior == AUTO):
        return AUTO
    require_prior(prior)
    return prior


def assign_priors(
    fields: Mapping[Hashable, xr.DataArray], observed: Sequence[Hashable], prior: Any, settings: Settings
) -> dict[Hashable, Any]:
    """Each variable's prior, with only its own terms. A term that joins several is one object."""
    shared: list[tuple[Any, Any]] = []
    members = open_members(settings.ensemble, list(fields))
    extra = None if members is None else Ensemble(members)

    def one(term: Any) -> Any:
        if not isinstance(term, Ensemble | Wind):
            return term
        for known, found in shared:
            if known == term:
                return found
        found = term
        if isinstance(term, Ensemble):
            found = replace(
                term, members=open_members(term.members, list(fields)) if members is None else members
            )
        shared.append((term, found))
        return found

    def terms_of(name: Hashable) -> Any:
        stated = _stated(name, prior, len(fields) == 1)
        if stated == AUTO:
            return AUTO
        terms = stated.terms
        # Members that are given beside a prior join it, unless that is a fit which found no use for them.
        if (
            extra is not None
            and not any(isinstance(term, Ensemble) for term in terms)
            and _fit_for(name, prior) is None
        ):
            terms += (extra,)
        if not (
            kept := [term for term in map(one, terms) if name in joined_names(term, name, fields, observed)]
        ):
            raise InputError(
                f"No term of the prior applies to {name!r}: Wind is for a Dataset's two wind components, "
                "and an Ensemble for the variables that it has. Give prior= a dict with an entry for each "
                "variable."
            )
        return added(kept)

    found = {name: terms_of(name) for name in observed}
    listed = prior.prior if isinstance(prior, Fit) else prior
    for name in observed:
        for term in ([] if extra is None else [extra]) if found[name] == AUTO else found[name].terms:
            names = joined_names(term, name, fields, observed)
            for other in [each for each in names if each not in observed and name in names]:
                if found[name] == AUTO:
                    found[other] = AUTO
                elif isinstance(listed, Mapping) and other in listed:
                    found[other] = terms_of(other)
                elif other not in found or all(term is not each for each in found[other].terms):
                    found[other] = found.get(other, 0) + term
            # A wind's balanced height joins whatever else that variable was given.
            for other in names[2:] if isinstance(term, Wind) else ():
                if found[other] != AUTO and all(term is not each for each in found[other].terms):
                    found[other] += term
    return found


def joined_names(
    term: Any, name: Hashable, fields: Mapping[Hashable, xr.DataArray], observed: Sequence[Hashable]
) -> list[Hashable]:
    """The variables that a term in the prior of ``name`` covers. They may not include that one."""
    if isinstance(term, Wind):
        for u, v, height in quantities.wind_fields(fields, [name]):
            return [u, v, *[height] * (height is not None and term.geostrophy is not None)]
        return []
    if isinstance(term, Ensemble) and isinstance(term.members, xr.Dataset) and len(fields) > 1:
        return [each for each in fields if each in term.members.data_vars]
    if isinstance(term, Ensemble) and len(observed) > 1:
        return [each for each in fields if each == getattr(term.members, "name", None)]
    return [name]


def in_groups(subjects: Sequence[Subject]) -> list[list[Subject]]:
    """Those that share a `Wind` or an `Ensemble` are analysed together."""
    groups: list[list[Subject]] = []
    for subject in subjects:
        own = {id(term) for term in subject.prior.terms if isinstance(term, Ensemble | Wind)}
        joined = [
            group for group in groups if any(id(term) in own for each in group for term in each.prior.terms)
        ]
        groups = [group for group in groups if group not in joined] + [[*chain(*joined), subject]]
    return groups
