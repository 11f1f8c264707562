"""Sphinx's settings. ``python docs/site/build.py`` gathers the pages and runs it."""

import re

from docutils import nodes
from latex2mathml.converter import convert

import trisplit

project, release = "trisplit", trisplit.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc"]
myst_enable_extensions, myst_heading_anchors = ["dollarmath"], 3
html_theme, html_title, html_math_renderer = "furo", "trisplit", "mathml"
html_show_copyright = html_show_sourcelink = False
html_static_path, html_css_files = ["static"], ["manual.css"]
autodoc_typehints, autodoc_member_order = "none", "bysource"


def _formula(display):
    """As MathML, which browsers draw by themselves, with no script and no network."""

    def visit(translator, node):
        markup = convert(node.astext(), display=display)
        translator.body.append(f'<div class="formula">{markup}</div>' if display == "block" else markup)
        raise nodes.SkipNode

    return visit, None


def _keep_formulas(app, what, name, thing, options, lines):
    """The docstrings' bars, stars and subscripts are mathematics, and not markup."""
    in_example = False
    for place, line in enumerate(lines):
        in_example = line.startswith(">>>") or (in_example and bool(line))
        if not in_example:
            parts = re.split(r"(``.*?``|`.*?`)", line)
            lines[place] = "".join(p if p.startswith("`") else re.sub(r"([|*_])", r"\\\1", p) for p in parts)


def setup(app):
    app.add_html_math_renderer("mathml", _formula("inline"), _formula("block"))
    app.connect("autodoc-process-docstring", _keep_formulas)
