"""`priors.Adaptive` in a SUR, against samplers written from its definition."""

import jax
import numpy as np
import pytest
from oracles import Z_LIMIT, assert_matches, chain_moments, flatten, paired_z, simulate
from scipy import linalg, special, stats

import jaxsur
from jaxsur import noise, priors
from jaxsur.posterior.errors import wishart_hyperprior
from jaxsur.samplers.mcmc import equationwise

Y, XS = simulate(3, n=24, sizes=(2, 2, 2), correlation=0.6)
HOLES = Y.copy()
HOLES[[2, 7, 11], [0, 2, 2]] = np.nan


def adaptive(y=Y, xs=XS, **options):
    return jaxsur.SUR.from_arrays(y, xs, prior=priors.Adaptive(), **options)


def wishart(rng, df, scale):
    """One draw for each df (R,) and scale (R, m, m)."""
    m = scale.shape[-1]
    chi = np.sqrt(rng.chisquare(df[:, None, None] - np.arange(m)))
    root = np.linalg.cholesky(scale) @ (np.tril(rng.normal(size=scale.shape), -1) + chi * np.eye(m))
    return root @ root.mT


def hyper_draws(rng, count, m):
    """Rows of log k, r and log D."""
    k, r = rng.uniform(0, np.log(1000), count), rng.uniform(-1 / (m - 1), 1, count)
    return np.column_stack([k, r, rng.normal(0, 1.5, (count, m))])


def df_and_scale(hyper, sds=1.0):
    k, r, d = np.exp(hyper[:, 0]), hyper[:, 1, None, None], sds * np.exp(hyper[:, 2:])
    m = d.shape[1]
    return m + 1 + k, k[:, None, None] * d[:, :, None] * (r + (1 - r) * np.eye(m)) * d[:, None]


def data_based(y, xs):
    """The residual standard deviations, and the g-prior's mean and precision."""
    sds, means, precisions = [], [], []
    for column, x in zip(y.T, xs, strict=True):
        column, x = column[~np.isnan(column)], x[~np.isnan(column)]
        sds.append(np.sqrt(np.linalg.lstsq(x, column)[1][0] / (len(x) - x.shape[1])))
        means.append(np.eye(x.shape[1])[0] * column.mean())
        precisions.append(x.T @ x / (2.5**2 * len(x) * column.var()))
    return np.array(sds), np.concatenate(means), linalg.block_diag(*precisions)


