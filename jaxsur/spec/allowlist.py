"""What a formula from a file may do. formulaic runs formulas as Python, so they are read first."""

import ast
import builtins
import math
import operator
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TYPE_CHECKING, Any, NoReturn

from jaxsur.errors import SpecificationError, _suggest
from jaxsur.spec.quoting import Aliases
from jaxsur.spec.size import FEWER_TERMS, fewer_columns
from jaxsur.spec.table import Table

if TYPE_CHECKING:
    from jaxsur.spec.syntax import Tree

LONGEST_FORMULA = 20_000  # characters
DEEPEST_EXPRESSION = 100
MOST_TERMS = 20_000  # counted before duplicates cancel
MOST_COLUMNS = 20_000
HIGHEST_ORDER = 8  # factors in an interaction
WIDEST_BASIS = 500
HIGHEST_DEGREE = 30
LONGEST_LAG = 10_000
LARGEST_INTEGER = 10**15  # beyond int64, NumPy falls back on Python's unbounded integers
_MOST_WORK = 5_000_000  # terms that formulaic copies on its way through a formula's operators

_UNARY = (
    "abs absolute arccos arccosh arcsin arcsinh arctan arctanh cbrt ceil cos cosh exp exp2 expm1 "
    "floor log log10 log1p log2 sign sin sinh sqrt square tan tanh"
)
_CUBIC = "x df knots lower_bound upper_bound constraints"
# Each function's parameters: those that may be given in order, then those that need their name.
_SIGNATURES = {
    **{f"np.{name}": ("x", "") for name in _UNARY.split()},
    **{f"np.{name}": ("x y", "") for name in ("maximum", "minimum", "power")},
    "np.where": ("x y z", ""),
    "np.clip": ("x y z", ""),
    **dict.fromkeys(("I", "log", "log2", "log10", "exp", "exp2", "abs", "center"), ("x", "")),
    "scale": ("x center scale ddof", ""),
    "standardize": ("x center rescale ddof", ""),
    "lag": ("x k", "offset"),
    "poly": ("x degree raw", ""),
    "bs": ("x df knots degree include_intercept lower_bound upper_bound extrapolation", ""),
    **dict.fromkeys(("cr", "cs", "cc"), (_CUBIC, "extrapolation")),
    "C": ("x contrasts", "levels spans_intercept"),
    "Q": ("variable", ""),
}
_BASES = ("poly", "bs", "cr", "cs", "cc")
_STATEFUL = (*_BASES, "center", "scale", "standardize", "lag", "Q")
_CONTRASTS = ("Treatment", "Sum", "Helmert", "Diff", "Poly")
_COUNTS = {"df": WIDEST_BASIS, "degree": HIGHEST_DEGREE, "k": LONGEST_LAG, "offset": LONGEST_LAG}
_CONSTANTS = {"np.pi": math.pi, "np.e": math.e}
_ON_NUMBERS = {"log": math.log, "exp": math.exp, "sqrt": math.sqrt}
_ARITHMETIC: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Pow: operator.pow,
    ast.BitAnd: operator.and_,
    ast.BitOr: operator.or_,
    ast.UAdd: operator.pos,
    ast.USub: operator.neg,
    ast.Invert: operator.invert,
}
_COMPARISONS = (ast.Eq, ast.NotEq, ast.Lt, ast.LtE, ast.Gt, ast.GtE)

_restricted = ContextVar("restricted", default=False)


@contextmanager
def allowlist_only() -> Iterator[None]:
    """Within this block, every formula that a model parses must pass `check_formula`.

    That includes those that a model puts together, from instruments and identities for example.
    """
    token = _restricted.set(True)
    try:
        yield
    finally:
        _restricted.reset(token)


def is_restricted() -> bool:
    return _restricted.get()


def check_length(formula: str, where: str) -> None:
    if len(formula) > LONGEST_FORMULA:
        _refuse(where, f"is longer than {LONGEST_FORMULA:,} characters")


def check_formula(tree: "Tree", table: Table, where: str) -> None:
    """Refuse a formula that leaves the allowlist or the limits, without running any of it.

    The table tells columns from Python's own names, and how many levels a factor has.
    """
    _check_expansion(tree, where)
    widths: dict[Any, int] = {}
    expanded = tree.expanded()
    for side in expanded._flatten() if hasattr(expanded, "_flatten") else [expanded]:
        columns: dict[str, int] = {}
        for term in side:
            if len(term.factors) > HIGHEST_ORDER:
                _refuse(where, f"has an interaction of more than {HIGHEST_ORDER} factors")
            keys = [(factor.eval_method.value, factor.expr) for factor in term.factors]
            for key in keys:
                if key not in widths:
                    widths[key] = _Factor(table, where, key[1]).width(key[0])
            columns[str(term)] = math.prod(widths[key] for key in keys)
        if sum(columns.values()) > MOST_COLUMNS:
            advice = fewer_columns(max(columns, key=columns.__getitem__)[:80])
            _refuse(where, f"could have more than {MOST_COLUMNS:,} columns", advice)


