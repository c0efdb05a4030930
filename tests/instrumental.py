"""One endogenous regressor: simulated data, and the posterior under `priors.Adaptive`.

The posterior is written on the reduced form, where the controls and the first stage integrate out.
"""

import numpy as np
import pandas as pd
from scipy import special, stats


def simulate(n, k, f, correlation, seed=0):
    """The true slope is 1, and `f` is the expected first-stage F."""
    rng = np.random.default_rng([k, seed])
    z = rng.normal(size=(n, k))
    v, u = np.linalg.cholesky([[1, correlation], [correlation, 1]]) @ rng.normal(size=(2, n))
    x = 3 + z.sum(axis=1) * np.sqrt((f - 1) / n) + v
    return pd.DataFrame(z).add_prefix("z").assign(x=x, y=x + u - 1)


def formula(data, left="y", right="x"):
    return f"{left} ~ [{right} ~ {' + '.join(data.filter(like='z'))}]"


def posterior(data, draws=1000):
    """Slopes, their distribution function and the log marginal likelihood, for one strength.

    Σ is averaged over its posterior given the residuals alone; the slope and s are on grids.
    """
    y, z = data[["y", "x"]].to_numpy(), data.filter(like="z").to_numpy()
    (n, k), y, basis = z.shape, y - y.mean(axis=0), np.linalg.qr(z - z.mean(axis=0))[0]
    explained = y.T @ basis @ basis.T @ y
    spare, residual = n - k - 1, y.T @ y - explained
    estimate = residual / spare
    sigma = stats.invwishart(spare + 2, residual + estimate).rvs(draws, np.random.default_rng(1))
    constant = special.multigammaln(spare / 2 + 1, 2) - special.multigammaln(1, 2)
    constant += np.linalg.slogdet(estimate)[1] - spare * np.log(np.pi) - (k + 1) * np.log(2 * np.pi)
    constant -= (spare / 2 + 1) * np.linalg.slogdet(residual + estimate)[1]
    wide = 2.5**2 * np.linalg.eigvals(np.linalg.solve(estimate, y.T @ y)).max()
    inverse = np.linalg.inv(sigma)
    own = np.linalg.slogdet(sigma + wide * estimate)[1] + k * np.linalg.slogdet(sigma)[1]
    own += np.einsum("dij,ij->d", inverse, explained)

    centre, scale = estimate[0, 1] / estimate[1, 1], np.linalg.det(estimate) ** 0.5 / estimate[1, 1]
    edge = np.arctan(100 * np.hypot(1, (explained[0, 1] / explained[1, 1] - centre) / scale))
    edges = np.linspace(-edge, edge, 401)
    a = np.stack([centre + scale * np.tan((edges[1:] + edges[:-1]) / 2), np.ones(400)])
    a /= np.sqrt((a * np.linalg.solve(estimate, a)).sum(axis=0))
    pulled = inverse @ a
    length, fit = (pulled * a).sum(axis=1), (pulled * (explained @ pulled)).sum(axis=1)
    grid, terms = np.exp(np.arange(-6, 14, 0.5)), []
    for s in grid:
        logs = s * fit / (1 + s * length) - k * np.log1p(s * length) - own[:, None]
        prior = stats.invgamma.logpdf(s, 0.5, scale=6 / k) + np.log(0.5 * s)
        terms.append(logs / 2 + prior)
    terms = special.logsumexp(terms, axis=0)
    by_draw = special.softmax(special.logsumexp(terms, axis=1))
    cdf = np.append(0, special.softmax(special.logsumexp(terms, axis=0)).cumsum())
    evidence = constant + special.logsumexp(terms) - np.log(terms.size)
    return centre + scale * np.tan(edges), cdf, evidence, by_draw.std() * np.sqrt(draws)
