"""Where points fall among a grid's cells."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from xdamp.errors import InputError


@dataclass(frozen=True, eq=False)
class Location:
    """Interpolation from arrays of ``shape`` to n points."""

    shape: tuple[int, ...]
    inside: np.ndarray  #: (n,) bool.
    cells: np.ndarray  #: (n, k) flat indices, in range even for points outside.
    weights: np.ndarray  #: (n, k), summing to one inside and to zero outside.

    @classmethod
    def of(
        cls, shape: tuple[int, ...], inside: np.ndarray, cells: list[np.ndarray], weights: list[np.ndarray]
    ) -> "Location":
        """From an (n,) array for each corner."""
        stacked = np.stack(weights, axis=1)
        stacked[~inside] = 0
        return cls(shape, inside, np.stack(cells, axis=1), stacked)

    def take(self, rows: Any) -> "Location":
        """The points picked by a slice, indices or a mask."""
        return Location(self.shape, self.inside[rows], self.cells[rows], self.weights[rows])

    def sample(self, values: np.ndarray) -> np.ndarray:
        """(..., *shape) to float64 (..., n), from the cells that are not NaN; NaN where there are none."""
        values = ending_in(self.shape, values)
        batch = values.shape[: -len(self.shape)]
        flat = values.reshape(*batch, int(np.prod(self.shape)))
        total = np.zeros((*batch, len(self.inside)))
        share = np.zeros_like(total)
        for cells, weights in zip(self.cells.T, self.weights.T, strict=True):
            corner = flat.take(cells, axis=-1)
            used = (weights > 0) & ~np.isnan(corner)
            total += np.where(used, corner, 0) * weights
            share += used * weights
        with np.errstate(invalid="ignore"):
            return total / share


def ending_in(shape: tuple[int, ...], values: Any) -> np.ndarray:
    values = np.asarray(values)
    if values.shape[-len(shape) :] != shape:
        raise InputError(f"Values of shape {values.shape} must end in the grid's shape, {shape}.")
    return values


def like(result: np.ndarray, values: np.ndarray) -> np.ndarray:
    """A result in the type of the `values` it came from: masks stay masks, and floats keep their size."""
    if values.dtype == bool:
        return result >= 0.5
    return result.astype(values.dtype, copy=False) if values.dtype.kind == "f" else result


def bilinear(up: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> list[np.ndarray]:
    """Four weights from the fraction between two rows and the fraction along each of them."""
    down = 1 - up
    return [down * (1 - lower), down * lower, up * (1 - upper), up * upper]
