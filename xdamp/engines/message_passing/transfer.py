"""Moving fields between one level and the next coarser."""

from xdamp.engines.arrays import lax, xp
from xdamp.engines.equations import Array
from xdamp.engines.message_passing.plan import Halving
from xdamp.engines.stencil import Frame, summed


def children(padded: Array, which: int, halving: Halving, axis: int) -> Array:
    """Fine cell 2J - 1 + which for every coarse J, from an array with a halo of two."""
    return lax.slice_in_dim(padded, 1 + which, which + 2 * len(halving.own), 2, axis % padded.ndim)


def restrict(fine: Array, y: Halving | None, x: Halving | None, frame: Frame) -> Array:
    u = frame.halo(fine, 2)
    u = u[2:-2] if y is None else summed(y.gather[:, a, None] * children(u, a, y, 0) for a in range(4))
    return u[:, 2:-2] if x is None else summed(x.gather[:, a] * children(u, a, x, 1) for a in range(4))


def prolong(
    coarse: Array, shape: tuple[int, ...], y: Halving | None, x: Halving | None, frame: Frame
) -> Array:
    u = frame.halo(coarse, 1)
    if x is None:
        u = u[:, 1:-1]
    else:
        pair = [
            x.own[:, k] * u[:, 1:-1] + x.other[:, k] * side for k, side in enumerate((u[:, :-2], u[:, 2:]))
        ]
        u = xp.stack(pair, -1).reshape(len(u), -1)[:, : shape[1]]
    if y is None:
        return u[1:-1]
    side = xp.where(xp.arange(2)[:, None] == 0, u[:-2, None], u[2:, None])
    return (y.own[:, :, None] * u[1:-1, None] + y.other[:, :, None] * side).reshape(-1, shape[1])[: shape[0]]
