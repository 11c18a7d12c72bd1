"""A problem's rows, shared in latitude bands among JAX devices that may lie in several processes."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from xdamp.engines.equations import Lattice, Precision
from xdamp.engines.message_passing.operator import frame_of
from xdamp.engines.stencil import BANDS, PAD, Frame

_SPLIT, _SHARED = PartitionSpec(BANDS), PartitionSpec()


@lru_cache(maxsize=64)
def _compiled(kernel: Callable[..., Any], frame: Frame, mesh: Mesh | None) -> Any:
    bound = partial(kernel, frame)
    if mesh is not None:
        specs = (_SPLIT, _SHARED)
        bound = jax.shard_map(bound, mesh=mesh, in_specs=specs, out_specs=specs, check_vma=False)
    return jax.jit(bound)


@dataclass(frozen=True, eq=False)
class Bands:
    """Without devices, everything lies whole on the default one."""

    lattice: Lattice
    devices: tuple[Any, ...] = ()

    @property
    def _mesh(self) -> Mesh | None:
        return Mesh(np.array(self.devices), (BANDS,)) if self.devices else None

    def compiled(self, kernel: Callable[..., Any]) -> Any:
        """``kernel(frame, fields, numbers)`` returns such a pair too: fields are split, numbers shared."""
        return _compiled(kernel, frame_of(self.lattice, len(self.devices)), self._mesh)

    def place(
        self,
        field: np.ndarray,
        rows: tuple[int, int] = (0, 0),
        columns: tuple[int, int] = (0, 0),
        idle: float = 0,
    ) -> jax.Array:
        """Give each band its rows, with so many more before and after, and so many columns wrapped round.

        Rows of ``idle`` lie beyond the lattice. They make the bands equal, and no thinner than a halo.
        """
        ny, count = self.lattice.shape[0], len(self.devices) or 1
        height = max(-(-ny // count), PAD) if self.devices else ny
        field = np.pad(np.broadcast_to(field, (ny, field.shape[1])), [(0, 0), columns], mode="wrap")
        field = np.pad(field, [(rows[0], height * count - ny + rows[1]), (0, 0)], constant_values=idle)
        if self._mesh is None:
            return jax.device_put(field)
        held = height + sum(rows)

        def band(index: Any) -> np.ndarray:
            return field[(index[0].start or 0) // held * height :][:held]

        return jax.make_array_from_callback(
            (held * count, field.shape[1]), NamedSharding(self._mesh, _SPLIT), band
        )

    def place_with_halo(self, field: np.ndarray, width: int) -> jax.Array:
        return self.place(field, (width, width), (width, width))

    def place_prior(self, prior: Precision) -> Precision:
        """All but ``powers``, which is no field and goes among a kernel's numbers."""
        edges = {d: self.place(weight) for d, weight in prior.edges.items()}
        mass, excess = self.place(prior.mass, idle=1), self.place(prior.excess)
        return Precision(mass, excess, edges, self.place(prior.free), None)

    def fetch(self, field: jax.Array) -> np.ndarray:
        """The whole field, on every process."""
        if self._mesh is not None and not field.is_fully_addressable:
            field = jax.device_put(field, NamedSharding(self._mesh, _SHARED))
        return np.asarray(field)[: self.lattice.shape[0]]
