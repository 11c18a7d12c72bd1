"""The result of an analysis."""

from collections.abc import Callable, Hashable
from typing import Any

import pandas as pd
import xarray as xr

from xdamp.analysis.outcome import Outcome, as_seed
from xdamp.analysis.predict import predict


class Posterior:
    """An analysis with its uncertainty, its reports and its diagnostics. ``.damp.posterior`` makes it.

    Fields are DataArrays, or Datasets if the background is one. They are lazy if it is chunked. A posterior
    holds copies of its inputs, and can be pickled.
    """

    def __init__(self, rest: xr.Dataset | None, outcomes: list[Outcome], order: list[Hashable]) -> None:
        """``rest`` is the background if that is a Dataset, and ``order`` names what was analysed."""
        self._rest, self._outcomes, self._order = rest, outcomes, order

    def __repr__(self) -> str:
        shown = (
            f"{each.name or 'field'} {dict(each.field.sizes)} from {len(each.reports):,} reports"
            for outcome in self._outcomes
            for each in outcome.request.subjects
        )
        return f"<Posterior of {', '.join(shown)}>"

    def _by_name(self, get: Callable[[Outcome], dict[Hashable, Any]]) -> dict[Hashable, Any]:
        found = {name: value for outcome in self._outcomes for name, value in get(outcome).items()}
        return {name: found[name] for name in self._order}

    def _fields(self, get: Callable[[Outcome], dict[Hashable, Any]], with_rest: bool = False) -> Any:
        fields = self._by_name(get)
        return next(iter(fields.values())) if self._rest is None else self._dataset(fields, with_rest)

    def _dataset(self, fields: dict[Hashable, xr.DataArray], with_rest: bool) -> xr.Dataset:
        if self._rest is None or not with_rest:
            return xr.Dataset(fields)
        return self._rest.assign({name: field.variable for name, field in fields.items()})

    @property
    def mean(self) -> Any:
        """The analysis. A Dataset keeps the variables that were not analysed.

        Under a transform or bounds it is the posterior median, as its attribute ``xdamp_statistic`` says.
        """
        return self._fields(lambda outcome: outcome.mean, with_rest=True)

    @property
    def increment(self) -> Any:
        """The analysis minus the background."""
        return self._fields(lambda outcome: outcome.increment)

    def std(self, *, exact: bool = False) -> Any:
        """The standard deviation of the analysis error, in the field's units.

        Parameters
        ----------
        exact : bool
            Insist on the exact map. By default a large problem gets a local estimate, which is far quicker.

        Returns
        -------
        DataArray or Dataset
            The attribute ``xdamp_relative_error`` is the map's own RMS relative error. It is NaN for a
            nonlinear analysis, whose map is that of the linearised problem, and is absent if the map is lazy.
        """
        return self._fields(lambda outcome: outcome.std(bool(exact)))

    def sample(self, n: int | None = None, seed: Any = None) -> Any:
        """Draws from the posterior.

        Parameters
        ----------
        n : int, optional
            How many, along a new ``sample`` dimension. By default there is one, without that dimension.
        seed : int or numpy.random.Generator, optional
            A seed gives the same draws however the field is chunked.

        Returns
        -------
        DataArray or Dataset
        """
        seeds = iter(range(first := as_seed(seed), first + len(self._outcomes)))
        return self._fields(lambda outcome: outcome.sample(n, next(seeds)))

    def predict(self, where: Any, *, quantiles: Any = None) -> xr.Dataset:
        """Predict at points or on another grid, with standard deviations and quantiles.

        Parameters
        ----------
        where : DataFrame, DataArray, Dataset or path
            Points, as anything that ``obs`` can be but without values, or a field on another grid. Each place
            uses its own time, level, ``elevation``, covariates and ``error``, where it has them. With
            ``terrain=``, a field of heights is taken as the other grid's terrain, which downscales the
            analysis.
        quantiles : sequence of float, optional
            Probabilities between 0 and 1.

        Returns
        -------
        Dataset
            For each variable: ``NAME``, the mean; ``NAME_std``, the standard deviation of a new report there,
            with its error; ``NAME_field_std``, the same without it; and ``NAME_quantile``, a new report's,
            along ``quantile``. Points lie along ``point`` in input order. The field's other dimensions are
            kept unless the places select along them. The result is computed even if the field is lazy.
        """
        return predict(self._outcomes, where, quantiles)

    @property
    def observations(self) -> pd.DataFrame:
        """A row for each input report, in input order, with its own columns and what became of it.

        ``value``, ``error``, ``background`` and ``analysis`` are in the field's units, or the operator's.
        ``status`` is ``"used"`` or the reason why not. A report that served several slices has their mean.
        A Dataset gives each variable's rows in turn, with a ``variable`` column. Lazy fields are computed.
        """
        tables = self._by_name(lambda outcome: outcome.observations)
        if self._rest is None:
            return next(iter(tables.values()))
        observed = {name: table for name, table in tables.items() if len(table)} or tables
        return pd.concat([table.assign(variable=name) for name, table in observed.items()])

    @property
    def diagnostics(self) -> xr.Dataset:
        """How each slice's solve went.

        It holds ``iterations``, ``residual``, ``converged``, the costs, consistency figures and the
        covariates' ``coefficient``. A Dataset adds a ``variable`` dimension.
        """
        parts = list(self._by_name(lambda outcome: outcome.diagnostics).values())
        if self._rest is None:
            return parts[0]
        names = xr.DataArray([str(name) for name in self._order], dims="variable", name="variable")
        return xr.concat(parts, names, data_vars="all", coords="minimal", compat="override", join="outer")

    def plot(self, scores: xr.Dataset | None = None, *, region: Any = None, **select: Any) -> Any:
        """Draw the increment, the error map, the innovations, and the reports against their predictions.

        Parameters
        ----------
        scores : Dataset, optional
            What ``cross_validate`` returned, for the last panel to show withheld reports. Without it, that
            panel shows the reports that were used, which the analysis fits better than it would new ones.
        region : tuple or str, optional
            The area of the maps: ``(west, east, south, north)``, ``"observed"`` or ``"all"``.
        **select
            The slice to map, by position, such as ``time=0``. If several variables were analysed, name one
            with ``variable=``. The marks and the two lower panels cover the reports of all slices.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from xdamp.plot.diagnostics import plot_posterior

        return plot_posterior(self, scores, region, select)

    def to_dataset(self, *, std: bool = True) -> xr.Dataset:
        """Gather the results, ready to save.

        Parameters
        ----------
        std : bool
            Whether to compute the error map too.

        Returns
        -------
        Dataset
            For each variable: the analysis ``NAME``, ``NAME_increment`` and ``NAME_std``.
        """
        parts = {"increment": self._by_name(lambda outcome: outcome.increment)}
        parts |= {"std": self._by_name(lambda outcome: outcome.std(False))} if std else {}
        fields: dict[Hashable, xr.DataArray] = {}
        for key, mean in self._by_name(lambda outcome: outcome.mean).items():
            name = "analysis" if key is None else key
            extras = {f"{name}_{suffix}": each[key] for suffix, each in parts.items()}
            fields[name] = mean.assign_attrs(ancillary_variables=" ".join(extras))
            fields.update(extras.items())
        return self._dataset(fields, with_rest=True)
