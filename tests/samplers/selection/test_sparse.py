"""SparseSUR's posterior, and its default sampler."""

import enumeration
import jax
import numpy as np
import pytest
from enumeration import EQUATIONS, PRIOR, batch_z
from oracles import Z_LIMIT, paired_z
from scipy import stats

import jaxsur
from jaxsur import SparseSUR, priors
from jaxsur.samplers.selection import across_equations, collapsed_gibbs, sweep_operator

DATA = enumeration.table()


def small(data=DATA, equations=EQUATIONS, **options):
    return SparseSUR(equations, data, **options)


def wide(seed=0, noise=1.0):
    """Ando's (2010) design: 100 predictors an equation, of which three matter, on 50 rows."""
    rng = np.random.default_rng(seed)
    xs = rng.uniform(-1, 1, (2, 50, 100))
    errors = rng.multivariate_normal([0, 0], [[0.1, -0.05], [-0.05, 0.2]], 50) * noise
    return np.column_stack([xs[0, :, :3] @ [3, -2, 1], xs[1, :, :3] @ [2, 1, 1]]) + errors, xs


def test_draws_match_enumeration(lowered_for_cuda):
    model = small(prior=priors.SpikeSlab(**PRIOR))
    plan = collapsed_gibbs.prepare(model._selection)[1]
    assert len(plan.tied)
    assert plan.links.columns.tolist() == [1]  # the shared regressor
    draws = model.fit(30_000, seed=0).draws
    assert enumeration.largest_z(draws) < Z_LIMIT
    assert ((draws["beta"] != 0) == draws["included"]).all()
    assert lowered_for_cuda() == 2
    other = small(prior=priors.SpikeSlab(**PRIOR | {"b": 3.0}))
    assert enumeration.largest_z(other.fit(10_000, seed=0).draws) > Z_LIMIT


def test_distinct_regressors_compile_no_moves_across_equations():
    plan = collapsed_gibbs.prepare(SparseSUR.from_arrays(*wide())._selection)[1]
    assert len(plan.tied) == len(plan.links.columns) == 0


def test_units_and_the_order_of_rows_do_not_matter():
    changed = DATA.assign(ya=DATA.ya * 1e6 + 3e6, yb=DATA.yb / 1e4, u=DATA.u * 50 - 7)[::-1]
    first, second = small()._selection, small(changed)._selection
    for name in ("gram", "precision", "scale", "searched"):
        np.testing.assert_allclose(getattr(first, name), getattr(second, name), atol=1e-9)
    np.testing.assert_allclose(first.x @ first.y.T, second.x @ second.y.T, atol=1e-9)

    # Powers of two leave the rounding alone, on which the rotation of repeated columns depends.
    big = 2.0**20
    rescaled = DATA.assign(ya=DATA.ya * big, u=DATA.u * 64)
    before, after = (small(data).fit(2001, seed=1).draws for data in (DATA, rescaled))
    assert (before["included"] == after["included"]).all()
    factors = np.array([big, big / 64, big, big, big, 1, 1 / 64, 1, 1])
    np.testing.assert_allclose(after["beta"] / factors, before["beta"], atol=1e-7)
    np.testing.assert_allclose(after["omega"] / np.outer([big, 1], [big, 1]), before["omega"], 1e-7)


def test_standard_coordinates_give_the_same_weighted_residuals():
    weights = np.linspace(0.5, 2, len(DATA))
    model = small(DATA.assign(z=2 * DATA.u), always=["Intercept", "a[g]", "u"], weights=weights)
    selection, design = model._selection, model._design
    assert model._term_names == ("a[v]", "b[w]", "b[z]")
    assert model._groups.tolist() == [-1, -1, 0, -1, -1, -1, -1, 1, 2]
    assert "'b[z]'" in model._cautions[0]
    delta = np.random.default_rng(0).normal(size=selection.centre.shape)
    beta = selection.centre + np.einsum("jpq,jq->jp", selection.transform, delta)
    beta = np.split(beta.ravel()[selection.position], [5])
    errors = design.y - np.column_stack([x @ b for x, b in zip(design.xs, beta, strict=True)])
    standard = selection.error_units[:, None] * (
        selection.y - np.einsum("jp,jpr->jr", delta, selection.x)
    )
    np.testing.assert_allclose(standard @ standard.T, errors.T * weights @ errors)


