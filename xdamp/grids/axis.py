"""One direction of a lattice: its nodes in canonical order, and the way to and from the caller's order."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from xdamp.caching import cached_property
from xdamp.errors import InputError
from xdamp.grids.sphere import wrap

EPS32 = float(np.finfo(np.float32).eps)
#: No point further than this share of a cell from a node is taken to be on it, unless the node's label is.
NODE_TOLERANCE = 1e-3


class Bracket(NamedTuple):
    """The nodes on either side of each value, and how far from the lower to the upper it lies."""

    lower: np.ndarray
    upper: np.ndarray
    fraction: np.ndarray
    inside: np.ndarray

    @property
    def nearest(self) -> np.ndarray:
        # Midway goes to the lower node, whichever way the last bit was rounded.
        return np.where(self.fraction > 0.5 + 1e-9, self.upper, self.lower)


@dataclass(frozen=True, eq=False)
class Axis:
    nodes: np.ndarray  #: (n,) increasing float64.
    order: np.ndarray  #: (n,) the caller's index of each node.
    back: np.ndarray  #: The node of each of the caller's indices; longer than n if a seam is repeated.
    tolerance: float  #: A value this close to a node is on it.
    period: float | None = None  #: Values this far apart are one place.
    periodic: bool = False  #: The nodes go the whole way round.
    jitter: float = 0.0  #: How far rounding has put the caller's labels from the nodes.

    def __len__(self) -> int:
        return len(self.nodes)

    @cached_property
    def gaps(self) -> np.ndarray:
        return gaps_of(self.nodes, self.period if self.periodic else None)

    @cached_property
    def edges(self) -> np.ndarray:
        return edges_of(self.nodes, self.period if self.periodic else None)

    @cached_property
    def step(self) -> float:
        return float(self.gaps.mean())

    @cached_property
    def uniform(self) -> bool:
        return is_constant(self.gaps)

    def bracket(self, values: np.ndarray) -> Bracket:
        """Values up to half a cell past an open end are inside, and are clamped to it."""
        nodes, count = self.nodes, len(self.gaps)
        inside = np.isfinite(values)
        values = np.where(inside, values, nodes[0])
        if self.period is not None:
            start = nodes[0] if self.periodic else (nodes[0] + nodes[-1] - self.period) / 2
            values -= self.period * np.floor((values - start) / self.period)
        if not self.periodic:
            inside &= (values >= self.edges[0] - self.tolerance) & (values <= self.edges[-1] + self.tolerance)
        gap: float | np.ndarray
        if self.uniform:
            gap = self.step
            place = np.clip((values - nodes[0]) / gap, 0, count)
            lower = np.minimum(place.astype(np.intp), count - 1)
            fraction = place - lower
        else:
            lower = np.clip(np.searchsorted(nodes, values, side="right") - 1, 0, count - 1)
            gap = self.gaps[lower]
            fraction = (values - nodes[lower]) / gap
        upper = lower + 1
        if self.periodic:
            upper[upper == count] = 0
        return Bracket(lower, upper, self.snap(fraction, gap), inside)

    def snap(self, fraction: np.ndarray, gap: float | np.ndarray) -> np.ndarray:
        """Clamp fractions of a gap to [0, 1] in place, making exact what only rounding keeps from either."""
        close = np.maximum(np.minimum(self.tolerance / gap, NODE_TOLERANCE), 1.5 * self.jitter / gap)
        fraction[fraction <= close] = 0
        fraction[fraction >= 1 - close] = 1
        return fraction

    def to_nodes(self, values: np.ndarray, axis: int) -> np.ndarray:
        return _take(values, self._plans[0], axis)

    def from_nodes(self, values: np.ndarray, axis: int) -> np.ndarray:
        return _take(values, self._plans[1], axis)

    @cached_property
    def _plans(self) -> list[list[slice] | np.ndarray]:
        return [_runs(index) or index for index in (self.order, self.back)]

    def matches(self, other: "Axis") -> bool:
        """The same nodes, to within single precision."""
        if len(self) != len(other) or self.periodic != other.periodic:
            return False
        return bool(np.abs(self.nodes - other.nodes).max() <= 2 * max(self.tolerance, other.tolerance))

    def bounded_edges(self, values: np.ndarray, bounds: np.ndarray | None) -> np.ndarray | None:
        """Edges from the caller's (n, 2) bounds, unless these no longer tile the axis, as after a stride."""
        if bounds is None or bounds.shape != (len(values), 2):
            return None
        offsets = (bounds - values[:, None])[self.order]
        below, above = np.sort(offsets if self.period is None else wrap(offsets), axis=1).T
        lower, upper, slack = self.nodes + below, self.nodes + above, 0.01 * self.gaps.min()
        if (
            (below <= slack).all()
            and (above >= -slack).all()
            and np.abs(lower[1:] - upper[:-1]).max() <= slack
        ):
            return np.append(lower, lower[0] + 360 if self.periodic else upper[-1])
        return None


