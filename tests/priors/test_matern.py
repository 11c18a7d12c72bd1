"""The prior as users state it."""

import pickle
from dataclasses import FrozenInstanceError, replace

import numpy as np
import pytest
import xarray as xr

from tests.dense import region
from xdamp import InputError, Matern
from xdamp.lengths import to_length


@pytest.mark.parametrize("sigma", [np.float32(1.5), np.array(1.5), np.array([1.5])])
def test_numpy_numbers_are_plain_numbers(sigma):
    prior = Matern(np.int64(300), sigma, nu=np.float64(1), barrier=np.False_)
    assert prior == Matern(300, 1.5) and repr(prior) == "Matern(lengthscale=300, sigma=1.5)"


def test_a_prior_is_a_frozen_value():
    prior = Matern("5 deg", region(0), mean=region(1), covariates={"height": region(2)}, timescale="12h")
    assert pickle.loads(pickle.dumps(prior)) == prior == replace(prior) != replace(prior, mean=region(2))
    assert hash(prior) == hash(replace(prior))
    with pytest.raises(FrozenInstanceError):
        prior.nu = 2


@pytest.mark.parametrize(
    "bad",
    [
        *({"lengthscale": value} for value in (0, -1, np.nan, "5 parsecs", True)),
        *({"sigma": value} for value in (0, np.inf, "1", np.ones(3), xr.DataArray(-1.0))),
        *({"timescale": value} for value in ("0h", "-1h", 12)),
        *({"bounds": value} for value in (0, (1, 0), (0, 1, 2), (np.nan, 1), "01")),
        {"vertical": "-3 m"},
        {"transform": "cube"},
        {"nu": 1.5},
        {"mean": np.nan},
        {"boundary": "closed"},
        {"barrier": "yes"},
        {"anisotropy": 0.5},
        {"covariates": ["height"]},
        {"dynamics": "diffusion"},
    ],
)
def test_a_bad_setting_is_named(bad):
    with pytest.raises(InputError, match=next(iter(bad))):
        replace(Matern(300, 1), **bad)


@pytest.mark.parametrize(
    ("text", "km"), [("500 km", 500), ("5e5m", 500), ("0.2 rad", 1274.2), ("5 degrees", 555.975), (70, 70)]
)
def test_lengths_on_the_earth(text, km):
    assert to_length(text, "km", True) == pytest.approx(km)
