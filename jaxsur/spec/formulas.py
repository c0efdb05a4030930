"""Parse a formula and find which columns it reads, at which lags, without running it."""

import ast
import builtins
import re
from dataclasses import dataclass, field
from typing import Any

from jaxsur.errors import JaxsurError, SpecificationError, _suggest
from jaxsur.spec import habits
from jaxsur.spec.allowlist import check_formula, check_length, is_restricted
from jaxsur.spec.quoting import Aliases
from jaxsur.spec.size import check_terms
from jaxsur.spec.table import Table

# Functions whose value in one row depends on the others, and which remember nothing.
_POOLING = re.compile(
    r"(nan)?(mean|average|median|std|var|sum|prod|(a|arg|idx)?(min|max)|ptp|quantile|percentile)"
    r"|(nan)?cum[a-z_]+|len|arange|linspace|rank|argsort|sort(ed|_values)?|rolling|expanding|ewm"
    r"|groupby|factorize|n?unique|(value_)?counts?|count_nonzero|mode|sem|skew|kurt(osis)?|norm"
    r"|corr(coef)?|cov|roll|flip|gradient|convolve|accumulate|[fb]fill|interpolate|duplicated"
)
_POSITIONAL = ("size", "shape", "iloc", "iat", "index", "codes")  # attributes that do the same
# The end of a message that offers near names, which a hint of the right spelling replaces.
_GUESS = re.compile(r"(?<=\.) (Did you mean|The (columns|functions|transforms) are) .*")


@dataclass
class Side:
    """One side of a formula."""

    terms: Any  # formulaic's SimpleFormula
    # For each column, how many rows back it is read: {0} for `x`, {0, 1} for `I(x - lag(x))`.
    lags: dict[str, set[int]] = field(default_factory=dict)
    bare: set[str] = field(default_factory=set)  # columns that are factors of a term as they stand
    numeric: set[str] = field(default_factory=set)  # columns read outside C(...)
    functions: set[str] = field(default_factory=set)
    pooling: list[str] = field(default_factory=list)  # calls such as x.mean()

    @property
    def lagged(self) -> bool:
        return any(lags != {0} for lags in self.lags.values())

    @property
    def key(self) -> object:
        """Equal for sides that give the same matrix."""
        return tuple(tuple((f.expr, f.eval_method) for f in term.factors) for term in self.terms)


@dataclass(frozen=True)
class Equation:
    formula: str
    response: Side
    regressors: Side
    misreadings: tuple[str, ...] = ()

    @property
    def response_name(self) -> str:
        return clean_name(self.response.terms[0].factors[0].expr)


def clean_name(name: str) -> str:
    return name.replace("`", "")


def term_name(term: Any) -> str:
    return ":".join(clean_name(factor.expr) for factor in term.factors)


def parse(formula: object, table: Table, where: str, reserved: tuple[str, ...] = ()) -> Equation:
    """Check a formula against a table. `.` stands for the columns that are not `reserved`."""
    if not isinstance(formula, str):
        raise SpecificationError(f"{where}: a formula is a string such as 'y ~ x + z'.")
    if is_restricted():
        check_length(formula, where)
    try:
        return _parse(formula, table, where, reserved)
    except SpecificationError as error:
        problem = str(error)
    except (JaxsurError, MemoryError):
        raise
    except Exception as error:  # the parser lets SyntaxError, KeyError and others through
        reason = str(error).partition("\n")[0].rstrip(".")
        problem = f"{where[:300]}: cannot read the formula {formula[:300]!r}: {reason[:300]}."
    if hint := habits.hint(formula, table):
        problem = f"{_GUESS.sub('', problem)} {hint}"
    raise SpecificationError(problem)


def _parse(formula: str, table: Table, where: str, reserved: tuple[str, ...]) -> Equation:
    from formulaic import SimpleFormula
    from formulaic.parser.types import Term

    from jaxsur.spec.misreadings import lost_to_intercept, misreadings, refuse_carets
    from jaxsur.spec.syntax import Tree, operands, symbol

    tree = Tree(formula, [name for name in table.columns if name not in reserved])
    refuse_carets(tree, table, where)
    two_sided = symbol(tree.root) == "~" and len(operands(tree.root)) == 2
    if two_sided and any(symbol(node) == "." for node in tree.nodes):
        factors = [node.to_factor() for node in tree.leaves(tree.root.args[0])]
        reserved = (*reserved, *_reads([Term(factors)], table, where).lags)
        tree.available = [name for name in tree.available if name not in reserved]
    if is_restricted():
        check_formula(tree, table, where)
    check_terms(tree, len(table.index), where)
    parsed = tree.expanded()
    left: Any = getattr(parsed, "lhs", None)
    right: Any = getattr(parsed, "rhs", None)
    complete = isinstance(left, SimpleFormula) and isinstance(right, SimpleFormula)
    if not complete or formula.rstrip().endswith("~"):
        raise SpecificationError(
            f"{where}: the formula {formula!r} must have the form 'response ~ regressors'."
        )
    response = read_side(left, table, where)
    if len(left) != 1 or len(left[0].factors) != 1 or not response.lags:
        raise SpecificationError(
            f"{where}: the formula {formula!r} needs exactly one response left of '~'. "
            "For arithmetic, write I(a + b) ~ x."
        )
    regressors = read_side(right, table, where)
    doubts = *misreadings(tree, table, reserved), *lost_to_intercept(tree, regressors.lags)
    return Equation(formula, response, regressors, doubts)


