"""Options that several commands share."""

import re
from typing import Any

import click

_READ_KEYS = ("lat", "lon", "x", "y", "time", "dayfirst", "decimal", "encoding", "min_quality")


def _pairs(ctx: click.Context, param: click.Parameter, given: tuple[str, ...]) -> dict[str, Any]:
    pairs = {}
    for item in given:
        key, _, value = (part.strip() for part in item.partition("="))
        if not key or not value:
            raise click.BadParameter(f"'{item}' must be written as {param.metavar}.")
        if key in pairs:
            raise click.BadParameter(f"'{key}' is given twice.")
        pairs[key] = value
    return pairs


def _indices(ctx: click.Context, param: click.Parameter, given: tuple[str, ...]) -> dict[str, int | slice]:
    found: dict[str, int | slice] = {}
    for dim, text in _pairs(ctx, param, given).items():
        if not re.fullmatch(r"-?\d+|(-?\d+)?:(-?\d+)?", text):
            raise click.BadParameter(f"'{text}' must be an index such as 0 or -1, or a range such as 0:12.")
        ends = [int(end) if end else None for end in text.split(":")]
        found[dim] = slice(*ends) if ":" in text else int(text)
    return found


def _reader_arguments(ctx: click.Context, param: click.Parameter, given: tuple[str, ...]) -> dict[str, Any]:
    pairs = _pairs(ctx, param, given)
    if unknown := [key for key in pairs if key not in _READ_KEYS]:
        raise click.BadParameter(f"'{unknown[0]}' is not one of {', '.join(_READ_KEYS)}.")
    kinds = {"dayfirst": click.BOOL, "min_quality": click.INT}
    return {key: kinds.get(key, click.STRING).convert(text, param, ctx) for key, text in pairs.items()}


variable = click.option("--variable", metavar="NAME", help="The field, if the file holds several.")
truth_variable = click.option(
    "--truth-variable", metavar="NAME", help="The truth's field. Default: the same name, or its only one."
)
sel = click.option(
    "--sel",
    metavar="COORD=LABEL",
    multiple=True,
    callback=_pairs,
    help="Take slices by label, such as time=2019-08 or level=500. Repeatable.",
)
isel = click.option(
    "--isel",
    metavar="DIM=INDEX",
    multiple=True,
    callback=_indices,
    help="Take slices by position, such as time=0, time=-1 or time=0:12. Repeatable.",
)
read = click.option(
    "--read",
    metavar="KEY=VALUE",
    multiple=True,
    callback=_reader_arguments,
    help="How to read the observations, where the file does not settle it. lat, lon, x, y and time name "
    "columns; also dayfirst=true, decimal=, (a comma), encoding=cp1252 and min_quality=5. Repeatable.",
)
