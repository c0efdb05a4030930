"""Student t errors, missing cells and weights, against SciPy, a dense sampler and Geweke's test."""

from functools import cache
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from oracles import Z_LIMIT, assert_matches, chain_moments, fit_moments, flatten, paired_z
from scipy import linalg, special, stats

from jaxsur import SUR, ImproperPosteriorError, SpecificationError, noise, priors
from jaxsur.posterior.errors import student_em
from jaxsur.posterior.errors.missing_patterns import whiteners
from jaxsur.posterior.errors.student import Parameters, RowState
from jaxsur.posterior.standardise import Standardised, Units, standardise
from jaxsur.spec.build import from_arrays

PRIOR = SimpleNamespace(df=7.0, scale=np.array([[4.0, 2, 1], [2, 5, -1], [1, -1, 3]]))
NOISES = [noise.Normal(), noise.StudentT(3), noise.StudentT()]
DF_PRIOR = stats.gamma(2, loc=1, scale=10)


def problem(n=60):
    """Two frequent patterns, which are reduced under normal errors, and two rare ones."""
    rng = np.random.default_rng(3)
    xs = [np.column_stack([np.ones(n), rng.normal(size=(n, p))]) for p in (1, 0, 1)]
    weights = rng.uniform(0.3, 3, n)
    errors = stats.multivariate_t.rvs(None, 0.4 * np.eye(3) + 0.6, 4, n, rng)
    y = np.column_stack([x.sum(1) for x in xs]) + errors / np.sqrt(weights)[:, None]
    y *= [1, 10, 0.1]
    y[:14, 0] = y[14:16, 1] = y[16, 1:] = np.nan
    return y, xs, weights


def fitted(beta, xs):
    parts = np.split(beta, np.cumsum([x.shape[1] for x in xs])[:-1], axis=-1)
    return np.stack([part @ x.T for part, x in zip(parts, xs, strict=True)], axis=-1)


@pytest.mark.parametrize(
    ("kind", "gaps"), [(NOISES[0], True), (NOISES[1], False), (NOISES[2], True)]
)
def test_the_density_is_scipys_with_the_jacobian_of_its_parameters(kind, gaps):
    y, xs, weights = problem()
    y = y if gaps else np.nan_to_num(y)
    design = from_arrays(y, xs, missing="impute", weights=weights)
    data = standardise(design.compressed.y, design.compressed.xs, len(y), counts=design.counts)
    errors, units = kind._errors(design, data, PRIOR), data.units
    rng = np.random.default_rng(0)
    delta, extra = rng.normal(size=5), rng.normal(size=len(errors.guess))
    size, step = len(extra), 1e-5
    points = extra[:, None] + step * np.hstack([np.zeros((size, 1)), np.eye(size), -np.eye(size)])

    def evaluate(errors, delta, extra):
        density, reused = errors.log_density(delta, extra)
        return density, errors.report(RowState(reused, None, None), units)

    with jax.enable_x64(True):
        deltas = np.repeat(delta[:, None], 2 * size + 1, 1)
        density, values = jax.device_get(jax.jit(evaluate)(errors, deltas, points))
    natural = np.vstack([values["omega"][np.tril_indices(3)], *[values.get("df")] * (size - 6)])
    jacobian = (natural[:, 1 : size + 1] - natural[:, size + 1 :]) / (2 * step)
    omega = values["omega"][..., 0]
    expected = np.linalg.slogdet(jacobian)[1]
    expected += stats.invwishart.logpdf(omega, PRIOR.df, units.omega(PRIOR.scale))
    df = getattr(kind, "df", np.inf)
    if df is None:
        df = values["df"][0]
        expected += DF_PRIOR.logpdf(df)
    for row, weight in zip(y - fitted(units.beta(delta), xs), weights, strict=True):
        seen = ~np.isnan(row)
        expected += stats.multivariate_t.logpdf(row[seen], None, omega[seen][:, seen] / weight, df)
    assert density[0] == pytest.approx(expected, abs=1e-6)


