"""Reports of the wind's speed and direction, for fields that are its components."""

import numpy as np
import pandas as pd
import pyproj
import pytest
import xarray as xr

from tests.observations.reporting import flat_field, gather
from xdamp.errors import InputError

PLACES = pd.DataFrame({"lat": [50.0] * 5, "lon": 5.0})
KNOTS = [36 / 1.852, 36 / 1.852, 0, 5, -999]


@pytest.mark.parametrize(
    "given",
    [
        {"ff": [10, 10, 0, 3, -999], "dd": [270, 360, np.nan, 990, 90]},
        {"Wind Speed (kt)": KNOTS, "Wind Direction": ["W", "n", "Calm", "VRB", "E"]},
        {"wind_speed": [10, 10, 0, 3, None], "wind_to_direction [rad]": [np.pi / 2, np.pi, 0, None, 1]},
    ],
)
def test_west_north_calm_variable_and_missing(given):
    for name, attrs, expected in (
        ("u10", {}, [10, 0, 0]),
        ("anything", {"standard_name": "northward_wind"}, [0, -10, 0]),
    ):
        reports = gather(PLACES.assign(**given), flat_field(name, units="m s-1", **attrs))
        np.testing.assert_allclose(reports.value[reports.status == 0], expected, atol=1e-9)


def test_a_current_is_not_made_from_the_wind():
    current = flat_field("u", standard_name="eastward_sea_water_velocity")
    with pytest.raises(InputError, match="no column of values"):
        gather(PLACES.assign(ff=1.0, dd=90.0), current)


def test_winds_along_the_axes_of_a_projection():
    crs = pyproj.CRS("+proj=lcc +lat_1=50 +lat_2=50 +lat_0=50 +lon_0=-25 +R=6371000")
    coords = {"y": np.arange(5) * 1e6, "x": np.arange(5) * 1e6, "crs": xr.DataArray(0, attrs=crs.to_cf())}
    field = xr.DataArray(np.zeros((5, 5)), coords, ("y", "x"), "wind")
    southerly = PLACES.assign(ff=10.0, dd=180.0)
    u, v = (gather(southerly, field.assign_attrs(standard_name=f"{a}_wind")).value[0] for a in "xy")
    # The meridians of a cone converge by the longitude times the sine of its parallel.
    turn = np.radians(30) * np.sin(np.radians(50))
    np.testing.assert_allclose([u, v], [-10 * np.sin(turn), 10 * np.cos(turn)], atol=1e-3)
