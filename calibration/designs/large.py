"""`SUR` with more equations than quadrature can reach."""

from functools import partial

import numpy as np

import jaxsur
from calibration.counting import Design, Outcome, outcome
from calibration.judging import Marginal, wrong_rows
from tests import oracles


def three_equations(rng: np.random.Generator, seed: int) -> Outcome:
    """Every coefficient and element of Ω, against the textbook Gibbs sampler."""
    y, xs = oracles.simulate(rng.integers(2**32), n=100, sizes=(2, 3, 4))
    table = jaxsur.SUR.from_arrays(y, xs).fit(seed=seed).summary()
    draws = oracles.dense_gibbs(y, xs, sweeps=100).T
    rows = zip(table.index[: len(draws)], draws, strict=True)
    return Outcome(wrong_rows(table, {name: Marginal.of_draws(own, 2) for name, own in rows}))


def twenty_equations(errors: str, rng: np.random.Generator, seed: int) -> Outcome:
    """On 40 rows, each equation with two slopes of 1 and errors of variance 1."""
    m, n = 20, 40
    if errors == "factors":
        loadings = rng.normal(size=(3, m))
        loadings /= np.sqrt(1 + (loadings**2).sum(axis=0))
    else:
        loadings = np.full((1, m), np.sqrt(0.9) if errors == "equicorrelated" else 0.0)
    noise = rng.normal(size=(n, len(loadings))) @ loadings
    noise += rng.normal(size=(n, m)) * np.sqrt(1 - (loadings**2).sum(axis=0))
    xs = [np.column_stack([np.ones(n), rng.normal(size=(n, 2))]) for _ in range(m)]
    y = np.column_stack([x.sum(axis=1) for x in xs]) + noise
    fit = jaxsur.SUR.from_arrays(y, xs, prior=jaxsur.priors.Adaptive()).fit(seed=seed)
    slopes = [name for i, name in enumerate(fit.coefficient_names) if i % 3]
    return outcome(fit.summary(), dict.fromkeys(slopes, 1.0), None)


DESIGNS = [
    *(
        Design(f"twenty-{errors}", partial(twenty_equations, errors), 12, "unfriendly", True, "m20")
        for errors in ("independent", "equicorrelated", "factors")
    ),
    Design("sur-three", three_equations, 20, "friendly"),
]