def gaps_of(nodes: np.ndarray, period: float | None) -> np.ndarray:
    """From each node to the next: n of them if there is a period, else n - 1."""
    return np.diff(nodes if period is None else np.append(nodes, nodes[0] + period))


def edges_of(nodes: np.ndarray, period: float | None) -> np.ndarray:
    """Midway between nodes, and half a gap past open ends."""
    gaps = gaps_of(nodes, period)
    before = gaps[0] if period is None else gaps[-1]
    return np.concatenate([[nodes[0] - before / 2], (nodes[1:] + nodes[:-1]) / 2, [nodes[-1] + gaps[-1] / 2]])


def is_constant(values: np.ndarray) -> bool:
    return bool(np.ptp(values) <= 1e-9 * np.abs(values).max())


def line_axis(values: np.ndarray, name: str, scale: float | None = None) -> Axis:
    """An axis with two ends. ``scale`` is the magnitude that sets its rounding error."""
    _check(values, name)
    order = np.argsort(values, kind="stable")
    nodes = values[order]
    repeated = np.diff(nodes) == 0
    if repeated.any():
        raise _repeated(name, nodes[1:][repeated][0])
    nodes, tolerance, jitter = _snap(nodes, scale or float(np.abs(nodes).max()), _is_single(values))
    return Axis(nodes, order, np.argsort(order), tolerance, jitter=jitter)


def latitude_axis(values: np.ndarray, name: str) -> Axis:
    axis = line_axis(values, name, 360)
    # Steps that were added up in single precision can overshoot the pole by a little.
    if np.abs(values).max() > 90 + max(axis.tolerance, 1e-4, min(0.05, 0.25 * axis.gaps.min())):
        raise not_degrees(name, values, "latitudes lie between -90 and 90")
    at_pole = np.abs(axis.nodes) >= 90 - max(axis.tolerance, min(1e-4, 0.1 * axis.gaps.min()))
    return replace(axis, nodes=np.where(at_pole, 90 * np.sign(axis.nodes), axis.nodes))


def longitude_axis(values: np.ndarray, name: str) -> Axis:
    """Eastward, from 0 degrees if it goes round and otherwise from the far side of its widest gap."""
    _check(values, name)
    if np.abs(values).max() > 720 or np.ptp(values) > 540:
        raise not_degrees(name, values, "longitudes span 360")
    spacings = np.diff(np.unique(values))
    close = min(4 * EPS32 * 360, 0.05 * float(np.median(spacings))) if spacings.size else 0.0
    turned = values - 360 * np.floor((values + close) / 360)
    ranked = np.argsort(turned, kind="stable")
    back = np.empty(len(values), np.intp)
    back[ranked] = np.cumsum(np.diff(turned[ranked], prepend=-np.inf) > close) - 1
    by_label = np.lexsort((values, back))
    order = by_label[np.diff(back[by_label], prepend=-1) > 0]
    nodes = turned[order]
    gaps = gaps_of(nodes, 360)
    twin = values[order][back]
    overlaps = np.abs(values - twin) > 180
    periodic = len(nodes) > 1 and bool(overlaps.any() or gaps.max() < 1.499 * np.sort(gaps)[-2])
    copies = np.setdiff1d(np.flatnonzero(~overlaps), order)
    # One plain copy in a full circle is a repeated seam whose labels were taken modulo 360.
    if len(copies) > periodic or len(nodes) < 2:
        raise _repeated(name, values[copies[0] if len(copies) else 0])
    if not periodic:
        first = (int(gaps.argmax()) + 1) % len(nodes)
        order, back = np.roll(order, -first), (back - first) % len(nodes)
        nodes = np.concatenate([nodes[first:], nodes[:first] + 360])
        nodes = nodes - 360 * (nodes[0] >= 180 - close)
    nodes, tolerance, jitter = _snap(nodes, 360, _is_single(values), periodic)
    return Axis(nodes, order, back, tolerance, 360.0, periodic, jitter)


