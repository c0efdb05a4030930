"""formulaic's evaluation of factors, with a state for each call and checks before encoding."""

import ast
from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial
from math import prod
from typing import Any

import numpy as np
import pandas as pd
from formulaic.materializers import PandasMaterializer
from formulaic.utils.variables import Variable

from jaxsur.spec.quoting import Aliases
from jaxsur.spec.size import check_columns

_BIND = "__bind_state__"


class Materializer(PandasMaterializer):
    """`check_levels(factor, values)` sees each factor that has levels, before it is encoded."""

    INTERFACE_EXPLICIT_OVERRIDES = False  # or each override needs a decorator from interface_meta
    check_levels: Callable[[Any, pd.Series], None]
    identified: bool  # whether the rows must outnumber the columns

    def _evaluate(self, expr: str, metadata: Any, spec: Any) -> tuple[Any, set[Variable]]:
        """A transform's state is filed under its call as written, numbered if it recurs.

        formulaic's own gives a state to only one of two equal calls.
        """
        aliases, calls = Aliases(expr), Counter[str]()
        nodes = list(ast.walk(tree := aliases.tree()))

        def bind(function: Any, text: str) -> Any:
            if not getattr(function, "__is_stateful_transform__", False):
                return function
            calls[text] += 1
            key = text if calls[text] == 1 else f"{text} #{calls[text]}"
            state = spec.transform_state.setdefault(key, {})
            return partial(function, _state=state, _spec=spec, _context=self.layered_context)

        scope: dict[str, Any] = {_BIND: bind}
        variables = set()
        for identifier in {node.id for node in nodes if isinstance(node, ast.Name)}:
            name = aliases.name(identifier)
            value, layer = self.layered_context.get_with_layer_name(name)
            if value is not None:
                scope[identifier] = value
                variables.add(Variable(name, roles=("value",), source=layer))
        written = [(node, aliases.unparse(node)) for node in nodes if isinstance(node, ast.Call)]
        for call, text in written:
            call.func = ast.Call(ast.Name(_BIND, ast.Load()), [call.func, ast.Constant(text)], [])
        code = compile(ast.fix_missing_locations(ast.Expression(tree)), "<formula>", "eval")
        return eval(code, scope), variables

    def _build_model_matrix(self, spec: Any, drop_rows: Sequence[int]) -> Any:
        keep = np.ones(self.nrows, bool)
        keep[list(drop_rows)] = False
        widths = {}
        for expression, found in self.factor_cache.items():
            values = found.values.__wrapped__
            if found.metadata.kind.value == "categorical" and np.ndim(values) == 1:
                used = pd.Series(values)[keep]
                self.check_levels(found.factor, used)
                widths[expression] = used.nunique() - 1
            elif isinstance(values, dict):
                widths[expression] = len(values)
            else:
                widths[expression] = prod(np.shape(values)[1:])
        if not spec.structure:
            terms = {str(t): prod(widths[f.expr] for f in t.factors) for t in spec.formula}
            check_columns(terms, int(keep.sum()), self.identified)
        return super()._build_model_matrix(spec, drop_rows)
