"""Plots, against the numbers behind them. Most fits hold made-up draws, so nothing compiles."""

import gc
import io
import subprocess
import sys
import weakref
from xml.etree import ElementTree

import matplotlib as mpl
import numpy as np
import pandas as pd
import pytest
from every_sampler import SAMPLERS
from oracles import simulate
from scipy import stats

from jaxsur import BVAR, SEM, SUR, TVP, SparseSUR, SpecificationError, priors
from jaxsur.results.families.autoregressive_fit import AutoregressiveFit
from jaxsur.results.families.drifting import DriftingFit
from jaxsur.results.families.selection import SparseFit
from jaxsur.results.families.structural import StructuralFit
from jaxsur.results.fit import Fit
from jaxsur.runtime import programs
from jaxsur.runtime.sample import Sample

LEVELS = [0.025, 0.25, 0.5, 0.75, 0.975]
N = 4000
Y, XS = simulate(0, n=40, sizes=(3, 3))
DATA = pd.DataFrame(
    np.c_[Y, XS[0][:, 1:], XS[1][:, 1:]],
    pd.RangeIndex(1960, 2000, name="year"),
    columns=list("uvabcd"),
)
EQUATIONS = ["u ~ a + b", "v ~ c + d"]


def made_up(model, kind=Fit, *, chains=None, scale=1.0, values=(), **options):
    """Normal coefficients; unless in chains, with weights that move the first by half an sd."""
    rng, m = np.random.default_rng(0), len(model.labels)
    z = rng.standard_normal((N, len(model.coefficient_names)))
    omega = stats.invwishart.rvs(30, 15 * (np.eye(m) + 1), N, rng).reshape(N, m, m)
    log_weights = np.zeros(N) if chains else z[:, 0] / 2
    sample = Sample({"beta": scale * z, "omega": omega, **dict(values)}, log_weights, chains)
    options = {"method": "", "reason": "", "seed": 0, "prior": "", "quiet": True, **options}
    return kind(model._design, sample, model=model, **options)


def drifting(model, **options):
    rng, q = np.random.default_rng(1), len(model._state_names)
    values = {
        "states": rng.standard_normal((N, len(model._times), q)).cumsum(axis=1),
        "drift": rng.gamma(2, 0.05, (N, q, 1)) * np.eye(q),
    }
    return made_up(model, DriftingFit, values=values, blocks=model._blocks(), **options)


@pytest.fixture(scope="module")
def fit():
    return made_up(SUR(EQUATIONS, DATA))


@pytest.fixture(scope="module")
def chained():
    draws = np.random.default_rng(2).standard_normal((N, 6))
    for t in range(1, N):
        draws[t, 4] += 0.8 * draws[t - 1, 4]
    return made_up(SUR(EQUATIONS, DATA), chains=4, values={"beta": draws})


@pytest.fixture(scope="module")
def sparse():
    rng = np.random.default_rng(3)
    included = rng.random((N, 6)) < [1, 0.3, 0.9, 1, 0, 0.6]
    values = {"beta": included * rng.normal(1, 0.5, (N, 6)), "included": included}
    model = SparseSUR(EQUATIONS, DATA, prior=priors.SpikeSlab(a=1, b=3, slab=2))
    return made_up(model, SparseFit, chains=4, values=values)


def quantiles(draws, fit):
    weights = np.exp(fit.log_weights)
    return np.quantile(draws, LEVELS, axis=0, weights=weights, method="inverted_cdf")


def artist(axes, gid):
    (found,) = (each for each in axes.get_children() if each.get_gid() == gid)
    return found


def bars(figure):
    """The five quantiles of each row, by its label."""
    result = {}
    for axes in figure.axes:
        outer, inner = (np.array(artist(axes, x).get_segments()) for x in ("95%", "50%"))
        middle = artist(axes, "median").get_xdata()
        for label in axes.get_yticklabels():
            i = int(label.get_position()[1])
            assert outer[i, 0, 1] == i
            row = [outer[i, 0, 0], inner[i, 0, 0], middle[i], inner[i, 1, 0], outer[i, 1, 0]]
            result[label.get_text()] = row
    return result


