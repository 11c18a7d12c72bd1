"""An ensemble's covariance as a prior, as users state it."""

import os
from dataclasses import dataclass
from typing import Any

import xarray as xr

from xdamp.lengths import split_length
from xdamp.priors.prior import Prior, is_number, plain


@dataclass(frozen=True, eq=False, repr=False)
class Ensemble(Prior):
    """The covariance of an ensemble's members, tapered with distance. It can be added to other priors.

    Parameters
    ----------
    members : DataArray, Dataset or path
        Fields along one extra dimension of any name, such as a forecast ensemble or past anomalies. Their
        mean is taken away. Members with levels join the levels, and a Dataset joins its variables. They may
        be lazy.
    localisation : str or float, optional
        The lengthscale of the taper, a Matérn correlation with nu = 1, such as ``"800 km"``.
    weight : float, optional
        Multiplies the covariance.

    Notes
    -----
    A localisation or a weight that is left out is fitted to the reports.
    """

    members: Any
    localisation: str | float | None = None
    weight: float | None = None

    def __post_init__(self) -> None:
        is_field = isinstance(self.members, xr.DataArray | xr.Dataset | str | os.PathLike)
        self._require("members", is_field, "a DataArray, a Dataset or the path of a file")
        for name in ("localisation", "weight"):
            object.__setattr__(self, name, plain(getattr(self, name)))
        if self.localisation is not None:
            split_length(self.localisation, "localisation")
        is_weight = self.weight is None or (is_number(self.weight) and self.weight > 0)
        self._require("weight", is_weight, "a positive number")

    @property
    def _is_complete(self) -> bool:
        return self.localisation is not None and self.weight is not None
