"""Fields opened with xarray, or quantified with pint, mean the same in every method."""

import numpy as np
import pytest
import xarray as xr

import xdamp
from tests.dense import region, series, stations


@pytest.mark.parametrize("opener", [xr.load_dataarray, xr.load_dataset])
def test_observe_and_climatology_leave_out_invalid_values(tmp_path, opener):
    field = series(3, "366D", seed=0).assign_attrs(valid_range=[200.0, 350.0])
    field[0, 2, 3] = 999
    field.to_netcdf(tmp_path / "field.nc")
    opened = opener(tmp_path / "field.nc")
    seen, mean = opened.damp.observe(field > 0), opened.damp.climatology("2020-01-02", window=3)
    seen, mean = (each["t2m"] if isinstance(each, xr.Dataset) else each for each in (seen, mean))
    assert seen.size == field.size - 1 and seen.max() < 300
    assert float(mean[2, 3]) == pytest.approx(float(field[1:, 2, 3].mean()))


def test_a_pint_background_has_its_units():
    pint = pytest.importorskip("pint")
    field, obs = region(seed=0), stations(region(), about=7)
    obs.attrs["units"] = "degC"
    quantified = field.copy(data=pint.Quantity(field.values, "K")).drop_attrs()
    ours, theirs = (
        each.damp.assimilate(obs, xdamp.Matern("400 km", 1), obs_error=0.5, method="exact")
        for each in (quantified, field)
    )
    np.testing.assert_allclose(ours, theirs)
    assert float(quantified.damp.rmse((field - 273.15).assign_attrs(units="degC"))) < 1e-9
    assert type(quantified.damp.observe(obs).data) is np.ndarray and "units" not in quantified.attrs
