"""Parts of a formula that parse, but do nothing or not what they seem to."""

import ast
import re
from collections import Counter
from collections.abc import Collection, Iterator
from typing import Any

from jaxsur.errors import SpecificationError
from jaxsur.spec.habits import column_as_written
from jaxsur.spec.quoting import Aliases, quote, unquoted
from jaxsur.spec.syntax import POWERS, Tree, operands, symbol
from jaxsur.spec.table import Table

NO_SUCH_COLUMN = "the data have no such column. Check its spelling."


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
    # Only here does "- 1" remove the intercept.
    outermost = [tree.root.args[-1]]
    while symbol(outermost[-1]) in ("+", "-"):
        outermost.append(outermost[-1].args[0])
    found = [
        _of_operator(tree, node, table, left_out if dot else None)
        for node in reversed(tree.nodes)
        if not (node in outermost and operands(node) and _text(node.args[-1]) == "1")
    ]
    sums = (_sum_of_conditions(code, table) for code in _python(tree))
    return list(dict.fromkeys(filter(None, [*found, *_repeated(tree), *sums])))


def lost_to_intercept(tree: Tree, read: Collection[str]) -> list[str]:
    """formulaic takes a column named 1 for the intercept. `read` are the columns of the terms."""
    right = tree.root.args[-1]
    named = any(leaf.token == "1" and leaf.kind is leaf.Kind.NAME for leaf in tree.leaves(right))
    dotted = "1" in tree.available and any(symbol(node) == "." for node in tree.nodes)
    if "1" in read or not (named or dotted):
        return []
    return ["the column `1` is taken for the intercept, and left out. Add Q('1'), or rename it."]


def _python(tree: Tree) -> list[str]:
    return [leaf.token for leaf in tree.leaves(tree.root) if leaf.kind is leaf.Kind.PYTHON]


def _of_operator(
    tree: Tree, node: Any, table: Table, left_out: Collection[str] | None
) -> str | None:
    """`left_out` is None if the formula has no dot."""
    kind, parts = symbol(node), operands(node)
    if kind not in ("-", ":", "*", "/", *POWERS):
        return None
    first = set(tree.terms(parts[0])) if len(parts) == 2 else set()
    last, written = _operand(parts[-1]), _text(node)
    if kind == "-":
        idle = [
            t for t in tree.terms(parts[-1]) if t not in first and str(t) not in (left_out or ())
        ]
        if not idle:
            return None
        names = [leaf.token for leaf in tree.leaves(parts[-1]) if leaf.kind is leaf.Kind.NAME]
        if left_out is not None and (absent := [n for n in names if n not in tree.available]):
            return f"- {last} does not remove {absent[0]}: {NO_SUCH_COLUMN}"
        before = operands(parts[0])[-1] if symbol(parts[0]) == "+" else parts[0]
        typed = len(parts) == 2 and (symbol(before) or before.source is not None)
        return (
            f"- {last} has no effect: a minus removes a term, and {idle[0]} is not there to "
            f"remove. To subtract, write I({f'{_text(before)} - ' if typed else '-'}{last})."
        )
    terms = set(tree.terms(node))
    if kind == "/":
        if not all(_continuous(leaf, table) for leaf in tree.leaves(node)):
            return None
        meaning = " + ".join(map(str, tree.terms(node)))
        return f"{written} means {meaning}. For the ratio, write I({written})."
    if "1" in map(_text, parts):
        return None
    if terms != first and (kind in POWERS or terms != set(tree.terms(parts[1]))):
        return None
    if kind in POWERS:
        base = _operand(parts[0])
        return f"{written} is read as {base} alone. For the power, write I({base}**{last})."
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


def _continuous(leaf: Any, table: Table) -> bool:
    if leaf.token not in table.names:
        return not re.match(r"(C|Q|hashed)\(|.*[<>]|.*[=!]=", leaf.token)
    values = table.raw(leaf.token)
    return values.dtype.kind in "iuf" and values.nunique() > 2


def _text(node: Any, depth: int = 0) -> str:
    """A part of a formula as it might be written."""
    kind, parts = symbol(node), operands(node)
    if kind is None:
        return str(quote(node.token) if node.kind.value == "name" else node.token)
    if depth > 8:
        return "..."
    if kind not in ("+", "-"):
        return kind.join(_operand(part, depth + 1) for part in parts) or kind
    last = _operand(parts[-1], depth + 1)
    return f"{_text(parts[0], depth + 1)} {kind} {last}" if len(parts) == 2 else kind + last


def _operand(node: Any, depth: int = 0) -> str:
    text = _text(node, depth)
    return f"({text})" if operands(node) else text


def _sum_of_conditions(code: str, table: Table) -> str | None:
    """NumPy adds truth values as "or", where R and Stata count them."""
    aliases = Aliases(code)

    def condition(node: ast.expr) -> bool:
        if isinstance(node, ast.Name) and (name := aliases.name(node.id)) in table.names:
            return bool(table.raw(name).dtype == bool)
        return isinstance(node, ast.Compare)

    for node in ast.walk(aliases.tree()) if "+" in code else ():
        match node:
            case ast.BinOp(left=left, op=ast.Add(), right=right):
                if condition(left) and condition(right):
                    a, b = aliases.unparse(left), aliases.unparse(right)
                    return (
                        f"in {code}, a sum of conditions is true or false. To count them, write "
                        f"1*({a}) + ({b}); for either one, ({a}) | ({b})."
                    )
    return None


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
                meant = meant if isinstance(aliases.tree(), ast.Call) else f"I({meant})"
                raise SpecificationError(
                    f"{where[:300]}: inside a function, ^ is not a power. Write {meant}."
                )
