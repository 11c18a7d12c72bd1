"""The result of an analysis."""

from collections.abc import Callable, Hashable
from typing import Any

import pandas as pd
import xarray as xr

from xdamp.analysis.outcome import Outcome, as_seed


class Posterior:
    """An analysis with its uncertainty, its reports and its diagnostics. ``.damp.posterior`` makes it.

    Fields are DataArrays, or Datasets if the background is one. They are lazy if it is chunked.
    """

    def __init__(self, background: xr.DataArray | xr.Dataset, outcomes: dict[Hashable, Outcome]) -> None:
        self._background, self._outcomes = background, outcomes

    def __repr__(self) -> str:
        shown = (
            f"{name or 'field'} {dict(part.request.field.sizes)} from {len(part.request.reports):,} reports"
            for name, part in self._outcomes.items()
        )
        return f"<Posterior of {', '.join(shown)}>"

    def _each(self, get: Callable[[Outcome], xr.DataArray], whole: bool = False) -> Any:
        fields = {name: get(part) for name, part in self._outcomes.items()}
        if isinstance(self._background, xr.DataArray):
            return next(iter(fields.values()))
        if whole:
            return self._background.assign({name: field.variable for name, field in fields.items()})
        return xr.Dataset(fields)

    @property
    def mean(self) -> Any:
        """The analysis. A Dataset keeps the variables that were not observed."""
        return self._each(lambda part: part.mean, whole=True)

    @property
    def increment(self) -> Any:
        """The analysis minus the background."""
        return self._each(lambda part: part.increment)

    def std(self) -> Any:
        """The standard deviation of the analysis error, in the field's units.

        The attribute ``xdamp_relative_error`` is this map's own RMS relative error: zero where it is exact.
        """
        return self._each(lambda part: part.std.copy(deep=False, data=part.std.data.copy()))

    def sample(self, n: int | None = None, seed: Any = None) -> Any:
        """Exact draws from the posterior. ``n`` adds a ``sample`` dimension."""
        seeds = iter(range(first := as_seed(seed), first + len(self._outcomes)))
        return self._each(lambda part: part.sample(n, next(seeds)))

    @property
    def observations(self) -> pd.DataFrame:
        """A row for each input report, in input order, with its own columns and its fate.

        ``value``, ``error``, ``background`` and ``analysis`` are in the field's units, or the operator's.
        ``status`` is ``"used"`` or the reason why not. A report that served several slices has their mean.
        A Dataset gives each variable's rows in turn, with a ``variable`` column. Lazy fields are computed.
        """
        if isinstance(self._background, xr.DataArray):
            return next(iter(self._outcomes.values())).observations
        return pd.concat([part.observations.assign(variable=name) for name, part in self._outcomes.items()])

    @property
    def diagnostics(self) -> xr.Dataset:
        """How each slice's solve went.

        It holds ``iterations``, ``residual``, ``converged``, the costs, consistency figures and the
        covariates' ``coefficient``. A Dataset adds a ``variable`` dimension.
        """
        parts = [part.diagnostics for part in self._outcomes.values()]
        if isinstance(self._background, xr.DataArray):
            return parts[0]
        names = xr.DataArray([str(name) for name in self._outcomes], dims="variable", name="variable")
        return xr.concat(parts, names, data_vars="all", coords="minimal", compat="override", join="outer")

    def to_dataset(self, *, std: bool = True) -> xr.Dataset:
        """The analysis of each variable, with its ``_increment`` and its ``_std``, ready to save."""
        fields: dict[Hashable, xr.DataArray] = {}
        for name, part in self._outcomes.items():
            name = "analysis" if name is None else name
            extras = {f"{name}_increment": part.increment} | ({f"{name}_std": part.std} if std else {})
            fields[name] = part.mean.assign_attrs(ancillary_variables=" ".join(extras))
            fields.update(extras.items())
        if isinstance(self._background, xr.DataArray):
            return xr.Dataset(fields)
        return self._background.assign({name: field.variable for name, field in fields.items()})
