"""Open the fields of a GeoTIFF, through rasterio."""

import re
import warnings
from collections import defaultdict
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from xdamp.errors import InputError, warn
from xdamp.grids.projection import read_projection
from xdamp.io.fields.lazy import lazy_array
from xdamp.io.fields.sizes import check_memory

#: GDAL's tags for the variable that a band holds, and for the band's place along each other dimension.
NAME_TAG, DIMENSION_TAG = "NETCDF_VARNAME", "NETCDF_DIM_"
#: The attributes that travel as a band's tags.
ATTRIBUTES = ("long_name", "standard_name", "cell_methods")
#: A date in a band's description, as in 2020-01-31T06:00, R's X2020.01.31 and Earth Engine's 20200131_rain.
_DATE = re.compile(
    r"(?:^X)?(?<!\d)([12]\d{3})([-._/]?)(\d\d)\2(\d\d)(?:[T ](\d\d)(?::?(\d\d))?(?::?(\d\d))?Z?)?(?!\d)"
)


def import_rasterio() -> Any:
    try:
        import rasterio
    except ImportError:
        raise InputError(
            "GeoTIFF needs rasterio, which is not installed. Run pip install 'xdamp[geotiff]'."
        ) from None
    return rasterio


def _open(path: Path) -> Any:
    rasterio = import_rasterio()
    with warnings.catch_warnings(action="ignore", category=rasterio.errors.NotGeoreferencedWarning):
        return rasterio.open(path, driver="GTiff")


def open_geotiff(path: Path, name: str | None = None) -> xr.Dataset:
    """A variable for each name among the bands, with its values on disk. `name` is for nameless bands."""
    with _open(path) as raster:
        dims, coords = _grid(raster, path)
        variables = {}
        for label, bands in _bands_by_name(raster, name or re.sub(r"\W", "_", path.stem)).items():
            along, labels = _band_labels(raster, bands)
            if along in coords and not coords[along].equals(labels):
                along = f"{along}_{label}"
            shape = (len(bands),) * labels.ndim + raster.shape
            dtype = np.result_type(raster.dtypes[0], np.float32)
            data = lazy_array(partial(_read, path, np.reshape(bands, labels.shape), dtype), shape, dtype)
            variables[label] = xr.Variable((along,) * labels.ndim + dims, data, _attributes(raster, bands[0]))
            if labels.ndim or along != "band":
                coords[along] = xr.Variable((along,) * labels.ndim, labels.values, labels.attrs)
            if "crs" in coords:
                variables[label].attrs["grid_mapping"] = "crs"
    return xr.Dataset(variables, coords)


def _grid(raster: Any, path: Path) -> tuple[tuple[str, str], dict[str, xr.Variable]]:
    """The two dimensions, and the coordinates of the pixels' centres."""
    import pyproj

    affine, (height, width) = raster.transform, raster.shape
    if affine.is_identity and (raster.gcps[0] or raster.rpcs):
        raise InputError(
            f"'{path.name}' is placed by control points, and not on a grid. Warp it first, as with gdalwarp."
        )
    is_turned = bool(affine.b or affine.d)
    cells = height * width if is_turned else height + width
    check_memory(
        f"'{path.name}' declares {height:,} by {width:,} pixels, and", 64 * cells, "Cut out a region."
    )
    rows, columns = np.arange(height) + 0.5, np.arange(width) + 0.5
    crs = pyproj.CRS.from_wkt(raster.crs.to_wkt(version="WKT2_2019")) if raster.crs else None
    if crs is None or not (crs.is_geographic or crs.is_projected):
        warn(
            f"'{path.name}' has no coordinate reference system on the Earth, so x and y are taken as a flat "
            "plane. To use latitudes and longitudes, give it one, as with gdal_edit -a_srs."
        )
        if is_turned:
            raise InputError(f"'{path.name}' is turned against its axes. Warp it first, as with gdalwarp.")
        y, x = affine.f + affine.e * rows, affine.c + affine.a * columns
        return ("y", "x"), {"y": xr.Variable("y", y), "x": xr.Variable("x", x)}

    with warnings.catch_warnings(action="ignore"):  # about parameters that CF lacks, which the WKT keeps
        mapping = xr.Variable((), 0, crs.to_cf())
    unit = crs.axis_info[0].unit_name
    latitude = {"standard_name": "latitude", "units": "degrees_north"}
    longitude = {"standard_name": "longitude", "units": "degrees_east"}
    if is_turned:
        x, y = (a * columns + b * rows[:, None] + c for a, b, c in (affine[:3], affine[3:6]))
        projection = read_projection("crs", mapping.attrs, None)
        lat, lon = (y, x) if projection is None else projection.to_true(y, x)
        dims = ("y", "x")
        return dims, {"lat": xr.Variable(dims, lat, latitude), "lon": xr.Variable(dims, lon, longitude)}
    if crs.is_geographic and not crs.is_derived and unit == "degree":
        dims, attrs = ("lat", "lon"), [latitude, longitude]
    else:
        dims, attrs = ("y", "x"), [{"axis": axis, "units": "m" if unit == "metre" else unit} for axis in "YX"]
        if crs.is_projected:
            attrs = [
                a | {"standard_name": f"projection_{dim}_coordinate"}
                for a, dim in zip(attrs, dims, strict=True)
            ]
    axes = affine.f + affine.e * rows, affine.c + affine.a * columns
    coords = {dim: xr.Variable(dim, axis, a) for dim, axis, a in zip(dims, axes, attrs, strict=True)}
    return dims, coords | {"crs": mapping}


