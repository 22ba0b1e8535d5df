"""Sphinx's settings. The pages are plain Markdown, and the reference comes from the docstrings."""

import dataclasses
import inspect
import sys

import hdsa_fe

del sys.argv[1:]  # PETSc would take Sphinx's options for its own

project = "hdsa-fe"
release = hdsa_fe.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme = "furo"
html_show_copyright = False
myst_heading_anchors = 2
default_role = "literal"
autodoc_member_order = "bysource"
python_maximum_signature_line_length = 90
napoleon_google_docstring = False
napoleon_use_ivar = True
napoleon_use_rtype = False


class Text(str):
    """Prints without quotes."""

    __repr__ = str.__str__


def short(default):
    """Abbreviate a default that would fill the signature, or that has no readable form."""
    if dataclasses.is_dataclass(default):
        changed = [field.name for field in dataclasses.fields(default) if getattr(default, field.name) != field.default]
        return Text(f"{type(default).__name__}({', '.join(f'{name}={getattr(default, name)!r}' for name in changed)})")
    if inspect.isfunction(default):
        return Text(default.__name__)
    return Text("COMM_WORLD") if type(default).__name__ == "Intracomm" else default


def as_written(app, what, name, item, options, signature, returned):
    """Show annotations as they stand in the source; Sphinx would expand NumPy's aliases over many lines."""
    if signature is None or what not in ("class", "function", "method"):
        return None
    found = inspect.signature(item)
    parameters = [
        each.replace(
            annotation=Text(getattr(each.annotation, "__forward_arg__", each.annotation)), default=short(each.default)
        )
        for each in found.parameters.values()
        if each.name not in ("self", "cls")
    ]
    return str(inspect.Signature(parameters)), None if what == "class" else str(found.return_annotation)


def setup(app):
    app.connect("autodoc-process-signature", as_written)
