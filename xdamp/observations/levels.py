"""A field's levels, and each report's place among them."""

import re
from collections.abc import Hashable
from dataclasses import dataclass
from enum import Enum

import numpy as np
import pandas as pd
import xarray as xr

from xdamp import units
from xdamp.errors import InputError
from xdamp.grids import Grid
from xdamp.io.tables import columns
from xdamp.io.tables.numbers import as_numbers, is_fill


class Kind(Enum):
    """What a vertical coordinate measures. The value is its name in messages."""

    PRESSURE = "pressure"
    DEPTH = "depth"  #: In metres, or as the pressure of the sea above.
    HEIGHT = "height"
    MODEL = "model level"  #: A count, or a parameter such as sigma, which is no fixed height.
    UNSTATED = "level"


# Spellings are compared as `columns.key` gives them. An earlier tier, before a "|", wins over a later one.
_NAMES = {
    Kind.PRESSURE: "plev pressure_level isobaricInhPa isobaricInPa isobaric p_level pres_level pfull "
    "| pres_adjusted | pressure pres air_pressure sea_water_pressure sea_pressure press prs ctdprs prdm "
    "pressure_hpa pressure_pa pressure_mb pressure_dbar pres_hpa pres_dbar p_hpa p_dbar druck pression "
    "presion",
    Kind.DEPTH: "depth | deptht depthu depthv depthw deph dep depsm depth_m depth_cm depth_ft obs_depth "
    "sample_depth depth_below_sea depth_below_land depth_below_surface olevel z_t st_ocean nav_lev tiefe "
    "profondeur profundidad",
    Kind.HEIGHT: "height | altitude alt hght height_m height_ft altitude_m altitude_ft alt_m alt_ft "
    "height_above_ground height_above_sea height_above_mean_sea_level geopotential_height hohe hoehe",
    Kind.MODEL: "model_level model_level_number hybrid mlev bottom_top s_rho s_w sigma_level",
    Kind.UNSTATED: "level lev | levels lvl vertical_level niveau nivel | z zlev z_level",
}
_VERTICAL_WORD = re.compile(r"depth|pres(?!ent)|height|altitude|(?<!quality)level|layer|dbar|hpa")
_UNIT_IN_NAME = re.compile(r"(?:[_ .]|(?<=isobaricin))(hpa|pa|mb|dbar|m|cm|km|ft)$")
#: No air pressure in hPa is higher, so a higher number is in Pa.
_MOST_HECTOPASCALS = 1100
#: Where an axis in decibars is turned into metres.
_MID_LATITUDE = 45.0
#: The sea is taken as mixed down to here, and air as measured at screen height up to here. In metres.
SURFACE_LAYER = 10.0