def bands(axes):
    """The places, and the five quantiles at each."""
    at, middle = artist(axes, "median").get_xydata().T
    edges = []
    for gid in ("95%", "50%"):
        x, y = artist(axes, gid).get_paths()[0].vertices.T
        edges.append(np.array([(y[x == t].min(), y[x == t].max()) for t in at]).T)
    return at, np.array([edges[0][0], edges[1][0], middle, edges[1][1], edges[0][1]])


def note(figure):
    return " ".join(figure.get_supxlabel().split())


def prior_of(fit, name):
    return artist(fit.plot_density(name).axes[0], "prior").get_data()


def assert_density_of(draws, grid, density):
    """The areas over four stretches of the grid against the shares of draws in them."""
    for part in np.array_split(np.arange(10, len(grid)), 4):
        share = np.mean((grid[part[0]] < draws) & (draws < grid[part[-1]]))
        area = np.trapezoid(density[part], grid[part])
        # Curves are themselves simulated, from no fewer than 2,000 draws.
        assert abs(area - share) <= 4 * np.sqrt(share / len(draws)) + 0.05 * share


def test_forest_shows_weighted_quantiles_and_parts_unlike_scales():
    fit = made_up(SUR(EQUATIONS, DATA), scale=np.array([1, 1, 1e3, 1, 1, 1]))
    figure = fit.plot_forest()
    shown, expected = bars(figure), quantiles(fit.weighted_draws["beta"], fit)
    np.testing.assert_allclose([shown[name] for name in fit.coefficient_names], expected.T)
    assert shown["u[Intercept]"][2] > 0.4
    assert [len(axes.get_yticks()) for axes in figure.axes] == [1, 5]


def test_density_is_weighted_and_says_that_the_prior_is_improper(fit):
    figure = fit.plot_density(["u[Intercept]", "omega[v,u]"])
    grid, density = artist(figure.axes[0], "posterior").get_data()
    # A kernel estimate from 3,100 effective draws has an sd of at most 0.014.
    np.testing.assert_allclose(density, stats.norm.pdf(grid, 0.5), atol=0.05)
    assert figure.axes[1].get_title() == "omega[u,v]"
    assert note(figure) == "The prior is not drawn: it is improper."
    assert note(fit.plot_density("u[a]", prior=False)) == ""


def test_normal_and_inverse_wishart_priors():
    scale = np.array([[4.0, 2.0], [2.0, 5.0]])
    prior = priors.Normal(mean={"u[a]": 1}, sd={"u[a]": 0.7}, df=7, scale=scale)
    fit = made_up(SUR(EQUATIONS, DATA, prior=prior))
    grid, density = prior_of(fit, "u[a]")
    np.testing.assert_allclose(density, stats.norm.pdf(grid, 1, 0.7), rtol=1e-6)
    omega = stats.invwishart.rvs(7, scale, 100_000, np.random.default_rng(0))
    assert_density_of(omega[:, 1, 1], *prior_of(fit, "omega[v,v]"))
    correlation = omega[:, 0, 1] / np.sqrt(omega[:, 0, 0] * omega[:, 1, 1])
    assert_density_of(correlation, *prior_of(fit, "corr[u,v]"))


def test_prior_of_drifting_coefficients():
    prior = priors.Drifting(mean=2, covariance=3, drift_df=6, drift_scale=0.5)
    fit = drifting(TVP("u ~ a", DATA[:8], prior=prior, transition=0.9))
    rng = np.random.default_rng(0)
    drift, state = 0.5 / rng.chisquare(6, 100_000), rng.normal(2, np.sqrt(3), 100_000)
    for _ in range(8):
        state = 0.9 * state + rng.normal(0, np.sqrt(drift))
    assert_density_of(state, *prior_of(fit, "u[a]"))
    assert_density_of(drift, *prior_of(fit, "drift[u[a]]"))


