"""Observations as flat arrays."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from xdamp.io.several import stack_tables, stack_times

#: A fit keeps this many reports round each node, and so many count as independent in its analysis.
UNCROWDED = 4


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
    #: They are wind components that were worked out along the field's own axes, from a speed and a direction.
    follows_field: bool = False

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


def concatenate(parts: list[Reports]) -> Reports:
    """One after another. They have errors only if every part has."""
    if len(parts) == 1:
        return parts[0]
    y, x, value, status = (
        np.concatenate([getattr(p, name) for p in parts]) for name in ("y", "x", "value", "status")
    )
    errors = [part.error for part in parts if part.error is not None]
    error = np.concatenate(errors) if len(errors) == len(parts) else None
    time = stack_times([part.time for part in parts], [len(part) for part in parts])
    return Reports(y, x, value, error, status, time, stack_tables([part.table for part in parts]))
