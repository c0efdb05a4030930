"""Batched FFBS against statsmodels' simulation smoothers, and its growth with the series."""

from functools import partial
from typing import Any

import jax
import numpy as np
import pandas as pd

from benchmarks.measure import Effort, Tables, timed
from jaxsur import kernels
from jaxsur.runtime.programs import call, program
from jaxsur.runtime.threads import serial_blas

_BATCH = 1024
_SMALL_BATCH = 256  # in which the filter is a larger share of the time


def run(quick: bool) -> Tables:
    effort = Effort.of(quick)
    rows = {}
    for n, m, q in [(500, 2, 4)] if quick else [(28, 5, 8), (500, 2, 4), (500, 5, 20)]:
        model, y = _problem(n, m, q)
        ours = _BATCH / _seconds(partial(_paths, model, y), effort)
        fewer = _SMALL_BATCH / _seconds(partial(_paths, model, y, _SMALL_BATCH), effort)
        peers, gap = _statsmodels(model, y, effort)
        rows[f"n={n}, m={m}, q={q}"] = {
            "jaxsur": ours,
            **peers,
            "times the fastest": ours / max(peers.values()),
            f"the same, {_SMALL_BATCH} a call": fewer / max(peers.values()),
            "largest gap in means, in mcse": gap,
        }
    yield f"FFBS: paths a second on one thread, {_BATCH} a call", pd.DataFrame(rows).T

    sizes = {}
    for n in (500, 5000) if quick else (500, 1000, 2000, 5000):
        model, y = _problem(n, 2, 4)
        with jax.enable_x64(True):
            used = program(_batch, (_BATCH,), jax.random.key(0), model, y).memory_analysis()
        total = used.argument_size_in_bytes + used.temp_size_in_bytes + used.output_size_in_bytes
        sizes[n] = {"seconds": _seconds(partial(_paths, model, y), effort), "MB": total / 1e6}
    table = pd.DataFrame(sizes).T.rename_axis("periods")
    each = table.div(table.index, axis=0)
    growth = (each / each.iloc[0]).add_suffix(" a period, over that at 500")
    yield f"FFBS: time and buffers for {_BATCH} paths", table.join(growth)


def _problem(n: int, m: int, q: int) -> tuple[kernels.StateSpace, np.ndarray]:
    rng = np.random.default_rng(0)
    design, states = rng.normal(size=(n, m, q)), 0.1 * rng.normal(size=(n, q)).cumsum(0)
    y = np.einsum("tiq,tq->ti", design, states) + rng.normal(size=(n, m))
    eye = np.eye(q)
    return kernels.StateSpace(design, np.eye(m), eye, 0.1 * eye, np.zeros(q), 10 * eye), y


def _batch(count: int, key: jax.Array, model: kernels.StateSpace, y: jax.Array) -> jax.Array:
    return kernels.ffbs(key, model, y, (count,))


def _paths(model: kernels.StateSpace, y: np.ndarray, count: int = _BATCH) -> Any:
    return call(_batch, (count,), jax.random.key(0), model, y)


def _seconds(function: Any, effort: Effort) -> float:
    """The median time of a warm call."""
    times: list[float] = []
    with serial_blas():
        function()
        while len(times) < 3 or sum(times) < effort.seconds:
            times.append(timed(function)[0])
    return float(np.median(times))


def _statsmodels(model: Any, y: np.ndarray, effort: Effort) -> tuple[dict[str, float], float]:
    """Paths a second by each method, and the distance of our paths from its smoothed means."""
    from statsmodels.tsa.statespace.mlemodel import MLEModel
    from statsmodels.tsa.statespace.simulation_smoother import SIMULATION_STATE

    peer = MLEModel(y, len(model.transition))
    peer["design"], peer["transition"] = model.design.transpose(1, 2, 0), model.transition
    peer["obs_cov"] = model.noise_root @ model.noise_root.T
    peer["selection"] = np.eye(len(model.transition))
    peer["state_cov"] = model.drift_root @ model.drift_root.T
    peer.ssm.initialize_known(model.initial_mean, model.initial_root @ model.initial_root.T)
    exact = peer.ssm.smooth()
    mcse = np.sqrt(np.einsum("iit->ti", exact.smoothed_state_cov) / _BATCH)
    gap = np.abs((_paths(model, y).mean(-1) - exact.smoothed_state.T) / mcse).max()

    kfs = peer.simulation_smoother(SIMULATION_STATE)
    cfa = peer.simulation_smoother(method="cfa")
    cfa.simulate()
    # CFA can keep the factorisation between paths, as our batch keeps the filter.
    methods = {"kfs": kfs.simulate, "cfa": cfa.simulate}
    methods["cfa, factorised once"] = partial(cfa.simulate, update_posterior=False)
    return {name: 1 / _seconds(each, effort) for name, each in methods.items()}, float(gap)
