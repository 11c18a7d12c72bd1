"""Options that several commands share."""

import re
from collections.abc import Callable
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


def _numbers_or_names(ctx: click.Context, param: click.Parameter, given: tuple[str, ...]) -> list[Any]:
    return [_number_or_name(text) for text in given]


def _number_or_name(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def _length(ctx: click.Context, param: click.Parameter, text: str | None) -> float | str | None:
    return None if text is None else _number_or_name(text)


def _names(ctx: click.Context, param: click.Parameter, given: tuple[str, ...]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(given))


def numbers(ctx: click.Context, param: click.Parameter, text: str | None) -> list[float] | None:
    try:
        return None if text is None else [float(part) for part in text.split(",")]
    except ValueError:
        raise click.BadParameter(f"'{text}' must be numbers with commas between them.") from None


def probabilities(ctx: click.Context, param: click.Parameter, text: str | None) -> list[float] | None:
    found = numbers(ctx, param, text)
    if found is not None and not all(0 < each < 1 for each in found):
        raise click.BadParameter(f"'{text}' must be probabilities between 0 and 1, such as 0.05,0.95.")
    return found and sorted(set(found))


def region(ctx: click.Context, param: click.Parameter, text: str | None) -> Any:
    if text is None or text in ("observed", "all"):
        return text
    if len(found := numbers(ctx, param, text) or ()) != 4:
        raise click.BadParameter(f"'{text}' must be west, east, south and north, such as -15,40,35,70.")
    return tuple(found)


def _bounds(ctx: click.Context, param: click.Parameter, text: str | None) -> Any:
    if text is None:
        return None
    ends = [_number_or_name(part) if part.strip() else None for part in text.split(",")]
    if len(ends) != 2 or any(isinstance(end, str) for end in ends):
        raise click.BadParameter(f"'{text}' must be written as 0,100, or as 0, for one bound.")
    return tuple(ends)


def _together(*options: Callable) -> Callable:
    """One decorator, which lists the options in this order."""

    def decorate(command: Callable) -> Callable:
        for option in reversed(options):
            command = option(command)
        return command

    return decorate


variables = click.option(
    "--variable",
    metavar="NAME",
    multiple=True,
    callback=_names,
    help="The variable, if there are several. Repeat it to analyse more than one.",
)
variable = click.option("--variable", metavar="NAME", help="The field, if the file holds several.")
truth_variable = click.option(
    "--truth-variable", metavar="NAME", help="The truth's field. Default: the same name, or its only one."
)
_sel = click.option(
    "--sel",
    metavar="COORD=LABEL",
    multiple=True,
    callback=_pairs,
    help="Take slices by label, such as time=2019-08 or level=500. Repeatable.",
)
_isel = click.option(
    "--isel",
    metavar="DIM=INDEX",
    multiple=True,
    callback=_indices,
    help="Take slices by position, such as time=0, time=-1 or time=0:12. Repeatable.",
)
_read = click.option(
    "--read",
    metavar="KEY=VALUE",
    multiple=True,
    callback=_reader_arguments,
    help="How to read the observations, where the file does not settle it. lat, lon, x, y and time name "
    "columns; also dayfirst=true, decimal=, (a comma), encoding=cp1252 and min_quality=5. Repeatable.",
)
slices = _together(
    _sel,
    _isel,
    click.option(
        "--grid", metavar="FILE", help="The cells' positions, if the field lacks them, such as an ICON grid."
    ),
)
background = _together(variables, slices)
background_and_obs = _together(click.argument("background"), click.argument("obs", nargs=-1, required=True))
analysis_output = _together(
    click.option("-o", "--output", metavar="OUT", required=True, help="The result: .nc, .zarr or .tif."),
    click.option("--std", is_flag=True, help="Also write the error map, as the variable NAME_std."),
)
reports = click.option("--reports", metavar="TABLE", help="Write each report's fate: .csv, .tsv or .parquet.")
prior = _together(
    click.option("--prior", metavar="FIT", help="Use a saved fit. Default: xdamp chooses the model."),
    click.option(
        "--lengthscale",
        metavar="LENGTH",
        help="Of the background's errors: 300km, 5deg or 0.2rad. Default: fitted.",
    ),
    click.option(
        "--sigma", type=float, help="Their standard deviation, in the field's units. Default: fitted."
    ),
    click.option("--nu", type=float, help="Their smoothness: in (0, 1], or 2 or 3. Default: 1."),
    click.option(
        "--timescale", metavar="DURATION", help="Their correlation time, such as 12h, to join the times."
    ),
    click.option(
        "--vertical",
        metavar="LENGTH",
        callback=_length,
        help="Their vertical correlation length, to join the levels: 200m, or a bare number in ln p.",
    ),
    click.option("--barrier", is_flag=True, help="Stop correlation at NaN cells, such as land."),
    click.option(
        "--positive", is_flag=True, help="Keep the field positive. Sigma is then relative: 0.3 is 30%."
    ),
    click.option(
        "--transform", type=click.Choice(["sqrt", "log"]), help="Analyse this function of the values."
    ),
    click.option(
        "--bounds",
        metavar="LOW,HIGH",
        callback=_bounds,
        help="Keep the analysis within these, such as 0,100.",
    ),
    click.option(
        "--ensemble", metavar="FILE", help="Members or past anomalies, whose covariance joins the prior."
    ),
)
observations = _together(
    click.option(
        "--terrain", metavar="FILE", help="The grid's surface height, to allow for each report's elevation."
    ),
    click.option(
        "--terrain-variable", metavar="NAME", help="The terrain's field, if its file holds several."
    ),
    click.option(
        "--obs-error",
        metavar="NUMBER|COLUMN",
        multiple=True,
        callback=_numbers_or_names,
        help="A report's standard deviation in the field's units, or a column of them. "
        "Default: the file's own errors, or else fitted.",
    ),
    click.option(
        "--obs-variable",
        metavar="NAME",
        multiple=True,
        help="The column of values. Default: the field's name, or 'value'.",
    ),
    click.option(
        "--obs-units",
        metavar="UNITS",
        multiple=True,
        help="The values' units, such as degC, if the file has none.",
    ),
    click.option(
        "--stations", metavar="FILE", help="The stations' positions, for a table that only names them."
    ),
    _read,
    click.option(
        "--window",
        metavar="DURATION",
        help="How far from a valid time a report may be. Default: half the step.",
    ),
    click.option(
        "--qc", is_flag=True, help="Reject reports that the background and their neighbours contradict."
    ),
    click.option(
        "--interpolation",
        type=click.Choice(["linear", "nearest"]),
        default="linear",
        help="From the grid to the reports. Default: linear.",
    ),
)
method = click.option(
    "--method",
    type=click.Choice(["message-passing", "3dvar", "exact"]),
    help="The engine. Default: xdamp chooses. On a small grid, exact starts sooner.",
)
