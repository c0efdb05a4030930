"""The chain driver, on a kernel whose every value can be foretold."""

from dataclasses import dataclass, replace

import jax.numpy as jnp
import numpy as np
import pytest
from oracles import simulate

from jaxsur import SUR, SamplingError
from jaxsur.runtime import programs
from jaxsur.runtime.chains import Chains, run_batch, run_chains
from jaxsur.runtime.driver import Run


@dataclass(frozen=True)
class Counter:
    """Counts its sweeps up from `origin`, and shows the key of the latest."""

    def start(self, key, origin):
        return origin, key

    def step(self, key, state, origin, warmup_left):
        return state[0] + 1, key

    def report(self, state, origin):
        even = jnp.all(state[0] % 2 == 0)
        return {"count": state[0], "key": state[1], "_acceptance": even, "_divergences": even}


def counting(*origins, **options):
    return Chains(Counter(), tuple(np.array([each], float) for each in origins), **options)


@pytest.mark.parametrize("vectorise", [True, False])
def test_chains_take_the_arguments_in_turn_and_spare_draws_come_last(vectorise):
    sample = run_chains(counting(0, 100, vectorise=vectorise, warmup=10), Run(8, 0, chains=3))
    assert sample.values["count"][:, 0].tolist() == [11, 12, 111, 112, 11, 12, 13, 113]
    assert len(np.unique(sample.values["key"], axis=0)) == 8
    assert sample.statistics == {"acceptance": 3 / 8, "divergences": 3, "warmup": 10}


def test_more_draws_continue_the_chains_and_their_statistics():
    more = run_chains(counting(0), Run(4, 0, chains=2, warmup=1)).more(2)
    assert more.values["count"][:, 0].tolist() == [4, 4]
    assert more.statistics == {"acceptance": 4 / 6, "divergences": 4, "warmup": 1}


@pytest.mark.slow
@pytest.mark.parametrize("chains", [3, 40])
def test_a_batch_gives_each_job_the_draws_of_its_own_run(chains):
    jobs = [counting(i, 100 * i, vectorise=i % 3 > 0, warmup=i % 2) for i in range(14)]
    jobs.append(Chains(Counter(), (np.zeros(2),)))
    run = Run(2 * chains + 1, 0, chains)
    for seed, (job, sample) in enumerate(zip(jobs, run_batch(jobs, range(15), run), strict=True)):
        alone = run_chains(job, replace(run, seed=seed))
        np.testing.assert_equal(sample.values, alone.values)
        assert sample.statistics == alone.statistics
    compiled = set(programs._kept)
    run_batch(jobs * 3, range(45), run)
    assert set(programs._kept) == compiled


def test_a_failed_batch_leaves_the_others_alone():
    @dataclass(frozen=True)
    class Failing(Counter):
        def start(self, key, origin):
            raise SamplingError("It cannot start.")

    jobs = [counting(0)._replace(kernel=Failing()), counting(0)]
    failed, sample = run_batch(jobs, [0, 1], Run(2, 0, chains=1, warmup=0))
    assert failed is None
    assert sample.values["count"][:, 0].tolist() == [1, 2]


@pytest.mark.slow
def test_nuts_runs_in_a_batch():
    from jaxsur.samplers.mcmc import nuts

    models = [SUR.from_arrays(*simulate(seed, n=40, sizes=(3, 3))) for seed in range(2)]
    jobs, run = [nuts.chains(each._posterior) for each in models], Run(40, 0, 2, warmup=30)
    alone, batched = run_chains(jobs[1], run), run_batch(jobs, [1, 0], run)[1]
    np.testing.assert_allclose(batched.values["beta"], alone.values["beta"])
    assert batched.statistics == alone.statistics
