"""The recipes, against stand-ins on 127.0.0.1 and local stores. No test uses a default address."""

import io
import json
import os
import threading
import zipfile
from datetime import datetime
from http.server import BaseHTTPRequestHandler, HTTPServer

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner

from data_recipes import climatology, elements, era5_cds, era5_zarr
from data_recipes.pieces import plan

TLE = b"""ISS (ZARYA)
1 25544U 98067A   08264.51782528 -.00002182  00000-0 -11606-4 0  2927
2 25544  51.6416 247.4627 0006703 130.5360 325.0288 15.72125391563537
"""
YEARS = ("--years", 2000, 2002)


def run(recipe, *arguments):
    return CliRunner().invoke(recipe.main, list(map(str, arguments)), catch_exceptions=False)


def listing(folder):
    return sorted(path.name for path in folder.iterdir())


def era5(times):
    """Each time has its own smooth pattern, whichever others are asked for."""
    lat, lon = np.linspace(90, -90, 13), np.arange(0, 360, 15.0)
    phase = (pd.DatetimeIndex(times) - pd.Timestamp("2000")) / pd.Timedelta("1h")
    wave = np.sin(np.radians(2 * lon + 3 * lat[:, None]) + phase.to_numpy()[:, None, None])
    coords = {"time": times, "latitude": lat, "longitude": lon}
    return xr.DataArray((280 + wave).astype("f4"), coords, name="t2m", attrs={"units": "K"})


@pytest.fixture
def serve(monkeypatch):
    """Start a server whose ``answer(path, headers, body)`` gives (status, body[, declared length])."""
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    servers = []

    def start(answer):
        class Handler(BaseHTTPRequestHandler):
            def do_GET(self):
                sent = self.rfile.read(int(self.headers.get("Content-Length", 0)))
                status, body, *length = answer(self.path, self.headers, sent)
                body = body if isinstance(body, bytes) else json.dumps(body).encode()
                self.send_response(status)
                self.send_header("Content-Length", str(length[0] if length else len(body)))
                self.end_headers()
                if self.command != "HEAD":
                    self.wfile.write(body)

            do_POST = do_HEAD = do_GET

            def log_message(self, *_):
                pass

        servers.append(server := HTTPServer(("127.0.0.1", 0), Handler))
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        return f"http://127.0.0.1:{server.server_port}"

    yield start
    for server in servers:
        server.shutdown()
        server.server_close()


class DataStore:
    """The Climate Data Store's processes, jobs and results. ``faults`` are by year."""

    def __init__(self, scratch):
        self.scratch, self.requests, self.faults, self.url = scratch, [], {}, None

    def __call__(self, path, headers, body):
        path, jobs = path.partition("?")[0], f"{self.url}/api/retrieve/v1/jobs"
        if path.endswith("/messages"):
            return 200, {"messages": []}
        if path.startswith("/api") and headers["PRIVATE-TOKEN"] != "test-token":
            return 401, {"title": "Authentication failed"}
        if path.endswith("/processes/reanalysis-era5-single-levels"):
            return 200, {"id": "reanalysis-era5-single-levels"}
        if path.endswith("/execution"):
            self.requests.append(json.loads(body)["inputs"])
            link = {"rel": "monitor", "href": f"{jobs}/{len(self.requests) - 1}"}
            return 201, {"status": "accepted", "links": [link]}
        number = path.removesuffix("/results").rpartition("/")[2]
        if not number.isdigit():
            return 404, {"title": "job not found"}
        request = self.requests[int(number)]
        fault = self.faults.get(request["year"][0])
        if path.startswith("/files"):
            return 200, self.file(request, fault)[: 500 if fault == "short" else None]
        if not path.endswith("/results"):
            status = "failed" if fault == "failed" else "successful"
            return 200, {"status": status, "links": [{"rel": "self", "href": f"{jobs}/{number}"}]}
        if fault == "failed":
            return 400, {"title": "The job has failed"}
        asset = {"href": f"{self.url}/files/{number}", "file:size": len(self.file(request, fault))}
        return 200, {"asset": {"value": asset}}

    def file(self, request, fault):
        year, month, hour = (request[key][0] for key in ("year", "month", "time"))
        hour = "00:00" if fault == "wrong hour" else hour
        field = era5(pd.DatetimeIndex([f"{year}-{month}-{day}T{hour}" for day in request["day"]]))
        field = field.rename(time="valid_time")
        field = field.assign_coords(number=0, expver=("valid_time", ["0001"] * len(field)))
        path = self.scratch / f"{year}{month}{hour[:2]}.nc"
        if not path.exists():
            field.to_netcdf(path)
        if fault != "zip":
            return path.read_bytes()
        with zipfile.ZipFile(packed := io.BytesIO(), "w") as archive:
            archive.write(path, "data_stream-oper_stepType-instant.nc")
        return packed.getvalue()


