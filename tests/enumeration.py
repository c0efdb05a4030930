"""The posterior of SparseSUR on a small problem, by enumerating models and integrating over Ω.

It is written from the statement of the prior, in the data's units, and uses nothing of jaxsur's.
"""

import itertools
from functools import cache

import numpy as np
import pandas as pd
from scipy import special, stats

EQUATIONS = {"a": "ya ~ u + v + g", "b": "yb ~ u + w + z"}
# The arguments of priors.SpikeSlab.
PRIOR = {"slab": 0.8, "a": 1.5, "b": 2.0, "df": 5.0, "scale": [[2.0, 0.5], [0.5, 1.0]]}


def table(n=30):
    """Correlated errors, correlated predictors (u and v; w and z) and a factor."""
    rng = np.random.default_rng(3)
    u, v, w, z = rng.normal(size=(4, n))
    v, z = 0.9 * u + 0.4 * v + 1, 3 * (0.8 * w + 0.6 * z)
    level = np.arange(n) % 3
    errors = rng.multivariate_normal([0, 0], [[1.0, 0.6], [0.6, 0.5]], n)
    ya = 2 + 0.5 * u + 0.45 * (level == 1) + errors[:, 0]
    yb = -1 + 0.2 * w + errors[:, 1]
    columns = {"ya": ya, "yb": yb, "u": u, "v": v, "w": w, "z": z}
    return pd.DataFrame(columns).assign(g=np.array(list("pqr"))[level])


def _prior_covariance(y, terms, chosen):
    """Of one equation's coefficients, the intercept first."""
    n, sizes = len(y), [term.shape[1] for term in terms]
    covariance = np.zeros((1 + sum(sizes),) * 2)
    covariance[0, 0] = 2.5**2 * y.var()
    for term, end, size, present in zip(terms, 1 + np.cumsum(sizes), sizes, chosen, strict=True):
        centred = term - term.mean(axis=0)
        effect = np.zeros((len(covariance), size))
        effect[0], effect[end - size : end] = -term.mean(axis=0), np.eye(size)
        own = PRIOR["slab"] ** 2 * n * y.var() * np.linalg.inv(centred.T @ centred)
        covariance += present * effect @ own @ effect.T
    return covariance


def _grid(y, points):
    """Precisions (points³, 2, 2) on a grid, and the log of the prior mass that each stands for."""
    logs = [np.log(column.std()) + np.linspace(-1.3, 0.9, points) for column in y]
    s, t, angle = (a.ravel() for a in np.meshgrid(*logs, np.linspace(-0.3, 2.5, points)))
    s, t, rho = np.exp(s), np.exp(t), np.tanh(angle)
    omega = np.array([[s * s, rho * s * t], [rho * s * t, t * t]])
    mass = stats.invwishart.logpdf(omega, PRIOR["df"], np.array(PRIOR["scale"]))
    return np.linalg.inv(omega.T), mass + np.log((s * t) ** 3 * (1 - rho**2))


@cache
def exact(points=19):
    """Posterior means: "included", "beta" and "beta2" (K,); "omega" and "omega2" (2, 2).

    The last of each pair is of the squares. "models" has the probability of each (K,) pattern.
    """
    data = table()
    n, y = len(data), data[["ya", "yb"]].to_numpy().T
    u, v, w, z = (data[[name]].to_numpy() for name in "uvwz")
    g = np.column_stack([data["g"] == "q", data["g"] == "r"]).astype(float)
    terms = [[u, v, g], [u, w, z]]
    x = np.column_stack([np.ones(n), *terms[0], np.ones(n), *terms[1]])
    owner, centred = np.repeat([0, 1], [5, 4]), y - y.mean(axis=1, keepdims=True)
    centre = np.zeros(9)
    centre[[0, 5]] = y.mean(axis=1)

    inverse, base = _grid(y, points)
    omega = np.linalg.inv(inverse)
    base += (
        n / 2 * np.linalg.slogdet(inverse)[1] - np.sum(inverse * (centred @ centred.T), (1, 2)) / 2
    )
    information = inverse[:, owner][:, :, owner] * (x.T @ x)
    score = np.sum(inverse[:, owner] * (x.T @ centred.T), axis=2)
    logs, moments, patterns = [], [], []
    for model in itertools.product([0, 1], repeat=6):
        prior = np.zeros((9, 9))
        prior[:5, :5] = _prior_covariance(y[0], terms[0], model[:3])
        prior[5:, 5:] = _prior_covariance(y[1], terms[1], model[3:])
        system = np.eye(9) + prior @ information
        covariance = np.linalg.solve(system, np.broadcast_to(prior, system.shape))
        mean = np.einsum("gij,gj->gi", covariance, score)
        log = base + (np.sum(mean * score, axis=1) - np.linalg.slogdet(system)[1]) / 2
        for q in (sum(model[:3]), sum(model[3:])):
            log += special.betaln(PRIOR["a"] + q, PRIOR["b"] + 3 - q)
        weights, mean = special.softmax(log), centre + mean
        values = (mean, mean**2 + np.einsum("gii->gi", covariance), omega, omega**2)
        logs.append(special.logsumexp(log))
        moments.append([np.tensordot(weights, value, 1) for value in values])
        patterns.append((1, *model[:3], model[2], 1, *model[3:]))
    chances = special.softmax(logs)
    result = {"included": chances @ patterns, "models": dict(zip(patterns, chances, strict=True))}
    for i, name in enumerate(["beta", "beta2", "omega", "omega2"]):
        result[name] = np.tensordot(chances, [each[i] for each in moments], 1)
    return result


def batch_z(draws, expected, batches=50):
    """How many batch-means errors each column's mean is from `expected`; 0 if it is exact."""
    draws = np.asarray(draws, float).reshape(len(draws), -1)
    means = draws[: len(draws) // batches * batches].reshape(batches, -1, draws.shape[1]).mean(1)
    miss = means.mean(axis=0) - np.ravel(expected)
    return np.where(np.abs(miss) < 1e-12, 0, miss / np.maximum(stats.sem(means), 1e-300))


def largest_z(draws):
    """The worst of `batch_z` over indicators, common models, means and second moments."""
    truth = exact()
    common = {model: chance for model, chance in truth["models"].items() if chance > 0.01}
    visits = np.column_stack([(draws["included"] == model).all(axis=1) for model in common])
    scores = [batch_z(draws["included"], truth["included"]), batch_z(visits, [*common.values()])]
    for name in ("beta", "omega"):
        scores += [batch_z(draws[name], truth[name]), batch_z(draws[name] ** 2, truth[f"{name}2"])]
    return np.abs(np.concatenate(scores)).max()
