"""The search for modes, against SciPy's optimiser on densities written out in NumPy."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import systems
from oracles import simulate
from scipy.optimize import approx_fprime, minimize

from jaxsur import SEM, SUR, priors
from jaxsur.posterior.climbing import climb_all
from jaxsur.posterior.modes import Mode, find_modes
from jaxsur.posterior.system import Simultaneous
from jaxsur.posterior.target import images, locate_all


def _posterior(y, xs, **options):
    return SUR.from_arrays(y, xs, **{"prior": priors.Jeffreys()} | options)._posterior


def _cost(y, xs):
    """(n / 2) log |U'U|, which is minus the log density of β under Jeffreys's prior."""

    def cost(beta):
        parts = np.split(beta, np.cumsum([x.shape[1] for x in xs[:-1]]))
        u = y - np.column_stack([x @ part for x, part in zip(xs, parts, strict=True)])
        return len(y) / 2 * np.linalg.slogdet(u.T @ u)[1]

    return cost


def _in_data_units(posterior, mode):
    """The mode of β and a root of its covariance."""
    limits = posterior.constraints
    points = mode.centre[:, None] + np.c_[0 * mode.centre, mode.root]
    delta = points if limits is None else limits.origin[:, None] + limits.basis @ points
    beta = posterior.units.centre[:, None] + posterior.units.transform @ delta
    return beta[:, 0], beta[:, 1:] - beta[:, :1]


def _assert_is_minimum(cost, centre, root):
    """SciPy moves it by under 0.1 standard deviations, and the root whitens the Hessian."""
    zero = np.zeros(root.shape[1])
    assert np.linalg.norm(minimize(lambda z: cost(centre + root @ z), zero).x) < 0.1
    hessian = approx_fprime(
        zero, lambda at: approx_fprime(at, lambda z: cost(centre + root @ z), 1e-4), 1e-4
    )
    np.testing.assert_allclose(hessian, np.eye(len(zero)), atol=0.05)


def _omitted_regressors():
    """Each equation has the other's regressor, as in Drton and Richardson (2004)."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(60, 2))
    return x[:, ::-1] + 0.3 * rng.normal(size=(60, 2)), [x[:, :1], x[:, 1:]]


def _offering(posterior, starts):
    """The posterior with a prior that offers these values of β as starts."""
    units = posterior.units

    class Offering(type(posterior.prior)):
        def mode_starts(self):
            return np.linalg.solve(units.transform, (starts - units.centre).T).T

    return posterior._replace(prior=Offering(*posterior.prior))


def test_the_mode_of_a_sur():
    data = simulate(0)
    posterior = _posterior(*data)
    [[mode]] = find_modes([posterior])
    _assert_is_minimum(_cost(*data), *_in_data_units(posterior, mode))


def test_an_inequality_adds_the_log_of_its_slack():
    data = simulate(0, sizes=(3, 3))
    posterior = _posterior(*data, restrictions=["y0[x1] > 0.5", "y0[x2] = y1[x2]"])
    [[mode]] = find_modes([posterior])
    centre, root = _in_data_units(posterior, mode)
    assert centre[2] == pytest.approx(centre[5])
    cost = _cost(*data)
    _assert_is_minimum(lambda b: cost(b) - np.log(max(b[1] - 0.5, 1e-300)), centre, root)


def test_offered_starts_find_both_modes_once():
    data = _omitted_regressors()
    starts = [[2, 2], [-2, -2], [2.1, 1.9], [-9, -9], [np.nan, 0]]
    posterior = _offering(_posterior(*data), starts)
    [modes] = find_modes([posterior])
    found = sorted((_in_data_units(posterior, mode) for mode in modes), key=lambda m: m[0][0])
    assert [np.sign(centre).tolist() for centre, _ in found] == [[-1, -1], [1, 1]]
    for centre, root in found:
        _assert_is_minimum(_cost(*data), centre, root)


def test_feedback_adds_the_jacobian():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(60, 6))
    shocks = x.reshape(60, 2, 3).sum(2) + rng.normal(size=(60, 2))
    y = shocks @ np.linalg.inv([[1, -0.5], [0.8, 1]])
    table = pd.DataFrame(np.c_[y, x], columns=list("pqabcdef"))
    equations = {"p": "p ~ 0 + q + a + b + c", "q": "q ~ 0 + p + d + e + f"}
    posterior = SEM(equations, table, prior=priors.Jeffreys(power=9))._posterior
    cost = _cost(y, [np.c_[y[:, 1], x[:, :3]], np.c_[y[:, 0], x[:, 3:]]])
    centre, root = _in_data_units(posterior, find_modes([posterior])[0][0])
    _assert_is_minimum(
        lambda b: 66 / 60 * cost(b) - 60 * np.log(abs(1 - b[0] * b[4])), centre, root
    )


