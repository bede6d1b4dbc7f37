"""The settings of the site: ``sphinx-build -W docs build/site``."""

from importlib.metadata import version as installed_version

from rsciio_detectors.core.options.table import READING

_TAKING_OPTIONS = ("file_reader", "read_events", "iter_events", "read_sparse", "explore")
_SINGLE_PAGES = ("install", "tutorial", "glossary", "speed", "upgrading", "architecture")

project = "rsciio-detectors"
release = installed_version(project)
copyright = "the authors of rsciio-detectors"

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_heading_anchors = 3
autodoc_typehints = "none"
autodoc_member_order = "bysource"
napoleon_use_rtype = False
napoleon_use_ivar = True
default_role = "literal"

html_theme = "pydata_sphinx_theme"
html_title = project
html_show_sourcelink = False
html_theme_options = {"header_links_before_dropdown": 7}
html_sidebars = {page: [] for page in _SINGLE_PAGES}


def _without_shared_options(app, what, name, documented, options, lines):
    """Leave the options to their own page, and not repeat them under each function."""
    if name.rpartition(".")[2] not in _TAKING_OPTIONS:
        return
    first = next(k for k, line in enumerate(lines) if line.partition(" : ")[0] in READING)
    lines[first : lines.index("Returns")] = ["**options", "    See :doc:`options`.", ""]


def setup(app):
    """Edit the docstrings before Napoleon reads them."""
    app.connect("autodoc-process-docstring", _without_shared_options, priority=100)
