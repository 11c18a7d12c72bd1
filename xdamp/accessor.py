"""``.damp`` on DataArrays and Datasets. It only forwards to plain functions."""

from collections.abc import Callable
from typing import Any

import pandas as pd
import xarray as xr

from xdamp import metrics
from xdamp.analysis.assimilate import analyse, sample_prior
from xdamp.analysis.fit import fit
from xdamp.analysis.gaps import fill_gaps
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
        """Merge observations into this background, and return the analysis.

        Parameters
        ----------
        obs : DataFrame, DataArray, Dataset, path or list of paths
            The reports: a table of positions and values; points, tracks or swaths; or a grid with NaN where
            it is unobserved. In a Dataset, each variable that the reports cover is analysed.
        prior : Matern, Ensemble, Wind, a sum of these, Fit or dict, optional
            The covariance of the background's errors, or a dict of priors by variable. Values that a
            `Matern` leaves out are fitted to the reports. With no prior, xdamp chooses and fits the whole
            model, as ``fit(obs, "auto")`` does. A `Fit` brings its model of the reports' errors with it.
        obs_error : float, array-like, str or dict, optional
            A report's standard deviation in the field's units: a number, a value for each report, a
            column's name, or a dict of these by variable. The default is the reports' own ``error``. If
            they have none, it is fitted, unless the prior leaves nothing else to fit.
        method : {"message-passing", "3dvar", "exact"}, MessagePassing, ThreeDVar or Exact, optional
            The engine. By default it is message passing for one Matérn term that it solves well, and
            otherwise 3D-Var. An engine that cannot solve the prior is refused.
        interpolation : {"linear", "nearest"}, default "linear"
            How the field is taken from the grid to the reports.
        qc : bool or QualityControl, optional
            Reject reports that the background and their neighbours contradict.
        window : str or timedelta, optional
            How far from a valid time a report may be, such as ``"3h"``. The default is half the step.
        terrain : DataArray or path, optional
            The height or geopotential of the grid's own surface. A report's ``elevation`` above it drives a
            fitted lapse rate, and the analysis is on this terrain.
        ensemble : DataArray, Dataset or path, optional
            Members along one extra dimension, such as a forecast ensemble or past anomalies. Their
            covariance becomes a term of the prior.
        operator : callable or dict, optional
            A JAX function from the field's value at each report to what the instrument sees. The observed
            values and their errors are then in the instrument's units.
        progress : bool, optional
            Show a bar. The default does so on long work in a terminal or a notebook.

        Returns
        -------
        DataArray or Dataset
            The analysis, with the background's labels. It is lazy if the background is chunked. Its
            attributes ``xdamp_prior`` and ``xdamp_method`` say what was used.

        Raises
        ------
        InputError
            If an argument or a file cannot be used.

        Examples
        --------
        A report that is as uncertain as the background moves it halfway.

        >>> coords = {"lat": np.arange(40.0, 53), "lon": np.arange(0.0, 15)}
        >>> forecast = xr.DataArray(np.full((13, 15), 280.0), coords, name="t2m")
        >>> station = pd.DataFrame({"lat": [46], "lon": [7], "t2m": [282.0]})
        >>> prior = xdamp.Matern("500 km", sigma=1)
        >>> analysis = forecast.damp.assimilate(station, prior, obs_error=1, method="exact")
        >>> round(float(analysis.sel(lat=46, lon=7)), 1)
        281.0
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
        """Merge observations into this background, and return the analysis with its uncertainty.

        Parameters
        ----------
        obs : DataFrame, DataArray, Dataset, path or list of paths
            The reports, as for `assimilate`.
        prior : Matern, Ensemble, Wind, a sum of these, Fit or dict, optional
            With no prior, xdamp chooses and fits the model.
        obs_error, method, interpolation, qc, window, terrain, ensemble, operator, progress : optional
            As for `assimilate`.

        Returns
        -------
        Posterior
            It has the analysis, the increment, the error map, draws, predictions at other places, and what
            became of each report.

        Examples
        --------
        >>> plane = xr.DataArray(np.zeros((21, 21)), {"y": np.arange(21.0), "x": np.arange(21.0)})
        >>> report = pd.DataFrame({"x": [10], "y": [10], "value": [1.0]})
        >>> posterior = plane.damp.posterior(report, xdamp.Matern(6, 1), obs_error=1, method="exact")
        >>> round(float(posterior.std().sel(x=10, y=10)), 1)
        0.7
        >>> posterior.observations["status"].tolist()
        ['used']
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
        """Estimate a prior and the reports' error from their departures from this background.

        Parameters
        ----------
        obs : DataFrame, DataArray, Dataset, path or list of paths
            The reports, as for `assimilate`.
        prior : "auto", Matern, Ensemble, Wind, a sum of these, Fit or dict, optional
            ``"auto"`` chooses the model that `assimilate` uses when it has no prior. A prior is a starting
            point that says which terms the model has. Each term's lengthscale and sigma are estimated, and
            so are any anisotropy, timescale, vertical length and nu below 1 that it states. The default is
            one `Matern`, with a constant bias if the reports show one.
        obs_error : float, array-like, str or dict, optional
            As for `assimilate`. Errors that are given, here or in a column, are held fixed by default.
        estimate : str, list of str or dict, optional
            Estimate only these, and whatever has no value: any of ``"lengthscale"``, ``"sigma"``,
            ``"obs_error"``, ``"nu"``, ``"anisotropy"`` (with its angle), ``"timescale"`` and ``"vertical"``.
        interpolation, qc, window, terrain, ensemble : optional
            As for `assimilate`. Give the analysis the same ones.

        Returns
        -------
        Fit
            Print it to see the model, pass it as ``prior=``, or keep it with `Fit.save`.

        Examples
        --------
        >>> plane = xr.DataArray(np.zeros((30, 30)), {"y": np.arange(30.0), "x": np.arange(30.0)})
        >>> random = np.random.default_rng(0)
        >>> x, y = random.uniform(0, 29, (2, 300))
        >>> reports = pd.DataFrame({"x": x, "y": y, "value": np.sin(x / 4) + random.normal(0, 0.2, 300)})
        >>> round(plane.damp.fit(reports).obs_error, 1)
        0.2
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
        """Analyse without each fold of the reports in turn, and score the predictions of that fold.

        Parameters
        ----------
        obs : DataFrame, DataArray, Dataset, path or list of paths
            The reports, as for `assimilate`.
        prior : Matern, Ensemble, Wind, a sum of these, Fit or dict, optional
            With no prior, the model is chosen afresh from each fold's training reports.
        folds : int, array-like or str, default 5
            A count of random folds, a label for each report, or a column's name. Random folds keep the
            reports of one place together.
        seed : int or numpy.random.Generator, default 0
            Draws the random folds.
        refit : bool, default False
            Estimate a given prior's values again from each fold's training reports.
        obs_error, method, interpolation, qc, window, terrain, ensemble : optional
            As for `assimilate`.

        Returns
        -------
        Dataset
            The scores are ``rmse``, ``mae``, ``bias``, ``background_rmse``, ``crps``, the ``coverage`` of the
            95% interval, and ``count``. Each is also given along ``fold``, as ``fold_rmse`` and so on. Along
            ``report`` lie ``value``, ``background``, ``prediction``, ``prediction_std`` (which includes the
            report's own error), ``scored`` and ``fold_index``. A Dataset adds a ``variable`` dimension.
        """
        settings = Settings.of(method, interpolation, qc, window, terrain, ensemble)
        return cross_validate(
            self._field, obs, prior, settings, folds=folds, seed=seed, refit=refit, obs_error=obs_error
        )

    def fill_gaps(
        self,
        prior: Any = None,
        *,
        mask: Any = None,
        obs_error: Any = None,
        method: Any = None,
        ensemble: Any = None,
        progress: bool | None = None,
    ) -> Any:
        """Fill this field's NaN cells from its other cells, which stay as they are.

        The known cells are read at the call and serve as the reports. The field's mean is estimated from
        them, as in ordinary kriging. A Dataset's variables are filled one by one.

        Parameters
        ----------
        prior : Matern, a sum of priors, Fit or dict, optional
            The covariance of the field itself. Values that it leaves out are fitted. With no prior, xdamp
            chooses the model, and joins the times or levels if that helps. A dict fills only the variables
            that it names.
        mask : DataArray, array or path, optional
            True or 1 where values belong, such as over the sea. Cells outside it are neither filled nor
            used. By default every NaN cell is filled.
        obs_error : float or dict, optional
            The standard deviation of the noise in a known cell. By default it is fitted.
        method, ensemble, progress : optional
            As for `assimilate`.

        Returns
        -------
        DataArray or Dataset
            It has this field's labels, and is lazy if this field is chunked.

        Examples
        --------
        >>> y, x = np.arange(12.0), np.arange(15.0)
        >>> image = xr.DataArray(20 + np.add.outer(y, x) / 10, {"y": y, "x": x}, name="sst")
        >>> image[5:8, 4:7] = np.nan
        >>> filled = image.damp.fill_gaps(xdamp.Matern(6, 1), obs_error=0.01, method="exact")
        >>> round(float(filled[6, 5]), 1)
        21.1
        """
        settings = Settings.of(method, "nearest", ensemble=ensemble)
        return fill_gaps(self._field, prior, settings, mask=mask, obs_error=obs_error, progress=progress)

    def impact(
        self, obs: Any, prior: Any, score: Any, *, obs_error: Any = None, interpolation: str = "linear"
    ) -> pd.Series:
        """Share out among the reports the change in a score from the background to the analysis.

        The field must be one slice. The shares add up exactly if the score is quadratic.

        Parameters
        ----------
        obs : DataFrame, DataArray, Dataset, path or list of paths
            The reports, as for `assimilate`.
        prior : Matern
            A prior with all of its values.
        score : DataArray or callable
            A truth, for the area-weighted mean square error, or a JAX function from the field's array to a
            number.
        obs_error, interpolation : optional
            As for `assimilate`.

        Returns
        -------
        pandas.Series
            Each report's share, in input order. A negative share lowered the score.
        """
        return impact(self._field, obs, prior, score, obs_error=obs_error, interpolation=interpolation)

    def sample_prior(self, prior: Any, n: int | None = None, *, seed: Any = None) -> Any:
        """Draw fields from a prior, about this field or about the prior's own mean.

        Parameters
        ----------
        prior : Matern, Ensemble, Wind, a sum of these, Fit or dict
            A prior with all of its values.
        n : int, optional
            How many, along a new ``sample`` dimension. By default there is one, without that dimension.
        seed : int or numpy.random.Generator, optional
            Makes the draws repeatable.

        Returns
        -------
        DataArray or Dataset
        """
        return sample_prior(self._field, prior, n, seed=seed)

    def climatology(self, time: Any, *, years: Any = None, window: Any = None) -> Any:
        """Average this series for one time of year and hour of day.

        The series may be hourly, daily or monthly, in any calendar, or be a ready-made climatology on
        ``month`` or ``dayofyear``. Only the times that are needed are read.

        Parameters
        ----------
        time : str, date or array of dates
            The result has no time coordinate, unless this is an array.
        years : int, tuple or set, optional
            One year; ``(first, last)``, both included; or a set of years. The default is all.
        window : float or str, optional
            Days on either side of the date to include, at the same hour, such as ``7`` or ``"7 days"``.

        Returns
        -------
        DataArray or Dataset
            It is lazy if the series is chunked.
        """
        return climatology(self._field, time, years=years, window=window)

    def climatology_prior(
        self, time: Any, *, years: Any = None, window: Any = None, lengthscale: Any = None
    ) -> Any:
        """Make a prior from this series: its `climatology`, its spread between years and its correlation.

        Parameters
        ----------
        time : str or date
            The time of year, and the hour of day, that the prior is for.
        years, window : optional
            As for `climatology`.
        lengthscale : str or float, optional
            By default it is fitted to the anomalies. A ready-made climatology needs it, and needs its
            standard deviation beside it in a Dataset, named like ``t2m_std``.

        Returns
        -------
        Matern or dict
            The prior has a ``mean`` and a map of ``sigma``. Several variables give a dict by name.
        """
        return climatology_prior(self._field, time, years=years, window=window, lengthscale=lengthscale)

    def observe(self, where: Any, *, noise: Any = 0, seed: Any = None) -> Any:
        """Simulate reports by sampling this field at points, along tracks or under a mask.

        Parameters
        ----------
        where : DataFrame, Dataset, or boolean DataArray or array
            Positions, which are interpolated linearly, or a mask. Points off the grid or over NaN cells are
            left out. A point's time picks the nearest slice, whose valid time becomes the report's ``time``.
            The point's own time becomes ``track_time``.
        noise : float, array-like, str or dict, default 0
            The standard deviation of Gaussian noise to add, which becomes ``error``: a number, a value for
            each point, a column's name, or a dict of these by variable.
        seed : int or numpy.random.Generator, optional
            Makes the noise repeatable.

        Returns
        -------
        DataArray or Dataset
            The reports, along a dimension ``obs``, ready for `assimilate`.
        """
        return observe(self._field, where, noise=noise, seed=seed)

    def track_mask(self, tracks: Any, *, swath: Any = None) -> xr.DataArray:
        """Find the cells that tracks pass over.

        Parameters
        ----------
        tracks : DataFrame or Dataset
            Positions. Each ``satellite``'s samples are joined in order of ``time`` by great circles, except
            across gaps in time. Rows with neither column are separate points.
        swath : str or float, optional
            A full width, such as ``"100 km"``. Cells whose centres are within half of it are added.

        Returns
        -------
        DataArray
            A boolean mask on this field's horizontal grid.
        """
        return track_mask(self._field, tracks, swath=swath)

    def cell_area(self) -> xr.DataArray:
        """Compute the area of each cell.

        Returns
        -------
        DataArray
            Square metres on the Earth, and the coordinates' unit squared on a plane.
        """
        return metrics.cell_area(self._field)

    def mean(self) -> Any:
        """Average over the grid, weighting by area and leaving out NaN cells.

        Returns
        -------
        DataArray or Dataset
            A value for each slice, in the field's units.
        """
        return metrics.mean(self._field)

    def rmse(self, truth: Any) -> Any:
        """Compute the area-weighted root-mean-square error.

        Parameters
        ----------
        truth : DataArray, Dataset or float
            It is put on this field's grid, in its units and at its times. NaN cells are left out.

        Returns
        -------
        DataArray or Dataset
            A value for each slice, in the field's units.

        Examples
        --------
        >>> field = xr.DataArray([[3.0, 3.0], [-3.0, np.nan]], {"y": [0.0, 1.0], "x": [0.0, 1.0]})
        >>> float(field.damp.rmse(0))
        3.0
        """
        return metrics.rmse(self._field, truth)

    def mae(self, truth: Any) -> Any:
        """Compute the area-weighted mean absolute error.

        Parameters
        ----------
        truth : DataArray, Dataset or float
            It is put on this field's grid, in its units and at its times. NaN cells are left out.

        Returns
        -------
        DataArray or Dataset
            A value for each slice, in the field's units.
        """
        return metrics.mae(self._field, truth)

    def bias(self, truth: Any) -> Any:
        """Compute the area-weighted mean of this field minus the truth.

        Parameters
        ----------
        truth : DataArray, Dataset or float
            It is put on this field's grid, in its units and at its times. NaN cells are left out.

        Returns
        -------
        DataArray or Dataset
            A value for each slice, in the field's units.
        """
        return metrics.bias(self._field, truth)

    def acc(self, truth: Any, climatology: Any) -> Any:
        """Compute the area-weighted, uncentred anomaly correlation.

        Parameters
        ----------
        truth : DataArray, Dataset or float
            It is put on this field's grid, in its units and at its times. NaN cells are left out.
        climatology : DataArray, Dataset or float
            The anomalies are taken from this.

        Returns
        -------
        DataArray or Dataset
            A value for each slice, from -1 to 1.
        """
        return metrics.acc(self._field, truth, climatology)

    def crps(self, truth: Any, std: Any = None) -> Any:
        """Compute the area-weighted continuous ranked probability score.

        Parameters
        ----------
        truth : DataArray, Dataset or float
            It is put on this field's grid, in its units and at its times. NaN cells are left out.
        std : DataArray, Dataset or float, optional
            The standard deviation of a Gaussian about this field. Without it, this field must be an ensemble
            along ``sample``, ``number``, ``member`` or ``realization``.

        Returns
        -------
        DataArray or Dataset
            A value for each slice, in the field's units.
        """
        return metrics.crps(self._field, truth, std)

    def coverage(self, truth: Any, std: Any, level: float = 0.95) -> Any:
        """Compute the share of the area where the truth lies in a central Gaussian interval.

        Parameters
        ----------
        truth : DataArray, Dataset or float
            It is put on this field's grid, in its units and at its times. NaN cells are left out.
        std : DataArray, Dataset or float
            The standard deviation of the Gaussian about this field.
        level : float, default 0.95
            The interval's probability.

        Returns
        -------
        DataArray or Dataset
            A value for each slice, from 0 to 1.
        """
        return metrics.coverage(self._field, truth, std, level)

    def plot(self, *, obs: Any = None, projection: Any = None, ax: Any = None, **kwargs: Any) -> Any:
        """Draw one horizontal slice as a map.

        Parameters
        ----------
        obs : DataFrame, DataArray, Dataset or path, optional
            Tracks or stations to mark. `Posterior.observations` shows those that were dropped too.
        projection : cartopy.crs.Projection, optional
            The default fits the area that is shown.
        ax : matplotlib.axes.Axes, optional
            Axes to draw on. The default is a new figure.
        **kwargs
            ``region`` is ``(west, east, south, north)``, ``"observed"`` or ``"all"``. The others are
            ``title``, ``figsize``, ``legend`` and ``coastlines``; xarray's options for colours, such as
            ``cmap`` and ``vmin``; and an image's properties, such as ``alpha``.

        Returns
        -------
        matplotlib.axes.Axes
            They are cartopy's axes on the Earth, and plain ones on a plane.
        """
        from xdamp.plot import plot

        return plot(self._field, obs=obs, projection=projection, ax=ax, **kwargs)

    def plot_error(
        self, truth: Any, *, obs: Any = None, projection: Any = None, ax: Any = None, **kwargs: Any
    ) -> Any:
        """Draw this field minus the truth, on a scale centred on zero.

        Parameters
        ----------
        truth : DataArray, Dataset or float
            It is put on this field's grid, in its units and at its times. NaN cells are left out.
        obs, projection, ax, **kwargs : optional
            As for `plot`.

        Returns
        -------
        matplotlib.axes.Axes
        """
        from xdamp.plot import plot_error

        return plot_error(self._field, truth, obs=obs, projection=projection, ax=ax, **kwargs)
