"""Sphinx's settings. `tox -e docs` builds the site."""

from typing import Any

import relayopt

project, release, html_title = "relayopt", relayopt.__version__, "relayopt"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx-mathjax-offline"]
html_theme = "furo"
html_show_copyright = False
html_static_path, html_css_files = ["_static"], ["manual.css"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
autodoc_typehints = "none"
autodoc_member_order = "bysource"
autodoc_inherit_docstrings = False
default_role = "code"
napoleon_use_rtype = False
napoleon_use_ivar = True
napoleon_attr_annotations = False  # shapes and units say more than the types
suppress_warnings = ["ref.python"]  # words of a shape, such as "users", are also fields' names


def _skip_fields(
    app: Any, what: str, name: str, value: Any, skip: bool, options: Any
) -> bool | None:
    """A record's docstring already lists its fields, as `help()` shows them."""
    owner = app.env.temp_data.get("autodoc:class")
    record = getattr(relayopt, owner or "", None) or getattr(relayopt.plugin, owner or "", None)
    listed = what == "class" and f"\n{name}\n    " in (getattr(record, "__doc__", None) or "")
    return True if listed else None


def setup(app: Any) -> None:
    app.connect("autodoc-skip-member", _skip_fields)
