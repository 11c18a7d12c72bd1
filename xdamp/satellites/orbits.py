"""Where a satellite is: from two-line elements through SGP4, or on a nominal circular orbit."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

FAMILIES = ("sun-synchronous", "low-inclination", "geostationary")

_DAY = 86400.0
_UNIX_JULIAN_DAY = 2440587.5
_J2000 = 946728000.0  # 2000-01-01T12 in Unix seconds
_EQUATORIAL_RADIUS = 6378.137  # km, WGS 84
_GM = 398600.4418  # km3 / s2
_J2 = 1.08263e-3
_SPIN = 7.2921158553e-5  # rad / s


@dataclass(frozen=True)
class NominalOrbit:
    """A circular orbit whose plane turns at a steady rate, so that it holds at any date."""

    name: str
    family: str
    radius: float  #: km
    inclination: float  #: rad
    node: float  #: Longitude of the ascending node at J2000, rad.
    node_rate: float  #: Its motion over the ground, rad / s.
    phase: float  #: Angle from the node at J2000, rad.
    rate: float  #: rad / s
    number: int | None = None

    def ground_speed(self) -> float:
        """The fastest that the point below moves, in rad / s."""
        return _relative_rate(self.rate, -self.node_rate, self.inclination)

    def position(self, seconds: np.ndarray) -> np.ndarray:
        """Earth-fixed positions (n, 3) in km at Unix times (n,)."""
        angle = self.phase + self.rate * (seconds - _J2000)
        in_plane = np.stack(
            [
                np.cos(angle),
                np.sin(angle) * math.cos(self.inclination),
                np.sin(angle) * math.sin(self.inclination),
            ],
            axis=-1,
        )
        return self.radius * _turn(in_plane, self.node + self.node_rate * (seconds - _J2000))


@dataclass(frozen=True)
class ElementOrbit:
    """One satellite's element sets (``sgp4`` records). Each time uses the set with the nearest epoch."""

    name: str
    number: int
    records: tuple[Any, ...]

    @property
    def family(self) -> str | None:
        record = self.records[0]
        turns, inclination = record.no_kozai * 1440 / math.tau, math.degrees(record.inclo)
        if abs(turns - 1) < 0.02 and inclination < 20:
            return "geostationary"
        if turns > 11 and 96 < inclination < 104:
            return "sun-synchronous"
        return "low-inclination" if turns > 11 and inclination < 60 else None

    def ground_speed(self) -> float:
        """The fastest that the point below moves, in rad / s: at perigee or at apogee."""
        record = self.records[0]
        mean = record.no_kozai / 60 * math.sqrt(1 - record.ecco**2)
        return max(
            _relative_rate(mean / (1 + e) ** 2, _SPIN, record.inclo) for e in (-record.ecco, record.ecco)
        )

    def nearest_epoch(self, seconds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each Unix time, the record to use and the days between the time and its epoch."""
        epochs = np.array([r.jdsatepoch - _UNIX_JULIAN_DAY + r.jdsatepochF for r in self.records])
        order = np.argsort(epochs)
        chosen = order[np.searchsorted((epochs[order][1:] + epochs[order][:-1]) / 2, seconds / _DAY)]
        return chosen, np.abs(seconds / _DAY - epochs[chosen])

    def position(self, seconds: np.ndarray) -> np.ndarray:
        """Earth-fixed positions (n, 3) in km at Unix times (n,); NaN where SGP4 fails."""
        days, rest = np.divmod(seconds, _DAY)
        chosen, _ = self.nearest_epoch(seconds)
        inertial = np.empty((len(seconds), 3))
        for index in np.unique(chosen):
            rows = chosen == index
            failed, found, _ = self.records[index].sgp4_array(
                days[rows] + _UNIX_JULIAN_DAY, rest[rows] / _DAY
            )
            inertial[rows] = np.where(failed[:, None] == 0, found, np.nan)
        return _turn(inertial, -_sidereal_angle(seconds))


Orbit = NominalOrbit | ElementOrbit


def nominal_orbits() -> list[Orbit]:
    """A constellation like the weather satellites', with no claim to be where any real one is."""
    golden = math.pi * (3 - math.sqrt(5))  # successive multiples never bunch
    polar = [  # The node follows the mean Sun, at a fixed local time; J2000 is noon at Greenwich.
        (810.0 + 2.5 * k, 98.7, math.radians(15 * (13.5 + 0.6 * k - 12)), -math.tau / _DAY) for k in range(20)
    ]
    tropical = [(520.0 + 2 * k, 35.0, k * math.tau / 8, _node_drift(520.0 + 2 * k, 35.0)) for k in range(8)]
    orbits: list[Orbit] = []
    for family, members in zip(FAMILIES, (polar, tropical), strict=False):
        for k, (height, tilt, node, drift) in enumerate(members):
            radius = _EQUATORIAL_RADIUS + height
            rate = math.sqrt(_GM / radius**3)
            name = f"{family}-{k + 1:02d}"
            orbits.append(
                NominalOrbit(name, family, radius, math.radians(tilt), node, drift, k * golden, rate)
            )
    for k, lon in enumerate((-137.0, -75.0, 0.0, 45.5, 76.0, 105.0, 128.0, 140.7)):
        name = f"geostationary-{k + 1:02d}"
        orbits.append(NominalOrbit(name, "geostationary", 42164.17, 0.0, math.radians(lon), 0.0, 0.0, 0.0))
    return orbits


def point_below(position: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Geodetic (WGS 84) latitude and longitude, in degrees, under Earth-fixed positions (n, 3) in km."""
    x, y, z = position.T
    squared_eccentricity, from_axis = 6.69437999014e-3, np.hypot(x, y)
    lat = np.arctan2(z, from_axis)
    for _ in range(4):  # each pass gains more than two digits, at any height
        sine = np.sin(lat)
        normal = _EQUATORIAL_RADIUS / np.sqrt(1 - squared_eccentricity * sine**2)
        lat = np.arctan2(z + squared_eccentricity * normal * sine, from_axis)
    return np.degrees(lat), np.degrees(np.arctan2(y, x))


def _node_drift(height: float, inclination: float) -> float:
    """The node's motion over the ground, rad / s: the Earth's spin plus the pull of its bulge."""
    radius = _EQUATORIAL_RADIUS + height
    bulge = 1.5 * _J2 * (_EQUATORIAL_RADIUS / radius) ** 2 * math.sqrt(_GM / radius**3)
    return -_SPIN - bulge * math.cos(math.radians(inclination))


def _relative_rate(rate: float, spin: float, inclination: float) -> float:
    return math.hypot(rate - spin * math.cos(inclination), spin * math.sin(inclination))


def _sidereal_angle(seconds: np.ndarray) -> np.ndarray:
    """Greenwich mean sidereal time (IAU 1982) in rad, taking UTC for UT1: good to 0.004 degrees."""
    days = (seconds - _J2000) / _DAY
    return np.radians(280.46061837 + 360.98564736629 * days + 3.87933e-4 * (days / 36525) ** 2)


def _turn(vectors: np.ndarray, angle: np.ndarray) -> np.ndarray:
    """Rotate (n, 3) vectors eastward about the polar axis."""
    x, y, z = vectors.T
    cosine, sine = np.cos(angle), np.sin(angle)
    return np.stack([x * cosine - y * sine, x * sine + y * cosine, z], axis=-1)
