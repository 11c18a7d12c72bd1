"""``fit``, and the fits that an analysis makes when its prior is left out or left open."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import xarray as xr

from xdamp import observations
from xdamp.analysis.automatic import choose_priors
from xdamp.analysis.subjects import AUTO, Settings, Subject, find_subjects, in_groups, setting_for
from xdamp.analysis.templates import Fitted, fit_templates
from xdamp.engines.threads import one_blas_thread
from xdamp.errors import ConvergenceWarning, InputError, each_warning_once, warn
from xdamp.fitting.fit import Fit
from xdamp.io.fields.expver import Labelled, tidy
from xdamp.priors.matern import Matern


def fit(
    background: Labelled,
    obs: Any,
    prior: Any,
    settings: Settings,
    *,
    obs_error: Any,
    estimate: Any,
) -> Fit:
    is_blank = prior is None
    if is_blank and settings.ensemble is not None:
        raise InputError(
            "Without a prior, fit returns one Matern. To use ensemble=, pass the prior 'auto' or a sum."
        )
    stated = Matern(covariates={}) if is_blank else prior.prior if isinstance(prior, Fit) else prior
    if isinstance(stated, dict):
        stated = {name: Matern() if each is None else each for name, each in stated.items()}
    subjects = find_subjects(tidy(background), obs, stated, settings, obs_error=obs_error, will_fit=True)
    if estimate is not None and any(subject.prior == AUTO for subject in subjects):
        raise InputError("estimate= is for a given prior. The automatic model estimates all that it chooses.")
    results = _fits(
        subjects, settings, lambda subject: setting_for(subject.name, estimate, "estimate"), is_blank
    )
    for result in results:
        _warn_of_doubts(result, even_if_empty=True)
        if (result.status == 0).any():
            observations.warn_dropped(result.status)
    found = {
        subject.name: (subject.prior, error, result.estimate.log_likelihood, result.estimate.used, factor)
        for result in results
        for subject, error, factor in zip(result.subjects, result.errors, result.factors, strict=True)
    }
    names = [subject.name for subject in subjects if subject.name in found]
    *figures, factor = (
        each[0] if isinstance(background, xr.DataArray) else dict(zip(names, each, strict=True))
        for each in zip(*map(found.get, names), strict=True)
    )
    trials = tuple(trial for result in results for trial in result.trials)
    return Fit(*figures, _trials=trials, _error_factor=factor, _had_terrain=settings.terrain is not None)  # type: ignore[misc]


def completed(subjects: Sequence[Subject], settings: Settings, refit: bool = False) -> list[Subject]:
    """With every prior and error known. ``refit`` estimates a prior's given values too, as `fit` does."""
    stated = [subject for subject in subjects if subject.prior != AUTO]
    whole = [
        group for group in in_groups(stated) if not refit and all(each.prior._is_complete for each in group)
    ]
    found = {subject.name: subject for group in whole for subject in group}
    if not (waiting := [subject for subject in subjects if subject.name not in found]):
        return list(subjects)
    if any(subject.operator is not None for subject in waiting):
        raise InputError(
            "A prior cannot be fitted through an operator. Pass prior=xdamp.Matern(...) with its values."
        )
    results = _fits(waiting, settings, lambda _: None if refit else (), False)
    for result in results:
        _warn_of_doubts(result, even_if_empty=False)
        for subject, error in zip(result.subjects, result.errors, strict=True):
            is_held = subject.has_errors and not hasattr(error, "added")
            found[subject.name] = replace(subject if is_held else subject.with_error(error), is_fitted=True)
    return [found[subject.name] for subject in subjects if subject.name in found]


@one_blas_thread()
@each_warning_once()
def _fits(
    subjects: Sequence[Subject], settings: Settings, estimate: Any, optional_constant: bool
) -> list[Fitted]:
    groups = in_groups([subject for subject in subjects if subject.prior != AUTO])
    found = [fit_templates(group, settings, [*map(estimate, group)], optional_constant) for group in groups]
    return found + choose_priors([subject for subject in subjects if subject.prior == AUTO], settings)


def _warn_of_doubts(result: Fitted, even_if_empty: bool) -> None:
    if result.estimate.doubts and (result.estimate.used or even_if_empty):
        names = ", ".join(repr(subject.name) for subject in result.subjects if subject.name is not None)
        warn(
            f"The fit{f' for {names}' if names else ''} is poorly determined: "
            f"{'; '.join(result.estimate.doubts)}. The prior can be used, but check it. Give more reports, "
            "or state what you know with prior= or "
            "obs_error=.",
            ConvergenceWarning,
        )
