"""Sphinx settings for ``make docs``."""

import mixfa

project = "mixfa"
release = mixfa.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "numpydoc"]
html_theme = "furo"
html_title = "mixfa"
html_show_copyright = False
smartquotes = False  # they would curl the quotes of string arguments, and the wrong way after "="
templates_path = ["templates"]
exclude_patterns = ["templates"]

myst_enable_extensions = ["html_image"]
myst_heading_anchors = 3
default_role = "py:obj"
autodoc_typehints = "none"  # the docstrings give the types, and their shapes too
numpydoc_show_class_members = False


def _skip_foreign_members(app, what, name, member, skip, options):
    """What torch and scikit-learn give every class would bury what mixfa adds."""
    function = getattr(member, "fget", member)
    module = str(getattr(function, "__module__", ""))
    # One of Lightning's hooks would get Lightning's own long docstring.
    is_hook = module.startswith("mixfa.training") and not function.__doc__
    return True if is_hook or not module.startswith("mixfa") else None


def setup(app):
    app.connect("autodoc-skip-member", _skip_foreign_members)