def _batch(kind):
    if kind == "feedback":
        one = systems.kmenta()._posterior
        notes = one.endogeneity
        fewer = Simultaneous.of(one, notes._replace(starts=notes.starts[:3]))
        return [one, fewer, one._replace(errors=one.errors._replace(base=1.1 * one.errors.base))]
    options = {
        "plain": {},
        "bounded": {"restrictions": ["y0[x1] > 0", "y0[x0] = y1[x0]"]},
        "looped": {"prior": priors.Shrinkage()},
    }[kind]
    layouts = [(2, 3), (3, 2)] if kind == "plain" else [(3, 3)]
    return [_posterior(*simulate(s, sizes=p), **options) for s in range(3) for p in layouts]


@pytest.mark.parametrize("kind", ["plain", "bounded", "looped", "feedback"])
def test_a_batch_equals_its_singles_and_one_fails_alone(kind):
    posteriors = _batch(kind)
    errors = posteriors[0].errors
    normal = errors.errors if kind == "feedback" else errors
    normal = normal._replace(gram=0 * normal.gram)
    singular = errors._replace(errors=normal) if kind == "feedback" else normal
    found = find_modes([posteriors[0], posteriors[0]._replace(errors=singular), *posteriors[1:]])
    assert found.pop(1) == []
    assert locate_all([posteriors[0]._replace(errors=singular)]) == [None]
    for posterior, modes in zip(posteriors, found, strict=True):
        [alone] = find_modes([posterior])
        assert alone
        for one, other in zip(alone, modes, strict=True):
            np.testing.assert_array_equal(one.centre, other.centre)
            np.testing.assert_array_equal(one.root, other.root)


@pytest.mark.parametrize("restrictions", [["y0[x0] = y1[x0]"], ["y0[x0] > -5", "y0[x0] < 5"]])
def test_located_modes_are_the_same_points_in_the_targets_coordinates(restrictions):
    posterior = _posterior(*_omitted_regressors(), restrictions=restrictions)
    units = _posterior(*_omitted_regressors()).units  # which equalities leave with no inverse
    posterior = _offering(posterior._replace(units=units), [[2, 2], [-2, -2]])
    [modes], [located] = find_modes([posterior]), locate_all([posterior])
    assert len(modes) == 2
    for mode, image in zip(modes, located.modes, strict=True):
        delta = located.target.coordinates.transform(image.centre, None)[0]
        np.testing.assert_allclose(delta, posterior.constraints.delta(mode.centre), atol=1e-3)
    if (bounds := located.target.coordinates.bounds) is not None:
        assert images(bounds, np.eye(2), [Mode(np.full(2, 1e6), np.eye(2))]) == []


_PEAKS = np.array([[-3.0, 0.0], [3.0, 2.0]])


def _two_peaks(peaks, point, xp=jnp):
    """A normal and a bent normal, which are NaN beyond x = 10."""
    a, b = point - peaks
    logs = -a @ a / 2, -1 - 2 * b[0] ** 2 - (b[1] - b[0] ** 2) ** 2
    return xp.where(point[0] < 10, xp.logaddexp(*logs), xp.nan)


def test_climbs_end_at_distinct_peaks_with_the_heaviest_first():
    starts = np.array([[11, 0], [2, 3.5], [-9, 5], [-1, -1], [3.5, 1], [-30, 40]], float)
    modes = climb_all(_two_peaks, _PEAKS, starts, np.array([[0.5, 0], [0.2, 2]]))
    np.testing.assert_allclose([mode.centre for mode in modes], _PEAKS, atol=0.05)
    np.testing.assert_allclose([mode.height for mode in modes], [0, -1], atol=1e-3)
    for mode in modes:
        _assert_is_minimum(lambda at: -_two_peaks(_PEAKS, at, np), mode.centre, mode.root)


def test_a_climb_that_cannot_start_says_so():
    [mode] = climb_all(_two_peaks, _PEAKS, np.array([[11.0, 0.0]]), np.eye(2))
    assert mode.height == -np.inf
    assert mode.centre.tolist() == [11, 0]
