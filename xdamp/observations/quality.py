"""Quality control: its settings, and the screening of one slice's reports."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from xdamp.errors import InputError
from xdamp.lengths import split_length, to_length
from xdamp.observations.neighbours import Neighbourhood, disagreeing, inflation
from xdamp.observations.status import Status

#: Past this multiple of the background threshold, no agreement among neighbours saves a report.
_BEYOND_RESCUE = 3.0


@dataclass(frozen=True)
class QualityControl:
    """How to screen reports, for ``qc=``. ``qc=True`` means these defaults.

    Thresholds are in expected spreads, which are widened if most reports scatter more than the prior and
    their errors allow. ``None`` switches a step off.

    Parameters
    ----------
    background
        Reject a report this far from the background, unless its neighbours bear it out.
    neighbours
        Reject a report this far from what its nearest neighbours predict. An isolated one is not tested.
    thin
        Keep one report in each box: ``True`` for the grid's cells, or a width such as ``"50 km"``.
    superob
        Average the reports in each box, given as for `thin`, and weigh the average as one report.
    """

    background: float | None = 5.0
    neighbours: float | None = 4.0
    thin: bool | float | str | None = None
    superob: bool | float | str | None = None

    def __post_init__(self) -> None:
        for field in fields(self):
            if getattr(self, field.name) is False:
                object.__setattr__(self, field.name, None)
        for name in ("background", "neighbours"):
            if getattr(self, name) is True:
                object.__setattr__(self, name, getattr(QualityControl, name))
            value = getattr(self, name)
            if value is not None and not (isinstance(value, Real) and float(value) > 0):
                raise InputError(
                    f"{name}={value!r} must be a number of expected spreads above zero, or None for no check."
                )
        if self.thin is not None and self.superob is not None:
            raise InputError("thin and superob both reduce a box to one report. Give one of them.")
        for name in ("thin", "superob"):
            if getattr(self, name) is not None and getattr(self, name) is not True:
                split_length(getattr(self, name), name)


def as_quality_control(qc: Any) -> QualityControl | None:
    """The settings that ``qc=`` stands for; None for no quality control."""
    if qc is None or isinstance(qc, QualityControl):
        return qc
    if isinstance(qc, bool | np.bool_):
        return QualityControl() if qc else None
    known = [field.name for field in fields(QualityControl)]
    if isinstance(qc, Mapping) and set(qc) <= set(known):
        return QualityControl(**qc)
    raise InputError(f"qc={qc!r} must be True, False, a QualityControl, or a dict with keys among {known}.")


class Screened(NamedTuple):
    status: np.ndarray  #: (n,) uint8.
    innovation: np.ndarray  #: To assimilate: as given, or the super-observation's.
    error: np.ndarray
    tested: np.ndarray  #: Whether the report had neighbours to be checked against.


def screen(
    settings: QualityControl,
    *,
    points: np.ndarray,
    innovation: np.ndarray,
    error: np.ndarray,
    sigma: np.ndarray,
    prior: Neighbourhood | None,
    cell: np.ndarray,
    layer: np.ndarray | None = None,
    length_unit: str | None = None,
) -> Screened:
    """Screen one slice's usable reports. Their order does not matter.

    `points` are (n, 3) in km on the sphere, or (n, 2) in `length_unit` on a plane. `prior` is needed
    for the check against neighbours. `cell` is the flat index of each one's nearest cell, and reports share a
    box only if they share a `layer`, which numbers the variables, times and levels.
    """
    count = len(innovation)
    status, tested = np.zeros(count, np.uint8), np.zeros(count, bool)
    if not count:
        return Screened(status, innovation, error, tested)
    sigma = np.broadcast_to(sigma, count)
    # One order for any input, so that ties fall the same way.
    layer = np.zeros(count, int) if layer is None else layer
    order = np.lexsort((error, innovation, *points.T, layer))
    # Copies of one report must not vouch for each other.
    first = np.ones(count, bool)
    first[1:] = (np.diff(innovation[order]) != 0) | np.diff(points[order], axis=0).any(axis=1)
    first[1:] |= np.diff(layer[order]) != 0
    rows, copies = order[first], np.cumsum(first) - 1
    found = _check(settings, rows, innovation[rows], error[rows], sigma[rows], prior)
    status[order], tested[order] = (part[copies] for part in found)

    name = "thin" if settings.superob is None else "superob"
    box, rows = getattr(settings, name), order[status[order] == 0]
    if box is None or not len(rows):
        return Screened(status, innovation, error, tested)
    group = cell[rows]
    if box is not True:
        group = _boxes(points[rows], to_length(box, length_unit, points.shape[1] == 3, name))
    group = np.unique(layer[rows] * (group.max() + 1) + group, return_inverse=True)[1]
    members = np.bincount(group)
    if name == "thin":
        status[rows] = Status.THINNED
        status[rows[_representatives(points[rows], error[rows], group, members)]] = Status.USED
    else:
        weight = error[rows] ** -2.0
        innovation, error = innovation.astype(float), error.astype(float)
        innovation[rows] = (np.bincount(group, weight * innovation[rows]) / np.bincount(group, weight))[group]
        # Errors within a box are taken as shared, so its members together have their mean precision.
        error[rows] *= np.sqrt(members)[group]
    return Screened(status, innovation, error, tested)


def _check(
    settings: QualityControl,
    reports: np.ndarray,
    innovation: np.ndarray,
    error: np.ndarray,
    sigma: np.ndarray,
    prior: Neighbourhood | None,
) -> tuple[np.ndarray, np.ndarray]:
    status, tested = np.zeros(len(reports), np.uint8), np.zeros(len(reports), bool)
    excess = np.zeros(len(reports))
    if settings.background is not None:
        score = np.abs(innovation) / np.hypot(sigma, error)
        excess = score / (settings.background * inflation(score))
    if settings.neighbours is not None:
        assert prior is not None
        rows = np.flatnonzero((excess <= _BEYOND_RESCUE) & (sigma > 0))
        rejected, tested[rows] = disagreeing(
            prior, reports[rows], innovation[rows], error[rows], settings.neighbours
        )
        status[rows[rejected]] = Status.NEIGHBOUR_CHECK
    status[(excess > 1) & ~(tested & (status == 0))] = Status.BACKGROUND_CHECK
    return status, tested


def _boxes(points: np.ndarray, width: float) -> np.ndarray:
    """A number for each point's box. On the sphere, boxes lie in bands of latitude."""
    if points.shape[1] == 3:
        radius = np.linalg.norm(points[0])
        lat = np.arctan2(points[:, 2], np.hypot(points[:, 0], points[:, 1]))
        bands = max(1, round(np.pi * radius / width))
        row = np.minimum(np.floor((lat / np.pi + 0.5) * bands), bands - 1)
        around = np.ceil(2 * bands * np.sin((row + 0.5) * np.pi / bands))
        column = np.floor(np.arctan2(points[:, 1], points[:, 0]) / (2 * np.pi) * around) % around
    else:
        row, column = np.floor(points / width).T
    return np.unique(row + 1j * column, return_inverse=True)[1]


def _representatives(
    points: np.ndarray, error: np.ndarray, group: np.ndarray, members: np.ndarray
) -> np.ndarray:
    """In each group, the most precise report, and of those the most central."""
    apart = np.sum([(axis - (np.bincount(group, axis) / members)[group]) ** 2 for axis in points.T], 0)
    return np.lexsort((apart, error, group))[np.cumsum(members) - members]
