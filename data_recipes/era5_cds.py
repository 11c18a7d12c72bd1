"""Fetch ERA5 on single levels from the Climate Data Store."""

import datetime
import os
import tempfile
from pathlib import Path
from typing import Any

import click
import pandas as pd

from data_recipes.pieces import missing, plan, reporting, save, season_options
from xdamp.errors import InputError
from xdamp.io.fields import open_field, write_whole

_URL = "https://cds.climate.copernicus.eu/api"
_DATASET = "reanalysis-era5-single-levels"


@click.command(context_settings={"show_default": True})
@click.argument("folder", type=click.Path(file_okay=False, path_type=Path))
@season_options
@click.option("--variable", default="2m_temperature", help="As the Climate Data Store names it.")
@click.option("--url", default=_URL, help="The root of the API.")
def main(
    folder: Path, time: datetime.datetime, years: tuple[int, int], window: int, variable: str, url: str
) -> None:
    """Fetch into FOLDER the ERA5 fields that a climatology needs. Run it again to resume.

    Set CDSAPI_KEY to your personal access token, and accept the dataset's licence on its web page.
    """
    with reporting():
        todo = missing(folder, f"cds_{variable}", plan(time, years, window))
        if not todo:
            return
        if not (key := os.environ.get("CDSAPI_KEY", "").strip()):
            raise InputError(
                "Set CDSAPI_KEY to the personal access token on your Climate Data Store profile."
            )
        try:
            from ecmwf.datastores import Client
            from ecmwf.datastores.processing import DownloadError, ProcessingFailedError
        except ImportError:
            raise InputError("This recipe needs a client: pip install ecmwf-datastores-client") from None
        client = Client(url=url.rstrip("/"), key=key, progress=False, maximum_tries=10, retry_after=30)
        for path, times in todo.items():
            # A request can queue for hours, so its number is kept for a run that is interrupted.
            ticket = path.with_suffix(".job")
            job = _earlier_job(client, ticket) or _submit(client, ticket, variable, times)
            with tempfile.TemporaryDirectory(prefix=".xdamp-partial-", dir=folder) as scratch:
                try:
                    answer = job.download(str(Path(scratch) / "answer"))
                except (DownloadError, ProcessingFailedError) as error:
                    raise InputError(f"{path.name} was not fetched: {error}") from error
                try:
                    with open_field(answer) as field:  # NetCDF, or a zip of it whatever was asked
                        save(field, times, path)
                except InputError:
                    ticket.unlink()  # the same job would give the same answer
                    raise
            ticket.unlink()


def _earlier_job(client: Any, ticket: Path) -> Any:
    """The job of an interrupted run, unless it has failed or its result has expired."""
    from requests import HTTPError

    if not ticket.exists():
        return None
    try:
        job = client.get_remote(ticket.read_text().strip())
        status = job.status
        if status == "successful":
            job.get_results()
    except HTTPError as error:
        if error.response is None or error.response.status_code not in (404, 410):
            raise
        return None
    return job if status in ("accepted", "running", "successful") else None


def _submit(client: Any, ticket: Path, variable: str, times: pd.DatetimeIndex) -> Any:
    request = {
        "product_type": ["reanalysis"],
        "variable": [variable],
        "year": [f"{times[0]:%Y}"],
        "month": [f"{times[0]:%m}"],
        "day": [f"{time:%d}" for time in times],
        "time": [f"{times[0]:%H}:00"],
        "data_format": "netcdf",
        "download_format": "unarchived",
    }
    job = client.submit(_DATASET, request)
    write_whole(ticket, lambda draft: draft.write_text(job.request_id))
    return job


if __name__ == "__main__":
    main()
