"""Sphinx's settings for the manual, which `make docs` builds."""

import mcfarm

project, release = "mcfarm", mcfarm.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
suppress_warnings = ["misc.highlighting_failure"]  # Pygments has no lexer for CSV.
html_theme, html_title = "furo", "mcfarm"
html_show_copyright = html_copy_source = False
myst_heading_anchors = 3  # so that a link to a heading works both here and on GitHub
smartquotes = False  # which would turn the two hyphens of an option into a dash

default_role = "code"
autodoc_typehints = "none"  # Each docstring says what its arguments take, and in which unit.
napoleon_use_ivar = True
toc_object_entries_show_parents = "hide"
