"""The axes under a field: a projection that fits the grid, its limits, coastlines and a graticule."""

from typing import Any

import cartopy.crs as ccrs
import matplotlib.path
import matplotlib.pyplot as plt
import numpy as np
from cartopy.mpl.geoaxes import GeoAxes
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from xdamp.errors import InputError
from xdamp.grids import Grid, sphere
from xdamp.plot import coastlines as coasts
from xdamp.plot.footprint import Footprint

#: A map whose `tallness` is under this has its colour bar below it.
FLAT = 0.4
#: True longitude and latitude, which a rotated projection's own ``as_geodetic()`` is not.
DEGREES = ccrs.PlateCarree()


def map_axes(
    footprint: Footprint, insist: bool, projection: Any, ax: Any, figsize: Any, coastlines: bool
) -> GeoAxes:
    """Axes for a part of the Earth. Limits already set on `ax` are kept, unless `insist`."""
    if projection is not None and not isinstance(projection, ccrs.Projection):
        raise InputError(f"projection={projection!r} must be a cartopy projection, such as ccrs.Robinson().")
    if ax is not None and not isinstance(ax, GeoAxes):
        raise InputError(
            f"ax is of type {type(ax).__name__}, and a field on the Earth needs one map's axes. "
            "Make them with plt.subplots(subplot_kw={'projection': ccrs.Robinson()})."
        )
    if ax is not None and projection is not None and projection != ax.projection:
        raise InputError("ax already has another projection. Give either ax or projection.")
    fresh, chosen = ax is None, ax is None and projection is None
    if fresh:
        ax = _new_axes(figsize, projection=footprint.projection() if chosen else projection)
    if insist or ax.get_autoscalex_on() or ax.get_autoscaley_on():
        _fit_limits(ax, footprint)
    if chosen and footprint.polar and not footprint.curved:
        angle = np.linspace(0, 2 * np.pi, 361)
        circle = matplotlib.path.Path(0.5 + 0.5 * np.stack([np.sin(angle), np.cos(angle)], axis=1))
        ax.set_boundary(circle, transform=ax.transAxes)
    if chosen:
        true_aspect(ax, footprint)
    if coastlines:
        lines = coasts.coastlines(max(footprint.width / 2, footprint.north - footprint.south))
        ax.add_geometries(lines, DEGREES, facecolor="none", edgecolor="0.15", linewidth=0.5)
    if fresh:
        labels = False if footprint.worldwide or footprint.polar else {"bottom": "x", "left": "y"}
        ax.gridlines(
            draw_labels=labels,
            xlocs=_meridians(ax, footprint),
            x_inline=False,
            y_inline=False,
            rotate_labels=False,
            color="0.5",
            alpha=0.4,
            linewidth=0.4,
        )
        if figsize is None:
            _fit_figure(ax)
    return ax


def true_aspect(ax: GeoAxes, footprint: Footprint) -> None:
    """On a regional map in degrees, one of longitude is drawn shorter than one of latitude."""
    if isinstance(ax.projection, ccrs.PlateCarree) and footprint.width < 180:
        ax.set_aspect(1 / np.cos(np.radians((footprint.south + footprint.north) / 2)))


def plane_axes(grid: Grid, limits: Any, projection: Any, ax: Any, figsize: Any) -> Axes:
    """Plain axes, in the grid's own coordinates."""
    if projection is not None or isinstance(ax, GeoAxes):
        raise InputError(
            f"The field is on a plane {grid.dims} with no place on the Earth, so it cannot go on a map. "
            "Use plain axes and no projection, or give the field a grid mapping."
        )
    if ax is not None and not isinstance(ax, Axes):
        raise InputError(f"ax is of type {type(ax).__name__}, and must be one matplotlib Axes.")
    fresh = ax is None
    if fresh:
        ax = _new_axes(figsize)
    y, x = grid.positions()
    if ax.get_autoscalex_on():
        ax.set_xlim(x.min(), x.max())
    if ax.get_autoscaley_on():
        ax.set_ylim(y.min(), y.max())
    if limits is not None:
        ax.set(xlim=limits[:2], ylim=limits[2:])
    ax.set_aspect("equal" if 0.1 < np.ptp(y) / np.ptp(x) < 10 else "auto")
    for label, dim in zip((ax.set_ylabel, ax.set_xlabel), grid.dims, strict=True):
        label(f"{dim} [{grid.length_unit}]" if grid.length_unit else dim, parse_math=False, usetex=False)
    if fresh and figsize is None and ax.get_aspect() != "auto":
        _fit_figure(ax)
    return ax


def tallness(ax: Any) -> float:
    """The map's height over its width."""
    return 0.75 if ax.get_aspect() == "auto" else float(ax.get_data_ratio() * ax.get_aspect())


def _meridians(ax: GeoAxes, footprint: Footprint) -> Any:
    """Few enough for their labels to fit. Across the date line, cartopy's own choice is 180° alone."""
    if footprint.encircles:
        return None
    locator = MaxNLocator(4 if tallness(ax) > 1.1 else 7, steps=[1, 2, 3, 5, 10])
    reach = footprint.width * (0.5 if isinstance(ax.projection, ccrs.PlateCarree) else 0.6)
    return np.unique(
        sphere.wrap(np.asarray(locator.tick_values(footprint.middle - reach, footprint.middle + reach)))
    )


def _new_axes(figsize: Any, **kind: Any) -> Any:
    return plt.figure(figsize=figsize, layout="compressed").add_subplot(**kind)


def _fit_figure(ax: Any) -> None:
    """Shape the figure like the map, with room for the title and the colour bar."""
    ratio = tallness(ax)
    width = min(8, 5.2 / ratio)
    beside, below = (0.8, 1.7) if ratio < FLAT else (1.6, 0.9)
    ax.figure.set_size_inches(max(width + beside, 5), width * ratio + below)


def _fit_limits(ax: GeoAxes, footprint: Footprint) -> None:
    ax.set_global()
    if footprint.worldwide:
        return
    points = ax.projection.transform_points(DEGREES, footprint.lon, footprint.lat)[:, :2]
    points = points[np.isfinite(points).all(axis=1)]
    if len(points) == 0:
        return
    bounds = np.array([ax.projection.x_limits, ax.projection.y_limits]).T
    low, high = np.clip([points.min(axis=0), points.max(axis=0)], *bounds)
    if footprint.encircles and isinstance(ax.projection, ccrs.PlateCarree):
        low[0], high[0] = bounds[:, 0]
    if (low < high).all():
        ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))
