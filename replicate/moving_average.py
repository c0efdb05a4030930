"""Chib and Greenberg (1995), section 5.1: a simulated trivariate moving average.

The paper's series is not published, so this one is simulated afresh. It takes no data.
"""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import jaxsur
from jaxsur import noise, priors

THETA = np.array([[0.6, 0.2, 0], [0.1, 0.6, 0], [0.2, 0.2, 0.6]])
OMEGA = np.array([[7.0, -3, 1], [-3, 6, 0], [1, 0, 7]])
_LABELS = ["y1", "y2", "y3"]
_DRAWS = 4000


def model(seed: int = 0, n: int = 100) -> jaxsur.SUR:
    """The paper's model, on a series from its parameters."""
    u = np.random.default_rng(seed).normal(size=(n + 1, 3)) @ np.linalg.cholesky(OMEGA).T
    data = pd.DataFrame(u[1:] + u[:-1] @ THETA.T, columns=_LABELS)
    prior = priors.Normal(sd=1, df=3, scale=1)
    return jaxsur.SUR([f"{y} ~ 0" for y in _LABELS], data, prior=prior, noise=noise.VMA(1))


def run(quick: bool = False, data: Sequence[Path] = ()) -> Iterator[tuple[str, Any]]:
    from matplotlib.figure import Figure

    seeds = range(2 if quick else 20)
    fits = [model(seed).fit(_DRAWS, seed=0, method="gibbs", progress=False) for seed in seeds]
    table = fits[0].summary()
    true = {}
    for i, j in np.ndindex(3, 3):
        pair = f"{_LABELS[i]},{_LABELS[j]}"
        true |= {f"omega[{pair}]": OMEGA[i, j], f"theta[1,{pair}]": THETA[i, j]}
    table.insert(0, "true", pd.Series(true))
    yield "The posterior from 100 rows", table

    rates = [fit.diagnostics["tailored_acceptance"] for fit in fits]
    acceptance = {
        "this series": rates[0],
        f"median of {len(fits)} series": np.median(rates),
        "lowest": min(rates),
        "highest": max(rates),
        "the paper's, about": 0.5,
    }
    yield "Acceptance of the tailored proposal", pd.Series(acceptance).to_frame("rate")

    figure = Figure(figsize=(8, 7), layout="constrained")
    draws = fits[0].draws
    panels = [
        ("Ω", draws["omega"], OMEGA, np.tril_indices(3)),
        ("Θ", draws["theta"][:, 0], THETA, np.indices((3, 3)).reshape(2, -1)),
    ]
    for place, (name, values, truth, (rows, columns)) in enumerate(panels, 1):
        axes, positions = figure.add_subplot(2, 1, place), np.arange(1, len(rows) + 1)
        axes.boxplot(values[::5, rows, columns], flierprops={"marker": "."})
        axes.plot(positions, truth[rows, columns], "D", label="true value")
        axes.set_xticks(positions, [f"{i + 1},{j + 1}" for i, j in zip(rows, columns, strict=True)])
        axes.set_title(f"Posterior of {name}, every fifth draw")
        axes.legend(frameon=False)
    yield "Figure 1", figure
