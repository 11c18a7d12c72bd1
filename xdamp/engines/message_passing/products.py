"""Products of a level's matrix with a field, in memory that is used again where the field is large.

XLA asks the system for each result and temporary of a kernel. Past 32 MB they come as new pages, whose faults
take longer than the arithmetic. So such a kernel is given its last results to write over.
"""

from typing import Any

from xdamp.engines.equations import Array
from xdamp.engines.kernels import is_compiled_alone, kernel
from xdamp.engines.stencil import Frame

_FEWEST_BYTES = 2**25


@kernel("frame")
def _product(matrix: Any, u: Array, rhs: Array | None, frame: Frame) -> Array:
    return matrix.apply(u, frame) if rhs is None else rhs - matrix.apply(u, frame)


@kernel("frame", donate=("spare",))
def _product_into(spare: Any, matrix: Any, u: Array, rhs: Array | None, frame: Frame) -> tuple[Array, Array]:
    """The field with its halo is the product's largest temporary. As a result, it can be given back."""
    return _product(matrix, u, rhs, frame), frame.halo(u, 2)


_spare = kernel("frame")(lambda u, frame: (0 * u, frame.halo(u, 2)))


class Products:
    """Each result must be used before the next of its shape and type is asked for, which may consume it."""

    def __init__(self) -> None:
        self._last: dict[tuple[Any, ...], tuple[Array, Array]] = {}

    def __call__(self, matrix: Any, u: Array, rhs: Array | None, frame: Frame) -> Array:
        """The matrix times ``u`` or, given ``rhs``, the residual."""
        if u.size * u.dtype.itemsize < _FEWEST_BYTES or not is_compiled_alone():
            return _product(matrix, u, rhs, frame)
        key = u.shape, u.dtype
        spare = self._last.pop(key, None) or _spare(u, frame)
        self._last[key] = _product_into(spare, matrix, u, rhs, frame)
        return self._last[key][0]

    def release(self) -> None:
        self._last.clear()
