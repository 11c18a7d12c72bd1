"""Mistakes that many reports share: sentinels, offsets, factors and swapped positions."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from tests.observations.reporting import flat_field, gather
from xdamp import Matern
from xdamp.errors import InputError, ObservationWarning
from xdamp.grids import find_grid
from xdamp.observations import Status, check_plausible, warn_if_swapped

pytestmark = pytest.mark.filterwarnings("error::xdamp.errors.ObservationWarning")

RNG = np.random.default_rng(0)
NOISE, PATTERN = RNG.normal(size=(2, 100))
LAT, LON = RNG.uniform(41, 59, 100), RNG.uniform(1, 23, 100)
RAIN = np.where(PATTERN > 0.5, np.exp(1.5 * NOISE), 0).round(1)


def statuses(value, units):
    return gather(pd.DataFrame({"lat": LAT, "lon": LON, "value": value}), flat_field(units=units)).status


@pytest.mark.parametrize("count", [3, 20, 70])
@pytest.mark.parametrize(
    ("sentinel", "value", "units"),
    [
        (-99, 10 + 15 * NOISE, "degC"),
        (np.float32(99.9), 10 + 3 * NOISE, "degC"),
        (-9, RAIN, "mm"),
        (9999, 1010 + 8 * NOISE, "hPa"),
        (0, 280 + 5 * NOISE, "K"),
        (-1e10, 35 + NOISE, "psu"),
    ],
)
def test_sentinels_in_any_share_of_the_rows(sentinel, value, units, count):
    is_missing = np.arange(100) < count
    assert (statuses(np.where(is_missing, sentinel, value), units) == Status.FILL_VALUE * is_missing).all()


@pytest.mark.parametrize(
    ("true", "value", "units"),
    [
        ([999] * 5, 1020 + NOISE, "hPa"),
        ([-9] * 5, 6 * NOISE, "degC"),
        ([0] * 5, 20 + NOISE, "degC"),
        ([99], RAIN, "mm"),
        ([9] * 3, (RAIN / 8).round(), "mm"),
        ([99] * 5, 60 + 10 * NOISE, "%"),
        ([-99] * 5, 60 * NOISE, "W m-2"),
    ],
)
def test_the_same_numbers_can_be_true(true, value, units):
    assert not statuses(np.r_[true, value[len(true) :]], units).any()


@pytest.mark.parametrize("spread", [1.0, np.inf])
@pytest.mark.parametrize(
    ("value", "background", "units", "cause"),
    [
        (553 + NOISE, 280 + PATTERN, "K", "kelvin but labelled as degrees Celsius"),
        (-263 + NOISE, 10 + PATTERN, "degC", "Celsius but labelled as kelvin"),
        (50 + NOISE, 10 + PATTERN, "degC", "Fahrenheit"),
        (553 + NOISE, 0, "K", "labelled degrees Celsius"),
        (1.944 * (10 + NOISE), 10, "m s-1", "times the background, as with knots"),
        (9.81 * (5500 + 20 * NOISE), 5500 + 50 * PATTERN, "m", "geopotential"),
        (10 * (12 + NOISE), 12, "degC", "10 times"),
        (0.7 + 0.05 * NOISE, 70 + 5 * PATTERN, "%", "per cent and a fraction"),
        (1000 * RAIN, np.roll(RAIN, 1), "m", "1000 times"),
        (-50 - 20 * PATTERN, 50 + 20 * PATTERN, None, "-1 times"),
        (300 + NOISE, 280, "K", "offset of about 20"),
        (97000 + 100 * NOISE, 101000 + 100 * PATTERN, "Pa", "offset of about -4000"),
        (15 + NOISE, 0.3 * PATTERN, None, "Most reports"),
    ],
)
def test_an_error_that_most_reports_share(value, background, units, cause, spread):
    with pytest.raises((InputError, ObservationWarning), match=cause):
        check_plausible(value, background + np.zeros(100), spread, units)


@pytest.mark.parametrize("spread", [3.0, np.inf])
@pytest.mark.parametrize(
    ("value", "background", "units"),
    [
        (285 + NOISE, 0, "K"),
        (101300 + NOISE, 0, "Pa"),
        (np.where(PATTERN > 0.5, 100, 0.1 * NOISE), 0, "%"),
        (284 + 0.1 * NOISE, 280, "K"),
        (6 + 0.5 * NOISE, 2 + 0.1 * PATTERN, "degC"),
        (290 + 8 * NOISE, 273.15, "K"),
        (2 + NOISE, 1, None),
        (RAIN, 0.5 * np.roll(RAIN, 1), "mm"),
        (0 * RAIN, RAIN, "mm"),
        (NOISE, 0.1 * PATTERN, "K"),
    ],
)
def test_a_bias_or_no_background_is_no_error(value, background, units, spread):
    assert not check_plausible(value, background + np.zeros(100), spread, units).any()


@pytest.mark.parametrize("count", [8, 20, 45])
def test_a_large_minority_in_other_units_cannot_hide_in_the_scatter(count):
    is_celsius, background = np.arange(100) < count, 280 + PATTERN
    value = background + NOISE - 273.15 * is_celsius
    assert (check_plausible(value, background, 2.0, "K") == is_celsius).all()
    with pytest.warns(ObservationWarning, match=f"{count} of 100 reports stand far apart"):
        assert (check_plausible(value, background, np.inf, "K") == is_celsius).all()


def test_swapped_positions_that_leave_the_grid():
    obs = pd.DataFrame({"lat": LAT, "lon": LON, "value": 280.0})
    swapped = obs.assign(lat=LON, lon=LAT)
    gappy = swapped.assign(value=np.where(NOISE > 0, 280, np.nan))
    for wrong in (swapped, swapped[:1], gappy, pd.concat([obs, swapped[:30]])):
        with pytest.warns(ObservationWarning) as caught:
            flat_field().damp.assimilate(wrong, Matern("300 km", 2.0), obs_error=1.0, method="exact")
        assert sum("swapped" in str(each.message) for each in caught) == 1
    worldwide = obs.assign(lat=RNG.uniform(-90, 90, 100), lon=RNG.uniform(-180, 180, 100))
    assert len(gather(worldwide, flat_field())) == 100


def test_swapped_positions_that_stay_on_the_grid():
    lat, lon = np.arange(-80.0, 81, 10), np.arange(0.0, 360, 10)
    field = xr.DataArray(300 - 0.5 * np.abs(lat)[:, None] + 0 * lon, {"lat": lat, "lon": lon})
    obs = pd.DataFrame({"lat": LAT, "lon": LON, "value": 300 - 0.5 * LAT + NOISE})

    def check(obs, field):
        warn_if_swapped(gather(obs, field), lambda y, x: find_grid(field).locate(y, x).sample(field.values))

    check(obs, field)
    check(obs.assign(lat=LON, lon=LAT), 0 * field)
    with pytest.warns(ObservationWarning, match="swapped"):
        check(obs.assign(lat=LON, lon=LAT), field)