def test_a_spike_is_a_mass_and_the_slab_holds_the_rest(sparse):
    figure = sparse.plot_density(["u[a]", "v[c]"])
    share = sparse.draws["included"][:, 1].mean()
    stems = [artist(axes, "mass").get_xydata()[1] for axes in figure.axes]
    np.testing.assert_allclose(stems, [[0, 1 - share], [0, 1]])
    grid, density = artist(figure.axes[0], "posterior").get_data()
    assert np.trapezoid(density, grid) == pytest.approx(share, rel=0.01)
    slab = stats.norm.pdf(grid, 0, 2 * DATA["u"].std(ddof=0) / DATA["a"].std(ddof=0))
    np.testing.assert_allclose(artist(figure.axes[0], "prior").get_ydata(), slab / 4, rtol=1e-6)


def test_inclusion(sparse):
    (axes,) = sparse.plot_inclusion().axes
    assert [x.get_text() for x in axes.get_yticklabels()] == ["u[b]", "v[d]", "u[a]", "v[c]"]
    shares = sparse.draws["included"].mean(axis=0)[[2, 5, 1, 4]]
    np.testing.assert_allclose([bar.get_width() for bar in axes.patches], shares)
    assert artist(axes, "prior").get_xdata()[0] == 0.25


def test_correlations_as_bars_and_as_a_map(fit):
    def correlation(fit, i, j):
        omega = fit.weighted_draws["omega"]
        return quantiles(omega[:, i, j] / np.sqrt(omega[:, i, i] * omega[:, j, j]), fit)

    np.testing.assert_allclose(bars(fit.plot_correlations())["corr[u,v]"], correlation(fit, 0, 1))
    wide = made_up(SUR([f"{name} ~ 1" for name in "uvab"], DATA))
    axes = wide.plot_correlations().axes[0]
    cells = axes.collections[0].get_array()
    assert cells.count() == 6
    for row, column in zip(*np.nonzero(~cells.mask), strict=True):
        i = wide._design.labels.index(axes.get_yticklabels()[row].get_text())
        j = wide._design.labels.index(axes.get_xticklabels()[column].get_text())
        assert cells[row, column] == pytest.approx(correlation(wide, i, j)[2])


def test_weights(fit):
    figure, weights = fit.plot_weights(), np.exp(fit.log_weights)
    shares, edges, _ = artist(figure.axes[0], "weights").get_data()
    assert shares.sum() == pytest.approx(1)
    assert shares[:30].sum() == pytest.approx(np.mean(weights / weights.mean() < edges[30]))
    x, y = artist(figure.axes[1], "carried").get_data()
    heaviest = np.sort(weights)[::-1] / weights.sum()
    np.testing.assert_allclose(y, [heaviest[: round(N * share)].sum() for share in x])
    assert f"{1 / np.sum(heaviest**2):,.0f} of 4,000" in note(figure)


def test_traces_and_autocorrelations_start_with_the_worst(chained):
    draws = chained.draws["beta"][:, 4].reshape(4, -1)
    figure = chained.plot_trace()
    assert figure.axes[0].get_title().startswith("v[c]\n")
    assert "6 of 10, those of smallest ESS" in note(figure)
    np.testing.assert_array_equal([line.get_ydata() for line in figure.axes[0].lines], draws)
    curve = artist(chained.plot_autocorrelation().axes[0], "autocorrelation").get_ydata()
    x = draws - draws.mean()
    expected = [np.sum(x[:, k:] * x[:, : 1000 - k]) / np.sum(x**2) for k in range(len(curve))]
    np.testing.assert_allclose(curve, expected, atol=1e-12)


def test_predictive_check(fit):
    axes = fit.plot_predictive_check().axes[0]
    at, shown = bands(axes)
    np.testing.assert_array_equal(at, DATA.index)
    values, weights = fit.weighted_draws, np.exp(fit.log_weights)
    means, sds = values["beta"][:, :3] @ XS[0].T, np.sqrt(values["omega"][:, 0, :1])
    for level, row in zip(LEVELS, shown, strict=True):
        reached = np.average(stats.norm.cdf(row, means, sds), axis=0, weights=weights)
        assert np.abs(reached - level).max() < 4.5 * np.sqrt(level * (1 - level) / N)
    outside = (Y[:, 0] < shown[0]) | (Y[:, 0] > shown[4])
    assert 0 < outside.sum() < 40
    np.testing.assert_array_equal(artist(axes, "outside").get_ydata(), Y[outside, 0])
    np.testing.assert_array_equal(artist(axes, "inside").get_ydata(), Y[~outside, 0])


