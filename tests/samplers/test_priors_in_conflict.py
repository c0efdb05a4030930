"""Modes that a prior's conflict with the data gives the errors' or the prior's own parameters."""

import numpy as np
import pytest
from scipy import optimize, signal, special, stats

from jaxsur import SUR, noise, priors

pytestmark = pytest.mark.slow
ROWS, PRIOR_VARIANCE, COMMON_VARIANCE = 40, 1e-4, 100


def clustered(seed, slopes, sds):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(ROWS, len(slopes)))
    return x * slopes + sds * rng.normal(size=x.shape), x


def slope_moments(y, x, df):
    """The first slope's mean, sd and error, by a t at the mode that each start reaches.

    Ω, the common slope and τ² are integrated out, the last on a grid.
    """
    m, variances = y.shape[1], np.exp(np.arange(-10.5, 2, 0.02))
    log_priors = stats.invgamma.logpdf(variances, df / 2, scale=df * PRIOR_VARIANCE / 2)
    totals = variances + m * COMMON_VARIANCE
    log_priors += np.log(variances) * (1 - (m - 1) / 2) - np.log(totals) / 2

    def log_posterior(b):
        e = y - x * b[..., None, :]
        squares = b.var(-1)[..., None] / variances + b.mean(-1)[..., None] ** 2 / totals
        log_prior = special.logsumexp(log_priors - m * squares / 2, axis=-1)
        return log_prior - ROWS / 2 * np.linalg.slogdet(e.mT @ e)[1]

    own, components, steps = (x * y).sum(0) / (x * x).sum(0), [], 1e-4 * np.eye(m)
    for start in (own, *np.outer(own, np.ones(m))):
        mode = optimize.minimize(lambda b: -log_posterior(b), start).x
        sums, gaps = (log_posterior(mode + steps[:, None] + sign * steps) for sign in (1, -1))
        both = sums + log_posterior(mode - steps[:, None] - steps) - gaps - gaps.T
        components.append(stats.multivariate_t(mode, np.linalg.inv(-both / 4e-8), df=10))
    rng = np.random.default_rng(0)
    draws = np.vstack([each.rvs(4000, rng) for each in components])
    proposal = special.logsumexp([each.logpdf(draws) for each in components], axis=0)
    weights = special.softmax(np.hstack([*map(log_posterior, np.split(draws, m + 1))]) - proposal)
    deviations = draws[:, 0] - (mean := weights @ draws[:, 0])
    return mean, np.sqrt(weights @ deviations**2), np.linalg.norm(weights * deviations)


@pytest.mark.filterwarnings("ignore:The posterior has . modes")
@pytest.mark.parametrize(
    ("slopes", "sds", "df"),
    [
        ([1, 0, 2, 0], [0.2, 0.1, 0.05, 0.4], 200),
        ([2, 1, 2, 0], [0.05, 0.05, 0.1, 0.05], 400),
        ([8.1, 8.1, 0.9, 0.9, 8.1, 2.7, 0.9, 2.7], [0.3, 0.1, 0.3, 0.1, 0.1, 0.02, 0.02, 0.5], 400),
        ([6, 0, 0, 6, 3, 0, 6, 3, 3, 0, 6, 3], [0.1] * 12, 280),  # pooled or not, about evenly
    ],
)
def test_a_hierarchy_finds_the_cluster_at_which_it_pools(slopes, sds, df):
    y, x = clustered(0, np.array(slopes), np.array(sds))
    prior = priors.Hierarchical(tau2=(df, df * PRIOR_VARIANCE), B1=COMMON_VARIANCE, mu0=0)
    model = SUR.from_arrays(y, list(x.T[..., None]), prior=prior)
    row = model.fit(seed=0).summary(errors=True).iloc[0]
    mean, sd, error = slope_moments(y, x, df)
    assert abs(row["mean"] - mean) < 4 * np.hypot(row["mcse"], error)
    assert abs(row["sd"] - sd) < 4 * np.hypot(row["sd_mcse"], error)


@pytest.mark.filterwarnings("ignore:The posterior has . modes")
@pytest.mark.parametrize("seed", [13, 4])
@pytest.mark.parametrize("centre", [4.0, 5.0, 5.5, 6.5])
def test_errors_near_a_unit_root_may_absorb_a_wrong_prior_on_the_intercept(seed, centre):
    rng = np.random.default_rng(seed)
    y = 1 + signal.lfilter([1], [1, 0.1], rng.normal(size=ROWS))
    model = SUR.from_arrays(
        y[:, None], [np.ones((ROWS, 1))], noise=noise.VAR(), prior=priors.Normal(centre, 0.7)
    )
    fit = model.fit(seed=0)
    row = fit.summary(errors=True).iloc[0]

    means, phi = np.linspace(-2, 10, 1201), np.tanh(np.linspace(-7, 7, 701))[:, None]
    e = y[:, None] - means
    squares = (1 - phi**2) * e[0] ** 2 + ((e[1:] - phi[..., None] * e[:-1]) ** 2).sum(1)
    logs = 1.5 * np.log(1 - phi**2) - ROWS / 2 * np.log(squares) - (means - centre) ** 2 / 0.98
    weights = special.softmax(logs).sum(0)
    mean = weights @ means
    assert abs(row["mean"] - mean) < 4 * row["mcse"]
    assert abs(row["sd"] - np.sqrt(weights @ (means - mean) ** 2)) < 4 * row["sd_mcse"]
    if 0.02 < weights @ (means > 2.5) < 0.98:
        assert "in conflict" in " ".join(fit.warnings)
