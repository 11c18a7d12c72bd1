"""Sphinx settings. The build needs no network."""

import sys
from types import ModuleType

import xarray as xr

import xdamp

# Autodoc names a function after its module, so this shows each accessor method as field.damp.<name>.
sys.modules["field"] = ModuleType("field")
sys.modules["field.damp"] = damp = ModuleType("field.damp")
accessor = xr.DataArray().damp
vars(damp).update({name: getattr(accessor, name) for name in dir(accessor) if not name.startswith("_")})

project = "xdamp"
release = version = xdamp.__version__

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx_gallery.gen_gallery"]
exclude_patterns = ["_build"]

html_theme = "furo"
html_title = f"xdamp {release}"
html_show_copyright = False
html_show_sourcelink = False

myst_enable_extensions = ["colon_fence", "deflist", "dollarmath"]
myst_heading_anchors = 3

autodoc_member_order = "bysource"
autodoc_typehints = "none"  # Most are Any; the docstrings say what each argument takes.
napoleon_google_docstring = False
napoleon_use_ivar = True
napoleon_use_param = napoleon_use_rtype = False  # Parameters that share a description stay together.
napoleon_attr_annotations = False
default_role = "literal"

sphinx_gallery_conf = {
    "examples_dirs": "../examples",
    "gallery_dirs": "gallery",
    "filename_pattern": r"\.py$",  # run every example, not only those named plot_*
    "within_subsection_order": "FileNameSortKey",
    "abort_on_example_error": True,
    "download_all_examples": False,
    "remove_config_comments": True,
    "min_reported_time": 3600,
    "write_computation_times": False,
}
