"""The exact covariance between what two sets of reports read of the terms' latent fields."""

from collections.abc import Iterator, Sequence
from functools import reduce
from itertools import chain
from math import inf, prod

import numpy as np

from xdamp.engines.interpolation import Interpolation
from xdamp.engines.problem import Term
from xdamp.engines.threads import cores, in_threads

#: Latent values that are multiplied at a time.
_BATCH = 1_000_000
#: The work of looking up one pair of nodes, in such values.
_LOOK_UP = 0.5


def work(terms: Sequence[Term], columns: int) -> int:
    """How many latent values go through a product, for so many columns of B."""
    return columns * sum(prod(term.shape) for term in terms)


def batches(size: int, count: int) -> Iterator[slice]:
    """Of so many fields of this size."""
    step = max(_BATCH // size, 1)
    return (slice(start, start + step) for start in range(0, count, step))


def covariance_work(
    terms: Sequence[Term], left: Sequence[Interpolation], right: Sequence[Interpolation]
) -> int:
    """Like ``work``, for ``covariance``."""
    return int(sum(map(min, map(_ways, terms, left, right))))


def covariance(
    terms: Sequence[Term], left: Sequence[Interpolation], right: Sequence[Interpolation]
) -> tuple[np.ndarray, np.ndarray]:
    """Between what two sets of operators read, and the first set's variance."""
    across, own = np.zeros((len(left[0].cells), len(right[0].cells))), np.zeros(len(left[0].cells))
    for part in zip(terms, left, right, strict=True):
        by_report, by_row = _ways(*part)
        (_add_by_row if by_row < by_report else _add_by_report)(*part, across, own)
    return across, own


def _ways(term: Term, ours: Interpolation, theirs: Interpolation) -> tuple[float, float]:
    """The work with a product for each report, and with one for each row of the lattice."""
    by_report = work([term], len(ours.cells))
    if not term.is_zonal:
        return by_report, inf
    rows = len(np.unique(_indices(term, ours)[1]))
    return by_report, rows * prod(term.shape[-2:]) + _LOOK_UP * ours.cells.size * theirs.cells.size


def _indices(term: Term, operator: Interpolation) -> tuple[np.ndarray, ...]:
    """Each cell's layer, which counts the modes, times and levels, and its row and column."""
    layer, node = np.divmod(operator.cells, prod(term.shape[-2:]))
    return layer, *np.divmod(node, term.shape[-1])


def _add_by_report(
    term: Term, ours: Interpolation, theirs: Interpolation, across: np.ndarray, own: np.ndarray
) -> None:
    correlation, left, right = term.correlation, ours.matrix, theirs.matrix

    def add(rows: slice) -> None:
        sources = left[rows].toarray()
        fields = correlation.apply(sources.reshape(-1, *term.shape)).reshape(sources.shape)
        across[rows] += (right @ fields.T).T
        own[rows] += np.einsum("kn,kn->k", fields, sources)

    in_threads(add, batches(prod(term.shape), len(own)))


def _add_by_row(
    term: Term, ours: Interpolation, theirs: Interpolation, across: np.ndarray, own: np.ndarray
) -> None:
    """A zonal term's covariance with the first node of a row, turned, serves every node of that row."""
    (horizontal, *matrices), layers, (ny, nx) = term.correlation, term.shape[:-2], term.shape[-2:]
    matrices = [np.eye(n) if matrix is None else matrix for matrix, n in zip(matrices, layers, strict=True)]
    (layer, row, column), (their_layer, their_row, their_column) = (
        _indices(term, ours),
        _indices(term, theirs),
    )
    # Each row is written out twice, so that turning it is a shift of the flat index.
    our_node, their_node = (2 * nx * j + nx + i for j, i in ((row, column), (their_row, their_column)))

    def products(rows: np.ndarray) -> np.ndarray:
        sources = np.zeros((len(rows), ny, nx))
        sources[np.arange(len(rows)), rows, 0] = 1
        return np.tile(horizontal.apply(sources), 2)

    def add(reads: np.ndarray, field: np.ndarray) -> None:
        for each in np.unique(layer[reads]):
            shared = reduce(np.kron, map(np.ndarray.__getitem__, matrices, np.unravel_index(each, layers)))
            weights = theirs.weights * shared[their_layer]
            for k, corner in zip(*np.nonzero(reads & (layer == each)), strict=True):
                turn, weight = column[k, corner], ours.weights[k, corner]
                across[k] += weight * np.einsum("nc,nc->n", field.take(their_node - turn), weights)
                own[k] += weight * field.take(our_node[k] - turn) @ (ours.weights[k] * shared[layer[k]])

    rows = np.unique(row)
    pieces = [rows[some] for some in batches(ny * nx, len(rows))]
    for start in range(0, len(pieces), cores()):
        some = pieces[start : start + cores()]
        for number, field in zip(chain(*some), chain(*in_threads(products, some)), strict=True):
            add((row == number) & (ours.weights != 0), field)
