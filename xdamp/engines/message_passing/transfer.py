"""Moving fields and matrices between one level and the next coarser."""

from xdamp.engines.arrays import lax, xp
from xdamp.engines.equations import Array
from xdamp.engines.message_passing.plan import Halving
from xdamp.engines.stencil import Frame, Stencil, summed

_COARSE_OFFSETS = tuple((dy, dx) for dy in range(3) for dx in range(-2, 3))


def _children(padded: Array, which: int, halving: Halving, axis: int) -> Array:
    """Fine cell 2J - 1 + which for every coarse J, from an array with a halo of two."""
    return lax.slice_in_dim(padded, 1 + which, which + 2 * len(halving.own), 2, axis % padded.ndim)


def restrict(fine: Array, y: Halving | None, x: Halving | None, frame: Frame) -> Array:
    u = frame.halo(fine, 2)
    u = u[2:-2] if y is None else summed(y.gather[:, a, None] * _children(u, a, y, 0) for a in range(4))
    return u[:, 2:-2] if x is None else summed(x.gather[:, a] * _children(u, a, x, 1) for a in range(4))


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


def galerkin(
    matrix: Stencil, scale: Array | None, y: Halving | None, x: Halving | None, frame: Frame
) -> Array:
    """The planes of P'AP, where P is the refinement with its rows multiplied by ``scale``."""
    entries = {d: matrix.entry(d, grow=2) for d in matrix.offsets}
    if scale is not None:
        at = frame.halo(scale, 4)
        ny, nx = entries[0, 0].shape
        entries = {
            (dy, dx): value * at[2:-2, 2:-2] * at[2 + dy : 2 + dy + ny, 2 + dx : 2 + dx + nx]
            for (dy, dx), value in entries.items()
        }

    def weights(halving: Halving) -> Array:
        return lax.optimization_barrier(xp.transpose(halving.galerkin, (2, 3, 1, 0)))

    def halve_rows(dx: int) -> Array:
        column = {dy: value for (dy, at_dx), value in entries.items() if at_dx == dx}
        if y is None:
            return xp.stack([column.get(dy, 0 * column[0])[2:-2] for dy in range(3)])
        return summed(
            by_row[a, dy + 2, 2:, :, None] * _children(value, a, y, 0)
            for dy, value in column.items()
            for a in range(4)
            if a + dy >= 0
        )

    by_row: Array = None if y is None else weights(y)
    half = lax.optimization_barrier([halve_rows(dx) for dx in range(-2, 3)])
    if x is None:
        planes = xp.stack([value[..., 2:-2] for value in half], 1)
    else:
        # Parting even from odd columns first lets the sum be vectorised, which is ten times quicker.
        m, by_column = len(x.own), weights(x)
        parted = [xp.stack([v[..., k : k + 2 * m + 1 : 2] for k in (1, 2)]) for v in half]
        parted = lax.optimization_barrier(parted)
        planes = summed(
            by_column[a, d][:, None] * value[a % 2, :, None, :, a // 2 : a // 2 + m]
            for d, value in enumerate(parted)
            for a in range(4)
        )
    return planes.reshape(len(_COARSE_OFFSETS), *planes.shape[2:])


def coarse_stencil(planes: Array, frame: Frame) -> Stencil:
    return Stencil.of(planes, _COARSE_OFFSETS, frame)
