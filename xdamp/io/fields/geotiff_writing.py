"""Write fields as a GeoTIFF, with a band for each variable and slice."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xdamp.errors import InputError
from xdamp.grids import find_grid, names
from xdamp.grids.latlon import RotatedGrid
from xdamp.grids.mapping import read_crs
from xdamp.io.fields.geotiff import ATTRIBUTES, DIMENSION_TAG, NAME_TAG, import_rasterio
from xdamp.times import valid_time

#: How far a cell's centre may be from its pixel's, in cells.
_TOLERANCE = 0.01


class Pixels(NamedTuple):
    """A grid as a raster whose rows run from the top down."""

    order: dict[Any, np.ndarray]  #: The field's index of each row, and of each column, by dimension.
    transform: Any
    crs: str | None


def as_pixels(field: xr.DataArray) -> Pixels:
    """Refuses a grid that a GeoTIFF cannot hold."""
    rasterio, grid = import_rasterio(), find_grid(field)
    lines = {
        name: coord.variable
        for name, coord in field.coords.items()
        if coord.dims in [(d,) for d in grid.dims]
    }
    degrees = names.pick_pair((names.LATITUDE, names.LONGITUDE), lines)
    pair = degrees or names.pick_pair((names.Y, names.X), lines)
    mappings = [name for name in field.coords if names.is_mapping(field.coords[name].variable)]
    is_placed = degrees or grid.projection is not None or not grid.on_sphere
    if pair is None or len(grid.dims) != 2 or isinstance(grid, RotatedGrid) or not is_placed:
        raise _unfit("has no such axes")
    y, x = (lines[name].values.astype(float) for name in pair)
    if degrees:
        x = np.unwrap(x, period=360)
    crs, scale = "EPSG:4326" if grid.on_sphere else None, 1.0
    if grid.projection is not None:
        crs, scale = grid.projection.crs.to_wkt(), grid.projection.scale
    elif degrees and mappings and {"crs_wkt", "spatial_ref"} & set(attrs := field.coords[mappings[0]].attrs):
        own = read_crs(str(mappings[0]), attrs, 1.0)
        crs = own.to_wkt() if own.is_geographic else crs
    order, edges, steps = {}, [], []
    for name, axis, sign in zip(pair, (y, x), (-1, 1), strict=True):
        order[lines[name].dims[0]] = index = np.argsort(sign * axis)
        even, step = np.linspace(axis[index[0]], axis[index[-1]], len(axis), retstep=True)
        if np.abs(axis[index] - even).max() > _TOLERANCE * abs(step):
            raise _unfit(f"has uneven steps in {name!r}")
        edges.append(scale * (even[0] - step / 2))
        steps.append(scale * step)
    return Pixels(order, rasterio.Affine(steps[1], 0, edges[1], 0, steps[0], edges[0]), crs)


def _unfit(fault: str) -> InputError:
    return InputError(
        "A GeoTIFF needs evenly spaced latitudes and longitudes, or x and y with a projection, and this grid "
        f"{fault}. End the output's name in .nc or .zarr."
    )


def write_geotiff(fields: list[xr.DataArray], path: Path, tags: dict[str, Any]) -> None:
    """The fields share a grid. Gaps are NaN, which is declared as nodata, and lazy fields are computed."""
    rasterio, pixels = import_rasterio(), as_pixels(fields[0])
    height, width = (len(index) for index in pixels.order.values())
    profile = {
        "driver": "GTiff",
        "height": height,
        "width": width,
        "count": sum(field.size for field in fields) // (height * width),
        "dtype": np.result_type(np.float32, *(field.dtype for field in fields)),
        "nodata": np.nan,
        "transform": pixels.transform,
        "crs": pixels.crs,
        "compress": "deflate",
        "interleave": "band",
        "bigtiff": "if_safer",
    }
    with rasterio.open(path, "w", **profile) as raster:
        raster.update_tags(**tags)
        band = 0
        for field in fields:
            others = [dim for dim in field.dims if dim not in pixels.order]
            for dim in set(others) & set(field.coords):
                raster.update_tags(**{f"{dim}#{key}": value for key, value in field[dim].attrs.items()})
            for block in _blocks(field, others):
                for index in np.ndindex(*(block.sizes[dim] for dim in others)):
                    one, band = block.isel(dict(zip(others, index, strict=True))), band + 1
                    raster.write(one.variable.isel(pixels.order).transpose(*pixels.order).values, band)
                    _describe(raster, band, one, others)
    # GDAL only logs a failure to write its last blocks, and keeps a CRS that TIFF cannot hold in a side file.
    with rasterio.open(path) as raster:
        raster.read(band)
    if path.with_name(f"{path.name}.aux.xml").exists():
        raise _unfit("has a projection that the format cannot record")


def _blocks(field: xr.DataArray, others: list[Any]) -> Any:
    """The field in memory, a chunk of its first other dimension at a time, so that none is computed twice."""
    if field.chunks is None or not others:
        yield field.compute()
        return
    ends = np.cumsum(field.chunksizes[others[0]])
    for start, stop in zip([0, *ends], ends, strict=False):
        yield field.isel({others[0]: slice(start, stop)}).compute()


def _describe(raster: Any, band: int, field: xr.DataArray, others: list[Any]) -> None:
    words, tags = [str(field.name)], {NAME_TAG: field.name}
    if (time := valid_time(field)) is not None and time.size == 1:
        words.append(str(time.values.ravel()[0])[:19].replace(" ", "T"))
    for dim in others:
        if dim in field.coords and field[dim].dtype.kind in "fiu":
            words.append(f"{dim}={field[dim].item():g}")
            tags[f"{DIMENSION_TAG}{dim}"] = field[dim].item()
    kept = {key: value for key, value in field.attrs.items() if key in ATTRIBUTES or key.startswith("xdamp_")}
    raster.update_tags(band, **tags, **kept)
    raster.set_band_description(band, " ".join(words))
    raster.set_band_unit(band, str(field.attrs.get("units", "")))
