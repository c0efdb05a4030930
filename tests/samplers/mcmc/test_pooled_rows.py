"""A hierarchy with more equations than rows, against a dense sampler and Geweke's test."""

import jax
import numpy as np
import pandas as pd
import pytest
from oracles import Z_LIMIT, assert_matches, chain_moments, fit_moments, paired_z
from scipy import linalg, stats

import jaxsur
from jaxsur import priors
from jaxsur.posterior.priors.hierarchical import UpperStages
from jaxsur.samplers.importance import orders
from jaxsur.samplers.mcmc import pooled_rows

ROWS, M, DF = 5, 6, 14
SCALE = np.linspace(2, 7, M)
RNG = np.random.default_rng(0)
XS = [np.column_stack([np.ones(ROWS), 0.5 + RNG.normal(size=ROWS)]) for _ in range(M)]
Y = np.column_stack([x @ ([1, -0.5] + 0.5 * RNG.normal(size=2)) for x in XS])
Y += RNG.multivariate_normal(np.zeros(M), 0.3 + 0.3 * np.eye(M), ROWS)
STAGES = {"tau2": (10, 2), "B1": 3.0, "B1_df": 12, "mu0": 0.3, "M0": 2.0}


@pytest.fixture(autouse=True)
def few_coefficients_are_many(monkeypatch):
    monkeypatch.setattr(orders, "MOST_COEFFICIENTS", 1)


def model(xs=XS, restrictions=(), scale=SCALE, **options):
    prior = priors.Hierarchical(df=DF, scale=scale, **STAGES | options)
    return jaxsur.SUR.from_arrays(Y, xs, prior=prior, restrictions=restrictions)


def pooled_slopes(sweeps=4000, chains=32):
    """Plain Gibbs draws of β, Ω[0, :2], β0, μ and τ², where the first equation has no slope."""
    rng, xs = np.random.default_rng(1), [XS[0][:, :1], *XS[1:]]
    x = linalg.block_diag(*xs).reshape(M, ROWS, -1)
    xx, xy = np.einsum("ita,jtb->ijab", x, x), np.einsum("ita,tj->ija", x, Y)
    slopes = np.eye(2 * M - 1)[2::2]
    # An intercept that is not pooled is about the one that fits the mean.
    levels = x.mean(1) / (2.5 * Y.std(0))[:, None]
    weak, weak_shift = levels.T @ levels, levels.T @ (Y.mean(0) / (2.5 * Y.std(0)))
    inverse, (beta0, mu) = np.tile(np.eye(M), (chains, 1, 1)), np.zeros((2, chains))
    (tau2, b1), kept = np.ones((2, chains)), []

    def scalar(precision, shift):
        return shift / precision + rng.normal(size=chains) / np.sqrt(precision)

    for _ in range(sweeps):
        precision = np.tensordot(inverse, xx) + weak + slopes.T @ slopes / tau2[:, None, None]
        shift = np.tensordot(inverse, xy) + weak_shift + np.outer(beta0 / tau2, slopes.sum(0))
        noise = np.linalg.cholesky(precision) @ rng.normal(size=(*shift.shape, 1))
        beta = np.linalg.solve(precision, shift[..., None] + noise)[..., 0]
        residuals = Y - (x @ beta.T).T
        root = np.linalg.cholesky(np.linalg.inv(np.diag(SCALE) + residuals.mT @ residuals))
        normals = root @ rng.normal(size=(chains, M, DF + ROWS))
        inverse, pooled = normals @ normals.mT, beta @ slopes.T
        beta0 = scalar((M - 1) / tau2 + 1 / b1, pooled.sum(1) / tau2 + mu / b1)
        mu = scalar(1 / b1 + 1 / 2, beta0 / b1 + 0.3 / 2)
        b1 = (3 + (beta0 - mu) ** 2) / rng.chisquare(12 + 1, chains)
        tau2 = (2 + ((pooled - beta0[:, None]) ** 2).sum(1)) / rng.chisquare(10 + M - 1, chains)
        kept.append(np.column_stack([beta, np.linalg.inv(inverse)[:, 0, :2], beta0, mu, tau2]))
    return np.array(kept[100:])


@pytest.mark.slow
def test_it_matches_a_dense_sampler(lowered_for_cuda):
    built = model([XS[0][:, :1], *XS[1:]], pool="x1")
    assert isinstance(built._gibbs().kernel, pooled_rows.PooledRows)
    fit = built.fit(60_000, seed=0)
    others = ["omega[y0,y0]", "omega[y0,y1]", "beta0[x1]", "mu[x1]", "tau2"]
    assert_matches(fit, chain_moments(pooled_slopes()), [*built.coefficient_names, *others])
    assert lowered_for_cuda()


@pytest.mark.slow
def test_it_mixes_when_tau2_is_tiny():
    built = model(tau2=(20, 2e-12))
    assert built._mixed is not None
    fit = built.fit(8000, seed=0)
    tau2, row = stats.invgamma(10, scale=1e-12), fit.summary().loc["tau2"]  # which the data miss
    assert abs(row["mean"] - tau2.mean()) < Z_LIMIT * row["mcse"]
    assert fit.summary()["ess"].min() > 800


