"""Ando and Zellner (2010), section 6.2: a triangular system for the sales of three brands."""

import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import jaxsur
from jaxsur import priors

_BRANDS = ("dominicks", "minutemaid", "tropicana")


def model() -> tuple[jaxsur.SEM, str]:
    juice = jaxsur.datasets.load("orange_juice")
    store = juice["store"].value_counts().sort_index().idxmax()
    weeks = juice[juice["store"] == store]
    equations = {}
    for j, brand in enumerate(_BRANDS):
        terms = [f"logmove_{later}" for later in _BRANDS[j + 1 :]]
        terms += [f"log(price_{each})" for each in _BRANDS] + [f"deal_{brand}", f"feat_{brand}"]
        equations[brand] = f"logmove_{brand} ~ {' + '.join(terms)}"
    about = (
        f"A STAND-IN for the paper's soy sauce data: {len(weeks)} weeks of orange juice at store "
        f"{store}, with no visitors or holidays. The paper puts every exogenous variable in every "
        "equation, which fails the order condition, so that only its prior determines the effect "
        "of one brand's sales on another's. Here an equation has all prices but only its own "
        "brand's coupons and advertising. The prior is the paper's."
    )
    prior = priors.Shrinkage(mean=0, precision=1, lambda_scale=1e-4)
    return jaxsur.SEM(equations, weeks, prior=prior), about


def run(quick: bool = False, data: Sequence[Path] = ()) -> Iterator[tuple[str, Any]]:
    if data:
        raise jaxsur.SpecificationError("brand_sales runs on bundled data, so leave out --data.")
    system, about = model()
    yield "Data", about
    with warnings.catch_warnings(action="ignore", category=jaxsur.SamplingWarning):  # shown below
        fits = {
            method: system.fit(10_000 if quick else 100_000, seed=0, method=method, progress=False)
            for method in ("dmc-recursive", "gibbs", "dmc")
        }
    columns = ["mean", "sd", "ess"]
    table = pd.concat({name: fit.summary()[columns] for name, fit in fits.items()}, axis=1)
    for level in ("q2.5", "q97.5"):
        table["dmc", level] = fits["dmc"].summary()[level]
    table["3sls", "estimate"] = system.classical("3sls").summary()["estimate"]
    exogenous = table.index.isin(system.coefficient_names) & ~table.index.str.contains("logmove")
    yield "Table 4: prices and promotions", table[exogenous]
    yield "Table 5: other brands' sales, the covariance and lambda", table[~exogenous]

    chain, lines = fits["gibbs"].summary(), []
    for name in ("dmc-recursive", "dmc"):
        own = fits[name].summary()
        gap = (own["mean"] - chain["mean"]).abs() / np.hypot(own["mcse"], chain["mcse"])
        lines.append(f"{name}: means within {gap.max():.1f} Monte Carlo errors of Gibbs's.")
    lines += [f"{name}: {message}" for name, fit in fits.items() for message in fit.warnings]
    yield "The samplers compared", "\n".join(lines)
