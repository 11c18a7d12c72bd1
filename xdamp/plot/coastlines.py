"""Natural Earth's coastline, as finely as a map needs and this machine has it. Nothing is downloaded."""

from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import cartopy
from cartopy.io import shapereader

_BUNDLED = Path(__file__).parents[1] / "data" / "ne_110m_coastline.shp"


def coastlines(span: float) -> tuple[Any, ...]:
    """The lines for a map that is `span` degrees across."""
    scales = ("10m", "50m") if span < 20 else ("50m", "10m") if span < 90 else ()
    folders = [cartopy.config.get(key) for key in ("pre_existing_data_dir", "data_dir")]
    for scale in scales:
        for folder in filter(None, folders):
            path = Path(folder, "shapefiles", "natural_earth", "physical", f"ne_{scale}_coastline.shp")
            # A download that was cut short raises errors of several libraries, with no common base.
            with suppress(Exception):
                if path.is_file():
                    return _read(path)
    return _read(_BUNDLED)


@cache
def _read(path: Path) -> tuple[Any, ...]:
    return tuple(shapereader.Reader(path).geometries())
