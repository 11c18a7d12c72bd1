"""Warnings and errors as one line each, in the command line's own words."""

import re
import shlex
import signal
import sys
import threading
import warnings
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import click

from xdamp.errors import ConvergenceError, ConvergenceWarning, InputError

#: A long series can repeat a warning for each block, with other numbers in it.
_REPEATS = 3
#: The library's messages name Python arguments. Each row applies if the command has that option.
_WORDING = (
    ("qc", r"\bqc=True", "--qc"),
    ("reports", r"Posterior\.observations has", "--reports writes"),
    ("obs_variable", r"read_observations\(path, variable\)", "--obs-variable"),
    ("obs_units", r"\bunits=", "--obs-units "),
    ("stations", r"as in read_observations\(path, stations=$", "with --stations "),
    ("stations", r"\bstations=", "--stations "),
    ("grid", r"Open the field with xdamp\.open_field\(.*?\)", "Give that file as --grid"),
    ("grid", r"open_field\([^()]*\bgrid=[^()]*\)|\bgrid=", "--grid "),
    ("read", r"(?<=name them )in read_observations", "with --read lat=NAME --read lon=NAME"),
    ("read", r"(?<=right one )in read_observations", "with --read or --obs-variable"),
    ("read", r" (in|to) read_observations\b", ""),
    ("read", r"(?<!--read )\b(lat|lon|x|y|time|dayfirst|decimal|encoding|min_quality)=", r"--read \1="),
    ("method", r"Raise max_iterations in the method's settings, or use", "Use"),
    ("method", r"\b(method|interpolation)=\"(\w+)\"", r"--\1 \2"),
    ("obs_error", r"\bobs_error\b=?", "--obs-error "),
    ("sigma", r"\b(?:Matern )?(lengthscale|sigma|nu|timescale|window|vertical|transform|bounds)=", r"--\1 "),
    ("sigma", r"\b(terrain|ensemble|resolution|step|levels|folds|quantiles)=", r"--\1 "),
    ("sigma", r"\b(positive|barrier)=True", r"--\1"),
    ("region", r"\bregion=", "--region "),
    ("sigma", r"\bprior=", "--lengthscale, --sigma"),
    ("isel", r"\.isel\((.*?)\), or average over them", lambda m: "--isel " + m[1].replace(", ", " --isel ")),
    (
        "sel",
        r"If it holds points, tracks or swaths, use read_observations\.",
        "Is it a file of observations?",
    ),
)


class Program(click.Group):
    """Runs a command so that no failure ends in a traceback, unless Python is run with ``-X dev``."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        ctx.meta["xdamp.command"] = shlex.join(["xdamp", *args])
        with _short_usage_errors():
            return super().parse_args(ctx, args)

    def invoke(self, ctx: click.Context) -> Any:
        with _short_usage_errors(), _short_warnings(ctx), _tidy_termination():
            try:
                return super().invoke(ctx)
            except (click.ClickException, click.Abort, click.exceptions.Exit, BrokenPipeError):
                raise
            except Exception as error:
                if sys.flags.dev_mode:
                    raise
                raise click.ClickException(_reworded(_cause(error), ctx)) from error


def command_line() -> str:
    """The running command, as it could be typed again."""
    typed = click.get_current_context().meta["xdamp.command"]
    return typed.encode("utf-8", "backslashreplace").decode()


def _cause(error: Exception) -> str:
    if isinstance(error, ConvergenceWarning):
        return f"{error} Nothing was written."
    if isinstance(error, InputError | ConvergenceError):
        return str(error)
    if isinstance(error, MemoryError):
        return "Out of memory. Use a coarser grid, a region or fewer reports."
    if isinstance(error, OSError) and error.strerror:
        return f"{error.strerror}: '{error.filename}'." if error.filename else f"{error.strerror}."
    return f"{type(error).__name__}: {error} (for the traceback, run 'python -X dev -m xdamp ...')."


def _reworded(message: str, ctx: click.Context) -> str:
    command = ctx.command.commands.get(ctx.invoked_subcommand)  # type: ignore[attr-defined]
    options = {param.name for param in getattr(command, "params", ())}
    if "obs_units" in options:
        message = re.sub(
            r"obs\.attrs\['units'\] = ('.*?') or read_observations\(.*?\)", r"--obs-units \1", message
        )
    # File names and values are quoted, and stay as they are.
    parts = re.split(r"((?<!\w)'[^']*')", message)
    for option, pattern, words in _WORDING:
        if option in options:
            parts[::2] = [re.sub(pattern, words, part) for part in parts[::2]]  # type: ignore[call-overload]
    parts[::2] = [re.sub(r"(--[a-z-]+) ([ .,:])", r"\1\2", part) for part in parts[::2]]
    return _one_line("".join(parts))


def _one_line(text: str) -> str:
    """Text from a file may hold control characters, which a terminal would obey."""
    text = re.sub(r"\s*\n\s*", " ", text.strip())
    return "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in text)


@contextmanager
def _short_usage_errors() -> Iterator[None]:
    try:
        yield
    except click.exceptions.NoArgsIsHelpError:
        raise
    except click.UsageError as error:
        path = error.ctx.command_path if error.ctx else "xdamp"
        short = click.ClickException(_one_line(f"{error.format_message()} See '{path} --help'."))
        short.exit_code = error.exit_code  # type: ignore[misc]
        raise short from None


@contextmanager
def _short_warnings(ctx: click.Context) -> Iterator[None]:
    shown: set[str] = set()
    kinds: Counter[str] = Counter()

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        from tqdm import tqdm

        if (text := _reworded(str(message), ctx)) not in shown:
            shown.add(text)
            kinds[kind := re.sub(r"[-\d.,e+]+", "", text)] += 1
            if kinds[kind] <= _REPEATS:
                with tqdm.external_write_mode(sys.stderr):
                    click.echo(f"Warning: {text}", err=True)

    with warnings.catch_warnings():
        warnings.showwarning = show
        yield
    if more := sum(max(count - _REPEATS, 0) for count in kinds.values()):
        click.echo(f"Warning: {more:,} more like those above.", err=True)


@contextmanager
def _tidy_termination() -> Iterator[None]:
    """A job that is told to stop removes its unfinished output."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    earlier = signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, earlier)
