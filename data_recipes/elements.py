"""Fetch current orbital elements from CelesTrak."""

import time
from http.client import HTTPException
from pathlib import Path
from urllib.error import HTTPError
from urllib.parse import urlencode
from urllib.request import Request, urlopen

import click

from data_recipes.pieces import reporting
from xdamp.errors import InputError
from xdamp.io.fields import write_whole
from xdamp.satellites.elements import read_elements

_URL = "https://celestrak.org/NORAD/elements/gp.php"
#: CelesTrak updates every two hours, and refuses clients that ask again sooner.
_FRESH_SECONDS = 2 * 3600


@click.command(context_settings={"show_default": True})
@click.argument("folder", type=click.Path(file_okay=False, path_type=Path))
@click.option("--group", "groups", multiple=True, default=["weather"], help="A CelesTrak group; repeatable.")
@click.option(
    "--format",
    "form",
    type=click.Choice(["tle", "csv"]),
    default="tle",
    help="Two-line elements, or OMM as CSV, which also has the satellites numbered from 100000.",
)
@click.option("--url", default=_URL, help="The address of the query.")
def main(folder: Path, groups: tuple[str, ...], form: str, url: str) -> None:
    """Fetch each group's elements into FOLDER/GROUP.txt or GROUP.csv, unless that is under two hours old."""
    with reporting():
        if not url.startswith(("https://", "http://")):
            raise InputError(f"--url {url} must start with https:// or http://.")
        folder.mkdir(parents=True, exist_ok=True)
        for group in groups:
            if not group.replace("-", "").isalnum():
                raise InputError(f"--group {group} must be letters, digits and hyphens, such as 'weather'.")
            path = folder / f"{group}.{'txt' if form == 'tle' else form}"
            if path.exists() and time.time() - path.stat().st_mtime < _FRESH_SECONDS:
                click.echo(f"Kept {path}, which is under two hours old.")
            else:
                _fetch(f"{url}?{urlencode({'GROUP': group, 'FORMAT': form})}", path)


def _fetch(address: str, path: Path) -> None:
    try:
        with urlopen(Request(address, headers={"User-Agent": "xdamp"}), timeout=60) as answer:
            body = answer.read()
    except HTTPError as error:
        with error:
            said = " ".join(error.read(300).decode(errors="replace").split())
        raise InputError(f"{address} answered {error.code}: {said}") from error
    except (OSError, HTTPException) as error:
        raise InputError(f"{address} was not fetched ({error!r}). Run this again.") from error
    try:  # An unknown group is answered with a sentence and status 200.
        count = len(read_elements(body.decode(errors="replace") + "\n\n"))
    except InputError as error:
        raise InputError(f"The answer from {address} is not saved: {error}") from error
    write_whole(path, lambda draft: draft.write_bytes(body))
    click.echo(f"Wrote {count} satellites to {path}")


if __name__ == "__main__":
    main()
