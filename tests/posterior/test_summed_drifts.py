"""Drifting coefficients on nearly collinear regressors, against SciPy and a dense joint normal."""

import jax
import numpy as np
import pandas as pd
import pytest
from oracles import Z_LIMIT
from scipy import special, stats

from jaxsur import TVP
from jaxsur.posterior.summed_drifts import summed
from jaxsur.runtime.driver import Run
from jaxsur.samplers.importance import drifting
from jaxsur.samplers.importance.calibration import calibrate


def levels(n=12):
    rng = np.random.default_rng(0)
    x, w, z, y, v = rng.normal(size=(5, n))
    return pd.DataFrame({"x": 9 + x, "w": 7 + w, "z": z, "y": y.cumsum(), "v": v + y})


def test_only_alike_regressors_of_one_equation_are_summed():
    chart = summed(TVP(["y ~ x + z + w", "v ~ x"], levels())._space)
    groups = [list(np.flatnonzero(column)) for column in chart.tree[0].T if column.any()]
    assert groups == [[0, 1, 3], [2], [4, 5]]
    assert summed(TVP("y ~ z", levels())._space) is None
    assert summed(TVP("y ~ x", levels(), drift="full")._space) is None


def test_the_density_is_the_priors_times_the_jacobian():
    model = TVP(["y ~ x + z + w", "v ~ x", "w ~ 0 + z"], levels())._space
    chart, drift, omega = summed(model), model.priors["drift"], model.priors["omega"]

    def values(point):
        roots = chart.roots(point[:, None])[0]
        covariance = roots["omega"][..., 0] @ roots["omega"][..., 0].T
        return jax.numpy.append(roots["drift"], covariance[np.tril_indices(3)]), covariance

    with jax.enable_x64(True):
        both = jax.jit(lambda p: (jax.jacfwd(values)(p)[0], values(p), chart.roots(p[:, None])[1]))
        for noise in np.random.default_rng(1).normal(size=(3, 13)):
            jacobian, (flat, covariance), density = both(chart.start(1, 2) + noise / 3)
            expected = stats.halfnorm.logpdf(flat[:7], scale=drift.scale).sum()
            expected += stats.invwishart.logpdf(covariance, omega.df, omega.scale @ omega.scale.T)
            assert density[0] == pytest.approx(expected + np.linalg.slogdet(jacobian)[1])


@pytest.mark.slow
def test_draws_match_the_prior_weighted_by_a_dense_likelihood():
    model = TVP("y ~ x + w", levels())._space
    (y,), (z,), drift, omega = model.y, model.z, model.priors["drift"], model.priors["omega"]
    rng, count, t = np.random.default_rng(2), 400_000, np.arange(1, len(y) + 1)
    variances = (drift.scale * rng.normal(size=(count, 3))) ** 2
    errors = omega.scale.item() ** 2 / rng.chisquare(omega.df, count)
    total = np.tensordot(variances, z.T[:, None] * z.T[..., None] * np.minimum.outer(t, t), 1)
    total += z @ model.root @ model.root.T @ z.T + errors[:, None, None] * np.eye(len(y))
    gap = y - z @ model.mean
    weights = special.softmax(
        -(np.linalg.slogdet(total)[1] + np.linalg.solve(total, gap) @ gap) / 2
    )
    reference = np.column_stack([variances * np.diag(drift.pattern), errors * omega.pattern.item()])

    run = Run(40_000, seed=0, progress=False)
    sample = calibrate(drifting.summed_scheme(summed(model)), run).scheme.sample(run)
    drawn = np.column_stack(
        [sample.values["drift"].diagonal(0, 1, 2), sample.values["omega"][:, 0]]
    )
    for power in (0.25, 0.5):
        means, squares = [], 0
        for w, x in ((weights, reference), (special.softmax(sample.log_weights), drawn)):
            means.append(w @ x**power)
            squares += w**2 @ (x**power - means[-1]) ** 2
        assert (np.abs(means[0] - means[1]) < Z_LIMIT * np.sqrt(squares)).all()
        assert (np.sqrt(squares) < 0.02 * means[0]).all()
