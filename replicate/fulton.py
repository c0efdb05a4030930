"""Ando and Zellner (2010), section 6.1: the demand for whiting at the Fulton fish market."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

import jaxsur
from jaxsur import priors

_FORMULA = "lquan ~ [lprice ~ stormy + mixed]"
_ELASTICITY = "lquan[lprice]"
_LEVELS = (0.025, 0.25, 0.5, 0.75, 0.975)
_PRINTED = {"ols": -0.0484, "2sls": -0.8750, "melo": -0.4272, "bmom": -0.4143}


def run(quick: bool = False, data: Sequence[Path] = ()) -> Iterator[tuple[str, Any]]:
    from matplotlib.figure import Figure

    if data:
        raise jaxsur.SpecificationError("fulton runs on the bundled data, so leave out --data.")
    fish = jaxsur.datasets.load("fulton")
    about = (
        "Graddy's 111 days, as in the paper: not a stand-in. The paper's Tables 2 and 3 do not "
        "follow from its model (19) on these data. Even least squares differs, and its first-stage "
        "intercept, 8.55, is the size of log quantity, not of log price, so the two seem to have "
        "been exchanged. Its numbers are shown for the record."
    )
    yield "Data", about

    choices = {
        "Jeffreys": priors.Jeffreys(),
        "the paper's shrinkage": priors.Shrinkage(mean=0, precision=1, lambda_scale=1e-4),
    }
    models = {name: jaxsur.SEM(_FORMULA, fish, prior=prior) for name, prior in choices.items()}
    draws = 10_000 if quick else 200_000
    fits = {name: model.fit(draws, seed=0, progress=False) for name, model in models.items()}
    quantiles = {name: fit.summary(_LEVELS).filter(regex=r"^q\d") for name, fit in fits.items()}
    yield "Table 2: quantiles under the paper's prior", quantiles["the paper's shrinkage"]

    rows = {f"posterior, {name}": table.loc[_ELASTICITY] for name, table in quantiles.items()}
    for method in ("ols", "2sls", "liml", "fiml", "melo", "bmom"):
        rows[method] = models["Jeffreys"].classical(method).summary().loc[_ELASTICITY].iloc[:2]
    table = pd.concat(rows, axis=1).T
    table["paper"] = pd.Series({"posterior, the paper's shrinkage": -0.7969, **_PRINTED})
    yield "Table 3: the price elasticity, which has no mean under the Jeffreys prior", table

    figure = Figure(figsize=(10, 4), layout="constrained")
    left, right = figure.subplots(1, 2)
    for name, days in fish.groupby(fish["stormy"].map({0: "other days", 1: "stormy"})):
        left.scatter(days["lprice"], days["lquan"], s=14, label=name)
    left.set(xlabel="log price", ylabel="log quantity")
    for (name, fit), style in zip(fits.items(), ("-", "--"), strict=True):
        right.plot(fit.density(_ELASTICITY)["density"], style, label=name)
    for method, style in (("ols", ":"), ("2sls", "-.")):
        right.axvline(table.loc[method, "estimate"], color="grey", ls=style, label=method.upper())
    right.set(xlabel="price elasticity", ylabel="posterior density", ylim=(0, None))
    left.legend(frameon=False)
    right.legend(frameon=False)
    yield "Figure 3 and the elasticity", figure
