"""A Matérn lengthscale from how anomalies are correlated between pairs of cells."""

from typing import NamedTuple

import numpy as np

from xdamp.errors import ConvergenceWarning, InputError, warn
from xdamp.grids import EARTH_RADIUS, Grid, sphere

_PAIRS = 24_000
_BINS = 24
_FEWEST_PAIRS = 10
#: The fit stops where correlation falls below this. Beyond it lie teleconnections, trends and noise.
_TAIL = 0.2


class Pairs(NamedTuple):
    cells: np.ndarray  #: (2, n) flat indices.
    distance: np.ndarray  #: (n,) in the grid's ``length_unit``.


def draw_pairs(grid: Grid) -> Pairs:
    """The same pairs each time: evenly spread by area, by direction and by the logarithm of distance."""
    random = np.random.default_rng(0)
    y, x = (part.ravel() for part in grid.positions())
    area = np.where(np.isfinite(y), np.nan_to_num(grid.cell_area().ravel()), 0)
    # Drawn in canonical order, so that the caller's layout does not change the estimate.
    canonical = grid.to_canonical(np.arange(grid.size).reshape(grid.shape)).ravel()
    first = random.choice(canonical, _PAIRS, p=area[canonical] / area[canonical].sum())
    reach = np.geomspace(0.7 * grid.spacing, max(grid.extent / 2, grid.spacing), _PAIRS)
    heading = random.uniform(0, 2 * np.pi, _PAIRS)
    if grid.on_sphere:
        here = sphere.unit_vectors(y[first], x[first])
        north = sphere.unit_vectors(y[first] + 90, x[first])
        ahead = north * np.cos(heading) + sphere.cross(north, here) * np.sin(heading)
        there = here * np.cos(reach / EARTH_RADIUS) + ahead * np.sin(reach / EARTH_RADIUS)
        target = np.degrees([np.arcsin(np.clip(there[2], -1, 1)), np.arctan2(there[1], there[0])])
    else:
        target = np.stack([y[first] + reach * np.sin(heading), x[first] + reach * np.cos(heading)])
    found = grid.locate(target[0], target[1], "nearest")
    second = found.cells[:, 0]
    if grid.on_sphere:
        distance = sphere.arc(sphere.norm(here - sphere.unit_vectors(y[second], x[second])))
    else:
        distance = np.hypot(y[first] - y[second], x[first] - x[second])
    kept = found.inside & (distance > 1e-3 * grid.spacing)
    return Pairs(np.stack([first, second])[:, kept], distance[kept])


def fit_lengthscale(grid: Grid, pairs: Pairs, anomalies: np.ndarray, freedom: int) -> float:
    """From (samples, ..., 2, n) anomalies at the pairs' cells, with that many degrees of freedom."""
    both = np.where(np.isfinite(anomalies).all(axis=-2, keepdims=True), anomalies, 0)
    with np.errstate(invalid="ignore", divide="ignore"):
        correlation = both.prod(axis=-2).sum(axis=0) / np.sqrt((both**2).sum(axis=0).prod(axis=-2))
    usable = np.isfinite(correlation)
    distance, correlation = np.broadcast_to(pairs.distance, usable.shape)[usable], correlation[usable]
    bins = np.digitize(distance, np.geomspace(0.7 * grid.spacing, max(grid.extent, grid.spacing), _BINS))
    counts = np.bincount(bins)
    full = counts >= _FEWEST_PAIRS
    if not full.any():
        raise InputError("Too few cells vary in time to estimate a lengthscale. Give lengthscale=.")
    lag, measured = (np.bincount(bins, values)[full] / counts[full] for values in (distance, correlation))
    stop = np.append(measured < _TAIL, True).argmax() + 1

    trials = np.geomspace(grid.spacing / 2, max(grid.extent, grid.spacing), 1000)
    misfit = (_expected(np.sqrt(2) * lag[:stop] / trials[:, None], freedom) - measured[:stop]) ** 2
    best = int(misfit.sum(axis=1).argmin())
    if best in (0, len(trials) - 1):
        how = "unrelated from one cell to the next" if best == 0 else "alike across the whole grid"
        warn(
            f"The anomalies are {how}, so the lengthscale is only a bound, {trials[best]:.3g} "
            f"{grid.length_unit or 'coordinate units'}. Give lengthscale= if you know it.",
            ConvergenceWarning,
        )
    return float(trials[best])


def _expected(scaled: np.ndarray, freedom: int) -> np.ndarray:
    """The mean sample correlation at kappa r, which few samples pull below the true kappa r K1(kappa r)."""
    from scipy.special import gammaln, hyp2f1, k1

    true, half = np.minimum(scaled * k1(scaled), 1), min(freedom, 100) / 2
    gain = np.exp(2 * (gammaln(half + 0.5) - gammaln(half))) / half
    return true * gain * hyp2f1(0.5, 0.5, half + 1, true**2)