@dataclass(frozen=True, eq=False)
class VerticalAxis:
    """The levels of a field."""

    coord: xr.DataArray  #: One-dimensional, or a scalar for a field with one level.
    kind: Kind
    #: For each level: ln p (p in hPa) on pressure levels, otherwise metres, or the bare numbers.
    distance: np.ndarray
    has_length_units: bool

    @property
    def dim(self) -> Hashable:
        return self.coord.dims[0]

    @property
    def is_pressure(self) -> bool:
        """Whether these are levels of air pressure. Levels in decibars count as depths."""
        return self.kind is Kind.PRESSURE

    def is_near(self, distance: np.ndarray, level: np.ndarray) -> np.ndarray:
        """Whether a report is close enough to a level to be taken as lying on it."""
        gap = np.abs(distance - level)
        if self.is_pressure:
            return gap <= 0.0101  # 1% of the pressure
        if self.kind is Kind.MODEL:
            return gap <= 1e-6 * np.maximum(np.abs(level), 1)
        if not self.has_length_units:
            return gap <= 0.005 * np.abs(level) + 1e-6
        near = gap <= np.maximum(0.01 * np.abs(level), 1.0)
        if self.kind is Kind.DEPTH:
            near |= np.maximum(distance, level) <= SURFACE_LAYER
        return near

    def position(self, distance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each report's fractional index along the levels, and whether it lies among them."""
        steps = np.diff(self.distance)
        if not ((steps > 0).all() or (steps < 0).all()):
            raise InputError(
                f"The levels along {self.dim!r} repeat or are out of order, but a prior that joins them "
                "needs them in order. Sort them with sortby, and drop the repeats."
            )
        order = np.argsort(self.distance)
        levels = self.distance[order]
        within = np.clip(distance, levels[0], levels[-1])
        return np.nan_to_num(np.interp(distance, levels, order)), self.is_near(distance, within)


def vertical_axis(field: xr.DataArray, grid: Grid) -> VerticalAxis | None:
    """The field's vertical dimension, if it has one with more than one level."""
    return next((axis for axis in vertical_axes(field, grid) if axis.distance.size > 1), None)


def vertical_axes(field: xr.DataArray, grid: Grid) -> list[VerticalAxis]:
    """Every vertical coordinate, single levels too, with the most telling first."""
    names = [name for name in dict.fromkeys([*field.dims, *field.coords]) if name not in grid.dims]
    found = [as_axis(field[name]) for name in names if not set(field[name].dims) & set(grid.dims)]
    return sorted(
        (axis for axis in found if axis is not None),
        key=lambda axis: (axis.distance.size == 1, axis.kind in (Kind.MODEL, Kind.UNSTATED)),
    )


def as_axis(coord: xr.DataArray) -> VerticalAxis | None:
    """A coordinate as levels; None if it is not vertical."""
    if coord.ndim > 1 or coord.dtype.kind not in "fiu" or (kind := _kind(coord)) is None:
        return None
    levels, unit = coord.values.astype(float).ravel(), _unit(coord.name, coord.attrs.get("units"))
    if not levels.size or not np.isfinite(levels).all():
        return None
    if kind is Kind.PRESSURE:
        # A model's top can be at zero pressure.
        distance = np.log(np.maximum(_hectopascals(levels, unit), 1e-12))
    elif kind is Kind.MODEL:
        distance = levels
    elif _measures(unit, "Pa"):
        distance = depth_of(units.convert(levels, unit, "dbar"), _MID_LATITUDE)
    else:
        distance = units.convert(levels, unit if _measures(unit, "m") else None, "m")
    is_length = kind not in (Kind.PRESSURE, Kind.MODEL) and (_measures(unit, "m") or _measures(unit, "Pa"))
    return VerticalAxis(
        coord.squeeze(), kind, _downwards(distance) if kind is Kind.DEPTH else distance, is_length
    )


def _kind(coord: xr.DataArray) -> Kind | None:
    """From the attributes of CF's section 4.3, or else from the name."""
    attrs = {key: str(value).lower() for key, value in coord.attrs.items()}
    standard, unit = attrs.get("standard_name", ""), _unit(coord.name, coord.attrs.get("units"))
    if "formula_terms" in attrs or re.fullmatch(r"(atmosphere|ocean)_.*coordinate(_g\d)?", standard):
        return Kind.MODEL
    named = _named_kind(standard) or _named_kind(coord.name)
    is_marked = attrs.get("axis") == "z" or attrs.get("positive") in ("up", "down")
    if _measures(unit, "Pa") and (named or is_marked or coord.name in coord.dims):
        is_sea = units.same(unit, "dbar") or standard.startswith("sea_water")
        return Kind.DEPTH if is_sea else Kind.PRESSURE
    if named is None and not is_marked:
        return None
    if named in (Kind.PRESSURE, Kind.DEPTH, Kind.MODEL):
        return named
    values = coord.values.ravel()
    if not _measures(unit, "m") and values.size > 1 and values[0] in (0, 1) and (np.diff(values) == 1).all():
        return named if named is Kind.HEIGHT else Kind.MODEL
    if _measures(unit, "m") or named is Kind.HEIGHT:
        if attrs.get("positive") == "down" or ((values <= 0).all() and (values < 0).any()):
            return Kind.DEPTH
        if attrs.get("positive") == "up" or named is Kind.HEIGHT:
            return Kind.HEIGHT
    return Kind.UNSTATED


def _named_kind(name: Hashable) -> Kind | None:
    key = columns.key(name)
    # THREDDS numbers its axes, as in isobaric3, and CMIP its sets of levels, as in plev19.
    spellings = {key, key.rstrip("0123456789")} if len(key) > 4 else {key}
    return next((kind for kind, names in _NAMES.items() if spellings & columns.keys(names)), None)


def _unit(name: Hashable, declared: object) -> str | None:
    """The declared unit, or the one that ends a name such as depth_m."""
    if not isinstance(declared, str) or not declared.strip():
        found = _UNIT_IN_NAME.search(str(name).lower())
        declared = found[1] if found else None
    return "dbar" if columns.key(declared) in ("db", "dbar", "dbars", "decibar", "decibars") else declared


def _measures(unit: str | None, other: str) -> bool:
    if not units.is_known(unit):
        return False
    try:
        units.convert(1.0, unit, other)
    except InputError:
        return False
    return True


def _hectopascals(pressure: np.ndarray, unit: str | None) -> np.ndarray:
    if not _measures(unit, "Pa"):
        unit = "Pa" if (pressure > _MOST_HECTOPASCALS).mean() > 0.05 else "hPa"
    return np.asarray(units.convert(pressure, unit, "hPa"))


def _downwards(depth: np.ndarray) -> np.ndarray:
    """Depths as positive numbers, where they were written as negative heights."""
    return -depth if (depth < 0).sum() > (depth > 0).sum() else depth


def depth_of(pressure: np.ndarray, latitude: np.ndarray | float) -> np.ndarray:
    """Metres below the sea surface, from decibars (Fofonoff and Millard 1983, UNESCO paper 44, eq. 25)."""
    geopotential = np.polyval([-1.82e-15, 2.279e-10, -2.2512e-5, 9.72659, 0], pressure)
    return np.asarray(geopotential / (_gravity(latitude) + 1.092e-6 * pressure))


def _gravity(latitude: np.ndarray | float) -> np.ndarray:
    return np.asarray(9.780318 * np.polyval([2.36e-5, 5.2788e-3, 1], np.sin(np.radians(latitude)) ** 2))


def level_column(table: pd.DataFrame, axis: VerticalAxis, value: Hashable = None) -> Hashable | None:
    """The column that gives each report's level. `value` is the field's name, which is no level."""
    offered = [name for name in table.columns if value is None or columns.key(name) != columns.key(value)]
    # A Dataset's count of levels, which has no units, must not hide the pressures beside it.
    counts = [name for name in offered if _is_count(table, name, axis)]
    for among in ([name for name in offered if name not in counts], counts):
        found = columns.named(among, axis.coord.name)
        for kind in _kinds_that_serve(axis):
            if found is None:
                found = columns.spelled(among, _NAMES[kind], f"the {axis.kind.value}")
        if found is not None:
            return found
    if axis.kind is Kind.DEPTH:
        in_decibars = [name for name in offered if _unit(name, columns.units_of(table, name)) == "dbar"]
        return next(iter(columns.measured(in_decibars)), None)
    return None


def possible_columns(table: pd.DataFrame, axis: VerticalAxis, value: Hashable) -> list[Hashable]:
    """The columns of numbers that could be the level, by their names or by their units."""
    if axis.kind in (Kind.MODEL, Kind.UNSTATED):
        return []
    numeric = [
        name for name, dtype in table.dtypes.items() if isinstance(dtype, np.dtype) and dtype.kind in "fiu"
    ]
    by_units = [
        name
        for name in columns.measured(numeric)
        if _measures(_unit(name, columns.units_of(table, name)), "Pa" if axis.is_pressure else "m")
    ]
    by_name = [name for name in numeric if _named_kind(name) in _kinds_that_serve(axis)]
    found = [name for name in dict.fromkeys([*by_name, *by_units]) if not _is_count(table, name, axis)]
    return [name for name in found if columns.key(name) != columns.key(value)]


def _is_count(table: pd.DataFrame, column: Hashable, axis: VerticalAxis) -> bool:
    if axis.kind is Kind.MODEL or _named_kind(column) is None or table[column].dtype.kind not in "iu":
        return False
    distinct = np.unique(table[column].dropna())
    return columns.units_of(table, column) is None and np.array_equal(distinct, np.arange(len(distinct)))


def _kinds_that_serve(axis: VerticalAxis) -> tuple[Kind, ...]:
    if axis.kind is Kind.UNSTATED:
        return Kind.UNSTATED, Kind.DEPTH, Kind.PRESSURE, Kind.HEIGHT
    if axis.kind is Kind.DEPTH:
        return Kind.DEPTH, Kind.PRESSURE, Kind.UNSTATED
    return axis.kind, Kind.UNSTATED


def is_certain(table: pd.DataFrame, column: Hashable, axis: VerticalAxis) -> bool:
    """Whether a column can only be the level, and not a buoy's air pressure or a station's height."""
    kind = _named_kind(column)
    if kind is Kind.PRESSURE and axis.kind is not Kind.PRESSURE:
        return _unit(column, columns.units_of(table, column)) == "dbar" or "lev" in columns.key(column)
    return kind is not Kind.HEIGHT and not (columns.key(column) == "z" and axis.coord.name != column)


def seeming_levels(table: pd.DataFrame, value: Hashable = None) -> list[Hashable]:
    """The columns whose names suggest a level."""
    return [
        name
        for name in table.columns
        if columns.key(name) != columns.key(value)
        and (_named_kind(name) is not None or _VERTICAL_WORD.search(columns.key(name)))
    ]


def distances(
    table: pd.DataFrame, column: Hashable, axis: VerticalAxis, latitude: np.ndarray | None
) -> np.ndarray:
    """Each report's level, measured as ``axis.distance`` is; NaN where it is missing."""
    given = as_numbers(table[column])
    given = np.where(is_fill(given) | np.isinf(given), np.nan, given)
    own, unit = _unit(axis.coord.name, axis.coord.attrs.get("units")), None
    if axis.kind is not Kind.MODEL:
        unit = _unit(column, columns.units_of(table, column))
    if axis.is_pressure:
        _check_convertible(column, unit, axis, "Pa")
        if unit is None and column == axis.coord.name and np.isin(given, axis.coord.values).all():
            unit = own
        return np.log(_hectopascals(np.where(given > 0, given, np.nan), unit))
    if axis.kind is Kind.MODEL or (axis.kind is Kind.UNSTATED and not axis.has_length_units):
        return np.asarray(units.convert(given, unit, own))

    if not units.is_known(unit):
        kind = None if columns.key(column) == columns.key(axis.coord.name) else _named_kind(column)
        unit = {Kind.PRESSURE: "dbar", Kind.DEPTH: "m", Kind.HEIGHT: "m"}.get(kind, own)  # type: ignore[arg-type]
    latitude = np.full(len(given), _MID_LATITUDE) if latitude is None else latitude
    if _measures(unit, "Pa") and axis.kind is not Kind.HEIGHT:
        at = _MID_LATITUDE if _measures(own, "Pa") else latitude
        return depth_of(units.convert(given, unit, "dbar"), at)
    _check_convertible(column, unit, axis, "m")
    metres = np.asarray(units.convert(given, unit, "m"))
    if _measures(own, "Pa"):
        metres = metres * _gravity(latitude) / _gravity(_MID_LATITUDE)
    return _downwards(metres) if axis.kind is Kind.DEPTH else metres


def _check_convertible(column: Hashable, unit: str | None, axis: VerticalAxis, needed: str) -> None:
    if units.is_known(unit) and not _measures(unit, needed):
        raise InputError(
            f"The reports' {column!r} is in {unit!r}, which cannot be turned into the field's "
            f"{axis.kind.value}, {axis.coord.name!r}. Add a column with each report's {axis.kind.value}."
        )
