"""The Matérn prior, as users state it."""

import math
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any

import xarray as xr

from xdamp.errors import InputError
from xdamp.lengths import split_length
from xdamp.priors.features import Feature, Scaled
from xdamp.priors.prior import Prior, is_number, plain, whole

_SCALARS = ("lengthscale", "sigma", "nu", "mean", "barrier", "anisotropy", "angle", "positive", "vertical")


@dataclass(frozen=True, eq=False, repr=False)
class Matern(Prior):
    """A Matérn prior on the difference between the truth and the background.

    Priors add, as in ``Matern("1500 km", 1.4) + Matern("100 km", 0.5)``, and the sum has ``.terms``.
    ``mean``, ``covariates``, ``boundary``, ``barrier``, ``positive``, ``transform`` and ``bounds`` belong to
    the whole sum, and may be given on any term. A lengthscale or a sigma that is left out is fitted to the
    reports.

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
    vertical
        Solve the levels jointly. It is the correlation length in depth or height, such as ``"200 m"``, or a
        bare number in ln p on pressure levels. With ``terrain=`` and no levels, it is the difference in
        surface height over which correlation falls.
    transform
        ``"sqrt"`` or ``"log"``: analyse that function of the background and of the reports. ``sigma`` is in
        its units, and the analysis is the posterior median.
    bounds
        ``(low, high)``, either of which may be None. The analysis, its draws and its quantiles stay inside.

    Examples
    --------
    >>> prior = Matern("1500 km", 1.4, timescale="5D") + Matern("100 km", 0.5)
    >>> prior.terms[1]
    Matern(lengthscale='100 km', sigma=0.5)
    """

    lengthscale: Any = None
    sigma: Any = None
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
    vertical: str | float | None = None
    transform: str | None = None
    bounds: tuple[float | None, float | None] | None = None

    def __post_init__(self) -> None:
        for name in _SCALARS:
            value = getattr(self, name)
            if not isinstance(value, xr.DataArray) or name not in ("lengthscale", "sigma", "mean"):
                object.__setattr__(self, name, plain(value))
        if not isinstance(self.lengthscale, xr.DataArray | None):
            split_length(self.lengthscale)
        if self.vertical is not None:
            split_length(self.vertical, "vertical")
        is_sigma = isinstance(self.sigma, Scaled | None) or _is_field(self.sigma, above=0)
        self._require("sigma", is_sigma, "a positive number or a DataArray of them")
        self._require("transform", self.transform in (None, "sqrt", "log"), "'sqrt', 'log' or None")
        if self.bounds is not None:
            self._check_bounds()
        self._require(
            "nu", is_number(self.nu) and (0 < self.nu <= 1 or self.nu in (2, 3)), "in (0, 1], or 2 or 3"
        )
        self._require("mean", self.mean is None or _is_field(self.mean), "a number or a DataArray")
        self._require("boundary", self.boundary in ("open", "dirichlet"), "'open' or 'dirichlet'")
        self._require("dynamics", self.dynamics in ("decay", "diffusion"), "'decay' or 'diffusion'")
        self._require(
            "anisotropy",
            is_number(self.anisotropy) and self.anisotropy >= 1,
            "at least 1 (long axis over short; turn the axis with angle=)",
        )
        self._require("angle", is_number(self.angle), "a number of degrees")
        for name in ("barrier", "positive"):
            self._require(name, isinstance(getattr(self, name), bool), "True or False")
        if self.covariates is not None:
            self._require(
                "covariates",
                isinstance(self.covariates, Mapping)
                and all(isinstance(each, Feature) or _is_field(each) for each in self.covariates.values()),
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
        whole(self)

    def _check_bounds(self) -> None:
        ends = tuple(map(plain, self.bounds)) if hasattr(self.bounds, "__len__") else ()  # type: ignore[arg-type]
        if len(ends) == 2:
            ends = tuple(
                None if end == far else end for end, far in zip(ends, (-math.inf, math.inf), strict=True)
            )
        is_pair = len(ends) == 2 and all(end is None or is_number(end) for end in ends)
        self._require("bounds", is_pair and (None in ends or ends[0] < ends[1]), "(low, high), in that order")
        object.__setattr__(self, "bounds", ends)

    @property
    def _materns(self) -> tuple["Matern"]:
        return (self,)

    @property
    def _is_complete(self) -> bool:
        return self.lengthscale is not None and self.sigma is not None


@dataclass(frozen=True, eq=False, repr=False)
class Trend(Prior):
    """A constant and covariates, for a variable that has no `Matern` of its own to state them."""

    covariates: Mapping[str, Any] | None = None

    @property
    def _materns(self) -> tuple["Trend"]:
        return (self,)

    @property
    def _is_complete(self) -> bool:
        return True


@dataclass(frozen=True, eq=False, repr=False)
class LapseRate(Matern):
    """The part of the lapse rate that varies in space, with ``sigma`` in the field's units for each metre."""


def _is_field(value: Any, above: float = -math.inf) -> bool:
    if not isinstance(value, xr.DataArray):
        return is_number(value) and value > above
    # A map's values are checked where it is read, so that a lazy one stays lazy.
    return bool(value.ndim or value.chunks is not None or _is_field(value.item(), above))
