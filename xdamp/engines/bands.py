"""A lattice's rows, shared in latitude bands among JAX devices that may lie in several processes.

An array that has been placed on the devices leads with an axis over them. A compiled function sees only
its own device's part, without that axis.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from xdamp.engines.compiling import quick_options, refuse_if_forked
from xdamp.engines.equations import Lattice
from xdamp.engines.stencil import BANDS, PAD, Frame, frame_of

_SPLIT, _SHARED = PartitionSpec(BANDS), PartitionSpec()


@lru_cache(maxsize=64)
def _compiled(function: Callable[..., Any], frame: Frame, mesh: Mesh | None, quick: bool) -> Any:
    def on_each(placed: Any, shared: Any) -> Any:
        placed, shared = function(frame, jax.tree.map(lambda part: part[0], placed), shared)
        return jax.tree.map(lambda part: part[None], placed), shared

    specs = (_SPLIT, _SHARED)
    whole: Any = partial(function, frame)
    if mesh is not None:
        whole = jax.shard_map(on_each, mesh=mesh, in_specs=specs, out_specs=specs, check_vma=False)
    on_cpu = mesh is None or mesh.devices[0].platform == "cpu"
    return jax.jit(whole, compiler_options=quick_options() if quick and on_cpu else None)


@dataclass(frozen=True, eq=False)
class Bands:
    """Without devices, everything lies whole on the default one."""

    lattice: Lattice
    devices: tuple[Any, ...] = ()
    least_height: int = PAD  #: A band is no thinner than a halo.

    def __post_init__(self) -> None:
        refuse_if_forked()

    @property
    def _mesh(self) -> Mesh | None:
        return Mesh(np.array(self.devices), (BANDS,)) if self.devices else None

    @property
    def _height(self) -> int:
        ny = self.lattice.shape[0]
        return max(-(-ny // len(self.devices)), self.least_height) if self.devices else ny

    def compiled(self, function: Callable[..., Any], quick: bool = False) -> Any:
        """``function(frame, placed, shared)`` must return such a pair too. Shared values are plain arrays."""
        return _compiled(function, frame_of(self.lattice, len(self.devices)), self._mesh, quick)

    def _put(self, shape: tuple[int, ...], part: Callable[[int], np.ndarray]) -> jax.Array:
        """Each process makes only its own devices' parts."""
        if self._mesh is None:
            return jax.device_put(part(0))
        return jax.make_array_from_callback(
            (len(self.devices), *shape),
            NamedSharding(self._mesh, _SPLIT),
            lambda at: part((at and at[0].start) or 0)[None],
        )

    def copy(self, array: np.ndarray) -> jax.Array:
        """Give every device the whole array."""
        return self._put(array.shape, lambda _: array)

    def deal(self, table: np.ndarray) -> jax.Array:
        """Give each device an equal share of the leading axis."""
        parts = np.split(table, len(self.devices) or 1)
        return self._put(parts[0].shape, parts.__getitem__)

    def place(
        self,
        field: np.ndarray,
        rows: tuple[int, int] = (0, 0),
        columns: tuple[int, int] = (0, 0),
        idle: float = 0,
    ) -> jax.Array:
        """Give each band its rows, with so many more before and after, and so many columns wrapped round.

        Rows beyond the lattice, which make the bands equal, are filled with ``idle``.
        """
        (*lead, _, nx), ny = field.shape, self.lattice.shape[0]
        field, held = np.broadcast_to(field, (*lead, ny, nx)), self._height + sum(rows)

        def band(k: int) -> np.ndarray:
            at = k * self._height - rows[0] + np.arange(held)
            own = field.take(at, -2, mode="clip")
            own[..., (at < 0) | (at >= ny), :] = idle
            return own.take(np.arange(-columns[0], nx + columns[1]), -1, mode="wrap") if any(columns) else own

        return self._put((*lead, held, nx + sum(columns)), band)

    def place_with_halo(self, field: np.ndarray, width: int) -> jax.Array:
        return self.place(field, (width, width), (width, width))

    def fetch(self, field: jax.Array) -> np.ndarray:
        """The whole field, on every process."""
        if self._mesh is not None and not field.is_fully_addressable:
            field = jax.device_put(field, NamedSharding(self._mesh, _SHARED))
        return np.asarray(field).reshape(-1, field.shape[-1])[: self.lattice.shape[0]]