def test_forecast_follows_the_history(fit):
    future = DATA[:3].set_axis([2000, 2001, 2002])
    (axes,) = fit.plot_forecast(3, future, equations="v", history=5).axes
    at, shown = bands(axes)
    table = fit.forecast(3, future).summary(LEVELS).xs("v", level="equation")
    np.testing.assert_allclose(shown.T, table.filter(like="q"))
    np.testing.assert_array_equal(at, future.index)
    np.testing.assert_array_equal(artist(axes, "data").get_data(), [DATA.index[-5:], Y[-5:, 1]])
    undated = fit.plot_forecast(3, future.reset_index(drop=True))
    np.testing.assert_array_equal(bands(undated.axes[0])[0], [1, 2, 3])


def test_states():
    fit = drifting(TVP("u ~ a + b", DATA[:8], constant=["a"]))
    figure = fit.plot_states()
    assert [axes.get_title() for axes in figure.axes] == ["u[Intercept]", "u[b]"]
    at, shown = bands(figure.axes[1])
    np.testing.assert_array_equal(at, DATA.index[:8])
    np.testing.assert_allclose(shown, quantiles(fit.weighted_draws["states"][..., 2], fit))


def test_multipliers():
    data = DATA.assign(before=DATA["u"].shift()).dropna()
    model = SEM(["u ~ a + before", "v ~ u + c"], data, lags={"before": "u"})
    fit = made_up(model, StructuralFit, scale=0.4)
    _, a, lag, _, u, _ = fit.weighted_draws["beta"].T
    impact = bars(fit.plot_multipliers("impact", causes="a"))
    np.testing.assert_allclose(impact["v"], quantiles(a * u, fit))
    paths = (a * u)[:, None] * lag[:, None] ** np.arange(11)
    for cumulative, expected in ((False, paths), (True, paths.cumsum(axis=1))):
        (axes,) = fit.plot_multipliers(causes="a", effects="v", cumulative=cumulative).axes
        np.testing.assert_allclose(bands(axes)[1], quantiles(expected, fit))
    figure, stable = fit.plot_multipliers("long-run", causes="a"), np.abs(lag) < 1
    options = {"weights": np.exp(fit.log_weights[stable]), "method": "inverted_cdf"}
    expected = np.quantile((a / (1 - lag))[stable], LEVELS, **options)
    np.testing.assert_allclose(bars(figure)["u"], expected)
    assert "Given stability" in note(figure)


def test_multipliers_of_an_autoregression():
    fit = made_up(BVAR(["u"], DATA, lags=1, exogenous="a"), AutoregressiveFit, scale=0.4)
    _, lag, a = fit.weighted_draws["beta"].T
    (axes,) = fit.plot_multipliers(steps=4).axes
    paths = a[:, None] * lag[:, None] ** np.arange(5)
    np.testing.assert_allclose(bands(axes)[1], quantiles(paths, fit))
    np.testing.assert_allclose(bars(fit.plot_multipliers("impact"))["u"], quantiles(a, fit))
    with pytest.raises(SpecificationError, match="impulse_responses"):
        made_up(BVAR(["u"], DATA, lags=1), AutoregressiveFit).plot_multipliers()


def test_refusals_name_the_remedy(fit, chained):
    single = made_up(SUR("u ~ a", DATA))
    for call, remedy in [
        (fit.plot_trace, "plot_weights"),
        (fit.plot_autocorrelation, "plot_weights"),
        (chained.plot_weights, "plot_trace"),
        (fit.plot_states, "plot_forest"),
        (fit.plot_inclusion, "plot_forest"),
        (fit.plot_multipliers, "plot_forest"),
        (single.plot_correlations, "plot_density"),
        (lambda: fit.plot_forest("u[Intrcept]"), r"Did you mean 'u\[Intercept\]'"),
        (lambda: fit.plot_density([]), "Give from 1 to"),
        (lambda: fit.plot_density(3), "Unknown parameter"),
        (lambda: fit.plot_density(prior="no"), "True or False"),
        (lambda: fit.plot_predictive_check("w"), "'u', 'v'"),
    ]:
        with pytest.raises(SpecificationError, match=remedy):
            call()


