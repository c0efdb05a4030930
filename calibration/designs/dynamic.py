"""Autoregressive errors and drifting coefficients, against quadrature."""

from functools import partial

import numpy as np
from scipy import signal
from scipy.special import logsumexp

import jaxsur
from calibration.counting import Design, Outcome, outcome
from calibration.judging import Marginal, wrong_rows


def _autoregression(roots: list[float], n: int, rng: np.random.Generator) -> np.ndarray:
    return signal.lfilter([1], np.poly(roots), rng.normal(size=n + 500))[500:]


def error_root(y: np.ndarray) -> Marginal:
    """φ for y on its lag, given the first row, with N(0, 100) coefficients; over φ and σ²."""
    phi, variance = np.linspace(-1, 1, 201), np.exp(np.linspace(-1.5, 1.5, 61))[:, None]
    rows = np.column_stack([np.ones(len(y) - 1), y[:-1], y[1:]])
    filtered = rows[1:] - phi[:, None, None] * rows[:-1]
    products = filtered.mT @ filtered / variance[..., None, None]
    products[..., :2, :2] += np.eye(2) / 100
    log_determinant = np.linalg.slogdet(products[..., :2, :2])[1]
    squares = np.exp(np.linalg.slogdet(products)[1] - log_determinant)
    logs = -((len(y) - 2) * np.log(variance) + log_determinant + squares) / 2
    return Marginal.on_grid(phi, logsumexp(logs, axis=0))


def lagged_response(rng: np.random.Generator, seed: int) -> Outcome | None:
    """The lag's coefficient and the errors' root can trade places."""
    y = _autoregression([rng.uniform(0.6, 0.85), rng.uniform(-0.1, 0.3)], 201, rng)
    exact = error_root(y)
    if not exact.has_mass_away_from(0.0):
        return None
    noise, prior = jaxsur.noise.VAR(1, initial="conditional"), jaxsur.priors.Normal(sd=10)
    table = jaxsur.SUR("y ~ lag(y)", {"y": y}, noise=noise, prior=prior).fit(seed=seed).summary()
    return Outcome(wrong_rows(table, {"phi[1,y,y]": exact}))


def predictive(y: np.ndarray, x: np.ndarray, step: int) -> Marginal:
    """y some steps on, with stationary AR(1) errors and Jeffreys's prior: a t, given φ.

    `x` runs on into the future. The grid is even in arccos φ, so that it resolves a unit root.
    """
    n, phi = len(y), np.cos(np.linspace(0, np.pi, 2001)[1:-1])
    regressors = np.column_stack([np.ones(len(x)), x])
    rows = np.column_stack([regressors[:n], y])
    filtered = rows[1:] - phi[:, None, None] * rows[:-1]
    products = filtered.mT @ filtered + (1 - phi**2)[:, None, None] * np.outer(rows[0], rows[0])
    inverse = np.linalg.inv(products[:, :2, :2])
    beta = np.einsum("gij,gj->gi", inverse, products[:, :2, 2])
    squares = products[:, 2, 2] - (beta * products[:, :2, 2]).sum(axis=1)
    logs = np.log(1 - phi**2) + (np.linalg.slogdet(inverse)[1] - (n - 2) * np.log(squares)) / 2
    ahead = regressors[n - 1 + step] - phi[:, None] ** step * regressors[n - 1]
    factor = (1 - phi ** (2 * step)) / (1 - phi**2)
    factor += np.einsum("gi,gij,gj->g", ahead, inverse, ahead)
    centres = (ahead * beta).sum(axis=1) + phi**step * y[-1]
    return Marginal.of_mixture(logs, centres, factor * squares / (n - 2), n - 2)


def forecast(root: float, rng: np.random.Generator, seed: int) -> Outcome:
    n, steps = 100, 8
    x = rng.normal(size=n + steps)
    y = 1 + x + _autoregression([root], n + steps, rng)
    fit = jaxsur.SUR("y ~ x", {"y": y[:n], "x": x[:n]}, noise=jaxsur.noise.VAR(1)).fit(seed=seed)
    table = fit.forecast(steps, {"x": x[n:]}).summary()
    table.index = [f"step {h + 1}" for h in range(steps)]
    faults = wrong_rows(table, {f"step {h}": predictive(y[:n], x, h) for h in (1, steps)})
    return outcome(table, {f"step {h}": y[n - 1 + h] for h in (1, steps)}, faults)


def drifting_posterior(y: np.ndarray, x: np.ndarray) -> tuple[Marginal, Marginal]:
    """The last slope and σ² under `TVP`'s default prior, by quadrature over both variances.

    Given them y is normal, with covariance σ²I + XPX' + q x_s x_t min(s, t). P is the g-prior's.
    """
    n, regressors, time = len(y), np.column_stack([np.ones(len(y)), x]), np.arange(1, len(y) + 1)
    first = 2.5**2 * n * y.var() * np.linalg.inv(regressors.T @ regressors)
    rough = np.mean(np.diff(y - regressors @ np.linalg.lstsq(regressors, y)[0]) ** 2) / 2
    relative = np.geomspace(1e-5, 5, 121)  # the drift's sd, over its half-normal scale
    drift = relative**2 * 2.5**2 * y.var() / (x @ x)
    log_noise = np.log(rough) + np.linspace(-5, 2, 101)
    noise, walk = np.exp(log_noise), np.outer(x, x) * np.minimum.outer(time, time)
    values, vectors = np.linalg.eigh(
        regressors @ first @ regressors.T + drift[:, None, None] * walk
    )
    total, response = values[:, None] + noise[:, None], ((y - y.mean()) @ vectors)[:, None]
    with_slope = (regressors @ first[1] + drift[:, None] * x * time)[:, None] @ vectors
    logs = -(np.log(total) + response**2 / total).sum(axis=2) / 2
    logs += (np.log(relative) - relative**2 / 2)[:, None] - 1.5 * log_noise - rough / (2 * noise)
    centres = (with_slope * response / total).sum(axis=2)
    variances = first[1, 1] + n * drift[:, None] - (with_slope**2 / total).sum(axis=2)
    variance = Marginal.on_grid(log_noise, logsumexp(logs, axis=0)).exponentiated()
    return Marginal.of_mixture(logs, centres, variances), variance


def drifting(jump: bool, rng: np.random.Generator, seed: int) -> Outcome:
    """A slope that is a random walk, or one that jumps once on a regressor far from zero."""
    n = 60
    x = rng.normal(size=n) + 5 * jump
    slope = 1 + (np.arange(n) > rng.integers(10, 55) if jump else rng.normal(0, 0.1, n).cumsum())
    y = 1 + slope * x + 0.5 * rng.normal(size=n)
    model = jaxsur.TVP("y ~ x", {"y": y, "x": x}, constant=["Intercept"])
    table = model.fit(seed=seed).summary()
    exact = dict(zip(("y[x]", "omega[y,y]"), drifting_posterior(y, x), strict=True))
    return outcome(table, {"y[x]": slope[-1]}, wrong_rows(table, exact))


DESIGNS = [
    Design("lagged-response", lagged_response, 15, "multimodal"),
    Design("forecast", partial(forecast, 0.4), 15, "friendly", shape="forecast"),
    Design("forecast-persistent", partial(forecast, 0.97), 10, "unfriendly", shape="forecast"),
    Design("tvp", partial(drifting, False), 15, "friendly", shape="tvp"),
    Design("tvp-jump", partial(drifting, True), 10, "unfriendly", shape="tvp"),
]
