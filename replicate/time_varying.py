"""Chib and Greenberg (1995), section 5.3: do the pooled growth coefficients drift?

It takes one CSV, as `_growth` describes, and otherwise runs on a bundled stand-in.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import jaxsur
from jaxsur import priors
from jaxsur.runtime.driver import Run
from replicate import _growth

_VAGUE = 1e6
_SHARE = 0.25
_PERIODS = (5, 10, 15, 20)  # of Figure 4, counted from one


def run(quick: bool = False, data: Sequence[Path] = ()) -> Iterator[tuple[str, Any]]:
    panel, about = _growth.load(data)
    yield "Data", about
    regressors = panel[_growth.FORMULA.split(" ~ ")[1].split(" + ")]
    squares = np.append(1, (regressors**2).mean())
    # With these degrees of freedom the scale is the prior mean.
    scale, df = _SHARE * panel["growth"].var() / (len(squares) * squares), len(squares) + 2
    prior = priors.Drifting(mean=0, covariance=_VAGUE, deviation_df=df, deviation_scale=scale)
    yield (
        "Priors",
        "The paper's diffuse priors on φ and Σ give no posterior. Here √φ is half-normal, so it "
        f"may be near zero. Σ is inverse Wishart with {df} degrees of freedom, and the deviations "
        f"are expected to make up {_SHARE:.0%} of the variance of growth.",
    )
    layout: dict[str, Any] = {"entity": "country", "time": "year"}
    model = jaxsur.TVP.from_panel(
        _growth.FORMULA, panel, pooled=True, restricted=True, prior=prior, **layout
    )
    fit = model.fit(4000 if quick else 20_000, seed=0, method="gibbs", progress=False)
    table = fit.summary()
    table = table[table.index.str.match("omega|drift|deviation")]
    yield "σ² (omega), φ (drift) and the diagonal of Σ (deviation)", table
    yield from _figures(fit, list(table.index))

    countries, years = panel["country"].nunique(), panel["year"].nunique()
    training, draws = 3 * years // 4, 2000 if quick else 10_000
    pooling = priors.Hierarchical(tau2=(6, 1), B1=_VAGUE, mu0=0, df=countries + 2, scale=5)
    static = jaxsur.SUR.from_panel(_growth.FORMULA, panel, prior=pooling, **layout)
    static_fit = static.fit(4000, seed=0, method="gibbs", progress=False)
    fixed = static_fit.log_partial_marginal_likelihood(training, draws)
    # Three degrees of freedom leave each variance the prior that it has in the full Σ.
    diagonal = jaxsur.TVP.from_panel(
        _growth.FORMULA,
        panel,
        pooled=True,
        errors="scalar",
        drift="scalar",
        deviation="shared_diagonal",
        prior=replace(prior, deviation_df=3),
        **layout,
    )
    # The evidence takes draws of its own, so this model need not be fitted.
    whole, whole_error, doubts = diagonal._log_evidence(None, Run(draws, 1))
    part, part_error, more = diagonal._log_evidence(np.arange(years) < training, Run(draws, 2))
    error = math.hypot(whole_error, part_error, fixed.mcse)
    lines = [
        f"{whole - part - fixed.value:.2f} (mcse {error:.2f})",
        *(f"Warning: {doubt}" for doubt in (*doubts, *more, *fixed.warnings)),
        "A positive value favours the time-varying model. Its Σ is diagonal here, since weights "
        "on a full one are degenerate. The static model is that of section 5.2, which also "
        "differs in having a full Ω and lasting differences between countries.",
    ]
    yield (
        f"Log partial Bayes factor against the static pooled model, after {training} rows",
        "\n".join(lines),
    )


def _figures(fit: Any, variances: list[str]) -> Iterator[tuple[str, Any]]:
    from matplotlib.figure import Figure

    def panels(names: Sequence[str], columns: int, title: str) -> tuple[Any, list[Any]]:
        rows = -(-len(names) // columns)
        figure = Figure(figsize=(11, 2.4 * rows + 0.6), layout="constrained")
        figure.suptitle(title)
        axes = [figure.add_subplot(rows, columns, i + 1) for i in range(len(names))]
        for each, name in zip(axes, names, strict=True):
            each.set_title(name, fontsize=10, parse_math=False)
            each.locator_params(nbins=3)
        return figure, axes

    def histogram(axes: Any, values: np.ndarray, **style: Any) -> None:
        # A kernel would smear the variances' mass across zero.
        axes.hist(values, 40, tuple(np.quantile(values, [0.001, 0.998])), density=True, **style)
        axes.set_yticks([])

    figure, axes = panels(variances, 5, "Posterior densities of σ², φ and the diagonal of Σ")
    for each, name in zip(axes, variances, strict=True):
        histogram(each, fit._parameters[name])
    yield "Figure 3", figure

    table: pd.DataFrame = fit.states([0.05, 0.95])
    years, names = table.index.unique(0), list(table.index.unique(1))
    figure, axes = panels(
        names, 4, "Posterior densities of the pooled coefficients in selected years"
    )
    for each, states in zip(axes, fit.draws["states"].T, strict=True):
        for t in (t - 1 for t in _PERIODS if t <= len(years)):
            histogram(each, states[t], histtype="step", label=str(years[t]))
    axes[0].legend(frameon=False, fontsize=8)
    yield "Figure 4", figure

    figure, axes = panels(names, 4, "The pooled coefficients: posterior means and 90% bands")
    for each, name in zip(axes, names, strict=True):
        path = table.xs(name, level="state")
        each.fill_between(years, path["q5"], path["q95"], alpha=0.25, linewidth=0)
        each.plot(years, path["mean"])
    yield "The paths of the states", figure
