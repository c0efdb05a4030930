"""A formula as a tree of formulaic's operators, which is read before it is multiplied out."""

from collections.abc import Iterable, Iterator, MutableMapping, Sequence
from math import comb, prod
from typing import Any, NamedTuple

from formulaic import Formula
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.algos.tokenize import tokenize
from formulaic.parser.types import Token

from jaxsur.spec.quoting import Aliases

POWERS = ("**", "^")
_HIGHEST_COUNTED = 64  # a sum of two terms to this power has more products than any limit


class _Parser(DefaultFormulaParser):
    def get_tokens_from_formula(
        self, formula: str, *, context: MutableMapping[str, Any]
    ) -> Iterable[Token]:
        """formulaic sees stand-ins for names and Python code.

        It would garble similar names in backticks, and run part of the code left of the tilde.
        """
        written: dict[str, Token] = {}
        parts = []
        for token in tokenize(formula):
            if token.kind is Token.Kind.PYTHON:
                aliases = Aliases(token.token)
                token.token = aliases.unparse(aliases.tree())
            if token.kind in (Token.Kind.NAME, Token.Kind.PYTHON):
                parts.append(f"term{len(written)}")
                written[parts[-1]] = token
            else:
                percent = formula[token.source_start or 0] == "%"
                parts.append(f"%{token.token}%" if percent else token.token)
        outline = " ".join(parts)
        if any(token.kind is Token.Kind.PYTHON for token in tokenize(outline)):
            raise SyntaxError("its brackets and quotes do not pair up")
        tokens = super().get_tokens_from_formula(outline, context=context)
        return [written.get(token.token, token) for token in tokens]


class Expansion(NamedTuple):
    """Bounds on what multiplying out one operator gives."""

    symbol: str | None  # None for a name, a number or Python code
    power: str | None
    products: int  # terms before duplicates cancel
    terms: int


class Tree:
    """`available` lists the columns that `.` stands for. Text that does not parse raises."""

    def __init__(self, formula: str, available: Sequence[str]) -> None:
        self.formula, self.available = formula, available
        self.root: Any = _Parser().get_ast(formula, context=self._context)
        self.nodes = _below(self.root)

    @property
    def _context(self) -> dict[str, Any]:
        return {
            "__formulaic_variables_available__": self.available,
            "__formulaic_variables_used_lhs__": [],  # `available` is to leave them out
        }

    def leaves(self, node: Any) -> list[Token]:
        return [each for each in _below(node) if symbol(each) is None]

    def terms(self, node: Any) -> Any:
        """The terms of a part of the tree."""
        return node.to_terms(context=self._context)

    def expanded(self) -> Any:
        """formulaic's `Formula`, whose terms are in order of degree."""
        return Formula.from_spec(_Parser().get_terms_from_ast(self.root, context=self._context))

    def expansions(self) -> Iterator[Expansion]:
        """Each node's size, from the leaves up. Stop at the first that is too large."""
        found: dict[int, Expansion] = {}
        for node in reversed(self.nodes):
            kind, power = symbol(node), None
            parts = [found[id(each)] for each in operands(node)]
            products, terms = [p.products for p in parts], [p.terms for p in parts]
            if kind in POWERS:
                power = getattr(node.args[1], "token", "")
                order = min(int(power[:9]), _HIGHEST_COUNTED) if power.isdecimal() else 1
                sizes = products[0] ** order, sum(comb(terms[0], k + 1) for k in range(order))
            elif kind in (":", "*"):
                both = kind == "*"
                sizes = prod(products) + both * sum(products), prod(terms) + both * sum(terms)
            elif kind == ".":
                sizes = len(self.available), len(self.available)
            else:
                sizes = max(sum(products), 1), terms[0] if kind == "-" else max(sum(terms), 1)
            found[id(node)] = Expansion(kind, power, *sizes)
            yield found[id(node)]


def _below(root: Any) -> list[Any]:
    nodes = [root]
    for node in nodes:  # no recursion: a long sum is a deep tree
        nodes.extend(operands(node))
    return nodes


def symbol(node: Any) -> str | None:
    return node.operator.symbol if hasattr(node, "operator") else None


def operands(node: Any) -> Sequence[Any]:
    return getattr(node, "args", ())
