"""``python -m xdamp`` is the command line."""

from xdamp.cli import run

if __name__ == "__main__":
    run()