def test_subsets_and_warnings_are_stated():
    model = SUR.from_arrays(*simulate(0, n=450, sizes=(25, 25)))
    fit = made_up(model, cautions=["Doubtful."])
    figure = fit.plot_forest()
    assert len(bars(figure)) == 40
    assert "Showing 40 of 50" in note(figure)
    assert "has warnings" in note(figure)
    figure = fit.plot_predictive_check("y0")
    assert "one row in 3" in note(figure)
    assert (np.diff(bands(figure.axes[0])[1][2]) >= 0).all()


def test_labels_stay_text_and_settings_stay_put():
    label = r"_$\x$ 5% <script>"
    data = DATA.set_axis(pd.period_range("1990Q1", periods=40, freq="Q"))
    fit = made_up(SUR({label: "u ~ 1", "v": "v ~ 1"}, data))
    settings = {"text.usetex": True, "axes.formatter.use_mathtext": True, "svg.fonttype": "none"}
    with mpl.rc_context(settings):
        before = dict(dict.items(mpl.rcParams))
        for figure in (fit.plot(), fit.plot_density(), fit.plot_forecast()):
            figure.savefig(page := io.StringIO(), format="svg")
            texts = [x.text for x in ElementTree.fromstring(page.getvalue()).findall(".//{*}text")]
            assert any(label in text for text in texts)
            assert all(label in text for text in texts if "$" in text)
        assert dict(dict.items(mpl.rcParams)) == before


def test_figures_are_freed(fit):
    reference = weakref.ref(fit.plot_forest())
    gc.collect()
    assert reference() is None


@pytest.mark.slow
def test_jupyter_shows_one_image_without_pyplot():
    pytest.importorskip("IPython")
    script = (
        "import sys, test_plots as t; from IPython.core.formatters import DisplayFormatter\n"
        "figure = t.made_up(t.SUR(t.EQUATIONS, t.DATA)).plot_forest()\n"
        "shown = DisplayFormatter().format(figure)[0]\n"
        "assert set(shown) == {'text/plain', 'image/png'}, set(shown)\n"
        "assert 'matplotlib.pyplot' not in sys.modules"
    )
    subprocess.run(
        [sys.executable, "-c", f"import sys; sys.path[:0] = {sys.path}\n{script}"], check=True
    )


@pytest.mark.slow
def test_a_restricted_prior_is_simulated():
    prior = priors.Normal(mean=0, sd=1)
    model = SUR.from_arrays(Y, XS, prior=prior, restrictions=["y0[x1] > 0", "y0[x2] = y1[x2]"])
    fit, z = made_up(model), np.random.default_rng(0).standard_normal(100_000)
    grid, density = prior_of(fit, "y0[x1]")
    assert not density[grid < 0].any()
    assert_density_of(np.abs(z), grid[grid > 0], density[grid > 0])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "own"),
    [
        ("sur-dmc", "Importance weights"),
        ("sparse-gibbs", "Inclusion"),
        ("sem-dmc", "Impact multipliers"),
    ],
)
def test_real_fits_report_without_compiling(name, own, monkeypatch):
    build, options = SAMPLERS[name]
    fit = build().fit(4000, seed=0, **options)
    monkeypatch.setattr(programs, "_compile", lambda *_: pytest.fail("A program was run."))
    figures = {title: draw() for title, _, draw in fit._report_figures()}
    assert own in figures
    for figure in (*figures.values(), fit.plot()):
        figure.draw_without_rendering()
    shown, table = bars(figures["Coefficients"]), fit.summary(LEVELS).filter(like="q")
    np.testing.assert_allclose(list(shown.values()), table.loc[list(shown)])