def reference(y, xs, student=False, sweeps=1500, chains=60):
    """Dense Gibbs, with random walks for k, r, D and ν: draws (sweeps, chains, parameters)."""
    rng, (n, m), (sds, mean, precision) = np.random.default_rng(5), y.shape, data_based(y, xs)
    x = linalg.block_diag(*xs).reshape(m, n, -1).swapaxes(0, 1)

    def collapsed(hyper, products):
        inside = (hyper[:, 0] > 0) & (hyper[:, 0] < np.log(1000))
        inside &= (-1 / (m - 1) < hyper[:, 1]) & (hyper[:, 1] < 1)
        df, scale = df_and_scale(hyper * inside[:, None], sds)
        value = df * np.linalg.slogdet(scale)[1] - (df + n) * np.linalg.slogdet(scale + products)[1]
        half = (df[:, None] - np.arange(m)) / 2
        value = value / 2 + (special.gammaln(half + n / 2) - special.gammaln(half)).sum(1)
        return np.where(inside, value - (hyper[:, 2:] ** 2).sum(1) / (2 * 1.5**2), -np.inf)

    def of_df(nu, distances):
        constant = special.gammaln((nu + m) / 2) - special.gammaln(nu / 2) - m / 2 * np.log(nu)
        kernel = (nu + m) / 2 * np.log1p(distances / nu[:, None]).sum(1)
        return n * constant - kernel + 2 * np.log(nu - 1) - 0.1 * nu

    hyper = np.zeros((chains, m + 2)) + 3 * np.eye(m + 2)[0]
    nu, scales, kept = np.full(chains, 10.0), np.ones((chains, n)), []
    inverse = np.tile(np.diag(sds**-2.0), (chains, 1, 1))
    filled = np.tile(np.where(np.isnan(y), np.nanmean(y, 0), y), (chains, 1, 1))
    for _ in range(sweeps):
        weighted = (scales[..., None, None] * (inverse[:, None] @ x)).reshape(chains, n * m, -1).mT
        covariance = np.linalg.inv(weighted @ x.reshape(n * m, -1) + precision)
        shift = weighted @ filled.reshape(chains, -1, 1) + (precision @ mean)[:, None]
        beta = covariance @ shift + np.linalg.cholesky(covariance) @ rng.normal(size=shift.shape)
        errors = filled - np.einsum("tjk,ck->ctj", x, beta[..., 0])
        for t, j in np.argwhere(np.isnan(y)):
            own = inverse[:, j, j]
            change = rng.normal(size=chains) / np.sqrt(scales[:, t] * own)
            change -= (inverse[:, j] * errors[:, t]).sum(1) / own
            filled[:, t, j] += change
            errors[:, t, j] += change
        if student:
            distances = (errors @ inverse * errors).sum(2)
            trial = 1 + (nu - 1) * np.exp(rng.normal(size=chains))
            ratio = of_df(trial, distances) - of_df(nu, distances)
            nu = np.where(np.log(rng.random(chains)) < ratio, trial, nu)
            scales = rng.gamma((nu[:, None] + m) / 2, 2 / (nu[:, None] + distances))
        products = errors.mT * scales[:, None] @ errors
        current = collapsed(hyper, products)
        for step in ([1.5, 0.05] + [0.05] * m, [0.3, 0.12] + [0.15] * m):
            trial = hyper + step * rng.normal(size=hyper.shape)
            value = collapsed(trial, products)
            moved = np.log(rng.random(chains)) < value - current
            hyper[moved], current[moved] = trial[moved], value[moved]
        df, scale = df_and_scale(hyper, sds)
        inverse = wishart(rng, df + n, np.linalg.inv(scale + products))
        draws = flatten(beta[..., 0], np.linalg.inv(inverse))
        kept.append(np.column_stack([draws, nu]) if student else draws)
    return np.array(kept[sweeps // 4 :])


def names(fit):
    labels = [f"omega[y{i},y{j}]" for i, j in zip(*np.triu_indices(3), strict=True)]
    return [*fit.coefficient_names, *labels, *["df"] * ("df" in fit.draws)]


@pytest.fixture(scope="module")
def normal_moments():
    return chain_moments(reference(Y, XS))


@pytest.fixture(scope="module")
def student_moments():
    return chain_moments(reference(HOLES, XS, student=True))


@pytest.mark.slow
def test_the_update_keeps_the_joint_distribution_and_a_wrong_one_does_not():
    rng, count, m, n = np.random.default_rng(0), 20_000, 3, 6
    stated = hyper_draws(rng, count, m)
    df, scale = df_and_scale(stated)
    inverse = wishart(rng, df, np.linalg.inv(scale))
    errors = np.linalg.cholesky(np.linalg.inv(inverse)) @ rng.normal(size=(count, m, n))
    log_k, r, products = stated[:, 0], stated[:, 1], errors @ errors.mT
    log_e = stated[:, 2:] + (log_k + np.log((1 - r) / df))[:, None] / 2
    hyper = np.column_stack([log_k, np.log((1 + (m - 1) * r) / (1 - r)), log_e])

    def features(hyper, inverse):
        logs = np.log(np.einsum("rii->ri", inverse))
        correlation = inverse[:, 0, 1] * np.exp(-logs[:, :2].sum(1) / 2)
        fit = (inverse * products).sum((1, 2))
        values = np.column_stack([hyper, logs, logs + 2 * hyper[:, 2:], correlation, fit])
        return np.column_stack([values, values**2, correlation * hyper[:, 1]])

    with jax.enable_x64(True):
        update = jax.jit(jax.vmap(wishart_hyperprior.update, in_axes=(0, 0, 0, None)))
        for rows in (n, n + 0.25):
            after = hyper
            for key in jax.random.split(jax.random.PRNGKey(0), 3):
                keys = jax.random.split(key, count)
                after, covariance = jax.device_get(update(keys, after, products, np.float64(rows)))
            z = paired_z(features(hyper, inverse), features(after, covariance.precision))
            assert (z > Z_LIMIT) == (rows != n), z


SLOW = [pytest.param(method, marks=pytest.mark.slow) for method in ("dmc", "nuts")]


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", *SLOW])
def test_normal_errors_match_a_dense_sampler(method, normal_moments, lowered_for_cuda):
    fit = adaptive().fit(seed=0, method=method)
    assert_matches(fit, normal_moments, names(fit))
    assert method != "auto" or lowered_for_cuda()


@pytest.mark.slow
def test_the_sampler_of_large_systems_matches_it_too(monkeypatch, normal_moments):
    monkeypatch.setattr(equationwise, "LARGE", 1)
    model = adaptive()
    assert type(model._plan("auto").chains().kernel).__name__ == "LearnedEquationwise"
    fit = model.fit(seed=0)
    assert_matches(fit, normal_moments, names(fit))


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "dmc"])
def test_student_errors_with_imputed_cells_match_a_dense_sampler(method, student_moments):
    model = adaptive(HOLES, noise=noise.StudentT(), missing="impute")
    fit = model.fit(20_000, seed=0, method=method)
    assert_matches(fit, student_moments, names(fit))


