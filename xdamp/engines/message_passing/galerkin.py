"""The coarse matrix P'AP, where P is the refinement with its rows multiplied by a scale.

It is made in stages, each a kernel. XLA would fuse them into one loop that repeats the earlier stages for
every term of the last.
"""

from xdamp.engines.arrays import lax, xp
from xdamp.engines.equations import Array, Offset
from xdamp.engines.kernels import held, kernel
from xdamp.engines.message_passing.plan import Halving
from xdamp.engines.message_passing.transfer import children
from xdamp.engines.stencil import PAD, Frame, Stencil, summed, with_halo

OFFSETS = tuple((dy, dx) for dy in range(3) for dx in range(-2, 3) if (dy, dx) >= (0, 0))


def galerkin(
    matrix: Stencil, scale: Array | None, y: Halving | None, x: Halving | None, frame: Frame
) -> list[Array]:
    """A plane for each of ``OFFSETS``."""
    columns = matrix.planes[0].shape[-1] - 2 * PAD
    phases = 1 if x is None else 2
    planes = [_parted(plane, phases) for plane in matrix.planes]
    scales = None if scale is None else _parted(with_halo(scale, frame), phases)
    half = held(_halve_rows(planes, scales, y, matrix.stored, columns))
    if x is None:
        return [half[dx + 2][:, dy] for dy, dx in OFFSETS]
    return held(_halve_columns(half, x, frame.periodic and columns % 2 == 1))


@kernel("phases")
def _parted(plane: Array, phases: int) -> list[Array]:
    """Even and odd columns apart, which lets the sums be vectorised."""
    return [plane if plane.shape[1] == 1 else plane[:, k::phases] for k in range(phases)]


def _weights(halving: Halving) -> Array:
    """As [a, d, D, J]."""
    return lax.optimization_barrier(xp.transpose(halving.galerkin, (2, 3, 1, 0)))


@kernel("stored", "columns")
def _halve_rows(
    planes: list[list[Array]],
    scale: list[Array] | None,
    y: Halving | None,
    stored: tuple[Offset, ...],
    columns: int,
) -> list[Array]:
    """For each phase and each offset along the row, the (rows, 3, columns) entries for 0 to 2 rows on."""
    phases, rows = len(planes[0]), len(planes[0][0]) - PAD
    # With two phases they begin at columns -1 and 0, the first that a coarse column gathers.
    width, starts = (columns, [PAD]) if phases == 1 else ((columns + 3) // 2, [PAD - 1, PAD])

    def shifted(parts: list[Array], dy: int, column: int) -> Array:
        part = parts[column % phases][2 + dy : 2 + dy + rows]
        return part if part.shape[1] == 1 else part[:, column // phases : column // phases + width]

    def entry(start: int, dy: int, dx: int) -> Array:
        if (dy, dx) in stored:
            value = shifted(planes[stored.index((dy, dx))], 0, start)
        else:
            value = shifted(planes[stored.index((-dy, -dx))], dy, start + dx)
        return value if scale is None else value * shifted(scale, 0, start) * shifted(scale, dy, start + dx)

    def halved(start: int, dx: int) -> Array:
        column = {dy: entry(start, dy, dx) for dy in range(-2, 3) if max((dy, dx), (-dy, -dx)) in stored}
        if y is None:
            return xp.stack([column.get(dy, 0 * column[0])[2:-2] for dy in range(3)], 1)
        return summed(
            y.galerkin[:, 2:, a, dy + 2, None] * children(value, a, y, 0)[:, None]
            for dy, value in column.items()
            for a in range(4)
            if a + dy >= 0
        )

    return [halved(start, dx) for start in starts for dx in range(-2, 3)]


@kernel("has_odd_seam")
def _halve_columns(half: list[Array], x: Halving, has_odd_seam: bool) -> list[Array]:
    count, by_column = len(x.own), _weights(x)
    return [
        summed(
            by_column[a, d + 2, dx + 2] * half[5 * (a % 2) + d + 2][:, dy, a // 2 : a // 2 + count]
            for a in range(4)
            for d in range(-2, 3)
            # The others lie outside the coarse neighbour's four cells, which an odd seam moves by one.
            if -has_odd_seam <= a + d - 2 * dx <= 3 + has_odd_seam
        )
        for dy, dx in OFFSETS
    ]
