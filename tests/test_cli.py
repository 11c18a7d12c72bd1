"""The command line, held against a dense Gaussian process and against the Python interface."""

import os
import re
import signal
import subprocess
import sys
import warnings
from functools import partial
from pathlib import Path

import click
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner
from matplotlib.image import imread

import xdamp
from tests.commands import refused, run
from tests.dense import misfit, process_on, region, series, stations
from xdamp import demo
from xdamp.analysis.jobs import Job
from xdamp.cli import inputs, main

PRIOR = xdamp.Matern("400 km", 1.5)
STATED = "--lengthscale 400km --sigma 1.5 --method exact"
RUN = f"assimilate field.nc obs.csv -o out.nc {STATED} --obs-error 0.5"
FIELD, SERIES = region(seed=0), series(6, seed=0)
OBS = stations(FIELD, about=280)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    FIELD.to_netcdf("field.nc")
    SERIES.to_netcdf("series.nc")
    OBS.to_csv("obs.csv", index=False)


def in_python(field=FIELD, obs=OBS, prior=PRIOR, **settings):
    return field.damp.assimilate(obs, prior, **{"obs_error": 0.5, "method": "exact", **settings})


def assert_written(expected, path="out.nc"):
    np.testing.assert_allclose(xdamp.open_field(path, "t2m"), expected, atol=1e-6)


def test_help_and_version_load_nothing_heavy():
    def heavy(*arguments):
        command = [sys.executable, "-X", "importtime", *arguments]
        done = subprocess.run(command, capture_output=True, text=True, check=True)
        return done.stdout, set(re.findall(r"\| +(jax|matplotlib|cartopy|scipy)$", done.stderr, re.MULTILINE))

    unavoidable = heavy("-c", "import xarray")[1]  # Some of its releases load SciPy.
    for arguments, words in (("assimilate --help", "--lengthscale"), ("--version", xdamp.__version__)):
        printed, loaded = heavy("-m", "xdamp", *arguments.split())
        assert words in printed and loaded <= unavoidable


def test_every_option_has_help_and_is_in_the_manual():
    manual = (Path(__file__).parents[1] / "docs" / "command-line.md").read_text()
    for command in main.commands.values():
        for option in (param for param in command.params if isinstance(param, click.Option)):
            assert option.help and re.search(rf"{option.opts[-1]}[ `]", manual)


def test_analysis_and_error_map_match_a_dense_process():
    region().to_netcdf("field.nc")
    (obs := stations(FIELD)).to_csv("obs.csv", index=False)
    result = run(f"{RUN} --std --interpolation linear")
    mean, std = process_on(FIELD, obs, 400, 1.5, 0.5)
    written = xr.load_dataset("out.nc")
    assert misfit(written.t2m, mean) < 0.15 and misfit(written.t2m_std, std) < 0.1
    assert written.t2m.attrs["ancillary_variables"] == "t2m_std" and written.t2m_std.attrs["units"] == "K"
    assert "Reports: 20 of 20 used\n" in result.stdout and "Fitted" not in result.stdout
    assert not result.stderr


@pytest.mark.parametrize(
    ("flags", "prior", "settings"),
    [
        ("--nu 2", {"nu": 2}, {}),
        ("--barrier", {"barrier": True}, {}),
        ("--timescale 12h", {"timescale": "12h"}, {}),
        ("--positive --sigma 0.01", {"positive": True, "sigma": 0.01}, {}),
        ("--transform sqrt --sigma 0.05", {"transform": "sqrt", "sigma": 0.05}, {}),
        ("--bounds 279,", {"bounds": (279, None)}, {}),
        ("--interpolation nearest", {}, {"interpolation": "nearest"}),
        ("--window 1h", {}, {"window": "1h"}),
        ("--obs-error spread", {}, {"obs_error": "spread"}),
    ],
)
def test_flags_mean_what_the_python_arguments_do(flags, prior, settings):
    field, obs = SERIES[:3].where(SERIES.lon != 2), stations(SERIES[:3], about=280)
    obs = obs.assign(spread=np.linspace(0.2, 2, 20), time=obs.time + pd.to_timedelta(obs.index % 2 * 2, "h"))
    field.to_netcdf("field.nc")
    obs.to_csv("obs.csv", index=False)
    run(f"{RUN} {flags}")
    with warnings.catch_warnings(action="ignore", category=xdamp.ObservationWarning):
        expected = in_python(field, obs, xdamp.Matern("400 km", **{"sigma": 1.5, **prior}), **settings)
        assert abs(expected - in_python(field, obs)).max() > 1e-4
    assert_written(expected)


