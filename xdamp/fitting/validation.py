"""``cross_validate``: analyse without each fold of the reports in turn, and score the predictions of it."""

import warnings
from collections.abc import Hashable
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xdamp import observations
from xdamp.analysis.assimilate import setting_for
from xdamp.analysis.outcome import Outcome, as_seed
from xdamp.analysis.request import make_request
from xdamp.errors import InputError, ObservationWarning, warn
from xdamp.fitting.fit import fit_reports, observed_fields
from xdamp.grids import find_grid, sphere
from xdamp.io.tables import columns
from xdamp.observations import Reports, Status
from xdamp.priors.matern import Matern


def cross_validate(
    background: xr.DataArray | xr.Dataset,
    obs: Any,
    prior: Any = None,
    *,
    folds: Any = 5,
    seed: Any = 0,
    obs_error: Any = None,
    refit: bool = False,
    **settings: Any,
) -> xr.Dataset:
    """``settings`` are the analysis's ``method``, ``interpolation``, ``qc`` and ``window``."""
    obs, seed, found = observations.load(obs), as_seed(seed), {}
    fields = list(observed_fields(background, obs, obs_error))
    for name, field, reports in fields:
        own = setting_for(name, prior, "prior")
        if reports.error is None and own is not None and not refit:
            raise InputError(
                "The observations have no usable 'error' column. Pass obs_error=, or refit=True to estimate "
                "it with the prior in each fold."
            )
        if isinstance(folds, Integral) and not isinstance(folds, bool):
            fold, labels = _random_folds(field, reports, int(folds), seed)
        else:
            fold, labels = _given_folds(folds, obs, field, reports, len(fields) == 1)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            found[name] = _validate(field, reports, own, refit or own is None, fold, labels, settings)
        _warn_once_each(caught)
    if isinstance(background, xr.DataArray):
        return found[name]
    names = xr.DataArray([str(name) for name in found], dims="variable", name="variable")
    return xr.concat(list(found.values()), names, join="outer", combine_attrs="drop_conflicts")


def _warn_once_each(caught: list[warnings.WarningMessage]) -> None:
    """The folds share most of their reports, and so most of what there is to say about them."""
    kinds = {"".join(filter(str.isalpha, str(each.message))): each for each in caught}
    for each in kinds.values():
        warn(str(each.message), each.category)


def _random_folds(field: xr.DataArray, reports: Reports, count: int, seed: int) -> tuple[np.ndarray, Any]:
    """Reports at one place stay together, or they would predict each other."""
    grid, usable = find_grid(field), reports.status == 0
    y, x = reports.y[usable], reports.x[usable]
    if grid.on_sphere:
        y, x = y.round(6), np.where(np.abs(y) >= 90, 0, sphere.wrap(x).round(6))
    places, place = np.unique(y + 1j * x, return_inverse=True)
    if not 2 <= count <= len(places):
        raise InputError(
            f"folds={count} must be at least 2, and at most the number of places with a usable report, which "
            f"is {len(places):,}."
        )
    fold = np.full(len(reports), -1)
    fold[usable] = (np.random.default_rng(seed).permutation(len(places)) % count)[place]
    return fold, np.arange(count)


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


def _analysed(
    field: xr.DataArray, reports: Reports, prior: Matern | None, refit: bool, settings: dict[str, Any]
) -> pd.DataFrame:
    if refit:
        found, _ = fit_reports(field, reports, prior, None, **settings)
        prior = found.prior
        if reports.error is None:
            reports = replace(reports, error=np.full(len(reports), found.obs_error))
    assert prior is not None
    return Outcome(make_request(field, reports, prior, detail=True, **settings), None).observations


def _validate(
    field: xr.DataArray,
    reports: Reports,
    prior: Matern | None,
    refit: bool,
    fold: np.ndarray,
    labels: np.ndarray,
    settings: dict[str, Any],
) -> xr.Dataset:
    guess, prediction = np.full((2, len(reports)), np.nan)
    status, codes = np.full(len(reports), 255, np.uint8), {each.label: each.value for each in Status}
    for number in range(len(labels)):
        # A report with a place but no value is predicted and not used.
        out = fold == number
        training = replace(
            reports,
            value=np.where(out, np.nan, reports.value),
            status=np.where(out, Status.MISSING_VALUE, reports.status).astype(np.uint8),
        )
        table = _analysed(field, training, prior, refit, settings)
        guess[out], prediction[out] = table["background"].to_numpy()[out], table["analysis"].to_numpy()[out]
        status[~out] = np.minimum(status, table["status"].map(codes).to_numpy(np.uint8))[~out]
    status[status == 255] = Status.USED
    observations.warn_dropped(status)

    rejected = np.isin(status, [Status.BACKGROUND_CHECK, Status.NEIGHBOUR_CHECK])
    scored = np.isfinite(prediction) & ~rejected
    if not scored.any():
        raise InputError(
            "No withheld report could be predicted: all lie off the grid, on masked cells or outside the "
            "time window. Posterior.observations has each report's status."
        )
    miss, before = (prediction - reports.value)[scored], (guess - reports.value)[scored]
    unit: dict[Hashable, Any] = {key: field.attrs[key] for key in ("units",) if key in field.attrs}
    count = np.bincount(fold[scored], minlength=len(labels))
    found: dict[str, Any] = {}
    terms = {"rmse": miss**2, "mae": np.abs(miss), "bias": miss, "background_rmse": before**2}
    for name, term in terms.items():
        power = 0.5 if name.endswith("rmse") else 1
        each = np.bincount(fold[scored], term, len(labels)) / np.where(count > 0, count, np.nan)
        found[name], found[f"fold_{name}"] = ((), term.mean() ** power, unit), ("fold", each**power, unit)
    found |= {"count": ((), scored.sum()), "fold_count": ("fold", count)}
    found = dict(sorted(found.items(), key=lambda item: item[0].startswith("fold_")))
    for name, values in (("value", reports.value.copy()), ("background", guess), ("prediction", prediction)):
        found[name] = "report", values, unit
    found |= {"scored": ("report", scored), "fold_index": ("report", fold)}
    return xr.Dataset(found, {"fold": labels, "report": np.arange(len(reports))})
