import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal, stats

import jaxsur
from jaxsur.errors import SpecificationError
from jaxsur.results.summaries.marginals import Marginals
from jaxsur.runtime.sample import Sample

RNG = np.random.default_rng(0)
DESIGN = jaxsur.SUR.from_arrays(RNG.normal(size=(9, 1)), [RNG.normal(size=(9, 2))])._design
A, B = DESIGN.coefficient_names


def draws(beta, log_weights=None, chains=None):
    values = {"beta": beta, "omega": np.ones((len(beta), 1, 1))}
    log_weights = np.zeros(len(beta)) if log_weights is None else log_weights
    sample = Sample(values, log_weights, chains=chains)
    return Marginals(DESIGN, sample, method="dmc", reason="", seed=0, prior="")


def weighted(seed, size):
    """A is exponential and B is Cauchy, from a proposal for A that is twice as wide."""
    rng = np.random.default_rng(seed)
    beta = np.column_stack([rng.exponential(2, size), rng.standard_cauchy(size)])
    return draws(beta, -beta[:, 0] / 2)


def test_densities_hold_at_a_bound_and_with_heavy_tails():
    fit = weighted(0, 100_000)
    for of, law, grid in [
        (A, stats.expon, [0.001, 0.05, 1, 3]),
        (lambda p: 2 * p[B], stats.cauchy(0, 2), [-10, 0, 2]),
    ]:
        table = fit.density(of, grid)
        assert np.all(np.abs(table["density"] - law.pdf(grid)) < 4 * table["mcse"])
        assert np.all(table["mcse"] < 0.05 * table["density"])
    assert fit.density(A, [-0.01])["density"].item() == 0
    assert 10 < fit.density(B, 20).index.max() < 20
    joint = fit.joint_density(A, B, ([0.01, 1], [-1, 1, 3]))
    expected = np.outer(stats.expon.pdf([0.01, 1]), stats.cauchy.pdf([-1, 1, 3]))
    assert np.all(np.abs(joint["density"].unstack() - expected) < 4 * joint["mcse"].unstack())


@pytest.mark.parametrize("chained", [False, True])
def test_the_error_of_a_density_is_its_spread_over_runs(chained):
    def run(seed):
        if not chained:
            return weighted(seed, 2000).density(A, [1], bandwidth=0.3)
        noise = np.random.default_rng(seed).normal(size=(4000, 2))
        fit = draws(signal.lfilter([0.6], [1, -0.8], noise, axis=0))
        fit._sample = Sample(fit._sample.values, fit.log_weights, chains=1)
        return fit.density(A, [1], bandwidth=0.3)

    density, error = np.vstack([run(seed) for seed in range(200)]).T
    assert abs(density.std() / error.mean() - 1) < 3 / np.sqrt(2 * 200)


def test_the_draws_needed_reach_the_accuracy():
    pilot = weighted(0, 100_000)
    needed = int(
        pilot.draws_needed(0.1, relative=False, confidence=0.8, of=lambda p: 2 * p[A]).item()
    )
    assert_allclose(pilot.draws_needed(0.05, confidence=0.8)[A], needed, rtol=0.03)
    a = np.random.default_rng(1).exponential(2, (4000, needed))
    hits = np.abs(np.average(a, axis=1, weights=np.exp(-a / 2)) - 1) < 0.05
    assert abs(hits.mean() - 0.8) < 4 * np.sqrt(0.8 * 0.2 / 4000)


def test_refusals():
    fit = weighted(0, 2000)
    for message, call in {
        "no parameter": lambda: fit.density("x"),
        "no density": lambda: fit.density(lambda p: p[A] > 1),
        "one quantity": lambda: fit.density(lambda p: {"a": p[A], "b": p[B]}),
        "finite numbers": lambda: fit.density(A, [0, np.nan]),
        "determine each other": lambda: fit.joint_density(A, A),
        "confidence": lambda: fit.draws_needed(0.01, confidence=95),
    }.items():
        with pytest.raises(SpecificationError, match=message):
            call()


def test_the_draws_needed_do_not_depend_on_how_many_were_kept():
    model = jaxsur.SUR({"a": "consump ~ income"}, jaxsur.datasets.load("kmenta"))
    whole, streamed = (model.fit(4000, seed=0, keep=keep) for keep in (None, 400))
    assert_allclose(streamed.draws_needed(0.001), whole.draws_needed(0.001), rtol=1e-3)