def test_naming_columns_and_units():
    table = pd.DataFrame(
        {"Breite": OBS.lat, "Laenge": OBS.lon, "wind": 3, "Luft": OBS.value - 273.15, "s": 0.5}
    )
    table.to_csv("obs.csv", index=False, sep=";", decimal=",")
    assert refused(RUN).endswith("with --read lat= and --read lon=.\n")
    named = f"{RUN} --read lat=Breite --read lon=Laenge"
    assert "--obs-variable" in refused(named)
    assert re.search("Celsius.* --obs-units 'degC'.$", refused(f"{named} --obs-variable Luft"))
    run(f"{named} --obs-variable Luft --obs-units degC --obs-error s")
    assert_written(in_python())
    table.rename(columns={"Luft": "T2M"}).to_csv("obs.csv", index=False)
    run(f"{named} --obs-units degC")
    assert_written(in_python())


def test_summary_and_table_of_reports():
    obs = OBS.assign(name="=1+1")
    obs.loc[0, "value"], obs.loc[1, "lat"], obs.loc[2, "value"] = np.nan, 0, 372
    obs.to_csv("obs.csv", index=False)
    assert re.fullmatch(r"Warning: .*372.* Pass --qc to reject them.\n", run(RUN).stderr)
    result = run(f"{RUN} --qc --reports fates.csv")
    fates = pd.read_csv("fates.csv")
    assert list(fates.status[:2]) == ["missing value", "off grid"] and fates.status[2].endswith("check")
    assert set(fates.status[3:]) == {"used"} and set(fates.name) == {"'=1+1"}
    assert "17 of 20 used" in result.stdout and "1 off grid" in result.stdout and not result.stderr
    assert_written(in_python(obs=OBS[3:]))


def test_no_usable_report_gives_the_background_and_a_warning():
    OBS.rename(columns={"lat": "lon", "lon": "lat"}).to_csv("obs.csv", index=False)
    result = run("assimilate field.nc obs.csv -o out.nc --method exact")
    assert re.fullmatch(r"Warning: No usable report.*swapped.*\n", result.stderr)
    assert "Fitted" not in result.stdout
    assert_written(FIELD)


@pytest.mark.parametrize(
    ("flags", "fitted"),
    [
        ("", ["lengthscale", "sigma", "obs-error"]),
        ("--lengthscale 400km --obs-error 0.5", ["sigma"]),
        ("--sigma 1.5 --barrier", ["lengthscale", "obs-error"]),
        ("--lengthscale 400km --sigma 1.5", ["obs-error"]),
    ],
)
def test_what_is_not_given_is_fitted_and_can_be_typed_again(flags, fitted):
    truth = SERIES.damp.sample_prior(PRIOR, seed=1)
    obs = truth.damp.observe(stations(SERIES, 600).drop(columns="value"), noise=0.5, seed=2)
    obs.to_dataframe()[["time", "lat", "lon", "t2m"]].to_csv("obs.csv", index=False)
    line = f"assimilate series.nc obs.csv --method exact {flags}"
    typed = re.search("Fitted: (.*)", run(f"{line} -o out.nc").stdout)[1]
    found = {name: float(value) for name, value in re.findall(r"--(\S+) ([\d.]+)", typed)}
    true = {"lengthscale": 400, "sigma": 1.5, "obs-error": 0.5}
    assert found == pytest.approx({name: true[name] for name in fitted}, rel=0.35)
    assert "Fitted" not in run(f"{line} {typed} -o again.nc").stdout
    assert_written(xdamp.open_field("again.nc"))


