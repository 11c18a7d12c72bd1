"""Area-weighted means and scores, taken over the horizontal dimensions only."""

import math
from collections.abc import Callable, Hashable
from numbers import Real
from statistics import NormalDist
from typing import Any, TypeVar

import numpy as np
import xarray as xr

from xdamp import units
from xdamp.errors import InputError, warn
from xdamp.grids import attach_grid, find_grid, gridded_names
from xdamp.grids.names import is_mapping
from xdamp.pairing import SEASONAL, choose, match_batches, match_cells, narrow

Labelled = TypeVar("Labelled", xr.DataArray, xr.Dataset)
Reference = xr.DataArray | xr.Dataset | float

_MEMBERS = ("sample", "number", "member", "realization")
_TITLES = {
    "rmse": "Root-mean-square error",
    "mae": "Mean absolute error",
    "bias": "Mean error",
    "acc": "Anomaly correlation",
    "crps": "Continuous ranked probability score",
    "coverage": "Interval coverage",
}


def cell_area(field: xr.DataArray | xr.Dataset) -> xr.DataArray:
    """Each cell's area: square metres on the Earth, and the coordinates' unit squared on a plane."""
    if isinstance(field, xr.Dataset) and (fields := gridded_names(field)):
        grids = {find_grid(attach_grid(field, name)) for name in fields}
        if len(grids) > 1:
            raise InputError(
                f"The variables {fields} lie on {len(grids)} different grids. Select one variable."
            )
        field = attach_grid(field, fields[0])
    grid = find_grid(field)
    repeats = {dim: 0 for dim in field.dims if dim not in grid.dims}
    wanted = [k for k, c in field.coords.items() if set(c.dims) & set(grid.dims) or is_mapping(c.variable)]
    coords = xr.Dataset(coords={name: field.coords[name].variable for name in wanted})
    unit = "m" if grid.on_sphere else grid.length_unit
    area = xr.DataArray(
        grid.cell_area() * (1e6 if grid.on_sphere else 1),
        coords.isel(repeats, drop=True, missing_dims="ignore").coords,
        grid.dims,
        name="cell_area",
        attrs={"standard_name": "cell_area"} | ({"units": f"{unit}2"} if unit else {}),
    )
    return area.transpose(*(dim for dim in field.dims if dim in grid.dims))


def mean(field: Labelled) -> Labelled:
    """The area-weighted mean of the cells that are not NaN."""
    return _score("mean", lambda average, f: average(f), field)


def rmse(field: Labelled, truth: Reference) -> Labelled:
    """The area-weighted root-mean-square error."""
    return _score("rmse", lambda average, f, t: average((f - t) ** 2) ** 0.5, field, truth=truth)


def mae(field: Labelled, truth: Reference) -> Labelled:
    """The area-weighted mean absolute error."""
    return _score("mae", lambda average, f, t: average(abs(f - t)), field, truth=truth)


def bias(field: Labelled, truth: Reference) -> Labelled:
    """The area-weighted mean of ``field - truth``."""
    return _score("bias", lambda average, f, t: average(f - t), field, truth=truth)


def acc(field: Labelled, truth: Reference, climatology: Reference) -> Labelled:
    """The uncentred anomaly correlation: the area-weighted cosine between the two anomalies."""

    def formula(average: Callable, f: xr.Variable, t: xr.Variable, c: xr.Variable) -> xr.Variable:
        ours, theirs = (f - c).where(t.notnull()), (t - c).where(f.notnull())
        size = (average(ours**2) * average(theirs**2)) ** 0.5
        return (average(ours * theirs) / size.where(size > 0)).clip(-1, 1)

    return _score("acc", formula, field, truth=truth, climatology=climatology)


def crps(field: Labelled, truth: Reference, std: Reference | None = None) -> Labelled:
    """The area-weighted continuous ranked probability score.

    The forecast is Gaussian about `field` with `std`. Without `std`, it is the ensemble along ``sample``.
    """
    if std is not None:
        return _score("crps", _cellwise(_gaussian_crps), field, truth=truth, std=std)
    dims = getattr(field, "dims", ())
    members = next((dim for dim in _MEMBERS if dim in dims and dim not in getattr(truth, "dims", ())), None)

    def formula(average: Callable, f: xr.Variable, t: xr.Variable) -> xr.Variable:
        if members not in f.dims:
            raise InputError(
                f"crps needs std, or an ensemble along a dimension 'sample' that the truth lacks, but the "
                f"field is on {f.dims}. Give std, or rename the ensemble's dimension."
            )
        whole = f if f.chunks is None else f.chunk({members: -1})
        options: dict[str, Any] = {"dask": "parallelized", "output_dtypes": [float]}
        return average(xr.apply_ufunc(_ensemble_crps, whole, t, input_core_dims=[[members], []], **options))

    return _score("crps", formula, field, truth=truth)


def coverage(field: Labelled, truth: Reference, std: Reference, level: float = 0.95) -> Labelled:
    """The share of the area where the truth is in the central Gaussian interval of probability `level`."""
    if not isinstance(level, Real) or not 0 < level < 1:
        raise InputError(f"level={level!r} must be a probability between 0 and 1, such as 0.95.")
    width = NormalDist().inv_cdf((1 + level) / 2)

    def inside(f: np.ndarray, t: np.ndarray, std: np.ndarray) -> np.ndarray:
        return np.heaviside(width * _checked_std(std) - np.abs(f - t), 1)

    return _score("coverage", _cellwise(inside), field, truth=truth, std=std)


