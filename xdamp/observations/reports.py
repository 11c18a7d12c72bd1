"""Observations as flat arrays."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from xdamp.errors import InputError

#: Reports in one call. Row numbers then fit in 32 bits.
MAX_REPORTS = 500_000_000


@dataclass(frozen=True, eq=False)
class Reports:
    """A row for each input report, in input order. The arrays may be views of the input, so are only read."""

    y: np.ndarray  #: (n,) latitude, or y on a plane.
    x: np.ndarray
    value: np.ndarray  #: In the field's units.
    error: np.ndarray | None  #: Positive wherever the status is USED.
    status: np.ndarray  #: uint8 values of ``Status``.
    time: np.ndarray | None  #: datetime64 in UTC, or cftime dates with None for a missing one.
    table: pd.DataFrame  #: All of the input's columns.

    def __len__(self) -> int:
        return len(self.value)

    def take(self, rows: Any) -> "Reports":
        """The reports picked by a slice, positions or a mask."""
        error, time = (None if part is None else part[rows] for part in (self.error, self.time))
        return Reports(
            self.y[rows],
            self.x[rows],
            self.value[rows],
            error,
            self.status[rows],
            time,
            self.table.iloc[rows],
        )


def check_count(count: int) -> None:
    if count > MAX_REPORTS:
        raise InputError(
            f"There are {count:,} reports, over the limit of {MAX_REPORTS:,} in one call. "
            "Select a region or a period, or average them first."
        )
