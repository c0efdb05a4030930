"""Ando's scheme and Smith and Kohn's sampler, against enumeration."""

from dataclasses import dataclass

import enumeration
import numpy as np
import pytest

import jaxsur
from jaxsur import priors
from jaxsur.errors import ResourceError
from jaxsur.runtime.chains import run_chains
from jaxsur.runtime.driver import Run
from jaxsur.samplers.selection import ando, smith_kohn

DRAWS = 100_000
METHODS = ["smith-kohn", "ando"]


@pytest.fixture(scope="module")
def model():
    prior = priors.SpikeSlab(**enumeration.PRIOR)
    return jaxsur.SparseSUR(enumeration.EQUATIONS, enumeration.table(), prior=prior)


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_matches_enumeration_from_empty_and_full_starts(model, method, lowered_for_cuda):
    fit = model.fit(DRAWS, seed=0, method=method, progress=False)
    assert enumeration.largest_z(fit.draws) < 4
    assert (fit.draws["beta"][~fit.draws["included"]] == 0).all()
    if method == "ando":
        assert 0.1 < fit._sample.statistics["acceptance"] < 0.9
    assert lowered_for_cuda() == 2  # the start and the sweep, for models of every size


def test_a_wrong_prior_on_the_indicators_is_caught(model):
    wrong = model._selection._replace(a=model._selection.b, b=model._selection.a)
    assert enumeration.largest_z(run_chains(smith_kohn.chains(wrong), Run(DRAWS, 0)).values) > 8


@pytest.mark.slow
def test_the_direct_draw_is_wrong_without_its_correction(model, monkeypatch):
    @dataclass(frozen=True)
    class Uncorrected(ando.Ando):
        """A kernel of its own, so that it is compiled afresh."""

    def accept(*arguments, direct=ando._direct):
        state, ratio = direct(*arguments)
        return state, 0 * ratio

    monkeypatch.setattr(ando, "_direct", accept)
    sample = run_chains(ando.chains(model._selection)._replace(kernel=Uncorrected()), Run(DRAWS, 0))
    assert enumeration.largest_z(sample.values) > 8


@pytest.mark.parametrize("method", METHODS)
def test_a_large_system_is_refused_by_name(method):
    rng = np.random.default_rng(0)
    model = jaxsur.SparseSUR.from_arrays(rng.normal(size=(20, 11)), rng.normal(size=(11, 20, 100)))
    with pytest.raises(ResourceError, match=f"method='{method}'.*1,100.*method='gibbs'"):
        model.fit(method=method)
