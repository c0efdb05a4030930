"""A vector autoregression's shocks, against statsmodels and plain NumPy."""

import warnings

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats

from jaxsur import BVAR, priors
from jaxsur.errors import SamplingError, SamplingWarning, SpecificationError
from jaxsur.samplers import rotations

NAMES = ["a", "b", "c"]
SLOPES = np.array([[0.5, 0.1, -0.2], [0.2, 0.3, 0.1], [0.0, -0.3, 0.4]])
IMPACT = np.array([[1.0, 0.0, 0.0], [0.5, 2.0, 0.0], [-0.2, 0.1, 0.3]])
SIGNS = {"up": {"a": "+", "b": "-"}, "both": {"a": 1, "b": 1, "c": -1}}
FLAT = priors.Minnesota(tightness=1000, sum_of_coefficients=False, unit_root=False)


def simulated(slopes=SLOPES, n=60):
    rng = np.random.default_rng(0)
    y, x = np.zeros((n, 3)), rng.normal(size=n)
    for t in range(1, n):
        y[t] = 1 + slopes @ y[t - 1] + 0.5 * x[t] + IMPACT @ rng.normal(size=3)
    return pd.DataFrame(y, columns=NAMES).assign(x=x)


def fitted(data, names=NAMES, prior=FLAT, draws=2000, **options):
    return BVAR(names, data, lags=2, exogenous="x", prior=prior, **options).fit(draws, seed=0)


@pytest.fixture(scope="module")
def fit():
    return fitted(simulated())


def test_statements_tell_a_misspelt_lag_its_own_name(fit):
    for call, statement in ((fit.test, ["a[lag(b)] = 0"]), (fit.probability, "a[lag(b)] > 0")):
        with pytest.raises(SpecificationError, match=r"Write lag\(b, 1\)"):
            call(statement)
    assert fit.test("a[lag(b, 1)] = 0", bayes_factor=False).df == 1
    assert 0 <= fit.probability("a[lag(b, 1)] > 0") <= 1


def parameters(fit):
    """Each draw's coefficients (3, 8), lag matrices (2, 3, 3) and covariance."""
    draws = fit.weighted_draws
    rows = draws["beta"].reshape(-1, 3, 8)
    return rows, np.stack([rows[..., 1:4], rows[..., 4:7]], axis=1), draws["omega"]


def moving_average(lags, steps):
    """(..., steps + 1, 3, 3), from powers of the companion matrix."""
    companion = np.zeros((*lags.shape[:-3], 6, 6))
    companion[..., :3, :3], companion[..., :3, 3:] = lags[..., 0, :, :], lags[..., 1, :, :]
    companion[..., 3:, :3] = np.eye(3)
    return np.stack(
        [np.linalg.matrix_power(companion, h)[..., :3, :3] for h in range(steps + 1)], -3
    )


def test_recursive_responses_and_shares_are_statsmodels(fit):
    from statsmodels.tsa.vector_ar.var_model import VARProcess

    (_, lags, omega), order = parameters(fit), [2, 0, 1]
    options = {"order": ["c", "a", "b"], "draws": 20}
    responses = fit.impulse_responses(6, **options).weighted_draws
    summed = fit.impulse_responses(6, cumulative="b", **options).weighted_draws
    shares = fit.variance_decomposition(7, **options).weighted_draws
    for d in range(20):
        process = VARProcess(lags[d][:, order][..., order], None, omega[d][np.ix_(order, order)])
        expected = process.orth_ma_rep(6)
        np.testing.assert_allclose(responses[d][:, order][..., order].mT, expected, atol=1e-12)
        parts = (expected**2).cumsum(0) / process.mse(7).diagonal(0, 1, 2)[..., None]
        np.testing.assert_allclose(shares[d][:, order][..., order].mT, parts, atol=1e-12)
    np.testing.assert_allclose(summed[..., 1], responses[..., 1].cumsum(1))
    np.testing.assert_array_equal(summed[..., 0], responses[..., 0])


@pytest.mark.slow
def test_a_flat_prior_centres_on_least_squares():
    from statsmodels.tsa.api import VAR

    data = simulated(n=4000)
    fit, peer = fitted(data), VAR(data[NAMES], exog=data[["x"]]).fit(2)
    table = fit.impulse_responses(4).summary()
    # The two differ by terms of order 1 / n, which are a small part of an sd.
    assert (abs(table["mean"] - peer.irf(4).orth_irfs.mT.ravel()) <= 0.2 * table["sd"]).all()
    errors = peer.irf(4).stderr(orth=True).mT.ravel()
    np.testing.assert_allclose(table["sd"], errors, rtol=0.1, atol=1e-12)
    shares = fit.variance_decomposition(4).summary()["mean"]
    np.testing.assert_allclose(shares, peer.fevd(4).decomp.transpose(1, 2, 0).ravel(), atol=0.002)


