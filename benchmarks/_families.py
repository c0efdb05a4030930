"""The suite's model families: a problem, the samplers that apply to it, and a reference."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import jaxsur
from benchmarks import _error, bayesm, problems
from benchmarks.measure import Posterior
from jaxsur.results.summaries.parameters import system_blocks
from jaxsur.results.summaries.statistics import Layout
from jaxsur.runtime.weights import positive
from tests import enumeration

SAMPLERS = ("dmc", "gibbs", "nuts", "bayesm")


class Family(NamedTuple):
    problem: str
    build: Callable[[], Any]
    # (parameter names, draws, heavy) -> a table of `_error.estimates`
    reference: Callable[[list[str], int, bool], pd.DataFrame]
    source: str  # what the reference is
    excluded: Mapping[str, str]  # why a sampler does not apply
    peer: Callable[[], Callable[[int, int], bayesm.Chain]] | None = None
    heavy: bool = False  # whether the moments that the errors need may not exist
    patience: float = 1.0  # the length of a timed run, as a multiple of the usual

    @property
    def names(self) -> list[str]:
        """The parameters that a summary lists, but for the correlations."""
        model = self.build()
        blocks = model._blocks() if hasattr(model, "_blocks") else system_blocks(model._design)
        return [name for block in blocks for name in block.positions if name[:5] != "corr["]


def _simulated(function: str, *arguments: str) -> Callable[[list[str], int, bool], pd.DataFrame]:
    def reference(names: list[str], draws: int, heavy: bool) -> pd.DataFrame:
        from benchmarks import _references

        values, log_weights, chains = getattr(_references, function)(*arguments, draws)
        kept, weights = (None, None) if log_weights is None else positive(log_weights)
        named = dict(zip(names, (values if kept is None else values[kept]).T, strict=True))
        return _error.estimates(Posterior(named, Layout(weights, chains)), heavy)

    return reference


def _enumerated(names: list[str], draws: int, heavy: bool) -> pd.DataFrame:
    exact = enumeration.exact()
    mean, square = (
        np.append(exact[f"beta{power}"], exact[f"omega{power}"][np.triu_indices(2)])
        for power in ("", "2")
    )
    errors = {"mean error": 0.0, "sd error": 0.0, "ess": np.nan}
    return pd.DataFrame({"mean": mean, "sd": np.sqrt(square - mean**2), **errors}, names)


_SPIKE_SLAB = jaxsur.priors.SpikeSlab(**enumeration.PRIOR)  # type: ignore[arg-type]
_WEIGHTED = "importance sampling in NumPy"
_CHAINS = "20 Gibbs chains in NumPy"
_NO_HYPERPRIOR = {"bayesm": "rsurGibbs takes only a fixed normal prior"}
_NO_ERRORS = {"bayesm": "rsurGibbs takes only independent normal errors"}

FAMILIES = {
    "plain": Family(
        "tuna, Jeffreys's prior",
        partial(problems.plain, "tuna"),
        _simulated("plain"),
        _WEIGHTED,
        {},
        lambda: bayesm.sur_sampler(problems.tuna(), 2000),
    ),
    "shrinkage": Family(
        "tuna, Shrinkage()",
        partial(problems.shrinkage, "tuna"),
        _simulated("shrinkage"),
        _WEIGHTED,
        _NO_HYPERPRIOR,
    ),
    **{
        name: Family(
            f"5 equations of 8 terms, 28 rows, {variant} prior",
            partial(problems.hierarchical, variant),
            _simulated("hierarchical", variant),
            _CHAINS,
            _NO_HYPERPRIOR,
        )
        for name, variant in (("hierarchical", "tau2"), ("hierarchical-wishart", "Wishart"))
    },
    "restricted": Family(
        "tuna, one price elasticity",
        partial(problems.common_slope, "tuna"),
        _simulated("restricted"),
        _WEIGHTED,
        {"bayesm": "rsurGibbs takes no exact restrictions"},
    ),
    "student": Family(
        "3 equations, 100 rows, df estimated",
        problems.student,
        _simulated("student"),
        _WEIGHTED,
        _NO_ERRORS,
    ),
    **{
        kind.lower(): Family(
            f"3 equations, 100 rows, {kind}(1) errors",
            partial(problems.serial, kind),
            _simulated(kind.lower()),
            _WEIGHTED,
            _NO_ERRORS,
        )
        for kind in ("VAR", "VMA")
    },
    "sem": Family(
        f"Klein's model I, Jeffreys(power={problems.KLEIN_POWER})",
        problems.klein,
        _simulated("klein"),
        _WEIGHTED,
        {
            "gibbs": "with feedback, the Jacobian leaves the coefficients no normal conditional",
            "bayesm": "rivGibbs takes one endogenous regressor, and no feedback",
        },
        heavy=True,
        patience=2.0,  # or calibration and warm-up would be nearly all that is timed
    ),
    "iv": Family(
        "Fulton's fish market, a normal prior",
        problems.fulton,
        _simulated("fulton"),
        _WEIGHTED,
        {},
        bayesm.fulton_sampler,
        heavy=True,
    ),
    "tvp": Family(
        "1 equation of 2 terms, 100 periods",
        problems.tvp,
        _simulated("tvp"),
        f"{_WEIGHTED}, on a Kalman filter",
        {"bayesm": "it has no state-space model"},
    ),
    "sparse": Family(
        "2 equations of 3 candidates, 30 rows",
        partial(jaxsur.SparseSUR, enumeration.EQUATIONS, enumeration.table(), prior=_SPIKE_SLAB),
        _enumerated,
        "all 64 models, with quadrature over Ω",
        {
            "dmc": "there is no direct sampler over models",
            "nuts": "the indicators are discrete",
            "bayesm": "it does no variable selection",
        },
    ),
}