def geweke(kind, wrong_df, count=1000):
    """Draw everything from the prior, update the errors' state and then δ, and compare."""
    y, xs, weights = problem(32)
    missing, rng, n = np.isnan(y), np.random.default_rng(1), len(y)
    beta = rng.normal(size=(count, 5))
    omega = stats.invwishart.rvs(PRIOR.df, PRIOR.scale, count, rng)
    student = isinstance(kind, noise.StudentT)
    df = DF_PRIOR.rvs(count, rng)
    scales = rng.gamma(df[:, None] / 2, 2 / df[:, None], (count, n)) if student else 1
    root = np.linalg.cholesky(omega)
    full = rng.normal(size=(count, n, 3)) @ root.mT / np.sqrt(scales * weights)[..., None]
    full += fitted(beta, xs)

    units = Units(np.zeros(5), np.eye(5), np.ones(3))
    data = Standardised(n, (2, 1, 2), np.zeros((3, 3, 0)), units)
    prior = SimpleNamespace(df=PRIOR.df + wrong_df, scale=PRIOR.scale)
    built = [
        kind._errors(
            from_arrays(np.where(missing, np.nan, y), xs, missing="impute", weights=weights),
            data,
            prior,
        )
        for y in full
    ]
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *built)

    def sweep(key, errors, beta, root, df):
        parameters = Parameters(root, whiteners(root, errors.masks)[0], df if student else None)
        state = errors.update(key, beta, RowState(parameters, None, None))
        return errors.report(state, units), *errors.gaussian(state)

    with jax.enable_x64(True):
        keys = jax.random.split(jax.random.PRNGKey(0), count)
        after, precision, shift = jax.device_get(
            jax.jit(jax.vmap(sweep))(keys, stacked, beta, root, df)
        )
    covariance = np.linalg.inv(precision + np.eye(5))
    draw = covariance @ shift[..., None] + np.linalg.cholesky(covariance) @ rng.normal(
        size=(count, 5, 1)
    )
    refilled = full.copy()
    refilled[:, missing] = after["imputed"]

    def features(beta, omega, df, y, rows, first=0):
        inverse, residuals = np.linalg.inv(omega), y - fitted(beta, xs)
        distances = np.log1p(np.sum(residuals @ inverse * residuals, -1) * weights)[:, rows]
        values = np.column_stack([flatten(beta[:, first:], inverse), *[np.log(df)] * student])
        return np.column_stack([values, values**2, distances, distances.sum(1)])

    # The imputed cells belong with the old coefficients, and the new ones with the observed rows.
    gaps, new = missing.any(1), (after["omega"], after.get("df", df))
    return max(
        paired_z(features(beta, omega, df, full, ~gaps), features(draw[..., 0], *new, full, ~gaps)),
        paired_z(features(beta, omega, df, full, gaps, 5), features(beta, *new, refilled, gaps, 5)),
    )


@pytest.mark.slow
@pytest.mark.parametrize("kind", [NOISES[0], NOISES[2]], ids=["normal", "t"])
def test_a_sweep_keeps_the_joint_distribution_and_a_wrong_one_does_not(kind, monkeypatch):
    # The mode only sets the width of a slice, and a thousand searches for it are slow.
    monkeypatch.setattr(student_em, "_ITERATIONS", 0)
    assert geweke(kind, 0.0) < Z_LIMIT < geweke(kind, 3.0)


@cache
def dense(student, sweeps=500, chains=60):
    """Textbook augmentation under Jeffreys's prior, a cell at a time: β, Ω, df and the cells."""
    y, xs, weights = problem()
    rng, (n, m), missing = np.random.default_rng(7), y.shape, np.isnan(y)
    x = linalg.block_diag(*xs).reshape(m, n, -1)
    inverse = np.broadcast_to(np.diag(1 / np.nanvar(y, 0)), (chains, m, m))
    y = np.tile(np.where(missing, np.nanmean(y, 0), y), (chains, 1, 1))
    scales, df, kept = np.tile(weights, (chains, 1)), np.full((chains, 1), 5.0), []
    products = np.einsum("ita,jtb->tijab", x, x)

    def log_density(df, distances):
        constant = special.gammaln((df + m) / 2) - special.gammaln(df / 2) - m / 2 * np.log(df)
        rows = constant - (df + m) / 2 * np.log1p(distances / df)
        return rows.sum(1, keepdims=True) + 2 * np.log(df - 1) - df / 10

    for _ in range(sweeps + 100):
        precision = np.einsum("cij,cijab->cab", inverse, np.tensordot(scales, products, 1))
        covariance = np.linalg.inv(precision)
        shift = np.tensordot(y @ inverse * scales[..., None], x, ([2, 1], [0, 1]))[..., None]
        beta = covariance @ shift + np.linalg.cholesky(covariance) @ rng.normal(size=shift.shape)
        mean = fitted(beta[..., 0], xs)
        u = y - mean
        root = np.linalg.cholesky(np.linalg.inv((u * scales[..., None]).mT @ u))
        inverse = root @ stats.wishart.rvs(n, np.eye(m), chains, rng) @ root.mT
        if student:
            distances = np.sum(u @ inverse * u, -1) * weights
            trial = 1 + (df - 1) * np.exp(rng.normal(size=df.shape))
            ratio = log_density(trial, distances) - log_density(df, distances)
            df = np.where(np.log(rng.random(df.shape)) < ratio, trial, df)
            scales = weights * rng.gamma((df + m) / 2, 2 / (df + distances))
        for j in range(m):
            own = inverse[:, j, j, None]
            move = (
                rng.normal(size=scales.shape) / np.sqrt(own * scales) - (u @ inverse)[..., j] / own
            )
            u[..., j] += missing[:, j] * move
        y = mean + u
        values = flatten(beta[..., 0], np.linalg.inv(inverse))
        kept.append(np.hstack([values, *[df] * student, y[:, missing]]))
    return np.array(kept[100:])