def test_long_run_zeros_are_blanchard_and_quahs(fit):
    (_, lags, omega), order = parameters(fit), [1, 2, 0]
    result = fit.impulse_responses(0, long_run=True, order=["b", "c", "a"], draws=50)
    for d, impact in enumerate(result.weighted_draws[:, 0].mT):
        total = np.linalg.inv(np.eye(3) - lags[d].sum(0))[order]
        expected = np.linalg.solve(total, np.linalg.cholesky(total @ omega[d] @ total.T))
        np.testing.assert_allclose(impact[:, order], expected, atol=1e-10)


def test_the_long_run_of_trending_series_is_never_quiet():
    walks = fitted(simulated(np.eye(3)))
    with pytest.warns(SamplingWarning, match="long-run restrictions are unreliable"):
        result = walks.impulse_responses(long_run=True)
    assert len(result.weighted_draws) < 2000
    assert "Given stability" in str(result)
    assert "Warning: A root" in str(result)
    explosive = fitted(simulated(np.diag([1.2, 0.5, 0.5])))
    with pytest.raises(SamplingError, match="No draw is stable"):
        explosive.variance_decomposition(long_run=True)
    with pytest.raises(SamplingError, match="overflow"):
        explosive.impulse_responses(5000, draws=2)


def test_history_is_the_data_without_each_shock(fit):
    data, (rows, _, _) = simulated(), parameters(fit)
    y, options = data[NAMES].to_numpy(), {"signs": SIGNS, "horizon": 1, "draws": 300}
    result = fit.historical_decomposition(**options)
    assert result.axes["cause"] == ("up", "both", "other", "baseline")
    np.testing.assert_allclose(result.weighted_draws.sum(2) - y[2:], 0, atol=1e-10)
    d, responses = np.flatnonzero(result._kept)[0], fit.impulse_responses(57, **options)
    impact = responses.weighted_draws[0, 0].T

    def step(path, t):
        return rows[d] @ np.r_[1, path[t - 1], path[t - 2], data["x"][t]]

    baseline = y.copy()
    for t in range(2, 60):
        baseline[t] = step(baseline, t)
    np.testing.assert_allclose(result.weighted_draws[0, :, 3], baseline[2:])
    root = np.linalg.cholesky(fit.weighted_draws["omega"][d])
    rest = root @ linalg.null_space(np.linalg.solve(root, impact).T)
    shocks = np.linalg.solve(
        np.c_[impact, rest], np.array([y[t] - step(y, t) for t in range(2, 60)]).T
    )
    for j, i in np.ndindex(2, 3):
        expected = np.convolve(shocks[j], responses.weighted_draws[0, :, j, i])[:58]
        np.testing.assert_allclose(result.weighted_draws[0, :, j, i], expected, atol=1e-10)

    shares = fit.variance_decomposition(3, **options).weighted_draws[0, -1]
    total = ((moving_average(parameters(fit)[1][d], 2) @ root) ** 2).sum((0, 2))
    np.testing.assert_allclose(shares[:2], (responses.weighted_draws[0, :3] ** 2).sum(0) / total)
    np.testing.assert_allclose(shares.sum(0), 1)


def weighted(values, log_weights):
    """Means, and their errors."""
    w = np.exp(log_weights - log_weights.max())
    w, values = w / w.sum(), values.reshape(len(w), -1)
    return w @ values, np.sqrt(w**2 @ (values - w @ values) ** 2)