@pytest.mark.slow
def test_a_step_keeps_the_joint_distribution():
    built, rng, count = model(), np.random.default_rng(2), 20_000
    mixed, units = built._mixed, built._posterior.units
    scales = [2, 1] / rng.chisquare([10, 11], (count, 2))
    beta0 = rng.normal(0.3, np.sqrt(2 + 3 * scales[:, 1:]), (count, 2))
    beta = np.tile(beta0, M) + np.sqrt(scales[:, :1]) * rng.normal(size=(count, 2 * M))
    delta = linalg.solve(units.transform, (beta - units.centre).T).T
    # The columns are over the root of S0, so that the prior's scale is the identity for them.
    roots = np.linalg.cholesky(stats.invwishart(DF, np.eye(M)).rvs(count, rng))
    columns = np.tile(mixed.columns, (count, 1, 1, 1))

    def fitted(delta):
        return np.einsum("tpj,cjp->ctj", mixed.columns[:, :-1], delta.reshape(count, M, 2))

    columns[:, :, -1] = fitted(delta) + rng.normal(size=(count, ROWS, M)) @ roots.mT

    def step(mixed, key, columns, delta, scales):
        before = pooled_rows.State(delta, None, UpperStages(scales, np.zeros(4)))
        after = pooled_rows.PooledRows().step(key, before, mixed._replace(columns=columns), 0)
        return after.delta, after.prior.scales, mixed.prior.report(after.prior)["beta0"]

    def features(delta, scales, beta0):
        own = (units.centre + delta @ units.transform.T - np.tile(beta0, M))[:, :4]
        misfit = np.log(((columns[:, :, -1] - fitted(delta)) ** 2).sum(1))
        values = np.hstack([delta, np.log(scales), beta0, own / np.sqrt(scales[:, :1]), misfit])
        return np.hstack([values, values**2])

    keys = jax.random.split(jax.random.PRNGKey(0), count)
    run = jax.jit(jax.vmap(step, (None, 0, 0, 0, 0)))
    for wrong in (0, 1):
        errors = mixed.errors._replace(df=mixed.errors.df + wrong)
        with jax.enable_x64(True):
            after = run(mixed._replace(errors=errors), keys, columns, delta, scales)
        z = paired_z(features(delta, scales, beta0), features(*jax.device_get(after)))
        assert (z > Z_LIMIT) == bool(wrong)


@pytest.mark.parametrize(
    "options",
    [
        {"scale": np.diag(SCALE) + 0.01},
        {"B0": np.eye(2 * M) + 0.001},
        {"restrictions": "y0[x1] < 0"},
        {"B1": 1e13, "M0": 1e13},
        {"pool": "x1", "tau2": (20, 1e-13)},
    ],
)
def test_linked_equations_and_extreme_scales_are_left_to_the_dense_sampler(options):
    assert not isinstance(model(**options)._gibbs().kernel, pooled_rows.PooledRows)


@pytest.mark.slow
def test_chains_from_both_sides_show_a_second_mode():
    """Munnell's states have modes with τ² near 0.06 and, where least squares leads, near 0.4."""
    from linearmodels.datasets import munnell

    formula, prior = (
        "log(GSP) ~ log(P_CAP) + log(PC) + log(EMP) + UNEMP",
        priors.Hierarchical(df=50),
    )
    built = jaxsur.SUR.from_panel(formula, munnell.load(), entity="STATE", time="YR", prior=prior)
    with pytest.warns(jaxsur.SamplingWarning, match="have not converged"):
        fit = built.fit(400, seed=0, warmup=20)
    assert 0.2 < np.mean(fit.draws["tau2"] < 0.2) < 0.8


@pytest.mark.slow
def test_one_chain_warns_that_it_sees_one_side():
    with pytest.warns(jaxsur.SamplingWarning, match="Use two chains or more"):
        model().fit(4000, seed=0, chains=1)


@pytest.mark.slow
def test_chains_start_at_the_heavy_mode_of_a_prior_in_conflict_with_least_squares():
    """Least squares has τ² = 6e4, at which this prior has fallen by e^80. A large Ω costs less."""
    rng = np.random.default_rng(0)
    xs = [np.c_[np.ones(8), 1 + rng.normal(size=(8, 2))] for _ in range(17)]
    y = np.column_stack([x @ rng.normal([1, -0.5, 0.3], 0.3) for x in xs])
    prior = priors.Hierarchical(["x0", "x1"], df=30, tau2=(16, 16))
    built = jaxsur.SUR.from_arrays(1e3 * rng.normal(y, 0.5), xs, prior=prior)
    assert not pooled_rows.starts_on_both_sides(built._mixed)
    row = built.fit(4000, seed=0, chains=1).summary().loc["tau2"]
    assert abs(row["mean"] - stats.invgamma.mean(8, scale=8)) < Z_LIMIT * row["mcse"]


@pytest.mark.slow
@pytest.mark.parametrize(
    "prior", [priors.Hierarchical(df=7, A0=np.ones((M, 1))), priors.Normal(sd=1.0, df=7, scale=1)]
)
def test_absorbed_rows_of_their_own_change_nothing(prior):
    rng, levels = np.random.default_rng(3), np.r_[np.arange(5).repeat(2), np.arange(5, 25)]
    columns = {f"{letter}{j}": rng.normal(size=30) for letter in "xy" for j in range(M)}
    data, formulas = pd.DataFrame(columns).assign(g=levels), [f"y{j} ~ x{j}" for j in range(M)]
    whole, pairs = (
        jaxsur.SUR(formulas, rows, absorb="g", prior=prior).fit(8000, seed=seed, method="gibbs")
        for seed, rows in enumerate([data, data[:10]])
    )
    names = whole.coefficient_names
    assert_matches(whole, fit_moments(pairs, names), names)
