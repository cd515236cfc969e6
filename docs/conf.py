"""Builds the manual as a searchable site: sphinx-build docs build/site"""

project = html_title = "lidarctl"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme = "furo"
html_show_copyright = False
myst_heading_anchors = 3  # So that the same links work on the site and in the repository.

default_role = "code"  # Docstrings quote names as Markdown does.
napoleon_custom_sections = [("Keys", "params_style")]
autodoc_member_order = "bysource"
autodoc_typehints = "none"