def test_the_files_own_errors_are_used_and_checked():
    line = f"assimilate field.nc obs.csv -o out.nc {STATED}"
    OBS.assign(error=0.5).to_csv("obs.csv", index=False)
    assert "Fitted" not in run(line).stdout
    assert_written(in_python())
    OBS.assign(error=[0.0] + [0.5] * 19).to_csv("obs.csv", index=False)
    assert "as --obs-error." in refused(line)


@pytest.mark.parametrize("output", ["out.nc", "out.zarr"])
def test_cf_metadata_and_no_inherited_packing(output):
    edges = np.stack([SERIES.time, SERIES.time + np.timedelta64(6, "h")], -1)
    source = SERIES.to_dataset().assign(time_bnds=(("time", "nv"), edges)).copy(deep=True)
    source.time.attrs["bounds"], source.lat.attrs["bounds"] = "time_bnds", "lost"
    source.t2m.attrs |= {"cell_measures": "area: areacella", "ancillary_variables": "flag"}
    source.attrs = {"history": "made earlier", "license": "CC-BY", "tracking_id": "1"}
    packing = {"dtype": "int16", "scale_factor": 1.3e-4, "add_offset": 280, "_FillValue": -32768}
    source.to_netcdf("field.nc", encoding={"t2m": packing, "time": {"units": "hours since 2020-01-01"}})
    OBS.assign(value=287).to_csv("obs.csv", index=False)
    for _ in range(2):  # The second run replaces the first.
        run(line := f"{RUN.replace('out.nc', output)} --isel time=2:4")

    written = xr.load_dataset(output)
    assert written.t2m.max() > 286 and "scale_factor" not in written.t2m.encoding
    assert written.attrs["Conventions"].startswith("CF-") and written.attrs["license"] == "CC-BY"
    assert re.fullmatch(rf"\d{{4}}-\S+Z: xdamp {line}\nmade earlier", written.attrs["history"])
    np.testing.assert_array_equal(written.time_bnds, edges[2:4])
    stale = {"tracking_id", "cell_measures", "ancillary_variables", "bounds"}
    assert not stale & {*written.attrs, *written.t2m.attrs, *written.lat.attrs}
    assert written.lat.encoding.get("_FillValue") is None


@pytest.mark.parametrize(("output", "timescale"), [("out.nc", None), ("out.zarr", None), ("out.zarr", "2h")])
def test_a_long_series_is_solved_once_in_blocks(monkeypatch, output, timescale):
    field = series(101 if timescale else 7, seed=0)[:, :6, :6]
    (obs := stations(field, 120, about=280)).to_csv("obs.csv", index=False)
    field.to_netcdf("field.nc")
    expected = in_python(field, obs, xdamp.Matern("400 km", 1.5, timescale=timescale))

    sizes, analyse = [], Job.analyse
    monkeypatch.setattr(
        Job,
        "analyse",
        lambda job, parts, *a: sizes.append(max(len(job.times), len(job.indices))) or analyse(job, parts, *a),
    )
    monkeypatch.setattr(inputs, "BLOCK_CELLS", 3 * 36)
    monkeypatch.setattr("xdamp.analysis.blocks._REMEMBERED", 0)
    result = run(
        f"{RUN} -o {output} --reports fates.parquet " + (f"--timescale {timescale}" if timescale else "--std")
    )
    assert (len(sizes) == 2 and max(sizes) < 60) if timescale else sorted(sizes) == [1, 3, 3]
    assert "120 of 120 used" in result.stdout and not result.stderr
    np.testing.assert_allclose(pd.read_parquet("fates.parquet").value, obs.value)
    assert_written(expected, output)