def _bands_by_name(raster: Any, nameless: str) -> dict[str, list[int]]:
    bands = [
        band for band, use in zip(raster.indexes, raster.colorinterp, strict=True) if use.name != "alpha"
    ]
    names = [
        raster.tags(band).get(NAME_TAG) or _DATE.sub("", raster.descriptions[band - 1] or "").strip(" _-.")
        for band in bands
    ]
    # Names that merely count the bands, such as rain_01 to rain_12, are one variable's.
    counted = [re.fullmatch(rf"(.*?)[ _.-]*0*{band}", name) for band, name in zip(bands, names, strict=True)]
    if len(stems := {match[1] if match else None for match in counted}) == 1 and None not in stems:
        (stem,) = stems
        names = (
            ["" if str(stem).lower() in ("band", "layer", "lyr") else stem] * len(bands)
            if len(bands) > 1
            else names
        )
    found = defaultdict(list)
    for band, name in zip(bands, names, strict=True):
        found[name or nameless].append(band)
    return found


def _band_labels(raster: Any, bands: list[int]) -> tuple[str, xr.Variable]:
    """What tells a variable's bands apart: a time, a dimension that GDAL recorded, or their numbers."""
    along, values, attrs = "band", np.array(bands), {}
    tags = [raster.tags(band) for band in bands]
    for key in [key for key in tags[0] if key.startswith(DIMENSION_TAG)]:
        with suppress(KeyError, ValueError):
            numbers, dim = np.array([float(each[key]) for each in tags]), key.removeprefix(DIMENSION_TAG)
            if len(set(numbers)) == len(bands):
                about = {k.partition("#")[2]: v for k, v in raster.tags().items() if k.startswith(f"{dim}#")}
                kept = {k: about[k] for k in ("units", "calendar", "positive", "standard_name") if k in about}
                decoded = xr.decode_cf(xr.Dataset({"labels": ("band", numbers, kept)}))["labels"]
                along, values, attrs = dim, decoded.values, decoded.attrs
                break
    else:
        matches = [_DATE.search(raster.descriptions[band - 1] or "") for band in bands]
        with suppress(ValueError):
            dates = [
                m.expand(r"\1-\3-\4T") + ":".join(p or "00" for p in m.groups()[4:]) for m in matches if m
            ]
            if len(set(dates)) == len(bands):
                along, values = "time", np.array(dates, "M8[s]")
    return along, xr.Variable("band", values, attrs).squeeze()


def _attributes(raster: Any, band: int) -> dict[str, Any]:
    tags = raster.tags() | raster.tags(band)
    attrs = {key: tags[key] for key in (*ATTRIBUTES, "units") if key in tags}
    return attrs | ({"units": raster.units[band - 1]} if raster.units[band - 1] else {})


def _read(path: Path, bands: np.ndarray, dtype: np.dtype, key: tuple[Any, ...]) -> np.ndarray:
    """Unpacked values, with NaN for nodata and for what a mask or an alpha band hides."""
    chosen = bands[key[:-2]]
    with _open(path) as raster:
        lines = [np.arange(size)[part] for size, part in zip(raster.shape, key[-2:], strict=True)]
        shape = chosen.shape + lines[0].shape + lines[1].shape
        if 0 in shape:
            return np.empty(shape, dtype)
        window = tuple((int(line.min()), int(line.max()) + 1) for line in lines)
        values = raster.read(chosen.ravel().tolist(), window=window, masked=True).astype(dtype).filled(np.nan)
        scale, offset = (
            np.array(part)[chosen.ravel() - 1, None, None] for part in (raster.scales, raster.offsets)
        )
    down, across = (getattr(part, "step", None) for part in key[-2:])
    return (values[:, ::down, ::across] * scale + offset).astype(dtype).reshape(shape)
