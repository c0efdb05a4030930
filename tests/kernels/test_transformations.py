"""Every public kernel is the same with and without `jit`, is traced once, and is what fits run."""

import sys
from collections import Counter

import chex
import jax
import numpy as np
import pytest

import jaxsur
from jaxsur import kernels
from jaxsur.kernels import _kalman, _metropolis

KEY = np.array([0, 1], np.uint32)
SCALE, VECTOR = np.array([[2.0, 0.5], [0.5, 1.0]]), np.array([0.3, 1.2])
MODEL = kernels.StateSpace(SCALE, SCALE, SCALE / 3, SCALE, VECTOR, SCALE)
Y = np.array([[1.0, np.nan], [0.5, 2.0]])
POLY_T = (VECTOR, SCALE, 9.0, 1.0, VECTOR, 3.0)
ARGUMENTS = {
    "effective_sample_size": (VECTOR,),
    "ffbs": (KEY, MODEL, Y),
    "gamma": (KEY, VECTOR),
    "importance_weights": (VECTOR, SCALE[0]),
    "inverse_gamma": (KEY, VECTOR, 2.0),
    "inverse_wishart": (KEY, 5.0, SCALE),
    "kalman_filter": (MODEL, Y),
    "kalman_smoother": (MODEL, Y),
    "metropolis_hastings": (
        KEY,
        VECTOR,
        jax.tree_util.Partial(lambda x: -x @ x / 2),
        jax.tree_util.Partial(lambda key, x: x + kernels.normal(key, (2,))),
    ),
    "multivariate_normal": (KEY, VECTOR, SCALE),
    "normal": (KEY,),
    "omega_from_recursion": (SCALE, VECTOR),
    "poly_t": (KEY, *POLY_T),
    "poly_t_log_density": (VECTOR, *POLY_T),
    "recursion_from_omega": (SCALE,),
    "recursive_design": (SCALE, SCALE, 1),
    "recursive_step": (KEY, SCALE[:, :1], VECTOR, 4.0),
    "wishart": (KEY, 5.0, SCALE),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in kernels.__all__ if name.islower()])
def test_jit_changes_nothing_and_traces_once(name):
    kernel, arguments = getattr(kernels, name), ARGUMENTS[name]
    chex.clear_trace_counter()
    with jax.enable_x64(True):
        jitted = jax.jit(chex.assert_max_traces(lambda *given: kernel(*given), n=1))
        compiled = jitted(*arguments)
        jitted(*jax.tree.map(lambda a: a + 1, arguments))
        with chex.fake_jit():
            eager = jax.jit(kernel)(*arguments)
        chex.assert_tree_all_finite(compiled)
        chex.assert_trees_all_close(compiled, eager, rtol=1e-10, atol=1e-12)


@pytest.fixture
def calls(monkeypatch):
    """Counts calls of the code behind the public kernels, under every name that it has."""
    counts = Counter()

    def count(function):
        def counted(*arguments):
            counts[function.__name__] += 1
            return function(*arguments)

        for name, module in list(sys.modules.items()):
            if name.startswith("jaxsur.") and vars(module).get(function.__name__) is function:
                monkeypatch.setattr(module, function.__name__, counted)

    assert jaxsur.TVP  # imports the modules to watch
    for function in (_kalman.forward, _kalman.backward, _kalman.observe, _metropolis.accept):
        count(function)
    return counts


@pytest.mark.slow
def test_tvp_runs_the_code_of_the_public_kernels(calls):
    def reached(action):
        calls.clear()
        action()
        return set(calls)

    def traced(name):
        return reached(lambda: jax.eval_shape(lambda: getattr(kernels, name)(*ARGUMENTS[name])))

    # No other test has 37 periods, so these fits are traced here.
    y = np.random.default_rng(0).normal(size=37)
    model, fits = jaxsur.TVP("y ~ 1", {"y": y}), []
    paths, steps = traced("ffbs"), traced("metropolis_hastings")
    assert (paths, steps) == ({"forward", "observe", "backward"}, {"accept"})
    assert reached(lambda: fits.append(model.fit(seed=0))) >= paths
    assert reached(lambda: fits[0].forecast(2).draws) == {"observe"}
    assert reached(lambda: model.fit(seed=0, method="gibbs")) == paths | steps