@pytest.mark.slow
def test_signs_agree_with_plain_rejection():
    fit = fitted(simulated(n=30), draws=12_000)
    (_, lags, omega), rng = parameters(fit), np.random.default_rng(1)
    paths = moving_average(lags, 2) @ np.linalg.cholesky(omega)[:, None]
    kept, tries = [], 60
    for _ in range(tries):
        q, r = np.linalg.qr(rng.normal(size=(len(paths), 3, 3)))
        each = paths @ (q * np.sign(r.diagonal(0, 1, 2))[:, None])[:, None, :, :2]
        up, both = each[:, :2, :2, 0] * [1, -1], each[:, :2, :, 1] * [1, 1, -1]
        kept.append(each[(up > 0).all((1, 2)) & (both > 0).all((1, 2))].mT)
    plain = np.concatenate(kept)
    result = fit.impulse_responses(2, signs=SIGNS, horizon=1)
    share = len(plain) / (tries * len(paths))
    assert abs(result.accepted / 4 / share - 1) < 5 / np.sqrt(len(plain))  # two columns may flip
    centre = plain.mean(0)
    for power in (1, 2):
        ours, error = weighted((result.weighted_draws - centre) ** power, result.log_weights)
        theirs, other = weighted((plain - centre) ** power, np.zeros(len(plain)))
        assert (abs(ours - theirs) < 4 * np.hypot(error, other)).all()
    # Trying until one is accepted would weight the draws alike, which this test can tell.
    means = weighted(result.weighted_draws, np.zeros(len(result.log_weights)))
    assert (
        abs(means[0] - centre.ravel())
        > 6 * np.hypot(means[1], plain.std(0).ravel() / len(plain) ** 0.5)
    ).any()


def test_monte_carlo_errors_cover_the_rotations(fit):
    tables = [
        fit.impulse_responses(1, signs=SIGNS, horizon=1, draws=512, rotations=50, seed=s).summary()
        for s in range(30)
    ]
    spread = np.std([table["mean"] for table in tables], axis=0, ddof=1)
    ratio = spread / np.mean([table["mcse"] for table in tables], axis=0)
    assert 0.6 < ratio.mean() < 1.2  # the errors also count the draws', which the seeds share


ZEROS = {"one": {"b": [0], "c": ["long-run"]}, "two": {"a": [3]}}


def paper_log_weight(rows, impact):
    """Algorithm 3 of Arias, Rubio-Ramírez and Waggoner (2018), by numerical derivatives."""
    fixed = np.random.default_rng(0).normal(size=(3, 3))

    def reduced(x):
        a0, plus = x[:9].reshape(3, 3), x[9:].reshape(8, 3)
        b, sigma = plus @ np.linalg.inv(a0), np.linalg.inv(a0 @ a0.T)
        lags, root = np.array([b[1:4].T, b[4:7].T]), np.linalg.cholesky(sigma)
        path, total = moving_average(lags, 3) @ root, np.linalg.solve(np.eye(3) - lags.sum(0), root)
        return b, sigma, root.T @ a0, [np.array([path[0, 1], total[2]]), path[3, :1], root[:0]]

    def restrictions(x):
        *_, q, zeros = reduced(x)
        return np.concatenate([zero @ q[:, j] for j, zero in enumerate(zeros)])

    def spheres(x):
        b, sigma, q, zeros = reduced(x)
        parts = [b.ravel(), sigma.ravel()]
        for j, zero in enumerate(zeros):
            known = np.c_[q[:, :j], zero.T]
            basis, r = np.linalg.qr(np.c_[known, fixed][:, :3])
            parts.append((basis * np.sign(r.diagonal()))[:, known.shape[1] :].T @ q[:, j])
        return np.concatenate(parts)

    def jacobian(f, x):
        return np.array([(f(x + h) - f(x - h)) / 2e-6 for h in 1e-6 * np.eye(len(x))]).T

    a0 = np.linalg.inv(impact).T
    x = np.r_[a0.ravel(), (rows.T @ a0).ravel()]
    np.testing.assert_allclose(restrictions(x), 0, atol=1e-9)
    along = jacobian(spheres, x) @ linalg.null_space(jacobian(restrictions, x))
    return -(2 * 3 + 8 + 1) * np.linalg.slogdet(a0)[1] - np.linalg.slogdet(along.T @ along)[1] / 2


@pytest.mark.filterwarnings("ignore:The draws that obey the signs")  # for long-tailed weights
def test_the_weights_of_zeros_are_the_papers(fit):
    # One sign a shock accepts every rotation, so that the volume element is all of the weight.
    result = fit.impulse_responses(0, signs={"two": {"b": 1}, "one": {"a": 1}}, zeros=ZEROS)
    assert result.accepted == pytest.approx(1)
    rows, _, omega = parameters(fit)
    sd, expected = np.exp(np.log(omega.diagonal(0, 1, 2)).mean(0) / 2), []
    some = np.r_[:8, result.log_weights.argmax()]
    kept = np.flatnonzero(result._kept)
    for d, found in zip(kept[some], result.weighted_draws[some], strict=True):
        root, impact = np.linalg.cholesky(omega[d]), found[0, ::-1].T
        impact = np.c_[impact, root @ linalg.null_space(np.linalg.solve(root, impact).T)]
        standard = rows[d] / sd[:, None] * np.r_[1, sd, sd, 1]
        expected.append(paper_log_weight(standard, impact / sd[:, None]))
    assert np.ptp(expected) > 0.1
    assert np.ptp(result.log_weights[some] - expected) < 1e-5


