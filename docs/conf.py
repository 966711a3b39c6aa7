"""Sphinx settings. Build with ``python -m sphinx -W docs docs/_build``; no network is needed."""

import re
from pathlib import Path

from vip_rexpaco import __version__

project = "vip_rexpaco"
release = __version__

extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx-mathjax-offline"]
exclude_patterns = ["_build", "jupyter_execute"]
default_role = "py:obj"

myst_enable_extensions = ["amsmath", "dollarmath"]
myst_heading_anchors = 3
nb_execution_mode = "off"  # the notebooks hold their outputs: see tutorials/run_all.py
nb_merge_streams = True
autodoc_member_order = "bysource"
autodoc_typehints = "none"  # the docstrings give shapes and units, which types cannot
napoleon_google_docstring = False
napoleon_custom_sections = [("Attributes", "params_style")]  # several may share a description
napoleon_use_param = False  # keeps parameters that share a description on one line
napoleon_use_rtype = False

html_theme = "furo"
html_title = f"{project} {release}"
html_show_copyright = False
html_static_path = ["_static"]
html_css_files = ["manual.css"]
html_js_files = ["manual.js"]


def copy_tutorials(app):
    """Sphinx reads only this folder, so the notebooks are copied into it."""
    folder = Path(app.srcdir, "tutorials")
    folder.mkdir(exist_ok=True)
    for old in folder.glob("*.ipynb"):
        old.unlink()
    for notebook in Path(app.srcdir).parent.glob("tutorials/*.ipynb"):
        (folder / notebook.name).write_bytes(notebook.read_bytes())


def relink(app, name, source):
    """Links are written to work in the repository; point them at the copies instead."""
    source[0] = re.sub(r"\]\(\.\./docs/", "](../", source[0])
    source[0] = re.sub(r"\]\(\.\./tutorials/", "](tutorials/", source[0])


def setup(app):
    app.connect("builder-inited", copy_tutorials)
    app.connect("source-read", relink)
