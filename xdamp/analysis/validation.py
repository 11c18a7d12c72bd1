"""``cross_validate``: analyse without each fold of the reports in turn, and score the predictions of it."""

import warnings
from collections.abc import Hashable, Sequence
from dataclasses import replace
from math import prod
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xdamp import observations
from xdamp.analysis.fit import completed
from xdamp.analysis.outcome import Outcome, as_seed
from xdamp.analysis.predict import Prediction, predict_reports
from xdamp.analysis.request import make_request
from xdamp.analysis.subjects import AUTO, Settings, Subject, find_subjects, in_groups
from xdamp.errors import InputError, ObservationWarning, each_warning_once
from xdamp.grids import find_grid, sphere
from xdamp.io.fields.expver import Labelled, tidy
from xdamp.io.tables import columns
from xdamp.observations import Reports, Status
from xdamp.priors.link import Angle

#: The probabilities whose quantiles give the CRPS of a prediction that is not Gaussian.
_LEVELS = (np.arange(200) + 0.5) / 200
_FIGURES = ("value", "background", "prediction", "prediction_std", "miss", "before", "crps", "coverage")


def cross_validate(
    background: Labelled,
    obs: Any,
    prior: Any,
    settings: Settings,
    *,
    folds: Any,
    seed: Any,
    obs_error: Any,
    refit: bool,
) -> xr.Dataset:
    obs, seed = observations.load(obs), as_seed(seed)
    subjects = find_subjects(tidy(background), obs, prior, settings, obs_error=obs_error, will_fit=True)
    observed = [subject for subject in subjects if len(subject.reports)] or subjects[:1]
    if not refit and any(
        not each.has_errors and each.prior != AUTO and each.prior._is_complete for each in observed
    ):
        raise InputError(
            "The observations have no usable 'error' column. Pass obs_error=, or refit=True to estimate "
            "it with the prior in each fold."
        )
    if isinstance(folds, Integral) and not isinstance(folds, bool):
        split = _random_folds(observed, int(folds), seed)
    else:
        split = {
            each.name: _given_folds(folds, obs, each.field, each.reports, len(observed) == 1)
            for each in observed
        }
    with each_warning_once():
        found = _validate(subjects, settings, split, refit)
    if isinstance(background, xr.DataArray):
        return found[0]
    names = xr.DataArray([str(name) for name in split], dims="variable", name="variable")
    return xr.concat(found, names, join="outer", combine_attrs="drop_conflicts")


def _random_folds(
    subjects: Sequence[Subject], count: int, seed: int
) -> dict[Hashable, tuple[np.ndarray, Any]]:
    """Reports at one place stay together, whatever their variable, or they would predict each other."""
    keys = []
    for subject in subjects:
        y, x = (axis[subject.reports.status == 0] for axis in (subject.reports.y, subject.reports.x))
        if find_grid(subject.field).on_sphere:
            y, x = y.round(6), np.where(np.abs(y) >= 90, 0, sphere.wrap(x).round(6))
        keys.append(y + 1j * x)
    places = np.unique(np.concatenate(keys))
    if not 2 <= count <= len(places):
        raise InputError(
            f"folds={count} must be at least 2, and at most the number of places with a usable report, which "
            f"is {len(places):,}."
        )
    of_place, found = np.random.default_rng(seed).permutation(len(places)) % count, {}
    for subject, own in zip(subjects, keys, strict=True):
        fold = np.full(len(subject.reports), -1)
        fold[subject.reports.status == 0] = of_place[places.searchsorted(own)]
        found[subject.name] = fold, np.arange(count)
    return found


def _given_folds(
    folds: Any, obs: Any, field: xr.DataArray, reports: Reports, sole: bool
) -> tuple[np.ndarray, Any]:
    """Each report's fold, or -1 if its label is missing, and the folds' labels."""
    is_column = isinstance(folds, str)
    if is_column:
        folds = reports.table[columns.require(reports.table.columns, folds, "folds")]
    if not np.ndim(folds):
        raise InputError(f"folds={folds!r} must be a count, a label for each report or a column's name.")
    values = folds if isinstance(folds, pd.Series) else pd.Series(np.asarray(folds).ravel())
    fold, labels = pd.factorize(values, sort=True)
    if not is_column:
        # Labels line up with the reports just as errors do, so go in the same way, as positive numbers.
        coded: Any = fold.reshape(np.shape(folds)) + 2.0
        if isinstance(folds, pd.Series):
            coded = pd.Series(coded, folds.index)
        elif isinstance(folds, xr.DataArray):
            coded = xr.DataArray(coded, folds.coords, folds.dims)
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", ObservationWarning)
                lined = observations.collect(obs, field, find_grid(field), obs_error=coded, sole=sole).error
        except InputError:
            raise InputError(
                f"folds has shape {np.shape(folds)}, or labels, that do not match the {len(reports):,} "
                "reports. Give a label for each report, in their order or with their index."
            ) from None
        fold = np.asarray(lined).astype(int) - 2
    fold = np.where(reports.status == 0, fold, -1)
    if len(np.unique(fold[reports.status == 0])) < 2:
        raise InputError(
            "folds must split the usable reports, but they all have one label. Give two or more."
        )
    present = np.unique(fold[fold >= 0])
    return np.where(fold < 0, -1, present.searchsorted(fold)), np.asarray(labels)[present]


