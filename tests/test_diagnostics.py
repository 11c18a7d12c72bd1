"""The figure of a posterior shows the posterior's own numbers."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr

import xdamp
from tests.dense import region, series, stations

GIVEN = {"prior": xdamp.Matern("400 km", 1), "obs_error": 0.5, "method": "exact"}


@pytest.fixture(autouse=True)
def figures():
    plt.switch_backend("agg")
    yield
    plt.close("all")


def panel(figure, title):
    return next(ax for ax in figure.axes if ax.get_title().startswith(title))


def test_the_panels_hold_the_innovations_and_the_withheld_reports():
    field, obs = region(), stations(region())
    scores = field.damp.cross_validate(obs, folds=2, **GIVEN)
    figure = field.damp.posterior(obs, **GIVEN).plot(scores)
    points = panel(figure, "Withheld").collections[0].get_offsets()
    np.testing.assert_allclose(points, np.c_[scores.prediction, obs.value])
    assert f"mean {obs.value.mean():.2g}" in panel(figure, "Innovations").get_legend().texts[0].get_text()
    assert panel(figure, "Increment").images and panel(figure, "Standard deviation").images


def test_one_slice_of_one_variable_must_be_chosen():
    fields, obs = xr.Dataset({"a": series(2), "b": series(2)}), stations(series(2))
    posterior = fields.damp.posterior(obs.rename(columns={"value": "a"}).assign(b=-obs.value), **GIVEN)
    with pytest.raises(xdamp.InputError, match="variable="):
        posterior.plot(time=0)
    with pytest.raises(xdamp.InputError, match=r"plot\(time=0\)"):
        posterior.plot(variable="b")
    points = (
        panel(posterior.plot(variable="b", time=1), "Reports that were used").collections[0].get_offsets()
    )
    np.testing.assert_allclose(points[:, 1], -obs.value)
