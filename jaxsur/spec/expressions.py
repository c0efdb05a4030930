"""Arithmetic and comparisons over names that may hold any character, such as `US Steel[log(x)]`.

The text is parsed as Python, but only the operators below are evaluated: it never runs.
"""

import ast
import operator
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from jaxsur.errors import SpecificationError, _suggest

_LONGEST = 20_000  # characters
_SPELLINGS = str.maketrans({"≤": "<=", "≥": ">=", "−": "-", "×": "*", "·": "*", "^": "**"})
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
_RELATIONS = {ast.Eq: "=", ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">="}
_UNKNOWN = re.compile(r"(?:`[^`]*`|[^\s\[\]+\-*/<>=()][^\[\]+\-*/<>=()]*)\[.*?\]+|`[^`]*`")


@dataclass(frozen=True)
class Expression:
    """A syntax tree in which `names[k]` stands as the variable `_k`."""

    tree: ast.expr
    names: tuple[str, ...]
    where: str  # begins each error's message

    def error(self, problem: str) -> SpecificationError:
        return SpecificationError(f"{self.where} {problem}")

    def value(
        self,
        node: ast.expr,
        lookup: Callable[[str], Any],
        number: Callable[[float], Any],
        functions: Mapping[str, Callable[[Any], Any]],
    ) -> Any:
        """Evaluate arithmetic on whatever `lookup` and `number` return."""

        def walk(node: ast.expr) -> Any:
            match node:
                case ast.Name(id=name):
                    if name[0] != "_":
                        raise self.error(f"uses {name} without brackets. Write {name}(...).")
                    return lookup(self.names[int(name[1:])])
                case ast.Constant(value=int() | float() as constant):
                    return number(float(constant))
                case ast.UnaryOp(op=op) if type(op) in _OPERATORS:
                    return _OPERATORS[type(op)](walk(node.operand))
                case ast.BinOp(op=op) if type(op) in _OPERATORS:
                    return _OPERATORS[type(op)](walk(node.left), walk(node.right))
                case ast.Call(func=ast.Name(id=name), args=[one], keywords=[]) if name in functions:
                    return functions[name](walk(one))
            allowed = ", ".join(["+", "-", "*", "/", "brackets", *functions])
            raise self.error(f"cannot be read. Use names, numbers and {allowed}.")

        try:
            return walk(node)
        except (RecursionError, OverflowError):
            raise self.error("is too long or has too large a number. Simplify it.") from None

    def comparisons(self, node: ast.expr) -> list[tuple[ast.expr, str, ast.expr]]:
        """The links of a chain such as `0 < a < 1`."""
        if not isinstance(node, ast.Compare) or any(type(op) not in _RELATIONS for op in node.ops):
            raise self.error("must compare two sides with =, <, <=, > or >=.")
        sides = [node.left, *node.comparators]
        return [(sides[k], _RELATIONS[type(op)], sides[k + 1]) for k, op in enumerate(node.ops)]


def parse_expression(
    text: object, names: Iterable[str], where: str, noun: str, words: Iterable[str] = ()
) -> Expression:
    """Parse text over the `names`, which `noun` describes. `words` are allowed besides."""
    if not isinstance(text, str) or len(text) > _LONGEST:
        raise SpecificationError(f"{where} must be a string of at most {_LONGEST:,} characters.")
    known, squeezed = list(names), "".join(text.split())
    used = sorted((n for n in known if "".join(n.split()) in squeezed), key=len, reverse=True)
    pattern = "|".join(f"({_pattern(name)})" for name in used) or "(?!)"
    source, position = "", 0
    for found in [*re.finditer(pattern, text), None]:
        between = text[position : found.start() if found else None].translate(_SPELLINGS)
        numbers = r"(?<![\w.])(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?(?![\w.])"
        strays = re.findall(r"[\w.]+", re.sub(numbers, " ", between))
        strays = [word for word in strays if word not in words]
        if (unknown := _UNKNOWN.search(between)) or strays:
            name = unknown[0].strip() if unknown else strays[0]
            raise SpecificationError(
                f"{where} has the unknown name {name!r}. {_suggest(name, known, noun)}"
            )
        source += re.sub(r"(?<![<>=!])=(?!=)", "==", between)
        if found and found.lastindex:
            source, position = f"{source} _{found.lastindex - 1} ", found.end()
    try:
        tree = ast.parse(" ".join(source.replace("#", "$").split()), mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise SpecificationError(
            f"{where} cannot be read. Write products with *, as in '2*a + b < 1'."
        ) from None
    return Expression(tree, tuple(used), where)


def _pattern(name: str) -> str:
    """The name, perhaps in backticks or with spaces inside its brackets, but not within another."""
    pieces = [re.escape(piece.strip()) for piece in re.split(r"([\[\],])", name) if piece.strip()]
    body = r"\s*".join(pieces)
    return rf"`{body}`|(?<![\w.]){body}" + (r"(?![\w.\[])" if name[-1] != "]" else "")


class Linear(dict[str | None, float]):
    """A linear form: a weight for each name, and the constant under None."""

    def __add__(self, other: "Linear") -> "Linear":
        return Linear({key: self.get(key, 0) + other.get(key, 0) for key in self | other})

    def __mul__(self, other: "Linear") -> "Linear":
        form, factor = (self, other) if set(other) == {None} else (other, self)
        if set(factor) != {None}:
            raise TypeError
        return Linear({key: weight * factor[None] for key, weight in form.items()})

    def __pow__(self, other: "Linear") -> "Linear":
        if set(self | other) != {None}:
            raise TypeError
        return Linear({None: float(self[None] ** other[None])})

    def __truediv__(self, other: "Linear") -> "Linear":
        return self * other ** Linear({None: -1.0})

    def __neg__(self) -> "Linear":
        return self * Linear({None: -1.0})

    def __pos__(self) -> "Linear":
        return self

    def __sub__(self, other: "Linear") -> "Linear":
        return self + -other


def linear_form(expression: Expression, node: ast.expr) -> Linear:
    try:
        form = expression.value(node, lambda n: Linear({n: 1.0}), lambda x: Linear({None: x}), {})
    except TypeError:
        raise expression.error("is not linear. Multiply and divide only by numbers.") from None
    except ZeroDivisionError:
        raise expression.error("divides by zero. Correct the number.") from None
    if not all(abs(weight) < float("inf") for weight in form.values()):
        raise expression.error("has a number that is not finite. Correct it.")
    return form
