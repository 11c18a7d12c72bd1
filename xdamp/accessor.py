"""``.damp`` on DataArrays and Datasets. It only forwards to plain functions."""

from collections.abc import Callable
from typing import Any

import pandas as pd
import xarray as xr

from xdamp import metrics
from xdamp.analysis.assimilate import analyse, sample_prior
from xdamp.analysis.fit import fit
from xdamp.analysis.impact import impact
from xdamp.analysis.posterior import Posterior
from xdamp.analysis.subjects import Settings
from xdamp.analysis.validation import cross_validate
from xdamp.climatology.seasonal import climatology, climatology_prior
from xdamp.fitting.fit import Fit
from xdamp.satellites.observe import observe, track_mask


@xr.register_dataarray_accessor("damp")
@xr.register_dataset_accessor("damp")
class Accessor:
    """The methods of ``field.damp``, where the field is a DataArray or a Dataset."""

    def __init__(self, field: Any) -> None:
        self._field = field

    def assimilate(
        self,
        obs: Any,
        prior: Any = None,
        *,
        obs_error: Any = None,
        method: Any = None,
        interpolation: str = "linear",
        qc: Any = None,
        window: Any = None,
        terrain: Any = None,
        ensemble: Any = None,
        operator: Callable | None = None,
        progress: bool | None = None,
    ) -> Any:
        """Merge observations into this background, and return the analysis with the same labels.

        Parameters
        ----------
        obs
            A DataFrame; a point, track or swath DataArray or Dataset; a grid with NaN where it is
            unobserved; or a path.
        prior
            A `Matern`, or a dict of them by variable. ``None`` fits one to the observations.
        obs_error
            A standard deviation in the field's units: a number, a value per report, a column's name,
            or a dict of these by variable. The default is the observations' own ``error``.
        method
            ``"message-passing"``, ``"3dvar"``, ``"exact"``, or an engine's settings.
        interpolation
            ``"linear"`` or ``"nearest"``.
        qc
            ``True`` or a `QualityControl`, to screen the reports first.
        window
            How far from a valid time a report may be, such as ``"3h"``. The default is half the step.
        operator
            A JAX function from the field's value at each report to what the instrument sees. The
            observed values and their errors are then in the instrument's units.
        progress
            Show a bar. The default does so on long work in a terminal or a notebook.
        """
        settings = Settings.of(method, interpolation, qc, window, terrain, ensemble)
        return analyse(
            self._field,
            obs,
            prior,
            settings,
            obs_error=obs_error,
            operator=operator,
            progress=progress,
            detail=False,
        ).mean

    def posterior(
        self,
        obs: Any,
        prior: Any = None,
        *,
        obs_error: Any = None,
        method: Any = None,
        interpolation: str = "linear",
        qc: Any = None,
        window: Any = None,
        terrain: Any = None,
        ensemble: Any = None,
        operator: Callable | None = None,
        progress: bool | None = None,
    ) -> Posterior:
        """As `assimilate`, with the increment, the error map, draws, each report's fate and diagnostics."""
        settings = Settings.of(method, interpolation, qc, window, terrain, ensemble)
        return analyse(
            self._field,
            obs,
            prior,
            settings,
            obs_error=obs_error,
            operator=operator,
            progress=progress,
            detail=True,
        )

    def fit(
        self,
        obs: Any,
        prior: Any = None,
        *,
        obs_error: Any = None,
        estimate: Any = None,
        interpolation: str = "linear",
        qc: Any = None,
        window: Any = None,
        terrain: Any = None,
        ensemble: Any = None,
    ) -> Fit:
        """Estimate a prior and the observation error from the reports' departures from this background.

        Parameters
        ----------
        prior
            The starting point, which says what terms the model has. Its lengthscale and sigma are
            estimated, and so are its anisotropy, its timescale and a nu below 1.
        obs_error
            As for `assimilate`. Errors that are given, here or in a column, are held fixed by default.
        estimate
            Instead, estimate just these, and whatever has no value: any of ``"lengthscale"``, ``"sigma"``,
            ``"obs_error"``, ``"nu"``, ``"anisotropy"`` (with its angle) and ``"timescale"``.
        """
        settings = Settings.of(None, interpolation, qc, window, terrain, ensemble)
        return fit(self._field, obs, prior, settings, obs_error=obs_error, estimate=estimate)

    def cross_validate(
        self,
        obs: Any,
        prior: Any = None,
        *,
        folds: Any = 5,
        seed: Any = 0,
        refit: bool = False,
        obs_error: Any = None,
        method: Any = None,
        interpolation: str = "linear",
        qc: Any = None,
        window: Any = None,
        terrain: Any = None,
        ensemble: Any = None,
    ) -> xr.Dataset:
        """Scores on withheld reports (``rmse``, ``mae``, ``bias``), in all and by fold, and predictions.

        Parameters
        ----------
        folds
            A count of random folds, drawn with ``seed``; a label for each report; or a column's name.
        refit
            `fit` the prior again on each fold's training reports, as is always done without a prior.
        """
        settings = Settings.of(method, interpolation, qc, window, terrain, ensemble)
        return cross_validate(
            self._field, obs, prior, settings, folds=folds, seed=seed, refit=refit, obs_error=obs_error
        )

    def impact(
        self, obs: Any, prior: Any, score: Any, *, obs_error: Any = None, interpolation: str = "linear"
    ) -> pd.Series:
        """Each report's share of the change in a score from the background to the analysis, for one slice.

        ``score`` is a truth field, for the area-weighted mean square error, or a JAX function from the
        field's array to a number. The shares add up exactly if it is quadratic.
        """
        return impact(self._field, obs, prior, score, obs_error=obs_error, interpolation=interpolation)

    def sample_prior(self, prior: Any, n: int | None = None, *, seed: Any = None) -> Any:
        """Draws about the background: this field, or the prior's mean. ``n`` adds a ``sample`` dimension."""
        return sample_prior(self._field, prior, n, seed=seed)

    def climatology(self, time: Any, *, years: Any = None, window: Any = None) -> Any:
        """This series' mean for that time of year and hour, over ``years`` and ± ``window`` days."""
        return climatology(self._field, time, years=years, window=window)

    def climatology_prior(
        self, time: Any, *, years: Any = None, window: Any = None, lengthscale: Any = None
    ) -> Any:
        """A `Matern` whose mean, sigma map and (unless given) lengthscale come from this series."""
        return climatology_prior(self._field, time, years=years, window=window, lengthscale=lengthscale)

    def observe(self, where: Any, *, noise: Any = 0, seed: Any = None) -> Any:
        """Sample this field at points, along tracks or under a mask, with ``noise`` as the error."""
        return observe(self._field, where, noise=noise, seed=seed)

    def track_mask(self, tracks: Any, *, swath: Any = None) -> xr.DataArray:
        """The cells that tracks pass over, with a swath such as ``"100 km"`` wide."""
        return track_mask(self._field, tracks, swath=swath)

    def cell_area(self) -> xr.DataArray:
        """Each cell's area: square metres on the Earth, and the coordinates' unit squared on a plane."""
        return metrics.cell_area(self._field)

    def mean(self) -> Any:
        """The area-weighted mean. Like every score, it is over the grid only, and leaves out NaN cells."""
        return metrics.mean(self._field)

    def rmse(self, truth: Any) -> Any:
        """The area-weighted root-mean-square error."""
        return metrics.rmse(self._field, truth)

    def mae(self, truth: Any) -> Any:
        """The area-weighted mean absolute error."""
        return metrics.mae(self._field, truth)

    def bias(self, truth: Any) -> Any:
        """The area-weighted mean of this field minus the truth."""
        return metrics.bias(self._field, truth)

    def acc(self, truth: Any, climatology: Any) -> Any:
        """The area-weighted, uncentred anomaly correlation."""
        return metrics.acc(self._field, truth, climatology)

    def crps(self, truth: Any, std: Any = None) -> Any:
        """The area-weighted CRPS of a Gaussian with ``std``, or of the ensemble along ``sample``."""
        return metrics.crps(self._field, truth, std)

    def coverage(self, truth: Any, std: Any, level: float = 0.95) -> Any:
        """The share of the area where the truth is in the central interval of probability ``level``."""
        return metrics.coverage(self._field, truth, std, level)

    def plot(self, *, obs: Any = None, projection: Any = None, ax: Any = None, **kwargs: Any) -> Any:
        """Draw a map, with any tracks or stations, and return its axes."""
        from xdamp.plot import plot

        return plot(self._field, obs=obs, projection=projection, ax=ax, **kwargs)

    def plot_error(
        self, truth: Any, *, obs: Any = None, projection: Any = None, ax: Any = None, **kwargs: Any
    ) -> Any:
        """Draw this field minus the truth, on a scale centred on zero."""
        from xdamp.plot import plot_error

        return plot_error(self._field, truth, obs=obs, projection=projection, ax=ax, **kwargs)
