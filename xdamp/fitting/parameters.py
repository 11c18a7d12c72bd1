"""The numbers that a fit moves, and those that it leaves alone."""

from typing import NamedTuple

import numpy as np


class Parameters(NamedTuple):
    """Logarithms. The lengthscale, sigma and error multiply the innovations' own."""

    sigma: float
    obs_error: float
    lengthscale: float
    nu: float
    timescale: float
    #: log(anisotropy) times the cosine and the sine of twice the angle, which is smooth through isotropy.
    plus: float
    cross: float

    @property
    def smoothness(self) -> float:
        return round(float(np.exp(self.nu)), 12)


class Setting(NamedTuple):
    spacing: float
    on_sphere: bool
    dynamics: str | None  #: None if the times are independent.
    trend: bool  #: A constant and the covariates are estimated in each group.