@pytest.mark.parametrize("noise", [1.0, 1e-4])
def test_the_scale_from_the_data_is_near_the_error_variance(noise):
    for seed in range(5):
        selection = SparseSUR.from_arrays(*wide(seed, noise))._selection
        ratio = np.diag(selection.scale) * selection.error_units**2 / noise**2 / [0.1, 0.2]
        assert (np.abs(np.log(ratio)) < Z_LIMIT * np.sqrt(2 / 47)).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"always": ["Intercpt"]}, "Did you mean 'Intercept'"),
        ({"always": "b[g]"}, "names no term"),
        ({"always": None}, "names of terms"),
        ({"always": ["Intercept", *"uvwzg"]}, "nothing to select"),
        ({"prior": priors.Jeffreys()}, "odds of including"),
        ({"prior": priors.Normal(sd=1)}, "how likely a term"),
        ({"prior": priors.SpikeSlab(df=1)}, "needs df > 1"),
        ({"data": DATA.assign(v=DATA.u), "always": ["u", "v"]}, "collinear"),
        ({"data": DATA.assign(ya=DATA.u - DATA.v)}, "fits exactly"),
    ],
)
def test_bad_models_are_refused(options, message):
    with pytest.raises(jaxsur.JaxsurError, match=message):
        small(**options)


def test_other_bad_input_is_refused():
    with pytest.raises(jaxsur.DataError, match="fits exactly"):
        SparseSUR.from_arrays(*wide(noise=0))
    assert "rounding may decide" in SparseSUR.from_arrays(*wide(noise=1e-7))._cautions[0]
    with pytest.raises(jaxsur.SpecificationError, match="slab must be greater"):
        priors.SpikeSlab(slab=0)
    with pytest.raises(jaxsur.SpecificationError, match="is for jaxsur"):
        jaxsur.SUR(EQUATIONS, DATA, prior=priors.SpikeSlab())
    with pytest.raises(jaxsur.SpecificationError, match="Did you mean 'empty'"):
        small().fit(start="emty")


@pytest.mark.slow
def test_a_long_run_of_pivots_matches_dense_algebra():
    rng = np.random.default_rng(0)
    x, shift, prior = rng.normal(size=(12, 6)), rng.normal(size=12), rng.uniform(0.5, 1, 12)
    masks, matrix = rng.random((6, 12)) < 0.6, 3 * x @ x.T + np.diag(prior)
    with jax.enable_x64(True):
        equation = sweep_operator.Equation((x @ x.T)[None], np.int32(0), np.float64(3), prior)
        swept = sweep_operator.unswept(equation, np.sum(x * x, axis=1), shift, 0 * shift)
        history = sweep_operator.History(np.full((80, 12), np.nan), np.full(80, np.nan))
        total, flip = 0, jax.jit(sweep_operator.flip)
        for mask, inside in zip(masks, np.logical_xor.accumulate(masks), strict=True):
            swept, history, change = flip(equation, swept, history, mask)
            total, part = total + float(change), matrix[np.ix_(inside, inside)]
            mean = np.linalg.solve(part, shift[inside])
            volume = np.linalg.slogdet(part / prior[inside])[1]
            np.testing.assert_allclose(np.asarray(swept.shift)[inside], mean)
            assert total == pytest.approx((mean @ shift[inside] - volume) / 2)


@pytest.mark.slow
def test_empty_and_full_starts_agree_with_more_predictors_than_rows():
    y, xs = wide()
    xs[0, :, 50] = -2 * xs[0, :, 0]
    model = SparseSUR.from_arrays(y, xs)
    empty, full = (
        model.fit(8000, seed=seed, start=start).draws["included"]
        for seed, start in enumerate(["empty", "full"])
    )
    # The last column is the size of the model.
    pair = [np.column_stack([draws, draws.sum(axis=1)]).astype(int) for draws in (empty, full)]
    assert np.abs(batch_z(pair[0] - pair[1], 0)).max() < Z_LIMIT
    assert abs(batch_z(pair[1][:, 0] - pair[1][:, 50], 0)) < Z_LIMIT  # duplicates share alike
    assert (full[:, 0] | full[:, 50]).all()
    assert full[:, [1, 2, 100, 101, 102]].mean(axis=0).min() > 0.99
    assert np.delete(full, [0, 1, 2, 50, 100, 101, 102], axis=1).mean(axis=0).max() < 0.1

    with pytest.warns(jaxsur.SamplingWarning):
        first = model.fit(4, seed=0, warmup=0).draws["included"].sum(axis=1)
    assert first[::2].max() < 50 < first[1::2].min()


@pytest.mark.slow
def test_rare_indicators_and_tiny_errors_raise_no_alarm():
    for seed, noise in enumerate([1, 1, 1, 1e-4]):
        fit = SparseSUR.from_arrays(*wide(seed, noise)).fit(2000, seed=seed)
        assert fit.warnings == ()
        ratio = np.diag(fit.draws["omega"].mean(axis=0)) / noise**2 / [0.1, 0.2]
        assert (np.abs(np.log(ratio)) < Z_LIMIT * np.sqrt(2 / 47)).all()


