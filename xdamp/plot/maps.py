"""From a labelled field to a finished map. Matplotlib and cartopy load at the first call."""

import re
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from xdamp.errors import InputError
from xdamp.grids import Grid, find_grid
from xdamp.metrics import difference
from xdamp.pairing import choose
from xdamp.times import valid_time

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Names and units come from files, where a dollar sign is not mathematics.
VERBATIM: dict[str, Any] = {"parse_math": False, "usetex": False}


def plot(
    field: xr.DataArray | xr.Dataset,
    *,
    obs: Any = None,
    projection: Any = None,
    ax: Any = None,
    **kwargs: Any,
) -> "Axes":
    """Draw one horizontal slice, and return its axes: cartopy's on the Earth, plain ones on a plane."""
    field = choose(field, None, "field")
    return _draw(field, str(field.attrs.get("long_name", field.name or "")), obs, projection, ax, **kwargs)


def plot_error(
    field: xr.DataArray | xr.Dataset,
    truth: xr.DataArray | xr.Dataset,
    *,
    obs: Any = None,
    projection: Any = None,
    ax: Any = None,
    **kwargs: Any,
) -> "Axes":
    """Draw ``field - truth`` on a scale centred on zero. The other arguments are those of `plot`."""
    error = difference(field, truth)
    subject = error.attrs.get("long_name", error.name)
    label = "Error" if subject is None else f"Error in {subject}"
    return _draw(error, label, obs, projection, ax, **{"center": 0, **kwargs})


def _draw(
    field: xr.DataArray,
    label: str,
    obs: Any,
    projection: Any,
    ax: Any,
    *,
    title: str | None = None,
    figsize: Any = None,
    region: Any = None,
    legend: bool = True,
    coastlines: bool = True,
    add_colorbar: bool = True,
    cbar_kwargs: dict[str, Any] | None = None,
    transform: Any = None,  # given out of habit, but the grid already says where its cells are
    **style: Any,
) -> "Axes":
    from matplotlib.axes import Axes

    from xdamp.plot import colours, frame, marks, views
    from xdamp.plot.image import CellImage, check_properties

    grid = find_grid(field)
    field = one_slice(field, grid)
    values = np.ascontiguousarray(field.transpose(*grid.dims).values, float)
    signed = bool(re.search("increment|anomal|difference", f"{field.name} {label}".lower()))
    scale = {key: style.pop(key) for key in colours.OPTIONS if key in style}
    check_properties(style)
    places = None if obs is None else marks.find_places(obs, field, grid)
    # Limits that the caller has set on the axes are not narrowed to the observed area.
    if region is None and isinstance(ax, Axes) and not ax.get_autoscalex_on():
        view = views.choose_view(grid, "all", None)
    else:
        view = views.choose_view(grid, region, places)
    # The colours suit what is shown, which may be a small part of the field's range.
    shown = values if view.cells is None or not np.isfinite(values[view.cells]).any() else values[view.cells]
    cmap, norm, extend = colours.colour_scale(shown, signed, **scale)

    if view.footprint is not None:
        ax = frame.map_axes(view.footprint, region is not None, projection, ax, figsize, coastlines)
    else:
        ax = frame.plane_axes(grid, view.limits, projection, ax, figsize)
    image = CellImage(ax, grid, values, cmap=cmap, norm=norm, **style)
    ax.add_image(image)
    if places is not None:
        marks.draw_places(ax, places, grid, legend)
    ax.set_title(_title(field) if title is None else title, **VERBATIM)
    if add_colorbar:
        options = {"extend": extend, **(cbar_kwargs or {})}
        if frame.tallness(ax) < frame.FLAT and not {"orientation", "location", "cax"} & set(options):
            options = {"location": "bottom", "aspect": 40, **options}
        unit = field.attrs.get("units")
        text = options.pop("label", f"{label} [{unit}]".strip() if unit else label)
        ax.figure.colorbar(image, ax=ax, **options).set_label(text, **VERBATIM)
    return ax


def one_slice(field: xr.DataArray, grid: Grid) -> xr.DataArray:
    others = {dim: size for dim, size in field.sizes.items() if dim not in grid.dims}
    if several := {dim: size for dim, size in others.items() if size != 1}:
        example = ", ".join(f"{dim}=0" for dim in several)
        raise InputError(
            f"A map shows one slice, but the field also has the dimensions {several}. "
            f"Select one, as in .isel({example}), or average over them."
        )
    return field.squeeze(list(others))


def _title(field: xr.DataArray) -> str:
    """When and at what level the slice is."""
    parts = []
    if (time := valid_time(field)) is not None and time.size == 1 and time.notnull():
        parts.append(str(time.values.ravel()[0])[:16].replace("T", " "))
    for name, coord in field.coords.items():
        vertical = "positive" in coord.attrs or name in ("level", "pressure_level", "depth")
        if coord.ndim == 0 and coord.dtype.kind in "fiu" and (vertical or name in ("month", "sample")):
            parts.append(f"{name} = {coord.item():g} {coord.attrs.get('units', '')}".strip())
    return ", ".join(parts)
