"""Reports at their own depth, height or pressure."""

import numpy as np
import pandas as pd
import pytest

import xdamp
from tests.observations.test_matching import MAP, TIMES
from xdamp.errors import InputError, ObservationWarning
from xdamp.grids import find_grid
from xdamp.observations import collect, labels, match
from xdamp.observations.levels import depth_of, vertical_axis

pytestmark = pytest.mark.filterwarnings("error::xdamp.errors.ObservationWarning")


def layered(name, levels, **attrs):
    field = MAP.expand_dims({name: np.asarray(levels, float)})
    field[name].attrs = attrs
    return field


SEA = layered("depth", [10, 100, 500, 1000], units="m", positive="down")
AIR = layered("plev", [85000, 50000, 25000], units="Pa")


def matched(field, joint_level=False, joint_time=False, **columns):
    obs, grid = pd.DataFrame({"lat": 1.0, "lon": 1.0, "value": 1.0} | columns), find_grid(field)
    reports = collect(obs, field, grid, obs_error=1)
    return match(reports, field, grid, joint_level=joint_level, joint_time=joint_time)


def values(matches, count):
    return [list(matches.values((k,))) for k in range(count)]


def test_depth_from_pressure_has_unescos_check_value():
    assert depth_of(np.array(10000.0), 30) == pytest.approx(9712.653, abs=1e-3)


@pytest.mark.parametrize(
    ("field", "distance", "is_pressure", "has_length_units"),
    [
        (AIR, np.log([850, 500, 250]), True, False),
        (layered("isobaricInhPa", [850, 500]), np.log([850, 500]), True, False),
        (layered("z_t", [500, 1500], units="centimeters", positive="down"), [5, 15], False, True),
        (layered("k", [-5, -15], units="m", axis="Z", positive="up"), [5, 15], False, True),
        (layered("PRES", [0, 1000], units="decibar"), [0, 989.5], False, True),
        (layered("alt", [1, 2], units="km"), [1000, 2000], False, True),
        (layered("lev", [0.9, 0.5], standard_name="atmosphere_sigma_coordinate"), [0.9, 0.5], False, False),
    ],
)
def test_vertical_axes(field, distance, is_pressure, has_length_units):
    axis = vertical_axis(field, find_grid(field))
    assert (axis.dim, axis.is_pressure, axis.has_length_units) == (
        field.dims[0],
        is_pressure,
        has_length_units,
    )
    np.testing.assert_allclose(axis.distance, distance, rtol=1e-4)


def test_members_and_single_levels_are_no_vertical_axis():
    for field in (layered("member", [1, 2]), SEA[:1], SEA[0]):
        assert vertical_axis(field, find_grid(field)) is None


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("is_air", [False, True])
def test_profiles_against_numpys_interpolation(seed, is_air):
    rng = np.random.default_rng(seed)
    levels = rng.permutation([100, 200, 300, 500, 700, 850])
    field, scale = (layered("plev", levels), np.log) if is_air else (layered("depth", levels), np.asarray)
    # No report is near enough to a level to serve it alone.
    between = np.concatenate(
        [np.arange(1.05 * a, 0.95 * b) for a, b in ((50, 100), (100, 200), (500, 700), (850, 1e3))]
    )
    lon = rng.permutation(np.repeat([0.5, 1.0, 1.5, 2.0], [1, 2, 5, 40]))
    level, value = rng.choice(between, len(lon), replace=False), rng.normal(size=len(lon))
    matches = matched(field, lon=lon, level=level, value=value)
    for k, target in enumerate(levels):
        expected = {}
        for place, own in pd.DataFrame({"z": level, "v": value}).sort_values("z").groupby(lambda i: lon[i]):
            if own.z.min() < target < own.z.max():
                expected[place] = np.interp(scale(target), scale(own.z), own.v)
        rows = matches.rows((k,))
        assert len(rows) == len(expected) and (np.diff(rows) > 0).all()
        assert dict(zip(lon[rows], matches.values((k,)), strict=True)) == pytest.approx(expected)


def test_a_lone_report_serves_a_level_that_it_is_near():
    matches = matched(AIR, lon=[0.5, 1, 1.5], pressure=[499, 600, 850], value=[1, 2, 3])
    assert values(matches, 3) == [[3], [1], []] and labels(matches.status)[1] == "no matching slice"
    assert values(matched(SEA, depth=[4, 50], value=[1, 2]), 2)[0] == [pytest.approx(1 + 6 / 46)]
    assert values(matched(layered("depth", [0.5, 60], units="m"), depth=[4, 50], value=[1, 2]), 2) == [
        [1],
        [],
    ]


