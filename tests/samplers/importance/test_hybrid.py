"""Steel's hybrid, its conjugate prior and poly-t kernel, and Monte Carlo on Ω."""

import jax
import numpy as np
import pandas as pd
import pytest
from oracles import (
    Z_LIMIT,
    Moments,
    assert_matches,
    chain_moments,
    dense_gibbs,
    flatten,
    uniformity,
)
from scipy import stats
from systems import KLEIN_QUANTILES, klein

from jaxsur import SEM, SUR, SpecificationError, kernels, noise, priors
from jaxsur.samplers.importance import hybrid
from jaxsur.samplers.importance.calibration import Stages

STEEL = priors.Jeffreys(power=13)
UNIT = ("consump[corpProf]", "consump[wages]", "invest[corpProf]", "privWage[gnp]")
BOUNDS = [*(f"0 < {name} < 1" for name in UNIT), "-1 < invest[capitalLag] < 0"]
DATA = pd.DataFrame(np.random.default_rng(0).normal(size=(30, 6)), columns=list("xzsabc"))
DATA = DATA.assign(b=DATA.b + DATA.a / 2 + 2 * DATA.z, c=5 * (DATA.c + DATA.a))


def test_the_plan_reorders_and_leaves_restricted_coefficients_to_sampling():
    found = klein(prior=STEEL).hybrid_plan()
    assert found["step"].tolist() == [3] * 4 + [2] * 4 + [1] * 4
    assert "".join(found["treatment"].str[0]) == "apap" + "asas" + "asss"
    bounded = klein(prior=STEEL, restrictions=BOUNDS).hybrid_plan()["treatment"]
    assert set(bounded[[*UNIT, "invest[capitalLag]"]]) == {"sampled"}
    nested = ["c ~ z + x + s", "a ~ x", "b ~ x + z"]
    assert set(SUR(nested, DATA).hybrid_plan()["treatment"]) == {"analytic"}
    rescaled = SUR(nested, DATA.assign(x=1e9 * DATA.x, z=1e-9 * DATA.z).iloc[::-1])
    assert rescaled.hybrid_plan().equals(SUR(nested, DATA).hybrid_plan())


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The instruments are weak")
@pytest.mark.parametrize("prior", ["NI", pytest.param("TR", marks=pytest.mark.slow)])
def test_klein(prior, lowered_for_cuda):
    model = klein(prior=STEEL, restrictions=BOUNDS if prior == "TR" else ())
    fit = model.fit(50_000, seed=0, method="hybrid")
    slopes = [name for name in fit.coefficient_names if "Intercept" not in name]
    for level, points in zip((0.05, 0.5, 0.95), np.array(KLEIN_QUANTILES[prior]), strict=True):
        for sign in (-1, 1):  # the reference is rounded to three places
            edges = dict(zip(slopes, points + sign * 5e-4, strict=True))
            below = fit.derive(lambda p, edges=edges: {k: p[k] < v for k, v in edges.items()})
            assert (sign * (level - below["mean"]) / below["mcse"]).max() < Z_LIMIT
    assert fit.diagnostics["weight_cv"] < 1.04
    assert lowered_for_cuda() == 2  # the search for modes, and the sampler


@pytest.mark.slow
def test_sur_with_an_equality_matches_a_dense_sampler():
    model = SUR(["c ~ z + x + s", "a ~ x", "b ~ s + x"], DATA, restrictions="c[s] = 2*b[s]")
    assert "".join(model.hybrid_plan()["treatment"].str[0]) == "aaas" + "aa" + "asa"
    xs = [DATA.assign(one=1.0)[["one", *each]].to_numpy() for each in ("zxs", "x", "sx")]
    tie = np.eye(9)[3] - 2 * np.eye(9)[7]
    draws = dense_gibbs(DATA[["c", "a", "b"]].to_numpy(), xs, precision=1e8 * np.outer(tie, tie))
    fit = model.fit(40_000, seed=0, method="hybrid")
    assert_matches(fit, chain_moments(draws))
    np.testing.assert_allclose(fit.draws["beta"] @ tie, 0, atol=1e-12)


@pytest.mark.parametrize(
    "method", ["dmc-covariance", pytest.param("hybrid", marks=pytest.mark.slow)]
)
def test_a_triangular_system_matches_a_dense_sampler(method):
    # Six instruments, so that Ω has a variance.
    extra = np.random.default_rng(1).normal(size=(4, 30))
    data = DATA.assign(one=1.0, **dict(zip("tuvw", extra, strict=True)))
    model = SEM(
        ["a ~ x + b", "b ~ x + z + s + t + u + v + w"], data, prior=priors.Jeffreys(power=8)
    )
    xs = [data[["one", *each]].to_numpy() for each in ("xb", "xzstuvw")]
    draws = dense_gibbs(DATA[["a", "b"]].to_numpy(), xs, df=5, sweeps=300)
    assert_matches(model.fit(20_000, seed=0, method=method), chain_moments(draws))


