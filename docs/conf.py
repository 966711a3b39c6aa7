"""Sphinx settings. Build with ``python -m sphinx -W docs docs/_build``; no network is needed."""

from vip_rexpaco import __version__

project = "vip_rexpaco"
release = __version__

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["_build"]
default_role = "py:obj"

myst_heading_anchors = 3
autodoc_member_order = "bysource"
autodoc_typehints = "none"  # the docstrings give shapes and units, which types cannot
napoleon_google_docstring = False
napoleon_use_ivar = True
napoleon_use_rtype = False

html_show_copyright = False
html_theme_options = {"page_width": "1100px", "sidebar_width": "230px"}
