"""Kloek and van Dijk (1976): Johnston's model under three priors, on stand-in data.

It takes one CSV with the columns C, I, Y, Z and I_lag, and otherwise runs on US data for 1970-79.
"""

from collections.abc import Iterator, Mapping, Sequence
from itertools import combinations
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.scipy import stats

import jaxsur
from jaxsur import priors

_SLOPES = {"β1": "C[Y]", "β2": "I[Y]", "γ2": "I[I_lag]"}
_FIVE = [*_SLOPES, "STM", "LTM"]
_CEILING = 100  # η1 and η2
# The laws of β1, γ2 and β2 / (1 - γ2); NumPy draws from them under the same names.
_LAWS = {
    "normal": (stats.norm, [(0.5, 0.15), (0.4, 0.2), (0.15, 0.05)]),
    "beta": (stats.beta, [(5, 5), (2, 3), (7, 40)]),
}
_PRINTED = {
    "FIML": (0.458, 0.089, 0.363),
    "uniform": (0.341, 0.054, 0.372),
    "normal": (0.432, 0.079, 0.401),
    "beta": (0.428, 0.076, 0.407),
}

Weighted = tuple[pd.DataFrame, np.ndarray]  # draws, and weights with a mean of one


def prior(name: str) -> priors.Custom:
    def log_density(p: Mapping[str, Any]) -> Any:
        b1, b2, g2 = (p[each] for each in _SLOPES.values())
        multipliers = jnp.array([p["impact[Y,Z]"], p["long_run[Y,Z]"]])
        inside = jnp.all((multipliers > 1) & (multipliers < _CEILING)) & (g2 < 1)
        value = 0.0
        if name in _LAWS:
            law, shapes = _LAWS[name]
            pairs = zip((b1, g2, b2 / (1 - g2)), shapes, strict=True)
            value = sum(law.logpdf(x, *shape) for x, shape in pairs) - jnp.log1p(-g2)
        return jnp.where(inside, value, -jnp.inf)

    return priors.Custom(log_density)


def quantities(p: Mapping[str, Any]) -> dict[str, Any]:
    """The slopes; the reduced form, by variable (I_lag, Z) and response (C, I, Y); and the LTM."""
    b1, b2, g2 = (p[each] for each in _SLOPES.values())
    k = 1 / (1 - b1 - b2)
    return {
        **dict(zip(_SLOPES, (b1, b2, g2), strict=True)),
        "π21": b1 * g2 * k,
        "π31": b1 * k,
        "π22": (1 - b1) * g2 * k,
        "π32": b2 * k,
        "π23": g2 * k,
        "STM": k,
        "LTM": 1 / (1 - b1 - b2 / (1 - g2)),
    }


def run(quick: bool = False, data: Sequence[Path] = ()) -> Iterator[tuple[str, Any]]:
    if data:
        years, about = pd.read_csv(data[0]), f"{data[0].name}."
    else:
        years = jaxsur.datasets.load("us_macro").query("1970 <= year <= 1979")
        about = "A STAND-IN for Johnston's data: US accounts, 1970-79. The numbers must differ."
    about += (
        f" Every prior is cut to the unit cube and to multipliers from 1 to {_CEILING}. The "
        "paper's Table 2 leaves the long-run multiplier (LTM) uncut, but then it has a pole and no "
        "mean."
    )
    yield "Data", about

    models = {
        name: jaxsur.SEM(
            ["C ~ Y", "I ~ Y + I_lag"],
            years,
            identities="Y = C + I + Z",
            lags={"I_lag": "I"},
            prior=prior(name),
            restrictions=[f"0 < {each} < 1" for each in _SLOPES.values()],
        )
        for name in ("uniform", *_LAWS)
    }
    draws = 20_000 if quick else 200_000
    fits = {
        name: model.fit(draws, seed=0, method="dmc", progress=False)
        for name, model in models.items()
    }
    plain = jaxsur.SEM(["C ~ Y", "I ~ Y + I_lag"], years, identities="Y = C + I + Z")
    fiml = plain.classical("fiml").summary()

    errors = {symbol: fiml.loc[name, "se"] for symbol, name in _SLOPES.items()}
    parts = {"FIML": pd.DataFrame({"mean": quantities(fiml["estimate"]), "sd": errors})}
    parts |= {name: fit.derive(quantities)[["mean", "sd", "mcse"]] for name, fit in fits.items()}
    for name, values in _PRINTED.items():
        parts[name]["paper's mean"] = pd.Series(values, list(_SLOPES))
    table = pd.concat({name: part.T for name, part in parts.items()})
    yield "Table 1: structural parameters", table[list(_SLOPES)]
    yield "Table 2: reduced form and LTM", table.drop(columns=list(_SLOPES)).dropna(how="all")

    ceilings = _ceilings(*_weighted(fits["uniform"]))
    yield "Table 3: uniform prior, STM below 10 and LTM below a ceiling", ceilings

    rows, needed = {}, {}
    for name, fit in fits.items():
        rows[name, "the prior"] = accuracy = _accuracy(*_from_the_prior(name, years, draws))
        needed[name, "the prior"] = (1.96 / 0.005) ** 2 * accuracy.loc["CV² of ratio"]
        samples = {"jaxsur's default": fit}
        if name == "uniform":
            cauchy = models[name].fit(draws, seed=0, importance="cauchy", stages=2, progress=False)
            samples = {"Cauchy, stage 2": cauchy, **samples}
        for importance, each in samples.items():
            rows[name, importance] = _accuracy(*_weighted(each))
            needed[name, importance] = each.draws_needed(0.005, of=quantities)[_FIVE]
    names = ["prior", "importance function"]
    yield "Table 4: accuracy of one draw", pd.concat(rows, names=[*names, ""])
    thousands = (pd.concat(needed, axis=1, names=names).T / 1000).round().astype(int)
    yield "Table 5: thousands of draws for an interval 1% wide", thousands

    yield "Figure 1", _contours(plain, fiml["estimate"], 41 if quick else 121)
    yield "Figure 2", _densities(fits)


