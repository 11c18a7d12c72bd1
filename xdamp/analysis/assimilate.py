"""The calls that users make, for a DataArray or for each observed variable of a Dataset."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xdamp import observations
from xdamp.analysis.outcome import Outcome
from xdamp.analysis.posterior import Posterior
from xdamp.analysis.request import make_request
from xdamp.errors import InputError
from xdamp.grids import attach_grid, find_grid, gridded_names
from xdamp.io.fields.expver import Labelled, tidy
from xdamp.pairing import choose
from xdamp.priors.matern import Matern


def fields_of(background: xr.DataArray | xr.Dataset, obs: Any = None) -> dict[Hashable, xr.DataArray]:
    """The fields to analyse, by name: those that are observed, if there are observations."""
    if isinstance(background, xr.DataArray):
        return {background.name: choose(background, None, "background")}
    names = gridded_names(background)
    if not names:
        find_grid(background)  # to say what is missing
        raise InputError(f"None of the variables {list(background.data_vars)} holds numbers on the grid.")
    names = names if obs is None else observations.observed_names(obs, names)
    return {name: choose(attach_grid(background, name), None, "background") for name in names}


def setting_for(name: Hashable, given: Any, argument: str) -> Any:
    """An argument that may be a dict by variable name."""
    if not isinstance(given, Mapping):
        return given
    if name not in given:
        raise InputError(f"{argument} has entries for {list(given)}, but {name!r} is analysed too. Add one.")
    return given[name]


def analyse(
    background: Labelled,
    obs: Any,
    prior: Any,
    *,
    obs_error: Any,
    operator: Any,
    progress: bool | None,
    detail: bool,
    **settings: Any,
) -> Posterior:
    """Without ``detail``, only the mean can be asked for."""
    if obs is None:
        raise InputError("obs is None. Give a DataFrame, a DataArray, a Dataset or a path.")
    background, obs = tidy(background), observations.load(obs)
    fields, outcomes = fields_of(background, obs), {}
    if isinstance(operator, Mapping) and not set(operator) <= set(known := fields_of(background)):
        raise InputError(f"operator has entries for {list(operator)}, but the fields are {list(known)}.")
    for name, field in fields.items():
        own, error = setting_for(name, prior, "prior"), setting_for(name, obs_error, "obs_error")
        instrument = operator.get(name) if isinstance(operator, Mapping) else operator
        notes: dict[str, Any] = {}
        if own is None:
            own, error = _fitted(field, obs, error, instrument, len(fields) == 1, settings)
            notes["xdamp_fitted"] = "yes"
        if isinstance(error, int | float | np.number):
            notes["xdamp_obs_error"] = float(error)
        request = make_request(
            field,
            obs,
            own,
            obs_error=error,
            operator=instrument,
            sole=len(fields) == 1,
            detail=detail,
            **settings,
        )
        outcomes[name] = Outcome(request, progress, notes)
    return Posterior(background, outcomes)


def _fitted(
    field: xr.DataArray, obs: Any, error: Any, operator: Any, sole: bool, settings: dict[str, Any]
) -> tuple[Matern, Any]:
    from xdamp.fitting import fit_for_analysis

    if operator is not None:
        raise InputError("A prior cannot be fitted through an operator. Pass prior=xdamp.Matern(...).")
    chosen = {key: settings[key] for key in ("interpolation", "qc", "window")}
    return fit_for_analysis(field, obs, obs_error=error, sole=sole, **chosen)


def sample_prior(background: Labelled, prior: Any, n: int | None = None, *, seed: Any = None) -> Any:
    """Draws from the prior, which is centred on the background."""
    background, outcomes, none = tidy(background), {}, np.zeros(0)
    reports = observations.Reports(none, none, none, none, none.astype(np.uint8), None, pd.DataFrame())
    for name, field in fields_of(background).items():
        if isinstance(background, xr.DataArray) or not isinstance(prior, Mapping) or name in prior:
            outcomes[name] = Outcome(make_request(field, reports, setting_for(name, prior, "prior")), None)
    if not outcomes:
        raise InputError(
            f"prior has entries for {list(prior)}, but the fields are {list(fields_of(background))}."
        )
    return Posterior(background, outcomes).sample(n, seed)
