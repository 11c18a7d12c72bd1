"""``python -m xdamp`` is the command line."""

from xdamp.cli import main

if __name__ == "__main__":
    main(prog_name="xdamp")