@pytest.mark.slow
@pytest.mark.parametrize("errors", [noise.Normal(), noise.StudentT(1e6)])
def test_the_marginal_likelihood_is_the_prior_mean_of_the_likelihood(errors):
    rng, count, (n, m), (sds, mean, precision) = (
        np.random.default_rng(1),
        300_000,
        Y.shape,
        data_based(Y, XS),
    )
    hyper = hyper_draws(rng, count, m)
    hyper[:, 2:] /= 4  # nearer the data, and weighted back
    ratio = stats.norm.logpdf(hyper[:, 2:], 0, 1.5) - stats.norm.logpdf(hyper[:, 2:], 0, 1.5 / 4)
    df, scale = df_and_scale(hyper, sds)
    inverse = wishart(rng, df, np.linalg.inv(scale))
    x = linalg.block_diag(*XS).reshape(m, n, -1)
    u = Y.T - x @ mean
    total = precision + np.tensordot(inverse, np.einsum("ita,jtb->ijab", x, x), 2)
    shift = np.tensordot(inverse, np.einsum("ita,jt->ija", x, u), 2)[..., None]
    logs = n * np.linalg.slogdet(inverse / (2 * np.pi))[1] - np.tensordot(inverse, u @ u.T, 2)
    logs += np.linalg.slogdet(precision)[1] - np.linalg.slogdet(total)[1]
    logs = (logs + (shift * np.linalg.solve(total, shift)).sum((1, 2))) / 2 + ratio.sum(1)
    weights = np.exp(logs - logs.max())
    found = adaptive(noise=errors).fit(seed=0).log_marginal_likelihood()
    error = np.hypot(found.mcse, stats.sem(weights) / weights.mean())
    assert abs(found.value - logs.max() - np.log(weights.mean())) < Z_LIMIT * error < 0.25


def test_prior_draws_of_omega_follow_the_definition():
    rng = np.random.default_rng(2)
    df, scale = df_and_scale(hyper_draws(rng, 20_000, 3), data_based(Y, XS)[0])
    expected = np.linalg.inv(wishart(rng, df, np.linalg.inv(scale)))
    found = adaptive().sample_prior(20_000, seed=0).draws["omega"]
    for function in (
        lambda o: o[:, 2, 2],
        lambda o: o[:, 0, 1] / np.sqrt(o[:, 0, 0] * o[:, 1, 1]),
        lambda o: np.linalg.det(o) / np.einsum("rii->ri", o).prod(1),
    ):
        assert stats.ks_2samp(function(found), function(expected)).pvalue > 1e-4


@pytest.mark.parametrize("method", ["hybrid", "dmc-covariance", "dmc-recursive"])
def test_methods_that_need_a_fixed_prior_refuse(method):
    with pytest.raises(jaxsur.SpecificationError, match="needs a fixed prior on Ω"):
        adaptive().fit(seed=0, method=method)


def test_only_an_identity_or_serial_errors_fix_the_hyperparameters():
    def learned(model):
        return len(model._posterior.errors.guess) == len(model.labels) + 2

    tied = np.column_stack([Y[:, :2], Y[:, :2].sum(1)])
    assert not learned(adaptive(tied))
    assert not learned(adaptive(tied, [XS[0]] * 3))
    assert not learned(adaptive(noise=noise.VAR()))
    assert learned(adaptive(Y + 1e6))
    assert learned(adaptive(*simulate(0, n=8, sizes=(3,) * 12)))


@pytest.mark.slow
@pytest.mark.parametrize("correlation", [0.0, 0.9])
def test_intervals_cover_with_twenty_equations_on_forty_rows(correlation):
    m, n, shares = 20, 40, []
    for seed in range(30):
        rng = np.random.default_rng([m, seed])
        xs = [np.column_stack([np.ones(n), rng.normal(size=(n, 2))]) for _ in range(m)]
        errors = rng.multivariate_normal(
            np.zeros(m), correlation + (1 - correlation) * np.eye(m), n
        )
        fit = adaptive(np.stack([x.sum(1) for x in xs], 1) + errors, xs).fit(4000, seed=seed)
        omega = fit.draws["omega"]
        sds = np.sqrt(np.einsum("dii->di", omega))
        correlations = (omega / sds[:, :, None] / sds[:, None])[:, *np.triu_indices(m, 1)]
        slopes = fit.draws["beta"].reshape(-1, m, 3)[:, :, 1:]
        below = [(slopes < 1).mean(0), (sds < 1).mean(0), (correlations < correlation).mean(0)]
        shares.append([np.mean(np.abs(each - 0.5) < 0.475) for each in below])
    assert np.mean(shares, 0)[0] > 0.91
    assert (np.mean(shares, 0) > 0.95 - 3 * stats.sem(shares) - 1e-9).all()


def test_weak_warns_where_equations_are_many_for_the_rows():
    rng = np.random.default_rng(0)
    y, xs = rng.normal(size=(40, 20)), rng.normal(size=(20, 40, 1))

    def cautions(m, prior):
        return " ".join(jaxsur.SUR.from_arrays(y[:, :m], xs[:m], prior=prior)._cautions)

    assert "20 equations on 40 rows" in cautions(20, priors.Weak())
    assert not cautions(10, priors.Weak())
    assert not cautions(20, priors.Adaptive())
