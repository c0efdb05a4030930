"""Short runs are padded, so that editing a formula compiles nothing and changes no draw."""

from contextlib import contextmanager

import jax
import numpy as np
import pandas as pd
import pytest

import jaxsur
from jaxsur import priors
from jaxsur.samplers.importance import orders, padding
from jaxsur.samplers.importance.covariance_first import Quadratic


def table(rows):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(rows, 8)), columns=list("abcduvwz"))
    return data.assign(y1=data.a + data.u, y2=data.b + data.u + data.v, y3=data.w - data.v)


@contextmanager
def compilations():
    events = []

    def listen(event, duration, **details):
        events.extend([event] * ("compile" in event))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield events
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def test_adding_or_removing_a_regressor_compiles_nothing():
    data = table(200)
    jaxsur.SUR(["y1 ~ a", "y2 ~ b"], data).fit(seed=0)
    edits = [("a + c", "b"), ("a + c + d", "b + c"), ("a + b", "a + b"), ("0 + a", "b"), ("1", "b")]
    with compilations() as events:
        for first, second in edits:
            jaxsur.SUR([f"y1 ~ {first}", f"y2 ~ {second}"], data).fit(seed=0)
        assert not events
        jax.jit(lambda x: x - 1)(1)
        assert events


@pytest.mark.slow
@pytest.mark.parametrize(
    ("formulas", "rows", "prior"),
    [
        (["y1 ~ a + c + z", "y2 ~ b + z"], 200, None),
        (["y1 ~ a + b", "y2 ~ a + b"], 200, None),
        (["y1 ~ a + c", "y2 ~ b"], 200, priors.Weak()),
        (["y1 ~ a + c", "y2 ~ b + d", "y3 ~ z + c"], 13, None),
    ],
    ids=["shared", "closed form", "normal prior", "covariance first"],
)
def test_padding_changes_no_draw(formulas, rows, prior, monkeypatch):
    model, jobs = jaxsur.SUR(formulas, table(rows), prior=prior), []
    monkeypatch.setattr(orders, "padded", lambda job: jobs.append(padding.padded(job)) or jobs[-1])
    padded = model.fit(3000, seed=1, method="dmc")
    assert jobs[-1].rows
    assert isinstance(jobs[-1].arguments[0], Quadratic) == (rows < 20)
    monkeypatch.setattr(orders, "padded", None)
    plain = model.fit(3000, seed=1, method="dmc")
    for name in ("beta", "omega"):
        np.testing.assert_allclose(padded.draws[name], plain.draws[name], rtol=1e-7, atol=1e-9)
    np.testing.assert_allclose(padded.log_weights, plain.log_weights, atol=1e-7)
