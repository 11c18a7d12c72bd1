"""Places without values, as `Posterior.predict` takes them."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from xdamp.grids import find_grid
from xdamp.observations import Status, collect_places

FIELD = xr.DataArray(np.zeros((5, 6)), {"lat": np.arange(5.0), "lon": np.arange(6.0)}, name="t2m")
TIMES = pd.date_range("2020-01-01", periods=3)
TOWNS = pd.DataFrame({"lat": [3.0, 95, 1], "lon": [2.0, 1, 4], "time": TIMES, "elevation": [10.0, 20, 30]})
POINTS = TOWNS.rename_axis("town").to_xarray()


def places(where):
    return collect_places(where, FIELD, find_grid(FIELD))


@pytest.mark.parametrize(
    "where",
    [
        TOWNS,
        TOWNS.assign(t2m="unknown"),
        TOWNS.to_dict("list"),
        POINTS,
        POINTS.set_coords(list(TOWNS)),
        POINTS.set_coords(list(TOWNS)).assign(t2m=("town", [np.nan] * 3)).t2m,
    ],
)
def test_places_keep_their_order_times_and_columns(where):
    found = places(where)
    assert found.y.tolist() == [3, 95, 1] and found.x.tolist() == [2, 1, 4]
    assert found.status.tolist() == [Status.USED, Status.BAD_POSITION, Status.USED]
    assert np.isnan(found.value).all() and (found.time == TIMES).all()
    assert found.table.elevation.tolist() == [10, 20, 30]


def test_stations_at_several_times_give_a_place_for_each_pair():
    found = places(xr.Dataset(coords={"lat": ("s", [1.0, 2]), "lon": ("s", [3.0, 4]), "time": TIMES}))
    assert sorted(zip(found.y, found.time, strict=True)) == [(y, t) for y in (1, 2) for t in TIMES]
