"""A table as booktabs LaTeX, in which every label stays text."""

import re
import unicodedata
from collections.abc import Sequence

from jaxsur.results.export.text import Grid, label

_ROWS_ON_A_PAGE = 40
_WIDEST_TEXT = 44  # characters; a column with more wraps
_SIZES = ((68, r"\small"), (78, r"\footnotesize"))  # by the characters in a row

# Only commands that LaTeX has without any package or font encoding.
_COMMANDS = {
    "\\": "textbackslash", "~": "textasciitilde", "^": "textasciicircum", "<": "textless",
    ">": "textgreater", "|": "textbar", "`": "textasciigrave", "ß": "ss", "æ": "ae", "Æ": "AE",
    "œ": "oe", "Œ": "OE", "ø": "o", "Ø": "O", "ł": "l", "Ł": "L", "ı": "i", "£": "pounds",
    "€": "texteuro", "¥": "textyen", "§": "S", "°": "textdegree", "–": "textendash",
    "—": "textemdash", "‘": "textquoteleft", "’": "textquoteright", "“": "textquotedblleft",
    "”": "textquotedblright", "…": "dots",
}  # fmt: skip
_MATHS = {
    "≤": r"\leq", "≥": r"\geq", "≠": r"\neq", "≈": r"\approx", "±": r"\pm", "×": r"\times",
    "−": "-", "·": r"\cdot", "→": r"\to", "∞": r"\infty", "′": "'", "¹": "^1", "²": "^2",
    "³": "^3", "µ": r"\mu", "ς": r"\varsigma", "ο": "o", "λ": r"\lambda", "Λ": r"\Lambda",
    "⊗": r"\otimes", "∝": r"\propto",
    **{c: "\\" + unicodedata.name(c).split()[-1].lower() for c in "αβγδεζηθικμνξπρστυφχψω"},
    **{c: "\\" + unicodedata.name(c).split()[-1].title() for c in "ΓΔΘΞΠΣΥΦΨΩ"},
}  # fmt: skip
_ESCAPES = {
    **{mark: f"\\{mark}" for mark in "#$%&_{}"},
    **{mark: f"\\{name}{{}}" for mark, name in _COMMANDS.items()},
    **{mark: f"${formula}$" for mark, formula in _MATHS.items()},
    **dict(zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧ", "ABEZHIKMNOPTX", strict=True)),
    '"': r"\texttt{\char34}",
}
_T1_LETTERS = {"ð": "dh", "Ð": "DH", "þ": "th", "Þ": "TH", "đ": "dj", "Đ": "DJ"}
_ACCENTS = dict(
    zip(
        "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0323\u0327",
        "`'^~=u.\"rHvdc",
        strict=True,
    )
)


def _character(mark: str, unicode: bool) -> str:
    if mark in _ESCAPES:
        return _ESCAPES[mark]
    if mark.isascii() or unicode:
        return mark
    base, *accents = list(unicodedata.normalize("NFD", mark))
    if mark in _T1_LETTERS:
        return rf"\UseTextSymbol{{T1}}{{\{_T1_LETTERS[mark]}}}"
    if base.isascii() and accents == ["\N{COMBINING OGONEK}"]:
        return rf"{{\fontencoding{{T1}}\selectfont\k{{{base}}}}}"
    if base.isascii() and base.isalpha() and all(each in _ACCENTS for each in accents):
        for accent in accents:
            base = f"\\{_ACCENTS[accent]}{{{base}}}"
        return base
    return f"(U+{ord(mark):04X})"  # pdflatex would stop at the character itself


def escape(text: str, unicode: bool = False) -> str:
    marks = unicodedata.normalize("NFC", label(text))
    text = "".join(_character(mark, unicode) for mark in marks)
    text = re.sub(r"([-',])(?=\1)", r"\1{}", text)  # pairs would be set as dashes and quotes
    # The command that ends the row above would take these as its own argument.
    return re.sub(r"^\s*([\[*])", r"{\1}", text)


def _number(text: str) -> str:
    if text in ("", "nan"):
        return text and "NaN"
    text = re.sub(r"e\+?(-?)0*(\d+)", r"\\times10^{\1\2}", text).replace("inf", r"\infty")
    return f"${text}$"


def table(
    cells: Grid,
    notes: Sequence[str] = (),
    caption: str | None = None,
    key: str | None = None,
    unicode: bool = False,
) -> str:
    """A float, or a longtable if it would not fit on a page. `key` must be safe in `\\label`."""

    def length(cell: str) -> int:
        return len(cell) + 7 * escape(cell, unicode).count("(U+")

    widths = [max(map(length, column)) for column in zip(cells.head, *cells.rows, strict=True)]
    wraps = [width > _WIDEST_TEXT for width in widths]

    def text(cell: str, wrap: bool) -> str:
        cell = escape(cell, unicode)
        if not wrap:
            return cell
        return r"\raggedright " + re.sub(r"(,|\\_|\)|(?<!\{)\[)", r"\1\\allowbreak{}", cell)

    def line(row: Sequence[str], numeric: Sequence[bool]) -> str:
        parts = zip(row, numeric, wraps, strict=True)
        end = r" \tabularnewline" if wraps[-1] else r" \\"  # \raggedright redefines \\
        return " & ".join(_number(c) if n else text(c, wrap) for c, n, wrap in parts) + end

    columns = "".join(
        "r" if numeric else r"p{0.4\linewidth}" if wrap else "l"
        for numeric, wrap in zip(cells.numeric, wraps, strict=True)
    )
    width = sum(min(each, _WIDEST_TEXT) + 2 for each in widths)
    size = next((name for most, name in _SIZES if width <= most), r"\scriptsize")
    style = size + r"\setlength{\tabcolsep}{4pt}"
    title = "" if caption is None else rf"\caption{{{escape(caption, unicode)}}}"
    title += "" if key is None else rf"\label{{{key}}}"
    head = [r"\toprule", line(cells.head, [False] * len(widths)), r"\midrule"]
    body = [line(row, cells.numeric) for row in cells.rows]
    below = [escape(note, unicode) + r"\par" for note in notes]
    if below:
        below.insert(0, r"\par\smallskip\footnotesize\raggedright")
    if len(body) > _ROWS_ON_A_PAGE:
        first = [title + r" \\", *head, r"\endfirsthead"] if title else []
        lines = [
            r"% Needs \usepackage{booktabs,longtable}",
            r"\begingroup" + style,
            rf"\begin{{longtable}}{{{columns}}}",
            *(*first, *head, r"\endhead", r"\bottomrule", r"\endfoot", *body),
            r"\end{longtable}",
            *below,
            r"\endgroup",
        ]
    else:
        lines = [
            r"% Needs \usepackage{booktabs}",
            r"\begin{table}[htbp]",
            r"\centering",
            *([title + r"\smallskip"] if title else []),
            style,
            rf"\begin{{tabular}}{{{columns}}}",
            *(*head, *body, r"\bottomrule"),
            r"\end{tabular}",
            *below,
            r"\end{table}",
        ]
    return "\n".join(lines)