def read_side(terms: Any, table: Table, where: str) -> Side:
    """The columns that formulaic's `terms` read, all of which the table must have."""
    side = _reads(terms, table, where)
    for name in side.lags:
        table.require(name, where)
        if name in side.functions:
            raise SpecificationError(
                f"{where}: {name!r} is used both as a column and as a function. Rename the column."
            )
    return side


def _reads(terms: Any, table: Table, where: str) -> Side:
    side = Side(terms)
    for factor in (factor for term in terms for factor in term.factors):
        if factor.eval_method.value == "lookup":
            side.lags.setdefault(factor.expr, set()).add(0)
            side.bare.add(factor.expr)
            side.numeric.add(factor.expr)
        elif factor.eval_method.value == "python":
            _Reader(side, table, where, factor.expr).read()
    return side


def _pools(node: ast.AST) -> bool:
    match node:
        case ast.Call(func=function, args=arguments):
            across_columns = arguments and isinstance(arguments[0], ast.List | ast.Tuple)
            name = ast.unparse(function).rpartition(".")[2]
            return bool(_POOLING.fullmatch(name)) and not across_columns
        case ast.Attribute(attr=name):
            return name in _POSITIONAL
        case ast.Subscript(value=ast.Name()):
            return True
    return False


class _Reader:
    """Walks a Python expression; formulaic's own search misses the inside of `bs` and `scale`."""

    def __init__(self, side: Side, table: Table, where: str, expression: str) -> None:
        from formulaic.transforms import TRANSFORMS

        self.side, self.table, self.where = side, table, where
        self.transforms = TRANSFORMS
        self.aliases = Aliases(expression)
        self.local: set[str] = set()

    def read(self) -> None:
        tree = self.aliases.tree()
        for node in ast.walk(tree):
            if isinstance(node, ast.arg):
                self.local.add(node.arg)
            elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
                self.local.add(node.id)
        self._visit(tree, 0, False)

    def _column(self, name: str, lag: int, factor: bool) -> None:
        self.side.lags.setdefault(name, set()).add(lag)
        if not factor:
            self.side.numeric.add(name)

    def _known(self, name: str) -> bool:
        return name in self.transforms or hasattr(builtins, name)

    def _visit(self, node: ast.AST, lag: int, factor: bool) -> None:
        if isinstance(node, ast.Name):
            name = self.aliases.name(node.id)
            if name not in self.local and (name in self.table.names or not self._known(name)):
                self._column(name, lag, factor)
            return
        children = list(ast.iter_child_nodes(node))
        if _pools(node):
            self.side.pooling.append(self.aliases.unparse(node))
        if isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
            name = node.func.id
            if not self._known(name):
                hint = _suggest(name, self.transforms, "functions")
                raise SpecificationError(
                    f"{self.where}: there is no function {name!r}. {hint} "
                    "NumPy's are written np.sqrt(x)."
                )
            self.side.functions.add(name)
            children.remove(node.func)
            factor |= name in ("C", "hashed")
            if name == "lag":
                lag += self._periods(node, node.args[1:])
            elif name == "Q" and node.args and isinstance(node.args[0], ast.Constant):
                self._column(str(node.args[0].value), lag, factor)
        elif isinstance(node, ast.Call) and isinstance(node.func, ast.Attribute):
            method, owner = node.func.attr, node.func.value
            if method in ("shift", "diff", "pct_change") and ast.unparse(owner) != "np":
                if method != "shift":
                    self._visit(owner, lag, factor)
                lag += self._periods(node, node.args)
        for child in children:
            self._visit(child, lag, factor)

    def _periods(self, call: ast.Call, arguments: list[ast.expr]) -> int:
        given = [*arguments, *(item.value for item in call.keywords)]
        text = ast.unparse(given[0]) if given else "1"
        if len(given) > 1 or not re.fullmatch(r"[+-]?\d+", text):
            raise SpecificationError(
                f"{self.where}: a lag takes one whole number of rows, as in lag(x, 2)."
            )
        return int(text)