@pytest.mark.parametrize("cells", [10**6, 1])
def test_an_unconverged_analysis_fails_and_keeps_the_earlier_output(monkeypatch, cells):
    run(RUN)
    solve = xdamp.inference.analysis.solve
    monkeypatch.setattr(
        "xdamp.inference.analysis.solve", lambda *a: [found._replace(converged=False) for found in solve(*a)]
    )
    monkeypatch.setattr(inputs, "BLOCK_CELLS", cells)
    message = refused(f"{RUN.replace('field.nc', 'series.nc')} --reports fates.csv")
    assert "did not converge" in message and "Nothing was written" in message


def test_a_run_stopped_while_writing_leaves_the_earlier_output(monkeypatch):
    run(RUN)
    before = Path("out.nc").read_bytes(), sorted(os.listdir())

    def stopped(dataset, path, **_):
        path.write_bytes(b"half")
        signal.raise_signal(signal.SIGTERM)

    monkeypatch.setattr(xr.Dataset, "to_netcdf", stopped)
    assert CliRunner().invoke(main, RUN.split()).exit_code == 143
    assert before == (Path("out.nc").read_bytes(), sorted(os.listdir()))


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("-o field.nc", "overwrite the input"),
        ("-o absent/out.nc", "does not exist"),
        ("-o .", "overwrite the input"),
        ("-o out.grib", "NetCDF or Zarr"),
        ("--reports obs.csv", "overwrite the input"),
        ("--reports fates.xlsx", ".csv"),
        ("-o same.pq --reports ./same.pq", "elsewhere"),
        ("--sigma -1", "--sigma -1 must"),
        ("--sigma wide", "--sigma"),
        ("--lengthscale 3parsec", "--lengthscale '3parsec'"),
        ("--nu 1.5", "--nu 1.5"),
        ("--timescale 12", "--timescale '12'"),
        ("--window soon", "--window 'soon'"),
        ("--obs-error 0", "--obs-error is 0"),
        ("--obs-error nan", "--obs-error is nan"),
        ("--obs-error absent", "absent"),
        ("--obs-units furlongz", "--obs-units 'furlongz'"),
        ("--variable msl", "Choose --variable from: t2m"),
        ("--method quick", "exact"),
        ("--read colour=red", "dayfirst"),
        ("--isel time=0", "dimensions"),
        ("--isel lat=13", "0 to 12"),
        ("--sel lat=3", "no label"),
        ("--sel time", "COORD=LABEL"),
        ("--bounds 5", "0,100"),
        ("--bounds 5,1", "--bounds (5.0, 1.0) must"),
        ("--vertical high", "--vertical 'high'"),
        ("--prior field.nc", "not a saved fit"),
        ("--terrain series.nc -o series.nc", "overwrite the input"),
        ("--terrain field.nc", "must be a height"),
        ("--unknown", "--help"),
    ],
)
def test_bad_options_are_refused_before_any_solve(monkeypatch, flags, words):
    monkeypatch.setattr(Job, "analyse", lambda *_: pytest.fail("the analysis began"))
    assert words in refused(f"{RUN} {flags}")