def _refuse(
    where: str, problem: str, advice: str = "Simplify it, or build the model in Python."
) -> NoReturn:
    where = where if len(where) <= 80 else f"{where[:77]}..."
    raise SpecificationError(
        f"{where}: the formula {problem}, which is not allowed in a file. {advice}"
    )


def _check_expansion(tree: "Tree", where: str) -> None:
    """Bound the number of terms from the operators alone, before formulaic multiplies them out."""
    work = 0
    for symbol, power, products, _ in tree.expansions():
        if power is not None and power not in map(str, range(1, HIGHEST_ORDER + 1)):
            _refuse(where, f"raises terms to a power other than 1 to {HIGHEST_ORDER}")
        work += products * (100 if symbol in (":", "*", "**", "^", "/", "in") else 1)
        if products > MOST_TERMS or work > _MOST_WORK:
            _refuse(where, f"expands to too many terms (at most {MOST_TERMS:,})", FEWER_TERMS)


class _Factor:
    """Checks one factor. `_value` accepts only the nodes that it knows."""

    def __init__(self, table: Table, where: str, code: str) -> None:
        self.table, self.where, self.code = table, where, code
        self.aliases = Aliases(code)
        self.read: list[str | None] = []  # the columns met so far; None for a comparison of some
        self.texts: list[str | None] = []  # columns, or None for a string, that could give text
        self.basis = 0
        self.levels = 0

    def width(self, method: str) -> int:
        """The most columns that the factor can give."""
        if method == "python":
            self._value(self.aliases.tree(), 0, False)  # the very tree that is compiled
        elif method == "lookup":
            self._column(self.code)
        if not self.levels and any(name is None or self._is_text(name) for name in self.texts):
            self.levels = self._distinct(self.read) + self.texts.count(None)
        return max(self.basis, 1) * max(self.levels, 1)

    def _refuse(self, node: ast.AST, problem: str = "uses") -> NoReturn:
        text = self.aliases.unparse(node)
        _refuse(self.where, f"{problem} {text if len(text) <= 60 else text[:57] + '...'}")

    def _is_text(self, name: str) -> bool:
        return name in self.table.names and self.table.column(name, factor=True).dtype.kind == "O"

    def _distinct(self, names: list[str | None]) -> int:
        known = [name for name in set(names) if name is not None and name in self.table.names]
        counts = [self.table.column(name, factor=True).nunique() for name in known]
        return min(math.prod(counts) * 2 ** names.count(None), len(self.table.index))

    def _column(self, name: str) -> None:
        self.read.append(name)
        self.texts.append(name)

    def _value(self, node: ast.AST, depth: int, stateful: bool) -> float | None:
        """Check an expression. Returns its value if it is a number that no column enters."""
        from formulaic.transforms import TRANSFORMS

        if depth > DEEPEST_EXPRESSION:
            _refuse(self.where, f"nests more than {DEEPEST_EXPRESSION} operations")
        depth, mark, before = depth + 1, len(self.texts), len(self.read)
        match node:
            case ast.Constant(value=int() | float() as number):
                return self._number(node, lambda: number)
            case ast.Constant(value=str()):
                self._literal(node, stateful)
                self.texts.append(None)
            case ast.Attribute(value=ast.Name()) if ast.unparse(node) in _CONSTANTS:
                return _CONSTANTS[ast.unparse(node)]
            case ast.Name(id=name):
                column = self.aliases.name(name)
                python = column in TRANSFORMS or hasattr(builtins, column)
                if name.startswith("__") or (python and column not in self.table.names):
                    self._refuse(node, "uses the name")
                self._column(column)
            case ast.UnaryOp(op=op, operand=operand) if type(op) in _ARITHMETIC:
                if (value := self._value(operand, depth, stateful)) is not None:
                    return self._number(node, lambda: _ARITHMETIC[type(op)](value))
            case ast.BinOp(left=left, op=op, right=right) if type(op) in _ARITHMETIC:
                a, b = self._value(left, depth, stateful), self._value(right, depth, stateful)
                if a is not None and b is not None:
                    if isinstance(op, ast.Pow):  # in floating point first, where it is quick
                        self._number(node, lambda: math.pow(a, b))
                    return self._number(node, lambda: _ARITHMETIC[type(op)](a, b))
                if isinstance(op, ast.Mult | ast.Mod | ast.Pow):  # these repeat or format text
                    for text in self.texts[mark:]:
                        if text is None or self._is_text(text):
                            if text is not None:
                                self.table.column(text)  # names a stray cell, if that is the cause
                            self._refuse(node, "does arithmetic on text in")
            case ast.Compare(ops=[op]) if isinstance(op, _COMPARISONS):
                self._on_columns(node, [node.left, *node.comparators], depth, stateful)
                self.texts[mark:], self.read[before:] = [], [None]
            case ast.Call():
                return self._call(node, depth, stateful)
            case _:
                self._refuse(node)
        return None

    def _number(self, node: ast.AST, compute: Callable[[], Any]) -> Any:
        try:
            value = compute()
        except (ArithmeticError, TypeError, ValueError):
            value = math.inf
        if not abs(value) <= (LARGEST_INTEGER if isinstance(value, int) else 1e300):
            self._refuse(node, "has the huge or undefined number")
        return value

    def _on_columns(self, node: ast.AST, parts: list[ast.expr], depth: int, stateful: bool) -> None:
        """Without a column, the result could be a Python integer that escapes `_number`."""
        before = len(self.read)
        for part in parts:
            self._value(part, depth, stateful)
        if len(self.read) == before:
            self._refuse(node, "has no column in")

    def _literal(self, node: ast.AST, stateful: bool) -> Any:
        """A number, a string or None, written out."""
        if not isinstance(node, ast.Constant) or not isinstance(node.value, str | None):
            if (value := self._value(node, DEEPEST_EXPRESSION - 10, stateful)) is None:
                self._refuse(node, "needs a plain value in place of")
            return value
        # Such marks could end a string for Python but not for the formula's own parser.
        marks = "\"`\\'" if stateful else '"`\\'
        if (text := node.value) and (not text.isprintable() or set(text) & set(marks)):
            self._refuse(node, "has a quote, a backslash or a control character in the string")
        return text

    def _call(self, node: ast.Call, depth: int, stateful: bool) -> float | None:
        name = ast.unparse(node.func)
        if name not in _SIGNATURES:
            hint = _suggest(name[:60], sorted(_SIGNATURES, key=str.casefold), "transforms")
            if not hint.startswith("Did"):
                self._refuse(node.func, "calls")
            raise SpecificationError(
                f"{self.where[:80]}: a formula in a file is not allowed to call {name}. {hint}"
            )
        ordered, named = (text.split() for text in _SIGNATURES[name])
        given = dict(zip(ordered, node.args, strict=False))
        if not 0 < len(node.args) <= len(ordered):
            self._refuse(node, "has the wrong number of arguments in")
        for keyword in node.keywords:
            if keyword.arg not in {*ordered, *named} - {*given, "y", "z"}:
                self._refuse(keyword, f"gives {name} the argument")
            given[keyword.arg] = keyword.value
        stateful |= name in _STATEFUL
        if name == "Q":
            self._column(str(self._literal(given["variable"], stateful)))
            return None
        function = _ON_NUMBERS.get(name.removeprefix("np."))
        if function and isinstance(given["x"], ast.Constant):
            value = self._literal(given["x"], stateful)
            return self._number(node, lambda: function(value))
        before = len(self.read)
        self._on_columns(node, [given.pop(key) for key in "xyz" if key in given], depth, stateful)
        settings = {key: self._setting(key, value, stateful) for key, value in given.items()}
        if name == "C":
            self.levels = len(settings.get("levels") or ()) or self._distinct(self.read[before:])
        if name in _BASES:
            if self.basis:
                self._refuse(node, "has two splines or polynomials in one factor, at")
            knots, degree = settings.get("knots") or (), settings.get("degree") or 3
            self.basis = settings.get("df") or len(knots) + degree + 1
        return None

    def _setting(self, key: str, node: ast.expr, stateful: bool) -> Any:
        if key == "contrasts":
            call = node if isinstance(node, ast.Call) else ast.Call(node, [], [])
            if ast.unparse(call.func) not in _CONTRASTS:
                self._refuse(node, f"has contrasts other than {', '.join(_CONTRASTS)} in")
            for argument in (*call.args, *(keyword.value for keyword in call.keywords)):
                self._literal(argument, stateful)
            return None
        if key in ("knots", "levels"):
            if not isinstance(node, ast.List | ast.Tuple) or len(node.elts) > WIDEST_BASIS:
                self._refuse(node, f"needs a list of at most {WIDEST_BASIS} {key} in place of")
            return [self._literal(item, stateful) for item in node.elts]
        value = self._literal(node, stateful)
        if key in _COUNTS and not (isinstance(value, int) and abs(value) <= _COUNTS[key]):
            self._refuse(node, f"needs a whole number up to {_COUNTS[key]:,} for {key} in place of")
        return value
