"""The command line."""

import gc
import sys

import click

from xdamp._version import __version__
from xdamp.cli.assimilate import assimilate, fill, grid
from xdamp.cli.console import Program
from xdamp.cli.fitting import fit, validate
from xdamp.cli.predict import predict
from xdamp.cli.review import plot, score


@click.group("xdamp", cls=Program, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, message="xdamp %(version)s")
def main() -> None:
    """Merge observations into gridded fields.

    Start with 'xdamp demo'. Each command has its own --help.
    """


@click.command(short_help="Run an example, offline.")
def demo() -> None:
    """Correct a global forecast with observations along satellite tracks.

    Prints the error before and after, and writes xdamp-demo.nc and xdamp-demo.png in the current folder.
    The weather is synthetic, so nothing is downloaded.
    """
    import matplotlib

    from xdamp import demo

    matplotlib.use("Agg")
    demo.run(click.echo)


for _command in (demo, assimilate, grid, fill, fit, validate, predict, score, plot):
    main.add_command(_command)


def run() -> None:
    """``main`` in a process of its own. A short job is mostly the loading and unloading of libraries."""
    # No file holds a pint array and no command starts a cluster, but xarray would import these to check.
    for unused in ("pint", "distributed"):
        sys.modules.setdefault(unused, None)  # type: ignore[arg-type]
    # Libraries make many objects that last, which Python would search for garbage again and again.
    gc.set_threshold(100_000)
    gc.freeze()
    try:
        main(prog_name="xdamp")
    finally:
        gc.freeze()