def conjugate_ranks(replicates, precision=4.0):
    """Ranks of parameters drawn from the prior by its definition, in a system with feedback."""
    rng, mean = np.random.default_rng(0), np.array([1.0, -0.5, 0.0, 0.5, 0.3, 1.0])
    prior = priors.RecursiveConjugate(precision, mean=mean, df=6, scale=[3, 6])
    data, ranks = DATA.iloc[:8].copy(), []
    for seed in range(replicates):
        omega = stats.invwishart.rvs(6, np.diag([3, 6]), random_state=rng)
        slope = omega[0, 1] / omega[0, 0]
        offset = rng.normal(size=6) / 2 * np.repeat(np.diag(np.linalg.cholesky(omega)), 3)
        offset[3] += slope * offset[0]  # the intercept is the one shared regressor
        beta = mean + offset
        u = rng.multivariate_normal([0, 0], omega, len(data))
        right = u + np.column_stack([beta[0] + beta[2] * data.x, beta[3] + beta[5] * data.z])
        data[["a", "b"]] = np.linalg.solve([[1, -beta[1]], [-beta[4], 1]], right.T).T
        fit = SEM(["a ~ b + x", "b ~ a + z"], data, prior=prior).fit(1000, seed=seed)
        draws = flatten(fit.draws["beta"], fit.draws["omega"])
        ranks.append((draws < flatten(beta, omega)).mean(0))
    assert "Method:  hybrid (analytic: a[Intercept], b[Intercept], b[z]; poly-t: b[a]" in str(fit)
    return ranks


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxsur.SamplingWarning")
def test_the_conjugate_prior_is_calibrated(monkeypatch):
    # The first proposal is as valid as a fitted one, and spares the pilot runs.
    first, brief = hybrid.scheme, Stages((64,))
    monkeypatch.setattr(hybrid, "scheme", lambda *given: first(*given)._replace(stages=brief))
    assert uniformity(conjugate_ranks(250)) > 1e-3
    assert uniformity(conjugate_ranks(60, precision=40.0)) < 1e-3


@pytest.mark.slow
def test_shared_regressors_give_the_natural_conjugate_posterior():
    precision, mean = np.array([[9.0, 2], [2, 20]]), np.array([[1.0, -2], [0.5, 3]])
    scale = np.array([[2.0, 1], [1, 30]])
    prior = priors.RecursiveConjugate(
        np.kron(np.eye(2), precision), mean=mean.T.ravel(), df=5, scale=scale
    )
    fit = SUR(["a ~ x", "c ~ x"], DATA, prior=prior).fit(40_000, seed=0)
    x, y = np.column_stack([np.ones(30), DATA.x]), DATA[["a", "c"]].to_numpy()
    inverse = np.linalg.inv(precision + x.T @ x)
    centre = inverse @ (precision @ mean + x.T @ y)
    u, offset = y - x @ centre, centre - mean
    omega = stats.invwishart(35, scale + u.T @ u + offset.T @ precision @ offset)
    variances = np.diag(np.kron(omega.mean(), inverse))
    exact = Moments(flatten(centre.T.ravel(), omega.mean()), flatten(variances, omega.var()))
    assert_matches(fit, exact)


def test_the_poly_t_matches_quadrature():
    centre, precision = np.array([0.5, -1.0]), np.array([[2.0, 0.7], [0.7, 1.0]])
    intercepts, slopes = np.array([2.1, -4.0, 1.0, 1.0]), np.outer([1, 1, 0, 1], [-1, 1.5])
    exponents = np.array([19.0, 19.0, 19.0, 6.5])  # two humps, one, a Student t, and improper
    grid = np.stack(np.meshgrid(*2 * [np.sinh(np.linspace(-4, 4, 301))]), -1).reshape(-1, 2)
    areas, grid = np.sqrt(1 + grid**2).prod(1) * (8 / 300) ** 2, grid + centre

    def both(exponent, intercept, slope):
        parameters = centre, precision, exponent, intercept, slope, 5.0
        draws = kernels.poly_t(jax.random.key(0), *parameters, (50_000,))
        return draws, kernels.poly_t_log_density(grid, *parameters)

    with jax.enable_x64(True):
        draws, logs = map(np.asarray, jax.jit(jax.vmap(both))(exponents, intercepts, slopes))
    assert np.isnan(draws[3]).all()
    assert np.isnan(logs[3]).all()
    form = np.einsum("ni,ij,nj->n", grid - centre, precision, grid - centre)
    for i in range(3):
        density = np.abs(intercepts[i] + grid @ slopes[i]) ** 5 * (1 + form) ** -9.5
        density /= density @ areas
        np.testing.assert_allclose(np.exp(logs[i]), density, rtol=1e-5, atol=1e-20)
        features, exact = (np.column_stack([x, x**2, x.prod(1)]) for x in (draws[i], grid))
        errors = (features.mean(0) - (density * areas) @ exact) / stats.sem(features)
        assert np.abs(errors).max() < Z_LIMIT


def test_what_the_methods_cannot_take_is_refused_with_a_remedy():
    pair, conjugate = ["a ~ x", "b ~ z"], priors.RecursiveConjugate(1.0)
    for model, method, message in [
        (klein(), "hybrid", "flat prior.*method='dmc'"),
        (SUR(pair, DATA, noise=noise.StudentT(5)), "hybrid", "normal errors.*method='auto'"),
        (klein(), "dmc-covariance", r"feedback through consump\[corpProf\]"),
        (SUR(pair, DATA, restrictions="a[x] > 0"), "dmc-covariance", "no inequalities"),
        *((SUR(pair, DATA, prior=conjugate), each, "method='hybrid'") for each in ("dmc", "nuts")),
    ]:
        with pytest.raises(SpecificationError, match=message):
            model.fit(method=method)
    with pytest.raises(SpecificationError, match=r"priors\.Normal"):
        SUR(pair, DATA, prior=conjugate).sample_prior()
    for precision, message in [({"x": 1}, "no value for"), (np.eye(4) + 1, "different equations")]:
        with pytest.raises(SpecificationError, match=message):
            SUR(pair, DATA, prior=priors.RecursiveConjugate(precision))
