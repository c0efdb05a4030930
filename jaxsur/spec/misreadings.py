"""Parts of a formula that parse, but do nothing or not what they seem to."""

import ast
from collections import Counter
from collections.abc import Collection, Iterator
from typing import Any

from jaxsur.errors import SpecificationError
from jaxsur.spec.habits import column_as_written
from jaxsur.spec.quoting import Aliases, quote, unquoted
from jaxsur.spec.syntax import POWERS, Tree, operands, symbol
from jaxsur.spec.table import Table


def misreadings(tree: Tree, table: Table, left_out: Collection[str]) -> list[str]:
    """One sentence or two for each. `left_out` are the columns that `.` does not stand for."""
    outside = unquoted(tree.formula)
    for code in _python(tree):
        outside = outside.replace(code, " ")
    if names := [n for n in column_as_written(outside, table) if set(n) & set("+-*/:^")]:
        return [
            f"{name} is read as an operation on terms, not as the column of that name. Put "
            f"backticks round it: `{name}`."
            for name in names
        ]
    dot = any(symbol(node) == "." for node in tree.nodes)
    found = [_of_operator(tree, node, table, left_out if dot else ()) for node in tree.nodes]
    return list(dict.fromkeys([*filter(None, reversed(found)), *_repeated(tree)]))


def _python(tree: Tree) -> list[str]:
    return [leaf.token for leaf in tree.leaves(tree.root) if leaf.kind is leaf.Kind.PYTHON]


def _of_operator(tree: Tree, node: Any, table: Table, left_out: Collection[str]) -> str | None:
    kind, parts = symbol(node), operands(node)
    if kind not in ("-", ":", "*", "/", *POWERS) or _text(parts[-1]) == "1":
        return None
    first = set(tree.terms(parts[0])) if len(parts) == 2 else set()
    last, written = _text(parts[-1]), _text(node)
    if kind == "-":
        idle = [t for t in tree.terms(parts[-1]) if t not in first and str(t) not in left_out]
        if not idle:
            return None
        before = _text(operands(parts[0])[-1] if symbol(parts[0]) == "+" else parts[0])
        example = f"{before} - {last}" if len(parts) == 2 and before != "1" else f"-{last}"
        return (
            f"- {last} has no effect: a minus removes a term, and {idle[0]} is not there to "
            f"remove. To subtract, write I({example})."
        )
    terms = set(tree.terms(node))
    if kind == "/":
        ratio = len(terms) == 2 and all(_continuous(part, table) for part in parts)
        meaning = " + ".join(map(str, tree.terms(node)))
        return f"{written} means {meaning}. For the ratio, write I({written})." if ratio else None
    if terms != first and (kind in POWERS or terms != set(tree.terms(parts[1]))):
        return None
    if kind in POWERS:
        base = _text(parts[0])
        return f"{written} is read as {base} alone. For the power, write I({base}**{last})."
    if "1" in map(_text, parts):
        return None
    return (
        f"{written} has a factor twice, which counts once. For the product, write "
        f"I({written.replace(':', ' * ')})."
    )


def _repeated(tree: Tree) -> Iterator[str]:
    added = [p for n in tree.nodes if symbol(n) == "+" for p in operands(n) if symbol(p) is None]
    if all(symbol(node) in (None, "~", "+", "-") for node in tree.nodes):
        for text, count in Counter(map(_text, added)).items():
            if count > 1 and text != "1":
                yield f"{text} is written {count} times, and counts once. Was another term meant?"


def _continuous(node: Any, table: Table) -> bool:
    if symbol(node) is not None:
        return False
    if node.token not in table.names:
        return node.token.startswith(("log", "np.", "lag(", "I("))
    values = table.raw(node.token)
    return values.dtype.kind in "iuf" and values.nunique() > 2


def _text(node: Any, depth: int = 0) -> str:
    """A part of a formula as it might be written."""
    kind, parts = symbol(node), operands(node)
    if kind is None:
        return str(quote(node.token) if node.kind.value == "name" else node.token)
    if depth > 8:
        return "..."
    inner = [_text(part, depth + 1) for part in parts]
    if kind in ("+", "-"):
        return f" {kind} ".join(inner) if len(parts) == 2 else kind + inner[0]
    pairs = zip(inner, parts, strict=True)
    return kind.join(f"({t})" if symbol(p) in ("+", "-") else t for t, p in pairs) or kind


def refuse_carets(tree: Tree, table: Table, where: str) -> None:
    """Inside a function `^` is Python's exclusive or, which is of use only between conditions."""

    def condition(node: ast.expr) -> bool:
        match node:
            case ast.Name(id=identifier) if (name := aliases.name(identifier)) in table.names:
                return table.raw(name).dtype.kind not in "iuf"
            case ast.Constant(value=value):
                return value in (0, 1)
            case ast.BinOp(op=operator):
                return isinstance(operator, ast.BitAnd | ast.BitOr | ast.BitXor)
            case ast.UnaryOp(op=operator):
                return isinstance(operator, ast.Invert)
        return True

    for code in _python(tree):
        aliases = Aliases(code)
        for node in ast.walk(aliases.tree()) if "^" in code else ():
            if not (isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitXor)):
                continue
            if not (condition(node.left) and condition(node.right)):
                meant = code.replace(" ^ ", "**")
                raise SpecificationError(
                    f"{where[:300]}: inside a function, ^ is not a power. Write {meant}."
                )
