"""The families of models. Spec files, `load`, `fit_many` and the command know them only from here.

A new family is a model, a posterior, a fit and a row of `FAMILIES`. The model names its methods
(`_methods`) and its fit (`_result`), and `Fit` lists what a fit may declare.
"""

import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from jaxsur.models.bvar import BVAR
from jaxsur.models.sem import SEM
from jaxsur.models.sparse import SparseSUR
from jaxsur.models.sur import SUR
from jaxsur.models.tvp import TVP

REPEATED = {"action": "append"}
SWITCH = {"action": "store_const", "const": True}


class Flag(NamedTuple):
    """An option of the command, which sets one key of a spec."""

    name: str
    key: str
    parsing: Mapping[str, Any]  # for argparse's `add_argument`
    help: str


class Family(NamedTuple):
    model: Any  # the class, whose arguments are the keys of a spec
    class_methods: Sequence[str] = ()  # those that build a model
    flags: Sequence[Flag] = ()  # that it adds to the command
    priors: Sequence[str] = ()  # that it adds to the choices of --prior

    @property
    def constructors(self) -> dict[str, Callable[..., Any]]:
        """By the name that a saved fit records, such as "SUR" or "TVP.from_panel"."""
        name = self.model.__name__
        others = {f"{name}.{method}": getattr(self.model, method) for method in self.class_methods}
        return {name: self.model, **others}

    @property
    def takes_equations(self) -> bool:
        return "equations" in inspect.signature(self.model).parameters


_PANELS_AND_ARRAYS = ("from_panel", "from_arrays")
_FORMS = {"choices": ("diagonal", "full", "scalar")}

# By the value of `model` in a spec file.
FAMILIES = {
    "sur": Family(
        SUR,
        _PANELS_AND_ARRAYS,
        priors=("jeffreys", "adaptive", "weak", "shrinkage", "hierarchical"),
    ),
    "sem": Family(
        SEM,
        flags=(
            Flag("--identity", "identities", REPEATED, "such as 'gnp = c + i + g'"),
            Flag("--endogenous", "endogenous", REPEATED, "a variable that is no left-hand side"),
            Flag("--instrument", "instruments", REPEATED, "a variable that completes the system"),
        ),
    ),
    "tvp": Family(
        TVP,
        _PANELS_AND_ARRAYS,
        flags=(
            Flag("--pooled", "pooled", SWITCH, "one drifting state for each term"),
            Flag("--restricted", "restricted", SWITCH, "Min and Zellner's form"),
            Flag("--constant", "constant", REPEATED, "a term or coefficient that does not drift"),
            Flag("--transition", "transition", {"type": float}, "default: 1, a random walk"),
            Flag("--drift", "drift", _FORMS, "the form of the drift's covariance"),
        ),
    ),
    "sparse": Family(
        SparseSUR,
        _PANELS_AND_ARRAYS,
        flags=(Flag("--always", "always", REPEATED, "a term that is kept; default: Intercept"),),
    ),
    "bvar": Family(
        BVAR,
        flags=(
            Flag("--variable", "variables", REPEATED, "a series, such as 'gdp: 100 * log(gdp)'"),
            Flag("--lags", "lags", {"type": int}, "the number of lags of each series"),
            Flag("--exogenous", "exogenous", REPEATED, "a further term of every equation"),
            Flag("--block-exogenous", "block_exogenous", REPEATED, "a series that no other moves"),
            Flag("--stationary", "stationary", SWITCH, "rule out explosive roots"),
            Flag("--volatility", "volatility", REPEATED, "a period with larger errors"),
        ),
        priors=("minnesota",),
    ),
}
METHODS = tuple(dict.fromkeys(name for row in FAMILIES.values() for name in row.model._methods))
