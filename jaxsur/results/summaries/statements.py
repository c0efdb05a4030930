"""The probability of a statement about the parameters."""

import ast
import operator
from functools import reduce

import numpy as np

from jaxsur.results.draws import Draws
from jaxsur.spec.expressions import parse_expression

_FUNCTIONS = {"abs": np.abs, "exp": np.exp, "log": np.log, "sqrt": np.sqrt}
_TESTS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}


class Statements(Draws):
    def probability(self, statement: str) -> "Probability":
        """The probability of an inequality, such as `"0 < a[x] < b[x] and corr[a,b] > 0"`.

        It may use any parameter, arithmetic, `abs`, `exp`, `log`, `sqrt`, `and`, `or` and `not`.
        The result is a float that also has its Monte Carlo error, as `mcse`.
        """
        names = [*self._parameters, *self._parameters._aliases]
        words = [*_FUNCTIONS, "and", "or", "not"]
        where = f"The statement {statement!r}"
        expression = parse_expression(statement, names, where, "parameters", words)
        if not expression.names:
            raise expression.error("names no parameter. Write one, such as 'a[x] > 0'.")

        def number(node: ast.expr) -> np.ndarray:
            with np.errstate(all="ignore"):
                value = expression.value(node, self._parameters.__getitem__, np.float64, _FUNCTIONS)
            if np.isnan(value).any():
                raise expression.error("is undefined in some draws. Rewrite it without that.")
            return value

        def truth(node: ast.expr) -> np.ndarray:
            if isinstance(node, ast.BoolOp):
                join = operator.and_ if isinstance(node.op, ast.And) else operator.or_
                return reduce(join, map(truth, node.values))
            if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Not):
                return ~truth(node.operand)
            links = expression.comparisons(node)
            if any(relation == "=" for _, relation, _ in links):
                raise expression.error(
                    "is an equality, which has probability zero. Fit it as a restriction, and "
                    "compare the two fits."
                )
            return reduce(operator.and_, (_TESTS[r](number(a), number(b)) for a, r, b in links))

        holds = truth(expression.tree)
        row = self.derive(lambda _: holds, levels=()).iloc[0]
        return Probability(row["mean"], row["mcse"])


class Probability(float):
    """An estimate, and its Monte Carlo error `mcse`, which is zero if all draws agree."""

    mcse: float

    def __new__(cls, value: float, mcse: float = 0.0) -> "Probability":
        self = super().__new__(cls, value)
        self.mcse = float(mcse)
        return self

    def __repr__(self) -> str:
        return f"{self:.4g} (Monte Carlo error {self.mcse:.2g})"

    __str__ = float.__repr__
