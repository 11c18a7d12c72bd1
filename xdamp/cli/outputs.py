"""Save an analysis as CF NetCDF, Zarr or GeoTIFF."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from pathlib import Path

import xarray as xr

from xdamp._version import __version__
from xdamp.errors import InputError
from xdamp.grids import attach_grid, gridded_names
from xdamp.io.fields.cf import conforming
from xdamp.io.fields.geotiff import import_rasterio
from xdamp.io.fields.geotiff_writing import as_pixels, write_geotiff

_GEOTIFF = (".tif", ".tiff")
_OTHER_FORMATS = (".grib", ".grib1", ".grib2", ".grb", ".grb2", ".csv", ".tsv", ".txt", ".parquet", ".json",
                  ".png", ".pdf", ".zip", ".gz", ".bz2")  # fmt: skip
#: The background's other global attributes describe its own making, and would be false of the analysis.
_INHERITED = ("license", "licence", "references")


def is_geotiff(path: str | Path) -> bool:
    return Path(path).suffix.lower() in _GEOTIFF


def check_format(path: str, field: xr.DataArray | None = None) -> None:
    """Refuse a format that cannot be written, or that cannot hold the grid of `field`."""
    suffix = Path(path).suffix.lower()
    if suffix in _OTHER_FORMATS:
        raise InputError(
            f"Cannot write '{path}': an analysis is NetCDF or Zarr, or a GeoTIFF. "
            "End its name in .nc, .zarr or .tif."
        )
    if is_geotiff(path):
        import_rasterio()
        if field is not None:
            as_pixels(field)


def as_cf(groups: dict[str, dict[str, xr.DataArray]], source: xr.Dataset, command: str) -> xr.Dataset:
    """Each analysis with its ancillary fields, by name. It gets the cell bounds and history of `source`."""
    fields = {key: field for group in groups.values() for key, field in group.items()}
    coords = {key: coord.variable for field in fields.values() for key, coord in field.coords.items()}
    dataset = xr.Dataset({key: field.variable for key, field in fields.items()}, coords).copy()
    dataset = conforming(dataset, source)
    for name, group in groups.items():
        if others := [key for key in group if key != name]:
            dataset.variables[name].attrs["ancillary_variables"] = " ".join(others)
    subjects = (str(fields[name].attrs.get("long_name", name)) for name in groups)
    history = [f"{datetime.now(UTC):%Y-%m-%dT%H:%M:%SZ}: {command}", source.attrs.get("history")]
    dataset.attrs = {
        "Conventions": "CF-1.11",
        "title": f"Analysis of {', '.join(subjects)}",
        "source": f"xdamp {__version__}",
        "history": "\n".join(str(entry) for entry in history if entry),
        **{key: str(source.attrs[key]) for key in _INHERITED if key in source.attrs},
    }
    return dataset


def save(dataset: xr.Dataset, path: Path) -> None:
    """The suffix picks the format. Lazy fields are computed as they are written."""
    if is_geotiff(path):
        tags = {key: value for key, value in dataset.attrs.items() if key != "Conventions"}
        write_geotiff([attach_grid(dataset, name) for name in gridded_names(dataset)], path, tags)
        return
    if path.suffix.lower() != ".zarr":
        dataset.to_netcdf(path, engine="netcdf4")
        return
    # Zarr needs equal chunks, which the windows of a joint analysis in time are not.
    uneven = {dim: sizes[0] for dim, sizes in dataset.chunksizes.items() if len(set(sizes)) > 1}
    for name, field in dataset.data_vars.items():
        if field.chunks is not None:
            dataset = dataset.assign({name: field.variable.chunk(uneven)})
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The data type .* does not have a Zarr V3 specification")
        # xarray warns when it opens a store without consolidated metadata, and zarr when it writes one with.
        warnings.filterwarnings("ignore", "Consolidated metadata")
        dataset.to_zarr(path)


@contextmanager
def block_by_block(label: str) -> Iterator[None]:
    """Compute lazy fields a block at a time, which bounds the memory, with a bar in a terminal."""
    import dask
    from tqdm import tqdm
    from tqdm.dask import TqdmCallback

    bar = TqdmCallback(
        tqdm_class=tqdm,
        desc=label,
        delay=1.5,
        leave=False,
        disable=not sys.stderr.isatty(),
        bar_format="{l_bar}{bar}| {elapsed}<{remaining}",
    )
    # Given a scheduler's name in place of its function, dask would import distributed.
    with dask.config.set(scheduler=dask.get), bar:
        yield