@pytest.mark.slow
def test_near_duplicates_trade_places_in_all_equations_at_once():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(60, 4))
    x[:, 1] = x[:, 0] + 0.2 * x[:, 1]
    errors = rng.normal(size=(60, 1)) + 0.01 * rng.normal(size=(60, 2))
    y = x[:, :1] + x[:, 1:2] + errors
    # Reflecting the rows so as to exchange the two columns leaves y alone, so they share alike.
    x[:, :2] /= np.linalg.norm(x[:, :2], axis=0)
    gap = x[:, 0] - x[:, 1]
    y -= np.outer(gap, gap @ y) / (gap @ gap)
    x[:, 2:] -= np.outer(gap, gap @ x[:, 2:]) / (gap @ gap)
    included = SparseSUR.from_arrays(y, [x, x]).fit(4000, seed=0).draws["included"]
    lead = included[:, 0].astype(int) - included[:, 1]
    assert abs(batch_z(lead, 0)) < Z_LIMIT
    assert np.mean(lead[1:] * lead[:-1] < 0) > 0.1


@pytest.mark.slow
def test_a_sweep_keeps_the_joint_distribution(monkeypatch):
    monkeypatch.setattr(collapsed_gibbs, "_JUMP_FROM_LARGE", 0.9)
    monkeypatch.setattr(collapsed_gibbs, "_JUMP_FROM_SMALL", 0.3)
    monkeypatch.setattr(collapsed_gibbs, "_SLOWEST_RATE", 2)  # every column is tied
    monkeypatch.setattr(across_equations, "_LARGEST_BLOCK", 9)  # three columns of the four
    equations = ["ya ~ u + v + w + g", "yb ~ u + v + w + z", "yc ~ u + v + w + z"]
    prior = priors.SpikeSlab(**PRIOR | {"slab": 0.3, "df": 8.0, "scale": 0.7 + 0.3 * np.eye(3)})
    selection = small(DATA.assign(yc=DATA.ya * DATA.yb), equations, prior=prior)._selection
    kernel, plan = collapsed_gibbs.prepare(selection)
    assert plan.links.free.sum(axis=1).tolist() == [3, 3, 3, 2]
    rng, count, rows = np.random.default_rng(0), 15_000, selection.y.shape[1]
    selection = selection._replace(n=np.float64(rows), scale=8 * selection.scale)
    gamma = rng.random((count, 3, 4)) < rng.beta(PRIOR["a"], PRIOR["b"], (count, 3, 1))
    inside = gamma[:, [[0], [1], [2]], np.maximum(selection.group, 0)] & (selection.group >= 0)
    delta = rng.normal(size=inside.shape) / np.sqrt(selection.precision)
    delta *= inside | (selection.group == -1)
    omega = stats.invwishart.rvs(8.0, selection.scale, count, rng)
    errors = np.linalg.cholesky(omega) @ rng.normal(size=(count, 3, rows))
    y = np.einsum("djp,jpr->djr", delta, selection.x) + errors
    before = collapsed_gibbs.State(inside, delta, errors, omega, np.linalg.inv(omega), None)

    def features(state):
        left = y - np.einsum("djp,jpr->djr", state.delta, selection.x)
        fit = np.einsum("dir,dij,djr->d", left, state.inverse, left)
        parts = [state.included.sum(axis=1), state.included.sum(axis=2), state.delta, state.inverse]
        values = np.column_stack([part.reshape(count, -1) for part in parts])
        values = np.column_stack([values, values**2, state.included.reshape(count, -1), fit])
        return values[:, values.std(axis=0) > 0]

    @jax.jit
    def sweep(selection, plan, *stacked):
        def one(arguments):
            key, state, y = arguments
            state = state._replace(history=kernel.start(key, (selection, plan)).history)
            state = kernel.step(key, state, (selection._replace(y=y), plan), 0)
            return state._replace(history=None)

        return jax.lax.map(one, stacked)

    keys = rng.integers(2**32, size=(count, 2), dtype=np.uint32)
    # Rows that do not sum to one spoil only the Hastings ratio of a trade.
    skewed = plan.links._replace(partners=plan.links.partners * [[100], [1], [1], [1]])
    cases = [
        (selection, plan),
        (selection._replace(b=selection.b + 1), plan),
        (selection._replace(df=selection.df + 1), plan),
        (selection, plan._replace(links=skewed)),
    ]
    for wrong, case in enumerate(cases):
        with jax.enable_x64(True):
            after = jax.device_get(sweep(*case, keys, before, y))
        assert (paired_z(features(before), features(after)) > Z_LIMIT) == bool(wrong)