def test_a_column_is_uniform_within_its_zeros(fit):
    result = fit.impulse_responses(0, signs={"s": {"a": 0, "b": "+"}})
    root = np.linalg.cholesky(fit.weighted_draws["omega"])
    q = np.linalg.solve(root, result.weighted_draws[:, 0].mT)[..., 0]
    np.testing.assert_allclose(np.linalg.norm(q, axis=1), 1)
    assert stats.kstest(np.arctan2(q[:, 1], q[:, 2]) / np.pi, "uniform").pvalue > 0.001


def test_units_and_the_order_of_variables_do_not_matter(fit):
    units, data = 10 ** np.random.default_rng(2).uniform(-5, 5, 3), simulated()
    data[NAMES] *= units
    other = fitted(data, ["c", "a", "b"])
    zeros = {"signs": {"s": {"a": 0, "b": "+"}}}
    for options in ({"order": NAMES}, {"order": NAMES, "long_run": True}, zeros):
        ours, theirs = (each.impulse_responses(2, **options).summary() for each in (fit, other))
        theirs = theirs.loc[ours.index].div(np.resize(units, len(ours)), axis=0)
        error = np.hypot(ours["mcse"], theirs["mcse"])
        assert (abs(ours["mean"] - theirs["mean"]) <= 4.5 * error).all()
        np.testing.assert_allclose(ours["sd"], theirs["sd"], rtol=0.15)


def test_a_seed_fixes_each_draws_rotation(fit):
    def responses(**options):
        return fit.impulse_responses(signs=SIGNS, horizon=1, **options).weighted_draws[:200, :2]

    np.testing.assert_array_equal(responses(steps=1, draws=300), responses(steps=5))
    assert not np.allclose(responses(seed=1), responses(seed=2))


def test_bands_hold_points_or_whole_paths(fit):
    result = fit.impulse_responses(8, signs=SIGNS, horizon=1)
    w = np.exp(result.log_weights) / np.exp(result.log_weights).sum()

    def inside(simultaneous):
        lower, _, upper = result.bands(0.8, simultaneous).to_numpy().T.reshape(3, 9, 2, 3)
        return (lower <= result.weighted_draws) & (result.weighted_draws <= upper)

    np.testing.assert_allclose(np.tensordot(w, inside(False), 1), 0.8, atol=0.01)
    np.testing.assert_allclose(np.tensordot(w, inside(True).all(1), 1), 0.8, atol=0.015)
    assert result.bands()["median"].equals(result.summary()["q50"].rename("median"))
    table = result.summary()
    assert (abs(result.draws.mean(0).ravel() - table["mean"]) < 4 * table["mcse"]).all()
    assert "up: a > 0 at steps 0, 1; b < 0 at steps 0, 1." in str(result)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"order": ["a", "b"]}, "each variable once"),
        ({"order": ["a", "b", "c", "a"]}, "each variable once"),
        ({"order": ["a", "b", "d"]}, "no variable 'd'"),
        ({"order": set(NAMES)}, "Give a list"),
        ({"long_run": "yes"}, "True or False"),
        ({"cumulative": 2}, "cumulative must be"),
        ({"horizon": 4}, "belong to signs"),
        ({"signs": SIGNS, "long_run": True}, "do not go with"),
        ({"signs": {}}, "must map each shock"),
        ({"signs": {"a": "+"}}, "must map each shock"),
        ({"signs": {"s": {"aa": "+"}}}, "Did you mean 'a'"),
        ({"signs": {"s": {"a": "up"}}}, "must be '\\+'"),
        ({"signs": {"s": {"a": {-1: "+"}}}}, "whole number"),
        ({"signs": {"s": {"a": {range(3): "+", 2: "-"}}}}, "contradict.*'a' at step 2"),
        ({"signs": {"s": {"a": "+"}}, "zeros": {"s": ["a"]}}, "contradict.*on impact"),
        ({"zeros": {"s": "a"}}, "only zeros"),
        ({"signs": {"s": {"a": 1, "b": -1}, "t": {"b": 1, "a": -1}}}, "same pattern"),
        ({"signs": {"s": {"a": 1}}, "zeros": {"s": {"b": range(3)}}}, "too many zeros"),
        ({"signs": {name: {"a": {i: 1}} for i, name in enumerate("stuv")}}, "at most 3"),
    ],
)
def test_bad_identification_is_refused(fit, options, message):
    with pytest.raises(SpecificationError, match=message):
        fit.impulse_responses(**options)


