"""Draw any grid by asking which cell lies under each pixel.

Projecting each cell's outline instead costs time in proportion to the grid, and smears the cells that
cross the map's edge, a pole or a tripolar fold.
"""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.image import AxesImage

from xdamp.errors import InputError
from xdamp.grids import Grid
from xdamp.plot.frame import DEGREES

_MOST_PIXELS = 4000  # along a side


class CellImage(AxesImage):
    """Grid-shaped `values`, looked up afresh whenever the view moves or gains pixels."""

    def __init__(self, ax: Axes, grid: Grid, values: np.ndarray, **style: Any) -> None:
        super().__init__(ax, origin="lower", **{"interpolation": "nearest", **style})
        self._map: Any = ax
        self._grid, self._values = grid, values
        self._view = (0.0, 0.0, 0.0, 0.0)
        self._pixels = (0, 0)
        self.set_clip_path(ax.patch)
        # Enough to stand for the field until the layout, and so the size, is known.
        self._look_up(64, 64)

    def get_extent(self) -> tuple[float, float, float, float]:
        return self._view

    def get_window_extent(self, renderer: Any = None) -> Any:
        return self._map.bbox

    def make_image(self, renderer: Any, magnification: float = 1.0, unsampled: bool = False) -> Any:
        width, height = np.clip(np.ceil(self._map.bbox.size * magnification), 1, _MOST_PIXELS).astype(int)
        self._look_up(width, height)
        return super().make_image(renderer, magnification, unsampled)

    def _look_up(self, width: int, height: int) -> None:
        view = (*self._map.get_xlim(), *self._map.get_ylim())
        if view == self._view and width <= self._pixels[0] and height <= self._pixels[1]:
            return
        self._view, self._pixels = view, (width, height)
        left, right, bottom, top = view
        x, y = np.meshgrid(_centres(left, right, width), _centres(bottom, top, height))
        x, y = x.ravel(), y.ravel()
        if self._grid.on_sphere:
            x, y = DEGREES.transform_points(self._map.projection, x, y)[:, :2].T
        seen = np.isfinite(x) & np.isfinite(y)
        pixels = np.full(x.shape, np.nan)
        pixels[seen] = self._grid.locate(y[seen], x[seen], method="nearest").sample(self._values)
        self.set_data(pixels.reshape(height, width))


def check_properties(style: dict[str, Any]) -> None:
    """Refuse unknown options before there is a figure to leave half drawn."""
    if unknown := [key for key in style if not hasattr(AxesImage, f"set_{key}")]:
        raise InputError(
            f"{unknown} are not options of a map. Those are region, title, figsize, legend, coastlines, "
            "cmap, vmin, vmax, center, robust, levels, norm, extend, add_colorbar, cbar_kwargs, and an "
            "image's own, like alpha."
        )


def _centres(start: float, stop: float, count: int) -> np.ndarray:
    return start + (stop - start) * (np.arange(count) + 0.5) / count