def _weighted(fit: jaxsur.Fit) -> Weighted:
    beta = dict(zip(fit.coefficient_names, fit.weighted_draws["beta"].T, strict=True))
    weights = np.exp(fit.log_weights - fit.log_weights.max())
    values = pd.DataFrame(quantities(beta))[_FIVE]
    values[weights == 0] = 0
    return values, weights / weights.mean()


def _from_the_prior(name: str, years: pd.DataFrame, draws: int) -> Weighted:
    """The paper's first stage, in NumPy: draws from the cut prior, weighted by its (2.5)."""
    rng = np.random.default_rng(0)
    b1, g2, b2 = rng.random((3, draws))
    if name in _LAWS:
        b1, g2, ratio = (getattr(rng, name)(*shape, draws) for shape in _LAWS[name][1])
        b2 = ratio * (1 - g2)
    values = pd.DataFrame(quantities(dict(zip(_SLOPES.values(), (b1, b2, g2), strict=True))))[_FIVE]
    values = values[
        ((values > [0, 0, 0, 1, 1]) & (values < [1, 1, 1, *[_CEILING] * 2])).all(axis=1)
    ]
    b1, b2, g2, multiplier, _ = values.to_numpy().T
    a = np.zeros((len(values), 2, 4))
    a[:, 0, 0], a[:, 1, 1], a[:, 0, 2], a[:, 1, 2], a[:, 1, 3] = 1, 1, -b1, -b2, -g2
    spread = np.linalg.slogdet(a @ np.cov(years[["C", "I", "Y", "I_lag"]].T) @ a.mT)[1]
    log_kernel = -len(years) * np.log(multiplier) - (len(years) - 1) / 2 * spread
    weights = np.exp(log_kernel - log_kernel.max())
    return values, weights / weights.mean()


def _accuracy(values: pd.DataFrame, weights: np.ndarray) -> pd.DataFrame:
    """The terms of the paper's (6.5), with squared coefficients of variation."""
    numerator = values.mul(weights, axis=0)
    scaled = numerator / numerator.mean()
    rows = {
        "mean": numerator.mean(),
        "CV² of ratio": scaled.sub(weights, axis=0).var(),
        "CV² of numerator": scaled.var(),
        "CV² of denominator": weights.var(),
        "correlation": scaled.corrwith(pd.Series(weights, values.index)),
    }
    return pd.DataFrame(rows).T


def _ceilings(values: pd.DataFrame, weights: np.ndarray) -> pd.DataFrame:
    rows = {}
    for ceiling in (100, 50, 25, 12.5, 6.25):
        kept = weights * (values["STM"] < 10) * (values["LTM"] < ceiling)
        row = rows[ceiling] = {}
        for name in ("STM", "LTM"):
            row[name] = np.average(values[name], weights=kept)
            row[f"sd of {name}"] = np.sqrt(
                np.average((values[name] - row[name]) ** 2, weights=kept)
            )
        row["posterior mass cut"] = 1 - kept.mean()
    return pd.DataFrame(rows).T.rename_axis("ceiling")


def _contours(model: jaxsur.SEM, best: pd.Series, points: int) -> Any:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(12, 4), layout="constrained")
    reach = {"β1": 0.12, "β2": 0.16, "γ2": 0.6}
    for axes, (a, b) in zip(figure.subplots(1, 3), combinations(_SLOPES, 2), strict=True):
        (third,) = set(_SLOPES) - {a, b}
        x, y, z = (_SLOPES[each] for each in (a, b, third))
        grid = [best[_SLOPES[each]] + reach[each] * np.linspace(-1, 1, points) for each in (a, b)]
        surface = model.likelihood_contours(x, y, grid, fixed={z: best[z]}).to_numpy()
        relative = np.exp(surface - surface.max()).T
        lines = axes.contour(*grid, relative, [0.001, 0.01, 0.1, 0.5], colors="C0", linewidths=1)
        axes.clabel(lines, fmt="%g", fontsize=8)
        axes.plot(best[x], best[y], "k+")
        axes.set(xlabel=a, ylabel=b, title=f"{third} = {best[z]:.2f}")
    figure.suptitle("The concentrated likelihood, as a share of its maximum")
    return figure


def _densities(fits: Mapping[str, jaxsur.Fit]) -> Any:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(12, 4), layout="constrained")
    ranges = {"β2": (0.0005, 0.2), "STM": (1, 7), "LTM": (1, 12)}
    for axes, (symbol, ends) in zip(figure.subplots(1, 3), ranges.items(), strict=True):
        for name, fit in fits.items():
            table = fit.density(lambda p, s=symbol: quantities(p)[s], np.linspace(*ends, 120))
            density, margin = table["density"], 2 * table["mcse"]
            axes.plot(density, label=f"{name} prior")
            axes.fill_between(table.index, density - margin, density + margin, alpha=0.25)
        axes.set(xlabel=symbol, ylim=(0, None))
    axes.legend(frameon=False)
    figure.suptitle("Marginal posterior densities, with two Monte Carlo errors")
    return figure
