"""Build the site with `sphinx-build -W docs <folder>`."""

from importlib import metadata

project = "pp_polyrestrict"
release = metadata.version(project)

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["_build"]

# The pages are read on a git host too, so headings get the same anchors as there. A link to a file that is no page,
# such as a notebook, becomes a download.
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3

default_role = "literal"  # docstrings put code in single backticks, as Markdown does
smartquotes = False  # they would curl the quotes of an option's value
napoleon_use_ivar = True
napoleon_attr_annotations = False  # they would show the private modules
autodoc_default_options = {"members": True}
autodoc_member_order = "bysource"
autodoc_typehints = "none"
add_module_names = False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"{project} {release}"
html_show_copyright = False


def _hide_constructors(app, what, name, obj, options, signature, returns):
    """Users get results and errors from the studies, and never make one."""
    return ("", None) if what in ("class", "exception") else None


def setup(app):
    app.connect("autodoc-process-signature", _hide_constructors)