def not_degrees(name: str, values: np.ndarray, rule: str) -> InputError:
    return InputError(
        f"{name!r} runs from {np.nanmin(values):g} to {np.nanmax(values):g}, but {rule} degrees. If these "
        "are metres or kilometres, name the axes x and y, with a grid_mapping if they are projected. "
        "Otherwise check that latitude and longitude are not swapped."
    )


def _snap(
    nodes: np.ndarray, scale: float, single: bool, periodic: bool = False
) -> tuple[np.ndarray, float, float]:
    """Make nodes exactly uniform if only rounding keeps them from it. Also gives tolerance and jitter."""
    index = np.arange(len(nodes))
    step = 360 / len(nodes) if periodic else (nodes[-1] - nodes[0]) / index[-1]
    start = float(np.mean(nodes - step * index)) if periodic else nodes[0]
    jitter = float(np.abs(nodes - start - step * index).max())
    allowed = min(4 * EPS32 * scale, (0.05 if single else NODE_TOLERANCE) * step)
    # GRIB 1 stores thousandths of a degree, and a full circle shows what was meant.
    if jitter > max(allowed, periodic * NODE_TOLERANCE * step):
        return nodes, min(EPS32 * scale, 0.05 * float(np.diff(nodes).min())), 0.0
    noise = max(jitter, 1e-13 * scale)
    start = _simplest(start, noise)
    stop = start + step * index[-1] if periodic else _simplest(nodes[-1], noise)
    even = np.linspace(start, stop, len(nodes))
    return even, min(EPS32 * scale + 2 * jitter, 0.05 * step), float(np.abs(even - nodes).max())


def _simplest(value: float, noise: float) -> float:
    """The shortest decimal within ``noise``, so that differently rounded labels give the same nodes."""
    rounded = (round(float(value), digits) + 0.0 for digits in range(16))
    return next((short for short in rounded if abs(short - value) <= noise), value)


def _is_single(values: np.ndarray) -> bool:
    return bool((values.astype(np.float32) == values).all())


def _check(values: np.ndarray, name: str) -> None:
    if len(values) < 2:
        raise InputError(
            f"{name!r} has the single value {values[0]:g}, but a grid needs at least 2 rows and 2 columns to "
            "have a cell size. Select a wider range."
        )
    if not np.isfinite(values).all():
        raise InputError(
            f"{name!r} is NaN or infinite at index {np.flatnonzero(~np.isfinite(values))[0]}. Every row and "
            "column needs a position: mend the coordinate or drop those entries."
        )


def _repeated(name: str, value: float) -> InputError:
    return InputError(
        f"{name!r} holds {value:g} more than once, but each row and column must be a different place. "
        "Remove the copies with drop_duplicates."
    )


def _runs(index: np.ndarray) -> list[slice]:
    """The index as a few slices, as for a flip, a roll or a repeated seam; none if it takes more."""
    steps = np.diff(index)
    step = 1 if (steps == 1).sum() >= (steps == -1).sum() else -1
    breaks = np.flatnonzero(steps != step) + 1
    if len(breaks) > 3:
        return []
    ends = [(int(run[0]), int(run[-1]) + step) for run in np.split(index, breaks)]
    return [slice(start, None if stop < 0 else stop, step) for start, stop in ends]


def _take(values: np.ndarray, plan: list[slice] | np.ndarray, axis: int) -> np.ndarray:
    """Along one of the last two axes: a view for one slice, and otherwise one copy."""
    if isinstance(plan, np.ndarray):
        return values.take(plan, axis=axis)
    parts = [values[..., run] if axis == -1 else values[..., run, :] for run in plan]
    return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=axis)
