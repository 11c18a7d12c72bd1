"""Read gridded files, and write outputs safely."""

from xdamp.io.fields.expver import tidy
from xdamp.io.fields.opening import open_field
from xdamp.io.writing import check_output, write_whole

__all__ = ["check_output", "open_field", "tidy", "write_whole"]
