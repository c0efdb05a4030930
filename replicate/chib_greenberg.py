"""Chib and Greenberg (1995), section 5.2: should five countries' growth equations be pooled?

It takes one CSV, as `_growth` describes, and otherwise runs on a bundled stand-in.
"""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import jaxsur
from jaxsur import priors
from replicate import _growth

_TAU2 = (6, 1)
_VAGUE = 1e6
_PRINTED_ODDS = {0.05: 666.33, 0.08: 692.12}
_PRINTED_LOG_FACTOR = 40


def run(quick: bool = False, data: Sequence[Path] = ()) -> Iterator[tuple[str, Any]]:
    panel, about = _growth.load(data)
    # The paper's R0 = 0.2 I is the inverse of this scale. It does not give the degrees of freedom.
    omega: dict[str, Any] = {"df": panel["country"].nunique() + 2, "scale": 5}
    yield "Data", f"{about} The prior on Ω has {omega['df']} degrees of freedom."

    def fit(prior: priors.Prior, draws: int = 4000) -> jaxsur.Fit:
        model = jaxsur.SUR.from_panel(
            _growth.FORMULA, panel, entity="country", time="year", prior=prior
        )
        return model.fit(draws, seed=0, method="gibbs", progress=False)

    pooled = fit(
        priors.Hierarchical(tau2=_TAU2, B1=_VAGUE, mu0=0, **omega), 4000 if quick else 100_000
    )
    table = pooled.summary()
    yield "The pooled coefficients and tau2", table[table.index.str.match(r"beta0\[|tau2$")]

    odds = pooled.pooling_odds(_PRINTED_ODDS)
    odds["paper's odds_ratio"] = list(_PRINTED_ODDS.values())
    yield "Odds ratio (6) for tau2 at most epsilon", odds
    yield from _figures(pooled, list(panel["country"].unique()))

    training = panel["year"].nunique() // 2
    separate = fit(priors.Normal(mean=0, sd=np.sqrt(_VAGUE), **omega))
    rows, doubts = {}, []
    for name, each in (("pooled", pooled), ("separate", separate)):
        estimate = each.log_partial_marginal_likelihood(training, 2000 if quick else 20_000)
        rows[name] = (estimate.value, estimate.mcse)
        doubts += [f"{name}: {message}" for message in estimate.warnings]
    (first, first_error), (second, second_error) = rows.values()
    rows["log partial Bayes factor"] = (first - second, np.hypot(first_error, second_error))
    rows["the paper's, with 14 rows"] = (_PRINTED_LOG_FACTOR, np.nan)
    factors = pd.DataFrame.from_dict(rows, "index", columns=["value", "mcse"])
    yield f"Log partial marginal likelihoods after {training} training rows", factors
    if doubts:
        yield "Doubts about those likelihoods", "\n".join(doubts)


def _figures(fit: jaxsur.Fit, countries: list[str]) -> Iterator[tuple[str, Any]]:
    from matplotlib.figure import Figure
    from scipy import stats

    def density(axes: Any, draws: np.ndarray, label: str) -> None:
        grid = np.linspace(*np.quantile(draws, [0.0005, 0.998]), 200)
        axes.plot(grid, stats.gaussian_kde(draws[:: 1 + len(draws) // 20_000])(grid), label=label)
        axes.set_yticks([])

    draws = fit.draws
    terms = [name for name in fit.summary().index if name.startswith("beta0[")]
    panels = list(zip(terms, draws["beta0"].T, strict=True))
    pairs = [(j, j) for j in range(len(countries))][:5] + [(0, j) for j in range(1, len(countries))]
    panels += [
        (f"omega[{countries[i]},\n{countries[j]}]", draws["omega"][:, i, j]) for i, j in pairs[:8]
    ]
    figure = Figure(figsize=(11, 9), layout="constrained")
    for place, (name, values) in enumerate(panels, 1):
        axes = figure.add_subplot(4, 4, place)
        density(axes, values, name)
        axes.set_title(name, fontsize=10, parse_math=False)
    figure.suptitle("Posterior densities of the pooled coefficients and of Ω")
    yield "Figure 2a", figure

    figure = Figure(figsize=(7, 4), layout="constrained")
    axes = figure.add_subplot()
    density(axes, draws["tau2"], "posterior")
    grid = np.linspace(0.001, max(0.5, np.quantile(draws["tau2"], 0.998)), 400)
    axes.plot(grid, stats.invgamma.pdf(grid, _TAU2[0] / 2, scale=_TAU2[1] / 2), "--", label="prior")
    axes.set(xlabel="τ²", ylabel="density", xlim=(0, grid[-1]), ylim=(0, None))
    axes.legend(frameon=False)
    yield "Figure 2b", figure
