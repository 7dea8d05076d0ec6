"""Sphinx's settings for `make docs`."""

import re

import nsgrid

project = "nsgrid"
release = nsgrid.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx_copybutton"]

# Headings get the anchors that GitHub gives them, so a link works in both places.
myst_heading_anchors = 3
smartquotes_action = "D"  # Dashes only: a quoted option must paste as code.

# In a docstring, `name` is code, and a link if it names something in the reference.
default_role = "py:obj"
autodoc_member_order = "bysource"
autodoc_inherit_docstrings = False
# The docstrings give the types in the user's words.
autodoc_typehints = "none"
napoleon_use_ivar = True
napoleon_use_param = False
napoleon_use_rtype = False

html_theme = "furo"
html_title = f"nsgrid {release}"
html_show_copyright = False
html_copy_source = False
html_static_path = ["site.css"]
html_css_files = ["site.css"]
copybutton_exclude = ".linenos, .gp, .go"


def link_pages(app, what, name, value, options, lines):
    """Turn a docstring's "docs/page.md" into a link, which the build then checks."""
    lines[:] = [re.sub(r"docs/([\w/-]+)\.md", r":doc:`/\1`", line) for line in lines]


def setup(app):
    app.connect("autodoc-process-docstring", link_pages)
