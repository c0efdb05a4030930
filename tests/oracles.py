"""Slow, plain references that share no code with jaxsur, and comparisons in Monte Carlo errors."""

from typing import NamedTuple

import numpy as np
from scipy import linalg, stats

Z_LIMIT = 4.5  # one false alarm in 150,000 comparisons


class Moments(NamedTuple):
    """Means and variances, each with its Monte Carlo error (zero if exact)."""

    mean: np.ndarray
    variance: np.ndarray
    mean_error: np.ndarray | float = 0.0
    variance_error: np.ndarray | float = 0.0


def simulate(seed, n=40, sizes=(2, 3), correlation=0.5):
    """y (n, m) and regressors that share an intercept and nothing else."""
    rng = np.random.default_rng(seed)
    m = len(sizes)
    xs = [np.column_stack([np.ones(n), rng.normal(size=(n, p - 1))]) for p in sizes]
    omega = correlation + (1 - correlation) * np.eye(m)
    errors = rng.multivariate_normal(np.zeros(m), omega, n) * np.arange(1, m + 1)
    return np.column_stack([x @ rng.normal(size=x.shape[1]) for x in xs]) + errors, xs


def flatten(beta, omega):
    """Draws (..., parameters): the coefficients, then Ω's upper triangle by rows."""
    rows, columns = np.triu_indices(omega.shape[-1])
    return np.concatenate([beta, omega[..., rows, columns]], axis=-1)


def chain_moments(draws):
    """`Moments` of independent chains (sweeps, chains, parameters), from the chains' spread."""
    means = draws.mean(axis=0)
    squares = ((draws - means.mean(axis=0)) ** 2).mean(axis=0)
    return Moments(means.mean(axis=0), squares.mean(axis=0), stats.sem(means), stats.sem(squares))


def dense_gibbs(y, xs, *, mean=0.0, precision=0.0, df=0.0, scale=0.0, sweeps=600, chains=200):
    """The textbook sampler on the stacked system: draws (sweeps, chains, parameters).

    The prior is N(mean, precision⁻¹) on β, and |Ω|^(-(df+m+1)/2) exp(-tr(scale Ω⁻¹)/2).
    """
    rng = np.random.default_rng(99)
    n, m = y.shape
    x = linalg.block_diag(*xs).reshape(m, n, -1)
    k = x.shape[-1]
    xx, xy = np.einsum("ita,jtb->ijab", x, x), np.einsum("ita,tj->ija", x, y)
    precision = precision * np.eye(k) if np.ndim(precision) < 2 else precision
    inverse = np.broadcast_to(np.diag(1 / y.var(axis=0)), (chains, m, m))
    kept = []
    for _ in range(sweeps + 50):
        covariance = np.linalg.inv(np.tensordot(inverse, xx) + precision)
        shift = np.tensordot(inverse, xy) + precision @ np.broadcast_to(mean, k)
        noise = np.linalg.cholesky(covariance) @ rng.normal(size=(chains, k, 1))
        beta = (covariance @ shift[..., None] + noise)[..., 0]
        residuals = y - (x @ beta.T).T
        root = np.linalg.cholesky(np.linalg.inv(residuals.mT @ residuals + scale))
        standard = stats.wishart.rvs(n + df, np.eye(m), chains, rng).reshape(chains, m, m)
        inverse = root @ standard @ root.mT
        kept.append(flatten(beta, np.linalg.inv(inverse)))
    return np.array(kept[50:])


def shared_regressors(y, x):
    """The exact posterior `Moments` under the Jeffreys prior when all equations share x."""
    (n, m), p = y.shape, x.shape[1]
    estimate = np.linalg.lstsq(x, y)[0]
    residuals = y - x @ estimate
    omega = stats.invwishart(n - p, residuals.T @ residuals)
    spread = np.diag(np.kron(np.atleast_2d(omega.mean()), np.linalg.inv(x.T @ x)))
    return Moments(
        flatten(estimate.T.ravel(), np.reshape(omega.mean(), (m, m))),
        flatten(spread, np.reshape(omega.var(), (m, m))),
    )


def z_scores(fit, reference, names=None):
    """How far a fit's means and variances lie from the reference, in Monte Carlo errors.

    `names` defaults to the summary's first rows, as many as the reference has.
    """
    table = fit.summary()
    names = list(table.index[: len(reference.mean)] if names is None else names)
    table = table.loc[names]
    squares = fit.derive(lambda p: {name: (p[name] - table["mean"][name]) ** 2 for name in names})
    means = (table["mean"] - reference.mean) / np.hypot(table["mcse"], reference.mean_error)
    errors = np.hypot(squares["mcse"], reference.variance_error)
    return means.to_numpy(), ((squares["mean"] - reference.variance) / errors).to_numpy()


def fit_moments(fit, names):
    """A fit's own `Moments`, to compare another with."""
    table = fit.summary().loc[list(names)]
    squares = fit.derive(lambda p: {name: (p[name] - table["mean"][name]) ** 2 for name in names})
    columns = (table["mean"], squares["mean"], table["mcse"], squares["mcse"])
    return Moments(*(column.to_numpy() for column in columns))


def assert_matches(fit, reference, names=None):
    means, variances = z_scores(fit, reference, names)
    assert np.abs(means).max() < Z_LIMIT, f"means are off by {means.round(1)} errors"
    assert np.abs(variances).max() < Z_LIMIT, f"variances are off by {variances.round(1)} errors"


def paired_z(before, after):
    """For the joint-distribution test: the largest z of a difference of means (replicates, k)."""
    difference = np.asarray(after) - np.asarray(before)
    return np.abs(difference.mean(axis=0) / stats.sem(difference)).max()


def uniformity(ranks):
    """For calibration: the smallest p-value, Bonferroni-adjusted, of ranks (replicates, k)."""
    ranks = np.asarray(ranks)
    # The folded ranks detect a wrong spread, to which the plain test is nearly blind.
    columns = [*ranks.T, *np.abs(2 * ranks - 1).T]
    return min(stats.kstest(column, "uniform").pvalue for column in columns) * len(columns)
