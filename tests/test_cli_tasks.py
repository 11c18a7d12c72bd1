"""Each of the manual's tasks from the command line, on synthetic data whose truth is known."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xdamp
from tests.commands import refused, run
from tests.dense import region, rms, series, stations

PRIOR, STATED = xdamp.Matern("400 km", 1.5), "--lengthscale 400km --sigma 1.5 --obs-error 0.5 --method exact"
QUICK = {"obs_error": 0.5, "method": "exact"}
FIELD = region(seed=0)
OBS = stations(FIELD, about=280)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    FIELD.to_netcdf("field.nc")
    OBS.to_csv("obs.csv", index=False)


def pattern(places):
    return 2 * np.sin(places.lat / 2.5) * np.cos(places.lon / 3)


def noise(size, count):
    return np.random.default_rng(1).normal(0, size, count)


def test_correct_a_forecast_with_stations_and_repeat_it():
    forecast, terrain = region() + 280, (region() + 500).rename("orog").assign_attrs(units="m")
    forecast.to_netcdf("field.nc")
    xr.Dataset({"orog": terrain, "lsm": terrain * 0}).to_netcdf("static.nc")
    obs = stations(forecast, 80).assign(elevation=np.linspace(0, 2000, 80))
    obs["value"] = 282 + pattern(obs) - 0.0065 * (obs.elevation - 500) + noise(0.1, 80)
    obs[:40].to_csv("obs.csv", index=False)
    obs[40:].to_parquet("more.parquet")
    line = "field.nc obs.csv more.parquet --terrain static.nc --method exact"
    first, *rest = run(f"assimilate {line} -o out.nc").stdout.splitlines()
    assert first == "Fitted: --prior out.fit.nc" and "Reports: 80 of 80 used" in rest
    analysis = xdamp.open_field("out.nc")
    assert rms(analysis - 282 - pattern(forecast)) < 0.35
    assert "Fitted" not in run(f"assimilate {line} -o again.nc --prior out.fit.nc").stdout
    np.testing.assert_allclose(xdamp.open_field("again.nc"), analysis)
    assert "--sigma differs" in refused(f"assimilate {line} -o again.nc --prior out.fit.nc --sigma 9")

    towns = pd.DataFrame({"town": ["peak", "valley"], "lat": 46, "lon": 1, "elevation": [1500, 500]})
    towns.to_csv("towns.csv", index=False)
    run(f"predict {line} --prior out.fit.nc --at towns.csv --quantiles 0.5,0.975 -o towns-t2m.csv")
    found = pd.read_csv("towns-t2m.csv", index_col="town")
    assert found.t2m["peak"] - found.t2m["valley"] == pytest.approx(-6.5, abs=0.3)
    np.testing.assert_allclose(found["t2m_quantile_0.975"], found.t2m + 1.96 * found.t2m_std, atol=1e-3)


def test_merge_radar_and_gauges_from_a_workbook_into_a_geotiff():
    pytest.importorskip("rasterio"), pytest.importorskip("openpyxl"), pytest.importorskip("python_calamine")
    truth = (3 * pattern(FIELD)).clip(0).rename("rain").assign_attrs(units="mm")
    (radar := 0.5 * truth).to_netcdf("radar.nc")
    gauges = truth.damp.observe(stations(FIELD, 60)).to_dataframe()[["lat", "lon", "rain"]]
    gauges.to_excel("gauges.xlsx", index=False, startrow=2)
    run("assimilate radar.nc gauges.xlsx -o rain.tif --method exact")
    merged = xdamp.open_field("rain.tif")
    assert merged.min() >= 0 and merged.damp.rmse(truth) < 0.5 * radar.damp.rmse(truth)


def test_a_grid_that_no_geotiff_can_hold_is_refused_before_the_fit(monkeypatch):
    pytest.importorskip("rasterio")
    monkeypatch.setattr("xdamp.cli.prior.fit", lambda *_, **__: pytest.fail("the fit began"))
    FIELD.assign_coords(lat=40 + np.arange(13) ** 1.3).to_netcdf("field.nc")
    assert "GeoTIFF" in refused("assimilate field.nc obs.csv -o out.tif")


def test_map_satellite_tracks_across_the_date_line():
    along, passes = (each.ravel() for each in np.meshgrid(np.linspace(0, 8, 15), np.arange(12)))
    obs = pd.DataFrame({"lat": along, "lon": 175 + passes * 0.7 + along * 0.2})
    obs = obs.assign(sla=30 + pattern(obs) + noise(0.05, 180), lon=(obs.lon + 180) % 360 - 180)
    obs["time"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(passes % 2, "D")
    obs.to_csv("tracks.csv", index=False)
    result = run("grid tracks.csv -o out.nc --resolution 1deg --step 1D --method exact")
    found = xdamp.open_field("out.nc", "sla").sel(lat=slice(1, 7), lon=slice(177, 183))
    assert "180 of 180 used" in result.stdout and found.shape == (2, 7, 7)
    assert rms(found - 30 - pattern(found)) < 0.12


def test_fill_clouds():
    truth = (290 + pattern(FIELD)).rename("sst").assign_attrs(units="K")
    (sea := (FIELD.lon + FIELD.lat < 55).rename("sea").astype("i1")).to_netcdf("sea.nc")
    (image := truth.where((sea == 1) & (FIELD < 280.3))).to_netcdf("cloudy.nc")
    run("fill cloudy.nc --mask sea.nc -o out.nc --std --method exact")
    found = xr.load_dataset("out.nc")
    assert (found.sst.notnull() == sea).all() and rms(found.sst - truth) < 0.1 and found.sst_std.max() < 1
    np.testing.assert_array_equal(found.sst.where(image.notnull()), image)


def test_grid_profiles():
    obs = stations(FIELD, 40)[["lat", "lon"]].merge(pd.DataFrame({"depth": [5, 40, 90, 160]}), "cross")
    obs.assign(temp=20 - 0.05 * obs.depth + pattern(obs), psal=35).to_csv("casts.csv", index=False)
    line = "grid casts.csv -o out.nc --resolution 1deg --levels 20,100 --method exact"
    assert "--variable" in refused(line)
    run(f"{line} --variable temp --lengthscale 600km --sigma 2 --obs-error 0.05 --vertical 300m")
    found = xdamp.open_field("out.nc", "temp").sel(lat=slice(42, 50), lon=slice(-4, 6))
    assert rms(found - (20 - 0.05 * found.depth + pattern(found))) < 0.25


@pytest.mark.parametrize("form", ["wide.csv", "wide.xlsx", "long.csv"])
def test_a_table_with_a_separate_list_of_stations(form):
    (fields := series(2, seed=0)).to_netcdf("field.nc")
    places = OBS[["lat", "lon"]].assign(station=[f"S{k}" for k in range(20)])
    places.to_csv("stations.csv", index=False)
    obs = places.merge(fields.time.to_series().reset_index(drop=True), "cross").assign(t2m=280 + noise(1, 40))
    wide = obs.pivot(index="time", columns="station", values="t2m")
    if form == "wide.xlsx":
        pytest.importorskip("openpyxl"), pytest.importorskip("python_calamine")
        wide.to_excel(form)
    else:
        table = wide if form == "wide.csv" else obs.set_index("time")[["station", "t2m"]]
        table.to_csv(form, sep=";", decimal=",", encoding="utf-8-sig", lineterminator="\r\n")
    line = f"assimilate field.nc {form} -o out.nc {STATED}"
    assert re.search("--stations|--read", refused(line))
    run(f"{line} --stations stations.csv")
    np.testing.assert_allclose(xdamp.open_field("out.nc"), fields.damp.assimilate(obs, PRIOR, **QUICK))


def test_several_variables_each_with_its_own_column_units_and_error():
    xr.Dataset({"t2m": FIELD, "d2m": FIELD - 3, "other": FIELD}).to_netcdf("field.nc")
    OBS.rename(columns={"value": "air"}).assign(dew=OBS.value - 276.15).to_csv("obs.csv", index=False)
    line = f"assimilate field.nc obs.csv -o out.nc --variable t2m --variable d2m {STATED} --obs-variable air"
    assert "once for each" in refused(line)
    result = run(f"{line} --obs-variable dew --obs-units K --obs-units degC --obs-error 2 --std")
    found = xr.load_dataset("out.nc")
    assert set(found) == {"t2m", "t2m_std", "d2m", "d2m_std"} and "Reports of d2m: 20 of 20" in result.stdout
    np.testing.assert_allclose(found.t2m, FIELD.damp.assimilate(OBS, PRIOR, **QUICK))
    np.testing.assert_allclose(found.d2m + 3, FIELD.damp.assimilate(OBS, PRIOR, obs_error=2, method="exact"))


def test_an_ensemble_and_a_file_of_positions():
    members = xr.concat([pattern(FIELD) * k for k in (-1, 0.5, 2)], "number").rename("t2m")
    members.to_netcdf("members.nc")
    prior = PRIOR + xdamp.Ensemble(members, "900 km", 1.0)
    xdamp.Fit(prior, 0.5, 0.0, 20).save("fit.nc")
    FIELD.drop_vars(["lat", "lon"]).rename(lat="j", lon="i").to_netcdf("bare.nc")
    lat, lon = np.meshgrid(FIELD.lat, FIELD.lon, indexing="ij")
    xr.Dataset({"lat": (("j", "i"), lat), "lon": (("j", "i"), lon)}).to_netcdf("cells.nc")
    run(
        "assimilate bare.nc obs.csv --grid cells.nc --ensemble members.nc --prior fit.nc -o out.nc "
        "--method exact"
    )
    np.testing.assert_allclose(
        xdamp.open_field("out.nc"), FIELD.damp.assimilate(OBS, prior, **QUICK), atol=0.02
    )


@pytest.mark.filterwarnings("ignore:The fit .* is poorly determined")
def test_fit_saves_what_python_fits():
    result = run("fit field.nc obs.csv --lengthscale 400km --obs-error 0.5 -o fit.nc")
    expected = FIELD.damp.fit(OBS, xdamp.Matern("400km"), obs_error=0.5, estimate="sigma")
    assert xdamp.load_fit("fit.nc").prior == expected.prior and repr(expected.prior) in result.stdout


def test_a_saved_fit_replaces_no_other_file():
    Path("out.fit.nc").write_text("mine")
    assert "another kind of file" in refused("assimilate field.nc obs.csv -o out.nc")
    assert "overwrite the input" in refused("assimilate field.nc 'o*.csv' -o out.nc --reports obs.csv")


def test_validate_prints_the_scores_of_cross_validate():
    OBS.assign(network=["a", "b"] * 10).to_csv("obs.csv", index=False)
    header, row, _ = run(
        f"validate field.nc obs.csv {STATED} --folds network -o each.csv"
    ).stdout.splitlines()
    expected = FIELD.damp.cross_validate(OBS, PRIOR, folds=[0, 1] * 10, **QUICK)
    for name, text in list(zip(header.split(), row.split(), strict=True))[1:]:
        assert float(text) == pytest.approx(float(expected[name]), 1e-4)
    np.testing.assert_allclose((table := pd.read_csv("each.csv")).prediction, expected.prediction)
    assert list(table.fold) == ["a", "b"] * 10


def test_predict_on_another_grid():
    FIELD[2:9:2, 3:9].to_netcdf("part.nc")
    run(f"predict field.nc obs.csv {STATED} --at part.nc -o out.nc --quantiles 0.5")
    found, expected = xr.load_dataset("out.nc"), FIELD.damp.assimilate(OBS, PRIOR, **QUICK)[2:9:2, 3:9]
    np.testing.assert_allclose(found.t2m, expected, atol=1e-3)
    np.testing.assert_allclose(found.t2m_quantile.squeeze(), expected, atol=1e-3)
    FIELD.assign_coords(lat=-FIELD.lat).to_netcdf("far.nc")
    assert "all are missing" in run(f"predict field.nc obs.csv {STATED} --at far.nc -o out.nc").stderr


def test_a_saved_fit_with_no_background():
    line = "grid obs.csv -o out.nc --resolution 2deg --method exact --prior fit.nc"
    xdamp.Fit(PRIOR, 0.5, 0.0, 20).save("fit.nc")
    assert "estimates no mean" in run(line).stderr
    xdamp.Fit(xdamp.Matern("400 km", 0.005, transform="log"), 0.5, 0.0, 20).save("fit.nc")
    assert not run(line).stderr and abs(xdamp.open_field("out.nc") - 280).max() < 4


def test_a_raster_as_reports_serves_band_by_band():
    pytest.importorskip("rasterio")
    xr.concat([FIELD, FIELD + 1], pd.Index([1, 2], name="band")).to_netcdf("bands.nc")
    run(f"assimilate bands.nc obs.csv -o bands.tif {STATED}")
    result = run(f"assimilate bands.tif bands.tif -o out.nc --isel band=1 {STATED}")
    assert f"{FIELD.size} of {2 * FIELD.size} used" in result.stdout
    np.testing.assert_allclose(xdamp.open_field("out.nc"), xdamp.open_field("bands.tif")[1], atol=1e-4)


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("grid {}/argo_5900446_prof.nc --variable TEMP --levels 10,500 --resolution 2deg", None),
        ("grid {}/seadatanet_ctd.nc --variable TEMPPR01 --levels 5,20 --resolution 2deg", None),
        ("grid {}/fesom_temp_1948.nc", "UGRID mesh file"),
        ("assimilate {}/fesom_temp_1948.nc obs.csv", "UGRID mesh file.* as --grid"),
        ("assimilate {}/icon_unstructured.grib obs.csv", "grid file.* as --grid"),
    ],
)
def test_real_files_work_or_say_which_other_file_they_need(data, line, words):
    if not (folder := data.parent / "formats").is_dir():
        pytest.skip("the folder ../shared/formats is absent")
    line = f"{line.format(folder)} -o out.nc {STATED}"
    if words is None:
        run(line)
        sea = xdamp.open_field("out.nc")
        assert 0 < sea.min() < sea.max() < 30 and sea[0].mean() > sea[1].mean()
    else:
        assert re.search(words, refused(line))
