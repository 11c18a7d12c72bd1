"""The share of the memory bandwidth that the default engine's iterations reach.

Each kernel is charged once for every array that it reads or writes, and nothing for its temporaries.
The limit is an in-place a += 3 b in JAX, on arrays far larger than the caches.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import cases
import jax
import numpy as np
from paper_common import print_table

from xdamp.analysis import linear
from xdamp.engines import kernels

moved = [0]
plain_kernel = kernels.kernel


def counting_kernel(*static: str, **options: Any) -> Callable:
    def decorate(function: Callable) -> Callable:
        jitted = plain_kernel(*static, **options)(function)

        def call(*args: Any, **named: Any) -> Any:
            read = sum(getattr(part, "nbytes", 0) for part in jax.tree.leaves(args))
            result = jitted(*args, **named)
            moved[0] += read + sum(getattr(part, "nbytes", 0) for part in jax.tree.leaves(result))
            return result

        return call

    return decorate


def limit() -> float:
    size, triad = 50_000_000, jax.jit(lambda a, b: a + 3 * b, donate_argnums=0)
    with jax.enable_x64(True):
        arrays = [jax.numpy.ones(size), jax.numpy.ones(size)]

        def step() -> None:
            arrays[0] = triad(*arrays).block_until_ready()

        return 24 * size / cases.seconds(step, 11)


def row(name: str, case: cases.Case, most: float) -> list[str]:
    kept, prepare = [], linear.Workspace.solver
    linear.Workspace.solver = lambda self, *args: kept.append((args[0], prepare(self, *args))) or kept[-1][1]
    case.background.damp.assimilate(case.network(0), case.prior)
    linear.Workspace.solver = prepare
    system, solver = kept[0]
    solve, moved[0] = partial(solver, system.pull(system.innovation)[None]), 0
    iterations, total = int(solve().iterations[0]), moved[0]
    taken = cases.seconds(solve, 5)
    each = total / iterations / np.prod(system.model.shape)
    return [
        name,
        f"{1e3 * taken / iterations:.0f}",
        f"{each:,.0f}",
        f"{total / taken / 1e9:.1f}",
        f"{total / taken / most:.0%}",
    ]


if __name__ == "__main__":
    kernels.kernel = counting_kernel  # before the engine's modules are imported
    most = limit()
    made = {"plane 1024²": cases.plane} | ({"ERA5 721x1440": cases.era5} if cases.DATA.is_dir() else {})
    print_table(
        f"The limit is {most / 1e9:.1f} GB/s.",
        ["case", "ms an iteration", "bytes a cell an iteration", "GB/s", "share of the limit"],
        (row(name, make(), most) for name, make in made.items()),
    )