def _validate(
    subjects: Sequence[Subject],
    settings: Settings,
    split: dict[Hashable, tuple[np.ndarray, Any]],
    refit: bool,
) -> list[xr.Dataset]:
    reports = {each.name: each.reports for each in subjects if each.name in split}
    figures = {name: np.full((len(_FIGURES), len(own)), np.nan) for name, own in reports.items()}
    statuses = {name: np.full(len(own), 255, np.uint8) for name, own in reports.items()}
    for label in dict.fromkeys(label for _, labels in split.values() for label in labels):
        out = {name: np.isin(fold, np.flatnonzero(labels == label)) for name, (fold, labels) in split.items()}
        training = [_without(each, out[each.name]) if each.name in out else each for each in subjects]
        for group in in_groups(completed(training, settings, refit)):
            outcome = Outcome(make_request(group, settings, detail=True), None)
            names = {number: each.name for number, each in enumerate(group) if each.name in out}
            # The request's own reports, since a wind's have been turned to the grid.
            withheld = {
                k: _restored(outcome.request.matched[k].reports.take(out[name])) for k, name in names.items()
            }
            for number, prediction in predict_reports(outcome, withheld).items():
                name = names[number]
                figures[name][:, out[name]] = _scores(prediction, withheld[number].value)
                statuses[name][~out[name]] = np.minimum(statuses[name], outcome.statuses()[number])[
                    ~out[name]
                ]
    return [
        _summary(
            each, dict(zip(_FIGURES, figures[each.name], strict=True)), statuses[each.name], *split[each.name]
        )
        for each in subjects
        if each.name in split
    ]


def _without(subject: Subject, out: np.ndarray) -> Subject:
    status = np.where(out, Status.THINNED, subject.reports.status).astype(np.uint8)
    return replace(subject, reports=replace(subject.reports, status=status))


def _restored(withheld: Reports) -> Reports:
    return replace(withheld, status=np.zeros(len(withheld), np.uint8))


def _scores(prediction: Prediction, value: np.ndarray) -> np.ndarray:
    """In the order of ``_FIGURES``. A report that serves several slices has their mean."""
    from scipy.special import ndtr

    link, (mean, std, _) = prediction.link, prediction.moments()
    background = link.field(prediction.background)
    miss = link.difference(mean, value)
    if link.is_identity or isinstance(link, Angle):
        z = miss / std  # The closed form is that of Gneiting and Raftery (2007, JASA 102, 359).
        crps = std * (z * (2 * ndtr(z) - 1) + np.sqrt(2 / np.pi) * np.exp(-(z**2) / 2) - 1 / np.sqrt(np.pi))
        is_covered = np.abs(z) <= 1.959964
    else:
        above = value[:, None] - prediction.quantiles(_LEVELS)
        crps = 2 * np.maximum(_LEVELS * above, (_LEVELS - 1) * above).mean(-1)
        low, high = np.moveaxis(prediction.quantiles(np.array([0.025, 0.975])), -1, 0)
        is_covered = (value >= low) & (value <= high)
    parts = np.broadcast_arrays(
        value, background, mean, std, miss, link.difference(background, value), crps, is_covered
    )
    found = np.where(np.isnan(mean), np.nan, parts).reshape(len(parts), prod(mean.shape[:-1]), len(value))
    count = (~np.isnan(found)).sum(1)
    return np.nansum(found, 1) / np.where(count > 0, count, np.nan)


def _summary(
    subject: Subject, figures: dict[str, np.ndarray], status: np.ndarray, fold: np.ndarray, labels: np.ndarray
) -> xr.Dataset:
    status[status == 255] = Status.USED
    observations.warn_dropped(status)
    scored = np.isfinite(figures["prediction"]) & ~np.isin(
        status, [Status.BACKGROUND_CHECK, Status.NEIGHBOUR_CHECK]
    )
    if not scored.any():
        raise InputError(
            "No withheld report could be predicted: all lie off the grid, on masked cells or outside the "
            "time window. Posterior.observations has each report's status."
        )
    miss, before, crps, coverage = (figures[name][scored] for name in _FIGURES[4:])
    unit: dict[Hashable, Any] = {
        key: subject.field.attrs[key] for key in ("units",) if key in subject.field.attrs
    }
    count = np.bincount(fold[scored], minlength=len(labels))
    found: dict[str, Any] = {}
    terms = {"rmse": miss**2, "mae": np.abs(miss), "bias": miss, "background_rmse": before**2}
    for name, term in (terms | {"crps": crps, "coverage": coverage}).items():
        power, attrs = 0.5 if name.endswith("rmse") else 1, {} if name == "coverage" else unit
        each = np.bincount(fold[scored], term, len(labels)) / np.where(count > 0, count, np.nan)
        found[name], found[f"fold_{name}"] = ((), term.mean() ** power, attrs), ("fold", each**power, attrs)
    found |= {"count": ((), scored.sum()), "fold_count": ("fold", count)}
    found = dict(sorted(found.items(), key=lambda item: item[0].startswith("fold_")))
    figures["value"] = np.where(np.isnan(figures["value"]), subject.reports.value, figures["value"])
    found |= {name: ("report", figures[name], unit) for name in _FIGURES[:4]}
    found |= {"scored": ("report", scored), "fold_index": ("report", fold)}
    return xr.Dataset(found, {"fold": labels, "report": np.arange(len(fold))})