@pytest.mark.slow
def test_few_or_no_accepted_rotations_are_reported(fit):
    with pytest.warns(SamplingWarning, match="too few"):
        fit.impulse_responses(signs=SIGNS, horizon=1, draws=60)
    signs = {"s": {"a": {range(0, 30, 3): "+", range(1, 30, 3): "+", range(2, 30, 3): "-"}}}
    with pytest.raises(SamplingError, match="None of 128 rotations"):
        fit.impulse_responses(signs=signs, rotations=128, draws=10)


@pytest.mark.parametrize("count", [0, 1])
def test_the_kernel_lowers_for_cuda(count):
    signs, zeros = (np.ones((8, 2, 3)),) * 2, (np.ones((8, count, 3)), np.ones((8, 0, 3)))
    traced = jax.jit(rotations._batch).trace(np.zeros(2, np.uint32), 9, np.arange(8), signs, zeros)
    assert "custom_call" not in traced.lower(lowering_platforms=("cuda",)).as_text()


@pytest.mark.slow
def test_an_exogenous_block_comes_first_and_stays_unmoved():
    fit = fitted(simulated(SLOPES * [[1], [1], [0]] + np.diag([0, 0, 0.4])), block_exogenous="c")
    result = fit.impulse_responses(5)
    assert "In the order c, a, b" in str(result)
    assert not result.weighted_draws[:, :, :2, 2].any()
    assert abs(fit.impulse_responses(5, long_run=True).weighted_draws[:, :, :2, 2]).max() < 1e-12
    with pytest.warns(SamplingWarning, match="does not come first"):
        fit.impulse_responses(order=NAMES)
    with pytest.raises(SpecificationError, match="follows from its other zeros"):
        fit.impulse_responses(signs={"s": {"a": "+", "c": {range(2): 0}}})
    with pytest.raises(SpecificationError, match="contradicts its zeros"):
        fit.impulse_responses(signs={"s": {"c": {0: 0, 1: "+"}}})


@pytest.mark.slow
def test_chains_and_weighted_draws_agree():
    model = BVAR(NAMES, simulated(), lags=2, prior=priors.Jeffreys())
    options, tables = {"signs": SIGNS, "horizon": 1, "draws": 3000}, []
    for method in ("dmc", "gibbs"):
        tables.append(
            model.fit(6000, seed=0, method=method).impulse_responses(2, **options).summary()
        )
    ours, theirs = tables
    assert (abs(ours["mean"] - theirs["mean"]) < 4 * np.hypot(ours["mcse"], theirs["mcse"])).all()
    # These chains mix at once, and ess, unlike mcse, takes no credit for Sobol points.
    np.testing.assert_allclose(ours["ess"], theirs["ess"], rtol=0.3)


@pytest.mark.slow
def test_the_fits_own_weights_carry_over():
    with warnings.catch_warnings(action="ignore", category=SamplingWarning):
        fit = fitted(simulated(0.97 * np.eye(3)), prior=None, stationary=True)
    logs = fit.log_weights[np.isfinite(fit.log_weights)]
    assert len(logs) < 2000
    for options in ({}, {"signs": {"s": {"a": "+"}}}):
        result = fit.impulse_responses(1, **options)
        assert np.ptp(result.log_weights - logs[np.exp(logs) > 0]) < 1e-9


@pytest.mark.slow
def test_plots_show_the_bands_and_name_the_order(fit):
    figure = fit.plot_impulse_responses(4, causes="b", effects="c", simultaneous=True)
    band = fit.impulse_responses(4).bands(0.95, True).xs(("b", "c"), level=[1, 2])
    (outer,) = (each for each in figure.axes[0].collections if each.get_gid() == "95%")
    assert set(outer.get_paths()[0].vertices[:, 1]) == {*band["lower"], *band["upper"]}
    assert len(fit.historical_decomposition(draws=100).plot().axes) == 12
    (draw,) = (draw for title, _, draw in fit._report_figures() if title == "Impulse responses")
    assert "order a, b, c" in " ".join(draw().get_supxlabel().split())
