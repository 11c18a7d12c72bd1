"""Read gridded files, and write outputs safely."""

from xdamp.files.expver import tidy
from xdamp.files.opening import open_field
from xdamp.files.writing import check_output, write_whole

__all__ = ["check_output", "open_field", "tidy", "write_whole"]
