"""Read gridded files, and write outputs safely."""

from xdamp.files.expver import tidy
from xdamp.files.writing import check_output, write_whole

__all__ = ["check_output", "tidy", "write_whole"]
