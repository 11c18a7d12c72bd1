import dask
import numpy as np
import pytest
import xarray as xr

from tests.grids import samples
from tests.grids.samples import KINDS, latlon, steps
from xdamp.errors import InputError
from xdamp.grids import regrid

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize("target", ["globe", "date line", "reduced", "rotated", "polar stereographic", "2-D"])
@pytest.mark.parametrize(
    "source", ["globe without poles", "repeated seam", "gaussian", "reduced", "2-D with pole rows"]
)
def test_a_smooth_field_survives(source, target):
    expected = KINDS[target][0]()
    result = regrid(KINDS[source][0](), expected)
    xr.testing.assert_allclose(result, expected, atol=0.002)
    assert result.attrs == expected.attrs


@pytest.mark.parametrize("source", ["rotated", "region"])
def test_outside_a_region_is_nan(source):
    expected = samples.globe(3.0)
    result = regrid(KINDS[source][0](), expected)
    assert np.isfinite(result.sel(lat=51, lon=15)) and np.isnan(result.sel(lat=0)).all()
    assert np.nanmax(np.abs(result - expected)) < 0.005


def test_the_same_cells_are_copied_exactly():
    field = samples.globe().astype("f4")
    field[3, 4] = np.nan
    other = field.roll(lon=7, roll_coords=True)[::-1].T
    xr.testing.assert_identical(regrid(field, other), other)
    assert not np.shares_memory(regrid(field, field).values, field.values)


@pytest.mark.parametrize("scattered", [False, True])
def test_missing_cells_are_left_out(scattered):
    field = latlon([0.0, 1, 2], [0.0, 1, 2]).copy(data=[[4, np.nan, np.nan], [8, np.nan, np.nan], [1, 1, 1]])
    target = latlon([0.25, 0.5], [0.5, 1.0, 1.5])
    result = regrid(field, target.stack(point=target.dims) if scattered else target)
    np.testing.assert_allclose(result.values.ravel(), [5, np.nan, np.nan, 6, np.nan, np.nan])


@pytest.mark.parametrize("target", ["globe", "rotated"])
def test_lazy_input_stays_lazy(target):
    def refuse(*args, **kwargs):
        raise AssertionError("computed")

    field = samples.globe(poles=False) * xr.DataArray([1, 2, 3], {"month": [1, 2, 3]})
    with dask.config.set(scheduler=refuse):
        result = regrid(field.chunk(month=1, lat=5, lon=7), KINDS[target][0]().expand_dims(time=2))
    assert result.dims[0] == "month" and result.chunks[0] == (1, 1, 1)
    assert result.name is None
    xr.testing.assert_allclose(result.compute(), regrid(field, KINDS[target][0]()), rtol=0, atol=1e-14)


def test_planes_in_different_units():
    target = samples.plane(steps(500, 2500, 500), steps(0, 3000, 750), "m")
    xr.testing.assert_allclose(1000 * regrid(samples.plane(steps(0, 4, 1), steps(0, 4, 1)), target), target)
    with pytest.raises(InputError, match="on the Earth"):
        regrid(samples.globe(), target)
