"""The calls that users make, for a DataArray or for the variables of a Dataset."""

from collections.abc import Mapping, Sequence
from typing import Any

import xarray as xr

from xdamp.analysis.fit import completed
from xdamp.analysis.outcome import Outcome
from xdamp.analysis.posterior import Posterior
from xdamp.analysis.request import make_request, warn_if_spread_shrinks
from xdamp.analysis.subjects import (
    AUTO,
    Settings,
    Subject,
    assign_priors,
    fields_of,
    find_subjects,
    in_groups,
    joined_names,
    no_reports,
)
from xdamp.errors import InputError, each_warning_once
from xdamp.fitting.fit import Fit
from xdamp.io.fields.expver import Labelled, tidy
from xdamp.priors.prior import Prior


def analyse(
    background: Labelled,
    obs: Any,
    prior: Any,
    settings: Settings,
    *,
    obs_error: Any,
    operator: Any,
    progress: bool | None,
    detail: bool,
) -> Posterior:
    """Without ``detail``, only the mean can be asked for."""
    background = tidy(background)
    subjects = find_subjects(background, obs, prior, settings, obs_error=obs_error, operator=operator)
    with each_warning_once():
        subjects = completed(subjects, settings)
        requests = [make_request(group, settings, detail=detail) for group in in_groups(subjects)]
        for request in requests:
            warn_if_spread_shrinks(request)
        outcomes = [Outcome(request, progress) for request in requests]
    for outcome in outcomes:
        outcome.warn_of_dropped_reports()
    return _posterior(background, outcomes, subjects, detail)


def _posterior(
    background: Labelled, outcomes: list[Outcome], subjects: Sequence[Subject], owns: bool
) -> Posterior:
    names, rest = [subject.name for subject in subjects], None
    if isinstance(background, xr.Dataset):
        others = [name for name in background.data_vars if name not in names and owns]
        rest = background.assign({name: background[name].variable.copy() for name in others})
    return Posterior(rest, outcomes, names)


def sample_prior(background: Labelled, prior: Any, n: int | None = None, *, seed: Any = None) -> Any:
    """Draws from the prior, which is centred on the background."""
    background, settings = tidy(background), Settings()
    fields, stated = fields_of(background), prior.prior if isinstance(prior, Fit) else prior
    names = list(fields)
    if isinstance(background, xr.Dataset) and isinstance(stated, Mapping):
        names = [name for name in fields if name in stated]
    elif isinstance(stated, Prior):
        names = [
            name for name in fields if any(name in joined_names(t, name, fields, names) for t in stated.terms)
        ]
    if not names:
        raise InputError(f"The prior {prior!r:.200} applies to none of the fields {list(fields)}.")
    priors = assign_priors(fields, names, prior, settings)
    if any(own == AUTO or not own._is_complete for own in priors.values()):
        raise InputError("There are no reports to fit a prior to. Give a prior with all of its values.")
    subjects = [Subject(fields[name], no_reports(), own) for name, own in priors.items()]
    outcomes = [Outcome(make_request(group, settings), None) for group in in_groups(subjects)]
    return _posterior(background, outcomes, subjects, False).sample(n, seed)