@pytest.fixture
def cds(serve, tmp_path_factory, monkeypatch):
    pytest.importorskip("ecmwf.datastores")
    monkeypatch.setenv("CDSAPI_KEY", "test-token")
    store = DataStore(tmp_path_factory.mktemp("cds"))
    store.url = serve(store)
    store.fetch = lambda folder, *more: run(era5_cds, folder, "--url", f"{store.url}/api", *YEARS, *more)
    return store


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    """Like ARCO: Zarr format 2, and a time axis that runs past the data."""
    days = [f"{year}-{day}" for year in range(2000, 2004) for day in ("01-01", "01-02", "12-31")]
    field = era5(pd.DatetimeIndex([f"{day}T{hour}" for day in days for hour in ("00", "06")]))
    ds = field.where(field.time < np.datetime64("2003")).to_dataset(name="2m_temperature")
    ds.attrs = {"valid_time_start": "2000-01-01", "valid_time_stop": "2002-12-31"}
    path = tmp_path_factory.mktemp("zarr") / "arco.zarr"
    ds.chunk(time=1).to_zarr(path, zarr_format=2, consolidated=True)
    return path


def test_plan_crosses_year_ends_and_29_february():
    runs = plan(datetime(2020, 1, 1, 6), (2000, 2001), 1)
    assert [list(run.strftime("%F")) for run in runs] == [
        ["2000-01-01", "2000-01-02"],
        ["2000-12-31"],
        ["2001-01-01", "2001-01-02"],
        ["2001-12-31"],
    ]
    assert [run[0].day for run in plan(datetime(2020, 2, 29), (2003, 2004), 0)] == [28, 29]


def test_cds_to_climatology(cds, tmp_path):
    cds.faults["2001"] = "zip"
    assert cds.fetch(tmp_path).exit_code == 0
    assert cds.requests[0] == {
        "product_type": ["reanalysis"],
        "variable": ["2m_temperature"],
        "year": ["2000"],
        "month": ["01"],
        "day": ["01"],
        "time": ["06:00"],
        "data_format": "netcdf",
        "download_format": "unarchived",
    }
    assert run(climatology, tmp_path, tmp_path / "prior.nc", *YEARS).exit_code == 0
    expected = era5(pd.DatetimeIndex([f"{year}-01-01T06" for year in (2000, 2001, 2002)])).astype(float)
    result = xr.load_dataset(tmp_path / "prior.nc")
    np.testing.assert_allclose(result.t2m, expected.mean("time"), rtol=1e-6)
    np.testing.assert_allclose(result.t2m_std, expected.std("time", ddof=1), rtol=1e-5)
    assert result.lengthscale.endswith(" km")


@pytest.mark.parametrize(("fault", "submitted"), [("short", 3), ("failed", 4), ("wrong hour", 4)])
def test_cds_resumes_after_a_fault(cds, tmp_path, fault, submitted):
    cds.faults["2001"] = fault
    assert cds.fetch(tmp_path).exit_code == 1
    assert [path.name for path in tmp_path.glob("*.nc")] == ["cds_2m_temperature_20000101-01T06.nc"]
    if fault == "failed":  # that job stays failed
        cds.requests[1] = cds.requests[1] | {"year": ["1999"]}
    cds.faults = {"1999": "failed"}
    assert cds.fetch(tmp_path).exit_code == 0
    assert len(cds.requests) == submitted
    assert listing(tmp_path) == [f"cds_2m_temperature_{year}0101-01T06.nc" for year in (2000, 2001, 2002)]


def test_cds_asks_again_for_an_expired_job(cds, tmp_path):
    (tmp_path / "cds_2m_temperature_20000101-01T06.job").write_text("gone")
    assert cds.fetch(tmp_path).exit_code == 0
    assert len(listing(tmp_path)) == len(cds.requests) == 3