@pytest.mark.parametrize(
    ("student", "method"),
    [
        pytest.param(True, "gibbs", marks=pytest.mark.slow),
        (False, "dmc"),
        pytest.param(True, "dmc", marks=pytest.mark.slow),
        pytest.param(False, "gibbs", marks=pytest.mark.slow),
        pytest.param(True, "nuts", marks=pytest.mark.slow),
    ],
)
def test_every_method_matches_the_dense_sampler(student, method, lowered_for_cuda):
    y, xs, weights = problem()
    options = {"noise": NOISES[2 * student], "missing": "impute", "weights": weights}
    model = SUR.from_arrays(y, xs, prior=priors.Jeffreys(), **options)
    fit = model.fit(8000 if method == "nuts" else 40_000, seed=0, method=method)
    draws, size = dense(student), 11 + student
    names = [*fit.summary().index[:11], *["df"] * student]
    assert_matches(fit, chain_moments(draws[..., :size]), names)

    table, cells = fit.imputed(), draws[..., size:]
    assert table.index.tolist() == [(t, f"y{j}") for t, j in np.argwhere(np.isnan(y))]
    reference = chain_moments(cells)
    errors = np.hypot(table["mcse"], reference.mean_error)
    assert np.abs((table["mean"] - reference.mean) / errors).max() < Z_LIMIT
    assert fit.draws["imputed"].shape == (len(fit.log_weights), len(table))
    # A t's variance is too unsteady to compare, so compare the mass of the tails.
    for level, column in ((0.025, "q2.5"), (0.975, "q97.5")):
        below = chain_moments((cells < table[column].to_numpy()).astype(float))
        errors = np.hypot(below.mean_error, np.sqrt(level * (1 - level) / table["ess"]))
        assert np.abs((below.mean - level) / errors).max() < Z_LIMIT
    assert lowered_for_cuda()


@pytest.mark.slow
def test_weights_are_rows_scaled_by_their_roots():
    y, xs, weights = problem()
    y, root = np.nan_to_num(y), np.sqrt(weights)[:, None]
    weighted = SUR.from_arrays(y, xs, prior=priors.Jeffreys(), weights=weights)
    scaled = SUR.from_arrays(y * root, [x * root for x in xs], prior=priors.Jeffreys())
    fit, other = (model.fit(seed=0, method="gibbs") for model in (weighted, scaled))
    assert_matches(fit, fit_moments(other, other.summary().index))
    with pytest.raises(SpecificationError, match='missing="impute"'):
        fit.imputed()


def test_mostly_tied_responses_need_a_proper_prior_under_t_errors():
    y, xs, _ = problem()
    y = np.nan_to_num(y)
    y[:50, 0] = 0
    SUR.from_arrays(y, xs, noise=noise.StudentT(), prior=priors.Weak())
    SUR.from_arrays(y, xs, noise=noise.StudentT(10), prior=priors.Jeffreys())
    with pytest.raises(ImproperPosteriorError, match="50 rows have the same response in 'y0'"):
        SUR.from_arrays(y, xs, noise=noise.StudentT(), prior=priors.Jeffreys())
