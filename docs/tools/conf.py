"""Sphinx's settings. The site loads nothing from a network: its mathematics is MathML."""

import re

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.application import Sphinx
from sphinx.util import logging
from sphinx.writers.html5 import HTML5Translator

project = html_title = "jaxsur"
extensions = ["myst_parser"]
include_patterns = ["index.md", "docs/*.md"]
nitpicky = True
smartquotes = False  # a prime is a transpose
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 4
maximum_signature_line_length = 200
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_math_renderer = "mathml"
html_static_path = ["site.css"]
html_css_files = ["site.css"]
html_copy_source = html_show_copyright = html_use_index = False

# Left as the converter has them, a determinant's bars are spaced like the bar of "given",
# and "is distributed as" and "log" are not spaced at all.
_SPACING = {
    r"<mo[^>]*>(&#x0007C;|&#x0002F;)</mo>": r'<mo stretchy="false" lspace="0" rspace="0">\1</mo>',
    r"<m[io]>(?:&#x0007E;|~|&#x0223C;)</m[io]>": '<mo lspace="0.28em" rspace="0.28em">∼</mo>',
    r"<mi>(log|exp)</mi>": r'<mo lspace="0.1em" rspace="0.17em">\1</mo>',
}


def _write_math(writer: HTML5Translator, node: nodes.Element) -> None:
    is_block = isinstance(node, nodes.math_block)
    # The converter knows `aligned` only by the name `align*`.
    latex = node.astext().replace("{aligned}", "{align*}")
    markup = convert(latex, display="block" if is_block else "inline")
    for pattern, spaced in _SPACING.items():
        markup = re.sub(pattern, spaced, markup)
    if unknown := re.findall(r"\\[A-Za-z]+", markup):
        logging.getLogger(__name__).warning("unknown LaTeX: %s", unknown, location=node)
    writer.body.append(f'<div class="formula">{markup}</div>' if is_block else markup)
    raise nodes.SkipNode


def setup(app: Sphinx) -> None:
    app.add_html_math_renderer("mathml", (_write_math, None), (_write_math, None))
