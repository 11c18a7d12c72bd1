"""The analysis of variables that were solved together, with the caller's labels put back on it."""

from collections.abc import Hashable
from itertools import pairwise
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xdamp._version import __version__
from xdamp.analysis import feedback
from xdamp.analysis.blocks import Eager, Lazy, Runner
from xdamp.analysis.members import with_spread
from xdamp.analysis.request import Request
from xdamp.caching import cached_property
from xdamp.errors import InputError
from xdamp.inference import limits
from xdamp.inference.diagnostics import FIGURES
from xdamp.observations import warn_dropped

#: They describe the background's values or packing, and would mask or bend the analysis when it is read.
_STALE = frozenset(
    [
        "valid_range",
        "valid_min",
        "valid_max",
        "actual_range",
        "scale_factor",
        "add_offset",
        "_FillValue",
        "missing_value",
        "_Unsigned",
        "least_significant_digit",
    ]
)

Fields = dict[Hashable, xr.DataArray]


class Outcome:
    """Each result is a dict by variable name."""

    def __init__(self, request: Request, progress: bool | None) -> None:
        self.request, self.runner = request, Runner(request, progress)
        self._analysis = self.runner.run("analyse")
        self._maps: dict[bool, Eager | Lazy] = {}

    def statuses(self) -> list[np.ndarray]:
        """Of each variable's reports. A lazy field is computed."""
        return [
            feedback.final_status(each.reports, own)
            for each, own in zip(self.request.matched, self._feedback, strict=True)
        ]

    def warn_of_dropped_reports(self) -> None:
        request = self.request
        statuses = [each.reports.status for each in request.matched] if request.is_lazy else self.statuses()
        for status in [each for each in statuses if len(each)] or statuses[:1]:
            warn_dropped(status)

    @cached_property
    def _feedback(self) -> list[feedback.Feedback]:
        found, counts = (
            feedback.join(self._analysis.collect("feedback")),
            [v.reports for v in self.request.plan.variables],
        )
        if len(counts) == 1:
            return [found]
        starts = np.cumsum([0, *counts])
        parts = (found.take((found.rows >= a) & (found.rows < b)) for a, b in pairwise(starts))
        return [part._replace(rows=part.rows - start) for part, start in zip(parts, starts, strict=False)]

    def attrs(self, variable: int, what: str | None = None) -> dict[Hashable, Any]:
        """Those of the analysis, or of ``what`` else is derived from it."""
        plan, subject = self.request.plan, self.request.subjects[variable]
        attrs = {
            k: v
            for k, v in subject.field.attrs.items()
            if k not in _STALE and not str(k).startswith("xdamp_")
        }
        if what is not None:
            described = attrs.get("long_name", subject.name or "the field")
            attrs = {key: attrs[key] for key in ("units", "grid_mapping") if key in attrs}
            attrs["long_name"] = f"{what} of {described}"
        attrs |= {
            "xdamp_version": __version__,
            "xdamp_prior": repr(subject.prior),
            "xdamp_method": plan.method.engine._name,
            "xdamp_interpolation": plan.interpolation,
        }
        if subject.is_fitted:
            attrs["xdamp_fitted"] = "yes"
        if isinstance(subject.obs_error, int | float | np.number):
            attrs["xdamp_obs_error"] = float(subject.obs_error)
        if what is None and (statistic := plan.variables[variable].link.statistic):
            attrs["xdamp_statistic"] = statistic
        return attrs

    def _labelled(self, data: Any, what: str | None = None, extra: tuple[Hashable, ...] = ()) -> Fields:
        """``data`` are along the batch dimensions, the ``extra`` ones, the variables and the solved ones."""
        request, found = self.request, {}
        for number, subject in enumerate(request.subjects):
            field, own = (
                subject.field,
                data[(slice(None),) * (len(request.batch_dims) + len(extra)) + (number,)],
            )
            own = own.astype(field.dtype, copy=False) if field.dtype.kind == "f" else own
            values = xr.Variable((*request.batch_dims, *extra, *request.solved_dims), own).transpose(
                *extra, *field.dims
            )
            result = found[field.name] = xr.DataArray(
                values, field.coords, name=field.name, attrs=self.attrs(number, what)
            )
            result.encoding = {key: field.encoding[key] for key in ("grid_mapping",) if key in field.encoding}
        return found

    def _require_room(self, fields: int, what: str) -> None:
        request = self.request
        cells = len(request.subjects) * (request.plan.grid.size if request.is_lazy else request.field.size)
        limits.require_memory(
            fields * cells * request.plan.dtype.itemsize, what, "Ask for fewer draws or slices at a time."
        )

    def _field(self, run: Eager | Lazy, name: str) -> Any:
        return run.field(name, (len(self.request.subjects),))

    @cached_property
    def _means(self) -> Any:
        request, means = self.request, self._field(self._analysis, "mean")
        if request.member_dim is None:
            return means
        std = self._field(self._error_map(False), "std")
        means = with_spread(means, std, request.batch_dims.index(request.member_dim))
        axis = len(request.batch_dims)
        parts = zip(request.plan.variables, np.moveaxis(means, axis, 0), strict=True)
        return np.stack([variable.link.field(own) for variable, own in parts], axis)

    @cached_property
    def mean(self) -> Fields:
        return self._labelled(self._means)

    @cached_property
    def increment(self) -> Fields:
        found = self._field(self._analysis, "increment")
        if self.request.member_dim is not None:
            found = found + (self._means - self._field(self._analysis, "mean"))
        return self._labelled(found, "analysis increment")

    def _error_map(self, exact: bool) -> Eager | Lazy:
        if exact not in self._maps:
            self._require_room(1, "The error map")
            self._maps[exact] = self.runner.run("std", lambda _: (exact,))
        return self._maps[exact]

    def std(self, exact: bool) -> Fields:
        found = self._error_map(exact)
        fields = self._labelled(self._field(found, "std").copy(), "analysis error (standard deviation)")
        for subject, result in zip(self.request.subjects, fields.values(), strict=True):
            if subject.field.attrs.get("standard_name", "unknown") != "unknown":
                result.attrs["standard_name"] = f"{subject.field.attrs['standard_name']} standard_error"
            if not self.request.is_lazy:
                result.attrs["xdamp_relative_error"] = float(np.max(found.collect("error")))
        return fields

    def sample(self, n: int | None, seed: int) -> Fields:
        if n is not None and (not isinstance(n, Integral) or isinstance(n, bool) or n < 1):
            raise InputError(f"n={n!r} must be a whole number of draws, 1 or more.")
        if n is not None and "sample" in self.request.field.dims:
            raise InputError("The field already has a 'sample' dimension. Rename it, or select one sample.")
        count, axis = int(n or 1), len(self.request.batch_dims)
        self._require_room(2 * count, f"A sample of {count:,}")
        draws = self.runner.run("draw", lambda _: (count, seed)).field(
            "draws", (count, len(self.request.subjects))
        )
        if n is None:
            return self._labelled(draws[(slice(None),) * axis + (0,)])
        fields = self._labelled(draws, extra=("sample",))
        return {name: field.assign_coords(sample=np.arange(count)) for name, field in fields.items()}

    @cached_property
    def observations(self) -> dict[Hashable, pd.DataFrame]:
        request = self.request
        return {
            subject.name: feedback.table(
                request.matched[number].reports, self._feedback[number], request.plan, number
            )
            for number, subject in enumerate(request.subjects)
        }

    @cached_property
    def diagnostics(self) -> dict[Hashable, xr.Dataset]:
        plan = self.request.plan
        sizes = [len(FIGURES) + len(plan.levels) * len(variable.covariates) for variable in plan.variables]
        figures, starts = self._analysis.figures(sum(sizes)), np.cumsum([0, *sizes])
        return {
            variable.name: self._diagnostics(number, figures[..., starts[number] : starts[number + 1]])
            for number, variable in enumerate(plan.variables)
        }

    def _diagnostics(self, variable: int, figures: Any) -> xr.Dataset:
        """``figures`` are along the batch dimensions, and then the windows."""
        request, dims = self.request, (*self.request.batch_dims, "window")
        found = xr.Dataset(
            {
                name: (dims, figures[..., k].astype(kind), {"long_name": meaning})
                for k, (name, kind, meaning) in enumerate(FIGURES)
            }
        )
        if names := [covariate.name for covariate in request.plan.variables[variable].covariates]:
            slopes = figures[..., len(FIGURES) :].reshape(*figures.shape[:-1], -1, len(names))
            by_level = xr.Variable((*dims, request.level_dim or "one level", "covariate"), slopes)
            found["coefficient"] = by_level.isel({"one level": 0}, "ignore")
            found = found.assign_coords(covariate=names)
        if request.subjects[variable].is_automatic:
            # The figures keep the field's dimensions whether or not the automatic model joined them.
            window = np.concatenate([[k] * len(each.core) for k, each in enumerate(request.windows)])
            found = found.isel(
                window=0 if request.time_dim is None else xr.Variable(request.time_dim, window)
            )
            if request.level_dim is not None:
                found = found.broadcast_like(xr.DataArray(request.plan.levels, dims=[request.level_dim]))
        elif len(request.windows) == 1:
            found = found.isel(window=0)
        coords = request.field.coords.items()
        return found.assign_coords(
            {name: c.variable for name, c in coords if c.dims and {*c.dims} <= {*found.dims}}
        )


def as_seed(seed: Any) -> int:
    """One number from a seed, a generator or None, so that lazy draws never change once asked for."""
    try:
        return int(np.random.default_rng(seed).integers(2**63))
    except (TypeError, ValueError):
        raise InputError(f"seed={seed!r} must be a whole number from 0 up, a Generator or None.") from None
