"""`SEM` under its default prior: instruments of every strength, and feedback with idle controls."""

from functools import partial

import numpy as np
import pandas as pd

import jaxsur
from calibration.counting import Design, Outcome, outcome
from calibration.judging import Marginal, wrong_rows
from tests import instrumental

_JUDGED = 2  # data sets of a design; the quadrature costs several fits
_CLEARLY_STRONG = 22 + 2 * np.sqrt(20)  # the Wald statistic above which Adaptive sets one apart


def _one_strength(data: pd.DataFrame) -> bool:
    """Whether the prior gives all the instruments one strength, as the quadrature supposes."""
    y, z = (part.to_numpy() for part in (data[["y", "x"]], data.filter(like="z")))
    y, z = y - y.mean(axis=0), z - z.mean(axis=0)
    inverse = np.linalg.inv(z.T @ z)
    effects = inverse @ z.T @ y
    sigma = (y.T @ y - y.T @ z @ effects) / (len(y) - z.shape[1] - 1)
    wald = (effects @ np.linalg.inv(sigma) * effects).sum(axis=1) / np.diag(inverse)
    return len(set(wald > _CLEARLY_STRONG)) == 1


def instruments(
    n: int, k: int, f: float, correlation: float, rng: np.random.Generator, seed: int
) -> Outcome:
    data = instrumental.simulate(n, k, f, correlation, rng.integers(2**32))
    table = jaxsur.SEM(instrumental.formula(data), data).fit(seed=seed).summary()
    faults = None
    if seed < _JUDGED and _one_strength(data):
        edges, cdf, _, error = instrumental.posterior(data, draws=1000)
        log_masses = np.log(np.maximum(np.diff(cdf), 1e-300))
        slope = Marginal((edges[1:] + edges[:-1]) / 2, log_masses, error, moments=False)
        faults = wrong_rows(table, {"y[x]": slope})
    return outcome(table, {"y[x]": 1.0}, faults)


def feedback(dummies: int, rng: np.random.Generator, seed: int) -> Outcome:
    """Demand and supply with good instruments, and fixed effects that do nothing."""
    z1, z2, u1, u2 = rng.normal(size=(4, 500))
    q, p = np.linalg.solve([[1, 1], [-0.5, 1]], [0.4 * z1 + u1, 0.4 * z2 + u2])
    data = {"q": q, "p": p, "z1": z1, "z2": z2, "group": np.arange(500) % max(dummies, 1)}
    controls = " + C(group)" if dummies else ""
    fit = jaxsur.SEM([f"q ~ p + z1{controls}", f"p ~ q + z2{controls}"], data).fit(seed=seed)
    return outcome(fit.summary(), {"q[p]": -1.0, "p[q]": 0.5}, None)


DESIGNS = [
    *(
        Design(
            f"iv-n{n}-k{k}-f{f}-r{correlation}",
            partial(instruments, n, k, f, correlation),
            100,
            "unfriendly",
            must_cover=True,
            shape=f"iv-{k}",
        )
        for n, k, f, correlation in [
            (200, 4, 3.5, 0.95),
            (200, 4, 11, 0.99),
            (200, 1, 11, 0.9),
            (500, 20, 3, 0.8),
            (2000, 30, 1, 0.8),
            (2000, 100, 2, 0.8),
        ]
    ),
    Design("iv-strong", partial(instruments, 200, 4, 100, 0.5), 30, "friendly", shape="iv-4"),
    *(
        Design(f"feedback-{count}-dummies", partial(feedback, count), 50, "friendly", True)
        for count in (0, 12, 50)
    ),
]
