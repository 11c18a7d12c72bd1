"""The share of the memory bandwidth that the default engine's iterations reach.

Each kernel is charged once for every array that it reads or writes, and nothing for its temporaries.
The limit is an in-place a += 3 b in JAX, on arrays far larger than the caches.
"""

from collections.abc import Callable
from functools import partial
from typing import Any
from unittest.mock import patch

import cases
import jax
from paper_common import print_table

from xdamp.engines import kernels
from xdamp.engines.message_passing import iterative


def size(arrays: Any) -> int:
    return sum(getattr(part, "nbytes", 0) for part in jax.tree.leaves(arrays))


def bytes_moved(work: Callable[[], Any]) -> int:
    """By the kernels that ``work`` calls, which must have been compiled."""
    moved, plain = [], kernels.Kernel.__call__

    def counted(kernel: Any, *args: Any, **named: Any) -> Any:
        read, result = size(args), plain(kernel, *args, **named)
        moved.append(read + size(result))
        return result

    with patch.object(kernels.Kernel, "__call__", counted):
        work()
    return sum(moved)


def limit() -> float:
    count, triad = 50_000_000, jax.jit(lambda a, b: a + 3 * b, donate_argnums=0)
    with jax.enable_x64(True):
        arrays = [jax.numpy.ones(count), jax.numpy.ones(count)]

        def step() -> None:
            arrays[0] = triad(*arrays).block_until_ready()

        return 24 * count / cases.seconds(step, 11)


def row(name: str, case: cases.Case, most: float) -> list[str]:
    plain = iterative._Solver.__call__
    with patch.object(iterative._Solver, "__call__", autospec=True, side_effect=plain) as calls:
        case.background.damp.assimilate(case.network(0), case.prior, method="message-passing")
    solver, rhs = calls.call_args.args[:2]
    solve = partial(solver, rhs)
    iterations, total, taken = int(solve().iterations[0]), bytes_moved(solve), cases.seconds(solve, 5)
    each = total / iterations / rhs.size
    return [
        name,
        f"{1e3 * taken / iterations:.0f}",
        f"{each:,.0f}",
        f"{total / taken / 1e9:.1f}",
        f"{total / taken / most:.0%}",
    ]


if __name__ == "__main__":
    most = limit()
    made = {"plane 1024²": cases.plane} | ({"ERA5 721x1440": cases.era5} if cases.DATA.is_dir() else {})
    print_table(
        f"The limit is {most / 1e9:.1f} GB/s.",
        ["case", "ms an iteration", "bytes a cell an iteration", "GB/s", "share of the limit"],
        (row(name, make(), most) for name, make in made.items()),
    )
