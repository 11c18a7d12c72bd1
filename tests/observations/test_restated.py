"""The same reports, restated at random in other units, CRS and layouts, are collected alike."""

import json

import numpy as np
import pandas as pd
import pyproj
import pytest
import xarray as xr

import xdamp
from tests.observations.reporting import flat_field, used

pytestmark = pytest.mark.filterwarnings("error::xdamp.errors.ObservationWarning")

#: A field's name, units and usual value, and other units with the scale and offset that lead to them.
QUANTITIES = [
    ("t2m", "K", 280, [("degC", 1, -273.15), ("degF", 1.8, -459.67)]),
    ("msl", "Pa", 1e5, [("hPa", 0.01, 0), ("kPa", 0.001, 0)]),
    ("si10", "m s-1", 8, [("knot", 3600 / 1852, 0), ("km/h", 3.6, 0)]),
    ("pr", "kg m-2 s-1", 1e-4, [("mm/day", 86400, 0), ("inch/hour", 3600 / 25.4, 0)]),
    ("so", "1", 35, [("ppt", 1, 0), ("g/kg", 1, 0)]),
    ("z", "m2 s-2", 5e4, [("m", 1 / 9.80665, 0)]),
]
#: WGS 84, UTM, an equal-area map, another datum, and the Paris meridian.
CODES = [4326, 32632, 3035, 31467, 27572]


def as_table(table, unit, crs, folder):
    table.attrs = {"units": unit, "crs": f"EPSG:{crs.to_epsg()}"}
    return table


def as_points(table, unit, crs, folder):
    ds = table.rename_axis("obs").to_xarray().assign_coords(crs=xr.DataArray(0, attrs=crs.to_cf()))
    ds[table.columns[0]].attrs = {"units": unit, "grid_mapping": "crs"}
    return ds.drop_vars("obs")


def as_quantity(table, unit, crs, folder):
    registry, ds = pytest.importorskip("pint").get_application_registry(), as_points(table, unit, crs, folder)
    if unit != "ppt":
        array = ds[table.columns[0]]
        ds[array.name] = ("obs", registry.Quantity(array.values, unit), {"grid_mapping": "crs"})
    return ds


def as_ragged(table, unit, crs, folder):
    ds = as_points(table, unit, crs, folder)
    stations = {name: ("station", table[name][::2]) for name in "yx"}
    ds.assign(**stations, count=("station", [2] * (len(table) // 2), {"sample_dimension": "obs"})).to_netcdf(
        folder / "a"
    )
    return folder / "a"


def as_series(table, unit, crs, folder):
    ds = as_points(table, unit, crs, folder).coarsen(obs=2).construct(obs=("station", "step"))
    return ds.assign(y=ds.y[:, 0], x=ds.x[:, 0]).transpose("step", "station")


def as_groups(table, unit, crs, folder):
    ds = as_points(table, unit, crs, folder)
    xr.DataTree.from_dict({"where": ds[["y", "x"]], "what": ds.drop_vars(["y", "x"])}).to_netcdf(folder / "a")
    return folder / "a"


def as_geojson_files(table, unit, crs, folder):
    table = table.rename(columns={table.columns[0]: f"{table.columns[0]} [{unit}]"}).astype({"time": str})
    for n, part in enumerate((table[:5], table[5:])):
        features = [
            {"geometry": {"type": "Point", "coordinates": [row.pop("x"), row.pop("y")]}, "properties": row}
            for row in part.to_dict("records")
        ]
        named = {"type": "name", "properties": {"name": f"urn:ogc:def:crs:EPSG::{crs.to_epsg()}"}}
        (folder / f"{n}.json").write_text(json.dumps({"crs": named, "features": features}))
    return folder / "*.json"


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    "layout", [as_table, as_points, as_quantity, as_ragged, as_series, as_groups, as_geojson_files]
)
def test_restated_reports(layout, seed, tmp_path):
    rng = np.random.default_rng([seed, *layout.__name__.encode()])
    name, own, usual, others = QUANTITIES[rng.integers(len(QUANTITIES))]
    unit, scale, offset = others[rng.integers(len(others))]
    crs = pyproj.CRS(int(rng.choice(CODES)))
    lat, lon = rng.uniform(48, 50, 6).repeat(2), rng.uniform(7.6, 8.1, 6).repeat(2)
    value, error = usual * rng.uniform(0.98, 1.02, 12), usual * rng.uniform(0.002, 0.004, 12)
    time = pd.date_range("2020-01-01", periods=12, freq="h")
    x, y = pyproj.Transformer.from_crs(4326, crs, always_xy=True).transform(lon, lat)
    table = pd.DataFrame({name: value * scale + offset, "y": y, "x": x, "error": error * scale, "time": time})

    field, obs = flat_field(name, usual, units=own), layout(table, unit, crs, tmp_path)
    for form in (
        (obs, xdamp.read_observations(obs, name)) if layout in (as_ragged, as_geojson_files) else (obs,)
    ):
        found = used(form, field, obs_error=None)
        found = found.take(np.argsort(found.time))
        np.testing.assert_allclose([found.y, found.x], [lat, lon], atol=1e-6)
        np.testing.assert_allclose([found.value, found.error], [value, error], rtol=1e-9)
        assert (found.time == time).all()
    if seed == 0:
        plain = pd.DataFrame({"lat": lat, "lon": lon, name: value, "error": error})
        prior = xdamp.Matern("300 km", 0.01 * usual)
        first, second = (field.damp.assimilate(each, prior, method="exact") - field for each in (plain, obs))
        assert abs(first - second).max() < 1e-4 * abs(first).max()
