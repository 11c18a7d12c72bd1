"""A prior for the two components of the wind, as users state it."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

import xarray as xr

from xdamp.errors import InputError
from xdamp.priors.matern import Matern
from xdamp.priors.prior import Prior, is_number, plain


@dataclass(frozen=True, eq=False, repr=False)
class Wind(Prior):
    """A prior for a Dataset's two wind components, from a streamfunction and a velocity potential.

    Parameters
    ----------
    rotational : Matern or a sum of them
        The part without divergence. ``sigma`` is that of one wind component, and ``nu`` (1, 2 or 3) is the
        wind's smoothness. The streamfunction is a Matérn field with the same kappa and one more in nu.
    divergent : Matern or a sum of them, optional
        The part without vorticity, likewise.
    geostrophy : float, optional
        From 0 to 1: the correlation between the streamfunction and the Dataset's height, geopotential or
        pressure, away from the equator.
    """

    rotational: Any
    divergent: Any = None
    _: KW_ONLY
    geostrophy: float | None = None

    def __post_init__(self) -> None:
        for name in ("rotational", "divergent"):
            given = getattr(self, name)
            is_matern = isinstance(given, Prior) and all(type(term) is Matern for term in given.terms)
            self._require(name, is_matern or (given is None and name == "divergent"), "a Matern, or a sum")
        object.__setattr__(self, "geostrophy", plain(self.geostrophy))
        is_share = self.geostrophy is None or (is_number(self.geostrophy) and 0 <= self.geostrophy <= 1)
        self._require("geostrophy", is_share, "from 0 to 1")
        for term in self._materns:
            lacking = {
                "a nu below 1": term.nu < 1,
                "anisotropy": term.anisotropy != 1,
                "a lengthscale map": isinstance(term.lengthscale, xr.DataArray),
                "diffusion": term.dynamics != "decay",
                **{name: name in term._settings() for name in ("mean", "barrier", "positive", "transform")},
            }
            if any(lacking.values()):
                raise InputError(f"Wind does not take {', '.join(k for k, v in lacking.items() if v)}.")

    @property
    def _materns(self) -> tuple[Matern, ...]:
        return self.rotational.terms + (() if self.divergent is None else self.divergent.terms)
