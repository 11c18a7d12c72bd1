"""The Matérn prior, as users state it."""

import math
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, fields
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr

from xdamp.errors import InputError
from xdamp.lengths import split_length


@dataclass(frozen=True, eq=False, repr=False)
class Matern:
    """A Matérn prior on the difference between the truth and the background.

    Parameters
    ----------
    lengthscale
        ``"500 km"``, ``"5 deg"``, ``"0.2 rad"``, a number (km on the Earth, coordinate units on a
        plane) or a map. kappa = sqrt(2 nu) / lengthscale.
    sigma
        The marginal standard deviation in the field's units: a number or a map.
    nu
        Smoothness: above 0 and up to 1, or 2 or 3.
    mean
        A number or a field to use as the background. It is put on the caller's grid, which it must cover.
    boundary
        ``"open"`` acts as if the field went on past the edge. ``"dirichlet"`` holds the increment at
        zero on the outer ring.
    barrier
        Stop correlation at the background's NaN cells, such as land.
    anisotropy, angle
        Long axis over short, and the long axis in degrees anticlockwise from east or +x. The
        lengthscale is the geometric mean of the two axes.
    covariates
        Fields (or numbers) by name. The analysis estimates a coefficient for each, and a constant.
        A report's own column of that name is used where it has one.
    timescale
        Such as ``"12h"``: solve the time dimension jointly, with correlation exp(-dt / timescale).
    dynamics
        With a timescale, ``"decay"`` fades all scales alike and ``"diffusion"`` fades small ones faster.
        Diffusion carries nothing across a step of more than two timescales.
    positive
        Analyse the logarithm, so that the field stays positive. ``sigma`` is then relative: 0.3 is
        about 30%. Observation errors stay in the field's units.
    """

    lengthscale: str | float | xr.DataArray
    sigma: float | xr.DataArray
    _: KW_ONLY
    nu: float = 1
    mean: float | xr.DataArray | None = None
    boundary: str = "open"
    barrier: bool = False
    anisotropy: float = 1
    angle: float = 0
    covariates: Mapping[str, xr.DataArray | float] | None = None
    timescale: Any = None
    dynamics: str = "decay"
    positive: bool = False

    def __post_init__(self) -> None:
        for name in ("lengthscale", "sigma", "nu", "mean", "barrier", "anisotropy", "angle", "positive"):
            value = getattr(self, name)
            if not isinstance(value, xr.DataArray) or name not in ("lengthscale", "sigma", "mean"):
                object.__setattr__(self, name, _plain(value))
        if not isinstance(self.lengthscale, xr.DataArray):
            split_length(self.lengthscale)
        self._require("sigma", _is_field(self.sigma, above=0), "a positive number or a DataArray of them")
        self._require(
            "nu", _is_number(self.nu) and (0 < self.nu <= 1 or self.nu in (2, 3)), "in (0, 1], or 2 or 3"
        )
        self._require("mean", self.mean is None or _is_field(self.mean), "a number or a DataArray")
        self._require("boundary", self.boundary in ("open", "dirichlet"), "'open' or 'dirichlet'")
        self._require("dynamics", self.dynamics in ("decay", "diffusion"), "'decay' or 'diffusion'")
        self._require(
            "anisotropy",
            _is_number(self.anisotropy) and self.anisotropy >= 1,
            "at least 1 (long axis over short; turn the axis with angle=)",
        )
        self._require("angle", _is_number(self.angle), "a number of degrees")
        for name in ("barrier", "positive"):
            self._require(name, isinstance(getattr(self, name), bool), "True or False")
        if self.covariates is not None:
            self._require(
                "covariates",
                isinstance(self.covariates, Mapping) and all(map(_is_field, self.covariates.values())),
                "a dict of DataArrays (or numbers) by name",
            )
            object.__setattr__(self, "covariates", dict(self.covariates))  # An empty one means a constant.
        if self.timescale is not None:
            from xdamp.times import as_timedelta

            seconds = as_timedelta(self.timescale, "timescale").total_seconds()
            self._require("timescale", seconds > 0, "a positive duration, such as '12h'")
            self._require(
                "dynamics",
                self.dynamics == "decay" or (self.nu == 1 and not self.barrier),
                "'decay' with a barrier, or with a nu other than 1: diffusion sets its own smoothness",
            )
        elif self.dynamics != "decay":
            raise InputError(f"dynamics={self.dynamics!r} needs a timescale, such as timescale='12h'.")

    def _require(self, name: str, holds: bool, rule: str) -> None:
        if not holds:
            raise InputError(f"Matern {name}={_brief(getattr(self, name))} must be {rule}.")

    def __repr__(self) -> str:
        shown = [
            f"{field.name}={_brief(value)}"
            for field in fields(self)
            if not _same(value := getattr(self, field.name), field.default)
        ]
        return f"Matern({', '.join(shown)})"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Matern) and all(
            _same(getattr(self, field.name), getattr(other, field.name)) for field in fields(self)
        )

    def __hash__(self) -> int:
        return hash((self.nu, self.boundary, self.barrier, self.anisotropy, self.angle))


def _plain(value: Any) -> Any:
    """Python's own number for a NumPy or JAX scalar, or an array of one element."""
    return np.asarray(value).item() if getattr(value, "size", None) == 1 else value


def _is_number(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)


def _is_field(value: Any, above: float = -math.inf) -> bool:
    if not isinstance(value, xr.DataArray):
        return _is_number(value) and value > above
    # A map's values are checked where it is read, so that a lazy one stays lazy.
    return bool(value.ndim or value.chunks is not None or _is_field(value.item(), above))


def _same(a: Any, b: Any) -> bool:
    if isinstance(a, xr.DataArray) or isinstance(b, xr.DataArray):
        return type(a) is type(b) and a.identical(b)
    if isinstance(a, dict) and isinstance(b, dict):
        return a.keys() == b.keys() and all(_same(a[key], b[key]) for key in a)
    return bool(a == b)


def _brief(value: Any) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key!r}: {_brief(item)}" for key, item in value.items()) + "}"
    if isinstance(value, xr.DataArray) and not value.ndim and value.chunks is None:
        return f"{_brief(value.item())} {value.attrs.get('units', '')}".strip()
    if getattr(value, "ndim", 0) or isinstance(value, xr.DataArray | xr.Dataset):
        return f"<{type(value).__name__} {getattr(value, 'shape', '')}>"
    return f"{value:.6g}" if isinstance(value, float) else repr(value)