@pytest.mark.parametrize(("key", "message"), [("", "Set CDSAPI_KEY"), ("other", "Authentication failed")])
def test_cds_without_a_good_key(cds, tmp_path, monkeypatch, key, message):
    monkeypatch.setenv("CDSAPI_KEY", key)
    assert message in cds.fetch(tmp_path).output
    assert not listing(tmp_path)


def test_zarr_to_climatology_with_a_window(store, tmp_path):
    options = (*YEARS, "--window", 1)
    assert run(era5_zarr, tmp_path, "--store", store, *options).exit_code == 0
    (tmp_path / listing(tmp_path)[2]).unlink()
    assert "lacks 2 of the 9 times" in run(climatology, tmp_path, tmp_path / "prior.nc", *options).output
    assert run(era5_zarr, tmp_path, "--store", store, *options).output.count("Wrote") == 1
    assert run(climatology, tmp_path, tmp_path / "prior.nc", *options).exit_code == 0
    days = [f"{year}-{day}T06" for year in (2000, 2001, 2002) for day in ("01-01", "01-02", "12-31")]
    result = xr.load_dataset(tmp_path / "prior.nc")["2m_temperature"]
    np.testing.assert_allclose(result, era5(pd.DatetimeIndex(days)).mean("time"), rtol=1e-6)
    assert "would overwrite" in run(climatology, tmp_path, tmp_path / listing(tmp_path)[0], *options).output


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (("--years", 2000, 2003), "2003-01-01 06"),
        ((*YEARS, "--time", "2020-01-01T03"), "lacks 3"),
        ((*YEARS, "--variable", "t2m"), "2m_temperature"),
        (("--years", 2002, 2000), "in order"),
    ],
)
def test_zarr_refuses_what_the_store_lacks(store, tmp_path, options, message):
    result = run(era5_zarr, tmp_path, "--store", store, *options)
    assert result.exit_code == 1 and message in result.output
    assert not listing(tmp_path)


def test_zarr_saves_no_empty_field(tmp_path):
    field = era5(pd.DatetimeIndex(["2000-01-01T06"])) * np.nan
    field.to_dataset(name="2m_temperature").to_zarr(tmp_path / "wb2.zarr", zarr_format=2)
    result = run(era5_zarr, tmp_path / "out", "--store", tmp_path / "wb2.zarr", "--years", 2000, 2000)
    assert "no values" in result.output and not listing(tmp_path / "out")


def test_elements_are_fetched_once_in_two_hours(serve, tmp_path):
    asked = []
    url = serve(lambda path, *_: asked.append(path) or (200, TLE)) + "/gp.php"
    for _ in range(2):
        assert run(elements, tmp_path, "--url", url).exit_code == 0
    assert asked == ["/gp.php?GROUP=weather&FORMAT=tle"]
    assert (tmp_path / "weather.txt").read_bytes() == TLE


def test_elements_can_be_fetched_as_omm(serve, tmp_path):
    omm = (
        b"EPOCH,MEAN_MOTION,ECCENTRICITY,INCLINATION,RA_OF_ASC_NODE,ARG_OF_PERICENTER,MEAN_ANOMALY,"
        b"NORAD_CAT_ID,BSTAR\r\n2026-12-01T00:00:00.000000,14.26,.001,98.65,135,100,260,100123,.6E-4\r\n"
    )
    url = serve(lambda path, *_: (200, omm if path.endswith("FORMAT=csv") else TLE))
    assert run(elements, tmp_path, "--url", url, "--format", "csv").exit_code == 0
    assert (tmp_path / "weather.csv").read_bytes() == omm


@pytest.mark.parametrize(
    ("answer", "message"),
    [
        ((200, b"No GP data found"), "No GP data found"),
        ((200, b""), "no two-line elements"),
        ((403, b"GP data has not updated"), "403: GP data has not updated"),
        ((200, TLE, 2 * len(TLE)), "not fetched"),
        ((200, TLE[:-20]), "69-column"),
    ],
)
def test_a_bad_answer_leaves_the_earlier_elements(serve, tmp_path, answer, message):
    (path := tmp_path / "weather.txt").write_text("earlier")
    os.utime(path, (0, 0))
    result = run(elements, tmp_path, "--url", serve(lambda *_: answer))
    assert result.exit_code == 1 and message in result.output
    assert listing(tmp_path) == ["weather.txt"] and path.read_text() == "earlier"
