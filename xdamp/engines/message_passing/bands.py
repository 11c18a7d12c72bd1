"""The default engine's solve for one field split into latitude bands, one on each device.

Every array leads with an axis over the devices. Fine levels hold a band each and exchange border rows.
Small levels are whole on every device.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from xdamp.engines.equations import Array, NormalEquations, Precision
from xdamp.engines.kernels import quick_options
from xdamp.engines.message_passing import cg, multigrid, programs
from xdamp.engines.message_passing.operator import frame_of
from xdamp.engines.message_passing.plan import Step, padded_rows, plan
from xdamp.engines.stencil import BANDS, Frame


@lru_cache(maxsize=32)
def on_each(function: Callable, mesh: Mesh, frame: Frame) -> Any:
    """``function`` compiled to run on every device's own part of its arguments."""

    def local(*arguments: Any) -> Any:
        own = jax.tree.map(lambda part: part[0], arguments)
        return jax.tree.map(lambda part: part[None], function(*own, frame=frame))

    spec = PartitionSpec(BANDS)
    shared = jax.shard_map(local, mesh=mesh, in_specs=spec, out_specs=spec, check_vma=False)
    return jax.jit(shared, compiler_options=quick_options())


class Bands(programs.Program):
    def __init__(self, problem: NormalEquations, devices: Sequence[Any]) -> None:
        lattice, prior, self._count = problem.lattice, problem.prior, len(devices)
        self._mesh, self._frame = Mesh(np.array(devices), (BANDS,)), frame_of(lattice, self._count)
        self._ny, self._rows = lattice.shape[0], padded_rows(lattice, self._count)[0]
        self.steps = tuple(map(self._place_step, plan(lattice, self._count)))
        placed = Precision(
            self._split(prior.mass, fill=1),
            self._split(prior.excess, fill=1),
            {offset: self._split(weight) for offset, weight in prior.edges.items()},
            self._split(np.broadcast_to(prior.free, (self._ny, prior.free.shape[1]))),
            self._copy(prior.powers),
        )
        self.hierarchy = self.compiled(multigrid.set_up)(placed, self._split(problem.data), self.steps)

    def compiled(self, function: Callable) -> Any:
        return on_each(function, self._mesh, self._frame)

    def _place(self, shape: tuple[int, ...], part: Callable[[int], np.ndarray]) -> Array:
        """Each process makes only its own devices' parts."""
        sharding = NamedSharding(self._mesh, PartitionSpec(BANDS))
        return jax.make_array_from_callback(
            (self._count, *shape), sharding, lambda at: part((at and at[0].start) or 0)[None]
        )

    def _copy(self, array: np.ndarray) -> Array:
        return self._place(array.shape, lambda _: array)

    def _deal(self, table: np.ndarray) -> Array:
        parts = np.split(table, self._count)
        return self._place(parts[0].shape, parts.__getitem__)

    def _split(self, field: np.ndarray, fill: float = 0) -> Array:
        """Idle rows after the last make the bands equal."""
        if field.shape[-2] == 1:
            return self._copy(field)
        rows = self._rows // self._count

        def band(k: int) -> np.ndarray:
            own = field[..., k * rows : (k + 1) * rows, :]
            return np.pad(
                own, [(0, 0)] * (own.ndim - 2) + [(0, rows - own.shape[-2]), (0, 0)], constant_values=fill
            )

        return self._place((*field.shape[:-2], rows, field.shape[-1]), band)

    def _place_step(self, step: Step) -> Step:
        by_row = partial(jax.tree.map, self._deal if step.split else self._copy)
        return replace(
            step, prefers_rows=by_row(step.prefers_rows), y=by_row(step.y), x=jax.tree.map(self._copy, step.x)
        )

    def start(self, rhs: np.ndarray) -> cg.State:
        return self.compiled(programs.start)(self.hierarchy, self._split(rhs))

    def iterate(self, state: cg.State, tolerance: float) -> cg.State:
        return self.compiled(programs.iterate)(
            self.hierarchy, state, self._copy(np.array(tolerance, float)), self.steps
        )

    def fetch(self, part: Array) -> np.ndarray:
        if part.ndim == 1:
            return np.asarray(part.addressable_data(0))[0]
        if not part.is_fully_addressable:
            from jax.experimental.multihost_utils import process_allgather

            part = process_allgather(part, tiled=True)
        return np.asarray(part).reshape(self._rows, -1)[: self._ny]
