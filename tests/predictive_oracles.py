"""Closed forms for shared regressors under Jeffreys's prior, and fits made of known draws."""

from types import SimpleNamespace

import numpy as np
from scipy import special, stats

from jaxsur import Fit, noise, priors
from jaxsur.runtime.sample import Sample

OMEGA = np.array([[1.0, 0.7, -0.3], [0.7, 2.0, 0.4], [-0.3, 0.4, 0.5]])


def simulate(n, seed=0):
    rng = np.random.default_rng(seed)
    x = np.column_stack([np.ones(n), rng.normal(size=n)])
    return x @ [[1, 2, 3], [0.5, -1, 0]] + rng.multivariate_normal(np.zeros(3), OMEGA, n), x


def least_squares(y, x):
    b = np.linalg.lstsq(x, y, rcond=None)[0]
    return b, (y - x @ b).T @ (y - x @ b), np.linalg.inv(x.T @ x)


def log_evidence(y, x, w=None):
    """Up to the prior's constant; a ratio of two is the matrix-t predictive density."""
    w = np.ones(len(y)) if w is None else w
    _, s, v = least_squares(y * np.sqrt(w)[:, None], x * np.sqrt(w)[:, None])
    df, m = len(y) - x.shape[1], y.shape[1]
    logs = np.linalg.slogdet(v)[1] - df * np.log(np.pi) + np.log(w).sum()
    return m / 2 * logs + special.multigammaln(df / 2, m) - df / 2 * np.linalg.slogdet(s)[1]


def next_row(y, x, new):
    """The location, scale matrix and degrees of freedom of one new row's multivariate t."""
    b, s, v = least_squares(y, x)
    df = len(y) - x.shape[1] - y.shape[1] + 1
    return new @ b, s * (1 + new @ v @ new) / df, df


def exact_sample(y, x, draws, seed=0, inflation=1.0):
    """Posterior draws; with `inflation`, the coefficients come from a wider law, with weights."""
    rng = np.random.default_rng(seed)
    b, s, v = least_squares(y, x)
    omega = stats.invwishart(len(y) - x.shape[1], s).rvs(draws, rng).reshape(draws, *s.shape)
    z = inflation * rng.normal(size=(draws, *b.shape))
    beta = b + np.linalg.cholesky(v) @ z @ np.linalg.cholesky(omega).swapaxes(1, 2)
    log_weights = -0.5 * (z**2).sum(axis=(1, 2)) * (1 - inflation**-2)
    return Sample({"beta": beta.swapaxes(1, 2).reshape(draws, -1), "omega": omega}, log_weights)


def fit_of(design, sample, df=None):
    model = SimpleNamespace(
        _noise=noise.Normal() if df is None else noise.StudentT(df),
        _prior=priors.Jeffreys(),
        _resolved=SimpleNamespace(df=0.0, proper=False, flat=True),
        _restrictions=(),
    )
    return Fit(design, sample, method="dmc", reason="", seed=0, prior="Jeffreys", model=model)


def fixed_fit(design, draws=2, df=None, omega=None):
    """Every draw is the least-squares estimate."""
    pairs = zip(design.xs, design.y.T, strict=True)
    beta = np.concatenate([np.linalg.lstsq(x, y, rcond=None)[0] for x, y in pairs])
    omega = np.eye(len(design.xs)) if omega is None else omega
    values = {"beta": np.tile(beta, (draws, 1)), "omega": np.tile(omega, (draws, 1, 1))}
    return fit_of(design, Sample(values, np.zeros(draws)), df)
