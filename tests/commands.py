"""Run the command line in this process."""

import re
import shlex
from pathlib import Path

from click.testing import CliRunner

from xdamp.cli import main


def run(line):
    result = CliRunner().invoke(main, shlex.split(line), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result


def refused(line):
    """The one line of an error, which leaves every file as it was."""
    before = {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}
    result = CliRunner().invoke(main, shlex.split(line), catch_exceptions=False)
    assert result.exit_code in (1, 2), result.output
    assert re.fullmatch(r"Error: .*\n", result.stderr)
    assert before == {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}
    return result.stderr
