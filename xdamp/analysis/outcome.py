"""One field's analysis, with the caller's labels put back on it."""

from collections.abc import Hashable
from functools import cached_property
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xdamp._version import __version__
from xdamp.analysis import blocks, fates, limits
from xdamp.analysis.diagnostics import FIGURES
from xdamp.analysis.linear import Workspace
from xdamp.analysis.request import Request
from xdamp.errors import InputError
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


class Outcome:
    def __init__(self, request: Request, progress: bool | None, notes: dict[str, Any] | None = None) -> None:
        """``notes`` go into the attrs. Without any, dropped reports give no warning."""
        self.request, self._progress, self._notes = request, progress, notes or {}
        self._workspace = Workspace()
        self._analysis = blocks.run(request, "analyse", self._workspace, progress)
        if notes is not None:
            warn_dropped(request.reports.status if request.is_lazy else self._status)

    @cached_property
    def _fates(self) -> fates.Fates:
        return fates.join(self._analysis.collect("fates"))

    @property
    def _status(self) -> np.ndarray:
        return fates.final_status(self.request.reports, self._fates)

    def _labelled(self, data: Any, what: str | None = None, extra: tuple[Hashable, ...] = ()) -> xr.DataArray:
        request, field = self.request, self.request.field
        attrs = {k: v for k, v in field.attrs.items() if k not in _STALE and not str(k).startswith("xdamp_")}
        if what is not None:
            subject = attrs.get("long_name", field.name or "the field")
            attrs = {key: attrs[key] for key in ("units", "grid_mapping") if key in attrs}
            attrs["long_name"] = f"{what} of {subject}"
        attrs |= {
            "xdamp_version": __version__,
            "xdamp_prior": repr(request.prior),
            "xdamp_method": request.options.engine._name,
            "xdamp_interpolation": request.options.interpolation,
            **self._notes,
        }
        values = xr.Variable((*request.batch_dims, *extra, *request.solved_dims), data).transpose(
            *extra, *field.dims
        )
        result = xr.DataArray(values, field.coords, name=field.name, attrs=attrs)
        result.encoding = {key: field.encoding[key] for key in ("grid_mapping",) if key in field.encoding}
        return result

    def _require_room(self, fields: int, what: str) -> None:
        request = self.request
        cells = request.options.grid.size if request.is_lazy else request.field.size
        fix = "Ask for fewer draws or slices at a time."
        limits.require_memory(fields * cells * request.options.dtype.itemsize, what, fix)

    @cached_property
    def mean(self) -> xr.DataArray:
        mean = self._analysis.field("mean")
        # Draws are made about it later, so what the caller may change in place must be a copy.
        return self._labelled(mean.copy() if self.request.options.detail else mean)

    @cached_property
    def increment(self) -> xr.DataArray:
        return self._labelled(self._analysis.field("increment"), "analysis increment")

    @cached_property
    def std(self) -> xr.DataArray:
        self._require_room(1, "The error map")
        found = blocks.run(self.request, "std", self._workspace, self._progress)
        std = found.field("std")
        if self.request.prior.positive:
            std = self._analysis.field("mean") * np.exp(std**2 / 2) * np.sqrt(np.expm1(std**2))
        result = self._labelled(std, "analysis error (standard deviation)")
        if "standard_name" in self.request.field.attrs:
            result.attrs["standard_name"] = f"{self.request.field.attrs['standard_name']} standard_error"
        if not self.request.is_lazy:
            result.attrs["xdamp_relative_error"] = max(found.collect("error"))
        return result

    def sample(self, n: int | None, seed: int) -> xr.DataArray:
        if n is not None and (not isinstance(n, Integral) or isinstance(n, bool) or n < 1):
            raise InputError(f"n={n!r} must be a whole number of draws, 1 or more.")
        if n is not None and "sample" in self.request.field.dims:
            raise InputError("The field already has a 'sample' dimension. Rename it, or select one sample.")
        count, axis = int(n or 1), len(self.request.batch_dims)
        self._require_room(2 * count, f"A sample of {count:,}")
        draws = blocks.run(self.request, "draw", self._workspace, self._progress, count, seed).field(
            "draws", (count,)
        )
        mean = self._analysis.field("mean")[(slice(None),) * axis + (None,)]
        draws = mean * np.exp(draws) if self.request.prior.positive else mean + draws
        if n is None:
            return self._labelled(draws[(slice(None),) * axis + (0,)])
        return self._labelled(draws, extra=("sample",)).assign_coords(sample=np.arange(count))

    @cached_property
    def observations(self) -> pd.DataFrame:
        return fates.table(self.request.reports, self._fates, self.request.options, self.request.field.name)

    @cached_property
    def diagnostics(self) -> xr.Dataset:
        request, names = self.request, self.request.options.covariates
        terms = [] if names is None else ["constant", *names]
        figures, dims = self._analysis.figures(len(FIGURES) + len(terms)), request.batch_dims
        if len(request.windows) > 1:
            dims = (*dims, "window")
        else:
            figures = figures[..., 0, :]
        found = xr.Dataset(
            {
                name: (dims, figures[..., k].astype(kind), {"long_name": meaning})
                for k, (name, kind, meaning) in enumerate(FIGURES)
            },
            {
                name: coord.variable
                for name, coord in request.field.coords.items()
                if coord.dims and {*coord.dims} <= {*dims}
            },
        )
        if terms:
            found["coefficient"] = (*dims, "covariate"), figures[..., len(FIGURES) :]
            found = found.assign_coords(covariate=terms)
        return found


def as_seed(seed: Any) -> int:
    """One number from a seed, a generator or None, so that lazy draws never change once asked for."""
    try:
        return int(np.random.default_rng(seed).integers(2**63))
    except (TypeError, ValueError):
        raise InputError(f"seed={seed!r} must be a whole number from 0 up, a Generator or None.") from None