def difference(field: xr.DataArray | xr.Dataset, truth: Reference) -> xr.DataArray:
    """``field - truth`` on the field's grid and in its units, paired as for the scores."""
    field = choose(field, getattr(truth, "name", None), "field")
    if not isinstance(truth, Real):
        truth = narrow(choose(truth, field.name, "truth"), field, "truth")
    field, (theirs,) = _pair(field, {"truth": truth})
    return field.copy(data=(field.variable - theirs).transpose(*field.dims).data)


def _score(score: str, formula: Callable, field: Any, **references: Any) -> Any:
    """Apply ``formula(average, field, *references)`` to a DataArray, or to each variable of a Dataset."""
    if isinstance(field, xr.Dataset):
        return xr.Dataset(
            {
                name: _score(score, formula, attach_grid(field, name), **references)
                for name in _scored_names(field, references.get("truth"))
            }
        )
    field, others = _pair(choose(field, None, "field"), references)
    grid = find_grid(field)
    area = xr.Variable(grid.dims, grid.cell_area())

    def average(values: xr.Variable) -> xr.Variable:
        counted = values.notnull() & (area > 0)
        total = (counted * area).sum(grid.dims, skipna=False)
        return (values.where(counted, 0) * area).sum(grid.dims, skipna=False) / total.where(total > 0)

    result = formula(average, field.variable, *others)
    if score == "mean":
        attrs = {key: field.attrs[key] for key in ("standard_name", "long_name") if key in field.attrs}
        attrs["cell_methods"] = f"{field.attrs.get('cell_methods', '')} area: mean".strip()
    else:
        subject = field.attrs.get("long_name", field.name)
        attrs = {"long_name": _TITLES[score] + ("" if subject is None else f" of {subject}")}
    if unit := "1" if score in ("acc", "coverage") else field.attrs.get("units"):
        attrs["units"] = unit
    coords = {
        name: coord.variable
        for name, coord in field.coords.items()
        if set(coord.dims) <= set(result.dims) and not is_mapping(coord.variable)
    }
    name = field.name if score == "mean" else score
    result = xr.DataArray(result.data, coords, result.dims, name=name, attrs=attrs)
    return result.transpose(*(dim for dim in field.dims if dim in result.dims))


def _scored_names(field: xr.Dataset, truth: Any) -> list[Hashable]:
    ours = gridded_names(field)
    if not ours:
        find_grid(field)  # to say what is missing
        raise InputError(f"None of the variables {list(field.data_vars)} holds numbers on the grid.")
    if not isinstance(truth, xr.Dataset | xr.DataArray):
        return ours
    theirs = list(truth.data_vars) if isinstance(truth, xr.Dataset) else [truth.name]
    shared = [name for name in ours if name in theirs]
    if not shared and len(ours) > 1:
        raise InputError(f"The field has the variables {ours} and the truth {theirs}. Rename or select one.")
    return shared or ours


def _cellwise(function: Callable[..., np.ndarray]) -> Callable:
    return lambda average, *v: average(
        xr.apply_ufunc(function, *v, dask="parallelized", output_dtypes=[float])
    )


def _checked_std(std: np.ndarray) -> np.ndarray:
    if np.any(std < 0):
        raise InputError(f"std goes down to {np.nanmin(std):g}, but a standard deviation is never negative.")
    return std


def _gaussian_crps(field: np.ndarray, truth: np.ndarray, std: np.ndarray) -> np.ndarray:
    from scipy.special import erf

    miss = np.abs(field - truth)
    with np.errstate(over="ignore"):  # A std of zero leaves the absolute error.
        z = miss / np.maximum(_checked_std(std), np.finfo(float).tiny)
        return miss * erf(z / math.sqrt(2)) + std * (math.sqrt(2) * np.exp(-z * z / 2) - 1) / math.sqrt(
            math.pi
        )


def _ensemble_crps(members: np.ndarray, truth: np.ndarray) -> np.ndarray:
    # Once the members are sorted, the mean distance between pairs of them is a weighted sum.
    misses, n = np.sort(members - truth[..., None], axis=-1), members.shape[-1]
    return np.abs(misses).mean(axis=-1) - (misses * (2 * np.arange(n) + 1 - n)).sum(axis=-1) / n**2


def _pair(field: xr.DataArray, references: dict[str, Any]) -> tuple[xr.DataArray, list[xr.Variable]]:
    """The field in float64, and each reference in its units, on its cells and at its times and levels."""
    grid, field = find_grid(field), field.astype(float, copy=False)
    paired = []
    for role, given in references.items():
        if isinstance(given, Real):
            paired.append(xr.Variable((), float(given)))
            continue
        other = choose(given, field.name, role)
        if role != "truth" or set(SEASONAL) & set(other.dims):
            other = narrow(other, field, role)
        other = match_batches(other, field, grid, role).astype(float, copy=False)
        other = match_cells(other, field, grid, role)
        if extra := {dim: size for dim, size in other.sizes.items() if dim not in field.dims}:
            if role != "truth":
                raise InputError(
                    f"The {role} varies along {list(extra)}, which the field and the truth do not. "
                    "Select the slice that goes with them."
                )
            # One field against a series: every slice is scored, under the truth's labels.
            labels = {k: c.variable for k, c in other.coords.items() if c.dims and set(c.dims) <= set(extra)}
            field = (
                field.drop_vars([*extra, *labels], errors="ignore").expand_dims(extra).assign_coords(labels)
            )
        ours, theirs = field.attrs.get("units"), other.attrs.get("units")
        if not ours and theirs:
            field = field.assign_attrs(units=theirs)
        elif theirs and ours != theirs and not (units.is_known(ours) and units.is_known(theirs)):
            warn(f"The field is in {ours!r} and the {role} in {theirs!r}, which are taken as the same unit.")
        paired.append(units.convert(other.variable, theirs, ours, difference=role == "std"))
    return field, paired