def test_profiles_at_one_place_are_kept_apart_by_time_and_member():
    sondes = {"level": [600, 400, 600, 400], "value": [1, 1, 2, 2]}
    for name, own in (("time", TIMES[:2]), ("member", [0, 1])):
        matches = matched(AIR.expand_dims({name: own}), **sondes, **{name: np.repeat(own, 2)})
        assert [list(matches.values((k, 1))) for k in range(2)] == [[1], [2]]


def test_one_level_takes_its_part_of_a_profile():
    assert list(matched(SEA[1], PRES=[50.0, 150], value=[0, 100]).values()) == [pytest.approx(50.6, abs=0.1)]
    assert list(matched(SEA[0], lon=[1, 2], pressure=[1013.0, 990]).rows()) == [0, 1]  # a buoy's barometer


def test_the_level_is_the_column_that_changes_within_a_cast():
    for cast in ({"dybde [m]": [10.0, 100]}, {"depth": 4000.0, "pres": [10.0, 101]}):
        assert values(matched(SEA, **cast, value=[1, 2]), 3) == [
            [pytest.approx(k, abs=0.01)] for k in (1, 2)
        ] + [[]]


def test_directions_are_interpolated_the_short_way_round():
    field = SEA.assign_attrs(standard_name="sea_water_velocity_to_direction", units="degree")
    assert values(matched(field, depth=[50, 250], value=[350, 50]), 2)[1] == [pytest.approx(5)]


@pytest.mark.parametrize(
    ("field", "column", "given"),
    [
        (SEA, "Depth (km)", [0.055, 1.0, 1.2]),
        (SEA, "z", [-55.0, -1000, -1200]),
        (SEA, "PRES", [55.32, 1008.0, 1200]),
        (SEA.rename(depth="st_ocean"), "depth_m", [55, 1000, np.nan]),
        (layered("Z", [-10, -100, -500, -1000], units="m"), "depth", [55, 1000, -999]),
        (layered("lev", [1000, 850, 500, 250], units="hPa"), "pressure", [100 * 850000**0.5, 24990, 20000]),
    ],
)
def test_joint_levels_give_positions(field, column, given):
    matches = matched(field, joint_level=True, **{column: given})
    assert (matches.dims, matches.level_dim, list(matches.rows())) == ((), field.dims[0], [0, 1])
    np.testing.assert_allclose(matches.level_position[:2], [0.5, 3], atol=1e-3)


def test_joint_levels_with_joint_time():
    field = SEA[::-1].expand_dims(time=TIMES)
    matches = matched(field, True, True, depth=[300.0], time=TIMES[0] + pd.Timedelta("3h"))
    assert (matches.dims, matches.time_position[0], matches.level_position[0]) == ((), 0.5, 1.5)
    with pytest.raises(InputError, match="out of order"):
        matched(SEA[[0, 2, 1]], True, depth=[300.0])
    with pytest.raises(InputError, match="level of each report"):
        matched(SEA, True, station=["a"])


def test_levels_that_were_not_understood_are_not_passed_over():
    model = layered("lev", [0.9, 0.5], standard_name="atmosphere_sigma_coordinate")
    for field, name in (
        (AIR, "altitude"),
        (model, "pressure"),
        (SEA, "sensorDepthBelowHull"),
        (SEA, "dybde"),
    ):
        with pytest.warns(ObservationWarning, match=f"'{name}'.*used on all"):
            matched(field, **{name: [100.0, 900]})
    with pytest.raises(InputError, match="cannot be turned"):
        matched(AIR, **{"level [m]": [100.0]})


def test_a_profile_is_analysed_as_its_values_on_the_levels():
    depth, prior = np.arange(3.0, 700, 7), xdamp.Matern("200 km", 2.0)
    profile = pd.DataFrame({"lat": 1.0, "lon": 1.2, "depth": depth, "value": 20 - depth / 50})
    plain = pd.DataFrame({"lat": 1.0, "lon": 1.2, "depth": [10, 100, 500], "value": [19.8, 18, 10]})
    found, expected = (
        SEA.damp.assimilate(obs, prior, obs_error=1, method="exact") for obs in (profile, plain)
    )
    np.testing.assert_allclose(found, expected, atol=1e-9)