@pytest.mark.parametrize("kind", ["missing", "empty", "truncated", "damaged", "noise", "folder", "wrong"])
@pytest.mark.parametrize(
    "line",
    [
        RUN.replace("field.nc", "bad"),
        RUN.replace("obs.csv", "bad"),
        "score bad field.nc",
        "score field.nc bad",
        "plot bad",
        "plot field.nc --obs bad",
    ],
)
def test_bad_files(line, kind):
    FIELD.to_netcdf("packed.nc", encoding={"t2m": {"zlib": True}})
    whole = Path("packed.nc").read_bytes()
    start = whole.rindex(b"\x78\x5e")  # of the compressed values
    content = {
        "empty": b"",
        "truncated": whole[: len(whole) // 2],
        "damaged": whole[: start + 20] + bytes(100) + whole[start + 120 :],
        "noise": np.random.default_rng(0).bytes(999),
        "wrong": b"<html>\n<title>404</title>\n</html>",
    }
    if kind in content:
        Path("bad").write_bytes(content[kind])
    elif kind == "folder":
        Path("bad").mkdir()
    assert "'bad'" in refused(line)


def test_any_other_failure_is_one_line(monkeypatch):
    def fail(*_, **__):
        raise KeyError("first\nsecond \x1b[2J")

    monkeypatch.setattr(xr.Dataset, "to_netcdf", fail)
    assert "KeyError" in refused(RUN)


def scores(line):
    header, *rows = (row.split() for row in run(line).stdout.splitlines())
    return pd.DataFrame(rows, columns=header)


def test_score_weights_by_area_and_converts_units():
    miss = (SERIES.lat - 45) * xr.DataArray(np.arange(6), dims="time")
    (SERIES - miss - 273.15).assign_attrs(units="degC").rename("other").to_netcdf("truth.nc")
    found, weights = scores("score series.nc truth.nc"), np.cos(np.radians(SERIES.lat))
    np.testing.assert_allclose(
        found.rmse.astype(float), (miss**2).weighted(weights).mean("lat") ** 0.5, 1e-3, 1e-9
    )
    np.testing.assert_allclose(found.bias.astype(float), miss.weighted(weights).mean("lat"), 1e-3, 1e-9)
    assert found.time[1] == "2020-01-01T06:00:00" and set(found.units) == {"K"}
    assert list(scores("score series.nc truth.nc --sel time=2020-01-02").rmse) == list(found.rmse[4:])
    assert list(scores("score series.nc truth.nc --sel 'time=2020-01-01 06:00'").rmse) == [found.rmse[1]]


def test_an_output_with_an_error_map_needs_no_variable():
    run(f"{RUN} --std")
    written, found = xr.load_dataset("out.nc"), scores("score out.nc field.nc")
    assert float(found.crps[0]) == pytest.approx(float(written.t2m.damp.crps(FIELD, written.t2m_std)), 1e-4)
    run(f"assimilate out.nc obs.csv -o next.nc {STATED} --obs-error 0.5")
    assert xr.load_dataset("next.nc").attrs["history"].count("xdamp assimilate") == 2


@pytest.mark.parametrize(
    ("labels", "wanted"),
    [
        (np.float32([0.1, 0.2, 0.3]), "0.2"),
        ([5, 50, 500], "50"),
        (["a", "b", "c"], "b"),
        (pd.to_timedelta([0, 6, 12], "h"), "6h"),
        (xr.date_range("2000-02-29", periods=3, calendar="360_day"), "2000-02-30"),
    ],
)
def test_selecting_by_label(labels, wanted):
    xr.concat([FIELD + k for k in range(3)], "k").assign_coords(k=("k", labels)).to_netcdf("several.nc")
    assert float(scores(f"score several.nc field.nc --sel k={wanted}").bias[0]) == pytest.approx(1)


def test_plot():
    assert "--isel time=0" in refused("plot series.nc")
    assert ".png" in refused("plot field.nc -o map.nc")
    run(f"{RUN} --std --reports fates.csv")
    run("plot out.nc")
    run("plot out.nc --obs fates.csv -o marked.png")
    run("plot series.nc --isel time=-1 --truth field.nc -o error.svg")
    run("plot out.nc --region -4,0,42,45 -o part.png")
    assert imread("part.png").shape != imread("out.png").shape
    assert "west, east" in refused("plot out.nc --region 1,2")
    assert 0 < (imread("out.png") != imread("marked.png")).any(-1).mean() < 0.05
    assert "Error in temperature [K]" in Path("error.svg").read_text()


def test_demo(monkeypatch):
    monkeypatch.setattr(demo, "run", partial(demo.run, degrees=5, method="exact"))
    result = run("demo")
    before, after = map(float, re.findall(r"RMSE \w+: +([\d.]+)", result.stdout))
    written = xr.load_dataset("xdamp-demo.nc")
    weights = np.cos(np.radians(written.lat))
    for printed, name in ((before, "t2m_background"), (after, "t2m")):
        squares = (written[name] - written.t2m_truth) ** 2
        assert printed == pytest.approx(float(squares.weighted(weights).mean()) ** 0.5, abs=0.006)
    assert after < before / 3 and not result.stderr
    assert imread("xdamp-demo.png").std() > 0.1
